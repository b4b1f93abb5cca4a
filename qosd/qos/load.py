"""Rates from byte counters, and an interface's load."""

import math
from collections import deque
from collections.abc import Mapping

from qosd.base.driver import InterfaceCounters

SAMPLE_INTERVAL = 0.5
"""A driver should pass in the counters at this interval, in seconds."""

# Both windows span about a second, so that a path's traffic and the link's load rise and fall together.
_WINDOW = 0.9
_LOAD_SAMPLES = 3
_SENT, _NO_DSCP_COUNTERS = -1, -2  # These keys stand beside the DSCPs in an interface's totals.
_IDLE_SHARE = 0.01
_QUEUE_SLACK = 0.1


class RateMeter:
    """Turns running totals of bytes into bit/s, over `window` seconds but at most `max_samples` samples."""

    def __init__(self, window: float = _WINDOW, max_samples: int = 64) -> None:
        self._window = window
        self.samples: deque[tuple[float, Mapping[int, int]]] = deque(maxlen=max_samples)
        self.rates: dict[int, int] = {}
        """A total that did not grow has no entry."""

    def add(self, now: float, totals: Mapping[int, int]) -> bool:
        """Returns False, and keeps the old rates, while the samples span no time."""
        samples = self.samples
        samples.append((now, totals))
        while len(samples) > 2 and now - samples[1][0] >= self._window:
            samples.popleft()
        then, before = samples[0]
        if now > then:
            gains = {key: total - before.get(key, 0) for key, total in totals.items()}
            self.rates = {key: round(8 * gain / (now - then)) for key, gain in gains.items() if gain > 0}
        return now > then


class LoadMeter:
    """Measures one interface's outgoing traffic, and the bandwidth that it leaves free."""

    def __init__(self) -> None:
        self._meter = RateMeter(math.inf, _LOAD_SAMPLES)
        self.sent = 0
        """The bit/s that left the interface."""
        self.offered: dict[int, int] | None = None
        """The bit/s of each DSCP that were handed to the interface, including what its queue dropped."""

    def add(self, now: float, traffic: InterfaceCounters) -> None:
        offered = {_NO_DSCP_COUNTERS: 0} if traffic.offered is None else traffic.offered
        totals, samples = {_SENT: traffic.sent, **offered}, self._meter.samples
        if samples and any(totals.get(key, 0) < total for key, total in samples[-1][1].items()):
            samples.clear()  # The counters were reset.
        if self._meter.add(now, totals):
            rates = dict(self._meter.rates)
            self.sent = rates.pop(_SENT, 0)
            self.offered = None if _NO_DSCP_COUNTERS in {*totals, *samples[0][1]} else rates

    def latest_offered(self) -> dict[int, float]:
        """Returns `offered` over the last interval alone."""
        if not self.offered or len(self._meter.samples) < 2:
            return {}
        *_, (then, before), (now, totals) = self._meter.samples
        return {
            dscp: 8 * (totals[dscp] - before.get(dscp, 0)) / (now - then)
            for dscp in self.offered
            if now > then
        }

    @property
    def load(self) -> int:
        return max(self.sent, sum((self.offered or {}).values()))

    def is_idle(self, capacity: int) -> bool:
        return self.free(capacity) == capacity

    def free(self, capacity: int) -> int:
        return _remaining(capacity, self.load)

    def used_by(self, dscp: int) -> int:
        return (self.offered or {}).get(dscp, 0)

    def available(self, capacity: int, ignored: set[int]) -> int:
        """Returns the bandwidth that would be free without the traffic of the ignored DSCPs."""
        if self.offered is None:
            # A class that cannot tell its own traffic from the rest would chase itself off every path.
            return capacity
        others = sum(rate for dscp, rate in self.offered.items() if dscp not in ignored)
        # Traffic that bypasses the IP stack counts too, but a queue that is draining does not.
        unseen = self.sent - sum(self.offered.values())
        return _remaining(capacity, others + (unseen if unseen > _QUEUE_SLACK * capacity else 0))


def _remaining(capacity: int, load: int) -> int:
    # Control packets alone must not make equal links unequal.
    return capacity if load < _IDLE_SHARE * capacity else max(capacity - load, 0)
