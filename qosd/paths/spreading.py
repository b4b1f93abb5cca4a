"""Finds hop-by-hop routes that carry a class whose traffic has outgrown the paths of its algorithm.

A search starts from the routes in force, from the algorithm's, and from SPF's. It moves traffic off the links
that are too full, along augmenting paths, and only into bandwidth that is available. The routers' queueing
discipline is unknown, so a result is taken only if it loses no more than SPF under each of several, and
overloads no link more than SPF does.

The searches are generators that yield between steps, so that the router can send its Hellos meanwhile.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping
from graphlib import CycleError
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple, TypeVar

from qosd.paths.multipath import (
    OVERLOAD,
    Edge,
    EdgeRates,
    Port,
    Splits,
    downstream_first,
    ends_of,
    longest_ways,
    rates_of,
    shares_of,
    splits_of,
)

T = TypeVar("T")
Steps = Generator[None, None, T]
Routing = dict[int, Splits]
"""The routes to each destination vertex."""

_BUSY = 0.95
_COMFORTABLE = 0.85
_LEVELS = (1.0, 0.9, 0.8, 0.7)
"""Busy links are relieved to each of these uses in turn, so that loss is mended before headroom is made."""
_SMALLEST_MOVE = 0.002  # Of a link's capacity.
_MAX_SEARCHES = 600
_LOSS_ROUNDS = 8
# These are shares of the class's traffic. The routes in force get more leeway, so that noise moves nothing.
_TOLERANCE, _TOLERANCE_IN_FORCE = 0.001, 0.003
_WORTHWHILE = 0.2  # Of the present loss.
_SINK = -1


class Room(NamedTuple):
    """A link's capacity, and how much of it other traffic leaves to the class."""

    capacity: int
    available: int

    def limit(self, use: float) -> float:
        """Returns the rate of the class that brings the link to this use."""
        return max(self.available - (1 - use) * self.capacity, 0.0)

    def passing_in_one_queue(self, load: float) -> float:
        return self.capacity / (self.capacity - self.available + load)


_DISCIPLINES: tuple[Callable[[Room, float], float], ...] = (
    Room.passing_in_one_queue,
    lambda room, load: 0.97 * room.passing_in_one_queue(load),  # Random arrivals overflow a queue sooner.
    lambda room, load: room.capacity / load,  # The class has priority.
    lambda room, load: room.available / load,  # The other traffic has priority.
)
"""Each gives the share of the class's load that a link lets through, where 1 or more means all."""


class Destination(NamedTuple):
    """The class's traffic to one vertex, and the routes that it can have."""

    demands: Mapping[int, float]
    """The rate that enters at each router."""
    own: Splits
    """The routes of the class's algorithm."""
    spf: Splits | None
    """It is None if SPF could break a constraint other than bandwidth."""
    attached: frozenset[int]
    """These routers deliver the traffic themselves."""
    can_install: Callable[[Splits], bool]
    """Returns whether the routers would accept these routes."""


class Spreading(NamedTuple):
    """One class's traffic, and the links that can carry it."""

    destinations: Mapping[int, Destination]
    rooms: Mapping[Port, Room]
    usable: Mapping[int, list[Edge]]
    """Traffic may be added to these edges of each router, which meet all the class's link constraints."""
    most_hops: int

    @property
    def total(self) -> float:
        return sum(sum(each.demands.values()) for each in self.destinations.values())

    @property
    def own(self) -> Routing:
        return {vertex: each.own for vertex, each in self.destinations.items()}

    @property
    def spf(self) -> Routing:
        return {vertex: each.spf or each.own for vertex, each in self.destinations.items()}

    def rates(self, vertex: int, splits: Splits) -> EdgeRates:
        return rates_of(shares_of(splits), self.destinations[vertex].demands)

    def loads(self, routing: Routing) -> defaultdict[Port, float]:
        """Returns what each port would be offered if no link dropped anything."""
        return _by_port(*(self.rates(vertex, splits) for vertex, splits in routing.items()))

    def above(self, loads: Mapping[Port, float], use: float) -> dict[Port, float]:
        """Returns the ports that the class fills beyond this use, with the excess."""
        excess = {
            port: load - self.rooms[port].limit(use) for port, load in loads.items() if port in self.rooms
        }
        return {port: rate for port, rate in excess.items() if rate > 0}

    def losses(self, routing: Routing) -> Steps[list[float]]:
        """Returns the share of the traffic that is lost under each queueing discipline."""
        traffic = [(shares_of(routing[vertex]), each.demands) for vertex, each in self.destinations.items()]
        losses = []
        for discipline in _DISCIPLINES:
            passing: dict[Port, float] = {}
            # What a link lets through depends on the links before it.
            for _ in range(_LOSS_ROUNDS):
                yield
                loads = _by_port(*(rates_of(shares, demands, passing) for shares, demands in traffic))
                before, passing = (
                    passing,
                    {
                        port: share
                        for port, load in loads.items()
                        if load and port in self.rooms and (share := discipline(self.rooms[port], load)) < 1
                    },
                )
                if passing == before:
                    break
            losses.append(sum(loads[port] * (1 - share) for port, share in passing.items()) / self.total)
        return losses


