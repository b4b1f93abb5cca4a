"""What all parts of one router share."""

import random

from qosd.base.driver import Outgoing
from qosd.base.log import EventLog
from qosd.base.timers import Clock
from qosd.config.settings import Settings


class Context:
    """The settings, the clock, the log, the random numbers and the packets that wait to be sent."""

    def __init__(self, settings: Settings, now: float, seed: int, epoch: float) -> None:
        self.settings = settings
        self.router_id = int(settings.router_id)
        self.clock = Clock(now)
        self.log = EventLog(self.clock)
        self._seed, self.random = seed, random.Random(seed)
        self.outbox: list[Outgoing] = []
        self.epoch = epoch
        """The Unix time at which the clock read 0."""

    def own_random(self, purpose: str) -> random.Random:
        """Returns a generator whose use leaves the jitter of the other parts' timers as it is."""
        return random.Random(f"{self._seed} {purpose}")

    @property
    def unix_time(self) -> float:
        return self.epoch + self.clock.now
