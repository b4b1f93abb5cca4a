"""The hop-by-hop routes of one traffic class.

They cannot loop while the databases agree. A router with a path that fits hands the packet to a
router that has one too and is strictly nearer. Every other router follows SPF, so the packet
gets nearer by that measure until it arrives or meets a router with a path.
"""

from packets.addresses import Prefix
from packets.qos_lsa import LinkTlv
from qosd.base.driver import NextHops
from qosd.base.errors import UserError
from qosd.config.settings import TrafficClass
from qosd.ospf.route import merge
from qosd.ospf.routing import RoutingTable
from qosd.paths.constraints import broken
from qosd.paths.graph import FirstHop, Graph, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.sharing import weights
from qosd.qos.link_state import LinkState, as_advertised, with_figures

_MAX_DEPTH_SEARCHES = 50

_TWO_ROUTERS = Graph()
_ANY_LINK = Link(_TWO_ROUTERS.add_vertex("near"), _TWO_ROUTERS.add_vertex("far"))


class ClassRoutes:
    """The next hops that one class's algorithm chooses for each prefix."""

    def __init__(self, traffic_class: TrafficClass, table: RoutingTable, link_state: LinkState) -> None:
        self.traffic_class = traffic_class
        self.request = as_advertised(traffic_class, traffic_class.algorithm)
        self.graph = link_state.graph(traffic_class)
        self.routes: dict[Prefix, NextHops] = {}
        self.fallbacks: set[Prefix] = set()
        """The prefixes that best effort reaches and no path for this class does."""
        self.failure: str | None = None
        self._table = table
        self._algorithm = find_algorithm(traffic_class.algorithm)
        self._depths: dict[int, int] = {}
        try:
            first_hops = self._algorithm.first_hops(self.graph, table.topology.source, self.request)
        except UserError as error:  # A plug-in's fault must not take best effort down with it.
            first_hops, self.failure = [()] * len(self.graph), str(error)
        for prefix, route in table.internal.items():
            if prefix not in table.connected and table.allows_class_path(route):
                if next_hops := self._next_hops(first_hops[route.vertex]):
                    self.routes[prefix] = next_hops
                else:
                    self.fallbacks.add(prefix)

    def path(self, source: int, target: int) -> Path | None:
        paths = [] if self.failure else self._algorithm.paths(self.graph, source, target, self.request)
        return paths[0] if paths else None

    def depth(self, vertex: int) -> int:
        """Returns the hop count to the vertex. Each costs a search, so after many, SPF's count is used."""
        if vertex not in self._depths and len(self._depths) < _MAX_DEPTH_SEARCHES:
            path = self.path(self._table.topology.source, vertex)
            self._depths[vertex] = sum(map(self.graph.hops, path.links)) if path else 0
        return self._depths.get(vertex) or self._table.depth(vertex)

    def admits(self, figures: LinkTlv) -> bool:
        link = with_figures(_ANY_LINK, figures, self.traffic_class.dscp)
        return not broken(_TWO_ROUTERS, Path((link,)), self.request)

    def covers_others(self, prefix: Prefix) -> bool:
        return prefix.length < 128 and any(
            prefix.covers(other) for other in self._table.routes if other != prefix
        )

    def _next_hops(self, first_hops: tuple[FirstHop, ...]) -> NextHops:
        shares = weights(first_hops, self.traffic_class.share)
        resolved = zip(map(self._table.next_hop, first_hops), shares, strict=True)
        return merge(hop._replace(weight=weight) for hop, weight in resolved if hop)
