"""What S-DQRA's spiders find (spider 2.2), by trying every path: the highest mean idle ratio."""

from collections.abc import Iterable, Iterator
from operator import add, le

from qosd.paths.algorithm import Algorithm
from qosd.paths.constraints import path_bounds
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request
from qosd.paths.search import WORK_LIMIT, SearchLimitError, best_path, lower_bounds

SPARE_HOPS = 2
"""A path may exceed the fewest hops by this many. Unbounded, it would add idle links to raise its mean."""

_SCALE = 10_000


class MostIdle(Algorithm):
    """Finds the path whose links have the highest mean ratio of free bandwidth to capacity."""

    def class_refusal(self, request: Request) -> str:
        return (
            "spider cannot drive a class: the rest of the path with the best mean is not the best from the "
            "next router, so routers that each choose afresh would loop; ask for an explicit path instead, "
            "with [[path]] or qosd path add"
        )

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        most = most_hops(graph, source, target, request)
        if most is None:
            return []
        return [max(_every_path(graph, source, target, request, most), key=lambda path: _rank(graph, path))]


def most_hops(graph: Graph, source: int, target: int, request: Request) -> int | None:
    """Returns the hop limit, which is the paper's `count`, or None if no path meets the request."""
    shortest = best_path(graph, source, target, request, graph.hops)
    return None if shortest is None else request.hops or graph.hop_count(shortest) + SPARE_HOPS


def idleness(free: int, capacity: int) -> int:
    """Returns the idle ratio of equation 1 as a scaled integer, so that sums tie exactly."""
    return min(free * _SCALE // max(capacity, 1), _SCALE)


def merit(links: Iterable[tuple[int, int]]) -> tuple[float, int]:
    """Ranks a path by equation 2, given each link's free bandwidth and capacity. Fewer hops break ties."""
    ratios = [idleness(*link) for link in links]
    return sum(ratios) / max(len(ratios), 1) / _SCALE, -len(ratios)


def _rank(graph: Graph, path: Path) -> tuple[float, int, float]:
    return *merit((link.free, link.capacity) for link in path.links if graph.hops(link)), -path.delay


def _every_path(graph: Graph, source: int, target: int, request: Request, most: int) -> Iterator[Path]:
    bounds = path_bounds(graph, request)
    measures = [graph.hops, *(bound.measure for bound in bounds)]
    limits = [most, *(bound.limit for bound in bounds)]
    least_remaining = lower_bounds(graph, target, measures)
    stack: list[tuple[int, tuple[Link, ...], tuple[int, ...]]] = [(source, (), (0,) * len(measures))]
    work = 0
    while stack:
        vertex, links, sums = stack.pop()
        if vertex == target:
            yield Path(links)
            continue
        work += 5 * len(graph.links[vertex])  # A step here costs several of search.py's.
        if work > WORK_LIMIT:
            raise SearchLimitError
        visited = {source, *(link.target for link in links)}
        for link in graph.links[vertex]:
            if link.target not in visited:
                longer = tuple(total + each(link) for total, each in zip(sums, measures, strict=True))
                if all(map(le, map(add, longer, least_remaining[link.target]), limits)):
                    stack.append((link.target, (*links, link), longer))
