"""The hop-by-hop routes of one traffic class.

They cannot loop while the databases agree. A router with a path that fits hands the packet to a
router that has one too and is strictly nearer. Every other router follows SPF, so the packet
gets nearer by that measure until it arrives or meets a router with a path.
"""

from collections.abc import Callable

from packets.addresses import Prefix
from packets.qos_lsa import LinkTlv
from qosd.base.driver import NextHops
from qosd.base.errors import UserError
from qosd.config.settings import TrafficClass
from qosd.ospf.route import merge
from qosd.ospf.routing import RoutingTable
from qosd.paths.algorithm import FirstHops
from qosd.paths.constraints import broken, prune
from qosd.paths.dijkstra import lightest_paths, longest_along
from qosd.paths.graph import FirstHop, Graph, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.sharing import weights
from qosd.qos.link_state import LinkState, as_advertised, with_figures

_MAX_PATH_SEARCHES = 50

_TWO_ROUTERS = Graph()
_ANY_LINK = Link(_TWO_ROUTERS.add_vertex("near"), _TWO_ROUTERS.add_vertex("far"))


class ClassRoutes:
    """The next hops that one class's algorithm chooses for each prefix."""

    def __init__(
        self, traffic_class: TrafficClass, table: RoutingTable, link_state: LinkState, *, protected: bool
    ) -> None:
        """If `protected`, the next hops get merge points, which takes a search from each next router."""
        self.traffic_class = traffic_class
        self.request = as_advertised(traffic_class, traffic_class.algorithm)
        self.graph = link_state.graph(traffic_class)
        self.routes: dict[Prefix, NextHops] = {}
        self.fallbacks: set[Prefix] = set()
        """The prefixes that best effort reaches and no path for this class does."""
        self.failure: str | None = None
        self._table = table
        self._algorithm = find_algorithm(traffic_class.algorithm)
        self._first_hops: dict[int, FirstHops] = {}
        self._paths: dict[int, Path | None] = {}
        self._longest: tuple[object, list[float]] = None, []
        first_hops = self._first_hops_from(table.topology.source)
        for prefix, route in table.internal.items():
            if prefix not in table.connected and table.allows_class_path(route):
                if next_hops := self._next_hops(first_hops[route.vertex]):
                    self.routes[prefix] = (
                        self._with_merge_point(next_hops, prefix, route.vertex) if protected else next_hops
                    )
                else:
                    self.fallbacks.add(prefix)

    def path(self, source: int, target: int) -> Path | None:
        paths = [] if self.failure else self._algorithm.paths(self.graph, source, target, self.request)
        return paths[0] if paths else None

    def longest(self, vertex: int, measure: Callable[[Link], float]) -> float:
        """Returns the largest sum of `measure` among the class's paths to the vertex."""
        algorithm, source = self._algorithm, self._table.topology.source
        if self._longest[0] != measure:
            graph = prune(self.graph, algorithm.per_path(self.request))
            weight = algorithm.weight(graph, self.request)
            self._longest = (
                measure,
                longest_along(graph, lightest_paths(graph, source, weight).distance, weight, measure),
            )
        # Other algorithms may leave the lightest paths. Each search is costly, so only some get one.
        follows_weight = algorithm.minimises(self.request) or algorithm.name == "spf"
        if not (follows_weight or vertex in self._paths) and len(self._paths) < _MAX_PATH_SEARCHES:
            self._paths[vertex] = self.path(source, vertex)
        path = self._paths.get(vertex)
        return sum(map(measure, path.links)) if path else self._longest[1][vertex]

    def admits(self, figures: LinkTlv) -> bool:
        link = with_figures(_ANY_LINK, figures, self.traffic_class.dscp)
        return not broken(_TWO_ROUTERS, Path((link,)), self.request)

    def covers_others(self, prefix: Prefix) -> bool:
        return prefix.length < 128 and any(
            prefix.covers(other) for other in self._table.routes if other != prefix
        )

    def _first_hops_from(self, source: int) -> FirstHops:
        if source not in self._first_hops:
            try:
                self._first_hops[source] = self._algorithm.first_hops(self.graph, source, self.request)
            except UserError as error:  # A plug-in's fault must not take best effort down with it.
                self._first_hops[source], self.failure = [()] * len(self.graph), str(error)
        return self._first_hops[source]

    def _with_merge_point(self, next_hops: NextHops, prefix: Prefix, vertex: int) -> NextHops:
        merge_points = self._table.merge_points
        neighbor = self._first_hops[self._table.topology.source][vertex][0].router
        if neighbor is None or merge_points.protect_each_other(next_hops):
            return next_hops
        beyond = [hop.router for hop in self._first_hops_from(neighbor)[vertex] if hop.router is not None]
        return merge_points.added_to(next_hops, (neighbor, *beyond[:1]), merge_points.exits(prefix))

    def _next_hops(self, first_hops: tuple[FirstHop, ...]) -> NextHops:
        shares = weights(first_hops, self.traffic_class.share)
        resolved = zip(map(self._table.next_hop, first_hops), shares, strict=True)
        return merge(hop._replace(weight=weight) for hop, weight in resolved if hop)
