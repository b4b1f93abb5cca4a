"""The routing table: SPF, then the routes that border routers announce (RFC 2328 16, RFC 5340 4.8)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from packets.addresses import Prefix
from packets.codepoints import LS_INFINITY, LsType, PrefixOptions, RouterFlags
from packets.lsa import LsaKey
from packets.lsa_bodies import ExternalLsa, InterAreaPrefixLsa, InterAreaRouterLsa, PrefixEntry
from qosd.ospf.states import NeighborState
from qosd.ospf.topology import Topology
from qosd.paths.dijkstra import shortest_paths
from qosd.paths.graph import FirstHop, Kind
from qosd.ports import NextHop, NextHops

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

Key = TypeVar("Key")


class RouteType(IntEnum):
    """In order of preference (RFC 2328 11)."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class Route(NamedTuple):
    """The first three fields rank routes; the lowest wins."""

    type: RouteType
    type_2_cost: int
    cost: int
    next_hops: NextHops
    """Empty for a prefix that is configured on one of our interfaces."""
    vertex: int = 0
    """Where its path through the area ends."""


class _Externals:
    """The usable AS-external-LSAs, grouped by all that decides their route. Thousands share a few groups."""

    def __init__(self, lsas: list[tuple[LsaKey, ExternalLsa]]) -> None:
        self.lsas = lsas
        self.groups: dict[tuple[int, int | None, bool, int], list[Prefix]] = {}
        for (_, _, router), lsa in lsas:
            if _usable(lsa.entry, lsa.metric):
                group = router, lsa.forwarding_address, lsa.type_2, lsa.metric
                self.groups.setdefault(group, []).append(lsa.entry.prefix)


