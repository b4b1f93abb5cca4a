"""The summary LSAs of an ABR (RFC 2328 12.4.3, RFC 5340 4.4.3.4 and 4.4.3.5)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.codepoints import BACKBONE, LS_INFINITY, LsType
from packets.lsa_bodies import InterAreaPrefixLsa, InterAreaRouterLsa, PrefixEntry
from qosd.ospf.area import Area
from qosd.ospf.lsa_ids import LsaIds
from qosd.ospf.origination import ScopedKey
from qosd.ospf.route import OspfRoute, RouteType

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable


class SummaryOriginator:
    """Publishes Inter-Area-Prefix-LSAs and Inter-Area-Router-LSAs after each SPF run."""

    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self._ids = LsaIds()

    def on_routes_change(self, table: RoutingTable) -> None:
        ospf = self._ospf
        areas = [area for area in ospf.areas.values() if table.is_abr and area.active]
        costs = {area: self._prefixes_for(area, table) for area in areas}
        self._ids.keep_only({prefix for each in costs.values() for prefix in each})
        bodies: dict[ScopedKey, bytes] = {}
        for area in areas:
            for prefix, cost in costs[area].items():
                key = LsType.INTER_AREA_PREFIX, self._ids.take(prefix), ospf.router_id
                bodies[area.lsdb, key] = InterAreaPrefixLsa(cost, PrefixEntry(prefix)).encode()
            for router, route in table.asbrs.items() if area.external_routing else ():
                if _may_advertise(area, route):
                    lsa = InterAreaRouterLsa(table.asbr_options[router], route.cost, router)
                    bodies[area.lsdb, (LsType.INTER_AREA_ROUTER, router, ospf.router_id)] = lsa.encode()
        ospf.originator.publish("summaries", bodies)

    def _prefixes_for(self, area: Area, table: RoutingTable) -> dict[Prefix, int]:
        costs: dict[Prefix, int] = {}
        # A transit area must know the backbone's networks one by one.
        aggregated = {
            source: ranges
            for source, ranges in table.ranges.items()
            if ranges and not (source == BACKBONE and table.is_transit(area.id))
        }
        for prefix, route in table.internal.items() if area.settings.summaries else ():
            if not _may_advertise(area, route):
                continue
            ranged = route.type is RouteType.INTRA_AREA and route.area in aggregated
            covering = table.range_of(route.area, prefix) if ranged else None
            if covering is None:
                costs[prefix] = route.cost
            elif all(covering != each.prefix for each in self._ospf.areas[route.area].settings.hidden_ranges):
                costs[covering] = min(aggregated[route.area][covering], LS_INFINITY - 1)
        # 12.4.3.1, and RFC 3101 2.7: an NSSA that has summaries gets its default as an NSSA-LSA.
        if not area.external_routing and not (area.is_nssa and area.settings.summaries):
            costs[DEFAULT_ROUTE] = area.default_cost
        return costs


def _may_advertise(area: Area, route: OspfRoute) -> bool:
    if route.area == area.id or route.cost >= LS_INFINITY:
        return False
    if route.type is RouteType.INTER_AREA and route.area != BACKBONE:
        return False
    ports = {each.id for each in area.interfaces}
    return not any(hop.interface in ports for hop in route.next_hops)
