"""Timers on a clock that only the driver advances, so the same code runs in real and virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable

_ON_TIME = 0.005
_MEMORY = 1.0
_BEARABLE = 0.25
"""For how much of the last second or so timers may have waited. One long computation is less."""
_LONGEST_RESPITE = 2.0


class Clock:
    def __init__(self, now: float) -> None:
        self.now = now
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._meetings: list[float] = []
        self._strain = 0.0
        self._strained_at = now

    @property
    def overload_backoff(self) -> float:
        """How long work that can wait should: 0 unless timers keep running late for want of CPU."""
        if self._strain <= _BEARABLE:
            return 0.0
        return max(self._strain_now() - _BEARABLE, 0.0) / (1 - _BEARABLE) * _LONGEST_RESPITE

    def next_deadline(self) -> float:
        """When a timer is next due; infinity when none runs."""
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
                waited = self.now - max(timer.deadline, self._strained_at)
                self._strain = self._strain_now() - math.expm1(-waited / _MEMORY)
                self._strained_at = self.now
            timer.deadline = timer.queued_for = math.inf
            timer.action()

    def enqueue(self, timer: "Timer") -> None:
        # A timer that is put off keeps its place and is queued again when that comes up, so
        # restarting one for every packet does not grow the heap.
        if timer.deadline < timer.queued_for:
            timer.queued_for = timer.deadline
            heapq.heappush(self._heap, (timer.deadline, next(self._order), timer))

    def meeting(self, earliest: float, latest: float, otherwise: float) -> float:
        """A time between these two that was given out before, if there is one."""
        self._meetings = [each for each in self._meetings if each > self.now]
        if found := [each for each in self._meetings if earliest <= each <= latest]:
            return max(found)
        self._meetings.append(otherwise)
        return otherwise

    def _strain_now(self) -> float:
        return self._strain * math.exp((self._strained_at - self.now) / _MEMORY)


class Timer:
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
        """For periodic work: after `jitter` times `longest`, or as early as half of it to share a wake-up."""
        now = self._clock.now
        self.deadline = self._clock.meeting(now + longest / 2, now + longest, now + longest * jitter)
        self._clock.enqueue(self)

    def fire_within(self, delay: float) -> None:
        """Like `start`, but never puts the timer off."""
        if self._clock.now + delay < self.deadline:
            self.start(delay)

    def stop(self) -> None:
        self.deadline = math.inf


class Throttle:
    """Runs an action as soon as it is asked for, `burst` times, and after that once per `interval`.

    A router that is short of CPU waits longer, so that one run serves more requests.
    """

    def __init__(self, clock: Clock, action: Callable[[], None], burst: int, interval: float) -> None:
        self._clock = clock
        self._action = action
        self._burst = burst
        self.interval = interval
        self._paid_off_at = -math.inf
        self._timer = Timer(clock, self._fire)

    @property
    def pending(self) -> bool:
        return self._timer.running

    def request(self) -> None:
        if self._timer.deadline == math.inf:
            allowance = (self._burst - 1) * self.interval
            self._timer.start(
                max(self._clock.overload_backoff, self._paid_off_at - allowance - self._clock.now)
            )

    def cancel(self) -> None:
        self._timer.stop()

    def _fire(self) -> None:
        self._paid_off_at = max(self._paid_off_at, self._clock.now) + self.interval
        self._action()
