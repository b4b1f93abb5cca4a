"""The exact best path under path-wide bounds. The problem is NP-hard, so the work is limited."""

import math
from bisect import bisect_left
from heapq import heappop, heappush
from itertools import count
from operator import add, le
from typing import TypeAlias

from msgspec.structs import replace

from qosd.base.units import Rate
from qosd.paths.constraints import Weight, broken, path_bounds, prune
from qosd.paths.dijkstra import lightest_paths, lightest_paths_to
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request

WORK_LIMIT = 500_000
"""One search may try this many links and compare this many partial paths, counted together."""

PartialPath: TypeAlias = "tuple[Link, PartialPath] | None"
"""A partial path is a linked list: its last link, and the path before it. Prefixes are shared."""


class SearchLimitError(Exception):
    """The exact search was stopped at WORK_LIMIT."""


def path_of(partial: PartialPath) -> Path:
    links = []
    while partial:
        link, partial = partial
        links.append(link)
    return Path(tuple(reversed(links)))


def best_path(graph: Graph, source: int, target: int, request: Request, weight: Weight) -> Path | None:
    """Returns the path of least weight that meets `request`. Raises SearchLimitError."""
    graph = prune(graph, request)
    lightest = lightest_paths(graph, source, weight).path(target)
    if lightest is None or not broken(graph, lightest, request):
        return lightest
    return _search_within_bounds(graph, source, target, request, weight)


def widest_path(graph: Graph, source: int, target: int, request: Request) -> Path | None:
    """Returns the widest path that meets `request`, with ties broken by hops. Raises SearchLimitError."""

    def at_least(width: int) -> Path | None:
        return best_path(graph, source, target, replace(request, bandwidth=Rate(width)), graph.hops)

    widths = sorted({link.free for links in graph.links for link in links if link.free >= request.bandwidth})
    too_wide = bisect_left(widths, True, key=lambda width: at_least(width) is None)
    return at_least(widths[too_wide - 1] if too_wide else request.bandwidth)


def lower_bounds(graph: Graph, target: int, measures: list[Weight]) -> list[tuple[float, ...]]:
    """Returns, for each vertex, the least of each measure that a path from there to `target` can have."""
    arriving = graph.arriving()
    return list(zip(*(lightest_paths_to(arriving, target, each)[0] for each in measures), strict=True))


def _search_within_bounds(
    graph: Graph, source: int, target: int, request: Request, weight: Weight
) -> Path | None:
    """Runs A* over partial paths, and keeps the non-dominated ones at each vertex."""
    bounds = path_bounds(graph, request)
    measures = [weight, *(bound.measure for bound in bounds)]
    limits = [math.inf, *(bound.limit for bound in bounds)]
    least_remaining = lower_bounds(graph, target, measures)
    steps: dict[int, list[tuple[Link, tuple[int, ...]]]] = {}
    kept: list[list[tuple[int, ...]]] = [[] for _ in range(len(graph))]
    order = count(1)
    queue: list[tuple[float, int, int, tuple[int, ...], PartialPath]]
    queue = [(0, 0, source, (0,) * len(measures), None)]
    work = 0
    while queue:
        _, _, vertex, sums, partial = heappop(queue)
        if vertex == target:
            return path_of(partial)
        work += len(kept[vertex]) + len(graph.links[vertex])
        if work > WORK_LIMIT:
            raise SearchLimitError
        # A path that returns to a vertex is dominated by its own prefix, so none loops.
        if any(all(map(le, other, sums)) for other in kept[vertex]):
            continue
        kept[vertex].append(sums)
        if vertex not in steps:
            useful = [link for link in graph.links[vertex] if least_remaining[link.target][0] < math.inf]
            steps[vertex] = [(link, tuple(each(link) for each in measures)) for link in useful]
        for link, step in steps[vertex]:
            longer = tuple(map(add, sums, step))
            at_best = tuple(map(add, longer, least_remaining[link.target]))
            if all(map(le, at_best, limits)):
                heappush(queue, (at_best[0], next(order), link.target, longer, (link, partial)))
    return None
