"""A map of the network in one phase of a run: loads, failures, and the paths of the named flows."""

import itertools
import math
from collections.abc import Iterator

import networkx
import numpy as np

from emulation.report.charts import INK, LETTER, WIDTH, coordinates, legend, shorten, svg
from emulation.report.page import Json, Markup, tag
from emulation.topology.layout import lay_out
from emulation.traffic.flow import Floats
from qosd.base.units import format_rate

Point = tuple[float, float]
MapNode = str | int
"""A point on the map is a node, by name, or a LAN, by link number."""

MOST_NODES = 200

_MOST_HEIGHT = 350
_MARGIN = 26
_CLEARANCE = 22
_MOST_PATHS = 5
_MOST_LABELLED_LINKS = 40
_LABELLED_LOAD = 0.05
_LOADS = (
    (0.5, "under 50%", "#b4bcc8", 2),
    (0.9, "50 to 90%", "#e0a100", 3.5),
    (math.inf, "over 90%", "#c62f22", 5),
)
_FAILED: dict[str, object] = {"stroke": INK, "stroke_width": 1.5, "stroke_dasharray": "2 4"}
_PATH_COLOURS = ("#0072b2", "#009e73", "#9b59d0", "#56b4e9", "#cc79a7")
_HALO = {"stroke": "white", "stroke_width": 3, "paint_order": "stroke", "text_anchor": "middle"}


