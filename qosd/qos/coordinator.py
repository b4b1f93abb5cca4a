"""Spreads a class that outgrows its paths. One router of each island and area decides, and floods the routes.

It works from the demands and from the bandwidth that other traffic leaves. Neither depends on where the class
goes, so a decision does not undo itself.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from msgspec.structs import replace

from packets.addresses import Prefix
from packets.qos_lsa import ClassDemandsTlv, ClassOverloadTlv, ClassRouteTlv, Tlv, WeightedHop
from qosd.base.log import summarize_prefixes
from qosd.base.timers import Timer
from qosd.base.units import Rate, format_fraction
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.origination import ScopedKey
from qosd.ospf.topology import AreaGraph
from qosd.paths.constraints import LINK_CONSTRAINTS, PATH_BOUNDS, asked, prune
from qosd.paths.multipath import OVERLOAD, Port, crosses, follow, is_divided, longest_ways
from qosd.paths.spreading import Destination, Room, Routing, Spreading, Steps, improve, needless
from qosd.qos.advertising import area_lsas
from qosd.qos.classes import ClassRoutes
from qosd.qos.demands import sampling_noise
from qosd.qos.island import edges_from
from qosd.qos.link_state import DEMAND_IDS, ROUTE_IDS, tlvs_in
from qosd.qos.load import SAMPLE_INTERVAL
from qosd.qos.weight_search import WeightSearch

_STEP_PER_VERTEX = 0.00001  # About the time of one step, so that a search leaves room for other work.
_REST_PER_STEP = 3
_REVIEW_INTERVAL = 1.0
_ORDERED_STEP = 0.05  # As in recovery/ordering.py, where a link's round trip comes on top.
_RETURN_AFTER = 10.0
_NEW_TRAFFIC = 0.25
_MOST_HOPS = 32

Demands = dict[int, dict[int, float]]
"""The rate to each destination vertex from each router."""


class Coordinator:
    """Reviews the classes that this router coordinates, one small step at a time."""

    def __init__(
        self, context: Context, ospf: Ospf, classes: Callable[[], Mapping[str, ClassRoutes]]
    ) -> None:
        self._context, self._ospf, self._classes = context, ospf, classes
        self._states: dict[tuple[int, int], _ClassInArea] = {}
        self._review: Iterator[None] | None = None
        self._table = ospf.table
        self._requested = False
        self._started_at = self._rested_at = context.clock.now
        self._timer = Timer(context.clock, self._step)

    def request(self) -> None:
        if self._states or any(each.areas for each in self._classes().values()):
            self._requested = True
            if self._review is None:
                self._timer.fire_within(max(self._rested_at - self._context.clock.now, 0))

    def _step(self) -> None:
        clock = self._context.clock
        if self._review is None or self._table is not self._ospf.table:
            self._review, self._table = self._review_all(), self._ospf.table
            self._requested, self._started_at = False, clock.now
        if next(self._review, "done") is None:
            self._timer.start(_STEP_PER_VERTEX * len(self._table.topology.graph))
            return
        self._review = None
        rest = _REST_PER_STEP * (clock.now - self._started_at) + clock.overload_backoff
        self._rested_at = clock.now + rest
        waits = [each.next_review for each in self._states.values() if each.is_active]
        if self._requested or waits:
            self._timer.start(rest if self._requested else max(rest, min(waits)))

    def _review_all(self) -> Iterator[None]:
        states: dict[tuple[int, int], _ClassInArea] = {}
        tlvs: defaultdict[AreaGraph, list[Tlv]] = defaultdict(list)
        for routes in self._classes().values():
            for area in routes.areas:
                if routes.island.coordinator(area) == self._ospf.router_id:
                    key = area.area.id, routes.traffic_class.dscp
                    states[key] = self._states.setdefault(key, _ClassInArea(self._context))
                    yield from states[key].review(routes, area)
                    tlvs[area] += states[key].tlvs()
        self._states = states
        bodies: dict[ScopedKey, bytes] = {}
        for area, listed in tlvs.items():
            if area.area in self._ospf.areas.values():  # A reload may have removed it meanwhile.
                bodies |= area_lsas(self._ospf, area.area, listed, ROUTE_IDS.start)
        self._ospf.originator.publish("class routes", bodies)


class _ClassInArea:
    """The coordinator's decisions for one class in one area."""

    _routes: ClassRoutes
    _area: AreaGraph | None = None

    def __init__(self, context: Context) -> None:
        self._clock, self._log = context.clock, context.log
        self._intended: Routing = {}
        """As in `ClassRoutes.spread`, a missing destination keeps its own routes, and empty ones mean SPF."""
        self._search: WeightSearch | None = None
        self._needless_since: dict[int, float] = {}
        self._settled_at = self._clock.now
        """From this time on, the reports of overload show the outcome of the last change."""
        self._overloaded = self._said_full = False

    @property
    def is_active(self) -> bool:
        return bool(self._intended or self._search or self._overloaded)

    @property
    def next_review(self) -> float:
        wait = self._settled_at - self._clock.now
        return min(wait, _REVIEW_INTERVAL) if wait > 0 else _REVIEW_INTERVAL

    @property
    def _routing(self) -> Routing:
        return self._search.routing if self._search else self._intended

    def tlvs(self) -> list[Tlv]:
        routes, ids = self._routes, self._routes.table.topology.router_ids
        routing = self._routing
        return [
            ClassRouteTlv(
                routes.traffic_class.dscp,
                prefix.length,
                prefix.address,
                tuple(
                    WeightedHop(ids[edge.source], edge.port, ids[edge.target], int(weight))
                    for router in sorted(routing[vertex])
                    for edge, weight in sorted(routing[vertex][router].items())
                ),
            )
            for vertex, prefix in sorted(self._prefixes(set(routing)).items())
        ]

    def review(self, routes: ClassRoutes, area: AreaGraph) -> Steps[None]:
        self._routes = routes
        if area is not self._area:  # SPF has numbered the vertices anew.
            self._area, self._search, self._needless_since = area, None, {}
            vertices = {*area.prefixes.values(), *(each.vertex for each in area.summaries.values())}
            self._intended = {
                vertex: splits for vertex, splits in routes.spread.items() if vertex in vertices
            }
        if broken := [
            each for each, splits in self._intended.items() if not routes.can_install(each, splits)
        ]:
            self._adopt({vertex: splits for vertex, splits in self._intended.items() if vertex not in broken})
        demands, overloads = _read_load(routes, area)
        if overloads and not self._overloaded:  # The demands that explain it may still be on their way.
            self._settled_at = max(self._settled_at, self._clock.now + SAMPLE_INTERVAL + _ORDERED_STEP)
        self._overloaded = bool(overloads)
        self._said_full &= self._overloaded
        total = sum(sum(each.values()) for each in demands.values())
        if self._search and abs(total - self._search.total) > _NEW_TRAFFIC * self._search.total:
            self._adopt(self._intended)
        if not total or (total <= routes.request.bandwidth / 2 and not self.is_active):
            self._return_when_due(set(self._intended))
            return
        problem = yield from _describe(routes, area, demands)
        in_force = {
            vertex: follow(partial(routes.next_hops, self._intended, vertex), sources)
            for vertex, sources in demands.items()
        }
        if better := (yield from improve(problem, in_force)):
            changed = {
                vertex: splits for vertex, splits in better.routing.items() if splits != in_force[vertex]
            }
            if changed:
                self._adopt(_merged(self._intended, changed, problem))
                losses = [format_fraction(round(each, 3)) for each in (better.loss_before, better.loss_after)]
                self._report(
                    f"its paths would lose {losses[0]}, and new ones {losses[1]}, so it is spread to",
                    set(changed),
                )
                self._log.counters["qos.class_spreadings"] += 1
                return
        if overloads and self._clock.now >= self._settled_at:
            yield from self._answer_overloads(problem, in_force, overloads)
        if not self._search:
            unneeded = (yield from needless(problem, in_force)) if self._intended else set()
            self._return_when_due(
                {each for each in self._intended if each in unneeded or each not in demands}
            )

    def _adopt(self, routing: Routing) -> None:
        self._intended, self._search = routing, None
        self._await_outcome()

    def _await_outcome(self) -> None:
        """The routes go in one after another, and then a whole sample of their load has to come."""
        delays = {
            (link.source, link.port): link.delay for links in self._routes.graph.links for link in links
        }
        ways = (
            longest_ways(splits, lambda edge: _ORDERED_STEP + 2 * delays.get(edge[:2], 0.0))
            for splits in self._routing.values()
        )
        longest = max((wait for each in ways for wait in each.values()), default=0.0)
        self._settled_at = self._clock.now + longest + 2 * SAMPLE_INTERVAL + _ORDERED_STEP

    def _return_when_due(self, unneeded: set[int]) -> None:
        now = self._clock.now
        self._needless_since = {vertex: self._needless_since.get(vertex, now) for vertex in unneeded}
        # They go together, as one may need the room that another leaves.
        if unneeded and now >= max(self._needless_since.values()) + _RETURN_AFTER:
            self._adopt(
                {vertex: splits for vertex, splits in self._intended.items() if vertex not in unneeded}
            )
            self._report("it is no longer spread to", unneeded)

    def _answer_overloads(
        self, problem: Spreading, in_force: Routing, overloads: Mapping[Port, int]
    ) -> Steps[None]:
        """Tries other weights if a link gets more than was meant for it, and else says why it is full."""
        loads, rooms = problem.loads(in_force), problem.rooms
        excess = problem.above(overloads, 1.0)
        unexpected = {
            port for port in excess if overloads[port] > loads[port] + _margin(rooms[port], loads[port])
        }
        divided = {
            vertex: splits
            for vertex, splits in in_force.items()
            if crosses(splits, unexpected) and is_divided(splits) and self._routes.can_install(vertex, splits)
        }
        if divided and not (self._search and self._search.given_up):
            if not self._search or self._clock.now > self._settled_at + _RETURN_AFTER:
                tried = self._search.routing if self._search else {}
                self._intended = self._intended | divided
                self._search = WeightSearch(
                    self._intended | {v: s for v, s in tried.items() if s}, problem.total
                )
            last_resorts = []
            # How the algorithm's routes would hash is unknown. SPF's, however they hash, are plain OSPF's.
            undivided = not any(map(is_divided, problem.own.values()))
            for routing in [problem.spf, problem.own] if undivided else [problem.spf]:
                *_, loss = yield from problem.losses(routing)
                last_resorts.append((loss * problem.total, _merged({}, routing, problem)))
            self._search.next_trial(unexpected, sum(excess.values()), last_resorts)
            self._await_outcome()
            self._log.counters["qos.class_weight_trials"] += 1
        elif excess and not self._said_full:
            self._said_full = True
            if problem.above(loads, OVERLOAD):
                why = "no other path that meets its constraints has room"
            elif divided:
                why = "its flows are too few and too large for the hash to divide"
            else:
                why = "the excess is traffic that is not counted, or is bound for an external route"
            router, port = max(excess, key=excess.__getitem__)
            where = f"interface {port} of {self._routes.graph.names[router]}"
            self._log.count_fault("qos.class_cannot_spread", self._place, f"{where} stays overloaded: {why}")

    @property
    def _place(self) -> str:
        return f"class {self._routes.traffic_class.name}"

    def _report(self, news: str, vertices: set[int]) -> None:
        if prefixes := self._prefixes(vertices).values():
            self._log.record_rate_limited(
                self._place, f"{self._place}: {news} {summarize_prefixes(prefixes)}"
            )

    def _prefixes(self, vertices: set[int]) -> dict[int, Prefix]:
        """Names each vertex by its lowest prefix. Those of another area can share a vertex."""
        found: dict[int, Prefix] = {}
        for prefix, route in self._routes.table.internal.items() if vertices else ():
            if route.vertex in vertices:
                found[route.vertex] = min(prefix, found.get(route.vertex, prefix))
        return found


