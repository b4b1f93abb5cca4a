"""Traffic engineering (xue): moves traffic that enters here off the links that are over the threshold.

Links are filled to a little under the threshold, and a traffic trunk returns only when its shortest paths
would stay well under it. This hysteresis keeps one move from undoing another.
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
from qosd.config.lsp import MAX_HOPS, EngineeringSettings
from qosd.lsp.path_table import PathTable
from qosd.lsp.signalling import Signalling
from qosd.lsp.state import LspState, explain_notice
from qosd.lsp.te_database import ExplicitRoute, LinkId, Refusals, TeDatabase
from qosd.lsp.tunnel import Placement, PlacementCallback, Tunnel
from qosd.ospf.route import longest_match
from qosd.ospf.topology import SpfTopology
from qosd.paths.dijkstra import lightest_paths_to
from qosd.paths.graph import Kind, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.qos.load import RateMeter

MAX_TRUNKS = 64

_OFF = EngineeringSettings(enabled=False)
_FILL_MARGIN = 0.05
_RETURN_MARGIN = 0.15
_MIN_LINK_SHARE = 0.01  # This is a share of a link's capacity.
_MIN_GAIN = 1.1
_SHRINK_RATIO = 0.6
_CHECK_INTERVAL = 0.4
_FIRST_WAIT = (0.6, 1.6)  # A new trunk needs this long to be measured in full.
_WAIT_PER_HOP = 1.0
_MAX_EXTRA_HOPS = 3
_RETURN_WAIT = (4.0, 8.0)
_HOLD_DOWN = 2.5  # The LSDB needs this long to show the last move.
_MAX_HOLD_DOWN = 60.0


class TrafficTrunk:
    """All the traffic that enters the area here for one prefix, and the tunnel that carries it if moved."""

    def __init__(self, signalling: Signalling, prefix: Prefix) -> None:
        self.prefix = prefix
        self.rate = 0
        self.placed_rate = 0
        """This was the rate when its LSPs were computed."""
        self.placements = 0
        self.tunnel = Tunnel(signalling, f"traffic to {prefix}", self._on_failure)
        self.action: str | None = None
        self.due = math.inf
        self.whole_fitted = False
        """True if other paths could take the whole rate when the action was first called for."""
        self.hold_down = _HOLD_DOWN
        self.held_down_until = 0.0
        self.problem: str | None = None
        self._log = signalling.context.log

    @property
    def moved(self) -> int:
        return sum(each.setup.bandwidth for each in self.tunnel.working)

    @property
    def unmoved_share(self) -> float:
        """Returns the share of the traffic that ordinary routing carries."""
        return max(1 - self.moved / self.placed_rate, 0.0) if self.tunnel.working else 1.0

    def record(self, message: str) -> None:
        self._log.record(f"traffic to {self.prefix}: {message}")

    def _on_failure(self, lsp: LspState, notice: PathNotice) -> None:
        self.tunnel.close()
        self.record(f"back on the shortest path: {explain_notice(notice, lsp.setup.hops)}")


class Engineering:
    """Measures the traffic trunks, moves them onto LSPs around congestion, and later moves them back."""

    def __init__(self, signalling: Signalling, path_table: PathTable, ted: Callable[[], TeDatabase]) -> None:
        self.settings = _OFF
        self.trunks: dict[Prefix, TrafficTrunk] = {}
        """The largest trunks are tracked while a link is congested, and for as long as they are moved."""
        self._signalling = signalling
        self._context = signalling.context
        self._path_table = path_table
        self._ted = ted
        self._meter = RateMeter()
        self._checked_at = -math.inf
        self._shares: tuple[SpfTopology | None, dict[Prefix, dict[LinkId, float]]] = None, {}

    def configure(self, settings: EngineeringSettings | None) -> None:
        settings = settings or _OFF
        if settings != self.settings:
            self.settings, self._meter = settings, RateMeter()
            while self.trunks:
                self._revert(self.trunks.popitem()[1], "the settings changed")

    def count(self, totals: Mapping[int, int]) -> None:
        """Takes the byte counters by destination address, and reconsiders each trunk."""
        now = self._context.clock.now
        if not self.settings.enabled or now - self._checked_at < _CHECK_INTERVAL:
            return
        self._checked_at = now
        self._meter.add(now, totals)
        rates = self._rates()
        if not rates and not self.trunks:
            return
        ted = self._ted()
        links = {ted.link_id(link): link for link in _router_links(ted)}
        if any(map(partial(self._is_congested, ted), links.values())):
            for prefix, _ in rates.most_common(MAX_TRUNKS):
                if prefix not in self.trunks and len(self.trunks) < MAX_TRUNKS:
                    self.trunks[prefix] = TrafficTrunk(self._signalling, prefix)
        for prefix, trunk in list(self.trunks.items()):
            trunk.rate = rates[prefix]
            if not trunk.tunnel.placing:
                self._consider(ted, links, trunk)
            busy = trunk.tunnel.working or trunk.tunnel.placing or trunk.action
            if not busy and now > trunk.held_down_until + (_MAX_HOLD_DOWN if trunk.placements else 0):
                del self.trunks[prefix]

    def steering(self) -> list[Steering]:
        rules = []
        for trunk in sorted(self.trunks.values(), key=lambda each: -each.prefix.length):
            if trunk.tunnel.working:
                # A class has routes of its own, which keep its constraints.
                for each in self._context.settings.classes:
                    class_selector = Selector(trunk.prefix, dscp=each.dscp)
                    rules.append(Steering(class_selector, (Branch(1, None),), entering_only=True))
                branches = trunk.tunnel.branches(max(trunk.placed_rate - trunk.moved, 0))
                rules.append(Steering(Selector(trunk.prefix), branches, entering_only=True))
        return rules

    def _rates(self) -> Counter[Prefix]:
        """Returns the rate to each prefix, without the traffic of named paths."""
        prefixes, rates = self._signalling.ospf.table.topology.prefixes, Counter[Prefix]()
        for address, rate in self._meter.rates.items():
            if prefix := longest_match(prefixes, Prefix(address, 128)):
                rates[prefix] += rate
        for path in self._path_table.paths.values():
            if rates and (prefix := longest_match(prefixes, path.settings.selector.destination)):
                rates[prefix] -= path.tunnel.rate()
        return +rates

    def _consider(self, ted: TeDatabase, links: dict[LinkId, Link], trunk: TrafficTrunk) -> None:
        """Acts only after a need has lasted for a random time, so that head ends do not move together."""
        now, random = self._context.clock.now, self._context.random
        try:
            egress, shortest = ted.egress(trunk.prefix), self._shortest(ted, trunk.prefix)
        except UserError as error:
            self._revert(trunk, str(error))
            return
        if any(ted.topology.router_ids[egress] != lsp.egress for lsp in trunk.tunnel.working):
            self._revert(trunk, "another router is now nearer to the prefix")
        action, reason = self._choose_action(ted, links, trunk, shortest)
        if action != trunk.action:
            trunk.action = action
            wait = random.uniform(*_FIRST_WAIT)
            if action == "return":
                wait = _RETURN_WAIT[0]
                if trunk.rate:
                    wait = random.uniform(*_RETURN_WAIT) * trunk.hold_down / _HOLD_DOWN
            elif action == "relieve":
                wait += _WAIT_PER_HOP * self._extra_hops(ted, trunk, shortest)
            trunk.due = max(now, trunk.held_down_until) + wait
        elif action and now >= trunk.due:
            trunk.action = None
            if action == "return":
                self._revert(trunk, reason)
            else:
                find = partial(self._find, trunk, trunk.rate, action == "relieve")
                trunk.tunnel.place(find, partial(self._placed, trunk, trunk.rate, reason))

    def _choose_action(
        self, ted: TeDatabase, links: dict[LinkId, Link], trunk: TrafficTrunk, shortest: dict[LinkId, float]
    ) -> tuple[str | None, str]:
        carried = _carried(trunk, shortest)
        if trunk.tunnel.working:
            if not trunk.rate:
                return "return", "it has stopped"
            limit = self.settings.threshold - _RETURN_MARGIN
            if all(
                ted.load(links[key]) - carried[key] + share * trunk.rate <= limit * links[key].capacity
                for key, share in shortest.items()
                if key in links and share * trunk.rate > carried[key] + 1
            ):
                return "return", f"it would stay under {format_fraction(limit)} there"
        for key, rate in carried.items():
            link = links.get(key)
            if link and self._is_congested(ted, link) and rate > _MIN_LINK_SHARE * link.capacity:
                names = ted.measured.names
                use = format_fraction(ted.load(link) / link.capacity)
                return "relieve", f"link {names[link.source]} > {names[link.target]} is at {use}"
        if trunk.tunnel.working and trunk.rate < _SHRINK_RATIO * trunk.placed_rate:
            return "shrink", f"it has fallen to {format_rate(trunk.rate)}"
        return None, ""

    def _shortest(self, ted: TeDatabase, prefix: Prefix) -> dict[LinkId, float]:
        if prefix not in ted.topology.prefixes:
            raise UserError("the prefix has left the area")
        if self._shares[0] is not ted.topology:
            self._shares = ted.topology, {}
        if prefix not in self._shares[1]:
            self._shares[1][prefix] = _shortest_shares(ted, prefix)
        return self._shares[1][prefix]

    def _is_congested(self, ted: TeDatabase, link: Link) -> bool:
        return ted.load(link) > self.settings.threshold * link.capacity

    def _extra_hops(self, ted: TeDatabase, trunk: TrafficTrunk, shortest: dict[LinkId, float]) -> float:
        """Returns the detour's extra hops, which lengthen the wait. A partial move waits longest."""
        paths = self._paths(ted, trunk, trunk.rate, _carried(trunk, shortest), {})
        trunk.whole_fitted = sum(path.bandwidth for path in paths) >= trunk.rate
        if not (paths and trunk.whole_fitted):
            return _MAX_EXTRA_HOPS
        return min(max(ted.measured.hop_count(paths[0]) - sum(shortest.values()), 0), _MAX_EXTRA_HOPS)

    def _paths(
        self, ted: TeDatabase, trunk: TrafficTrunk, rate: int, carried: Counter[LinkId], refusals: Refusals
    ) -> list[Path]:
        """Returns one path for the whole rate, or else several, or else those that carry the most."""
        held, settings = trunk.tunnel.own_reservations(), self.settings

        def headroom(link: Link) -> int:
            if self._is_congested(ted, link):
                return 0  # The advertised load does not show how far over it is.
            key = ted.link_id(link)
            kept_free = round((1 - settings.threshold + _FILL_MARGIN) * link.capacity)
            return max(min(link.free + max(carried[key], held.get(key, 0)), link.capacity) - kept_free, 0)

        graph, egress, xue = ted.graph(headroom, refusals), ted.egress(trunk.prefix), find_algorithm("xue")
        base = Request(hops=settings.hops or MAX_HOPS - 1, colours=settings.colours)
        if paths := xue.paths(graph, ted.source, egress, replace(base, bandwidth=Rate(rate))):
            return paths
        if not xue.paths(graph, ted.source, egress, replace(base, bandwidth=Rate(1))):
            return []
        for tenths in range(10, 0, -1):
            request = replace(base, bandwidth=Rate(-(-rate * tenths // 10)), max_paths=settings.path_limit)
            if paths := xue.paths(graph, ted.source, egress, request):
                return paths
        return []

    def _find(
        self, trunk: TrafficTrunk, rate: int, must_gain: bool, refusals: Refusals, found: PlacementCallback
    ) -> None:
        ted = self._ted()
        shortest = self._shortest(ted, trunk.prefix)
        routes = ted.split_bandwidth(self._paths(ted, trunk, rate, _carried(trunk, shortest), refusals), rate)
        moved = sum(route.bandwidth for route in routes)
        if not routes or (must_gain and moved < rate and moved < _MIN_GAIN * trunk.moved):
            raise UserError("no other route has room for it")
        if must_gain and moved < rate and trunk.whole_fitted:
            raise UserError("another ingress has just taken the room, which may be relief enough")

        def with_present(route: ExplicitRoute) -> ExplicitRoute:
            unmoved = route.bandwidth * trunk.unmoved_share
            hops = (
                replace(hop, present=round(unmoved * shortest.get((hop.router, hop.interface_id), 0)))
                for hop in route.hops
            )
            return route._replace(hops=tuple(hops))

        found(Placement(tuple(map(with_present, routes)), ted.plane(routes)))

    def _placed(self, trunk: TrafficTrunk, rate: int, reason: str, result: Placement | str) -> None:
        now = self._context.clock.now
        if isinstance(result, Placement):
            # The hold-down doubles while a trunk keeps moving, and is reset once it has been stable.
            flapping = trunk.placements and now < trunk.held_down_until + _MAX_HOLD_DOWN
            trunk.hold_down = min(2 * trunk.hold_down, _MAX_HOLD_DOWN) if flapping else _HOLD_DOWN
            trunk.placed_rate, trunk.problem = rate, None
            trunk.placements += 1
            self._context.log.counters["paths.engineering_moves"] += 1
            amount = f"{format_rate(trunk.moved)} of {format_rate(rate)}"
            trunk.record(f"{amount} moved to {trunk.tunnel.describe()}, as {reason}")
        elif result != trunk.problem:
            trunk.problem = result
            trunk.record(f"not moved, although {reason}: {result}")
        trunk.held_down_until = now + trunk.hold_down

    def _revert(self, trunk: TrafficTrunk, reason: str) -> None:
        if trunk.tunnel.working:
            self._context.log.counters["paths.engineering_returns"] += 1
            trunk.record(f"back on the shortest path, as {reason}")
            trunk.held_down_until = self._context.clock.now + _HOLD_DOWN
        trunk.tunnel.close()
        trunk.action = None


def _router_links(ted: TeDatabase) -> list[Link]:
    graph = ted.link_state.graph()
    return [link for links in graph.links for link in links if graph.hops(link)]


def _shortest_shares(ted: TeDatabase, prefix: Prefix) -> dict[LinkId, float]:
    """Returns the share of our traffic to the prefix that ordinary routing puts on each link."""
    graph = ted.topology.graph
    left = lightest_paths_to(ted.arriving, ted.topology.prefixes[prefix], lambda link: link.cost)[0]
    reaching: dict[int, float] = {ted.source: 1.0}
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
                shares[ted.link_id(link)] = share / len(onward)
    return shares


def _carried(trunk: TrafficTrunk, shortest: dict[LinkId, float]) -> Counter[LinkId]:
    """Returns the bit/s of the trunk that each link carries now."""
    carried = Counter({key: round(part * trunk.unmoved_share * trunk.rate) for key, part in shortest.items()})
    for key, held in trunk.tunnel.held().items():
        carried[key] += round(trunk.rate * held / trunk.placed_rate)
    return carried
