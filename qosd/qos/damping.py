"""Damps a link's figure, so that a class leaves a link at once and returns only when it has stayed good."""

import math

_FIRST_HOLD, _LONGEST_HOLD, _BACKOFF = 1.0, 32.0, 4
_FLAP_MEMORY = 30.0
_SAMPLING_SLACK = 0.1


class Damper:
    """Follows a figure for which more is worse. Each flap lengthens the hold, as in route flap damping."""

    def __init__(self) -> None:
        self.value = 0.0
        self._hold = _FIRST_HOLD
        self._better_since: float | None = None
        self._improved_at: float | None = -math.inf
        """It is None once the figure has clearly worsened again."""

    @property
    def at_rest(self) -> bool:
        return not self.value

    def update(self, now: float, sample: float, *, rise: float, fall: float) -> None:
        """Ignores a sample within `rise` above the value or `fall` below it, unless it is 0."""
        if sample < self.value - fall or sample == 0 < self.value:
            if self._better_since is None:
                self._better_since = now
            if now - self._better_since < self._hold - _SAMPLING_SLACK:
                return
            self.value, self._improved_at = sample, now
        elif sample > self.value + rise:
            if sample > self.value + fall and self._improved_at is not None:
                flapped = now - self._improved_at < _FLAP_MEMORY
                self._hold = min(self._hold * _BACKOFF, _LONGEST_HOLD) if flapped else _FIRST_HOLD
                self._improved_at = None
            self.value = sample
        self._better_since = None
