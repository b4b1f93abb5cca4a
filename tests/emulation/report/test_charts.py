from xml.etree import ElementTree

import pytest

from emulation.report.charts import Series, bar_chart, line_chart


def shapes(chart, name):
    return ElementTree.fromstring(chart).findall(f".//{{*}}{name}")


def heights(shape):
    return [float(point.split(",")[1]) for point in shape.get("points").split()]


def test_a_line_is_drawn_to_its_axis_with_gaps_and_a_band():
    series = Series("<b>", [0, 20, None, 40], low=[0, 10, None, None], high=[10, 30, None, None])
    chart = line_chart([0, 1, 2, 3], [series], title="t", x_label="x", y_style="{:g} u".format)
    ticks = {text.text: float(text.get("y")) - 4 for text in shapes(chart, "text")}
    assert "<b>" in ticks
    assert [heights(line) for line in shapes(chart, "polyline")] == [
        [ticks["0 u"], ticks["20 u"]],
        [ticks["40 u"]],
    ]
    assert heights(*shapes(chart, "polygon")) == [ticks[f"{value} u"] for value in (0, 10, 30, 10)]


def test_bars_are_in_proportion():
    chart = bar_chart(
        ["a", "b"], [Series("x", [1, 4], low=[0, 3], high=[2, 5]), Series("y", [None, 2])], title="t"
    )
    widths = [float(bar.get("width")) for bar in shapes(chart, "rect")]
    assert [width / widths[0] for width in widths] == pytest.approx([1, 4, 2], rel=0.001)
    assert len(shapes(chart, "path")) == 2
