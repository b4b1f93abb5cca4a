"""Keeps the database's copies of our own LSAs equal to what we want to say (RFC 2328 12.4, 13.4)."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING

from packets.codepoints import INITIAL_SEQUENCE, MAX_SEQUENCE
from packets.lsa import Lsa, LsaKey
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.ospf.decoded import Decoded
from qosd.ospf.flooding import flush, install
from qosd.ospf.lsdb import LsaEntry, Lsdb

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_REFRESH_TIME = 1800
_REFRESH_EARLY = 90  # LSAs that are due this close together are refreshed together.
# In place of MinLSInterval: a failure is told at once, and only a run of changes is slowed.
_BURST = 5
_INTERVAL = 0.5
_LSAS_PER_TURN = 200
_BETWEEN_TURNS = 0.002
_UNACKNOWLEDGED = 4000  # With more than this, a neighbour is not keeping up (RFC 4222 2 (4)).
_WHILE_BEHIND = 0.05
_REMEMBERED = 120  # A neighbour may hold a flushed instance for a while after we have dropped it.

Slot = tuple[Lsdb, LsaKey]


class Originator:
    """There may be a hundred thousand LSAs, so none has a timer or an object of its own."""

    def __init__(self, ospf: Ospf) -> None:
        self._ospf = ospf
        self._said: dict[str, dict[Slot, bytes]] = {}
        self._queue: deque[Slot] = deque()
        self._waiting: dict[Slot, bool] = {}
        """Those that are queued or slowed, each with whether it needs a new instance even if unchanged."""
        self._slowed: list[Slot] = []
        self._rate_limits: dict[Slot, TokenBucket] = {}
        self._gone: dict[Slot, tuple[int, float]] = {}
        self._timer = Timer(ospf.clock, self._work)
        self._slow_timer = Timer(ospf.clock, self._requeue)
        self._refresh_timer = Timer(ospf.clock, self._refresh_old)
        self._tidy_timer = Timer(ospf.clock, self._tidy)

    @property
    def pending(self) -> bool:
        return bool(self._waiting)

    def publish(self, author: str, bodies: dict[Slot, bytes]) -> None:
        """Makes `bodies` all that `author` says: what it said before and now leaves out is flushed."""
        before: Mapping[Slot, bytes] = self._said.get(author, {})
        self._said[author] = bodies
        for slot in before:
            if slot not in bodies:
                self._request(slot)
        for slot, body in bodies.items():
            if before.get(slot) != body:
                self._request(slot, urgent=len(bodies) <= _LSAS_PER_TURN)

    def say(self, author: str, slot: Slot, body: bytes | None) -> None:
        """Changes one of the many LSAs of `author`; None flushes it."""
        bodies = self._said.setdefault(author, {})
        if bodies.get(slot) != body:
            if body is None:
                del bodies[slot]
            else:
                bodies[slot] = body
            self._request(slot)

    def refresh(self, author: str) -> None:
        """Floods new instances of all that `author` says, changed or not."""
        for slot in self._said[author]:
            self._request(slot, anew=True)

    def reclaim(self, database: Lsdb, key: LsaKey) -> None:
        """RFC 2328 13.4: a newer instance of an LSA of ours arrived, from before a restart."""
        self._ospf.log.counters["ospf.own_lsas_reclaimed"] += 1
        if self._body((database, key)) is not None or self._ospf.restart.in_progress:
            self._request((database, key))
        else:
            self._bring_in_line((database, key), anew=False)

    def removed(self, entry: LsaEntry) -> None:
        slot = entry.lsdb, entry.key
        if slot in self._rate_limits:
            self._gone[slot] = entry.lsa.header.sequence, self._ospf.clock.now + _REMEMBERED
            self._tidy_timer.fire_within(_REMEMBERED)
        if self._body(slot) is not None:
            self._request(slot)

    def resume(self) -> None:
        """After a pause. If that was a graceful restart, the LSAs from before give way (RFC 3623 2.3)."""
        self._timer.fire_within(0)

    def forget(self, database: Lsdb) -> None:
        """Its link or its area is gone."""
        for bodies in self._said.values():
            for entry in database:
                bodies.pop((database, entry.key), None)
            for slot in self._waiting:
                if slot[0] is database:
                    bodies.pop(slot, None)

    def flush_all(self, database: Lsdb) -> None:
        self.forget(database)
        own = self._ospf.router_id
        for entry in [each for each in database if each.key[2] == own and not each.flushed]:
            flush(self._ospf, entry)

    def _body(self, slot: Slot) -> bytes | None:
        for bodies in self._said.values():
            if slot in bodies:
                return bodies[slot]
        return None

    def _request(self, slot: Slot, *, anew: bool = False, urgent: bool = False) -> None:
        if self._ospf.restart.is_alone_in(slot[0]):
            self._bring_in_line(slot, anew=anew)
            return
        if slot not in self._waiting:
            if len(self._queue) < _LSAS_PER_TURN:
                self._queue.append(slot)
                self._timer.fire_within(0)
            elif urgent:
                self._queue.appendleft(slot)
                self._timer.fire_within(0)
            else:
                self._queue.append(slot)
        self._waiting[slot] = anew or self._waiting.get(slot, False)

    def _work(self) -> None:
        if self._ospf.restart.in_progress or self._ospf.held.running:
            return
        for _ in range(min(len(self._queue), _LSAS_PER_TURN)):
            slot = self._queue.popleft()
            wait = self._rate_limits[slot].wait() if slot in self._rate_limits else 0.0
            if wait > 1e-9:
                self._slowed.append(slot)
                self._slow_timer.fire_within(wait)
            else:
                self._bring_in_line(slot, anew=self._waiting.pop(slot))
        if self._queue:
            behind = any(len(each.retransmissions) > _UNACKNOWLEDGED for each in self._ospf.all_neighbors())
            self._timer.start(_WHILE_BEHIND if behind else _BETWEEN_TURNS)
        elif not self._waiting:
            self._waiting = {}  # A dict keeps the memory of its largest size.

    def _requeue(self) -> None:
        self._queue += self._slowed
        self._slowed.clear()
        self._timer.fire_within(0)

    def _bring_in_line(self, slot: Slot, *, anew: bool) -> None:
        ospf, (database, key), body = self._ospf, slot, self._body(slot)
        held = database.get(key)
        if held and not (anew or held.flooded_in or held.flushed) and held.lsa.body == body:
            return
        sequence = held.lsa.header.sequence if held else self._gone.get(slot, (MAX_SEQUENCE,))[0]
        if held and (body is not None or not held.flooded_in):
            self._rate_limits.setdefault(slot, TokenBucket(ospf.clock, _INTERVAL, _BURST)).charge()
            self._tidy_timer.fire_within(_REMEMBERED)
        if body is None or (held and sequence == MAX_SEQUENCE):
            # RFC 2328 12.1.6: the last sequence number must leave every database before the first
            # is used again. `removed` brings us back here.
            if held and not held.flushed:
                flush(ospf, held)
            return
        sequence = INITIAL_SEQUENCE if sequence == MAX_SEQUENCE else sequence + 1 & 0xFFFFFFFF
        # Decoded again, so that we compute from the same rounded figures as everybody else.
        instance = Decoded(Lsa.build(key, sequence, body))
        install(ospf, LsaEntry(database, instance, 0, ospf.clock.now, flooded_in=False))
        ospf.log.counters["ospf.lsas_originated"] += 1
        if not self._refresh_timer.running:
            self._refresh_timer.start(_REFRESH_TIME - _REFRESH_EARLY * ospf.random.random())

    def _refresh_old(self) -> None:
        now = self._ospf.clock.now
        for bodies in self._said.values():
            for slot in bodies:
                if held := slot[0].get(slot[1]):
                    left = held.installed_at + _REFRESH_TIME - now
                    if left <= _REFRESH_EARLY:
                        self._request(slot, anew=True)
                    else:
                        self._refresh_timer.fire_within(left)

    def _tidy(self) -> None:
        now = self._ospf.clock.now
        self._rate_limits = {
            slot: each for slot, each in self._rate_limits.items() if each.full_at > now - _REMEMBERED
        }
        self._gone = {slot: gone for slot, gone in self._gone.items() if gone[1] > now}
        if self._rate_limits or self._gone:
            self._tidy_timer.start(_REMEMBERED)
