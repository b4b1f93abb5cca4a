"""The external routes that this router announces: its own, and those that it passes on from an NSSA.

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
from qosd.ospf.area import LAST_RESORT, Area
from qosd.ospf.external_routes import Terms
from qosd.ospf.lsa_ids import LsaIds
from qosd.ospf.states import InterfaceState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.routing import RoutingTable

_TRANSLATOR_STABILITY = 40.0  # RFC 3101 appendix D
_PREFIXES_PER_TURN = 200
_BETWEEN_TURNS = 0.002


class _Surroundings(NamedTuple):
    """When these change, every LSA may."""

    is_abr: bool
    reaches_all: bool
    forwarders: dict[Area, int | None]
    """For each NSSA."""


class Redistribution:
    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self.prefixes: dict[Prefix, Terms] = {}
        """Our own."""
        self._kernel_routes: Mapping[Prefix, RouteSource] | None = None
        self._translated: dict[Prefix, Terms] = {}
        self._default_costs: dict[Area, int] = {}
        self._elected: set[int] = set()
        self._deposed_at: dict[int, float] = {}
        self._surroundings = _Surroundings(False, False, {})
        self._inside: set[Prefix] = set()
        self._stale, self._surroundings_known = True, False
        self._to_review: deque[Prefix] = deque()
        self._work_timer = Timer(ospf.clock, self._work)
        self._ids = LsaIds()
        self._stability_timer = Timer(ospf.clock, ospf.local_change)

    @property
    def translating(self) -> set[int]:
        return self._elected | self._deposed_at.keys()

    def flags(self, area: Area) -> int:
        """Its bits of the Router-LSA. RFC 3101 3.1: every border router of an NSSA has the E-bit."""
        ospf = self._ospf
        if not (area.takes_externals or area.is_nssa):
            return 0
        borders_nssa = ospf.is_abr and any(each.is_nssa and each.active for each in ospf.areas.values())
        always = borders_nssa and area.settings.translator == "always"
        return (
            RouterFlags.EXTERNAL * bool(ospf.settings.externals or borders_nssa)
            | RouterFlags.TRANSLATOR * always
        )

    @property
    def busy(self) -> bool:
        """Whether it has yet to say all that it wants to."""
        unread = self._kernel_routes is None and any(each.source for each in self._ospf.settings.externals)
        return unread or self._stale or bool(self._to_review)

    def set_kernel_routes(self, routes: Mapping[Prefix, RouteSource]) -> None:
        before, self._kernel_routes = self._kernel_routes, routes
        if routes != before and any(each.source for each in self._ospf.settings.externals):
            self._stale = True
            self._ospf.local_change()

    def follow_settings(self) -> None:
        self._stale, self._surroundings_known = True, False

    def follow_interfaces(self) -> None:
        ospf, old = self._ospf, self.prefixes
        forwarders = {area: _forwarder(area) for area in ospf.areas.values() if area.is_nssa}
        normal = [area for area in ospf.areas.values() if area.takes_externals]
        # Cut off from the rest, a border router needs another to pass its routes on.
        reaches_all = any(area.has_adjacency if forwarders else area.active for area in normal)
        surroundings = _Surroundings(ospf.is_abr, reaches_all, forwarders)
        inside = {prefix for each in ospf.interfaces.values() for prefix in each.prefixes}
        if self._stale or inside != self._inside:
            self._stale, self._inside, self.prefixes = False, inside, {}
            for wanted in reversed(ospf.settings.externals):  # The first that takes a prefix decides.
                terms = Terms(ospf.router_id, None, wanted.type == 2, wanted.metric, wanted.tag, False)
                self.prefixes |= dict.fromkeys(self._taken_by(wanted), terms)
            for prefix in inside:
                self.prefixes.pop(prefix, None)
        if surroundings != self._surroundings or not self._surroundings_known:
            self._surroundings, self._surroundings_known = surroundings, True
            self._review({DEFAULT_ROUTE: None} | old | self.prefixes | self._translated)
        elif old is not self.prefixes:
            self._review(_differences(old, self.prefixes))

    def follow_routes(self, table: RoutingTable) -> None:
        now = self._ospf.clock.now
        nssas = [area for area in self._ospf.areas.values() if area.is_nssa and table.is_abr]
        # Where an NSSA's own router gives us our default, ours must not draw that traffic back.
        default = table.routes.get(DEFAULT_ROUTE)
        costs = {
            area: LAST_RESORT if default and default.area == area.id else area.default_cost for area in nssas
        }
        if costs != self._default_costs:
            self._default_costs = costs
            self._review([DEFAULT_ROUTE])
        elected = {area.id for area in nssas if self._wins_election(area, table)}
        # A translator that is replaced goes on for a while, so that the routes never lapse.
        deposed_at = dict.fromkeys(self._elected, now) | self._deposed_at
        self._elected, self._deposed_at = elected, {}
        for area in nssas:
            left = deposed_at.get(area.id, -math.inf) + _TRANSLATOR_STABILITY - now
            if area.id not in elected and left > 0:
                self._deposed_at[area.id] = deposed_at[area.id]
                self._stability_timer.fire_within(left + 0.001)
        translated: dict[Prefix, Terms] = {}
        for area_id in sorted(self.translating):
            translated |= table.externals.translatable(area_id)
        if translated != self._translated:
            self._review(_differences(self._translated, translated))
            self._translated = translated

    def _taken_by(self, wanted: ExternalSettings) -> Iterator[Prefix]:
        listed = [each.prefix for each in wanted.prefixes]
        if wanted.source is None:
            yield from listed
            return
        for prefix, source in (self._kernel_routes or {}).items():
            # A default route draws everybody's traffic, so it must be asked for by name.
            taken = any(each.covers(prefix) for each in listed) if listed else prefix != DEFAULT_ROUTE
            if source == wanted.source and taken:
                yield prefix

    def _wins_election(self, area: Area, table: RoutingTable) -> bool:
        """RFC 3101 3.1."""
        lsas = table.topology.areas[area.id].first_lsas
        return area.settings.translator == "always" or not any(
            router > self._ospf.router_id or lsas[router].flags & RouterFlags.TRANSLATOR
            for router in table.routers_with(RouterFlags.BORDER, area.id)
            if router in table.asbrs
        )

    def _review(self, prefixes: Iterable[Prefix]) -> None:
        self._to_review += prefixes
        self._work_timer.fire_within(0)

    def _work(self) -> None:
        """A few prefixes at a time, since there may be a hundred thousand."""
        ospf, surroundings = self._ospf, self._surroundings
        for _ in range(min(len(self._to_review), _PREFIXES_PER_TURN)):
            prefix = self._to_review.popleft()
            lsas = {(ospf.as_lsdb, LsType.AS_EXTERNAL): self._as_external(prefix, surroundings)}
            for area, forwarder in surroundings.forwarders.items():
                lsa = self._nssa_external(prefix, area, forwarder, surroundings)
                lsas[area.lsdb, LsType.NSSA] = lsa
            ls_id = self._ids.take(prefix)
            for (database, ls_type), lsa in lsas.items():
                ospf.originator.say(
                    "externals", (database, (ls_type, ls_id, ospf.router_id)), lsa.encode() if lsa else None
                )
            if not any(lsas.values()):
                self._ids.release(prefix)
        if self._to_review:
            self._work_timer.start(_BETWEEN_TURNS)

    def _as_external(self, prefix: Prefix, surroundings: _Surroundings) -> ExternalLsa | None:
        if not surroundings.reaches_all:
            return None
        terms = self.prefixes.get(prefix) or self._translated.get(prefix)
        return terms and ExternalLsa(
            terms.type_2, terms.metric, PrefixEntry(prefix), terms.forwarder, terms.tag
        )

    def _nssa_external(
        self, prefix: Prefix, area: Area, forwarder: int | None, surroundings: _Surroundings
    ) -> ExternalLsa | None:
        """RFC 3101 2.3 and 2.4."""
        if surroundings.is_abr and prefix == DEFAULT_ROUTE:
            default = ExternalLsa(True, self._default_costs.get(area, LAST_RESORT), PrefixEntry(prefix))
            return default if area.settings.summaries else None
        own = self.prefixes.get(prefix)
        if own is None:
            return None
        if surroundings.reaches_all:  # We originate the AS-external-LSA ourselves.
            forwarder = None
        elif forwarder is None:
            fault = "external routes stay inside this NSSA until the router has a global address in it"
            self._ospf.log.count_fault("ospf.no_forwarding_address", f"area {format_id(area.id)}", fault)
        entry = PrefixEntry(prefix, PrefixOptions.PROPAGATE if forwarder else 0)
        return ExternalLsa(own.type_2, own.metric, entry, forwarder, own.tag)


def _differences(old: Mapping[Prefix, object], new: Mapping[Prefix, object]) -> list[Prefix]:
    changed = [prefix for prefix, value in new.items() if old.get(prefix) != value]
    return changed + [prefix for prefix in old if prefix not in new]


def _forwarder(area: Area) -> int | None:
    """RFC 3101 2.3: a loopback's address first, then a stub network's."""
    up = [each for each in area.interfaces if each.state is not InterfaceState.DOWN]
    up.sort(key=lambda each: (not each.link.loopback, each.is_active))
    return next((address for each in up for address, _ in each.link.addresses), None)
