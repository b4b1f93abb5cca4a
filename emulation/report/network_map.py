"""Maps of a network: its links' settings, or the loads, failures and paths in one phase of a run."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from emulation.report.charts import add_legend, legend_height, line_style, shorten
from emulation.report.gallery import COLUMN, INK
from emulation.report.link_use import link_use
from emulation.report.page import Json
from emulation.report.placement import MARGIN, MapNode, Point, place_nodes
from qosd.base.units import format_rate, format_time

_UNITS_PER_INCH = 120
_LETTER, _LINE = 6.8, 12
"""A character is about this wide, and a line of text this high."""
_MOST_NODES_IN_A_COLUMN = 16
_LONGEST_NAME = 24
_MOST_PATHS = 5
_PATH_COLOURS = ("#0072b2", "#009e73", "#9b59d0", "#56b4e9", "#cc79a7")
_LABELLED_USE = 0.05
# A fuller link is both wider and darker, so the steps show in grey too.
_USES = {
    0.5: ("under 50%", "#c3c9d3", 1.1),
    0.9: ("50 to 90%", "#e0a100", 2.2),
    2: ("over 90%", "#a81e14", 3.3),
}
_FAILED: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (2, 2))}
_CROSS: dict[str, Any] = {"marker": "X", "markersize": 9, "markerfacecolor": INK, "markeredgecolor": "white"}
_PLATE = {"boxstyle": "round,pad=0.12", "facecolor": "white", "linewidth": 0, "alpha": 0.85}


class _LinkState(NamedTuple):
    number: int
    ends: list[str]
    use: float | None
    rate: float | None
    cost: int | None
    delay: float | None
    failed: bool


LINK_LABELS: dict[str, Callable[[Any], str]] = {
    "use": lambda use: f"{use:.0%}" if use >= _LABELLED_USE else "",
    "rate": format_rate,
    "cost": "cost {}".format,
    "delay": format_time,
}
"""Maps what a link's label can show to the way it is written."""


class MapLayout:
    """Places a variant's nodes and their names once, for all of its maps."""

    def __init__(self, variant: Json) -> None:
        self.variant = variant
        count = len(variant["nodes"])
        self.width = _UNITS_PER_INCH * COLUMN * (1 if count <= _MOST_NODES_IN_A_COLUMN else 2)
        self.points = place_nodes(variant, self.width, self.width * (0.95 if count > 40 else 0.7))
        self.height = max(y for _, y in self.points.values()) + MARGIN
        self.cables = self._lay_cables()
        """Maps each link's number to its line, or on a LAN to a line from each node to the middle."""
        self.names = dict(self._place_names())
        """Maps each node to the box of its name."""

    def beside(self, nodes: list[str], gap: float) -> list[Point]:
        """Returns a line that runs beside the links, so that it hides neither them nor another path."""
        stops: list[MapNode] = [*nodes[:1]]
        for a, b in itertools.pairwise(nodes):
            shared = [link for link in self.variant["links"] if a in link["ends"] and b in link["ends"]]
            via_lan = shared and all(len(link["ends"]) > 2 for link in shared)
            stops += [shared[0]["number"], b] if via_lan else [b]
        pairs = itertools.pairwise(self.points[stop] for stop in stops)
        return [point for a, b in pairs for point in _shifted(a, b, gap, inset=gap)]

    def _lay_cables(self) -> dict[int, list[tuple[Point, Point]]]:
        cables: dict[int, list[tuple[Point, Point]]] = {}
        laid: dict[frozenset[MapNode], int] = {}
        for link in self.variant["links"]:
            ends, number = link["ends"], link["number"]
            for pair in [ends] if len(ends) == 2 else [(end, number) for end in ends]:
                parallel = laid[frozenset(pair)] = laid.get(frozenset(pair), -1) + 1
                a, b = sorted(self.points[each] for each in pair)
                cables.setdefault(number, []).append(_shifted(a, b, -7 * parallel))
        return cables

    def _place_names(self) -> Iterator[tuple[str, "_Box"]]:
        """Each name goes on the least crowded side of its node, and then is in the way of later ones."""
        boxes = _Boxes(_Box(x, y, 12, 12) for x, y in self.points.values())
        lines = (
            np.linspace(a, b, 2 + int(math.dist(a, b) / 6)) for each in self.cables.values() for a, b in each
        )
        cable_points = _Boxes(_Box(x, y, 2, 2) for line in lines for x, y in line)
        for node in self.variant["nodes"]:
            (x, y), width = self.points[node["name"]], _LETTER * len(shorten(node["name"], _LONGEST_NAME))
            sides = [(0.0, -14), (0, 15), (width / 2 + 9, 0), (-width / 2 - 9, 0)]
            sides += [(across * (width / 2 + 4), up) for across in (1, -1) for up in (-12, 13)]
            spots = (
                _Box(min(max(x + dx, width / 2 + 4), self.width - width / 2 - 4), y + dy, width + 4, _LINE)
                for dx, dy in sides
            )
            box = min(spots, key=lambda spot: 30 * boxes.touching(spot) + cable_points.touching(spot))
            boxes.add(box)
            yield node["name"], box