class NetworkMap:
    """Lays out one variant's network once, and draws it for any phase."""

    def __init__(self, variant: Json) -> None:
        self._variant = variant
        self._points = place_nodes(variant)
        self._height = max(y for _, y in self._points.values()) + _MARGIN

    def draw(self, phase: Json, since: float, title: str) -> Markup:
        """Draws the loads and paths from `since` to the end of the phase."""
        keys: list[tuple[str, dict[str, object]]] = []
        parts = []
        for n, (name, nodes) in enumerate(self._paths(since, phase["stop"])):
            stroke: dict[str, object] = {"stroke": _PATH_COLOURS[n], "stroke_width": 2.5, "fill": "none"}
            keys.append((name if nodes else f"{name}: none arrived", stroke))
            line = coordinates(self._beside(nodes, 6.5 + 4 * n))
            parts.append(tag("polyline", points=line, stroke_linejoin="round", **stroke))
        parts += self._links(phase, since)
        parts += self._nodes(phase)
        loads: list[tuple[str, dict[str, object]]] = [
            (label, {"stroke": paint, "stroke_width": width}) for _, label, paint, width in _LOADS
        ]
        flow_key, end = legend(keys, self._height)
        load_key, end = legend([*loads, ("failed", _FAILED)], end)
        return svg(end + 6, title, parts + flow_key + load_key)

    def _paths(self, since: float, until: float) -> Iterator[tuple[str, list[str]]]:
        named = {each["name"] for each in self._variant["traffic"]}
        flows = [
            each for each in self._variant["flows"] if each["name"] in named and each["protocol"] == "udp"
        ]
        for flow in [each for each in flows if each["start"] < until and each["stop"] > since][:_MOST_PATHS]:
            seen = {
                min(each["last_seen"], until) - max(each["time"], since): each["nodes"]
                for each in flow["paths"]
            }
            yield flow["name"], seen[max(seen)] if seen and max(seen) >= 0 else []

    def _beside(self, nodes: list[str], gap: float) -> list[Point]:
        """Returns a line that runs beside the links, so that it hides neither them nor another path."""
        stops: list[MapNode] = [*nodes[:1]]
        for a, b in itertools.pairwise(nodes):
            shared = [link for link in self._variant["links"] if a in link["ends"] and b in link["ends"]]
            via_lan = shared and all(len(link["ends"]) > 2 for link in shared)
            stops += [shared[0]["number"], b] if via_lan else [b]
        pairs = itertools.pairwise(self._points[stop] for stop in stops)
        return [point for a, b in pairs for point in _shifted(a, b, gap, inset=gap)]

    def _links(self, phase: Json, since: float) -> list[Markup]:
        links, edges = self._variant["links"], self._variant["edges"]
        bins = [n for n in range(len(edges) - 1) if edges[n + 1] > since and edges[n] < phase["stop"]]
        bins = [n for n in bins if edges[n + 1] <= phase["stop"] + 1e-6] or bins
        lines, labels = [], []
        taken = list(self._points.values())
        drawn: dict[frozenset[MapNode], int] = {}
        for link in links:
            ends, number = link["ends"], link["number"]
            loads = {node: float(np.mean([series[n] for n in bins])) for node, series in link["load"].items()}
            bandwidth = phase["bandwidths"].get(str(number), link["bandwidth"])
            share = max(loads.values(), default=0) / bandwidth if bandwidth else 0
            failed = number in phase["failed_links"] or len(set(ends) - set(phase["failed_nodes"])) < 2
            paint, width = next((paint, width) for limit, _, paint, width in _LOADS if share < limit)
            stroke = _FAILED if failed else {"stroke": paint, "stroke_width": width}
            details = "; ".join(f"{node} sends {format_rate(load)}" for node, load in loads.items())
            for pair in [ends] if len(ends) == 2 else [(end, number) for end in ends]:
                parallel = drawn[frozenset(pair)] = drawn.get(frozenset(pair), -1) + 1
                a, b = sorted(self._points[each] for each in pair)
                (x1, y1), (x2, y2) = _shifted(a, b, -7 * parallel)
                lines.append(tag("line", tag("title", details), x1=x1, y1=y1, x2=x2, y2=y2, **stroke))
            has_room = len(links) <= _MOST_LABELLED_LINKS and math.dist((x1, y1), (x2, y2)) > 40
            if failed or (share >= _LABELLED_LOAD and has_room):
                text, size = ("\u2715", 16) if failed else (f"{share:.0%}", 10.5)
                x, y = _free_spot((x1, y1), (x2, y2), taken)
                labels.append(tag("text", text, x=x, y=y + size / 3, font_size=size, **_HALO))
        return lines + labels

    def _nodes(self, phase: Json) -> list[Markup]:
        shapes, labels = [], []
        obstacles = self._obstacles()
        for node in self._variant["nodes"]:
            (x, y), name = self._points[node["name"]], shorten(node["name"])
            paint = {"fill": "white" if node["name"] in phase["failed_nodes"] else INK, "stroke": INK}
            if node["kind"] == "router":
                shapes.append(tag("circle", cx=x, cy=y, r=5, **paint))
            else:
                shapes.append(tag("rect", x=x - 4, y=y - 4, width=8, height=8, **paint))
            x, y = _label_place(x, y, LETTER * len(name) / 2, obstacles)
            labels.append(tag("text", name, x=x, y=y + 4, font_weight=600, font_size=11, **_HALO))
        return shapes + labels

    def _obstacles(self) -> list[tuple[float, float, float]]:
        """Returns the points that a name should not cover, each with the cost of covering it."""
        obstacles = [(x, y, 20.0) for x, y in self._points.values()]
        for link in self._variant["links"][: 2 * _MOST_LABELLED_LINKS]:
            (x1, y1), (x2, y2) = (self._points[end] for end in link["ends"][:2])
            obstacles += [
                (x1 + (x2 - x1) * n / 12, y1 + (y2 - y1) * n / 12, 8 if n == 6 else 1) for n in range(1, 12)
            ]
        return obstacles


def _free_spot(a: Point, b: Point, taken: list[Point]) -> Point:
    """Returns a free point on the link as near its middle as possible, and adds it to `taken`."""
    spots = [
        (a[0] + (b[0] - a[0]) * share, a[1] + (b[1] - a[1]) * share)
        for share in (0.5, 0.38, 0.62, 0.27, 0.73)
    ]
    taken.append(max(spots, key=lambda spot: min(24, *(math.dist(spot, other) for other in taken))))
    return taken[-1]


