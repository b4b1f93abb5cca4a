"""Dijkstra's algorithm with every equal-cost first hop (RFC 2328 16.1), by OSPF cost or any other weight."""

import math
from collections.abc import Callable
from heapq import heappop, heappush

import msgspec

from qosd.paths.constraints import Weight
from qosd.paths.graph import FirstHop, Graph, Kind, Link, Path


class ShortestPathTree(msgspec.Struct):
    """The best paths from one source. Each list is indexed by vertex."""

    distance: list[float]
    """Distances are integers, or math.inf for an unreachable vertex."""
    first_hops: list[tuple[FirstHop, ...]]
    """The source and unreachable vertices have no first hops."""
    last_link: list[Link | None]

    def path(self, vertex: int) -> Path | None:
        """Returns one of the equal-cost paths to `vertex`, or None if it is unreachable."""
        if self.distance[vertex] == math.inf:
            return None
        links = []
        while link := self.last_link[vertex]:
            links.append(link)
            vertex = link.source
        return Path(tuple(reversed(links)))


def shortest_paths(graph: Graph, source: int) -> ShortestPathTree:
    """Computes the shortest-path tree by OSPF cost (SPF)."""
    tree = lightest_paths(graph, source, by_cost(graph))
    scale = len(graph)
    tree.distance = [total if total == math.inf else total // scale for total in tree.distance]
    return tree


def by_cost(graph: Graph) -> Weight:
    """Weighs links by OSPF cost. A hop of cost 0 still weighs a little, or equal-cost paths could loop."""
    scale = len(graph)
    return lambda link: link.cost * scale or graph.hops(link)


def then_hops(graph: Graph, weight: Weight) -> Weight:
    """Breaks the ties of `weight` by hop count, so that every hop makes a path strictly heavier."""
    scale = len(graph)
    return lambda link: weight(link) * scale + graph.hops(link)


def lightest_paths(graph: Graph, source: int, weight: Weight) -> ShortestPathTree:
    """Computes the shortest-path tree for any `weight` that is positive on every hop."""
    links, kinds, router, stub = graph.links, graph.kinds, Kind.ROUTER, Kind.STUB
    distance: list[float] = [math.inf] * len(graph)
    last_link: list[Link | None] = [None] * len(graph)
    sets = _FirstHopSets(graph, source)
    hops_to = [0] * len(graph)
    distance[source] = 0
    # RFC 2328 16.1 (3): at equal distance networks come first, since their routers may be no further.
    queue = [(0, False, source)]
    while queue:
        reached, _, vertex = heappop(queue)
        if reached > distance[vertex]:
            continue
        inherited = hops_to[vertex]
        near_source = vertex == source or inherited & sets.without_router
        for link in links[vertex]:
            target = link.target
            total = reached + weight(link)
            if total > distance[target] or target == source:
                continue
            hops = sets.across(link, inherited) if near_source else inherited
            if total == distance[target]:
                hops_to[target] |= hops
                continue
            distance[target], hops_to[target], last_link[target] = total, hops, link
            if kinds[target] is not stub:
                heappush(queue, (total, kinds[target] is router, target))
    members = {hops: sets.members(hops) for hops in set(hops_to)}
    return ShortestPathTree(distance, [members[hops] for hops in hops_to], last_link)


def shortest_path(
    graph: Graph, source: int, target: int, usable: Callable[[Link], bool], weight: Weight | None = None
) -> Path | None:
    """Finds the path that `shortest_paths` would over the usable links, but stops at `target`."""
    weight, kinds = weight or by_cost(graph), graph.kinds
    found: dict[int, tuple[int, tuple[Link, ...]]] = {source: (0, ())}
    queue = [(0, False, source)]
    while queue:
        reached, _, vertex = heappop(queue)
        distance, links = found[vertex]
        if vertex == target:
            return Path(links)
        for link in filter(usable, graph.links[vertex] if reached == distance else ()):
            total = reached + weight(link)
            if link.target not in found or total < found[link.target][0]:
                found[link.target] = total, (*links, link)
                heappush(queue, (total, kinds[link.target] is Kind.ROUTER, link.target))
    return None


def lightest_paths_to(
    arriving: list[list[Link]], target: int, weight: Callable[[Link], float]
) -> tuple[list[float], list[Link | None]]:
    """Runs Dijkstra backwards. Returns each vertex's distance to `target`, and its first link there."""
    distance: list[float] = [math.inf] * len(arriving)
    onward: list[Link | None] = [None] * len(arriving)
    distance[target] = 0
    queue: list[tuple[float, int]] = [(0, target)]
    while queue:
        reached, vertex = heappop(queue)
        if reached > distance[vertex]:
            continue
        for link in arriving[vertex]:
            total = reached + weight(link)
            if total < distance[link.source]:
                distance[link.source], onward[link.source] = total, link
                heappush(queue, (total, link.source))
    return distance, onward


def longest_along(
    graph: Graph, distance: list[float], weight: Weight, measure: Callable[[Link], float]
) -> list[float]:
    """Returns, for each vertex, the largest sum of `measure` among its shortest paths by `weight`."""
    longest = [0.0] * len(graph)
    reached = [vertex for vertex, links in enumerate(graph.links) if links and distance[vertex] < math.inf]
    # A network comes before the routers that it leads to at no cost.
    for vertex in sorted(reached, key=lambda each: (distance[each], graph.kinds[each] is Kind.ROUTER)):
        for link in graph.links[vertex]:
            if distance[vertex] + weight(link) == distance[link.target]:
                longest[link.target] = max(longest[link.target], longest[vertex] + measure(link))
    return longest


class _FirstHopSets:
    """Sets of first hops as bit masks, which makes merging equal paths one operation."""

    def __init__(self, graph: Graph, source: int) -> None:
        self._kinds = graph.kinds
        self._source = source
        self._hops: list[FirstHop] = []
        self.without_router = 0

    def members(self, mask: int) -> tuple[FirstHop, ...]:
        hops = []
        while mask:
            lowest = mask & -mask
            hops.append(self._hops[lowest.bit_length() - 1])
            mask ^= lowest
        return tuple(hops)

    def across(self, link: Link, mask: int) -> int:
        """Returns the first hops beyond a link from the source or one of its LANs (RFC 2328 16.1.1)."""
        router = link.target if self._kinds[link.target] is Kind.ROUTER else None
        if link.source == self._source:
            return self._add(FirstHop(link, router))
        if router is None:
            return mask
        onto_lan = self.members(mask & self.without_router)
        return mask & ~self.without_router | sum(self._add(FirstHop(hop.link, router)) for hop in onto_lan)

    def _add(self, hop: FirstHop) -> int:
        bit = 1 << len(self._hops)
        self._hops.append(hop)
        if hop.router is None:
            self.without_router |= bit
        return bit
