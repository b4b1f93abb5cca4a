"""The router's counters, and the events that it reports with their time and reason."""

import math
from collections import Counter, deque
from collections.abc import Collection
from typing import Literal, NamedTuple

from packets.addresses import Prefix
from qosd.base.timers import Clock
from qosd.base.token_bucket import TokenBucket

_KEPT_EVENTS = 500
_REPEAT_AFTER = 10.0
_LINE_BURST = 200
_LINES_PER_SECOND = 2

Level = Literal["info", "warning", "error"]
"""An error is a fault in code, ours or a plug-in's. It voids an experiment."""


class LogEvent(NamedTuple):
    time: float
    level: Level
    message: str


class EventLog:
    """The router's counters, and the events that wait for the driver to print them."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.counters: Counter[str] = Counter()
        self.recent: deque[LogEvent] = deque(maxlen=_KEPT_EVENTS)
        self._unreported: deque[LogEvent] = deque(maxlen=_KEPT_EVENTS)
        self._quiet_until: dict[tuple[str, str], float] = {}
        self._rate_limits: dict[str, TokenBucket] = {}

    def record(self, message: str, level: Level = "info") -> None:
        event = LogEvent(self._clock.now, level, message)
        self.recent.append(event)
        self._unreported.append(event)

    def record_rate_limited(self, place: str, message: str) -> None:
        """Records the message, unless its place has used up its burst and its two lines a second."""
        if place not in self._rate_limits:
            self._rate_limits[place] = TokenBucket(self._clock, 1 / _LINES_PER_SECOND, _LINE_BURST)
        if self._rate_limits[place].take():
            self.record(message)
        else:
            self.count_fault("log.lines_left_out", place, "too much happens here to log it all")

    def count_fault(self, counter: str, place: str, message: str, level: Level = "warning") -> None:
        """Counts a fault, and reports it now and then: a neighbour must not be able to fill the log."""
        self.counters[counter] += 1
        if self._clock.now >= self._quiet_until.get((counter, place), -math.inf):
            self._quiet_until[counter, place] = self._clock.now + _REPEAT_AFTER
            self.record(f"{place}: {message}", level)

    def take_events(self) -> list[LogEvent]:
        events = list(self._unreported)
        self._unreported.clear()
        return events


def summarize_prefixes(prefixes: Collection[Prefix]) -> str:
    return f"{min(prefixes)} and {len(prefixes) - 1} more" if len(prefixes) > 1 else str(min(prefixes))
