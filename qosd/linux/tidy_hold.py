"""Holds back the label writes that only remove things, since each takes more CPU than an SPF run."""

import asyncio
from collections.abc import Callable

_STALE_LABELS = 0.005  # A label that leads to a dead link must come off soon, so that its packets are routed.
_UNUSED_STATE = 0.1


class TidyHold:
    """Runs for a moment after each loss of carrier, and calls `expired` when a held write may go ahead."""

    def __init__(self, expired: Callable[[], None]) -> None:
        self._expired = expired
        self._timers: dict[float, asyncio.TimerHandle] = {}

    @property
    def running(self) -> bool:
        return bool(self._timers)

    def start(self) -> None:
        for delay in {_STALE_LABELS, _UNUSED_STATE} - self._timers.keys():
            self._timers[delay] = asyncio.get_running_loop().call_later(delay, self._expire, delay)

    def holds(self, *, removes_labels: bool) -> bool:
        return (_STALE_LABELS if removes_labels else _UNUSED_STATE) in self._timers

    def _expire(self, delay: float) -> None:
        del self._timers[delay]
        self._expired()
