"""Forwards spiders, the probe packets that search for a route (spider 2.1.2 and 3.1.2)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from packets.path_messages import RouteHop, RouteKey, Scheme, Spider, SpiderKind, SpiderReturn, Strand
from qosd.base.timers import Timer
from qosd.config.lsp import MAX_HOPS
from qosd.lsp.admission import available_bandwidth
from qosd.lsp.constraints import MAX_CONSTRAINTS, from_wire
from qosd.lsp.signalling import Signalling
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.topology import SpfTopology
from qosd.paths.constraints import LINK_CONSTRAINTS, asked, link_meets, path_bounds
from qosd.paths.dijkstra import lightest_paths_to
from qosd.paths.graph import Graph, Link
from qosd.paths.spider import idleness
from qosd.qos.monitor import MEDIA

ALWAYS_FORWARDED = 16
"""A router forwards this many scouts of a search, and then only the best so far of each length."""
MAX_FORWARDED = 64
MAX_SEARCHES = 2048
MIN_WAIT = 0.2
MAX_WAIT = 4.0

_PARENTS_FORWARDED = 2  # The first child wins, so late parents only take time from the early ones.
_MAX_STORED_PARENTS = 32
_MAX_STORED_HOPS = 100_000  # This bounds the stored parents of all searches together.

# The constraints ask a graph only whether a link is a hop, and every strand is one.
_ROUTER = Graph()
_ROUTER.add_vertex("")


@dataclass
class _SearchState:
    """The state that the spiders of one search have left at this router."""

    timer: Timer
    forwarded: Counter[tuple[int, bool]] = field(default_factory=Counter)
    best: dict[int, int] = field(default_factory=dict)
    """Maps a trail's length to the highest sum of idle ratios so far."""
    parents: list[Spider] = field(default_factory=list)


