"""Changes routes in an order that cannot loop.

A router changes a route only after every router on its new path has: it waits one step for each
hop of that path. A packet then follows old routes, which do not loop, until it meets a new one,
and from there follows new ones only. A detour or a migration keeps the old routes working meanwhile.
"""

from collections.abc import Callable
from typing import NamedTuple

from packets.addresses import Prefix
from qosd.base.driver import NextHops
from qosd.base.timers import Clock, Timer
from qosd.recovery.migration import RouteKey

Tables = dict[int, dict[Prefix, NextHops]]
"""By DSCP; 0 is best effort."""

_LONGEST_POSTPONEMENT = 2.0  # A network that keeps changing must still converge.


class _Change(NamedTuple):
    next_hops: NextHops | None
    since: float
    due: float


class OrderedUpdate:
    def __init__(self, clock: Clock, changed: Callable[[], None]) -> None:
        self._clock, self._changed = clock, changed
        self.installed: Tables = {0: {}}
        """A table is replaced when it changes, never altered."""
        self.pending: dict[RouteKey, _Change] = {}
        self._timer = Timer(clock, self._step)

    def aim_at(
        self,
        target: Tables,
        wait: Callable[[RouteKey], float],
        meanwhile: Callable[[NextHops], NextHops],
        restarts: Callable[[RouteKey], bool],
    ) -> None:
        """`meanwhile` gives what a waiting route keeps. `restarts` says which count their steps afresh."""
        now = self._clock.now
        pending: dict[RouteKey, _Change] = {}
        at_once: dict[RouteKey, NextHops | None] = {}
        self.installed = {dscp: self.installed.get(dscp, {}) for dscp in target}
        for dscp, routes in target.items():
            installed = self.installed[dscp]
            for prefix in () if installed == routes else installed.keys() | routes.keys():
                key, old, new = (dscp, prefix), installed.get(prefix), routes.get(prefix)
                if old == new:
                    continue
                delay = wait(key)
                if not delay:
                    at_once[key] = new
                    continue
                change = self.pending.get(key) or _Change(new, now, now + delay)
                if restarts(key) or change.next_hops != new:
                    change = _Change(
                        new, change.since, min(now, change.since + _LONGEST_POSTPONEMENT) + delay
                    )
                pending[key] = change._replace(due=min(change.due, now + delay))
                if old and (kept := meanwhile(old)) != old:
                    at_once[key] = kept
        self.pending = pending
        self._install(at_once)

    def _step(self) -> None:
        due = [key for key, change in self.pending.items() if change.due <= self._clock.now]
        self._install({key: self.pending.pop(key).next_hops for key in due})
        self._changed()

    def _install(self, changes: dict[RouteKey, NextHops | None]) -> None:
        for dscp in {dscp for dscp, _ in changes}:
            self.installed[dscp] = dict(self.installed[dscp])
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
