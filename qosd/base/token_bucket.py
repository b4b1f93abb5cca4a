"""Bounds how often something may happen."""

from qosd.base.timers import Clock


class TokenBucket:
    """A token bucket that holds so many seconds' worth."""

    def __init__(self, clock: Clock, per_second: float, seconds: float = 1.0) -> None:
        self._clock = clock
        self._cost = 1 / per_second
        self._seconds = seconds
        self._paid_off_at = clock.now

    def take(self, count: int = 1) -> bool:
        paid_off_at = max(self._paid_off_at, self._clock.now) + count * self._cost
        if paid_off_at > self._clock.now + self._seconds:
            return False
        self._paid_off_at = paid_off_at
        return True
