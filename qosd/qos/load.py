"""An interface's load, from its byte counters."""

from collections import deque

from qosd.base.driver import InterfaceCounters

SAMPLE_INTERVAL = 0.5
"""How often a driver should pass in the counters."""

_SAMPLES = 3  # Rates are averaged over the last second.
_IDLE = 0.01
_QUEUE_SLACK = 0.1


class LoadMeter:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, InterfaceCounters]] = deque(maxlen=_SAMPLES)
        self.sent = 0
        """bit/s that left the interface."""
        self.offered: dict[int, int] | None = None
        """bit/s by DSCP that were handed to it, whether its queue kept them or not."""

    def add(self, now: float, traffic: InterfaceCounters) -> None:
        if self._samples and _went_back(self._samples[-1][1], traffic):
            self._samples.clear()
        self._samples.append((now, traffic))
        then, before = self._samples[0]
        if now <= then:
            return
        scale = 8 / (now - then)
        self.sent = round((traffic.sent - before.sent) * scale)
        self.offered = None
        if traffic.offered is not None and before.offered is not None:
            earlier = before.offered
            self.offered = {
                dscp: round((total - earlier.get(dscp, 0)) * scale) for dscp, total in traffic.offered.items()
            }

    @property
    def load(self) -> int:
        return max(self.sent, sum((self.offered or {}).values()))

    def is_idle(self, capacity: int) -> bool:
        return self.free(capacity) == capacity

    def free(self, capacity: int) -> int:
        return _left(capacity, self.load)

    def used_by(self, dscp: int) -> int:
        return (self.offered or {}).get(dscp, 0)

    def available(self, capacity: int, ignored: set[int]) -> int:
        """What is free when the traffic with these DSCPs is taken away."""
        if self.offered is None:
            # A class that cannot tell its own traffic from the rest would chase itself off every path.
            return capacity
        others = sum(rate for dscp, rate in self.offered.items() if dscp not in ignored)
        # Traffic that bypasses the IP stack counts too, but a queue that is draining does not.
        unseen = self.sent - sum(self.offered.values())
        return _left(capacity, others + (unseen if unseen > _QUEUE_SLACK * capacity else 0))


def _left(capacity: int, load: int) -> int:
    # Control packets alone must not make equal links unequal.
    return capacity if load < _IDLE * capacity else max(capacity - load, 0)


def _went_back(before: InterfaceCounters, after: InterfaceCounters) -> bool:
    offered = after.offered or {}
    return after.sent < before.sent or any(
        offered.get(dscp, 0) < total for dscp, total in (before.offered or {}).items()
    )
