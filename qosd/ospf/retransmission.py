"""The LSAs that a neighbour has yet to acknowledge (RFC 2328 13.6 and 13.7)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from msgspec import Struct

from packets.lsa import LsaHeader, LsaKey
from qosd.base.timers import Timer
from qosd.ospf.batches import updates
from qosd.ospf.lsdb import LsaEntry

if TYPE_CHECKING:
    from qosd.ospf.neighbor import Neighbor

_MAX_BACKOFF = 4  # RFC 4222 2 (3)
_BATCH_SIZE = 500
_BATCH_INTERVAL = 0.05
_OVERLOAD_FACTOR = 2


class _Pending(Struct, gc=False):
    entry: LsaEntry
    due: float
    backoff: int


class RetransmissionList:
    """Resends unacknowledged LSAs to one neighbour, with exponential backoff."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self._clock = neighbor.context.clock
        self._pending: dict[LsaKey, _Pending] = {}
        self._timer = Timer(self._clock, self._retransmit)

    def __len__(self) -> int:
        return len(self._pending)

    def __iter__(self) -> Iterator[LsaKey]:
        return iter(self._pending)

    def __contains__(self, key: LsaKey) -> bool:
        return key in self._pending

    def entries(self) -> Iterator[LsaEntry]:
        return (pending.entry for pending in self._pending.values())

    def add(self, entry: LsaEntry) -> None:
        wait = self._neighbor.interface.settings.retransmit
        self._pending[entry.key] = _Pending(entry, self._clock.now + wait, 1)
        self._timer.fire_within(wait)

    def discard(self, key: LsaKey) -> bool:
        found = self._pending.pop(key, None) is not None
        if found and not self._pending:
            self._timer.stop()
        return found

    def acknowledge(self, header: LsaHeader) -> None:
        key = header.key
        pending = self._pending.get(key)
        if pending and pending.entry.compare_header(header, self._clock.now) == 0:
            self.discard(key)

    def clear(self) -> None:
        self._pending.clear()
        self._timer.stop()

    def _retransmit(self) -> None:
        neighbor, now = self._neighbor, self._clock.now
        # Under overload we send late and read the acknowledgements late (RFC 4222 2 (3)).
        limit = now - _OVERLOAD_FACTOR * self._clock.overload_backoff
        overdue = [pending for pending in self._pending.values() if pending.due <= limit][:_BATCH_SIZE]
        for pending in overdue:
            pending.due = now + neighbor.interface.settings.retransmit * pending.backoff
            pending.backoff = min(2 * pending.backoff, _MAX_BACKOFF)
        for update in updates((pending.entry for pending in overdue), neighbor.interface.max_payload, now):
            neighbor.send(update)
        neighbor.context.log.counters["ospf.lsas_retransmitted"] += len(overdue)
        self._timer.start(
            max(min(pending.due for pending in self._pending.values()) - limit, _BATCH_INTERVAL)
        )