class Improvement(NamedTuple):
    routing: Routing
    loss_before: float
    loss_after: float


def improve(problem: Spreading, in_force: Routing) -> Steps[Improvement | None]:
    """Returns better routes than those in force, if there are any that are worth a change."""
    loads = problem.loads(in_force)
    if not problem.above(loads, _BUSY):
        return None
    present, baseline = (yield from problem.losses(in_force)), (yield from problem.losses(problem.spf))
    spf_loads = problem.loads(problem.spf)

    def crowds_out(loads: Mapping[Port, float]) -> bool:
        """Other traffic must not pay for what the class gains."""
        return any(loads[port] > OVERLOAD * spf_loads[port] for port in problem.above(loads, OVERLOAD))

    behind_spf = crowds_out(loads) or not _no_worse(present, baseline, _TOLERANCE_IN_FORCE)
    candidates = []
    if problem.above(loads, OVERLOAD):
        starts = [in_force, problem.own, problem.spf]
        for start in (each for position, each in enumerate(starts) if each not in starts[:position]):
            candidates.append((yield from _Relief(problem, start).run()))
    best, least = None, 2.0
    for routing in [*candidates, problem.spf] if candidates or behind_spf else ():
        if crowds_out(problem.loads(routing)):
            continue
        losses = yield from problem.losses(routing)
        # An earlier candidate changes less, so a later one has to be clearly better.
        if _no_worse(losses, baseline, _TOLERANCE) and losses[0] < least - _TOLERANCE:
            best, least = routing, losses[0]
    if best is None or not (behind_spf or present[0] - least > max(_WORTHWHILE * present[0], _TOLERANCE)):
        return None
    unneeded = yield from needless(problem, best)
    return Improvement(
        best | {vertex: problem.destinations[vertex].own for vertex in unneeded}, present[0], least
    )


def needless(problem: Spreading, routing: Routing) -> Steps[set[int]]:
    """Returns destinations that can all return to the algorithm's routes and leave room to spare."""
    if not problem.above(problem.loads(problem.own), _COMFORTABLE):
        return set(routing)
    loads, found = problem.loads(routing), set()
    for vertex, splits in routing.items():
        own = problem.destinations[vertex].own
        if splits != own:
            yield
            old, new = _by_port(problem.rates(vertex, splits)), _by_port(problem.rates(vertex, own))
            after = {port: loads[port] + new[port] - old[port] for port in old.keys() | new.keys()}
            if any(new[port] > old[port] * 1.001 for port in problem.above(after, _COMFORTABLE)):
                continue
            loads.update(after)
        found.add(vertex)
    return found


def _no_worse(losses: list[float], baseline: list[float], tolerance: float) -> bool:
    return all(ours <= theirs + tolerance for ours, theirs in zip(losses, baseline, strict=True))


def _by_port(*all_rates: EdgeRates) -> defaultdict[Port, float]:
    loads: defaultdict[Port, float] = defaultdict(float)
    for rates in all_rates:
        for edge, rate in rates.items():
            loads[edge[:2]] += rate
    return loads


