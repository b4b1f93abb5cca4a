"""Searches for weights under which the kernel's hash divides a few large flows as the coordinator meant.

Weights divide flows and not bytes, so two large flows may land on one link. Each next hop takes a stretch of
the hash's range, and moving the boundary by bisection soon puts it between them.
"""

import math
from collections.abc import Collection

from qosd.paths.multipath import Port, biased, crosses
from qosd.paths.spreading import Routing

_FIRST_STEP = math.log(3)  # It turns halves into a quarter and three quarters.
_MAX_TRIALS = 7
_PATIENCE = 1.5
"""The trials together may lose this many times the best one's loss on top of it."""


class WeightSearch:
    """Tries one set of weights after another, and remembers how much each lost."""

    def __init__(self, intended: Routing, total: float) -> None:
        self.total = total
        """The class carried this much when the search began."""
        self.routing = self._intended = intended
        self.given_up = False
        self._trials: list[tuple[float, Routing]] = []
        self._log_odds: dict[Port, float] = {}
        self._step = _FIRST_STEP
        self._flipped = False
        self._last: Collection[Port] = ()

    def next_trial(
        self, overloaded: Collection[Port], excess: float, last_resorts: list[tuple[float, Routing]]
    ) -> None:
        """Takes the outcome of `routing`, and replaces it. Each of `last_resorts` has its expected excess."""
        self._trials.append((excess, self.routing))
        least = min(each for each, _ in (*last_resorts, *self._trials))
        wasted = sum(each - least for each, _ in self._trials)
        if len(self._trials) == _MAX_TRIALS or (least and wasted > _PATIENCE * least):
            self.given_up = True
            self.routing = min((*last_resorts, *self._trials), key=lambda trial: trial[0])[1]
            return
        # The steps stay long until the load has moved elsewhere, which shows that the flows lie in between.
        self._flipped = self._flipped or any(port not in overloaded for port in self._last)
        self._step /= 2 if self._flipped else 1
        self._last = overloaded
        for port in overloaded:
            self._log_odds[port] = self._log_odds.get(port, 0.0) - self._step
        bias = {port: math.exp(log_odds) for port, log_odds in self._log_odds.items()}
        self.routing = {
            vertex: biased(splits, bias) if crosses(splits, bias) else splits
            for vertex, splits in self._intended.items()
        }
