"""An answer that the router gives later."""

from collections.abc import Callable
from typing import Any

from qosd.base.errors import UserError


class Pending:
    """A future answer. The driver runs the router until it is `done` and the forwarding state is in place."""

    def __init__(self) -> None:
        self._outcome: dict[str, Any] | UserError | None = None
        self._callbacks: list[Callable[[], None]] = []

    @property
    def done(self) -> bool:
        return self._outcome is not None

    def finish(self, outcome: dict[str, Any] | UserError) -> None:
        self._outcome = outcome
        while self._callbacks:
            self._callbacks.pop(0)()

    def when_done(self, callback: Callable[[], None]) -> None:
        """Registers a callback. It may run inside the router, so it must not call the router."""
        if self.done:
            callback()
        else:
            self._callbacks.append(callback)

    def result(self) -> dict[str, Any]:
        """Returns the answer, or raises UserError for a refusal."""
        if isinstance(self._outcome, dict):
            return self._outcome
        raise self._outcome or UserError("the router has not answered")
