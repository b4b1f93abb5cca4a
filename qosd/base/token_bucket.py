"""Rate limits."""

import math
from collections.abc import Callable

from qosd.base.timers import Clock, Timer


class TokenBucket:
    """Holds up to `burst` tokens, and gains one every `interval` seconds. It starts full."""

    __slots__ = ("_burst", "_clock", "full_at", "interval")

    def __init__(self, clock: Clock, interval: float, burst: int) -> None:
        self._clock, self.interval, self._burst = clock, interval, burst
        self.full_at = -math.inf

    def wait(self, count: int = 1) -> float:
        """Returns the seconds until `count` tokens are there, which is 0 or less if they are now."""
        return self.full_at - (self._burst - count) * self.interval - self._clock.now

    def charge(self, count: int = 1) -> None:
        """Removes tokens, going into debt if there are too few."""
        self.full_at = max(self.full_at, self._clock.now) + count * self.interval

    def take(self, count: int = 1) -> bool:
        """Removes tokens and returns True, if there are enough."""
        if enough := count <= self._burst and self.wait(count) <= 0:
            self.charge(count)
        return enough


class Throttle:
    """Runs an action as soon as it is requested, `burst` times, and after that once per `interval`.

    An overloaded router waits longer, so that one run serves more requests.
    """

    def __init__(self, clock: Clock, action: Callable[[], None], burst: int, interval: float) -> None:
        self._clock, self._action = clock, action
        self.bucket = TokenBucket(clock, interval, burst)
        self._timer = Timer(clock, self._fire)

    @property
    def pending(self) -> bool:
        return self._timer.running

    def request(self) -> None:
        if self._timer.deadline == math.inf:
            self._timer.start(max(self._clock.overload_backoff, self.bucket.wait()))

    def cancel(self) -> None:
        self._timer.stop()

    def _fire(self) -> None:
        self.bucket.charge()
        self._action()