class _Relief:
    """Moves traffic off the busy links of one routing. The traffic to a destination is a single-sink flow."""

    def __init__(self, problem: Spreading, start: Routing) -> None:
        self._problem, self._start = problem, start
        self._rates = {vertex: problem.rates(vertex, splits) for vertex, splits in start.items()}
        self._loads = _by_port(*self._rates.values())
        self._moved: set[int] = set()
        self._searches = 0

    def run(self) -> Steps[Routing]:
        problem = self._problem
        busy = set(problem.above(self._loads, _BUSY))
        movable = [
            each for each, splits in self._start.items() if problem.destinations[each].can_install(splits)
        ]
        for level in _LEVELS:
            excess = problem.above(self._loads, level)
            for port in sorted(excess.keys() & busy, key=lambda each: (-excess[each], each)):
                crossing = [
                    (rate, vertex, edge)
                    for vertex in movable
                    for edge, rate in self._rates[vertex].items()
                    if edge[:2] == port
                ]
                for _, vertex, edge in sorted(crossing, reverse=True):
                    while self._move(vertex, edge, level):
                        yield
                    yield
            busy |= problem.above(self._loads, _BUSY).keys()
        return self._start | {vertex: splits_of(self._rates[vertex]) for vertex in self._moved}

    def _move(self, vertex: int, edge: Edge, level: float) -> bool:
        """Moves traffic off the edge along one augmenting path, and returns whether there was one."""
        rates, room = self._rates[vertex], self._problem.rooms[edge[:2]]
        excess = self._loads[edge[:2]] - room.limit(level)
        if edge not in rates or excess < _SMALLEST_MOVE * room.capacity or self._searches == _MAX_SEARCHES:
            return False
        self._searches += 1
        if not (path := self._augmenting_path(vertex, edge, level)):
            return False
        amount = min(excess, rates[edge], *(abs(most) for _, most in path))
        changed: EdgeRates = defaultdict(float, rates)
        for each, most in [*path, (edge, -amount)]:
            if each.target != _SINK:
                changed[each] += amount if most > 0 else -amount
        changed = _without_cycles(changed)
        if max(longest_ways(splits_of(changed), lambda _: 1).values(), default=0) > self._problem.most_hops:
            return False
        for each in rates.keys() | changed.keys():
            self._loads[each[:2]] += changed.get(each, 0) - rates.get(each, 0)
        self._rates[vertex] = changed
        self._moved.add(vertex)
        return True

    def _augmenting_path(self, vertex: int, full: Edge, level: float) -> list[tuple[Edge, float]]:
        """Finds the way round `full` that adds traffic to the fewest edges.

        Each edge comes with the rate that it can gain, or minus what it can lose if the way is against it.
        """
        rates, problem = self._rates[vertex], self._problem
        ends = problem.destinations[vertex].attached | ends_of(self._start[vertex])
        against: defaultdict[int, EdgeRates] = defaultdict(lambda: defaultdict(float))
        for edge, rate in rates.items():
            against[edge.target][edge] = rate
            if edge.target in ends:
                against[_SINK][Edge(edge.target, 0, _SINK)] += rate

        def steps(router: int) -> Iterator[tuple[int, int, Edge, float]]:
            yield from ((0, edge.source, edge, -rate) for edge, rate in against[router].items())
            if router in ends:
                yield 0, _SINK, Edge(router, 0, _SINK), float("inf")
                return
            for edge in problem.usable.get(router, ()):
                room = problem.rooms[edge[:2]]
                if (spare := room.limit(level) - self._loads[edge[:2]]) > _SMALLEST_MOVE * room.capacity:
                    yield 1, edge.target, edge, spare

        reached: dict[int, list[tuple[Edge, float]]] = {}
        queue: list[tuple[int, int, list[tuple[Edge, float]]]] = [(0, full.source, [])]
        while queue and full.target not in reached:
            added, router, path = heappop(queue)
            if reached.setdefault(router, path) is path:
                for cost, onward, edge, most in steps(router):
                    if onward not in reached:
                        heappush(queue, (added + cost, onward, [*path, (edge, most)]))
        return reached.get(full.target, [])


def _without_cycles(rates: EdgeRates) -> EdgeRates:
    """Takes away the traffic that would go in circles, and the edges that are left without any."""
    while True:
        rates = {edge: rate for edge, rate in rates.items() if rate > 1e-3}
        leaving: dict[int, EdgeRates] = defaultdict(dict)
        for edge, rate in rates.items():
            leaving[edge.source][edge] = rate
        try:
            downstream_first(dict(leaving))
        except CycleError as error:
            steps = pairwise(error.args[1])  # It lists the routers against the traffic.
            cycle = [next(edge for edge in leaving[a] if edge.target == b) for b, a in steps]
            least = min(rates[edge] for edge in cycle)
            rates |= {edge: rates[edge] - least for edge in cycle}
        else:
            return rates