@dataclass(frozen=True)
class NetworkMap:
    """Draws the loads and paths from `since` to the end of a phase, or without a phase the network alone."""

    layout: MapLayout
    labels: Sequence[str]
    """These are keys of LINK_LABELS."""
    phase: Json | None = None
    since: float = 0.0

    def draw(self) -> Figure:
        layout, links, paths = self.layout, list(self._links()), list(self._paths())
        keys = {f"{name}{'' if nodes else ': none arrived'}": style for name, nodes, style in paths}
        if self.phase:
            keys |= {label: {"color": paint, "linewidth": width} for label, paint, width in _USES.values()}
            keys |= {"failed": _FAILED | _CROSS} if any(link.failed for link in links) else {}
        width, height = layout.width / _UNITS_PER_INCH, layout.height / _UNITS_PER_INCH
        figure = Figure((width, height + legend_height(list(keys), width) + 0.05))
        axes = figure.add_axes((0, 0, 1, height / figure.get_figheight()))
        axes.set(xlim=(0, layout.width), ylim=(layout.height, 0))
        axes.set_axis_off()
        self._draw_links(axes, links)
        for number, (_, nodes, style) in enumerate(paths):
            axes.plot(*np.reshape(layout.beside(nodes, 6.5 + 4 * number), (-1, 2)).T, **style)
        self._draw_nodes(axes)
        self._label_links(axes, links)
        add_legend(figure, [Line2D([], [], **style) for style in keys.values()], list(keys))
        return figure

    def data(self) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
        return _LinkState._fields, (
            (number, " - ".join(ends), *rest) for number, ends, *rest in self._links()
        )

    def _links(self) -> Iterator[_LinkState]:
        variant, phase = self.layout.variant, self.phase
        busiest: dict[int, float] = {}
        if phase:
            edges = variant["edges"]
            bins = [
                n for n in range(len(edges) - 1) if edges[n + 1] > self.since and edges[n] < phase["stop"]
            ]
            bins = [n for n in bins if edges[n + 1] <= phase["stop"] + 1e-6] or bins
            for (number, _), use in link_use(variant).items():
                busiest[number] = max(busiest.get(number, 0), round(float(use[bins].mean()), 6))
        for link in variant["links"]:
            number, ends, rate, failed = link["number"], link["ends"], link["bandwidth"], False
            if phase:
                rate = phase["bandwidths"].get(str(number), rate)
                failed = number in phase["failed_links"] or len(set(ends) - set(phase["failed_nodes"])) < 2
            yield _LinkState(
                number, ends, busiest.get(number), rate, link.get("cost"), link.get("delay"), failed
            )

    def _paths(self) -> Iterator[tuple[str, list[str], dict[str, Any]]]:
        """Yields each named UDP flow, with the path that it kept longest and the style of its line."""
        if not self.phase:
            return
        variant, since, until = self.layout.variant, self.since, self.phase["stop"]
        named = {each["name"] for each in variant["traffic"]}
        flows = [each for each in variant["flows"] if each["name"] in named and each["protocol"] == "udp"]
        running = [each for each in flows if each["start"] < until and each["stop"] > since]
        for number, flow in enumerate(running[:_MOST_PATHS]):
            seen = {min(each["last_seen"], until) - max(each["time"], since): each for each in flow["paths"]}
            nodes = seen[max(seen)]["nodes"] if seen and max(seen) >= 0 else []
            yield flow["name"], nodes, line_style(number) | {"color": _PATH_COLOURS[number]}

    def _draw_links(self, axes: Axes, links: list[_LinkState]) -> None:
        cables = self.layout.cables
        for low, high in itertools.pairwise([0, *_USES]):
            _, paint, width = _USES[high]
            chosen = (link for link in links if not link.failed and low <= (link.use or 0) < high)
            lines = [line for link in chosen for line in cables[link.number]]
            axes.add_collection(LineCollection(lines, color=paint, linewidth=width))
        for a, b in (line for link in links if link.failed for line in cables[link.number]):
            axes.plot(*np.linspace(a, b, 3).T, markevery=[1], zorder=5, **_FAILED, **_CROSS)

    def _draw_nodes(self, axes: Axes) -> None:
        layout, failed = self.layout, self.phase["failed_nodes"] if self.phase else []
        for kind, marker in (("router", "o"), ("host", "s")):
            names = [node["name"] for node in layout.variant["nodes"] if node["kind"] == kind]
            xs, ys = np.reshape([layout.points[name] for name in names], (-1, 2)).T
            fills = ["white" if name in failed else INK for name in names]
            axes.scatter(xs, ys, 22, marker=marker, facecolors=fills, edgecolors=INK, lw=0.8, zorder=3)
        for name, box in layout.names.items():
            _write(axes, box, shorten(name, _LONGEST_NAME), size=7)

    def _label_links(self, axes: Axes, links: list[_LinkState]) -> None:
        """The busiest links are labelled first, and a label that would cover another is left out."""
        layout = self.layout
        taken = _Boxes([*layout.names.values(), *(_Box(x, y, 9, 9) for x, y in layout.points.values())])
        for a, b in (line for link in links if link.failed for line in layout.cables[link.number]):
            taken.add(_Box((a[0] + b[0]) / 2, (a[1] + b[1]) / 2, 16, 16))
        for link in sorted(links, key=lambda each: -(each.use or 0)):
            values = ((key, getattr(link, key)) for key in self.labels)
            lines = [text for key, value in values if value is not None and (text := LINK_LABELS[key](value))]
            if lines and not link.failed:
                width, height = 0.88 * _LETTER * max(map(len, lines)) + 2, 0.92 * _LINE * len(lines)
                a, b = np.array(layout.cables[link.number][0])
                centres = (a + (b - a) * share for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8))
                spots = (_Box(x, y, width, height) for x, y in centres)
                if box := next((spot for spot in spots if not taken.touching(spot)), None):
                    taken.add(box)
                    _write(axes, box, "\n".join(lines), size=6)