class RoutingTable:
    def __init__(self, ospf: Ospf, previous: RoutingTable | None = None) -> None:
        self._ospf = ospf
        self._interfaces = {each.id: each for each in ospf.interfaces.values() if each.speaks}
        self.topology = Topology(ospf.area_database, ospf.router_id)
        self._tree = shortest_paths(self.topology.graph, self.topology.source)
        self._resolved: dict[tuple[FirstHop, ...], NextHops] = {}
        self.routes: dict[Prefix, Route] = {}
        self.connected = {prefix for each in ospf.interfaces.values() for prefix in each.prefixes}
        for prefix, vertex in self.topology.prefixes.items():
            if route := self._route_to(vertex):
                self.routes[prefix] = route
        self._add_inter_area()
        self._externals: _Externals = previous._externals if previous else _Externals([])
        self._add_external()
        for prefix in self.connected:
            self.routes[prefix] = Route(RouteType.INTRA_AREA, 0, 0, ())

    def next_hop(self, first_hop: FirstHop) -> NextHop | None:
        """RFC 5340 4.8.2. None when the database still lists a link that we know to be gone."""
        interface = self._interfaces.get(first_hop.link.port)
        if interface is None:
            return None
        if first_hop.router is None:
            return NextHop(interface.id, None)
        neighbor = interface.neighbors.get(self.topology.router_ids[first_hop.router])
        if neighbor is None or neighbor.state < NeighborState.TWO_WAY:
            return None
        return NextHop(interface.id, neighbor.address)

    def reaches(self, router: int) -> bool:
        vertex = self.topology.routers.get(router)
        return vertex is not None and self._tree.distance[vertex] < math.inf

    def depth(self, vertex: int) -> int:
        """The most hops on any of the shortest paths to it."""
        return self._depths[vertex]

    @cached_property
    def _depths(self) -> list[int]:
        graph, distance = self.topology.graph, self._tree.distance
        depths = [0] * len(graph)
        reached = [
            vertex for vertex, links in enumerate(graph.links) if links and distance[vertex] < math.inf
        ]
        # A network comes before the routers that it leads to at no cost.
        for vertex in sorted(reached, key=lambda each: (distance[each], graph.kinds[each] is Kind.ROUTER)):
            for link in graph.links[vertex]:
                if distance[vertex] + link.cost == distance[link.target]:
                    depths[link.target] = max(depths[link.target], depths[vertex] + graph.hops(link))
        return depths

    def _route_to(self, vertex: int) -> Route | None:
        first_hops = self._tree.first_hops[vertex]
        if first_hops not in self._resolved:
            self._resolved[first_hops] = merge(filter(None, map(self.next_hop, first_hops)))
        next_hops, distance = self._resolved[first_hops], self._tree.distance[vertex]
        return (
            Route(RouteType.INTRA_AREA, 0, int(distance), next_hops, vertex)
            if next_hops and distance < math.inf
            else None
        )

    def _routers_with(self, flag: int) -> dict[int, Route]:
        topology = self.topology
        return {
            router: route
            for router, vertex in topology.routers.items()
            if vertex != topology.source
            and topology.first_lsas[router].flags & flag
            and (route := self._route_to(vertex))
        }

    def _add_inter_area(self) -> None:
        """RFC 2328 16.2."""
        lsas = self._ospf.area_database.live(LsType.INTER_AREA_PREFIX, InterAreaPrefixLsa)
        borders = self._routers_with(RouterFlags.BORDER) if lsas else {}
        for (_, _, router), lsa in lsas:
            if router in borders and _usable(lsa.entry, lsa.metric):
                _offer(
                    self.routes, lsa.entry.prefix, _beyond(borders[router], RouteType.INTER_AREA, lsa.metric)
                )

    def _boundary_routers(self) -> dict[int, Route]:
        borders = self._routers_with(RouterFlags.BORDER)
        boundaries = self._routers_with(RouterFlags.EXTERNAL)
        for (_, _, router), lsa in self._ospf.area_database.live(
            LsType.INTER_AREA_ROUTER, InterAreaRouterLsa
        ):
            if router in borders and lsa.metric < LS_INFINITY and lsa.router != self._ospf.router_id:
                _offer(boundaries, lsa.router, _beyond(borders[router], RouteType.INTER_AREA, lsa.metric))
        return boundaries

    def _add_external(self) -> None:
        """RFC 2328 16.4."""
        lsas = self._ospf.as_database.live(LsType.AS_EXTERNAL, ExternalLsa)
        if lsas is not self._externals.lsas:
            self._externals = _Externals(lsas)
        if not lsas:
            return
        boundaries = self._boundary_routers()
        internal = dict(self.routes)
        for (router, forwarder, type_2, metric), prefixes in self._externals.groups.items():
            via = boundaries.get(router)
            if via and forwarder:  # (3)
                via = self._route_to_forwarder(internal, forwarder)
            if via is None:
                continue
            if type_2:
                route = Route(RouteType.EXTERNAL_2, metric, via.cost, via.next_hops, via.vertex)
            else:
                route = _beyond(via, RouteType.EXTERNAL_1, metric)
            for prefix in prefixes:
                if self.routes.setdefault(prefix, route) is not route:
                    _offer(self.routes, prefix, route)

    def _route_to_forwarder(self, internal: Mapping[Prefix, Route], address: int) -> Route | None:
        host = Prefix(address, 128)
        for interface in self._ospf.interfaces.values():
            if any(own == address for own, _ in interface.link.addresses):
                return None
            if any(prefix.covers(host) for prefix in interface.prefixes):
                return Route(
                    RouteType.INTRA_AREA, 0, interface.settings.cost, (NextHop(interface.id, address),)
                )
        prefix = longest_match(internal, host)
        if prefix is None:
            return None
        route = internal[prefix]
        return route._replace(
            next_hops=tuple(NextHop(hop.interface, hop.address or address) for hop in route.next_hops)
        )


def longest_match(table: Mapping[Prefix, object], wanted: Prefix) -> Prefix | None:
    if wanted in table:
        return wanted
    lengths = sorted({prefix.length for prefix in table}) if len(table) < 1000 else range(128)
    candidates = (Prefix.of(wanted.address, length) for length in reversed(lengths) if length < wanted.length)
    return next((prefix for prefix in candidates if prefix in table), None)


def merge(next_hops: Iterable[NextHop]) -> NextHops:
    """One sorted set. The kernel cannot share load with a next hop that has no address, so that one wins."""
    unique = set(next_hops)
    on_link = [hop for hop in unique if hop.address is None]
    return (min(on_link)._replace(weight=1),) if on_link else tuple(sorted(unique))


def _usable(entry: PrefixEntry, metric: int) -> bool:
    return metric < LS_INFINITY and entry.prefix.routable and not entry.options & PrefixOptions.NO_UNICAST


def _beyond(via: Route, kind: RouteType, metric: int) -> Route:
    return Route(kind, 0, via.cost + metric, via.next_hops, via.vertex)


def _offer(table: dict[Key, Route], key: Key, route: Route) -> None:
    held = table.get(key)
    if held is None or route[:3] < held[:3]:
        table[key] = route
    elif route[:3] == held[:3]:
        table[key] = held._replace(next_hops=merge(held.next_hops + route.next_hops))
