"""This router's routes for one traffic class: its algorithm's, or those by which the coordinator spreads it.

The coordinator's routes to a destination replace the algorithm's only if they are free of loops and lead all
the way. Every router checks that against the same database. A packet that meets one of them follows them to
the end, and until then it follows the algorithm's routes, which do not loop either.
"""

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from graphlib import CycleError

from msgspec.structs import replace

from packets.addresses import Prefix
from packets.qos_lsa import ClassDemandsTlv, ClassRouteTlv, LinkTlv
from qosd.base.driver import NextHops
from qosd.base.offers import ClassPrefix
from qosd.base.units import Rate
from qosd.config.settings import TrafficClass
from qosd.ospf.route import RouteType, merge
from qosd.ospf.routing import RoutingTable
from qosd.ospf.topology import AreaGraph
from qosd.paths.constraints import broken, prune
from qosd.paths.graph import FirstHop, Graph, Link, Path
from qosd.paths.multipath import Edge, Splits, downstream_first, ends_of, follow, longest_ways
from qosd.paths.sharing import weights
from qosd.qos.class_paths import ClassPaths, Fit
from qosd.qos.island import Island, edges_from
from qosd.qos.link_state import DEMAND_IDS, ROUTE_IDS, LinkState, tlvs_in, with_figures

_MAX_TRACED_ROUTERS = 50

_TWO_ROUTERS = Graph()
_ANY_LINK = Link(_TWO_ROUTERS.add_vertex("near"), _TWO_ROUTERS.add_vertex("far"))


