"""H_MCOP (Korkmaz and Krunz, "Multi-constrained optimal path selection"), which son uses for migration.

Two runs of Dijkstra look for a cheap path within several bounds at once. The first, backwards, finds from
each vertex a promising way to the target. The second judges each partial path by the whole that it would
make with that way. It is a heuristic: it may miss the cheapest path, and rarely the only one.
"""

import math
from heapq import heappop, heappush
from operator import add
from typing import NamedTuple

from qosd.paths.algorithm import listed
from qosd.paths.constraints import Bound, path_bounds
from qosd.paths.dijkstra import by_cost, lightest_paths_to
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request
from qosd.paths.search import Trail, path_of
from qosd.paths.spf import ShortestPath

_Sums = tuple[int, ...]


class HMcop(ShortestPath):
    """Without path-wide bounds it is spf, and only then can it drive a class."""

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        return listed(h_mcop(graph, source, target, request))


class _Label(NamedTuple):
    strain: float
    """The paper's g as lambda grows without limit: the foreseen path's largest share of any bound."""
    cost: int
    sums: _Sums
    trail: Trail

    def beats(self, other: "_Label") -> bool:
        """Prefer_the_best: the cheaper if it is foreseen to be feasible, else the less strained."""
        cheaper = self if self.cost < other.cost else other
        if self.cost != other.cost and cheaper.strain < 1:
            return cheaper is self
        return self.strain < other.strain


def h_mcop(graph: Graph, source: int, target: int, request: Request) -> Path | None:
    """A path within the path-wide bounds of `request`, in a graph that is already pruned."""
    bounds, cost = path_bounds(graph, request), by_cost(graph)
    ahead = _reverse_dijkstra(graph, target, bounds)
    labels = {source: _Label(0.0, 0, (0,) * len(bounds), None)}
    settled = set()
    queue = [(0.0, 0, source)]
    while queue:
        strain, spent, vertex = heappop(queue)
        label = labels[vertex]
        if vertex in settled or (strain, spent) != label[:2]:
            continue
        if vertex == target:
            feasible = all(total <= bound.limit for total, bound in zip(label.sums, bounds, strict=True))
            return path_of(label.trail) if feasible else None
        settled.add(vertex)
        for link in graph.links[vertex]:
            if link.target in settled or link.target not in ahead:
                continue
            sums = _plus(label.sums, link, bounds)
            strain = max(map(_share, map(add, sums, ahead[link.target]), bounds), default=0.0)
            longer = _Label(strain, spent + cost(link), sums, (link, label.trail))
            if link.target not in labels or longer.beats(labels[link.target]):
                labels[link.target] = longer
                heappush(queue, (strain, longer.cost, link.target))
    return None


def _reverse_dijkstra(graph: Graph, target: int, bounds: list[Bound]) -> dict[int, _Sums]:
    """The metrics of each vertex's way to `target` that has the least sum of shares (lambda = 1)."""
    distance, onward = lightest_paths_to(
        graph.arriving(), target, lambda link: sum(_share(bound.measure(link), bound) for bound in bounds)
    )
    ahead = {target: (0,) * len(bounds)}
    for vertex in (vertex for vertex, total in enumerate(distance) if total < math.inf):
        way = []
        while vertex not in ahead and (link := onward[vertex]):
            way.append(link)
            vertex = link.target
        for link in reversed(way):
            ahead[link.source] = _plus(ahead[link.target], link, bounds)
    return ahead


def _plus(sums: _Sums, link: Link, bounds: list[Bound]) -> _Sums:
    return tuple(total + bound.measure(link) for total, bound in zip(sums, bounds, strict=True))


def _share(amount: int, bound: Bound) -> float:
    """Below 1 exactly when `amount` is within the bound, even a bound of 0."""
    return 2 * amount / (2 * bound.limit + 1)
