"""The routes that AS-external-LSAs and NSSA-LSAs give (RFC 2328 16.4, RFC 3101 2.5)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.codepoints import LsType, PrefixOptions, RouterFlags
from packets.lsa_bodies import ExternalLsa
from qosd.base.driver import NextHop
from qosd.ospf.area import Area
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.route import OspfRoute, RouteType, crosses_backbone, longest_match, offer, usable
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable


class ExternalAttributes(NamedTuple):
    """The fields of an external LSA that decide its route. Thousands of LSAs share a few such values."""

    router: int
    forwarding_address: int | None
    type_2: bool
    metric: int
    tag: int | None
    propagate: bool


_Groups = dict[ExternalAttributes, list[Prefix]]


class ExternalRoutes:
    """Computes the external routes and adds them to a routing table."""

    def __init__(self, ospf: Ospf, table: RoutingTable, previous: ExternalRoutes | None) -> None:
        self._ospf = ospf
        self._groups: dict[Lsdb, tuple[int, _Groups]] = {}
        self._previous_groups = previous._groups if previous else {}
        self._from_nssas: list[tuple[int, ExternalAttributes, OspfRoute, list[Prefix]]] = []
        self._routes = table.routes
        self.exits: dict[Prefix, tuple[int, ...]] = {}
        """A prefix that several ASBRs announce has the vertices of those that are in our areas."""
        self._asbr_vertices: dict[OspfRoute, tuple[int, ...]] = {}
        for attributes, prefixes in self._grouped(ospf.as_lsdb, LsType.AS_EXTERNAL).items():
            self._add(table, attributes, prefixes, table.asbrs.get(attributes.router), None)
        for area in (area for area in ospf.areas.values() if area.is_nssa):
            asbrs = table.routers_with(RouterFlags.EXTERNAL, area.id)
            for attributes, prefixes in self._grouped(area.lsdb, LsType.NSSA).items():
                if table.is_abr and not (attributes.propagate and area.settings.summaries):  # 2.5 (3)
                    prefixes = [each for each in prefixes if each != DEFAULT_ROUTE]
                if route := self._add(table, attributes, prefixes, asbrs.get(attributes.router), area):
                    self._from_nssas.append((area.id, attributes, route, prefixes))
        del self._previous_groups

    def translatable(self, area_id: int) -> dict[Prefix, ExternalAttributes]:
        """Returns the NSSA-LSAs that are in use and have the P-bit set (RFC 3101 3.2 (1))."""
        return {
            prefix: attributes
            for area, attributes, route, prefixes in sorted(self._from_nssas, key=lambda each: each[1].router)
            if area == area_id and attributes.propagate and attributes.forwarding_address
            for prefix in prefixes
            if prefix in self._routes and self._routes[prefix][:4] == route[:4]
        }

    def _grouped(self, lsdb: Lsdb, ls_type: int) -> _Groups:
        version, groups = self._previous_groups.get(lsdb, (-1, {}))
        if version != lsdb.version(ls_type):
            plain: dict[tuple[int, int | None, bool, int, int | None, bool], list[Prefix]] = {}
            for entry in lsdb.of_type(ls_type):
                lsa, router = entry.contents, entry.key[2]
                foreign = router != self._ospf.router_id
                if foreign and isinstance(lsa, ExternalLsa) and usable(lsa.entry, lsa.metric):
                    propagate = lsa.entry.options & PrefixOptions.PROPAGATE > 0
                    attributes = router, lsa.forwarding_address, lsa.type_2, lsa.metric, lsa.tag, propagate
                    plain.setdefault(attributes, []).append(lsa.entry.prefix)
            groups = {ExternalAttributes(*attributes): prefixes for attributes, prefixes in plain.items()}
        self._groups[lsdb] = lsdb.version(ls_type), groups
        return groups

    def _add(
        self,
        table: RoutingTable,
        attributes: ExternalAttributes,
        prefixes: list[Prefix],
        via: OspfRoute | None,
        nssa: Area | None,
    ) -> OspfRoute | None:
        withdrawals = table.withdrawals
        if attributes.router in withdrawals.asbrs or (attributes.forwarding_address and withdrawals.prefixes):
            withdrawals.prefixes[self._ospf.as_lsdb].update(prefixes)
        if via and attributes.forwarding_address:  # (3)
            via = self._route_to_address(table, attributes.forwarding_address, nssa)
        if via is None:
            return None
        route = via._replace(
            type=RouteType.EXTERNAL_2 if attributes.type_2 else RouteType.EXTERNAL_1,
            type_2_cost=attributes.metric if attributes.type_2 else 0,
            via_backbone=crosses_backbone(via),
            cost=via.cost if attributes.type_2 else via.cost + attributes.metric,
        )
        # Two routers that announce one prefix would each send its traffic to the other.
        routes, own = self._routes, self._ospf.redistribution.prefixes
        is_exit = via.type is RouteType.INTRA_AREA and not attributes.forwarding_address
        vertices = self._asbr_vertices[route] = (route.vertex,) * is_exit
        for prefix in prefixes:
            if prefix not in own and (rival := routes.setdefault(prefix, route)) is not route:
                self.exits[prefix] = self.exits.get(prefix, self._asbr_vertices.get(rival, ())) + vertices
                offer(routes, prefix, route)
        return route

    def _route_to_address(self, table: RoutingTable, address: int, nssa: Area | None) -> OspfRoute | None:
        host = Prefix(address, 128)
        up = [each for each in self._ospf.interfaces.values() if each.state is not InterfaceState.DOWN]
        if any(own == address for each in up for own, _ in each.link.addresses):
            return None
        prefix = longest_match(table.internal, host)
        if prefix is None:
            return None
        route = table.internal[prefix]
        if nssa and (route.type, route.area) != (RouteType.INTRA_AREA, nssa.id):
            return None
        if not (nssa or self._ospf.areas[route.area].external_routing):
            return None
        hops = route.next_hops or tuple(NextHop(each.id, None) for each in up if prefix in each.prefixes)
        hops = tuple(NextHop(hop.interface, hop.address or address) for hop in hops)
        return route._replace(next_hops=hops) if hops else None
