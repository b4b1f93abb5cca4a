"""Decides whether routes change in order or at once, in a way that all routers of an area agree on.

Waiting is free only while the old forwarding delivers. The router next to a failure knows best whether it
does, and if not, floods a request that all converge at once, as plain OSPF would. What the LSDB shows to
everybody, such as a withdrawn prefix, needs no request.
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
from qosd.ospf.states import NeighborState
from qosd.recovery.backup_paths import HOP_LIMIT
from qosd.recovery.capabilities import UNORDERED_LSA_ID, CapabilityTable
from qosd.recovery.links import AreaPart, LinkChange
from qosd.recovery.log import log

_SETTLING = 0.3
_REQUEST_TIME = 1.0
_FLOODING_SKEW = 0.1
_RADIUS_LIFETIME = 1.0


class Convergence:
    """Remembers what has changed lately, and which areas and prefixes converge without order."""

    def __init__(self, context: Context, ospf: Ospf, rib: RibInput, changed: Callable[[], None]) -> None:
        self._context, self._clock, self._ospf, self._rib = context, context.clock, ospf, rib
        self._changed = changed
        self._capabilities = CapabilityTable(ospf.table)
        self.changes: list[LinkChange] = []
        """The links have changed so since `_baseline`, the last table whose routes all went in."""
        self._baseline = ospf.table
        self.changed_areas: set[AreaPart] = set()
        """The last SPF run followed a change in these areas."""
        self._losses: Counter[int] = Counter()
        self._redirected: set[Prefix] = set()
        self._new: set[Prefix] = set()
        self._vanished: set[Prefix] = set()
        self._ordered_from: dict[int, float] = {}
        self._requested_at = self._radius_at = -math.inf
        self._radius = 0.0
        self._has_checked_restart = False
        self._request_timer = Timer(context.clock, self._end_request)
        self._incident_timer = Timer(context.clock, self._end_incident)

    @property
    def busy(self) -> bool:
        resuming = any(time > self._clock.now for time in self._ordered_from.values())
        return resuming or self._request_timer.running or self._incident_timer.running

    @property
    def in_incident(self) -> bool:
        """This is true while the LSAs of a failure may still be arriving."""
        return bool(self._losses)

    @property
    def requested(self) -> bool:
        """This is true while some router, or this one, asks all to converge at once."""
        return self._request_timer.running or bool(self._capabilities.unordered_areas)

    def is_ordered(self, area_id: int) -> bool:
        return not self._request_timer.running and self._clock.now >= self._ordered_from.get(
            area_id, math.inf
        )

    def is_redirected(self, prefix: Prefix) -> bool:
        """Returns whether the prefix's old routes may no longer deliver, though no next hop is down."""
        return prefix in self._redirected

    def is_exempt(self, prefix: Prefix) -> bool:
        """An exempt prefix converges at once, although its area does so in order."""
        return prefix in self._redirected or prefix in self._new

    def on_lsdb_change(self, capabilities: CapabilityTable) -> None:
        before, self._capabilities, now = self._capabilities, capabilities, self._clock.now
        if not self._context.settings.recovery.enabled:
            self._ordered_from = {}
            return
        if before.unordered_areas:
            self._requested_at = now
        # An area stays unordered for a moment, as the stock router that made it so may just have died.
        self._ordered_from = {
            area_id: self._ordered_from.get(area_id) or now + self._settling_time()
            for area_id in capabilities.ordered_areas
        }
        if capabilities.table is before.table:
            return
        if self._ospf.originator.found_old_router_lsa and not self._has_checked_restart:
            self._has_checked_restart = True
            # A neighbour is Full a moment before we are.
            back = {each.router_id for each in self._ospf.neighbors() if each.state >= NeighborState.EXCHANGE}
            if capabilities.links.listing(self._ospf.router_id) - back and not self._ospf.restart.in_progress:
                self.request("this router has restarted, and old routes may still lead through it")
        changes = capabilities.links.changes_since(before.links)
        if not self._rib.pending:
            self.changes, self._baseline = [], before.table
        self.changes += changes
        self.changed_areas = capabilities.links.changed_areas(before.links)
        losses = [each.router for each in changes if each.lost]
        self._losses.update(losses)
        redirected, new = self._with_other_exits(before.table) | self._behind(losses), self._newly_routed()
        if len(losses) < len(changes):
            redirected |= _beyond_the_hop_limit(self._baseline)
        vanished = self._rib.installed[0].keys() - self._rib.computed[0].keys() if losses else set()
        if returned := new & self._vanished:
            # Others may never have seen it go, and would wait on old routes that lead here.
            self.request(f"{min(returned)} was out of reach for a moment")
        if losses or redirected or new:
            # Some routers see the LSAs of one event together and others one by one, and all must agree.
            self._redirected |= redirected
            self._new |= new
            self._vanished |= vanished
            self._incident_timer.start(self._settling_time())
        own = [each for each in changes if each.router == self._ospf.router_id]
        # At start-up every router gains links just as its area becomes ordered, which needs no request.
        if any(each.lost or now < self._requested_at + 2 * self._settling_time() for each in own):
            skew = _FLOODING_SKEW + self._round_trip()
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
            self._ospf.originator.send_now()
        self._request_timer.start(_REQUEST_TIME + self._round_trip())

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

    def _behind(self, losses: list[int]) -> set[Prefix]:
        """Returns the prefixes that depend, as they did before, on a router which has lost several links.

        Either the router is dead, and they are lost anyway, or the backups that lead to it may be broken.
        """
        failing = {each for each in losses if self._losses[each] > 1 and each != self._ospf.router_id}
        tables = self._capabilities.table, self._baseline
        return {
            prefix
            for each in failing
            for prefix in set.intersection(*(_only_through(t, each) for t in tables))
        }

    def _end_incident(self) -> None:
        self._losses, self._redirected, self._new, self._vanished = Counter(), set(), set(), set()
        if not self._rib.pending:
            self._baseline = self._capabilities.table  # An old table can be large.
        self._changed()

    def _settling_time(self) -> float:
        """The LSAs that follow from one event all arrive within this time."""
        return _SETTLING + self._round_trip() + self._clock.overload_backoff

    def _round_trip(self) -> float:
        if self._clock.now > self._radius_at + _RADIUS_LIFETIME:
            self._radius, self._radius_at = self._capabilities.radius, self._clock.now
        return 2 * self._radius


def _only_through(table: RoutingTable, router: int) -> set[Prefix]:
    topology, found = table.topology, set()
    for vertex in topology.vertices_of([router]):
        if table.tree.distance[vertex] < math.inf:
            reachable = table.merge_points.reachable_without(vertex)
            # An external route can have exits that the graph does not show.
            is_abr = topology.router_lsas[router].flags & RouterFlags.BORDER
            found |= {
                prefix
                for prefix, route in table.routes.items()
                if route.next_hops
                and route.vertex not in reachable
                and (route.type < RouteType.EXTERNAL_1 or not (is_abr or prefix in table.externals.exits))
            }
    return found


def _beyond_the_hop_limit(table: RoutingTable) -> set[Prefix]:
    """Returns the prefixes whose routes are too long to deliver. A repaired link may shorten them."""
    if len(table.topology.router_ids) <= HOP_LIMIT:
        return set()
    depths = table.longest(table.topology.graph.hops)
    if max(depths) <= HOP_LIMIT:
        return set()
    return {prefix for prefix, route in table.routes.items() if depths[route.vertex] > HOP_LIMIT}
