"""Originates, refreshes and flushes this router's own LSAs (RFC 2328 12.4, 13.4)."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING

from packets.codepoints import INITIAL_SEQUENCE, MAX_SEQUENCE, LsType
from packets.lsa import Lsa, LsaKey
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.context import Context
from qosd.ospf.decoded import DecodedLsa
from qosd.ospf.flooding import flush, install
from qosd.ospf.lsdb import LsaEntry, Lsdb

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf

_REFRESH_TIME = 1800
_REFRESH_EARLY = 90  # LSAs that are due this close together are refreshed together.
# A token bucket replaces MinLSInterval: a failure is flooded at once, and only a run of changes waits.
_BURST = 5
_INTERVAL = 0.5
_BATCH_SIZE = 200
_BATCH_INTERVAL = 0.002
_MAX_UNACKNOWLEDGED = 4000  # With more than this, a neighbour is not keeping up (RFC 4222 2 (4)).
_CONGESTED_INTERVAL = 0.05
_SEQUENCE_RETENTION = 120  # A neighbour may hold a flushed instance for a while after we have dropped it.

ScopedKey = tuple[Lsdb, LsaKey]
"""An LSA's key is unique only within its LSDB."""


class Originator:
    """Keeps our LSAs in the LSDBs equal to the bodies that their owners publish.

    There may be a hundred thousand LSAs, so none has a timer of its own.
    """

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self.found_old_router_lsa = False
        """The area still had a Router-LSA from an earlier run of this router."""
        self._desired: dict[str, dict[ScopedKey, bytes]] = {}
        self._queue: deque[ScopedKey] = deque()
        self._pending: dict[ScopedKey, bool] = {}
        """Maps each queued or throttled LSA to True if it needs a new instance even when unchanged."""
        self._throttled: list[ScopedKey] = []
        self._rate_limits: dict[ScopedKey, TokenBucket] = {}
        self._last_sequences: dict[ScopedKey, tuple[int, float]] = {}
        self._timer = Timer(context.clock, self._process_queue)
        self._throttle_timer = Timer(context.clock, self._requeue)
        self._refresh_timer = Timer(context.clock, self._refresh_old)
        self._prune_timer = Timer(context.clock, self._prune)

    @property
    def pending(self) -> bool:
        return bool(self._pending)

    def publish(self, owner: str, bodies: dict[ScopedKey, bytes]) -> None:
        """Replaces all LSAs of `owner`. Those that `bodies` leaves out are flushed."""
        before: Mapping[ScopedKey, bytes] = self._desired.get(owner, {})
        self._desired[owner] = bodies
        for scoped in before:
            if scoped not in bodies:
                self._request(scoped)
        for scoped, body in bodies.items():
            if before.get(scoped) != body:
                self._request(scoped, urgent=len(bodies) <= _BATCH_SIZE)

    def publish_one(self, owner: str, scoped: ScopedKey, body: bytes | None) -> None:
        """Changes a single LSA of `owner`. A body of None flushes it."""
        bodies = self._desired.setdefault(owner, {})
        if bodies.get(scoped) != body:
            if body is None:
                del bodies[scoped]
            else:
                bodies[scoped] = body
            self._request(scoped)

    def refresh(self, owner: str) -> None:
        """Floods new instances of all LSAs of `owner`, changed or not."""
        for scoped in self._desired[owner]:
            self._request(scoped, force=True)

    def reclaim(self, lsdb: Lsdb, key: LsaKey) -> None:
        """Replaces or flushes a received LSA of our own from before a restart (RFC 2328 13.4)."""
        self._context.log.counters["ospf.own_lsas_reclaimed"] += 1
        if key[0] == LsType.ROUTER:
            self.found_old_router_lsa = True
        self._ospf.misconfigurations.on_own_lsa_overwritten(key)
        if self._body((lsdb, key)) is not None or self._ospf.restart.in_progress:
            self._request((lsdb, key))
        else:
            self._originate((lsdb, key), force=False)

    def removed(self, entry: LsaEntry) -> None:
        scoped = entry.lsdb, entry.key
        if scoped in self._rate_limits:
            self._last_sequences[scoped] = (
                entry.lsa.header.sequence,
                self._context.clock.now + _SEQUENCE_RETENTION,
            )
            self._prune_timer.fire_within(_SEQUENCE_RETENTION)
        if self._body(scoped) is not None:
            self._request(scoped)

    def resume(self) -> None:
        """Resumes after a hold or a graceful restart, whose old LSAs are then replaced (RFC 3623 2.3)."""
        self._timer.fire_within(0)

    def send_now(self) -> None:
        """Originates and floods what is queued ahead of all other work, since every router waits for it."""
        if 0 < len(self._queue) <= _BATCH_SIZE and not self._context.clock.overload_backoff:
            self._process_queue()
            for interface in self._ospf.all_interfaces():
                interface.flood_queue.send_all()

    def forget(self, lsdb: Lsdb) -> None:
        """Stops originating into an LSDB whose link or area is gone."""
        for bodies in self._desired.values():
            for entry in lsdb:
                bodies.pop((lsdb, entry.key), None)
            for scoped in self._pending:
                if scoped[0] is lsdb:
                    bodies.pop(scoped, None)

    def flush_all(self, lsdb: Lsdb) -> None:
        self.forget(lsdb)
        own = self._ospf.router_id
        for entry in [each for each in lsdb if each.key[2] == own and not each.flushed]:
            flush(self._ospf, entry, self._context.clock.now)

    def _body(self, scoped: ScopedKey) -> bytes | None:
        for bodies in self._desired.values():
            if scoped in bodies:
                return bodies[scoped]
        return None

    def _request(self, scoped: ScopedKey, *, force: bool = False, urgent: bool = False) -> None:
        if self._ospf.restart.has_no_helper_in(scoped[0]):
            self._originate(scoped, force=force)
            return
        if scoped not in self._pending:
            backlog = len(self._queue) >= _BATCH_SIZE
            (self._queue.appendleft if backlog and urgent else self._queue.append)(scoped)
            if urgent or not backlog:
                self._timer.fire_within(0)
        self._pending[scoped] = force or self._pending.get(scoped, False)

    def _process_queue(self) -> None:
        if self._ospf.restart.in_progress or self._ospf.hold_timer.running:
            return
        for _ in range(min(len(self._queue), _BATCH_SIZE)):
            scoped = self._queue.popleft()
            wait = self._rate_limits[scoped].wait() if scoped in self._rate_limits else 0.0
            if wait > 1e-9:
                self._throttled.append(scoped)
                self._throttle_timer.fire_within(wait)
            else:
                self._originate(scoped, force=self._pending.pop(scoped))
        if self._queue:
            congested = any(
                len(each.retransmissions) > _MAX_UNACKNOWLEDGED for each in self._ospf.all_neighbors()
            )
            self._timer.start(_CONGESTED_INTERVAL if congested else _BATCH_INTERVAL)
        elif not self._pending:
            self._pending = {}  # A dict keeps the memory of its largest size.

    def _requeue(self) -> None:
        self._queue += self._throttled
        self._throttled.clear()
        self._timer.fire_within(0)

    def _originate(self, scoped: ScopedKey, *, force: bool) -> None:
        ospf, (lsdb, key), body = self._ospf, scoped, self._body(scoped)
        current = lsdb.get(key)
        if current and not (force or current.received or current.flushed) and current.lsa.body == body:
            return
        sequence = (
            current.lsa.header.sequence if current else self._last_sequences.get(scoped, (MAX_SEQUENCE,))[0]
        )
        if current and (body is not None or not current.received):
            self._rate_limits.setdefault(scoped, TokenBucket(self._context.clock, _INTERVAL, _BURST)).charge()
            self._prune_timer.fire_within(_SEQUENCE_RETENTION)
        if body is None or (current and sequence == MAX_SEQUENCE):
            # RFC 2328 12.1.6: the last sequence number must leave every database before the first
            # is used again. `removed` brings us back here.
            if current and not current.flushed:
                flush(ospf, current, self._context.clock.now)
            return
        sequence = INITIAL_SEQUENCE if sequence == MAX_SEQUENCE else sequence + 1 & 0xFFFFFFFF
        # Decoding our own LSA makes us compute from the same rounded figures as everybody else.
        instance = DecodedLsa(Lsa.build(key, sequence, body))
        install(ospf, LsaEntry(lsdb, instance, 0, self._context.clock.now, received=False))
        self._context.log.counters["ospf.lsas_originated"] += 1
        if not self._refresh_timer.running:
            self._refresh_timer.start(_REFRESH_TIME - _REFRESH_EARLY * self._context.random.random())

    def _refresh_old(self) -> None:
        now = self._context.clock.now
        for bodies in self._desired.values():
            for scoped in bodies:
                if current := scoped[0].get(scoped[1]):
                    left = current.installed_at + _REFRESH_TIME - now
                    if left <= _REFRESH_EARLY:
                        self._request(scoped, force=True)
                    else:
                        self._refresh_timer.fire_within(left)

    def _prune(self) -> None:
        now = self._context.clock.now
        self._rate_limits = {
            scoped: each
            for scoped, each in self._rate_limits.items()
            if each.full_at > now - _SEQUENCE_RETENTION
        }
        self._last_sequences = {
            scoped: last for scoped, last in self._last_sequences.items() if last[1] > now
        }
        if self._rate_limits or self._last_sequences:
            self._prune_timer.start(_SEQUENCE_RETENTION)
