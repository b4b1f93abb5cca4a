"""Draws a Study: each claim beside its measurement, then the figures, tables and method."""

import re
from collections.abc import Iterator

from emulation.papers.findings import Bars, Curve, Lines, PaperClaim, Study
from emulation.report.charts import BarChart, LineChart, Series
from emulation.report.confidence import CONFIDENCE
from emulation.report.gallery import Gallery
from emulation.report.page import Markup, grid, page, table, tag

_HOW_JUDGED = (
    f"Brackets, bands and whiskers are {CONFIDENCE:.0%} confidence intervals over seeds. A claim holds if "
    "all of its intervals lie wholly on the claimed side, and does not hold if one lies wholly on the other. "
    "Otherwise it is undecided, and more seeds or longer runs may decide it."
)
_NOT_EVIDENCE = (
    "These are true by construction, or because we fitted the set-up to them. They show that our code does "
    "what the paper describes, and are not counted as evidence for the paper."
)
_COLOURS = {"holds": "held", "does not hold": "failed", "undecided": "undecided"}


def render_study(study: Study, provenance: str, gallery: Gallery) -> str:
    body = [
        tag("h1", study.title),
        tag("p", f"{study.source} Made by {provenance}", class_="aside"),
        *(tag("p", warning, class_="warning") for warning in study.warnings),
        tag("h2", study.tally),
        tag("p", _HOW_JUDGED, class_="aside"),
        _claim_table(study.evidence),
        *_code_checks(study.code_checks),
        tag("h2", "Figures"),
        grid(gallery.add(chart.caption, _drawing(chart)) for chart in study.charts),
        *(
            part
            for each in study.tables
            for part in (tag("h3", each.caption), table(each.headings, each.rows))
        ),
        tag("h2", "Method, reconstructions and reductions"),
        tag("ul", (tag("li", each) for each in study.method)),
    ]
    return page(study.title, body)


def _code_checks(claims: list[PaperClaim]) -> list[Markup]:
    introduction = [tag("h2", "Checks of our code"), tag("p", _NOT_EVIDENCE, class_="aside")]
    return [*introduction, _claim_table(claims)] if claims else []


def _claim_table(claims: list[PaperClaim]) -> Markup:
    headings = tag("tr", (tag("th", each) for each in ("claim", "verdict", "quantity", "measured", "needed")))
    return tag("table", headings, (row for each in claims for row in _claim_rows(each)))


def _claim_rows(claim: PaperClaim) -> Iterator[Markup]:
    span = len(claim.checks)
    heading = [
        tag("td", tag("b", claim.text), tag("div", claim.remark, class_="aside"), rowspan=span, width="38%"),
        tag("td", claim.outcome, rowspan=span, class_=_COLOURS[claim.verdict]),
    ]
    for position, check in enumerate(claim.checks):
        outcome = None if check.holds else "failed" if check.refuted else "undecided"
        cells = [tag("td", check.quantity), tag("td", check.measured.show(check.unit))]
        yield tag("tr", [] if position else heading, cells, tag("td", check.needed, class_=outcome))


def _drawing(chart: Lines | Bars) -> LineChart | BarChart:
    series = list(map(_series, chart.curves))
    # A caption such as "Figure 4: loss on link 4-9" names the quantity after the paper's number.
    quantity = re.sub(r"^(Figure|Table)s? [^:]*: ", "", chart.caption)
    if isinstance(chart, Bars):
        return BarChart(series=series, quantity=quantity, unit=chart.unit, categories=chart.categories)
    return LineChart(
        series=series,
        quantity=quantity,
        unit=chart.unit,
        xs=chart.xs,
        x_label=chart.x_label,
        x_unit=chart.x_unit,
    )


def _series(curve: Curve) -> Series:
    lows, highs = [each.low for each in curve.points], [each.high for each in curve.points]
    return Series(curve.label, [each.mean for each in curve.points], lows, highs, curve.xs)