def _label_place(x: float, y: float, half: float, obstacles: list[tuple[float, float, float]]) -> Point:
    """Returns the least crowded side of a node, and adds the label to the obstacles."""

    def crowding(centre: Point) -> float:
        return sum(
            cost for a, b, cost in obstacles if abs(a - centre[0]) < half + 5 and abs(b - centre[1]) < 12
        )

    sides = [(0, -15), (0, 17), (half + 9, 0), (-half - 9, 0)]
    sides += [(across * half, up) for across in (1, -1) for up in (-14, 16)]
    x, y = min(((min(max(x + dx, half), WIDTH - half), y + dy) for dx, dy in sides), key=crowding)
    obstacles += [(x + half * n / 3, y, 20) for n in range(-3, 4)]
    return x, y


def _shifted(a: Point, b: Point, gap: float, inset: float = 0) -> tuple[Point, Point]:
    """Returns the line from `a` to `b`, moved to its right and shortened at both ends."""
    length = math.dist(a, b) or 1
    dx, dy, inset = (b[0] - a[0]) / length, (b[1] - a[1]) / length, min(inset, length / 3)
    return (
        (a[0] - gap * dy + inset * dx, a[1] + gap * dx + inset * dy),
        (b[0] - gap * dy - inset * dx, b[1] + gap * dx - inset * dy),
    )


def place_nodes(variant: Json) -> dict[MapNode, Point]:
    places: list[MapNode] = [node["name"] for node in variant["nodes"]]
    places += [link["number"] for link in variant["links"] if len(link["ends"]) > 2]
    index = {place: n for n, place in enumerate(places)}
    graph: networkx.MultiGraph[int] = networkx.MultiGraph()
    graph.add_nodes_from(index.values())
    for n, node in enumerate(variant["nodes"]):
        if node.get("latitude") is not None:
            graph.add_node(n, Latitude=node["latitude"], Longitude=node["longitude"])
    for link in variant["links"]:
        ends = [index[end] for end in link["ends"]]
        graph.add_edges_from(
            [(ends[0], ends[1])] if len(ends) == 2 else [(index[link["number"]], end) for end in ends]
        )
    laid_out = lay_out(graph)
    points = np.array([laid_out[n] for n in index.values()])
    on_globe = 2 * len(networkx.get_node_attributes(graph, "Latitude")) >= len(graph)
    if not on_globe and len(points) > 1:
        # Turn the longest axis level, with the first node on the left.
        points = points - points.mean(axis=0)
        points = points @ np.linalg.svd(points, full_matrices=False)[2].T
        points *= np.where(points[0] > 0, -1, 1)
    if on_globe:
        # Cities cluster. Moving each towards its rank keeps who is north and east of whom, and makes room.
        ranks = points.argsort(axis=0).argsort(axis=0) / max(len(points) - 1, 1)
        points = 0.4 * points + 0.6 * ranks * np.ptp(points, axis=0)
    points -= points.min(axis=0)
    extent = np.maximum(points.max(axis=0), 1e-9)
    scale = np.array([WIDTH - 4 * _MARGIN, _MOST_HEIGHT - 2 * _MARGIN]) / extent
    # Height is stretched a little, which gives the names room.
    points *= [min(scale), min(scale[1], 1.5 * min(scale))]
    points += [(WIDTH - points[:, 0].max()) / 2, _MARGIN]
    if len(variant["links"]) <= _MOST_LABELLED_LINKS:
        _move_off_links(points, list(graph.edges()))
    return {place: (float(x), float(y)) for place, (x, y) in zip(places, points, strict=True)}


def _move_off_links(points: Floats, links: list[tuple[int, int]]) -> None:
    """Moves nodes off the links that pass them, as those would seem to stop there."""
    for _, (a, b), node in itertools.product(range(6), links, range(len(points))):
        along, offset = points[b] - points[a], points[node] - points[a]
        if node not in (a, b) and 0 < offset @ along < along @ along:
            normal = np.array([-along[1], along[0]]) / np.hypot(*along)
            if abs(gap := float(offset @ normal)) < _CLEARANCE:
                points[node] += normal * (math.copysign(_CLEARANCE, gap) - gap)
                points[node] = np.clip(points[node], _MARGIN, WIDTH - _MARGIN)
