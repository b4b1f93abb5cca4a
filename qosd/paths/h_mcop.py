"""H_MCOP (Korkmaz and Krunz, "Multi-constrained optimal path selection"), which son uses for migration.

Two runs of Dijkstra look for a cheap path within several bounds at once. The first, backwards, finds from
each vertex a promising path to the target. The second judges each partial path by the whole that it would
make with that one. It is a heuristic: it may miss the cheapest path, and rarely the only one.
"""

import math
from heapq import heappop, heappush
from operator import add
from typing import NamedTuple

from qosd.paths.algorithm import path_list
from qosd.paths.constraints import Bound, path_bounds
from qosd.paths.dijkstra import by_cost, lightest_paths_to
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request
from qosd.paths.search import PartialPath, path_of
from qosd.paths.spf import ShortestPath

_Sums = tuple[int, ...]


class HMcop(ShortestPath):
    """Without path-wide bounds H_MCOP equals spf, and only then can it route a class."""

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        return path_list(h_mcop(graph, source, target, request))


class _Label(NamedTuple):
    max_share: float
    """This is the paper's g for infinite lambda: the largest share of any bound that the whole path uses."""
    cost: int
    sums: _Sums
    partial: PartialPath

    @property
    def rank(self) -> tuple[float, int, float]:
        """Sorts as Prefer_the_best does: labels that look feasible by cost, and then the others by g."""
        return self.max_share if self.max_share >= 1 else 0.0, self.cost, self.max_share


def h_mcop(graph: Graph, source: int, target: int, request: Request) -> Path | None:
    """Looks for a path within the path-wide bounds of `request`. The graph must be pruned already."""
    bounds, cost = path_bounds(graph, request), by_cost(graph)
    remaining = _reverse_dijkstra(graph, target, bounds)
    labels = {source: _Label(0.0, 0, (0,) * len(bounds), None)}
    settled = set()
    queue = [(labels[source].rank, source)]
    while queue:
        _, vertex = heappop(queue)
        label = labels[vertex]
        if vertex in settled:
            continue
        if vertex == target:
            feasible = all(total <= bound.limit for total, bound in zip(label.sums, bounds, strict=True))
            return path_of(label.partial) if feasible else None
        settled.add(vertex)
        for link in graph.links[vertex]:
            if link.target in settled or link.target not in remaining:
                continue
            sums = _plus(label.sums, link, bounds)
            max_share = max(map(_share, map(add, sums, remaining[link.target]), bounds), default=0.0)
            longer = _Label(max_share, label.cost + cost(link), sums, (link, label.partial))
            if link.target not in labels or longer.rank < labels[link.target].rank:
                labels[link.target] = longer
                heappush(queue, (longer.rank, link.target))
    return None


def _reverse_dijkstra(graph: Graph, target: int, bounds: list[Bound]) -> dict[int, _Sums]:
    """Returns each vertex's metrics to `target`, along the path with the least sum of shares (lambda 1)."""
    distance, onward = lightest_paths_to(
        graph.arriving(), target, lambda link: sum(_share(bound.measure(link), bound) for bound in bounds)
    )
    remaining = {target: (0,) * len(bounds)}
    for vertex in (vertex for vertex, total in enumerate(distance) if total < math.inf):
        chain = []
        while vertex not in remaining and (link := onward[vertex]):
            chain.append(link)
            vertex = link.target
        for link in reversed(chain):
            remaining[link.source] = _plus(remaining[link.target], link, bounds)
    return remaining


def _plus(sums: _Sums, link: Link, bounds: list[Bound]) -> _Sums:
    return tuple(total + bound.measure(link) for total, bound in zip(sums, bounds, strict=True))


def _share(amount: int, bound: Bound) -> float:
    """Returns the share of the bound that `amount` uses. It is below 1 exactly when the bound holds."""
    return 2 * amount / (2 * bound.limit + 1)
