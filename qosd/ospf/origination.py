"""Keeps the database's copies of our own LSAs equal to what we want to say (RFC 2328 12.4, 13.4)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from packets.codepoints import INITIAL_SEQUENCE, MAX_SEQUENCE
from packets.lsa import Lsa, LsaKey
from qosd.ospf.database import Database, Entry
from qosd.ospf.decoded import Decoded
from qosd.ospf.flooding import flush, install
from qosd.timers import Throttle, Timer

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_REFRESH_TIME = 1800
# In place of MinLSInterval: a failure is told at once, and only a run of changes is slowed.
_BURST = 5
_INTERVAL = 0.5

Slot = tuple[Database, LsaKey]


class _OwnLsa:
    """One LSA that we originate, or once did."""

    def __init__(self, ospf: Ospf, slot: Slot) -> None:
        self._ospf = ospf
        self._database, self._key = slot
        self._installed: Entry | None = None
        self._sequence = INITIAL_SEQUENCE - 1
        self.body: bytes | None = None
        self.throttle = Throttle(ospf.clock, self.bring_in_line, _BURST, _INTERVAL)
        self.refresh_timer = Timer(ospf.clock, self.refresh)

    def bring_in_line(self) -> None:
        ospf = self._ospf
        held = self._database.get(self._key)
        if held and held is self._installed and held.lsa.body == self.body:
            return
        if held:
            self._sequence = held.lsa.header.sequence
        if self.body is None or (held and self._sequence == MAX_SEQUENCE):
            # RFC 2328 12.1.6: the last sequence number must leave every database before the first
            # is used again. `Originator.removed` brings us back here.
            self.refresh_timer.stop()
            if held and not held.flushed:
                flush(ospf, held)
            return
        self._sequence = (
            INITIAL_SEQUENCE if self._sequence == MAX_SEQUENCE else self._sequence + 1 & 0xFFFFFFFF
        )
        lsa = Lsa.build(self._key, self._sequence, self.body)
        # Decoded again, so that we compute from the same rounded figures as everybody else.
        self._installed = Entry(self._database, Decoded(lsa), 0, ospf.clock.now, flooded_in=False)
        install(ospf, self._installed)
        ospf.journal.counters["ospf.lsas_originated"] += 1
        self.refresh_timer.start(_REFRESH_TIME * ospf.random.uniform(0.95, 1.0))

    def refresh(self) -> None:
        self._installed = None
        self.throttle.request()


class Originator:
    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self._own: dict[Slot, _OwnLsa] = {}
        self._published: dict[str, set[Slot]] = {}

    @property
    def pending(self) -> bool:
        return any(own.throttle.pending for own in self._own.values())

    def publish(self, author: str, bodies: Mapping[Slot, bytes]) -> None:
        """Makes `bodies` all that `author` says: what it said before and now leaves out is flushed."""
        for slot, own in self._own.items():
            if slot not in bodies and slot in self._published.get(author, ()):
                own.body = None
                own.throttle.request()
        self._published[author] = set(bodies)
        for slot, body in bodies.items():
            if slot not in self._own:
                self._own[slot] = _OwnLsa(self._ospf, slot)
            own = self._own[slot]
            if own.body != body:
                own.body = body
                own.throttle.request()

    def refresh(self, author: str) -> None:
        """Floods new instances of all that `author` says, changed or not."""
        for slot, own in self._own.items():
            if slot in self._published[author]:
                own.refresh()

    def reclaim(self, database: Database, key: LsaKey) -> None:
        """RFC 2328 13.4: a newer instance of an LSA of ours arrived, from before a restart."""
        self._ospf.journal.counters["ospf.own_lsas_reclaimed"] += 1
        if own := self._own.get((database, key)):
            own.throttle.request()
        elif (held := database.get(key)) and not held.flushed:
            flush(self._ospf, held)

    def removed(self, entry: Entry) -> None:
        own = self._own.get((entry.database, entry.key))
        if own and own.body is not None:
            own.throttle.request()

    def forget(self, database: Database) -> None:
        """Its link is gone."""
        for slot in [slot for slot in self._own if slot[0] is database]:
            own = self._own.pop(slot)
            own.throttle.cancel()
            own.refresh_timer.stop()

    def flush_all(self) -> None:
        for own in self._own.values():
            own.body = None
            own.bring_in_line()
