"""The external routes that this router advertises: redistributed ones, and those translated from an NSSA.

RFC 2328 12.4.4, RFC 5340 4.4.3.6 and 4.4.3.7, RFC 3101 2.4 and 3.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from packets.addresses import DEFAULT_ROUTE, Prefix, format_id
from packets.codepoints import LsType, PrefixOptions, RouterFlags
from packets.lsa_bodies import ExternalLsa, PrefixEntry
from qosd.base.timers import Timer
from qosd.config.ospf import ExternalSettings, RouteSource
from qosd.context import Context
from qosd.ospf.area import LAST_RESORT_COST, Area
from qosd.ospf.external_routes import ExternalAttributes
from qosd.ospf.lsa_ids import LsaIds
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable

_TRANSLATOR_STABILITY = 40.0  # RFC 3101 appendix D
_BATCH_SIZE = 200
_BATCH_INTERVAL = 0.002


class _AsbrRole(NamedTuple):
    """The router's position among its areas. A change of it may change every external LSA."""

    is_abr: bool
    in_normal_area: bool
    forwarding_addresses: dict[Area, int | None]
    """Each NSSA has its own forwarding address."""


class Redistribution:
    """Originates AS-external-LSAs and NSSA-LSAs as an ASBR, and translates NSSA-LSAs as an ABR."""

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self.prefixes: dict[Prefix, ExternalAttributes] = {}
        """The prefixes that this router redistributes itself. Translated ones are not among them."""
        self._kernel_routes: Mapping[Prefix, RouteSource] | None = None
        self._translated: dict[Prefix, ExternalAttributes] = {}
        self._default_costs: dict[Area, int] = {}
        self._elected: set[int] = set()
        self._deposed_at: dict[int, float] = {}
        self._role = _AsbrRole(False, False, {})
        self._connected: set[Prefix] = set()
        self._stale, self._role_known = True, False
        self._queue: deque[Prefix] = deque()
        self._queue_timer = Timer(context.clock, self._process_queue)
        self._ids = LsaIds()
        self._stability_timer = Timer(context.clock, ospf.on_local_change)

    @property
    def translating(self) -> set[int]:
        return self._elected | self._deposed_at.keys()

    def flags(self, area: Area) -> int:
        """Returns the Router-LSA's E-bit and Nt-bit. Every ABR of an NSSA sets the E-bit (RFC 3101 3.1)."""
        ospf = self._ospf
        if not (area.external_routing or area.is_nssa):
            return 0
        is_nssa_abr = ospf.is_abr and any(each.is_nssa and each.active for each in ospf.areas.values())
        always = is_nssa_abr and area.settings.translator == "always"
        return (
            RouterFlags.EXTERNAL * bool(self._context.settings.externals or is_nssa_abr)
            | RouterFlags.TRANSLATOR * always
        )

    @property
    def busy(self) -> bool:
        """Redistribution is busy until the kernel's routes are read and all LSAs are published."""
        unread = self._kernel_routes is None and any(each.source for each in self._context.settings.externals)
        return unread or self._stale or bool(self._queue)

    def set_kernel_routes(self, routes: Mapping[Prefix, RouteSource]) -> None:
        before, self._kernel_routes = self._kernel_routes, routes
        if routes != before and any(each.source for each in self._context.settings.externals):
            self._stale = True
            self._ospf.on_local_change()

    def on_settings_change(self) -> None:
        self._stale, self._role_known = True, False

    def on_interface_change(self) -> None:
        ospf, old = self._ospf, self.prefixes
        forwarding_addresses = {
            area: _forwarding_address(area) for area in ospf.areas.values() if area.is_nssa
        }
        normal = [area for area in ospf.areas.values() if area.external_routing]
        # An ABR without an adjacency in a normal area needs another ABR to translate its routes.
        in_normal_area = any(area.has_adjacency if forwarding_addresses else area.active for area in normal)
        role = _AsbrRole(ospf.is_abr, in_normal_area, forwarding_addresses)
        connected = {prefix for each in ospf.interfaces.values() for prefix in each.prefixes}
        if self._stale or connected != self._connected:
            self._stale, self._connected, self.prefixes = False, connected, {}
            for wanted in reversed(self._context.settings.externals):  # The first match decides.
                attributes = ExternalAttributes(
                    ospf.router_id, None, wanted.type == 2, wanted.metric, wanted.tag, False
                )
                self.prefixes |= dict.fromkeys(self._matching(wanted), attributes)
            for prefix in connected:
                self.prefixes.pop(prefix, None)
        if role != self._role or not self._role_known:
            self._role, self._role_known = role, True
            self._enqueue({DEFAULT_ROUTE: None} | old | self.prefixes | self._translated)
        elif old is not self.prefixes:
            self._enqueue(_differences(old, self.prefixes))

    def on_routes_change(self, table: RoutingTable) -> None:
        now = self._context.clock.now
        nssas = [area for area in self._ospf.areas.values() if area.is_nssa and table.is_abr]
        # Where an NSSA's own router gives us our default, ours must not draw that traffic back.
        default = table.routes.get(DEFAULT_ROUTE)
        costs = {
            area: LAST_RESORT_COST if default and default.area == area.id else area.default_cost
            for area in nssas
        }
        if costs != self._default_costs:
            self._default_costs = costs
            self._enqueue([DEFAULT_ROUTE])
        elected = {area.id for area in nssas if self._wins_election(area, table)}
        # A translator that is replaced goes on for a while, so that the routes never lapse.
        deposed_at = dict.fromkeys(self._elected, now) | self._deposed_at
        self._elected, self._deposed_at = elected, {}
        for area in nssas:
            left = deposed_at.get(area.id, -math.inf) + _TRANSLATOR_STABILITY - now
            if area.id not in elected and left > 0:
                self._deposed_at[area.id] = deposed_at[area.id]
                self._stability_timer.fire_within(left + 0.001)
        translated: dict[Prefix, ExternalAttributes] = {}
        for area_id in sorted(self.translating):
            translated |= table.externals.translatable(area_id)
        if translated != self._translated:
            self._enqueue(_differences(self._translated, translated))
            self._translated = translated

    def _matching(self, wanted: ExternalSettings) -> Iterator[Prefix]:
        listed = [each.prefix for each in wanted.prefixes]
        if wanted.source is None:
            yield from listed
            return
        for prefix, source in (self._kernel_routes or {}).items():
            # A default route draws everybody's traffic, so it must be asked for by name.
            matches = any(each.covers(prefix) for each in listed) if listed else prefix != DEFAULT_ROUTE
            if source == wanted.source and matches:
                yield prefix

    def _wins_election(self, area: Area, table: RoutingTable) -> bool:
        """Runs the NSSA translator election (RFC 3101 3.1)."""
        lsas = table.topology.areas[area.id].router_lsas
        return area.settings.translator == "always" or not any(
            router > self._ospf.router_id or lsas[router].flags & RouterFlags.TRANSLATOR
            for router in table.routers_with(RouterFlags.BORDER, area.id)
            if router in table.asbrs
        )

    def _enqueue(self, prefixes: Iterable[Prefix]) -> None:
        self._queue += prefixes
        self._queue_timer.fire_within(0)

    def _process_queue(self) -> None:
        """Handles one batch of prefixes, since there may be a hundred thousand."""
        ospf, role = self._ospf, self._role
        for _ in range(min(len(self._queue), _BATCH_SIZE)):
            prefix = self._queue.popleft()
            lsas = {(ospf.as_lsdb, LsType.AS_EXTERNAL): self._as_external(prefix, role)}
            for area, forwarding_address in role.forwarding_addresses.items():
                lsa = self._nssa_external(prefix, area, forwarding_address, role)
                lsas[area.lsdb, LsType.NSSA] = lsa
            ls_id = self._ids.take(prefix)
            for (lsdb, ls_type), lsa in lsas.items():
                ospf.originator.publish_one(
                    "externals", (lsdb, (ls_type, ls_id, ospf.router_id)), lsa.encode() if lsa else None
                )
            if not any(lsas.values()):
                self._ids.release(prefix)
        if self._queue:
            self._queue_timer.start(_BATCH_INTERVAL)

    def _as_external(self, prefix: Prefix, role: _AsbrRole) -> ExternalLsa | None:
        if not role.in_normal_area:
            return None
        attributes = self.prefixes.get(prefix) or self._translated.get(prefix)
        return attributes and ExternalLsa(
            attributes.type_2,
            attributes.metric,
            PrefixEntry(prefix),
            attributes.forwarding_address,
            attributes.tag,
        )

    def _nssa_external(
        self, prefix: Prefix, area: Area, forwarding_address: int | None, role: _AsbrRole
    ) -> ExternalLsa | None:
        """RFC 3101 2.3 and 2.4."""
        if role.is_abr and prefix == DEFAULT_ROUTE:
            default = ExternalLsa(True, self._default_costs.get(area, LAST_RESORT_COST), PrefixEntry(prefix))
            return default if area.settings.summaries else None
        own = self.prefixes.get(prefix)
        if own is None:
            return None
        if role.in_normal_area:  # We originate the AS-external-LSA ourselves.
            forwarding_address = None
        elif forwarding_address is None:
            fault = "external routes stay inside this NSSA until the router has a global address in it"
            self._context.log.count_fault("ospf.no_forwarding_address", f"area {format_id(area.id)}", fault)
        entry = PrefixEntry(prefix, PrefixOptions.PROPAGATE if forwarding_address else 0)
        return ExternalLsa(own.type_2, own.metric, entry, forwarding_address, own.tag)


def _differences(old: Mapping[Prefix, object], new: Mapping[Prefix, object]) -> list[Prefix]:
    changed = [prefix for prefix, value in new.items() if old.get(prefix) != value]
    return changed + [prefix for prefix in old if prefix not in new]


def _forwarding_address(area: Area) -> int | None:
    """A loopback's address is preferred, then a stub network's (RFC 3101 2.3)."""
    up = [each for each in area.interfaces if each.state is not InterfaceState.DOWN]
    up.sort(key=lambda each: (not each.link.loopback, each.is_active))
    return next((address for each in up for address, _ in each.link.addresses), None)
