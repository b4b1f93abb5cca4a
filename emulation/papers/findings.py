"""What an experiment found, in the form that results.json has."""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np
from msgspec import Struct

from emulation.report.confidence import student_t
from emulation.report.units import Unit as Unit
from emulation.report.units import show as show

Relation = Literal["over", "under", "at least", "at most"]
Verdict = Literal["holds", "does not hold", "undecided"]

_RELATIONS = {"over": operator.gt, "under": operator.lt, "at least": operator.ge, "at most": operator.le}
_TALLIED: dict[Verdict, tuple[str, str]] = {
    "holds": ("holds", "hold"),
    "does not hold": ("does not hold", "do not hold"),
    "undecided": ("is undecided", "are undecided"),
}


class Estimate(Struct, frozen=True):
    """An estimate is a mean with its confidence interval. For one sample, the interval is that sample."""

    mean: float
    low: float
    high: float
    samples: int

    def within(self, least: float, most: float) -> "Estimate":
        """Clips the interval to the possible values, which Student's t does not know."""
        return Estimate(self.mean, max(self.low, least), min(self.high, most), self.samples)

    def show(self, unit: Unit) -> str:
        mean, low, high = (show(each, unit) for each in (self.mean, self.low, self.high))
        return mean if low == high else f"{mean} ({low} to {high})"


def estimate(samples: Iterable[float]) -> Estimate:
    """Estimates the mean by Student's t. Give one sample for each seed, or to compare, their differences."""
    values = np.fromiter(samples, np.float64)
    count = len(values)
    margin = student_t(count) * values.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
    # Rounded, so that the last bits of a float decide no claim.
    mean, low, high = (round(float(values.mean() + step), 9) + 0.0 for step in (0, -margin, margin))
    return Estimate(mean, low, high, count)


class Check(Struct, frozen=True):
    quantity: str
    measured: Estimate
    unit: Unit
    relation: Relation
    bound: float
    holds: bool

    @property
    def refuted(self) -> bool:
        ends = self.measured.low, self.measured.high
        return not any(math.isnan(end) or _RELATIONS[self.relation](end, self.bound) for end in ends)

    @property
    def needed(self) -> str:
        text = f"{self.relation} {show(self.bound, self.unit)}"
        return text if self.holds else f"{text}: {'refuted' if self.refuted else 'undecided'}"


def check(
    quantity: str, samples: Iterable[float], unit: Unit, relation: Relation = "over", bound: float = 0.0
) -> Check:
    """A check holds only if the whole confidence interval is on the claimed side of the bound."""
    measured = estimate(samples)
    holds = all(_RELATIONS[relation](end, bound) for end in (measured.low, measured.high))
    return Check(quantity, measured, unit, relation, bound, holds)


def check_over_choices(quantity: str, choices: Iterable[Iterable[float]], unit: Unit) -> Check:
    """Checks that a figure is over 0 whichever of some values a setting has that the paper leaves open."""
    found = [estimate(samples) for samples in choices]
    low, high = min(each.low for each in found), max(each.high for each in found)
    mean = float(np.mean([each.mean for each in found]))
    return Check(quantity, Estimate(mean, low, high, found[0].samples), unit, "over", 0.0, low > 0)


class PaperClaim(Struct, frozen=True):
    """A claim from a paper holds if all of its checks do, and does not hold if one is refuted."""

    text: str
    checks: list[Check]
    verdict: Verdict
    remark: str
    """The remark says what in the mechanism or the set-up bears on the result, whichever way it goes."""
    evidence: bool = True
    """False marks what is true by construction or by fitting. That checks our code, and is not counted."""

    @property
    def outcome(self) -> str:
        """Returns the verdict, in other words for a check of our code, which says nothing of the paper."""
        if self.evidence:
            return self.verdict
        return {"holds": "passes", "does not hold": "fails"}.get(self.verdict, self.verdict)


def claim(text: str, *checks: Check, remark: str = "", evidence: bool = True) -> PaperClaim:
    verdict: Verdict = "undecided"
    if any(each.refuted for each in checks):
        verdict = "does not hold"
    elif checks and all(each.holds for each in checks):
        verdict = "holds"
    return PaperClaim(text, list(checks), verdict, remark, evidence)


class Curve(Struct, frozen=True):
    label: str
    points: list[Estimate]
    xs: list[float] = []
    """A curve that does not share the chart's x values has its own here."""


def curve(label: str, samples: Iterable[Iterable[float]], xs: Iterable[float] = ()) -> Curve:
    """Makes a curve from one row of samples for each seed."""
    return Curve(label, [estimate(point) for point in zip(*samples, strict=True)], list(map(float, xs)))


class Lines(Struct, frozen=True, tag="lines"):
    caption: str
    unit: Unit
    curves: list[Curve]
    xs: list[float]
    x_label: str
    x_unit: Unit = "number"


class Bars(Struct, frozen=True, tag="bars"):
    caption: str
    unit: Unit
    curves: list[Curve]
    categories: list[str]


class StudyTable(Struct, frozen=True):
    caption: str
    headings: list[str]
    rows: list[list[str]]


class Study(Struct, frozen=True, kw_only=True):
    """A study holds all that an experiment reports: its method, claims, charts and tables."""

    title: str
    source: str
    method: list[str]
    """The method describes the set-up, with each reconstruction and reduction."""
    claims: list[PaperClaim]
    charts: list[Lines | Bars]
    tables: list[StudyTable] = []
    warnings: list[str] = []

    @property
    def evidence(self) -> list[PaperClaim]:
        return [each for each in self.claims if each.evidence]

    @property
    def code_checks(self) -> list[PaperClaim]:
        return [each for each in self.claims if not each.evidence]

    @property
    def tally(self) -> str:
        """Counts the verdicts on the claims that are evidence, as in "5 claims: 3 hold, 2 are undecided"."""
        counts = Counter(each.verdict for each in self.evidence)
        parts = [f"{counts[key]} {words[counts[key] > 1]}" for key, words in _TALLIED.items() if counts[key]]
        total = counts.total()
        return f"{total} claim{'s' * (total > 1)}: {', '.join(parts)}" if total else "No claims"
