"""CCPF (ccpf 2.2), which finds the least used path inside each band of free bandwidth, and RBAR (2.3)."""

import math
from functools import cache
from itertools import pairwise

from msgspec.structs import replace

from qosd.paths.algorithm import Algorithm, FirstHops
from qosd.paths.constraints import Weight, broken
from qosd.paths.dijkstra import ShortestPathTree, lightest_paths, then_hops
from qosd.paths.graph import Graph, Link, Medium, Path
from qosd.paths.request import Request, Service
from qosd.paths.stored_tables import StoredTables

_COST_SCALE = 10**9


class Ccpf(Algorithm):
    """CCPF is loop-free hop by hop, because the rest of a path in a band is a path in that band.

    The next router therefore chooses a band that RBAR prefers, or a path of lower cost.
    """

    options = ("bands", "service")
    has_tables = True

    def look_up(self, tables: StoredTables, target: int, request: Request) -> Path | None:
        trees = tables.get(self.band_trees, Request(bands=request.bands))
        too_narrow = sum(limit <= request.bandwidth for limit in sorted(set(request.bands))[1:])
        choices = _rbar(trees[too_narrow:], target, request.service)
        return choices[0].path(target) if choices else None

    def per_path(self, request: Request) -> Request:
        if request.service == "guaranteed-low-delay" and Medium.SATELLITE not in request.avoid_media:
            return replace(request, avoid_media=(*request.avoid_media, Medium.SATELLITE))
        return request

    def weight(self, graph: Graph, request: Request) -> Weight:
        return then_hops(graph, _used_share)

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        for tree in _rbar(self.band_trees(graph, source, request), target, request.service):
            if (path := tree.path(target)) and not broken(graph, path, request):
                return [path]
        return super().search(graph, source, target, request)  # Nothing fits: compute on demand.

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        trees = self.band_trees(graph, source, request)
        on_demand = cache(lambda: lightest_paths(graph, source, self.weight(graph, request)))
        choices = (_rbar(trees, vertex, request.service) or [on_demand()] for vertex in range(len(graph)))
        return [choice[0].first_hops[vertex] for vertex, choice in enumerate(choices)]

    def band_trees(self, graph: Graph, source: int, request: Request) -> list[ShortestPathTree]:
        """Builds the CCPF table: one tree for each band, lowest first."""
        edges = pairwise([*sorted(set(request.bands)), math.inf])
        return [lightest_paths(_band(graph, *edge), source, self.weight(graph, request)) for edge in edges]


def _used_share(link: Link) -> int:
    """Returns the cost of theorem 2.1, 1 - free/capacity, as a scaled integer."""
    return (link.capacity - link.free) * _COST_SCALE // link.capacity if link.capacity > link.free else 0


def _band(graph: Graph, low: float, high: float) -> Graph:
    # Every band needs the edges off LANs and into stubs, however wide they are.
    return graph.where(lambda link: low <= link.free and (link.free < high or not graph.hops(link)))


def _rbar(trees: list[ShortestPathTree], vertex: int, service: Service) -> list[ShortestPathTree]:
    """Returns the trees of the bands that reach `vertex` and may carry `service`, best first."""
    allowed = trees[-1:] if service.startswith("guaranteed") else trees
    reaching = [tree for tree in allowed if tree.distance[vertex] < math.inf]
    if service == "controlled-load":
        reaching.sort(key=lambda tree: tree.distance[vertex])
    return reaching
