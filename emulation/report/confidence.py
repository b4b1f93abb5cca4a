"""Confidence intervals over seeds, for sweeps and for the papers' experiments."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95


def margin_of_error(samples: Sequence[float]) -> float | None:
    """Returns half the width of the mean's confidence interval, by Student's t. One sample gives None."""
    if (count := len(samples)) < 2:
        return None
    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(samples, ddof=1) / math.sqrt(count))
