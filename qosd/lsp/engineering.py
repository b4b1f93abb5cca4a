"""Traffic engineering (xue): moves traffic that enters here off the links that are over the threshold.

A demand is all that enters the area here for one prefix. Links are filled to a little under the threshold,
and a demand returns only when it would leave its shortest paths well under it, so no move undoes another.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from msgspec.structs import replace

from packets.addresses import Prefix
from packets.path_messages import PathNotice
from qosd.base.driver import Branch, Selector, Steering
from qosd.base.errors import UserError
from qosd.base.units import Rate, format_fraction, format_rate
from qosd.config.lsp import MOST_HOPS, EngineeringSettings
from qosd.lsp.area import Area, LinkId, Refusals, Route
from qosd.lsp.directory import Directory
from qosd.lsp.segment import Segment, explain_notice
from qosd.lsp.signalling import Signalling
from qosd.lsp.tunnel import Found, Plan, Tunnel
from qosd.ospf.route import longest_match
from qosd.ospf.topology import SpfTopology
from qosd.paths.dijkstra import lightest_paths_to
from qosd.paths.graph import Kind, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.qos.reservations import RateMeter

MOST_DEMANDS = 64

_OFF = EngineeringSettings(enabled=False)
_FILL_MARGIN = 0.05
_RETURN_MARGIN = 0.15
_NEGLIGIBLE = 0.01  # Of a link's capacity.
_WORTHWHILE = 1.1
_SHRUNK = 0.6
_LOOK_INTERVAL = 0.4
_FIRST_WAIT = (0.6, 1.6)  # Long enough for a demand that has just begun to be measured in full.
_WAIT_FOR_A_HOP = 1.0
_MOST_EXTRA_HOPS = 3
_RETURN_WAIT = (4.0, 8.0)
_REST = 2.5  # Until the link state shows the last move.
_LONGEST_REST = 60.0


class Demand:
    def __init__(self, signalling: Signalling, prefix: Prefix) -> None:
        self.prefix = prefix
        self.rate = 0
        self.placed_for = 0
        """The rate when its routes were chosen."""
        self.placements = 0
        self.tunnel = Tunnel(signalling, f"traffic to {prefix}", self._broke)
        self.intent: str | None = None
        self.due = math.inf
        self.whole_fitted = False
        """When the intent arose."""
        self.rest = _REST
        self.rests_until = 0.0
        self.problem: str | None = None
        self._log = signalling.context.log

    @property
    def moved(self) -> int:
        return sum(each.setup.bandwidth for each in self.tunnel.working)

    @property
    def staying(self) -> float:
        """The share that ordinary routing carries."""
        return max(1 - self.moved / self.placed_for, 0.0) if self.tunnel.working else 1.0

    def record(self, news: str) -> None:
        self._log.record(f"traffic to {self.prefix}: {news}")

    def _broke(self, segment: Segment, notice: PathNotice) -> None:
        self.tunnel.close()
        self.record(f"back on the shortest path: {explain_notice(notice, segment.setup.hops)}")


class Engineering:
    def __init__(self, signalling: Signalling, directory: Directory, area: Callable[[], Area]) -> None:
        self.settings = _OFF
        self.demands: dict[Prefix, Demand] = {}
        """Those that are moved, or cross a full link."""
        self._signalling = signalling
        self._context = signalling.context
        self._directory = directory
        self._area = area
        self._meter = RateMeter()
        self._looked_at = -math.inf
        self._shares: tuple[SpfTopology | None, dict[Prefix, dict[LinkId, float]]] = None, {}

    def configure(self, settings: EngineeringSettings | None) -> None:
        settings = settings or _OFF
        if settings != self.settings:
            self.settings, self._meter = settings, RateMeter()
            while self.demands:
                self._return(self.demands.popitem()[1], "the settings changed")

    def count(self, totals: Mapping[int, int]) -> None:
        """Takes the running totals by destination address, and looks at the links."""
        now = self._context.clock.now
        if not self.settings.enabled or now - self._looked_at < _LOOK_INTERVAL:
            return
        self._looked_at = now
        self._meter.add(now, totals)
        rates = self._rates()
        if not rates and not self.demands:
            return
        area = self._area()
        links = {area.link_id(link): link for link in _router_links(area)}
        if any(map(partial(self._is_full, area), links.values())):
            for prefix, _ in rates.most_common(MOST_DEMANDS):
                if prefix not in self.demands and len(self.demands) < MOST_DEMANDS:
                    self.demands[prefix] = Demand(self._signalling, prefix)
        for prefix, demand in list(self.demands.items()):
            demand.rate = rates[prefix]
            if not demand.tunnel.placing:
                self._consider(area, links, demand)
            busy = demand.tunnel.working or demand.tunnel.placing or demand.intent
            if not busy and now > demand.rests_until + (_LONGEST_REST if demand.placements else 0):
                del self.demands[prefix]

    def steering(self) -> list[Steering]:
        rules = []
        for demand in sorted(self.demands.values(), key=lambda each: -each.prefix.length):
            if demand.tunnel.working:
                # A class has routes of its own, which keep its constraints.
                for each in self._signalling.context.settings.classes:
                    spared = Selector(demand.prefix, dscp=each.dscp)
                    rules.append(Steering(spared, (Branch(1, None),), entering_only=True))
                branches = demand.tunnel.branches(max(demand.placed_for - demand.moved, 0))
                rules.append(Steering(Selector(demand.prefix), branches, entering_only=True))
        return rules

    def _rates(self) -> Counter[Prefix]:
        """By prefix, without what named paths carry."""
        prefixes, rates = self._signalling.ospf.table.topology.prefixes, Counter[Prefix]()
        for address, rate in self._meter.rates.items():
            if prefix := longest_match(prefixes, Prefix(address, 128)):
                rates[prefix] += rate
        for path in self._directory.paths.values():
            if rates and (prefix := longest_match(prefixes, path.settings.selector.destination)):
                rates[prefix] -= path.tunnel.rate()
        return +rates

    def _consider(self, area: Area, links: dict[LinkId, Link], demand: Demand) -> None:
        """An intent is carried out when it has held for a random time, so ingresses do not move together."""
        now, random = self._context.clock.now, self._context.random
        try:
            egress, shortest = area.egress(demand.prefix), self._shortest(area, demand.prefix)
        except UserError as error:
            self._return(demand, str(error))
            return
        if any(
            area.topology.router_ids[egress] != each.setup.hops[-1].router for each in demand.tunnel.working
        ):
            self._return(demand, "another router is now nearer to the prefix")
        intent, reason = self._intent(area, links, demand, shortest)
        if intent != demand.intent:
            demand.intent = intent
            wait = random.uniform(*_FIRST_WAIT)
            if intent == "return":
                wait = random.uniform(*_RETURN_WAIT) * demand.rest / _REST if demand.rate else _RETURN_WAIT[0]
            elif intent == "relieve":
                wait += _WAIT_FOR_A_HOP * self._extra_hops(area, demand, shortest)
            demand.due = max(now, demand.rests_until) + wait
        elif intent and now >= demand.due:
            demand.intent = None
            if intent == "return":
                self._return(demand, reason)
            else:
                find = partial(self._find, demand, demand.rate, intent == "relieve")
                demand.tunnel.place(find, partial(self._placed, demand, demand.rate, reason))

    def _intent(
        self, area: Area, links: dict[LinkId, Link], demand: Demand, shortest: dict[LinkId, float]
    ) -> tuple[str | None, str]:
        carried = _carried(demand, shortest)
        if demand.tunnel.working:
            if not demand.rate:
                return "return", "it has stopped"
            limit = self.settings.threshold - _RETURN_MARGIN
            if all(
                area.load(links[key]) - carried[key] + share * demand.rate <= limit * links[key].capacity
                for key, share in shortest.items()
                if key in links and share * demand.rate > carried[key] + 1
            ):
                return "return", f"it would stay under {format_fraction(limit)} there"
        for key, rate in carried.items():
            if (link := links.get(key)) and self._is_full(area, link) and rate > _NEGLIGIBLE * link.capacity:
                names = area.measured.names
                use = format_fraction(area.load(link) / link.capacity)
                return "relieve", f"link {names[link.source]} > {names[link.target]} is at {use}"
        if demand.tunnel.working and demand.rate < _SHRUNK * demand.placed_for:
            return "shrink", f"it has fallen to {format_rate(demand.rate)}"
        return None, ""

    def _shortest(self, area: Area, prefix: Prefix) -> dict[LinkId, float]:
        if prefix not in area.topology.prefixes:
            raise UserError("the prefix has left the area")
        if self._shares[0] is not area.topology:
            self._shares = area.topology, {}
        if prefix not in self._shares[1]:
            self._shares[1][prefix] = _shortest_shares(area, prefix)
        return self._shares[1][prefix]

    def _is_full(self, area: Area, link: Link) -> bool:
        return area.load(link) > self.settings.threshold * link.capacity

    def _extra_hops(self, area: Area, demand: Demand, shortest: dict[LinkId, float]) -> float:
        """Whoever has the cheapest way round goes first, and whoever can move only a part goes last."""
        paths = self._paths(area, demand, demand.rate, _carried(demand, shortest), {})
        demand.whole_fitted = sum(path.bandwidth for path in paths) >= demand.rate
        if not (paths and demand.whole_fitted):
            return _MOST_EXTRA_HOPS
        return min(max(area.measured.hop_count(paths[0]) - sum(shortest.values()), 0), _MOST_EXTRA_HOPS)

    def _paths(
        self, area: Area, demand: Demand, rate: int, carried: Counter[LinkId], refusals: Refusals
    ) -> list[Path]:
        """One path for all of it if there is one, else several, else as many as carry most of it."""
        held, settings = demand.tunnel.own_share(), self.settings

        def room(link: Link) -> int:
            if self._is_full(area, link):
                return 0  # How far over it is cannot be seen.
            key = area.link_id(link)
            kept_free = round((1 - settings.threshold + _FILL_MARGIN) * link.capacity)
            return max(min(link.free + max(carried[key], held.get(key, 0)), link.capacity) - kept_free, 0)

        graph, egress, xue = area.graph(room, refusals), area.egress(demand.prefix), find_algorithm("xue")
        base = Request(hops=settings.hops or MOST_HOPS - 1, colours=settings.colours)
        if paths := xue.paths(graph, area.source, egress, replace(base, bandwidth=Rate(rate))):
            return paths
        if not xue.paths(graph, area.source, egress, replace(base, bandwidth=Rate(1))):
            return []
        for tenths in range(10, 0, -1):
            request = replace(base, bandwidth=Rate(-(-rate * tenths // 10)), max_paths=settings.max_paths)
            if paths := xue.paths(graph, area.source, egress, request):
                return paths
        return []

    def _find(self, demand: Demand, rate: int, must_gain: bool, refusals: Refusals, found: Found) -> None:
        area = self._area()
        shortest = self._shortest(area, demand.prefix)
        routes = area.share_out(self._paths(area, demand, rate, _carried(demand, shortest), refusals), rate)
        moved = sum(route.bandwidth for route in routes)
        if not routes or (must_gain and moved < rate and moved < _WORTHWHILE * demand.moved):
            raise UserError("no other route has room for it")
        if must_gain and moved < rate and demand.whole_fitted:
            raise UserError("another ingress has just taken the room, which may be relief enough")

        def with_present(route: Route) -> Route:
            staying = route.bandwidth * demand.staying
            hops = (
                replace(hop, present=round(staying * shortest.get((hop.router, hop.interface_id), 0)))
                for hop in route.hops
            )
            return route._replace(hops=tuple(hops))

        found(Plan(tuple(map(with_present, routes)), area.plane(routes)))

    def _placed(self, demand: Demand, rate: int, reason: str, result: Plan | str) -> None:
        now = self._context.clock.now
        if isinstance(result, Plan):
            # A demand that keeps moving rests ever longer; one that has been still starts afresh.
            restless = demand.placements and now < demand.rests_until + _LONGEST_REST
            demand.rest = min(2 * demand.rest, _LONGEST_REST) if restless else _REST
            demand.placed_for, demand.problem = rate, None
            demand.placements += 1
            self._context.log.counters["paths.engineering_moves"] += 1
            amount = f"{format_rate(demand.moved)} of {format_rate(rate)}"
            demand.record(f"{amount} moved to {demand.tunnel.describe()}, as {reason}")
        elif result != demand.problem:
            demand.problem = result
            demand.record(f"not moved, although {reason}: {result}")
        demand.rests_until = now + demand.rest

    def _return(self, demand: Demand, reason: str) -> None:
        if demand.tunnel.working:
            self._context.log.counters["paths.engineering_returns"] += 1
            demand.record(f"back on the shortest path, as {reason}")
            demand.rests_until = self._context.clock.now + _REST
        demand.tunnel.close()
        demand.intent = None


def _router_links(area: Area) -> list[Link]:
    graph = area.link_state.graph()
    return [link for links in graph.links for link in links if graph.hops(link)]


def _shortest_shares(area: Area, prefix: Prefix) -> dict[LinkId, float]:
    """The share of our traffic to the prefix that ordinary routing puts on each link."""
    graph = area.topology.graph
    left = lightest_paths_to(area.arriving, area.topology.prefixes[prefix], lambda link: link.cost)[0]
    reaching: dict[int, float] = {area.source: 1.0}
    shares: dict[LinkId, float] = {}
    while reaching:
        # A LAN is as far from the prefix as the routers that it hands on to, and comes before them.
        vertex = max(reaching, key=lambda each: (left[each], graph.kinds[each] is Kind.NETWORK))
        share = reaching.pop(vertex)
        onward = [link for link in graph.links[vertex] if link.cost + left[link.target] == left[vertex]]
        for link in onward:
            if graph.kinds[link.target] is not Kind.STUB:
                reaching[link.target] = reaching.get(link.target, 0.0) + share / len(onward)
            if graph.hops(link):
                shares[area.link_id(link)] = share / len(onward)
    return shares


def _carried(demand: Demand, shortest: dict[LinkId, float]) -> Counter[LinkId]:
    """The bit/s of this demand that are on each link now."""
    carried = Counter({key: round(share * demand.staying * demand.rate) for key, share in shortest.items()})
    for key, held in demand.tunnel.held().items():
        carried[key] += round(demand.rate * held / demand.placed_for)
    return carried
