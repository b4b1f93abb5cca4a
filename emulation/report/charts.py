"""Line and bar charts as SVG. Each carries its own legend, so it can also be saved as a file."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emulation.report.page import Markup, tag

Values = Sequence[float | None]
Style = Callable[[float], str]

WIDTH = 580
LETTER = 6.6
"""A character is about this wide on average."""
INK, FAINT = "#1c2430", "#e4e8ed"

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes show lines that coincide.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = (None, "7 3", "2 3", "9 3 2 3")
_ROW = 18
_PLOT_HEIGHT = 160
_MOST_DOTS = 20
_LONGEST_LABEL = 30


@dataclass(frozen=True)
class Series:
    """A series is one line or one set of bars.

    None leaves a gap, and `low` and `high` bound a confidence interval.
    """

    label: str
    values: Values
    low: Values = ()
    high: Values = ()
    xs: Sequence[float] = ()
    """A line that does not share the chart's x values has its own here."""

    def interval(self, position: int) -> tuple[float, float] | None:
        low, high = (self.low[position], self.high[position]) if self.low else (None, None)
        return None if low is None or high is None else (low, high)


class Mark(NamedTuple):
    """A mark is a labelled vertical line in a chart."""

    x: float
    label: str
    meaning: str


def colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def shorten(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "\u2026"


def svg(height: float, title: str, parts: Iterable[str]) -> Markup:
    font = {"font_family": "system-ui, sans-serif", "font_size": 12, "fill": INK}
    box = f"0 0 {WIDTH} {height:.0f}"
    return tag(
        "svg", parts, xmlns="http://www.w3.org/2000/svg", viewBox=box, role="img", aria_label=title, **font
    )


def legend(entries: Iterable[tuple[str, dict[str, object]]], y: float = 0) -> tuple[list[Markup], float]:
    """Draws a legend from labels and stroke attributes, and also returns the y at which it ends."""
    parts, x = [], 0.0
    for label, stroke in entries:
        width = 44 + LETTER * len(shorten(label))
        if x and x + width > WIDTH:
            x, y = 0, y + _ROW
        parts.append(tag("line", x1=x + 2, x2=x + 26, y1=y + 10, y2=y + 10, **stroke))
        parts.append(tag("text", shorten(label), x=x + 31, y=y + 14))
        x += width
    return parts, y + (_ROW if parts else 0)


def line_chart(
    xs: Sequence[float],
    series: Sequence[Series],
    *,
    title: str,
    x_label: str,
    y_style: Style = "{:g}".format,
    x_style: Style = "{:g}".format,
    x_range: tuple[float, float] | None = None,
    least_top: float = 0.0,
    marks: Sequence[Mark] = (),
) -> Markup:
    """The y axis starts at 0 and reaches at least `least_top`, so that noise does not look like an effect."""
    strokes: list[dict[str, object]] = [
        {"stroke": colour(n), "stroke_width": 2, "stroke_dasharray": dashes, "fill": "none"}
        for n, dashes in zip(range(len(series)), itertools.cycle(_DASHES))
    ]
    parts, top = legend(zip((each.label for each in series), strokes, strict=True))
    top += 22 if marks else 10
    bottom = top + _PLOT_HEIGHT
    y_ticks = _ticks(0, max(least_top, _highest(series)) or 1, 4)
    left, right = 14 + LETTER * max(len(y_style(tick)) for tick in y_ticks), WIDTH - 14
    first, last = x_range or (min(xs), max(xs))
    across, up = _scale(first, last, left, right), _scale(0, y_ticks[-1], bottom, top)

    for tick in y_ticks:
        parts.append(tag("line", x1=left, x2=right, y1=up(tick), y2=up(tick), stroke=FAINT))
        parts.append(tag("text", y_style(tick), x=left - 6, y=up(tick) + 4, text_anchor="end"))
    for tick in _ticks(first, last, 10):
        if first <= tick <= last:
            parts.append(tag("line", x1=across(tick), x2=across(tick), y1=bottom, y2=bottom + 4, stroke=INK))
            parts.append(tag("text", x_style(tick), x=across(tick), y=bottom + 17, text_anchor="middle"))
    parts.append(tag("text", x_label, x=(left + right) / 2, y=bottom + 33, text_anchor="middle"))
    parts += _marks(marks, across, top, bottom)
    for each, stroke in zip(series, strokes, strict=True):
        parts += _line([across(x) for x in each.xs or xs], each, up, stroke)
    return svg(bottom + 40, title, parts)


def bar_chart(
    categories: Sequence[str], series: Sequence[Series], *, title: str, style: Style = "{:g}".format
) -> Markup:
    """Draws horizontal bars, with a group for each category and in it a bar for each series."""
    parts, y = legend(
        (each.label, {"stroke": colour(n), "stroke_width": 10}) for n, each in enumerate(series)
    )
    left = 12 + LETTER * max((len(shorten(each)) for each in categories), default=0)
    across = _scale(0, _highest(series) or 1, left, WIDTH - 90)
    for position, category in enumerate(categories):
        y += 8
        parts.append(tag("line", x1=left, x2=left, y1=y - 2, y2=y + 14 * len(series), stroke=INK))
        parts.append(tag("text", shorten(category), x=left - 6, y=y + 7 * len(series) + 3, text_anchor="end"))
        for n, each in enumerate(series):
            if (value := each.values[position]) is not None:
                end = across(value)
                parts.append(tag("rect", x=left, y=y, width=end - left, height=12, fill=colour(n)))
                if interval := each.interval(position):
                    low, end = map(across, interval)
                    whisker = f"M{low:.1f} {y + 2}v8m0 -4H{end:.1f}m0 -4v8"
                    parts.append(tag("path", d=whisker, stroke=INK, fill="none"))
                parts.append(tag("text", style(value), x=end + 5, y=y + 10, font_size=11))
            y += 14
    return svg(y + 8, title, parts)


def _line(
    xs: list[float], series: Series, up: Callable[[float], float], stroke: dict[str, object]
) -> Iterator[Markup]:
    points = [(n, xs[n], math.nan if value is None else up(value)) for n, value in enumerate(series.values)]
    for is_gap, group in itertools.groupby(points, key=lambda point: math.isnan(point[2])):
        if is_gap:
            continue
        run = list(group)
        if band := [(x, interval) for n, x, _ in run if (interval := series.interval(n))]:
            outline = [(x, up(low)) for x, (low, _) in band]
            outline += [(x, up(high)) for x, (_, high) in reversed(band)]
            yield tag("polygon", points=coordinates(outline), fill=stroke["stroke"], opacity=0.18)
        line = coordinates((x, y) for _, x, y in run)
        yield tag("polyline", points=line, stroke_linejoin="round", **stroke)
        if len(run) == 1 or len(points) <= _MOST_DOTS:
            yield from (tag("circle", cx=x, cy=y, r=2.5, fill=stroke["stroke"]) for _, x, y in run)


def coordinates(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _marks(
    marks: Sequence[Mark], across: Callable[[float], float], top: float, bottom: float
) -> Iterator[Markup]:
    free_from = -math.inf
    for mark in sorted(marks):
        x, half = across(mark.x), LETTER * len(mark.label) / 2
        parts = [tag("line", x1=x, x2=x, y1=top - 4, y2=bottom, stroke="#7a8494", stroke_dasharray="3 3")]
        if x - half > free_from:
            parts.append(tag("text", mark.label, x=x, y=top - 7, text_anchor="middle", font_weight="bold"))
            free_from = x + half + 4
        yield tag("g", tag("title", mark.meaning), parts)


def _highest(series: Sequence[Series]) -> float:
    values = (value for each in series for value in (*each.values, *each.high))
    return max((value for value in values if value is not None), default=0)


def _scale(first: float, last: float, start: float, end: float) -> Callable[[float], float]:
    span = (last - first) or 1
    return lambda value: start + (end - start) * (min(max(value, first), last) - first) / span


def _ticks(first: float, last: float, most_steps: int) -> list[float]:
    """Returns round numbers that cover the range."""
    least = ((last - first) or 1) / most_steps
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 2.5, 5, 10) if factor * power >= least * 0.999999)
    steps = range(math.floor(first / step + 1e-9), math.ceil(last / step - 1e-9) + 1)
    return [float(f"{n * step:.12g}") for n in steps]
