"""What a border router tells each area about the others (RFC 2328 12.4.3, RFC 5340 4.4.3.4 and 4.4.3.5)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.codepoints import BACKBONE, LS_INFINITY, LsType
from packets.lsa_bodies import InterAreaPrefixLsa, InterAreaRouterLsa, PrefixEntry
from qosd.ospf.area import Area
from qosd.ospf.lsa_ids import LsaIds
from qosd.ospf.origination import Slot
from qosd.ospf.route import OspfRoute, RouteType

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable


class Summaries:
    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self._ids = LsaIds()

    def follow_routes(self, table: RoutingTable) -> None:
        ospf = self._ospf
        areas = [area for area in ospf.areas.values() if table.is_abr and area.active]
        costs = {area: self._prefixes_for(area, table) for area in areas}
        self._ids.keep_only({prefix for each in costs.values() for prefix in each})
        bodies: dict[Slot, bytes] = {}
        for area in areas:
            for prefix, cost in costs[area].items():
                key = LsType.INTER_AREA_PREFIX, self._ids.take(prefix), ospf.router_id
                bodies[area.lsdb, key] = InterAreaPrefixLsa(cost, PrefixEntry(prefix)).encode()
            for router, route in table.asbrs.items() if area.takes_externals else ():
                if _is_news_to(area, route):
                    lsa = InterAreaRouterLsa(table.boundary_options[router], route.cost, router)
                    bodies[area.lsdb, (LsType.INTER_AREA_ROUTER, router, ospf.router_id)] = lsa.encode()
        ospf.originator.publish("summaries", bodies)

    def _prefixes_for(self, area: Area, table: RoutingTable) -> dict[Prefix, int]:
        costs: dict[Prefix, int] = {}
        # A transit area must know the backbone's networks one by one.
        condensed = {
            source: ranges
            for source, ranges in table.ranges.items()
            if ranges and not (source == BACKBONE and table.is_transit(area.id))
        }
        for prefix, route in table.internal.items() if area.settings.summaries else ():
            if not _is_news_to(area, route):
                continue
            ranged = route.type is RouteType.INTRA_AREA and route.area in condensed
            covering = table.range_of(route.area, prefix) if ranged else None
            if covering is None:
                costs[prefix] = route.cost
            elif all(covering != each.prefix for each in self._ospf.areas[route.area].settings.hidden_ranges):
                costs[covering] = min(condensed[route.area][covering], LS_INFINITY - 1)
        # 12.4.3.1, and RFC 3101 2.7: an NSSA that has summaries gets its default as an NSSA-LSA.
        if not area.takes_externals and not (area.is_nssa and area.settings.summaries):
            costs[DEFAULT_ROUTE] = area.default_cost
        return costs


def _is_news_to(area: Area, route: OspfRoute) -> bool:
    if route.area == area.id or route.cost >= LS_INFINITY:
        return False
    if route.type is RouteType.INTER_AREA and route.area != BACKBONE:
        return False
    ports = {each.id for each in area.interfaces}
    return not any(hop.interface in ports for hop in route.next_hops)