class Spiders:
    """Copies spiders to neighbours, mates fathers with mothers, and returns results to their origin."""

    def __init__(self, signalling: Signalling) -> None:
        self._signalling = signalling
        self._context = signalling.context
        self._router_id = signalling.context.router_id
        self.searches: dict[RouteKey, _SearchState] = {}
        self.waiting: dict[RouteKey, Callable[[SpiderReturn], None]] = {}
        """Holds the callback for the results of each search that started here."""
        self._stored_hops = 0
        self._distances: tuple[SpfTopology, dict[int, list[float]]] | None = None

    def launch(self, spider: Spider) -> None:
        self._visit(spider)

    def receive(self, neighbor: Neighbor, spider: Spider, arrived_at: float) -> None:
        routers = _routers(spider)
        sender = routers[0] if spider.kind is SpiderKind.MOTHER else routers[-1] if routers else None
        if sender != neighbor.router_id or self._router_id in routers or len(set(routers)) < len(routers):
            self._signalling.drop_message(
                neighbor, "the spider's trail does not lead from there to this router"
            )
        elif spider.kind is SpiderKind.CHILD or not len(spider.trail) <= spider.most_hops < MAX_HOPS:
            self._signalling.drop_message(neighbor, "the spider's kind or hop count is out of range")
        elif len(spider.constraints) > MAX_CONSTRAINTS:
            self._signalling.drop_message(neighbor, f"the spider has over {MAX_CONSTRAINTS} constraints")
        elif self._signalling.planes:
            spider = replace(spider, life=spider.life - max(self._context.clock.now - arrived_at, 0.0))
            if spider.kind is not SpiderKind.MOTHER:
                self._visit(spider)
            # A mother walks against the traffic, so her link is judged here, where it starts.
            elif (record := self._link_record(spider, neighbor)) and _within_bounds(
                spider, (record, *spider.trail)
            ):
                self._visit(replace(spider, trail=(record, *spider.trail)))

    def receive_return(self, neighbor: Neighbor, found: SpiderReturn) -> None:
        routers = [hop.router for hop in hops_of(found)]
        position = routers.index(self._router_id) if self._router_id in routers[:-1] else None
        if (
            position is None
            or routers[position + 1] != neighbor.router_id
            or len(set(routers)) < len(routers)
        ):
            self._signalling.drop_message(
                neighbor, "the spider's trail does not lead from this router to there"
            )
        elif len(routers) > MAX_HOPS:
            self._signalling.drop_message(neighbor, f"the spider's trail has over {MAX_HOPS} routers")
        elif RouteKey(found.ingress, found.number) in self.searches:
            self._return_to_origin(found, position)

    def _visit(self, spider: Spider) -> None:
        search = self._search_state(spider)
        if spider.life <= 0 or search is None:
            return
        if spider.kind is not SpiderKind.SCOUT and self._mate(search, spider):
            return
        if not self._may_forward(search, spider):
            self._context.log.counters["paths.spiders_over_the_bound"] += 1
        elif spider.egress == self._router_id and spider.kind is not SpiderKind.MOTHER:
            # A father that gets this far needs no mother, who may not know of the failure yet.
            kind = SpiderKind.SCOUT if spider.kind is SpiderKind.SCOUT else SpiderKind.CHILD
            found = SpiderReturn(spider.ingress, spider.number, self._router_id, kind, spider.trail)
            self._return_to_origin(found, len(spider.trail))
        else:
            self._spawn(spider)

    def _spawn(self, spider: Spider) -> None:
        visited, hops_left = _routers(spider), spider.most_hops - len(spider.trail) - 1
        for neighbor in self._signalling.peers():
            if neighbor.router_id in visited or self._min_hops(spider, neighbor) > hops_left:
                continue
            trail = spider.trail
            if spider.kind is not SpiderKind.MOTHER:
                record = self._link_record(spider, neighbor)
                if record is None or not _within_bounds(spider, trail := (*trail, record)):
                    continue
            life = spider.life - self._signalling.monitor.figures(neighbor.interface).delay
            if life > 0:
                self._signalling.sender.send_once(neighbor, replace(spider, trail=trail, life=life))

    def _link_record(self, spider: Spider, neighbor: Neighbor) -> Strand | None:
        """Returns the record of our link to the neighbour, or None if the traffic may not use it."""
        monitor, interface = self._signalling.monitor, neighbor.interface
        path = spider.ingress, spider.tunnel
        if neighbor in self._signalling.suspected or self._would_cross_twice(spider, neighbor):
            return None
        figures, request = monitor.figures(interface), from_wire(spider.constraints)
        free = min(figures.free + monitor.reservations.held(interface.id, path), figures.capacity)
        # The first scouts keep off loaded links. The rest take any that can be reserved.
        avoids_load = spider.kind is SpiderKind.SCOUT and not spider.second_try
        available = available_bandwidth(monitor, interface, path, guaranteed=spider.guaranteed)
        if spider.bandwidth > (min(available, free) if avoids_load else available):
            return None
        link = Link(0, 0, delay=figures.delay, colours=figures.colours, medium=MEDIA[figures.medium])
        if not all(link_meets(_ROUTER, link, request, name) for name in asked(request, LINK_CONSTRAINTS)):
            return None
        times = figures.delay, figures.jitter
        return Strand(
            self._router_id, interface.id, figures.capacity, free, *times, figures.loss, figures.price
        )

    def _would_cross_twice(self, spider: Spider, neighbor: Neighbor) -> bool:
        """A bypass shares its LSP's reservation, so it must avoid the links that the LSP still uses."""
        lsp = self._signalling.lsps.get(RouteKey(spider.ingress, spider.number))
        if spider.kind is SpiderKind.SCOUT or lsp is None or lsp.downstream is not neighbor:
            return False
        return (
            lsp.downstream_failed or lsp.setup.scheme is Scheme.SPIDER_NEXT or lsp.position < spider.break_at
        )

    def _mate(self, search: _SearchState, spider: Spider) -> bool:
        """Mates a parent with one that passed here earlier, or keeps it. Returns True if a child was sent."""
        for other in search.parents:
            if other.kind is not spider.kind:
                father, mother = (spider, other) if spider.kind is SpiderKind.FATHER else (other, spider)
                trail = father.trail + mother.trail
                if (
                    trail
                    and set(_routers(father)).isdisjoint(_routers(mother))
                    and _within_bounds(father, trail)
                ):
                    child = SpiderReturn(
                        spider.ingress, spider.number, mother.origin, SpiderKind.CHILD, trail
                    )
                    self._return_to_origin(child, len(father.trail))
                    return True
        if self._stored_hops + _size(spider) > _MAX_STORED_HOPS:
            why = "too many wait here for a mate, so others pass without waiting"
            self._context.log.count_fault("paths.spiders_not_kept", "spiders", why)
        elif len(search.parents) < _MAX_STORED_PARENTS:
            search.parents.append(spider)
            self._stored_hops += _size(spider)
        return False

    def _may_forward(self, search: _SearchState, spider: Spider) -> bool:
        source = spider.origin, spider.second_try
        forwarded = search.forwarded[source]
        if spider.kind is SpiderKind.SCOUT:
            length, idle = len(spider.trail), sum(idleness(each.free, each.capacity) for each in spider.trail)
            is_best = idle > search.best.get(length, -1)
            if is_best:
                search.best[length] = idle
            allowed = MAX_FORWARDED if is_best else ALWAYS_FORWARDED
        else:
            allowed = _PARENTS_FORWARDED
        if forwarded >= allowed or search.forwarded.total() >= MAX_FORWARDED:
            return False
        search.forwarded[source] += 1
        return True

    def _return_to_origin(self, found: SpiderReturn, position: int) -> None:
        if position == 0:
            if take := self.waiting.get(RouteKey(found.ingress, found.number)):
                take(found)
            return
        previous = found.trail[position - 1]
        for neighbor in self._signalling.peers():
            if (neighbor.router_id, neighbor.interface_id) == (previous.router, previous.interface_id):
                self._signalling.sender.send_once(neighbor, found)

    def _search_state(self, spider: Spider) -> _SearchState | None:
        key = RouteKey(spider.ingress, spider.number)
        if key not in self.searches:
            if len(self.searches) >= MAX_SEARCHES:
                why = f"a search is refused, as {MAX_SEARCHES:,} are under way"
                self._context.log.count_fault("paths.searches_refused", "spiders", why)
                return None
            self.searches[key] = _SearchState(Timer(self._context.clock, lambda: self._expire(key)))
            self.searches[key].timer.start(2 * MAX_WAIT)
        return self.searches[key]

    def _expire(self, key: RouteKey) -> None:
        self._stored_hops -= sum(map(_size, self.searches.pop(key).parents))
        if not self.searches:
            self._distances = None

    def _min_hops(self, spider: Spider, neighbor: Neighbor) -> float:
        """Returns the fewest hops from the neighbour to the egress, to prune scouts that cannot arrive."""
        topology = self._signalling.ospf.table.topology
        part = topology.areas.get(neighbor.interface.area.id)
        routers = part.routers if part else {}
        target, vertex = routers.get(spider.egress), routers.get(neighbor.router_id)
        if spider.kind is not SpiderKind.SCOUT or target is None or vertex is None:
            return 0
        if self._distances is None or self._distances[0] is not topology:
            self._distances = topology, {}
        known, graph = self._distances[1], topology.graph
        if target not in known:
            known[target] = lightest_paths_to(graph.arriving(), target, graph.hops)[0]
        return known[target][vertex]


def hops_of(found: SpiderReturn) -> tuple[RouteHop, ...]:
    return *(RouteHop(each.router, each.interface_id) for each in found.trail), RouteHop(found.end, 0)


def search_timeout(delay_bound: float) -> float:
    """Returns twice the delay bound, but long enough for the routers' own work when links are fast."""
    return min(max(2 * delay_bound, MIN_WAIT), MAX_WAIT)


def _routers(spider: Spider) -> list[int]:
    """Returns the trail's routers in the traffic's direction. A mother's list ends with her origin."""
    routers = [record.router for record in spider.trail]
    return [*routers, spider.origin] if spider.kind is SpiderKind.MOTHER else routers


def _size(spider: Spider) -> int:
    return 1 + len(spider.trail)


def _within_bounds(spider: Spider, trail: tuple[Strand, ...]) -> bool:
    links = [Link(0, 0, delay=s.delay, jitter=s.jitter, loss=s.loss, price=s.price) for s in trail]
    bounds = path_bounds(_ROUTER, from_wire(spider.constraints))
    return len(trail) <= spider.most_hops and all(sum(map(b.measure, links)) <= b.limit for b in bounds)
