"""Flushing LSAs that reach MaxAge, and removing them once that is safe (RFC 2328 14)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.flooding import flush
from qosd.ospf.lsdb import LsaEntry

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_SWEEP_INTERVAL = 1.0


class Ageing:
    """Flushes and removes old LSAs. Ages are computed on demand, so nothing runs until an LSA is due."""

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self._flushed: list[LsaEntry] = []
        self._expiry_timer = Timer(context.clock, self._expire)
        self._removal_timer = Timer(context.clock, self._remove)

    def watch(self, entry: LsaEntry) -> None:
        if entry.flushed:
            self._flushed.append(entry)
            self._removal_timer.fire_within(_SWEEP_INTERVAL)
        else:
            self._expiry_timer.fire_within(max(entry.expires_at - self._context.clock.now, _SWEEP_INTERVAL))

    def _expire(self) -> None:
        now = self._context.clock.now
        for entry in [entry for lsdb in self._ospf.lsdbs() for entry in lsdb if not entry.flushed]:
            if entry.expires_at <= now:
                flush(self._ospf, entry, now)
            else:
                self.watch(entry)

    def _remove(self) -> None:
        exchanging = self._ospf.exchanging()
        flushed, self._flushed = self._flushed, []
        for entry in flushed:
            if entry.lsdb.get(entry.key) is not entry:
                continue
            if exchanging or self._unacknowledged(entry):
                self.watch(entry)
            else:
                entry.lsdb.remove(entry.key)
                self._ospf.originator.removed(entry)

    def _unacknowledged(self, entry: LsaEntry) -> bool:
        return any(
            entry.key in neighbor.retransmissions
            for interface in self._ospf.interfaces_of(entry.lsdb)
            for neighbor in interface.neighbors.values()
        )