def _margin(room: Room, load: float) -> float:
    return (OVERLOAD - 1) * room.capacity + sampling_noise(load)


def _merged(intended: Routing, changed: Routing, problem: Spreading) -> Routing:
    merged = dict(intended)
    for vertex, splits in changed.items():
        destination = problem.destinations[vertex]
        merged[vertex] = {} if splits == destination.spf else splits
        if splits == destination.own:
            del merged[vertex]
    return merged


def _read_load(routes: ClassRoutes, area: AreaGraph) -> tuple[Demands, dict[Port, int]]:
    """Returns the island's demands, and what the class offers to each overloaded link."""
    demands: Demands = {}
    overloads = {}
    island, dscp = routes.island, routes.traffic_class.dscp
    for router_id, tlv in tlvs_in(area, DEMAND_IDS):
        if (router := area.routers.get(router_id, -1)) not in island.members:
            continue
        if isinstance(tlv, ClassOverloadTlv) and tlv.dscp == dscp:
            overloads[router, tlv.interface_id] = tlv.used
        for each in tlv.demands if isinstance(tlv, ClassDemandsTlv) and tlv.dscp == dscp else ():
            vertex = routes.vertex_in(area, Prefix(each.address, each.length))
            if vertex is not None and each.rate and router not in island.attached(vertex):
                sources = demands.setdefault(vertex, {})
                sources[router] = sources.get(router, 0) + each.rate
    return demands, overloads


def _describe(routes: ClassRoutes, area: AreaGraph, demands: Demands) -> Steps[Spreading]:
    island, request = routes.island, routes.request
    members = sorted(island.members.intersection(area.routers.values()))
    for router in members:
        yield
        routes.paths.first_hops(router, next(iter(demands)))
    may_follow_spf = not asked(replace(request, bandwidth=Rate(0)), LINK_CONSTRAINTS + PATH_BOUNDS)
    destinations = {}
    for vertex, sources in demands.items():
        yield
        own = follow(partial(routes.next_hops, {}, vertex), sources)
        spf = follow(partial(routes.next_hops, {vertex: {}}, vertex), sources)
        destinations[vertex] = Destination(
            sources,
            own,
            spf if may_follow_spf else None,
            island.attached(vertex),
            partial(routes.can_install, vertex),
        )
    fitting = prune(routes.graph, request)
    return Spreading(
        destinations,
        rooms={
            edge[:2]: Room(link.capacity, min(link.free, link.capacity))
            for router in members
            for edge, link in edges_from(routes.graph, router)
            if link.capacity
        },
        usable={
            router: [edge for edge, link in edges_from(fitting, router) if link.capacity]
            for router in members
        },
        most_hops=request.hops or _MOST_HOPS,
    )
