"""Draws a Study: each claim beside its measurement, then the figures, tables and method."""

from collections.abc import Iterator
from functools import partial

from emulation.papers.findings import Bars, Curve, Lines, PaperClaim, Study, show
from emulation.report.charts import Series, bar_chart, line_chart
from emulation.report.confidence import CONFIDENCE
from emulation.report.page import Markup, figure, grid, page, table, tag


def render_study(study: Study, provenance: str) -> str:
    held = sum(each.verdict == "holds" for each in study.claims)
    undecided = sum(each.undecided for each in study.claims)
    rest = f"; undecided: {undecided}" if undecided else ""
    body = [
        tag("h1", study.title),
        tag("p", f"{study.source} Made by {provenance}", class_="aside"),
        *(tag("p", warning, class_="warning") for warning in study.warnings),
        tag("h2", f"{held} of {len(study.claims)} claims hold{rest}"),
        tag(
            "p",
            f"Brackets, bands and whiskers are {CONFIDENCE:.0%} confidence intervals over seeds. A claim "
            "holds only if every one of its intervals lies wholly on the claimed side, so with few seeds a "
            "true claim can fail. A check is undecided when its interval lies on both sides, and refuted "
            "when it lies on the other.",
            class_="aside",
        ),
        tag(
            "table",
            tag("tr", (tag("th", each) for each in ("claim", "verdict", "quantity", "measured", "needed"))),
            (row for each in study.claims for row in _claim_rows(each)),
        ),
        tag("h2", "Figures"),
        grid(figure(chart.caption, _draw(chart)) for chart in study.charts),
        *(
            part
            for each in study.tables
            for part in (tag("h3", each.caption), table(each.headings, each.rows))
        ),
        tag("h2", "Method, reconstructions and reductions"),
        tag("ul", (tag("li", each) for each in study.method)),
    ]
    return page(study.title, body)


def _claim_rows(claim: PaperClaim) -> Iterator[Markup]:
    span = len(claim.checks)
    colour = "held" if claim.verdict == "holds" else "undecided" if claim.undecided else "failed"
    heading = [
        tag("td", tag("b", claim.text), tag("div", claim.remark, class_="aside"), rowspan=span, width="38%"),
        tag("td", claim.verdict, rowspan=span, class_=colour),
    ]
    for position, check in enumerate(claim.checks):
        outcome = None if check.holds else "failed" if check.refuted else "undecided"
        cells = [tag("td", check.quantity), tag("td", check.measured.show(check.unit))]
        yield tag("tr", [] if position else heading, cells, tag("td", check.needed, class_=outcome))


def _draw(chart: Lines | Bars) -> Markup:
    series, style = list(map(_series, chart.curves)), partial(show, unit=chart.unit)
    if isinstance(chart, Bars):
        return bar_chart(chart.categories, series, title=chart.caption, style=style)
    x_style = partial(show, unit=chart.x_unit)
    return line_chart(
        chart.xs, series, title=chart.caption, x_label=chart.x_label, y_style=style, x_style=x_style
    )


def _series(curve: Curve) -> Series:
    lows, highs = [each.low for each in curve.points], [each.high for each in curve.points]
    return Series(curve.label, [each.mean for each in curve.points], lows, highs, curve.xs)
