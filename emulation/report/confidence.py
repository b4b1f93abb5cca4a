"""Confidence intervals over seeds, for sweeps and for the papers' experiments."""

import math
import statistics

from scipy.special import stdtrit

from emulation.report.page import Json

CONFIDENCE = 0.95


def student_t(samples: int) -> float:
    """Returns how many standard errors a confidence interval reaches on each side of the mean."""
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def mean_and_margin(samples: list[float | None]) -> Json | None:
    """Returns the mean of the samples that were measured, and half the width of its confidence interval."""
    values = [value for value in samples if value is not None]
    if len(values) < 2:
        return {"mean": values[0], "margin": None} if values else None
    error = statistics.stdev(values) / math.sqrt(len(values))
    return {"mean": statistics.fmean(values), "margin": student_t(len(values)) * error}
