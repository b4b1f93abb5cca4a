"""A loss rate over the latest probes."""

import math

_WINDOW = 2000  # Puts 2% loss within one point 999 times in 1,000.
_RECENT_SPANS = (50, 200, 500)
_CHANGE_THRESHOLD = 9.0  # A log-likelihood ratio; chance reaches it once in 45,000 tests.
_TARGET_ERROR = 0.002


class LossWindow:
    """Estimates loss over a sliding window of probes, which shrinks when the rate changes."""

    def __init__(self) -> None:
        self._lost = 0  # One bit for each probe, the latest lowest.
        self.samples = 0

    @property
    def rate(self) -> float:
        return self._lost.bit_count() / self.samples if self.samples else 0.0

    @property
    def uncertain(self) -> bool:
        """The estimate is uncertain while more probes would still improve it enough to be worth sending."""
        return 0 < self.samples < _WINDOW and self.rate * (1 - self.rate) / self.samples > _TARGET_ERROR**2

    def add(self, lost: int, arrived: int) -> None:
        """Counts `lost` probes, and after them `arrived` ones."""
        lost = min(lost, _WINDOW)
        self._lost = ((self._lost + 1 << lost) - 1) << arrived
        self._keep(min(self.samples + lost + arrived, _WINDOW))
        if self._lost:
            self._detect_rate_change()

    def mark_arrived(self, ago: int) -> None:
        """Corrects the record of a reordered probe that was counted as lost."""
        self._lost &= ~(1 << ago)

    def _keep(self, samples: int) -> None:
        self.samples = samples
        self._lost &= (1 << samples) - 1

    def _detect_rate_change(self) -> None:
        """Drops the older samples once the latest clearly follow another rate."""
        total = self._lost.bit_count()
        for span in _RECENT_SPANS:
            if span < self.samples:
                recent = (self._lost & (1 << span) - 1).bit_count()
                apart = _log_likelihood(recent, span) + _log_likelihood(total - recent, self.samples - span)
                if apart - _log_likelihood(total, self.samples) > _CHANGE_THRESHOLD:
                    self._keep(span // 2)  # The change lies somewhere within the span.
                    return


def _log_likelihood(lost: int, samples: int) -> float:
    return sum(count * math.log(count / samples) for count in (lost, samples - lost) if count)
