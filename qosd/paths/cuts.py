"""Finds cuts: sets of links that separate a source from a target."""

import math
from collections import Counter, deque
from collections.abc import Callable

from qosd.paths.dijkstra import lightest_paths, lightest_paths_to
from qosd.paths.graph import Graph, Link


def reachable(graph: Graph, source: int) -> set[int]:
    distances = lightest_paths(graph, source, graph.hops).distance
    return {vertex for vertex, distance in enumerate(distances) if distance < math.inf}


def links_out_of(graph: Graph, inside: set[int], target: int) -> list[Link]:
    """Returns the links out of `inside` from which `target` is reachable without re-entering it."""
    outside = graph.where(lambda link: link.source not in inside)
    distance, _ = lightest_paths_to(outside.arriving(), target, graph.hops)
    leaving = (link for vertex in sorted(inside) for link in graph.links[vertex])
    return [link for link in leaving if distance[link.target] < math.inf]


def min_cut(graph: Graph, source: int, target: int) -> list[Link]:
    """Returns the cut with the least total free bandwidth, which equals the maximum flow."""
    residual: list[Counter[int]] = [Counter() for _ in range(len(graph))]
    for leaving in graph.links:
        for link in leaving:
            residual[link.source][link.target] += link.free
    # Edmonds and Karp: saturate the shortest augmenting path, until none is left.
    while target in (parent := _breadth_first(source, lambda vertex: list(+residual[vertex]))):
        steps, vertex = [], target
        while vertex != source:
            steps.append((parent[vertex], vertex))
            vertex = parent[vertex]
        bottleneck = min(residual[near][far] for near, far in steps)
        for near, far in steps:
            residual[near][far] -= bottleneck
            residual[far][near] += bottleneck
    return links_out_of(graph, set(parent), target)


def _breadth_first(source: int, neighbours: Callable[[int], list[int]]) -> dict[int, int]:
    parent, queue = {source: source}, deque([source])
    while queue:
        vertex = queue.popleft()
        for neighbour in neighbours(vertex):
            if neighbour not in parent:
                parent[neighbour] = vertex
                queue.append(neighbour)
    return parent
