"""Decides whether routes change in order or at once, in a way that all routers of an area agree on.

Waiting is free only while the old forwarding delivers. The router next to a failure knows best whether it does,
and if not, floods a request that all converge at once, as plain OSPF would. What the LSDB shows to everybody,
such as a withdrawn prefix, needs no request.
"""

import math
from collections import Counter
from collections.abc import Callable

from packets.addresses import Prefix
from packets.codepoints import LsType, RouterFlags
from packets.qos_lsa import CapabilityTlv, encode_tlv
from qosd.base.offers import RibInput
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.route import RouteType
from qosd.ospf.routing import RoutingTable
from qosd.recovery.capabilities import UNORDERED_LSA_ID, CapabilityTable
from qosd.recovery.links import LinkChange
from qosd.recovery.log import log

_INCIDENT = 2.0
"""The LSAs that follow from one event all come within this time, and the time that they take to cross the area."""
_AFTERMATH = 1.0
_FLOODING_SKEW = 0.1


class Convergence:
    """Remembers what has changed lately, and which areas and prefixes converge without order."""

    def __init__(self, context: Context, ospf: Ospf, rib: RibInput, changed: Callable[[], None]) -> None:
        self._context, self._clock, self._ospf, self._rib, self._changed = (
            context,
            context.clock,
            ospf,
            rib,
            changed,
        )
        self._capabilities = CapabilityTable(ospf.table)
        self.changes: list[LinkChange] = []
        """The links have changed so since the last SPF run whose routes all went in."""
        self._losses: list[tuple[float, int]] = []
        self._unordered: list[tuple[float, set[Prefix]]] = []
        self._ordered_from: dict[int, float] = {}
        self._requested_at = -math.inf
        self._request_timer = Timer(context.clock, self._end_request)
        self._forget_timer = Timer(context.clock, self._forget)

    @property
    def requested(self) -> bool:
        """This is true while some router, or this one, asks all to converge at once."""
        return self._request_timer.running or bool(self._capabilities.unordered_areas)

    def is_ordered(self, area_id: int) -> bool:
        return not self._request_timer.running and self._clock.now >= self._ordered_from.get(
            area_id, math.inf
        )

    def is_exempt(self, prefix: Prefix) -> bool:
        """An exempt prefix converges at once, although its area does so in order."""
        return any(prefix in prefixes for _, prefixes in self._unordered)

    def on_lsdb_change(self, capabilities: CapabilityTable) -> None:
        before, self._capabilities, now = self._capabilities, capabilities, self._clock.now
        if before.unordered_areas:
            self._requested_at = now
        # An area stays unordered for a moment, as the stock router that made it so may just have died.
        self._ordered_from = {
            area_id: self._ordered_from.get(area_id, now + _AFTERMATH)
            for area_id in capabilities.ordered_areas
        }
        if capabilities.table is before.table:
            return
        changes = capabilities.links.changes_since(before.links)
        self.changes = (self.changes if self._rib.pending else []) + changes
        self._losses += [(now, each.router) for each in changes if each.lost]
        exempt = (
            self._with_other_exits(before.table)
            | self._newly_routed()
            | self._behind_failing_routers(changes)
        )
        if exempt:
            self._unordered.append((now + _INCIDENT, exempt))
        self._forget()
        own = [each for each in changes if each.router == self._ospf.router_id]
        # At start-up every router gains links just as its area becomes ordered, and must not set off the others.
        if any(each.lost or now < self._requested_at + _INCIDENT for each in own):
            skew = _FLOODING_SKEW + 2 * capabilities.radius
            if any(abs(now - time) < skew for time in self._ordered_from.values()):
                self.request("a link changed just as ordered updates resume")

    def request(self, reason: str) -> None:
        """Asks all routers of this router's areas to converge at once for a while."""
        if not self._request_timer.running:
            self._context.log.counters["recovery.unordered_requests"] += 1
            log(self._context, f"all routers are asked to converge at once ({reason})")
            # A router that does not know this LSA's ID reads it as recovery without ordered updates.
            body = encode_tlv(CapabilityTlv(self._capabilities.own_flags_without_order))
            key = LsType.QOS, UNORDERED_LSA_ID, self._ospf.router_id
            self._ospf.originator.publish(
                "unordered", {(area.lsdb, key): body for area in self._ospf.areas.values()}
            )
        self._request_timer.start(_AFTERMATH + 2 * self._capabilities.radius)

    def _end_request(self) -> None:
        self._ospf.originator.publish("unordered", {})
        self._changed()

    def _with_other_exits(self, before: RoutingTable) -> set[Prefix]:
        """Returns the prefixes that have lost an exit, or whose routes now have another type or area."""
        table, found = self._capabilities.table, set()
        areas = {each.area.lsdb: area_id for area_id, each in table.topology.areas.items()}
        for lsdb, prefixes in table.withdrawals.prefixes.items():
            routes = ((prefix, table.routes[prefix]) for prefix in prefixes & table.routes.keys())
            found |= {prefix for prefix, route in routes if areas.get(lsdb, route.area) == route.area}
        if len(areas) > 1 or any(each.summaries for each in table.topology.areas.values()):
            old = before.routes
            found |= {
                prefix
                for prefix, route in table.routes.items()
                if prefix in old and (old[prefix].type, old[prefix].area) != (route.type, route.area)
            }
        return found

    def _newly_routed(self) -> set[Prefix]:
        """No packet can be caught between old routes and new, unless a shorter prefix has taken it so far."""
        installed = self._rib.installed[0]
        new = self._rib.computed[0].keys() - installed.keys()
        lengths = {prefix.length for prefix in installed} if new else set()
        return {
            prefix
            for prefix in new
            if not any(
                length < prefix.length and Prefix.of(prefix.address, length) in installed
                for length in lengths
            )
        }

    def _behind_failing_routers(self, changes: list[LinkChange]) -> set[Prefix]:
        """Returns the prefixes that depend on a router which has lost several links.

        Either the router is dead, and they are lost anyway, or the backups that lead to it may be broken.
        """
        table, counts = self._capabilities.table, Counter(router for _, router in self._losses)
        topology, found = table.topology, set()
        failing = {each.router for each in changes if each.lost and counts[each.router] > 1} - {
            self._ospf.router_id
        }
        for vertex in topology.vertices_of(failing):
            if table.tree.distance[vertex] < math.inf:
                reachable = table.merge_points.reachable_without(vertex)
                is_abr = topology.router_lsas[topology.router_ids[vertex]].flags & RouterFlags.BORDER
                found |= {
                    prefix
                    for prefix, route in table.routes.items()
                    if route.next_hops
                    and route.vertex not in reachable
                    and (route.type < RouteType.EXTERNAL_1 or not (is_abr or prefix in table.externals.exits))
                }
        return found

    def _forget(self) -> None:
        now = self._clock.now
        self._losses = [each for each in self._losses if each[0] + _INCIDENT > now]
        self._unordered = [each for each in self._unordered if each[0] > now]
        if self._unordered or self._losses:
            self._forget_timer.fire_within(_INCIDENT / 2)
