"""The routing table calculation: intra-area, inter-area and external (RFC 2328 16, RFC 5340 4.8)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING

from packets.addresses import DEFAULT_ROUTE, LINK_LOCAL, Prefix
from packets.codepoints import BACKBONE, LS_INFINITY, LsType, RouterFlags
from packets.lsa_bodies import InterAreaRouterLsa, LinkLsa
from qosd.base.driver import NextHop, NextHops
from qosd.base.errors import UserError
from qosd.ospf.external_routes import ExternalRoutes
from qosd.ospf.merge_points import MergePoints
from qosd.ospf.route import Key, OspfRoute, RouteType, crosses_backbone, longest_match, merge, offer
from qosd.ospf.states import NeighborState
from qosd.ospf.topology import AreaGraph, SpfTopology
from qosd.paths.dijkstra import longest_along, shortest_paths
from qosd.paths.graph import FirstHop, Link

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf


class RoutingTable:
    """The result of one SPF run over all areas. Each run builds a new table."""

    def __init__(self, ospf: Ospf, previous: RoutingTable | None = None) -> None:
        self._ospf = ospf
        self.interfaces = {each.id: each for each in ospf.interfaces.values() if each.is_active}
        self._virtual_links = {each.id: each for each in ospf.virtual_links.values()}
        self.topology = SpfTopology(ospf.areas.values(), ospf.router_id)
        self.tree = shortest_paths(self.topology.graph, self.topology.source)
        self._resolved: dict[tuple[FirstHop, ...], NextHops] = {}
        self.unheard: dict[tuple[int, int | None], int] = {}
        """These next hops on a LAN are not our neighbours at present. The values are their router IDs."""
        self.is_abr = ospf.is_abr
        self.withdrawals = ospf.withdrawals
        self.merge_points = MergePoints(self)
        self.connected = {prefix for each in ospf.interfaces.values() for prefix in each.prefixes}
        self.internal: dict[Prefix, OspfRoute] = {}
        """The intra-area and inter-area routes. Our own prefixes have their true cost here."""
        self.ranges: dict[int, dict[Prefix, int]] = {}
        """Each area's active ranges have the cost of their costliest component (RFC 2328 12.4.3)."""
        self.asbr_options: dict[int, int] = {}
        self._add_intra_area()
        own_ranges = {prefix for ranges in self.ranges.values() for prefix in ranges}
        self._add_inter_area(own_ranges)
        self.routes = {prefix: route for prefix, route in self.internal.items() if route.next_hops}
        self.topology.prefixes |= {prefix: route.vertex for prefix, route in self.internal.items()}
        self.externals: ExternalRoutes = ExternalRoutes(ospf, self, previous.externals if previous else None)
        for prefix in own_ranges - self.internal.keys():
            self.routes.pop(prefix, None)  # An external route must not take the place of a range's discard.
        for prefix in self.connected:
            self.routes[prefix] = OspfRoute(RouteType.INTRA_AREA, 0, False, 0, ())
        self.discards = frozenset(own_ranges - self.routes.keys())
        """Traffic for a range that matches no component must not follow a default (RFC 2328 11.1)."""

    def next_hop(self, first_hop: FirstHop) -> NextHop | None:
        """Returns None if the LSDB still lists a link that we know to be down (RFC 5340 4.8.2)."""
        interface = self.interfaces.get(first_hop.link.port)
        if interface is None:
            return None
        if first_hop.router is None:
            return NextHop(interface.id, None)
        neighbor = interface.neighbors.get(self.topology.router_ids[first_hop.router])
        if neighbor is None or neighbor.state < NeighborState.TWO_WAY:
            return None
        return NextHop(interface.id, neighbor.address)

    def reaches(self, router: int) -> bool:
        return any(
            router in area_graph.routers and self.tree.distance[area_graph.routers[router]] < math.inf
            for area_graph in self.topology.areas.values()
        )

    def is_transit(self, area_id: int) -> bool:
        """A transit area is one that a virtual link crosses (RFC 2328 16.1 (2))."""
        ends = self.topology.areas[area_id].virtual_link_endpoints
        return area_id != BACKBONE and any(self.tree.distance[vertex] < math.inf for vertex in ends)

    def allows_class_path(self, route: OspfRoute) -> bool:
        """Returns True if a class may choose its own path for the route.

        Inter-area routes through a transit area follow SPF, since another ABR could send the traffic back.
        """
        if route.type is RouteType.INTER_AREA:
            return not self.is_transit(route.area)
        return route.type is RouteType.INTRA_AREA and bool(route.next_hops)

    def longest(self, measure: Callable[[Link], float]) -> list[float]:
        """Returns, for each vertex, the largest sum of `measure` among the shortest paths to it."""
        return longest_along(self.topology.graph, self.tree.distance, attrgetter("cost"), measure)

    def routers_with(self, flag: int, area_id: int) -> dict[int, OspfRoute]:
        area_graph = self.topology.areas[area_id]
        return {
            router: route
            for router, lsa in area_graph.router_lsas.items()
            if lsa.flags & flag
            and router in area_graph.routers
            and (route := self._route_to(area_graph.routers[router], area_id))
        }

    def covering(self, destination: Prefix) -> Prefix:
        """Returns the prefix of the graph at which a path to `destination` ends, or raises UserError."""
        prefix = longest_match(self.topology.prefixes, destination)
        if prefix is None:
            external = longest_match(self.routes, destination)
            hint = f"; {external} is an external route, and paths take none" if external else ""
            raise UserError(f"no prefix in the area covers {destination}{hint}")
        return prefix

    def range_of(self, area_id: int, prefix: Prefix) -> Prefix | None:
        """Returns the longest of the area's ranges that covers the prefix."""
        settings = self._ospf.areas[area_id].settings
        covering = (each.prefix for each in settings.ranges + settings.hidden_ranges)
        return max((each for each in covering if each.covers(prefix)), key=lambda p: p.length, default=None)

    @cached_property
    def asbrs(self) -> dict[int, OspfRoute]:
        """Maps each ASBR that is reachable outside stub areas and NSSAs to its preferred route."""
        by_area: dict[int, dict[int, OspfRoute]] = {}
        for area_id, area_graph in self.topology.areas.items():
            if area_graph.area.external_routing:
                by_area[area_id] = self.routers_with(RouterFlags.EXTERNAL, area_id)
                self.asbr_options |= {each: area_graph.router_lsas[each].options for each in by_area[area_id]}
        for area_graph in self._summary_areas():
            for router, route in self._summarised_routers(area_graph):
                offer(by_area[area_graph.area.id], router, route)
        for area_graph in self._transit_areas():
            for router, route in self._summarised_routers(area_graph):
                _apply_shortcut(by_area[BACKBONE], router, route)
        found = [each for routes in by_area.values() for each in routes.items()]
        # 16.4 (3): the best comes last.
        found.sort(key=lambda each: (not crosses_backbone(each[1]), -each[1].cost, each[1].area))
        return dict(found)

    def _next_hops(self, vertex: int) -> NextHops:
        first_hops = self.tree.first_hops[vertex]
        if first_hops not in self._resolved:
            hops = list(filter(None, map(self.next_hop, first_hops)))
            for first_hop in first_hops:
                if link := self._virtual_links.get(first_hop.link.port):
                    far_end = self.topology.areas[link.transit.id].routers.get(link.peer)
                    # Only physical links count: a forged copy of our LSA could lead back to this link.
                    crossing = self.tree.first_hops[far_end] if far_end is not None else ()
                    hops += filter(None, map(self.next_hop, crossing))
            self._resolved[first_hops] = merge(hops or filter(None, map(self._unheard_hop, first_hops)))
        return self._resolved[first_hops]

    def _unheard_hop(self, first_hop: FirstHop) -> NextHop | None:
        """Takes the address from the Link-LSA (RFC 5340 4.8.2), for as long as the DR lists the router.

        We may hear a new router later than the DR does, or miss a dead one sooner. The route must stay
        meanwhile, since the new router forwards already, and the dead one's backups hang on it.
        """
        interface, lan = self.interfaces.get(first_hop.link.port), first_hop.link.target
        if interface is None or first_hop.router is None or first_hop.router == lan:
            return None
        router = self.topology.router_ids[first_hop.router]
        for link in self.topology.graph.links[first_hop.router]:
            entry = interface.lsdb.get((LsType.LINK, link.port, router)) if link.target == lan else None
            lsa = entry and entry.contents
            if isinstance(lsa, LinkLsa) and LINK_LOCAL.covers(Prefix(lsa.address, 128)):
                self.unheard[interface.id, lsa.address] = router
                return NextHop(interface.id, lsa.address)
        return None

    def _route_to(self, vertex: int, area_id: int) -> OspfRoute | None:
        if next_hops := self._next_hops(vertex):
            cost = int(self.tree.distance[vertex])
            return OspfRoute(RouteType.INTRA_AREA, 0, False, cost, next_hops, vertex, area_id)
        return None

    def _add_intra_area(self) -> None:
        for area_id, area_graph in self.topology.areas.items():
            settings = area_graph.area.settings
            ranges = self.ranges[area_id] = {}
            transit_area = self.is_transit(area_id) or any(
                each.transit is area_graph.area for each in self._virtual_links.values()
            )
            has_ranges = self.is_abr and (settings.ranges or settings.hidden_ranges)
            for prefix, vertex in area_graph.prefixes.items():
                route = self._route_to(vertex, area_id)
                if route is None and any(each.link.target == vertex for each in self.tree.first_hops[vertex]):
                    cost = int(self.tree.distance[vertex])
                    route = OspfRoute(RouteType.INTRA_AREA, 0, False, cost, (), vertex, area_id)
                if route:
                    current = self.internal.get(prefix)
                    if transit_area and current and current.area == BACKBONE and current.next_hops:
                        # A virtual link's end is in both areas, and the routers between know only this way.
                        del self.internal[prefix]
                    offer(self.internal, prefix, route)
                    if has_ranges and (covering := self.range_of(area_id, prefix)):
                        ranges[covering] = max(ranges.get(covering, 0), route.cost)

    def _summary_areas(self) -> list[AreaGraph]:
        """An ABR with a backbone adjacency uses only the backbone's summaries (RFC 2328 16.2)."""
        area_graphs = self.topology.areas
        if self.is_abr and BACKBONE in area_graphs and area_graphs[BACKBONE].area.has_adjacency:
            return [area_graphs[BACKBONE]]
        return list(area_graphs.values())

    def _transit_areas(self) -> list[AreaGraph]:
        area_graphs = self.topology.areas
        return (
            [area_graph for area_graph in area_graphs.values() if self.is_transit(area_graph.area.id)]
            if BACKBONE in area_graphs
            else []
        )

    def _add_inter_area(self, own_ranges: set[Prefix]) -> None:
        for area_graph in self._summary_areas():
            # Two ABRs of a stub area would each follow the other's default.
            ignored = own_ranges | (
                {DEFAULT_ROUTE} if self.is_abr and area_graph.area.id != BACKBONE else set()
            )
            for prefix, route in self._summarised_prefixes(area_graph):
                if prefix not in ignored:
                    offer(self.internal, prefix, route)
        for area_graph in self._transit_areas():
            for prefix, route in self._summarised_prefixes(area_graph):
                _apply_shortcut(self.internal, prefix, route)

    def _summarised_prefixes(self, area_graph: AreaGraph) -> Iterator[tuple[Prefix, OspfRoute]]:
        area_id = area_graph.area.id
        for prefix, (vertex, extra_cost) in area_graph.summaries.items():
            if next_hops := self._next_hops(vertex):
                cost = int(self.tree.distance[vertex]) + extra_cost
                yield prefix, OspfRoute(RouteType.INTER_AREA, 0, False, cost, next_hops, vertex, area_id)

    def _summarised_routers(self, area_graph: AreaGraph) -> Iterator[tuple[int, OspfRoute]]:
        lsas = area_graph.area.lsdb.live(LsType.INTER_AREA_ROUTER, InterAreaRouterLsa)
        abrs = (
            self.routers_with(RouterFlags.BORDER, area_graph.area.id)
            if area_graph.area.external_routing
            else {}
        )
        for (_, _, router), lsa in lsas:
            if router in abrs and lsa.metric < LS_INFINITY and lsa.router != self._ospf.router_id:
                self.asbr_options.setdefault(lsa.router, lsa.options)
                via = abrs[router]
                yield lsa.router, via._replace(type=RouteType.INTER_AREA, cost=via.cost + lsa.metric)


def _apply_shortcut(table: dict[Key, OspfRoute], key: Key, shortcut: OspfRoute) -> None:
    """A transit area may offer a shorter path than the backbone does (RFC 2328 16.3)."""
    current = table.get(key)
    if current and current.area == BACKBONE and current.next_hops and shortcut.cost <= current.cost:
        kept = current.next_hops if shortcut.cost == current.cost else ()
        table[key] = current._replace(cost=shortcut.cost, next_hops=merge(kept + shortcut.next_hops))