class _Box(NamedTuple):
    """A box is placed by its centre."""

    x: float
    y: float
    width: float
    height: float


class _Boxes:
    def __init__(self, boxes: Iterable[_Box]) -> None:
        self._boxes = np.reshape(list(boxes), (-1, 4))

    def add(self, box: _Box) -> None:
        self._boxes = np.vstack([self._boxes, box])

    def touching(self, box: _Box) -> int:
        return int((2 * abs(self._boxes[:, :2] - box[:2]) < self._boxes[:, 2:] + box[2:]).all(axis=1).sum())


def _write(axes: Axes, box: _Box, text: str, **font: Any) -> None:
    axes.text(box.x, box.y, text, ha="center", va="center", color=INK, bbox=_PLATE, zorder=4, **font)


def _shifted(a: Point, b: Point, gap: float, inset: float = 0) -> tuple[Point, Point]:
    """Returns the line from `a` to `b`, moved to its right and shortened at both ends."""
    length = math.dist(a, b) or 1
    dx, dy, inset = (b[0] - a[0]) / length, (b[1] - a[1]) / length, min(inset, length / 3)
    return (
        (a[0] - gap * dy + inset * dx, a[1] + gap * dx + inset * dy),
        (b[0] - gap * dy - inset * dx, b[1] + gap * dx - inset * dy),
    )
