"""The routers that route a class alike and reach each other without crossing any other router."""

from collections.abc import Mapping
from functools import cached_property

from packets.codepoints import RouterFlags
from qosd.ospf.topology import AreaGraph, SpfTopology
from qosd.paths.dijkstra import by_cost, lightest_paths_to, shortest_paths
from qosd.paths.graph import Graph, Kind, Link
from qosd.paths.multipath import Edge


def edges_from(graph: Graph, router: int) -> list[tuple[Edge, Link]]:
    """Returns the hops from a router to its neighbours, each with the link by which it leaves."""
    found = []
    for link in graph.links[router]:
        last_links = graph.links[link.target] if graph.kinds[link.target] is Kind.NETWORK else [link]
        found += [
            (Edge(router, link.port, last.target), link)
            for last in last_links
            if graph.kinds[last.target] is Kind.ROUTER and last.target != router
        ]
    return found


class Island:
    """This router's island for one class. It depends on no link's figures, so it lasts until the next SPF."""

    def __init__(self, topology: SpfTopology, outsiders: frozenset[int], closed: frozenset[int]) -> None:
        """`outsiders` do not route the class as we do. The `closed` ones among them cannot be exits."""
        self.topology, self.outsiders, self.closed = topology, outsiders, closed
        self._distances: dict[int, list[float]] = {}

    @cached_property
    def members(self) -> set[int]:
        members, stack = {self.topology.source}, [self.topology.source]
        while stack:
            found = self._neighbors(stack.pop()) - members - self.outsiders
            members |= found
            stack += found
        return members

    @cached_property
    def inner_ports(self) -> set[int]:
        """These interfaces of ours lead to another member."""
        edges = edges_from(self.topology.graph, self.topology.source)
        return {edge.port for edge, _ in edges if edge.target not in self.outsiders}

    def coordinator(self, area: AreaGraph) -> int:
        """Returns the lowest router ID. An ABR comes last, as it does not see its own summaries."""
        return min(
            (bool(router in area.router_lsas and area.router_lsas[router].flags & RouterFlags.BORDER), router)
            for router, vertex in area.routers.items()
            if vertex in self.members
        )[1]

    def attached(self, vertex: int) -> frozenset[int]:
        """Returns the routers that deliver to a stub vertex themselves."""
        kinds, routers = self.topology.graph.kinds, set()
        for link in self._arriving[vertex]:
            on_lan = kinds[link.source] is Kind.NETWORK
            routers |= {each.source for each in self._arriving[link.source]} if on_lan else {link.source}
        return frozenset(routers)

    @cached_property
    def exits(self) -> dict[int, dict[int, int]]:
        """For each stub vertex, these outsiders can take the class over, at this further cost.

        An exit is nearer to the vertex by SPF than every member, so the packet never comes back. If another
        island takes the packet on, its exit is nearer again.
        """
        graph, exits = self.topology.graph, dict[int, dict[int, int]]()
        frontier = {each for member in self.members for each in self._neighbors(member)} - self.members
        # A virtual link crosses routers that the graph does not show.
        if self.topology.virtual_links or not frontier - self.closed:
            return exits
        joined = graph.where(lambda _: True)
        root = joined.add_vertex("island", Kind.NETWORK)
        joined.links[root] = [Link(root, member, 0) for member in self.members]
        from_island = shortest_paths(joined, root).distance
        for outsider in sorted(frontier - self.closed):
            for vertex, distance in enumerate(shortest_paths(graph, outsider).distance):
                if graph.kinds[vertex] is Kind.STUB and distance < from_island[vertex]:
                    exits.setdefault(vertex, {})[outsider] = int(distance)
        return exits

    def spf_next_hops(self, router: int, vertex: int) -> Mapping[Edge, float]:
        graph = self.topology.graph
        weight = by_cost(graph)
        if vertex not in self._distances:
            self._distances[vertex] = lightest_paths_to(self._arriving, vertex, weight)[0]
        distance = self._distances[vertex]
        return {
            edge: 1
            for edge, link in edges_from(graph, router)
            if distance[edge.target] < distance[router] == weight(link) + distance[edge.target]
        }

    def _neighbors(self, router: int) -> set[int]:
        edges = edges_from(self.topology.graph, router)
        return {edge.target for edge, link in edges if link not in self.topology.virtual_links}

    @cached_property
    def _arriving(self) -> list[list[Link]]:
        return self.topology.graph.arriving()
