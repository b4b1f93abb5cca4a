"""Confidence intervals over seeds, for sweeps and for the papers' experiments."""

from scipy.special import stdtrit

CONFIDENCE = 0.95


def student_t(samples: int) -> float:
    """Returns how many standard errors a confidence interval reaches on each side of the mean."""
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2))
