"""Places the nodes of a map."""

import math
from typing import TYPE_CHECKING

from qosd.base.errors import UserError

if TYPE_CHECKING:
    import networkx

_MOST_LAID_OUT = 499  # From 500 nodes networkx's layouts need SciPy.


def lay_out(graph: "networkx.MultiGraph[int]") -> dict[int, tuple[float, float]]:
    """Places the nodes by their coordinates if most have them, and otherwise by a spring layout.

    In the first case, a node without coordinates goes beside its neighbours.
    """
    import networkx

    placed = {node: data for node, data in graph.nodes(data=True) if "Latitude" in data}
    if 2 * len(placed) < len(graph):
        if len(graph) > _MOST_LAID_OUT:
            raise UserError(f"a map of over {_MOST_LAID_OUT} nodes needs coordinates; export DOT instead")
        springs = networkx.spring_layout(networkx.Graph(graph), iterations=300, seed=1)
        return {node: (float(x), float(y)) for node, (x, y) in springs.items()}
    squeeze = math.cos(math.radians(sum(data["Latitude"] for data in placed.values()) / len(placed)))
    points = {node: (data["Longitude"] * squeeze, -data["Latitude"]) for node, data in placed.items()}
    step = extent(points) / 25
    for node in (node for layer in networkx.bfs_layers(graph, list(points)) for node in layer):
        if node not in points:
            xs, ys = zip(*(points[peer] for peer in graph[node] if peer in points), strict=True)
            turn = 2.4 * node  # The golden angle keeps siblings apart.
            points[node] = (
                sum(xs) / len(xs) + step * math.cos(turn),
                sum(ys) / len(ys) + step * math.sin(turn),
            )
    left, bottom = min(x for x, _ in points.values()), max(y for _, y in points.values())
    adrift = [node for node in graph if node not in points]
    return points | {node: (left + 2 * step * n, bottom + step) for n, node in enumerate(adrift)}


def extent(points: dict[int, tuple[float, float]]) -> float:
    return max(max(axis) - min(axis) for axis in zip(*points.values(), strict=True)) or 1.0
