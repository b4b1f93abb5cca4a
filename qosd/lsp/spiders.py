"""How spiders spawn, meet, die and return (spider 2.1.2 and 3.1.2). Every router does this for everybody."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from packets.path_messages import RouteHop, RouteKey, Scheme, Spider, SpiderKind, SpiderReturn, Strand
from qosd.base.timers import Timer
from qosd.config.lsp import MOST_HOPS
from qosd.lsp.admission import room
from qosd.lsp.constraints import MOST_CONSTRAINTS, from_wire
from qosd.lsp.signalling import Signalling
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.topology import SpfTopology
from qosd.paths.constraints import LINK_CONSTRAINTS, asked, link_meets, path_bounds
from qosd.paths.dijkstra import lightest_paths_to
from qosd.paths.graph import Graph, Link
from qosd.paths.spider import idleness
from qosd.qos.monitor import MEDIA

PASSED_FREELY = 16
"""Of one search, a router passes on this many scouts, and then only the best yet of their length."""
MOST_PASSED = 64
MOST_SEARCHES = 2048
LEAST_WAIT = 0.2
LONGEST_WAIT = 4.0

_PARENTS_PASSED = 2  # The first child wins, so late parents only take time from the early ones.
_MOST_PARENTS_KEPT = 32
_MOST_STRANDS_KEPT = 100_000  # By the parents of all searches together.

# The constraints ask a graph only whether a link is a hop, and every strand is one.
_ROUTER = Graph()
_ROUTER.add_vertex("")


@dataclass
class _Web:
    """What the spiders of one search have left at this router."""

    timer: Timer
    passed: Counter[tuple[int, bool]] = field(default_factory=Counter)
    best: dict[int, int] = field(default_factory=dict)
    """By length, the highest sum of idle ratios."""
    parents: list[Spider] = field(default_factory=list)


class Spiders:
    def __init__(self, signalling: Signalling) -> None:
        self._signalling = signalling
        self._context = signalling.context
        self._own = signalling.context.router_id
        self.webs: dict[RouteKey, _Web] = {}
        self.waiting: dict[RouteKey, Callable[[SpiderReturn], None]] = {}
        """Who takes those that come home."""
        self._strands_kept = 0
        self._distances: tuple[SpfTopology, dict[int, list[float]]] | None = None

    def release(self, spider: Spider) -> None:
        self._visit(spider)

    def receive(self, neighbor: Neighbor, spider: Spider, arrived_at: float) -> None:
        routers = _routers(spider)
        sender = routers[0] if spider.kind is SpiderKind.MOTHER else routers[-1] if routers else None
        if sender != neighbor.router_id or self._own in routers or len(set(routers)) < len(routers):
            self._signalling.refuse(neighbor, "the spider's trail does not lead from there to this router")
        elif spider.kind is SpiderKind.CHILD or not len(spider.trail) <= spider.most_hops < MOST_HOPS:
            self._signalling.refuse(neighbor, "the spider's kind or hop count is out of range")
        elif len(spider.constraints) > MOST_CONSTRAINTS:
            self._signalling.refuse(neighbor, f"the spider has over {MOST_CONSTRAINTS} constraints")
        elif self._signalling.planes:
            spider = replace(spider, life=spider.life - max(self._context.clock.now - arrived_at, 0.0))
            if spider.kind is not SpiderKind.MOTHER:
                self._visit(spider)
            # A mother walks against the traffic, so her link is judged here, where it starts.
            elif (strand := self._strand(spider, neighbor)) and _within(spider, (strand, *spider.trail)):
                self._visit(replace(spider, trail=(strand, *spider.trail)))

    def receive_return(self, neighbor: Neighbor, found: SpiderReturn) -> None:
        routers = [hop.router for hop in hops_of(found)]
        position = routers.index(self._own) if self._own in routers[:-1] else None
        if (
            position is None
            or routers[position + 1] != neighbor.router_id
            or len(set(routers)) < len(routers)
        ):
            self._signalling.refuse(neighbor, "the spider's trail does not lead from this router to there")
        elif len(routers) > MOST_HOPS:
            self._signalling.refuse(neighbor, f"the spider's trail has over {MOST_HOPS} routers")
        elif RouteKey(found.ingress, found.number) in self.webs:
            self._send_home(found, position)

    def _visit(self, spider: Spider) -> None:
        web = self._web(spider)
        if spider.life <= 0 or web is None:
            return
        if spider.kind is not SpiderKind.SCOUT and self._mate(web, spider):
            return
        if not self._may_pass(web, spider):
            self._context.log.counters["paths.spiders_over_the_bound"] += 1
        elif spider.egress == self._own and spider.kind is not SpiderKind.MOTHER:
            # A father that gets this far needs no mother, who may not know of the failure yet.
            kind = SpiderKind.SCOUT if spider.kind is SpiderKind.SCOUT else SpiderKind.CHILD
            found = SpiderReturn(spider.ingress, spider.number, self._own, kind, spider.trail)
            self._send_home(found, len(spider.trail))
        else:
            self._spawn(spider)

    def _spawn(self, spider: Spider) -> None:
        visited, hops_left = _routers(spider), spider.most_hops - len(spider.trail) - 1
        for neighbor in self._signalling.peers():
            if neighbor.router_id in visited or self._least_hops(spider, neighbor) > hops_left:
                continue
            trail = spider.trail
            if spider.kind is not SpiderKind.MOTHER:
                strand = self._strand(spider, neighbor)
                if strand is None or not _within(spider, trail := (*trail, strand)):
                    continue
            life = spider.life - self._signalling.monitor.figures(neighbor.interface).delay
            if life > 0:
                self._signalling.courier.send_once(neighbor, replace(spider, trail=trail, life=life))

    def _strand(self, spider: Spider, neighbor: Neighbor) -> Strand | None:
        """Our link to the neighbour, if the traffic may use it."""
        monitor, interface, path = (
            self._signalling.monitor,
            neighbor.interface,
            (spider.ingress, spider.tunnel),
        )
        if neighbor in self._signalling.doubted or self._would_cross_twice(spider, neighbor):
            return None
        figures, request = monitor.figures(interface), from_wire(spider.constraints)
        free = min(figures.free + monitor.reservations.held(interface.id, path), figures.capacity)
        # The first scouts keep off loaded links. The rest take any that can be reserved.
        choosy = spider.kind is SpiderKind.SCOUT and not spider.second_try
        available = room(monitor, interface, path, guaranteed=spider.guaranteed)
        if spider.bandwidth > (min(available, free) if choosy else available):
            return None
        link = Link(0, 0, delay=figures.delay, colours=figures.colours, medium=MEDIA[figures.medium])
        if not all(link_meets(_ROUTER, link, request, name) for name in asked(request, LINK_CONSTRAINTS)):
            return None
        times = figures.delay, figures.jitter
        return Strand(self._own, interface.id, figures.capacity, free, *times, figures.loss, figures.price)

    def _would_cross_twice(self, spider: Spider, neighbor: Neighbor) -> bool:
        """A repair shares the route's reservation, so it must keep off links that the route still uses."""
        segment = self._signalling.segments.get(RouteKey(spider.ingress, spider.number))
        if spider.kind is SpiderKind.SCOUT or segment is None or segment.downstream is not neighbor:
            return False
        return segment.cut or segment.setup.scheme is Scheme.SPIDER_NEXT or segment.position < spider.break_at

    def _mate(self, web: _Web, spider: Spider) -> bool:
        """Packets are never at a router together, so a parent meets those that have been here before."""
        for other in web.parents:
            if other.kind is not spider.kind:
                father, mother = (spider, other) if spider.kind is SpiderKind.FATHER else (other, spider)
                trail = father.trail + mother.trail
                if trail and set(_routers(father)).isdisjoint(_routers(mother)) and _within(father, trail):
                    child = SpiderReturn(
                        spider.ingress, spider.number, mother.origin, SpiderKind.CHILD, trail
                    )
                    self._send_home(child, len(father.trail))
                    return True
        if self._strands_kept + _size(spider) > _MOST_STRANDS_KEPT:
            why = "too many wait here for a mate, so others pass without waiting"
            self._context.log.count_fault("paths.spiders_not_kept", "spiders", why)
        elif len(web.parents) < _MOST_PARENTS_KEPT:
            web.parents.append(spider)
            self._strands_kept += _size(spider)
        return False

    def _may_pass(self, web: _Web, spider: Spider) -> bool:
        family = spider.origin, spider.second_try
        passed = web.passed[family]
        if spider.kind is SpiderKind.SCOUT:
            length, idle = len(spider.trail), sum(idleness(each.free, each.capacity) for each in spider.trail)
            is_best = idle > web.best.get(length, -1)
            if is_best:
                web.best[length] = idle
            allowed = MOST_PASSED if is_best else PASSED_FREELY
        else:
            allowed = _PARENTS_PASSED
        if passed >= allowed or web.passed.total() >= MOST_PASSED:
            return False
        web.passed[family] += 1
        return True

    def _send_home(self, found: SpiderReturn, position: int) -> None:
        if position == 0:
            if take := self.waiting.get(RouteKey(found.ingress, found.number)):
                take(found)
            return
        previous = found.trail[position - 1]
        for neighbor in self._signalling.peers():
            if (neighbor.router_id, neighbor.interface_id) == (previous.router, previous.interface_id):
                self._signalling.courier.send_once(neighbor, found)

    def _web(self, spider: Spider) -> _Web | None:
        key = RouteKey(spider.ingress, spider.number)
        if key not in self.webs:
            if len(self.webs) >= MOST_SEARCHES:
                why = f"a search is refused, as {MOST_SEARCHES:,} are under way"
                self._context.log.count_fault("paths.searches_refused", "spiders", why)
                return None
            self.webs[key] = _Web(Timer(self._context.clock, lambda: self._sweep(key)))
            self.webs[key].timer.start(2 * LONGEST_WAIT)
        return self.webs[key]

    def _sweep(self, key: RouteKey) -> None:
        self._strands_kept -= sum(map(_size, self.webs.pop(key).parents))
        if not self.webs:
            self._distances = None

    def _least_hops(self, spider: Spider, neighbor: Neighbor) -> float:
        """From the neighbour to the egress. A scout that cannot get there within its count is not born."""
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


def wait_for(delay_bound: float) -> float:
    """Twice the bound, but time enough for the routers' own work when the links are fast."""
    return min(max(2 * delay_bound, LEAST_WAIT), LONGEST_WAIT)


def _routers(spider: Spider) -> list[int]:
    """In the direction of the traffic. A mother's include the one that she is at."""
    routers = [strand.router for strand in spider.trail]
    return [*routers, spider.origin] if spider.kind is SpiderKind.MOTHER else routers


def _size(spider: Spider) -> int:
    return 1 + len(spider.trail)


def _within(spider: Spider, trail: tuple[Strand, ...]) -> bool:
    links = [Link(0, 0, delay=s.delay, jitter=s.jitter, loss=s.loss, price=s.price) for s in trail]
    bounds = path_bounds(_ROUTER, from_wire(spider.constraints))
    return len(trail) <= spider.most_hops and all(sum(map(b.measure, links)) <= b.limit for b in bounds)
