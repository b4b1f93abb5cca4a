"""Models the queues of plan/shaping.py: EF first, then AF and default at 4 to 1, behind one token bucket."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from emulation.plan.shaping import BURST_SECONDS, FULL_FRAME, queue_bytes

EF = 46
EXPEDITED, ASSURED, DEFAULT = range(3)
WEIGHTS = {ASSURED: 4, DEFAULT: 1}

_CS1 = 8

T = TypeVar("T")


def queue_of(dscp: int) -> int:
    return EXPEDITED if dscp == EF else ASSURED if _CS1 < dscp < 40 else DEFAULT


class Shaper(Generic[T]):
    """Shapes one direction of a link. As in HTB, a frame leaves whole once the bucket is not in debt."""

    def __init__(self, at: Callable[[float, Callable[[], None]], None], send: Callable[[T], None]) -> None:
        self._at = at
        self._send = send
        self._queues: list[deque[tuple[T, int]]] = [deque(), deque(), deque()]
        self._held = [0, 0, 0]
        self._served = dict.fromkeys(WEIGHTS, 0.0)
        self._free_at = float("-inf")
        self._wakeup: float | None = None
        self._byte_time = self._burst_time = self._limit = 0.0

    def resize(self, bandwidth: int, frames: int | None) -> None:
        self._byte_time = 8 / bandwidth
        self._burst_time = max(2 * FULL_FRAME * self._byte_time, BURST_SECONDS)
        self._limit = queue_bytes(bandwidth, frames)

    def charge(self, now: float, size: int) -> None:
        """Takes the tokens for a frame that leaves now, as control packets always do."""
        self._free_at = max(self._free_at, now - self._burst_time) + size * self._byte_time

    def offer(self, now: float, frame: T, size: int, queue: int) -> None:
        if self._wakeup is None and self._free_at <= now:
            self.charge(now, size)
            self._send(frame)
        elif self._held[queue] + size <= self._limit:
            self._queues[queue].append((frame, size))
            self._held[queue] += size
            if self._wakeup is None:
                self._sleep()

    def waiting_time(self, queue: int) -> float:
        """Returns how long a frame would wait in the queue, if the other queues stayed as they are."""
        held = self._held
        ahead = held[queue]
        if queue != EXPEDITED:
            (rival,) = WEIGHTS.keys() - {queue}
            ahead += held[EXPEDITED] + min(held[rival], held[queue] * WEIGHTS[rival] // WEIGHTS[queue])
        return ahead * self._byte_time

    def _sleep(self) -> None:
        self._wakeup = self._free_at
        self._at(self._wakeup, self._wake)

    def _wake(self) -> None:
        now, self._wakeup = self._wakeup or 0.0, None
        if self._free_at <= now:
            frame, size = self._take()
            self.charge(now, size)
            self._send(frame)
        if any(self._held):
            self._sleep()

    def _take(self) -> tuple[T, int]:
        held, served = self._held, self._served
        contended = not held[EXPEDITED] and held[ASSURED] and held[DEFAULT]
        if contended:
            queue = ASSURED if served[ASSURED] <= served[DEFAULT] else DEFAULT
        else:
            queue = EXPEDITED if held[EXPEDITED] else ASSURED if held[ASSURED] else DEFAULT
        frame, size = self._queues[queue].popleft()
        held[queue] -= size
        if contended:
            served[queue] += size / WEIGHTS[queue]
        return frame, size
