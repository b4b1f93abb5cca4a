"""The hop-by-hop routes of one traffic class.

They cannot loop while the databases agree. A router with a path that fits hands the packet to a
router that has one too and is strictly nearer. Every other router follows SPF, so the packet
gets nearer by that measure until it arrives or meets a router with a path.
"""

from packets.addresses import Prefix
from qosd.errors import UserError
from qosd.ospf.routing import RouteType, RoutingTable, merge
from qosd.paths.graph import FirstHop
from qosd.paths.registry import find_algorithm
from qosd.paths.sharing import weights
from qosd.ports import NextHops
from qosd.qos.link_state import LinkState, as_advertised
from qosd.settings import TrafficClass


class ClassRoutes:
    def __init__(self, traffic_class: TrafficClass, table: RoutingTable, link_state: LinkState) -> None:
        self.traffic_class = traffic_class
        self._table = table
        self.routes: dict[Prefix, NextHops] = {}
        self.fallbacks: set[Prefix] = set()
        """The prefixes in the area that best effort reaches and no path for this class does."""

        topology = table.topology
        algorithm, graph = find_algorithm(traffic_class.algorithm), link_state.graph(traffic_class)
        self.failure: str | None = None
        try:
            first_hops = algorithm.first_hops(graph, topology.source, as_advertised(traffic_class))
        except UserError as error:  # A plug-in's fault must not take best effort down with it.
            first_hops, self.failure = [()] * len(graph), str(error)
        for prefix, route in table.routes.items():
            if route.type is RouteType.INTRA_AREA and route.next_hops:
                if next_hops := self._next_hops(first_hops[topology.prefixes[prefix]]):
                    self.routes[prefix] = next_hops
                else:
                    self.fallbacks.add(prefix)

    def forwarding(self) -> dict[Prefix, NextHops]:
        """The routes, and a hole for each longer prefix that one of them would otherwise capture."""
        lengths = {prefix.length for prefix in self.routes}
        holes: dict[Prefix, NextHops] = {
            prefix: ()
            for prefix in self._table.routes
            if prefix not in self.routes
            and any(
                length < prefix.length and Prefix.of(prefix.address, length) in self.routes
                for length in lengths
            )
        }
        return self.routes | holes

    def _next_hops(self, first_hops: tuple[FirstHop, ...]) -> NextHops:
        shares = weights(first_hops, self.traffic_class.share)
        resolved = zip(map(self._table.next_hop, first_hops), shares, strict=True)
        return merge(hop._replace(weight=weight) for hop, weight in resolved if hop)
