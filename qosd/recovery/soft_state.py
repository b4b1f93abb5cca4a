"""Soft state: entries expire after 3.5 s, so a lost withdrawal cannot leave stale state."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

from packets.addresses import Prefix
from packets.recovery_messages import Destination
from qosd.base.timers import Clock, Timer
from qosd.ospf.batches import batches

LIFETIME = 3.5

_MAX_LIFETIME = 10.0
_MAX_ENTRIES = 8000
_REPEAT_AFTER = (0.03, 0.09, 0.3)  # News is repeated quickly, in case it is lost.
_REFRESH = 1.0
_DESTINATIONS_PER_PACKET = 40

Subject = TypeVar("Subject")
Key = TypeVar("Key")
Value = TypeVar("Value")


class SoftStateSender(Generic[Subject]):
    """Announces and refreshes the prefixes of each subject, and withdraws those that have ended."""

    def __init__(self, clock: Clock, send: Callable[[Subject, tuple[Destination, ...], bool], None]) -> None:
        self._send = send
        self.current: dict[Subject, set[Prefix]] = {}
        self._ended: dict[Subject, set[Prefix]] = {}
        self._repeats = 0
        self._timer = Timer(clock, self._announce)

    def update(self, wanted: dict[Subject, set[Prefix]]) -> None:
        if wanted == self.current:
            return
        nothing: set[Prefix] = set()
        self._ended = {
            subject: (self._ended.get(subject, nothing) | self.current.get(subject, nothing))
            - wanted.get(subject, nothing)
            for subject in self._ended | self.current
        }
        self.current, self._repeats = wanted, 0
        self._announce()

    def _announce(self) -> None:
        # What holds comes last, so that it wins where an old path and a new one overlap.
        for holds, subjects in ((False, self._ended), (True, self.current)):
            for subject, prefixes in subjects.items():
                for destinations in _packed(prefixes):
                    self._send(subject, destinations, holds)
        if self._repeats < len(_REPEAT_AFTER):
            self._timer.start(_REPEAT_AFTER[self._repeats])
            self._repeats += 1
        else:
            self._ended = {}
            if self.current:
                self._timer.start(_REFRESH)


class SoftStateTable(Generic[Key, Value]):
    """Holds what other routers have announced for as long as they refresh it."""

    def __init__(self, clock: Clock, expired: Callable[[int], None]) -> None:
        """`expired` is told how many entries nobody renewed."""
        self._clock, self._expired = clock, expired
        self.entries: dict[Key, Value] = {}
        self._until: dict[Key, float] = {}
        self._timer = Timer(clock, self._expire)

    def has_room(self, keys: Iterable[Key]) -> bool:
        """Returns whether the keys fit. Refreshing an entry needs no room."""
        return len(self.entries) + sum(key not in self.entries for key in keys) <= _MAX_ENTRIES

    def renew(self, keys: Iterable[Key], value: Value, lifetime: float) -> None:
        lifetime = min(lifetime, _MAX_LIFETIME)
        for key in keys:
            self.entries[key], self._until[key] = value, self._clock.now + lifetime
        self._timer.fire_within(lifetime)

    def forget(self, key: Key) -> bool:
        """Removes the entry, and returns whether there was one."""
        self.entries.pop(key, None)
        return self._until.pop(key, None) is not None

    def _expire(self) -> None:
        now = self._clock.now
        due = [key for key, until in self._until.items() if until <= now]
        for key in due:
            self.forget(key)
        if self._until:
            self._timer.start(min(self._until.values()) - now)
        if due:
            self._expired(len(due))


def prefixes_of(destinations: Iterable[Destination]) -> list[Prefix]:
    return [Prefix(each.address, each.length) for each in destinations]


def _packed(prefixes: set[Prefix]) -> Iterator[tuple[Destination, ...]]:
    destinations = (Destination(prefix.length, prefix.address) for prefix in sorted(prefixes))
    return batches(destinations, lambda _: 1, _DESTINATIONS_PER_PACKET)
