"""The next hops that a class's algorithm gives any router of our island.

A router takes the first kind of path that it has, in the order of `Fit`. The next router then has a path of
an earlier kind, or a strictly better one of the same kind, so packets cannot loop while the databases agree.
A router with no path follows SPF, until the packet arrives or meets a router that has one.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

from msgspec.structs import replace

from qosd.base.errors import UserError
from qosd.base.units import Rate
from qosd.config.settings import TrafficClass
from qosd.paths.algorithm import Algorithm, FirstHops
from qosd.paths.constraints import PATH_BOUNDS, asked, prune
from qosd.paths.dijkstra import lightest_paths, longest_along
from qosd.paths.graph import FirstHop, Graph, Link, Path
from qosd.paths.multipath import Edge
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.paths.sharing import weights
from qosd.qos.island import Island
from qosd.qos.link_state import as_advertised

_NEARNESS_STEPS = 100
_MAX_PATH_SEARCHES = 50


class Fit(Enum):
    WHOLE = "whole"
    """The path meets the class all the way."""
    PARTIAL = "partial"
    """It meets the class as far as an exit of the island."""
    NEAREST = "nearest"
    """It is the nearest miss."""


@dataclass
class _Search:
    fit: Fit
    algorithm: Algorithm
    graph: Graph
    request: Request
    tables: dict[int, FirstHops] = field(default_factory=dict)
    """The results so far, by router."""
    longest: tuple[object, list[float]] | None = None
    """The last measure that was asked for, and its sum to each vertex."""


class ClassPaths:
    """Searches from each router only when asked, and for a later kind of path only when one is needed."""

    def __init__(self, traffic_class: TrafficClass, graph: Graph, island: Island) -> None:
        self.traffic_class, self.graph, self.island = traffic_class, graph, island
        self.request = as_advertised(traffic_class, traffic_class.algorithm)
        self.algorithm = find_algorithm(traffic_class.algorithm)
        self.failure: str | None = None
        if traffic_class.spreads:
            self.algorithm = self.algorithm.with_near_ties()
        self._whole = _Search(Fit.WHOLE, self.algorithm, graph, self.request)
        self._paths: dict[int, list[Path]] = {}

    def first_hops(self, router: int, vertex: int) -> tuple[Fit | None, tuple[FirstHop, ...]]:
        search = self._search_for(router, vertex)
        return (search.fit, search.tables[router][vertex]) if search else (None, ())

    def next_hops(self, router: int, vertex: int) -> Mapping[Edge, float]:
        """Returns a member's weighted next hops, which are SPF's if it has no path."""
        _, hops = self.first_hops(router, vertex)
        if not hops:
            return self.island.spf_next_hops(router, vertex)
        weighted = zip(hops, weights(hops, self.traffic_class.share), strict=True)
        return {Edge(router, hop.link.port, hop.router): w for hop, w in weighted if hop.router is not None}

    def longest(self, vertex: int, measure: Callable[[Link], float]) -> float:
        """Returns the largest sum of `measure` among the paths that this router sees to the vertex."""
        source = self.island.topology.source
        search = self._search_for(source, vertex) or self._whole
        algorithm, request = search.algorithm, search.request
        if not search.longest or search.longest[0] != measure:
            graph = prune(search.graph, algorithm.per_path(request))
            weight = algorithm.weight(graph, request)
            distance = lightest_paths(graph, source, weight).distance
            search.longest = measure, longest_along(graph, distance, weight, measure)
        # Other algorithms may leave the lightest paths. Each search is costly, so only some get one.
        follows_weight = algorithm.minimises(request) or algorithm.name == "spf"
        if (
            not (follows_weight or self.failure or vertex in self._paths)
            and len(self._paths) < _MAX_PATH_SEARCHES
        ):
            self._paths[vertex] = algorithm.paths(search.graph, source, vertex, request)
        paths = self._paths.get(vertex)
        return sum(map(measure, paths[0].links)) if paths else search.longest[1][vertex]

    def _search_for(self, router: int, vertex: int) -> _Search | None:
        for search in self._searches():
            if router not in search.tables:
                search.tables[router] = self._run(search, router)
            if search.tables[router][vertex]:
                return search
        return None

    def _searches(self) -> Iterator[_Search]:
        yield self._whole
        yield from self._later_searches

    @cached_property
    def _later_searches(self) -> list[_Search]:
        graph, request, searches = self.graph, self.request, []
        if self.island.outsiders and self.island.exits:
            graph = graph.where(lambda _: True)
            for vertex, exits in self.island.exits.items():
                for outsider, cost in exits.items():
                    if all(link.target != vertex for link in graph.links[outsider]):
                        graph.add_link(Link(outsider, vertex, cost))
            searches.append(_Search(Fit.PARTIAL, self.algorithm, graph, request))
        if self.traffic_class.fallback == "nearest":
            # A class may bound only what its algorithm minimises, so the best path misses by the least.
            if bounds := asked(request, PATH_BOUNDS):
                unbounded = replace(request, **dict.fromkeys(bounds))
                searches.append(_Search(Fit.NEAREST, self.algorithm, graph, unbounded))
            if request.bandwidth or request.link_delay is not None:
                searches.append(
                    _Search(Fit.NEAREST, find_algorithm("swp"), self._by_nearness(graph), Request())
                )
        return searches

    def _by_nearness(self, graph: Graph) -> Graph:
        """Makes each link as wide as it comes near to the class. Colours and media are never given up."""
        request = self.algorithm.per_path(self.request)

        def nearness(link: Link) -> int:
            shares = [1.0, link.free / request.bandwidth if request.bandwidth else 1.0]
            if request.link_delay is not None and link.delay:
                shares.append(request.link_delay / link.delay)
            return int(_NEARNESS_STEPS * min(shares))

        allowed = prune(graph, replace(request, bandwidth=Rate(0), link_delay=None)).where(lambda _: True)
        allowed.links = [[replace(link, free=nearness(link)) for link in links] for links in allowed.links]
        return allowed

    def _run(self, search: _Search, router: int) -> FirstHops:
        try:
            return search.algorithm.first_hops(search.graph, router, search.request)
        except UserError as error:  # A plug-in's fault must not take best effort down with it.
            self.failure = error.with_cause
            return [()] * len(self.graph)
