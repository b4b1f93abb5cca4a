"""Cuts: the few links that stand between a source and a target."""

import math
from collections import Counter, deque
from collections.abc import Callable

from qosd.paths.dijkstra import lightest_paths, lightest_paths_to
from qosd.paths.graph import Graph, Link


def reachable(graph: Graph, source: int) -> set[int]:
    distances = lightest_paths(graph, source, graph.hops).distance
    return {vertex for vertex, distance in enumerate(distances) if distance < math.inf}


def links_out_of(graph: Graph, inside: set[int], target: int) -> list[Link]:
    """The links that leave `inside` for somewhere that leads to `target` without coming back."""
    outside = graph.where(lambda link: link.source not in inside)
    distance, _ = lightest_paths_to(outside.arriving(), target, graph.hops)
    leaving = (link for vertex in sorted(inside) for link in graph.links[vertex])
    return [link for link in leaving if distance[link.target] < math.inf]


def narrowest_cut(graph: Graph, source: int, target: int) -> list[Link]:
    """The cut with the least free bandwidth in all, which is the most that any set of paths can carry."""
    spare: list[Counter[int]] = [Counter() for _ in range(len(graph))]
    for leaving in graph.links:
        for link in leaving:
            spare[link.source][link.target] += link.free
    # Edmonds and Karp: fill the shortest path that has room, until none is left.
    while target in (before := _breadth_first(source, lambda vertex: list(+spare[vertex]))):
        steps, vertex = [], target
        while vertex != source:
            steps.append((before[vertex], vertex))
            vertex = before[vertex]
        room = min(spare[near][far] for near, far in steps)
        for near, far in steps:
            spare[near][far] -= room
            spare[far][near] += room
    return links_out_of(graph, set(before), target)


def _breadth_first(source: int, neighbours: Callable[[int], list[int]]) -> dict[int, int]:
    before, queue = {source: source}, deque([source])
    while queue:
        vertex = queue.popleft()
        for neighbour in neighbours(vertex):
            if neighbour not in before:
                before[neighbour] = vertex
                queue.append(neighbour)
    return before
