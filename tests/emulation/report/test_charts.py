import itertools
import json
import re
from xml.etree import ElementTree

import matplotlib
import networkx
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from emulation import UserError
from emulation.report.charts import BarChart, LineChart, Series
from emulation.report.gallery import Gallery
from emulation.report.network_map import MapLayout, NetworkMap
from emulation.scenario.folders import staged

LONG = "a variant with a name that goes on and on, and ends in "


def rendered(drawing):
    """Returns the figure as the gallery laid it out."""
    figures = []

    class Kept:
        def draw(self):
            figures.append(drawing.draw())
            return figures[0]

    Gallery().add("caption", Kept())
    FigureCanvasAgg(figures[0]).draw()
    return figures[0]


def lines(*series, unit="number"):
    return LineChart(series=series, quantity="y", unit=unit, xs=range(len(series[0].values)), x_label="x")


def test_a_line_keeps_its_gaps_and_intervals_in_the_axiss_unit():
    series = Series("a", [0, 2e6, None, 4e6], low=[0, 1e6, None, None], high=[0, 3e6, None, None])
    (axes,) = rendered(lines(series, unit="rate")).axes
    assert axes.get_ylabel() == "y (Mbit/s)"
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [0, 2, np.nan, 4])
    assert [each.tolist() for each in axes.collections[0].get_segments()] == [[[1, 1], [1, 3]]]


@pytest.mark.parametrize(("mean", "top"), [(0.9, 100), (1.6, 220)])
def test_only_a_measured_share_takes_its_axis_past_100_percent(mean, top):
    (axes,) = rendered(lines(Series("a", [mean], [mean - 2], [mean + 0.6]), unit="share")).axes
    assert axes.get_ylim() == pytest.approx((0, top), abs=0.05 * top)


def test_bars_show_their_means_in_a_column_of_their_own():
    series = [Series("x", [1, 4], low=[0, 3], high=[2, 9]), Series("y", [None, 2])]
    (axes,) = rendered(BarChart(series=series, quantity="q", unit="number", categories="ab")).axes
    assert [bar.get_width() for bar in axes.patches] == [1, 4, 2]
    assert [text.get_text() for text in axes.texts] == ["1", "4", "2"]
    assert all(text.get_window_extent().x0 > axes.bbox.x1 for text in axes.texts)


def test_series_differ_in_more_than_colour():
    (axes,) = rendered(lines(*(Series(str(n), [n, n]) for n in range(8)))).axes
    assert len({line.get_marker() for line in axes.lines}) == 8


@pytest.mark.parametrize("kind", ["lines", "bars"])
def test_long_labels_stay_inside_a_column(kind):
    series = [Series(LONG + end, [1e5, 123456]) for end in "abcde"]
    about = {"series": series, "quantity": "mean delay of the packets that were delivered", "unit": "number"}
    bars = BarChart(**about, categories=[LONG + "1", LONG + "2"])
    figure = rendered(bars if kind == "bars" else LineChart(**about, xs=[0, 1], x_label=LONG))
    box = figure.get_tightbbox()
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= 3.5 and box.y1 <= figure.get_figheight()
    assert len({text.get_text() for text in figure.legends[0].texts}) == 5


def test_a_figure_is_saved_with_its_data_whatever_its_names_and_the_users_settings(tmp_path):
    names = ["<b>$\\frac$", "_北京", "=1+1"]
    gallery, chart = Gallery(tmp_path), lines(*(Series(name, [1, 2]) for name in names))
    with matplotlib.rc_context({"text.usetex": True}):
        for _ in range(2):
            gallery.add("../Figure 1: a.b", chart)
    folder = tmp_path / "figures"
    assert list(json.loads((folder / "index.json").read_text())["captions"]) == [
        "figure-1-a-b",
        "figure-1-a-b-2",
    ]
    assert set(names) <= {text.text for text in ElementTree.parse(folder / "figure-1-a-b.svg").iter()}
    pdf = (folder / "figure-1-a-b.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert (folder / "figure-1-a-b.csv").read_text().splitlines()[-1] == "'=1+1,1,2,,"


def test_only_our_own_figures_are_replaced(tmp_path):
    def report(name):
        with staged(tmp_path) as staging:
            Gallery(staging).add(name, lines(Series("a", [1])))

    report("old")
    (tmp_path / "figures/new.pdf").write_text("mine")
    report("new")
    names = {path.name for path in (tmp_path / "figures").iterdir()}
    assert names == {"index.json", "new.svg", "new.pdf", "new.csv", "new.pdf~"}
    (tmp_path / "figures/index.json").write_text("mine")
    with pytest.raises(UserError, match="figures is not from an earlier report"):
        report("new")


def test_a_map_of_100_routers_names_each_and_shows_the_failed_link():
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(10, 10))
    phase = {"start": 0, "stop": 1, "failed_links": [7], "failed_nodes": [], "bandwidths": {}}
    links = [
        {
            "number": n,
            "ends": [f"r{a}", f"r{b}"],
            "bandwidth": 100,
            "cost": 1000 + n,
            "load": {f"r{a}": [n / 2]},
        }
        for n, (a, b) in enumerate(graph.edges, 1)
    ]
    nodes = [{"name": f"r{n}", "kind": "router"} for n in graph]
    variant = {"nodes": nodes, "links": links, "edges": [0, 1], "phases": [phase], "traffic": [], "flows": []}
    layout = MapLayout(variant)
    (axes,) = rendered(NetworkMap(layout, ["use"], phase)).axes
    assert {node["name"] for node in nodes} | {"90%"} <= {text.get_text() for text in axes.texts}
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    (crossed,) = (line.get_xydata() for line in axes.lines if line.get_marker() == "X")
    assert {tuple(crossed[0]), tuple(crossed[-1])} == {layout.points[end] for end in links[6]["ends"]}