class ClassRoutes:
    """The next hops of one class for each prefix."""

    def __init__(
        self,
        traffic_class: TrafficClass,
        table: RoutingTable,
        link_state: LinkState,
        *,
        protected: bool,
        before: "ClassRoutes | None" = None,
    ) -> None:
        """If `protected`, the next hops get merge points, which takes a search from each next router."""
        self.traffic_class, self.table = traffic_class, table
        self._same_topology: bool = before is not None and before.table is table
        self.graph = link_state.graph(traffic_class)
        self.island: Island = _island(link_state, traffic_class, before.island if before else None)
        self.paths = ClassPaths(traffic_class, self.graph, self.island)
        self.request = self.paths.request
        self.areas = link_state.current_areas if traffic_class.spreads else []
        """In these areas the class can be spread."""
        self.spread: dict[int, Splits] = self._read_spread_routes()
        """The coordinators' routes, by destination vertex. Empty ones mean that all routers follow SPF."""
        self.routes: dict[Prefix, NextHops] = {}
        self.fallbacks: set[Prefix] = set()
        """The prefixes that best effort reaches and no path for this class does."""
        self.partial: set[Prefix] = set()
        """The paths to these end at an exit of the island."""
        self.nearest: set[Prefix] = set()
        """No path to these fits, and the class takes the nearest miss."""
        self.spread_prefixes: set[Prefix] = set()
        self._source = table.topology.source
        for prefix, route in table.internal.items():
            if prefix not in table.connected and table.allows_class_path(route):
                self._add_route(prefix, route.vertex, protected)
        self.respread: list[ClassPrefix] = self._spread_anew(before) if before and self._same_topology else []
        """The coordinator has changed the routes to these since the last computation."""

    @property
    def failure(self) -> str | None:
        return self.paths.failure

    def type_of(self, prefix: Prefix) -> str:
        """Returns how the class is routed to the prefix, in the word that `qosd show routes` prints."""
        kinds = {
            "spread": self.spread_prefixes,
            "partial": self.partial,
            "nearest": self.nearest,
            "class": self.routes,
        }
        return next((name for name, prefixes in kinds.items() if prefix in prefixes), "fallback")

    def path(self, source: int, target: int) -> Path | None:
        paths = [] if self.failure else self.paths.algorithm.paths(self.graph, source, target, self.request)
        return paths[0] if paths else None

    def next_hops(self, spread: Mapping[int, Splits], vertex: int, router: int) -> Mapping[Edge, float]:
        """Returns where any router sends the class if `spread` is in force. It ends outside the island."""
        if router not in self.island.members or router in self.island.attached(vertex):
            return {}
        if vertex in spread and not spread[vertex]:
            return self.island.spf_next_hops(router, vertex)
        return spread.get(vertex, {}).get(router) or self.paths.next_hops(router, vertex)

    def can_install(self, vertex: int, splits: Splits) -> bool:
        """Returns whether these routes deliver without a loop, over links that the class may use."""
        island, attached = self.island, self.island.attached(vertex)
        ends = ends_of(splits) - attached
        if attached & splits.keys() or (ends and not ends <= island.exits.get(vertex, {}).keys()):
            return False
        try:
            downstream_first(splits)
        except CycleError:
            return False
        return all(edge in self._allowed_edges for edges in splits.values() for edge in edges)

    def vertex_in(self, area: AreaGraph, prefix: Prefix) -> int | None:
        """Returns where the prefix lies in the area's graph, if the class is routed to it there."""
        route = self.table.internal.get(prefix)
        if route and route.area == area.area.id:
            return (
                route.vertex
                if route.type is RouteType.INTRA_AREA or self.table.allows_class_path(route)
                else None
            )
        return None

    def is_traced(self, vertex: int) -> bool:
        """Returns whether `longest` follows each router's own choice, and so covers a fall back to SPF too.

        That takes a search from every router on the way, so it is done only where there is traffic.
        """
        small = len(self.island.members) <= _MAX_TRACED_ROUTERS
        return bool(self.spread.get(vertex)) or (small and vertex in self._loaded)

    def moves_by_load(self, vertex: int) -> bool:
        """Returns whether traffic to the vertex may be moving without SPF, and so in the island alone."""
        return self._same_topology and self.is_traced(vertex)

    def longest(self, vertex: int, measure: Callable[[Link], float]) -> float:
        """Returns the largest sum of `measure` among the class's paths to the vertex."""
        source = self._source
        if self.is_traced(vertex):
            splits = follow(partial(self.next_hops, self.spread, vertex), [source])
            with contextlib.suppress(CycleError):  # A plug-in's weights may differ from call to call.
                ways = longest_ways(
                    splits, lambda edge: measure(Link(edge.source, edge.target, port=edge.port))
                )
                return ways.get(source, 0.0)
        return self.paths.longest(vertex, measure)

    def fails_unannounced(self, figures: LinkTlv, advertised: Mapping[int, LinkTlv]) -> bool:
        """Returns whether a link of ours has stopped meeting the class, and no other router knows yet."""
        return not self._admits(figures) and self._admits(advertised.get(figures.interface_id, figures))

    def _admits(self, figures: LinkTlv) -> bool:
        link = with_figures(_ANY_LINK, figures, self.traffic_class.dscp)
        return not broken(_TWO_ROUTERS, Path((link,)), self.request)

    def covers_others(self, prefix: Prefix) -> bool:
        return prefix.length < 128 and any(
            prefix.covers(other) for other in self.table.routes if other != prefix
        )

    def _add_route(self, prefix: Prefix, vertex: int, protected: bool) -> None:
        spread = self.spread.get(vertex)
        if spread is not None:
            self.spread_prefixes.add(prefix)
        if spread == {}:
            return
        if spread and (edges := spread.get(self._source)):
            fit, shares = None, [int(weight) for weight in edges.values()]
            hops = tuple(FirstHop(self._allowed_edges[edge], edge.target) for edge in edges)
        else:
            fit, hops = self.paths.first_hops(self._source, vertex)
            shares = weights(hops, self.traffic_class.share)
        resolved = zip(map(self.table.next_hop, hops), shares, strict=True)
        if not (next_hops := merge(hop._replace(weight=weight) for hop, weight in resolved if hop)):
            self.fallbacks.add(prefix)
            return
        if fit in (Fit.PARTIAL, Fit.NEAREST):
            (self.partial if fit is Fit.PARTIAL else self.nearest).add(prefix)
        merge_points, neighbor = self.table.merge_points, hops[0].router
        if protected and neighbor is not None and not merge_points.protect_each_other(next_hops):
            beyond = self._routers_after(neighbor, vertex)[:1]
            next_hops = merge_points.added_to(next_hops, (neighbor, *beyond), merge_points.exits(prefix))
        self.routes[prefix] = next_hops

    def _routers_after(self, router: int, vertex: int) -> list[int]:
        if router in self.island.outsiders or vertex in self.spread:
            return [edge.target for edge in self.next_hops(self.spread, vertex, router)]
        return [hop.router for hop in self.paths.first_hops(router, vertex)[1] if hop.router is not None]

    def _spread_anew(self, before: "ClassRoutes") -> list[ClassPrefix]:
        vertices = {
            each: self.table.internal[each].vertex for each in self.spread_prefixes | before.spread_prefixes
        }
        return [
            (self.traffic_class.dscp, prefix)
            for prefix, vertex in vertices.items()
            if self.spread.get(vertex) != before.spread.get(vertex)
        ]

    def _read_spread_routes(self) -> dict[int, Splits]:
        spread = {}
        for area in self.areas:
            for router, tlv in tlvs_in(area, ROUTE_IDS):
                if not isinstance(tlv, ClassRouteTlv) or tlv.dscp != self.traffic_class.dscp:
                    continue
                vertex = self.vertex_in(area, Prefix(tlv.address, tlv.length))
                if vertex is not None and router == self.island.coordinator(area):
                    splits = _splits_in(area, tlv)
                    if splits is not None and self.can_install(vertex, splits):
                        spread[vertex] = splits
        return spread

    @cached_property
    def _allowed_edges(self) -> dict[Edge, Link]:
        """A spread class may stay on a link with too little bandwidth, if that loses the least."""
        graph = prune(self.graph, replace(self.request, bandwidth=Rate(0)))
        return {edge: link for router in self.island.members for edge, link in edges_from(graph, router)}

    @cached_property
    def _loaded(self) -> set[int | None]:
        return {
            self.vertex_in(area, Prefix(demand.address, demand.length))
            for area in self.table.topology.areas.values()
            for _, tlv in tlvs_in(area, DEMAND_IDS)
            if isinstance(tlv, ClassDemandsTlv) and tlv.dscp == self.traffic_class.dscp
            for demand in tlv.demands
        }


def _island(link_state: LinkState, traffic_class: TrafficClass, before: Island | None) -> Island:
    outsiders = frozenset(link_state.non_transit_routers(traffic_class))
    parts = link_state.topology, outsiders, frozenset(filter(link_state.cannot_be_exit, outsiders))
    return (
        before if before and (before.topology, before.outsiders, before.closed) == parts else Island(*parts)
    )


def _splits_in(area: AreaGraph, tlv: ClassRouteTlv) -> Splits | None:
    splits: dict[int, dict[Edge, float]] = {}
    for hop in tlv.hops:
        source, target = area.routers.get(hop.router), area.routers.get(hop.neighbor)
        if source is None or target is None or not hop.weight:
            return None
        splits.setdefault(source, {})[Edge(source, hop.interface_id, target)] = hop.weight
    return dict(splits)
