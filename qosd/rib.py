"""The RIB: the one place that decides what is forwarded, and when a change goes in.

The first of these that applies to a packet decides:

1. its label, where an LSP's wins over a detour's;
2. the steering of a named path;
3. the steering of a class onto a detour;
4. the steering of traffic engineering;
5. its class's route, which is recovery's override if there is one, and else the computed route;
6. the best-effort route, which is recovery's override if there is one, and else OSPF's route.

A detour stands in for a next hop of 5 or 6. Labels, steering and detours go in at once. A route goes
in at once too, unless recovery has offered an order of updates. With OSPF's offer alone, this is plain OSPF.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, NextHops
from qosd.base.offers import ClassPrefix, LspOffer, Override, Tables, UpdateOrder, holes
from qosd.base.timers import Timer
from qosd.context import Context

_LONGEST_POSTPONEMENT = 2.0  # A network that keeps changing must still converge.


class _PendingChange(NamedTuple):
    next_hops: NextHops | None
    since: float
    due: float


class Rib:
    """Offers take effect at the next `commit`."""

    def __init__(self, context: Context) -> None:
        self._clock, self._log = context.clock, context.log
        self.computed: Tables = {0: {}}
        self.installed: Tables = {0: {}}
        """The routes in force. A table is replaced when it changes, and never altered."""
        self.pending: dict[ClassPrefix, _PendingChange] = {}
        self.forwarding = Forwarding()
        """It is replaced by a new object whenever it changes."""
        self._ospf_routes: Mapping[Prefix, NextHops] = {}
        self._discards: frozenset[Prefix] = frozenset()
        self._overrides: Mapping[ClassPrefix, Override] = {}
        self._order: UpdateOrder | None = None
        self._rerouted: set[ClassPrefix] = set()
        self._repairs = Forwarding()
        self._lsps = LspOffer(Forwarding(), ())
        self._build_lsps: Callable[[], LspOffer] | None = None
        self._class_tables: Mapping[int, Mapping[Prefix, NextHops]] = {}
        self._routes_offered = self._after_spf = self._routes_changed = self._stale = False
        self._timer = Timer(context.clock, self._install_due_changes)

    def offer_ospf(self, routes: Mapping[Prefix, NextHops], discards: frozenset[Prefix]) -> None:
        """Takes OSPF's routes, in which a connected prefix has no next hops."""
        self._ospf_routes, self._discards = routes, discards
        self.computed = self.computed | {0: {prefix: hops for prefix, hops in routes.items() if hops}}
        self._after_spf = self._routes_offered = self._routes_changed = True

    def offer_classes(self, tables: Tables, rerouted: Collection[ClassPrefix] = ()) -> None:
        """The `rerouted` routes have changed further on, so their waits start again, as after SPF."""
        self._rerouted.update(rerouted)
        self.computed, self._routes_offered = {0: self.computed[0]} | tables, True

    def offer_overrides(self, overrides: Mapping[ClassPrefix, Override], order: UpdateOrder | None) -> None:
        self._overrides, self._order, self._routes_offered = overrides, order, True

    def offer_repairs(self, repairs: Forwarding) -> None:
        """Takes recovery's detours with their labels and steering, and the sources of labels."""
        self._repairs, self._stale = repairs, True

    def offer_lsps(self, build: Callable[[], LspOffer]) -> None:
        """Takes a function, so that a burst of signalling builds the label table only once."""
        self._build_lsps = build

    def commit(self) -> None:
        """Brings `forwarding` up to date with the offers."""
        if self._routes_offered:
            self._schedule_fib_update()
        if self._routes_changed:
            self._update_class_tables()
        if self._build_lsps:
            self._lsps, self._build_lsps, self._stale = self._build_lsps(), None, True
        if self._stale:
            self._stale, repairs, (lsps, engineered) = False, self._repairs, self._lsps
            forwarding = replace(
                repairs,
                labels={**repairs.labels, **lsps.labels},
                steering=(*lsps.steering, *repairs.steering, *engineered),
                classes=self._class_tables,
                best_effort=self.installed[0],
                discards=self._discards,
                path_backups=lsps.path_backups,
                count_demands=lsps.count_demands,
            )
            if forwarding != self.forwarding:
                self.forwarding = forwarding

    def _schedule_fib_update(self) -> None:
        now, order, target = self._clock.now, self._order, dict(self.computed)
        overrides = {key: each for key, each in self._overrides.items() if not self._would_delay(key, each)}
        for dscp in {dscp for dscp, _ in overrides}:
            replaced = {
                prefix: each.next_hops for (owner, prefix), each in overrides.items() if owner == dscp
            }
            target[dscp] = target[dscp] | replaced
        waiting, self.pending = self.pending, {}
        at_once: dict[ClassPrefix, NextHops | None] = {}
        self._routes_changed |= target.keys() != self.installed.keys()
        self.installed = {dscp: self.installed.get(dscp, {}) for dscp in target}
        for dscp, routes in target.items():
            installed = self.installed[dscp]
            for prefix in () if installed == routes else installed.keys() | routes.keys():
                key, old, new = (dscp, prefix), installed.get(prefix), routes.get(prefix)
                if old == new:
                    continue
                if not (order and (delay := overrides[key].delay if key in overrides else order.delay(key))):
                    at_once[key] = new
                    continue
                _, since, due = change = waiting.get(key) or _PendingChange(new, now, now + delay)
                restarts = key in self._rerouted or (self._after_spf and order.restarts(key))
                if change.next_hops != new or (restarts and key not in overrides):
                    due = min(now, since + _LONGEST_POSTPONEMENT) + delay
                self.pending[key] = _PendingChange(new, since, min(due, now + delay))
                if old and (kept := order.interim_next_hops(old)) != old:
                    at_once[key] = kept
        self._routes_offered = self._after_spf = False
        self._rerouted.clear()
        self._install(at_once)

    def _would_delay(self, key: ClassPrefix, override: Override) -> bool:
        """The routers upstream count on a computed route's turn, so no override may put that off."""
        change = self.pending.get(key)
        return (
            change is not None
            and override.next_hops != change.next_hops == self.computed[key[0]].get(key[1])
            and change.due < self._clock.now + override.delay
        )

    def _install_due_changes(self) -> None:
        due = [key for key, change in self.pending.items() if change.due <= self._clock.now]
        self._install({key: self.pending.pop(key).next_hops for key in due})

    def _install(self, changes: dict[ClassPrefix, NextHops | None]) -> None:
        for dscp in {dscp for dscp, _ in changes}:
            self.installed[dscp], self._routes_changed = dict(self.installed[dscp]), True
        for (dscp, prefix), next_hops in changes.items():
            if next_hops:
                self.installed[dscp][prefix] = next_hops
            else:
                # It may be gone already: a next hop that fails is dropped without waiting its turn.
                self.installed[dscp].pop(prefix, None)
        if self.pending:
            self._timer.start(min(change.due for change in self.pending.values()) - self._clock.now)
        else:
            self._timer.stop()

    def _update_class_tables(self) -> None:
        """Gives each class an empty route for every longer prefix that its routes would capture."""
        tables = {
            dscp: routes | dict.fromkeys(holes(routes, chain(self._ospf_routes, self._discards)), ())
            for dscp, routes in self.installed.items()
            if dscp
        }
        if tables != self._class_tables:
            self._log.counters["qos.class_route_changes"] += 1
            self._class_tables = tables
        self._routes_changed, self._stale = False, True
