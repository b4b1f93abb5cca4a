"""Timers on a clock that only the driver advances, so the same code runs in real and virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable

_ON_TIME = 0.005
_LATENESS_DECAY = 1.0
_TOLERATED_LATENESS = 0.25
"""The share of the last second that timers may spend overdue before the router counts as overloaded."""
_MAX_BACKOFF = 2.0


class Clock:
    """The router's time and its queue of timers."""

    def __init__(self, now: float) -> None:
        self.now = now
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._shared_wakeups: list[float] = []
        self._lateness = 0.0
        self._lateness_at = now

    @property
    def overload_backoff(self) -> float:
        """Seconds by which to put off work that is not urgent. It is 0 unless the CPU is overloaded."""
        if self._lateness <= _TOLERATED_LATENESS:
            return 0.0
        return max(self._lateness_now() - _TOLERATED_LATENESS, 0.0) / (1 - _TOLERATED_LATENESS) * _MAX_BACKOFF

    def next_deadline(self) -> float:
        """Returns when the next timer is due, or infinity if none runs."""
        heap = self._heap
        while heap:
            queued_for, _, timer = heap[0]
            if queued_for == timer.deadline == timer.queued_for:
                return queued_for
            heapq.heappop(heap)
            if queued_for == timer.queued_for:
                timer.queued_for = math.inf
                self.enqueue(timer)
        return math.inf

    def fire_next(self) -> None:
        """Runs the earliest timer if it is due."""
        if self.next_deadline() <= self.now:
            timer = heapq.heappop(self._heap)[2]
            if self.now - timer.deadline > _ON_TIME:
                waited = self.now - max(timer.deadline, self._lateness_at)
                self._lateness = self._lateness_now() - math.expm1(-waited / _LATENESS_DECAY)
                self._lateness_at = self.now
            timer.deadline = timer.queued_for = math.inf
            timer.action()

    def enqueue(self, timer: "Timer") -> None:
        # A timer that is put off keeps its place and is queued again when that comes up, so
        # restarting one for every packet does not grow the heap.
        if timer.deadline < timer.queued_for:
            timer.queued_for = timer.deadline
            heapq.heappush(self._heap, (timer.deadline, next(self._order), timer))

    def coalesce(self, earliest: float, latest: float, otherwise: float) -> float:
        """Returns a wake-up time in the range that another timer already has, or else `otherwise`."""
        self._shared_wakeups = [each for each in self._shared_wakeups if each > self.now]
        if found := [each for each in self._shared_wakeups if earliest <= each <= latest]:
            return max(found)
        self._shared_wakeups.append(otherwise)
        return otherwise

    def _lateness_now(self) -> float:
        return self._lateness * math.exp((self._lateness_at - self.now) / _LATENESS_DECAY)


class Timer:
    """A one-shot timer that can be restarted."""

    __slots__ = ("_clock", "action", "deadline", "queued_for")

    def __init__(self, clock: Clock, action: Callable[[], None]) -> None:
        self._clock = clock
        self.action = action
        self.deadline = self.queued_for = math.inf

    @property
    def running(self) -> bool:
        return self.deadline < math.inf

    def start(self, delay: float) -> None:
        self.deadline = self._clock.now + delay
        self._clock.enqueue(self)

    def start_coalesced(self, longest: float, jitter: float) -> None:
        """Fires after `jitter` times `longest`, or as early as half of `longest` to share a wake-up."""
        now = self._clock.now
        self.deadline = self._clock.coalesce(now + longest / 2, now + longest, now + longest * jitter)
        self._clock.enqueue(self)

    def fire_within(self, delay: float) -> None:
        """Starts the timer, unless it is already due sooner."""
        if self._clock.now + delay < self.deadline:
            self.start(delay)

    def stop(self) -> None:
        self.deadline = math.inf
