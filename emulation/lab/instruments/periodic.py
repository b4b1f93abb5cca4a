"""The background thread of an instrument."""

import threading
from collections.abc import Callable


class Periodic(threading.Thread):
    """Calls `action` every `period` seconds after `start`, and one last time at `stop`."""

    def __init__(self, period: float, action: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self.stopping = threading.Event()
        self._period, self._action = period, action

    def run(self) -> None:
        while not self.stopping.wait(self._period):
            self._action()
        self._action()

    def stop(self) -> None:
        self.stopping.set()
        self.join()
