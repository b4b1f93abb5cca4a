"""Places the nodes of a map, for the reports and the live view. A unit is a pixel, at a font of 12."""

import itertools
import math

import networkx
import numpy as np

from emulation.report.page import Json
from emulation.topology.layout import lay_out
from emulation.traffic.flow import Floats

Point = tuple[float, float]
MapNode = str | int
"""A point on the map is a node, by name, or a LAN, by link number."""

MOST_NODES = 200
MARGIN = 26

_CLEARANCE = 22
_MOST_NODES_ON_SPRINGS = 16
_MOST_LINKS_CLEARED = 200


def place_nodes(variant: Json, width: float = 580, most_height: float = 350) -> dict[MapNode, Point]:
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
    if not on_globe and len(points) > _MOST_NODES_ON_SPRINGS and networkx.is_connected(graph):
        points = _unfolded(graph)
    elif not on_globe and len(points) > 1:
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
    scale = np.array([width - 2.5 * MARGIN, most_height - 2 * MARGIN]) / extent
    # Height is stretched a little, which gives the names room.
    points *= [min(scale), min(scale[1], 1.5 * min(scale))]
    points += [(width - points[:, 0].max()) / 2, MARGIN]
    if len(variant["links"]) <= _MOST_LINKS_CLEARED:
        _move_off_links(points, list(graph.edges()), width)
    return {place: (float(x), float(y)) for place, (x, y) in zip(places, points, strict=True)}


def _unfolded(graph: "networkx.MultiGraph[int]") -> Floats:
    """Keeps distances on the map close to hop counts (Kamada and Kawai), where springs would leave folds."""
    laid_out = networkx.kamada_kawai_layout(networkx.Graph(graph))
    points = np.array([complex(*laid_out[node]) for node in range(len(graph))])
    turns = (points * np.exp(1j * angle) for angle in np.linspace(0, np.pi, 180, endpoint=False))
    level = min(turns, key=lambda each: max(np.ptp(each.real), 1.05 * np.ptp(each.imag)))
    return np.column_stack([level.real, level.imag])


def _move_off_links(points: Floats, links: list[tuple[int, int]], width: float) -> None:
    """Moves nodes off the links that pass them, as those would seem to stop there."""
    clearance = _CLEARANCE * min(1, math.sqrt(40 / max(len(links), 1)))
    for _, (a, b) in itertools.product(range(6), links):
        along, offsets = points[b] - points[a], points - points[a]
        normal = np.array([-along[1], along[0]]) / (np.hypot(*along) or 1)
        progress, gaps = offsets @ along, offsets @ normal
        close = (progress > 0) & (progress < along @ along) & (abs(gaps) < clearance)
        close[[a, b]] = False
        steps = np.outer(np.copysign(clearance, gaps[close]) - gaps[close], normal)
        points[close] = np.clip(points[close] + steps, MARGIN, width - MARGIN)
