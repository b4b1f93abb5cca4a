"""Line and bar charts, a column wide. Dashes, markers and hatching tell the series apart in grey."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from emulation.report.gallery import COLUMN, INK
from emulation.report.units import Unit, axis_unit
from emulation.traffic.flow import Floats

Values = Sequence[float | None]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#000000", "#e69f00", "#56b4e9")
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (8, 2), (3, 1, 1, 1, 1, 1))
_MARKERS = "os^Dv<>p"
_FILLS = ("#0072b2", "#f0b95c", "#8fd6c1", "#cc79a7", "#ffffff", "#d55e00", "#56b4e9")
_HATCHES = ("", "", "//////", "\\\\\\\\\\\\", "......", "xxxxx")
_MOST_MARKED_POINTS = 20
_LONGEST_LABEL = 40
_LEGEND_LETTERS = 58
"""About this many letters of a legend fit in a column, and the sample of a line takes nine."""
_LEGEND_ROW, _BAR, _PLOT_HEIGHT = 0.16, 0.125, 1.95  # Inches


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

    def rows(self, places: Sequence[object]) -> Iterable[Sequence[object]]:
        blank = [None] * len(self.values)
        columns = places, self.values, self.low or blank, self.high or blank
        return ((self.label, *row) for row in zip(*columns, strict=True))


class Mark(NamedTuple):
    """A mark is a labelled vertical line in a chart."""

    x: float
    label: str


class _Scale:
    """The range and unit of an axis. It starts at 0, so that small differences look small."""

    def __init__(self, unit: Unit, values: Values, interval_ends: Values = (), least_top: float = 0) -> None:
        means, ends = _finite(values), _finite(interval_ends)
        # Student's t does not know that a share ends at 100%, or that a delay is never negative.
        self._floor = 0 if means.min(initial=0) >= 0 else -math.inf
        self._ceiling = 1 if unit == "share" and means.max(initial=0) <= 1 + 1e-9 else math.inf
        shown = np.clip(np.concatenate([means, ends, [0, least_top]]), self._floor, self._ceiling)
        self._symbol, self._size = axis_unit(unit, float(np.abs(shown).max()))
        low, high = shown.min() / self._size, shown.max() / self._size
        margin = 0.04 * (high - low) or 1
        self.limits = (low - margin if low else 0, high + margin)

    def __call__(self, values: Values) -> Floats:
        return np.clip(np.array(values, np.float64), self._floor, self._ceiling) / self._size

    def label(self, quantity: str, letters: int) -> str:
        text = f"{quantity} ({self._symbol})" if self._symbol else quantity
        return textwrap.fill(text, letters, break_on_hyphens=False)


@dataclass(frozen=True, kw_only=True)
class LineChart:
    """Draws a line for each series, with whiskers or a band for its intervals."""

    series: Sequence[Series]
    quantity: str
    unit: Unit
    xs: Sequence[float] = ()
    x_label: str
    x_unit: Unit = "number"
    x_range: tuple[float, float] | None = None
    least_top: float = 0.0
    """The y axis reaches at least this, so that noise does not look like an effect."""
    marks: Sequence[Mark] = ()
    markers: bool = True

    def draw(self) -> Figure:
        figure, axes = _figure(_PLOT_HEIGHT, self.series)
        up = _value_scale(self.series, self.unit, self.least_top)
        across = _Scale(self.x_unit, [x for each in self.series for x in each.xs or self.xs])
        lines = []
        for number, each in enumerate(self.series):
            xs, style = across(each.xs or self.xs), line_style(number)
            few = self.markers and len(xs) <= _MOST_MARKED_POINTS
            marked = np.ones(len(xs), bool) if few else _isolated(up(each.values))
            if marked.any():
                style |= {"marker": _MARKERS[number % len(_MARKERS)], "markevery": marked.tolist()}
            lines += axes.plot(xs, up(each.values), markersize=4, markerfacecolor="none", **style)
            if each.low and few:
                _whiskers(axes, xs, up(each.low), up(each.high), style["color"], upright=True)
            elif each.low:
                axes.fill_between(xs, up(each.low), up(each.high), color=style["color"], alpha=0.2, lw=0)
        low, high = up.limits
        axes.set_ylim(low - 0.025 * (high - low), high)  # A line at 0 stays clear of the axis.
        if self.x_range:
            axes.set_xlim(*across(self.x_range))
        axes.set(xlabel=across.label(self.x_label, 42), ylabel=up.label(self.quantity, 26))
        axes.yaxis.set_major_locator(_ticks())
        axes.xaxis.set_major_locator(_ticks(7))
        axes.grid(axis="y")
        _draw_marks(axes, self.marks)
        add_legend(figure, lines, [each.label for each in self.series])
        return figure

    def data(self) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
        rows = (row for each in self.series for row in each.rows(each.xs or self.xs))
        return ("series", "x", "value", "low", "high"), rows


@dataclass(frozen=True, kw_only=True)
class BarChart:
    """Draws horizontal bars, with a group for each category and in it a bar for each series.

    The values stand in a column at the right, where none can be taken for the end of a whisker.
    """

    series: Sequence[Series]
    quantity: str
    unit: Unit
    categories: Sequence[str]

    def draw(self) -> Figure:
        labels = [textwrap.fill(shorten(each), 20) for each in self.categories]
        lines = max((label.count("\n") + 1 for label in labels), default=1)
        pitch = max(len(self.series), lines) + 0.6
        starts = pitch * np.arange(len(labels))
        figure, axes = _figure(0.6 + _BAR * pitch * max(len(labels), 2), self.series)
        scale = _value_scale(self.series, self.unit)
        keys = []
        for number, each in enumerate(self.series):
            style: dict[str, Any] = {"edgecolor": INK, "linewidth": 0.4}
            style |= {"facecolor": _FILLS[number % len(_FILLS)], "hatch": _HATCHES[number % len(_HATCHES)]}
            keys.append(Patch(**style))
            ys, values = starts + number, scale(each.values)
            known = np.isfinite(values)
            axes.barh(ys[known], values[known], 0.86, **style)
            if each.low:
                _whiskers(axes, ys, scale(each.low), scale(each.high), "black", upright=False)
            for y, value in zip(ys[known], values[known], strict=True):
                text = f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 4):.3g}"
                axes.text(1.02, y, text, transform=axes.get_yaxis_transform(), va="center", size=7)
        middle = (len(self.series) - 1) / 2
        axes.set_yticks(starts + middle, labels)
        axes.set_ylim(middle + pitch * (max(len(labels), 1) - 0.5), middle - pitch / 2)
        axes.set(xlim=scale.limits, xlabel=scale.label(self.quantity, 32))
        axes.xaxis.set_major_locator(_ticks())
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x")
        add_legend(figure, keys, [each.label for each in self.series])
        return figure

    def data(self) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
        rows = (row for each in self.series for row in each.rows(self.categories))
        return ("series", "category", "value", "low", "high"), rows


def line_style(number: int) -> dict[str, Any]:
    dashes = _DASHES[number % len(_DASHES)]
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": (0, dashes), "linewidth": 1.2}


def shorten(label: str, most: int = _LONGEST_LABEL) -> str:
    """Cuts the middle out of a long label, as names that start alike often differ at the end."""
    return label if len(label) <= most else f"{label[: most // 2]}\u2026{label[-(most // 2 - 1) :]}"


def add_legend(figure: Figure, keys: Sequence[Artist], labels: Sequence[str]) -> None:
    """Puts the legend along the top of the figure, where it covers nothing."""
    if any(labels):
        columns = _legend_columns(labels, figure.get_figwidth())
        spacing = {"handlelength": 2.6, "handletextpad": 0.5, "columnspacing": 1.1, "borderaxespad": 0.1}
        figure.legend(keys, list(map(shorten, labels)), loc="outside upper center", ncols=columns, **spacing)


def legend_height(labels: Sequence[str], width: float) -> float:
    """Returns the inches that `add_legend` needs in a figure of this width."""
    return _LEGEND_ROW * math.ceil(len(labels) / _legend_columns(labels, width)) if any(labels) else 0


def _legend_columns(labels: Sequence[str], width: float) -> int:
    def letters(columns: int) -> int:
        lengths = np.array_split([len(shorten(each)) + 9 for each in labels], columns)
        return sum(map(max, lengths))

    room = _LEGEND_LETTERS * width / COLUMN
    return next((columns for columns in range(len(labels), 1, -1) if letters(columns) <= room), 1)


def _figure(height: float, series: Sequence[Series]) -> tuple[Figure, Axes]:
    height += legend_height([each.label for each in series], COLUMN)
    figure = Figure((COLUMN, height), layout="constrained")
    return figure, figure.add_subplot()


def _value_scale(series: Sequence[Series], unit: Unit, least_top: float = 0) -> _Scale:
    values = [value for each in series for value in each.values]
    return _Scale(unit, values, [end for each in series for end in (*each.low, *each.high)], least_top)


def _ticks(most: int = 5) -> MaxNLocator:
    return MaxNLocator(most + 1, steps=[1, 2, 5, 10])


def _finite(values: Values) -> Floats:
    numbers = np.array(values, np.float64)
    return numbers[np.isfinite(numbers)]


def _isolated(values: Floats) -> Any:
    """Returns which values have a gap on both sides, as a line alone would not show them."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def _whiskers(axes: Axes, places: Floats, low: Floats, high: Floats, colour: str, *, upright: bool) -> None:
    wide = high > low
    places, middle, reach = places[wide], (low + high)[wide] / 2, (high - low)[wide] / 2
    style: dict[str, Any] = {"fmt": "none", "ecolor": colour, "lw": 0.7, "capsize": 1.8, "capthick": 0.7}
    if upright:
        axes.errorbar(places, middle, yerr=reach, **style)
    else:
        axes.errorbar(middle, places, xerr=reach, **style)


def _draw_marks(axes: Axes, marks: Sequence[Mark]) -> None:
    """A mark loses its label if that would touch the one before."""
    first, last = axes.get_xlim()
    along_top, free_from = axes.get_xaxis_transform(), -math.inf
    axes.vlines([x for x, _ in marks], 0, 1, "#7a8494", "dashed", transform=along_top, linewidth=0.6)
    for x, label in sorted(marks):
        half = (len(label) + 1) * (last - first) / 80
        if x - half > free_from:
            axes.text(x, 1.01, label, transform=along_top, ha="center", va="bottom", size=7)
            free_from = x + half
