"""The traffic engineering database (TED), from which a head end computes explicit routes."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from packets.addresses import Prefix, format_id
from packets.codepoints import Capability
from packets.path_messages import LabelPlane, RouteHop
from packets.qos_lsa import USUAL_RESERVABLE
from qosd.base.errors import UserError
from qosd.ospf.routing import RoutingTable
from qosd.paths.dijkstra import shortest_paths
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.qos.link_state import LinkState
from qosd.qos.precomputation import Precomputation

LinkId = tuple[int, int]
"""A router ID, and the interface by which the link leaves that router."""
Refusals = Mapping[LinkId, int | None]
"""The links that have just refused an LSP, each with its available bandwidth, or None to exclude it."""

_PLANE_FLAGS = {LabelPlane.FLOWLABEL: Capability.FLOW_LABELS, LabelPlane.MPLS: Capability.MPLS}
_ROUNDING_MARGIN = 1.001  # An advertised bandwidth is rounded down by less than this.


class ExplicitRoute(NamedTuple):
    """The hops of an LSP and the bandwidth to reserve on them."""

    hops: tuple[RouteHop, ...]
    bandwidth: int


def links_of(hops: tuple[RouteHop, ...]) -> list[LinkId]:
    return [(hop.router, hop.interface_id) for hop in hops[:-1]]


class TeDatabase:
    """A snapshot of the topology, with each link's load and reservations and each router's label planes."""

    def __init__(self, table: RoutingTable, link_state: LinkState, precomputation: Precomputation) -> None:
        self.precomputation = precomputation
        """Its tables are built over `available_graph`, and outlast a snapshot."""
        self.topology = table.topology
        self.link_state = link_state
        self.source = self.topology.source
        self._table = table

    def link_id(self, link: Link) -> LinkId:
        return self.topology.router_ids[link.source], link.port

    def attached(self, destination: Prefix) -> list[int]:
        """Returns the routers at which a path to `destination` may end. Raises UserError."""
        routers = self._owners(self._table.covering(destination))
        if self.source in routers:
            raise UserError(f"{destination} is attached to this router, so it needs no path")
        if destination.length < 128:
            # The egress would route such packets on, perhaps back to us.
            for other in self._table.routes:
                inside = other.length > destination.length and destination.covers(other)
                if inside and self._owners(other) != routers:
                    raise UserError(f"{destination} includes {other}, which lies behind another router")
        return routers

    def egress(self, destination: Prefix) -> int:
        """Returns the nearest attached router that can end an LSP. Raises UserError."""
        reachable = [each for each in self.attached(destination) if self._distance[each] < math.inf]
        capable = [each for each in reachable if self.planes(each)]
        if not self.planes(self.source):
            raise UserError("this router cannot switch labels: its kernel offers neither nftables nor MPLS")
        if not reachable:
            raise UserError(f"{destination} cannot be reached")
        if not capable:
            router = self.topology.graph.names[reachable[0]]
            raise UserError(f"{destination} is attached to {router}, which does not take explicit paths")
        prefix = self._table.covering(destination)
        prefix_cost = {link.source: link.cost for link in self.arriving[self.topology.prefixes[prefix]]}
        return min(capable, key=lambda each: self._distance[each] + prefix_cost.get(each, 0))

    def vertex(self, router_id: int, egress: int) -> int:
        """Returns the router's vertex in the egress's area, which a path never leaves."""
        routers = self.topology.area_graph_of(egress).routers
        if router_id not in routers:
            raise UserError(f"the area has no router {format_id(router_id)}")
        return routers[router_id]

    def planes(self, vertex: int) -> frozenset[LabelPlane]:
        flags = self.link_state.capabilities.get(vertex, 0)
        return frozenset(plane for plane, flag in _PLANE_FLAGS.items() if flags & flag)

    def plane(self, routes: Iterable[ExplicitRoute], *, protected: bool = False) -> LabelPlane:
        """Chooses MPLS if all routers on the routes have it, and otherwise the flow label.

        A bypass may cross any router, so a protected path prefers a plane that the whole area has.
        """
        vertices = self.topology.vertices_of({hop.router for route in routes for hop in route.hops})
        common = frozenset(LabelPlane).intersection(*map(self.planes, vertices))
        if not common:
            raise UserError("the routers on the route have no kind of label in common")
        everywhere = common.intersection(*filter(None, map(self.planes, self.link_state.capabilities)))
        return max((protected and everywhere) or common)

    def graph(self, width: Callable[[Link], int], refusals: Refusals) -> Graph:
        """Returns the graph of label switching routers, with `width` as each link's free bandwidth.

        A link that has refused an LSP is capped at what it offered, or is left out.
        """
        graph = self.measured.where(lambda _: True)
        for vertex in range(len(self.topology.router_ids)):
            graph.links[vertex] = [
                replace(link, free=min(width(link), limit))
                for link in graph.links[vertex]
                if (limit := refusals.get(self.link_id(link), 2 * link.capacity)) is not None
            ]
        return graph

    def available_graph(self, held: Mapping[LinkId, int], refusals: Refusals) -> Graph:
        """Returns the graph of what is both free and unreserved. A path may reuse what it has `held`."""

        def width(link: Link) -> int:
            own = held.get(self.link_id(link), 0)
            return min(link.free + own, self.unreserved(link, own))

        return self.graph(width, refusals)

    def unreserved(self, link: Link, own: int) -> int:
        return max(self.reservable(link) - max(self.guaranteed(link) - own, 0), 0)

    @cached_property
    def measured(self) -> Graph:
        kinds = self.topology.graph.kinds

        def usable(vertex: int) -> bool:
            return kinds[vertex] is Kind.NETWORK or bool(self.planes(vertex))

        return self.link_state.graph().where(lambda link: usable(link.source) and usable(link.target))

    def reservable(self, link: Link) -> int:
        return round(
            link.capacity * _ROUNDING_MARGIN * self.link_state.reservable.get(link.source, USUAL_RESERVABLE)
        )

    def guaranteed(self, link: Link) -> int:
        reserved = self.link_state.reserved.get((link.source, link.port))
        return reserved.guaranteed if reserved else 0

    def load(self, link: Link) -> int:
        """Returns the measured load, which leaves out idle reservations and is at most the capacity."""
        reserved = self.link_state.reserved.get((link.source, link.port))
        return link.capacity - (reserved.idle if reserved else link.free)

    def route(self, path: Path, bandwidth: int) -> ExplicitRoute:
        ids, kinds = self.topology.router_ids, self.topology.graph.kinds
        hops = [
            RouteHop(ids[link.source], link.port) for link in path.links if kinds[link.source] is Kind.ROUTER
        ]
        return ExplicitRoute((*hops, RouteHop(ids[path.links[-1].target], 0)), bandwidth)

    def split_bandwidth(self, paths: list[Path], bandwidth: int) -> tuple[ExplicitRoute, ...]:
        """Splits the bandwidth over the paths, filling each before the next (xue section 3)."""
        routes = []
        for path in paths:
            routes.append(self.route(path, min(path.bandwidth, bandwidth)))
            bandwidth -= routes[-1].bandwidth
        return tuple(routes)

    @cached_property
    def arriving(self) -> list[list[Link]]:
        return self.topology.graph.arriving()

    @cached_property
    def _distance(self) -> list[float]:
        return shortest_paths(self.topology.graph, self.source).distance

    def _owners(self, prefix: Prefix) -> list[int]:
        graph, owners = self.topology.graph, set()
        for link in self.arriving[self.topology.prefixes[prefix]] if prefix in self.topology.prefixes else ():
            if graph.kinds[link.source] is Kind.ROUTER:
                owners.add(link.source)
            else:
                owners.update(each.source for each in self.arriving[link.source])
        return sorted(owners)
