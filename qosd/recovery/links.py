"""The links between routers, named so that they can be compared from one SPF run to the next."""

from collections.abc import Collection
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from packets.codepoints import RouterLinkType
from packets.qos_lsa import Hop
from qosd.ospf.topology import SpfTopology
from qosd.paths.graph import Kind


class LinkChange(NamedTuple):
    router: int
    peer: int | str
    """The router ID at the other end, or the name of the LAN."""
    lost: bool
    """If false, the link is new or has another cost."""


class AreaPart(NamedTuple):
    """All routers of an area see its links and prefixes alike, but an ABR does not see its own summaries."""

    area_id: int
    summaries: bool


class LinkTable:
    """The links that both ends confirm, by router ID and interface ID."""

    def __init__(self, topology: SpfTopology) -> None:
        graph, ids = topology.graph, topology.router_ids
        self._topology = topology
        count, kinds, stub = len(ids), graph.kinds, Kind.STUB
        self._links: dict[tuple[int, int], tuple[int | str, int]] = {
            (router, link.port): (
                ids[link.target] if link.target < count else graph.names[link.target],
                link.cost,
            )
            for router, links in zip(ids, graph.links, strict=False)
            for link in links
            if kinds[link.target] is not stub
        }
        self._lans: dict[int | str, set[int]] = {
            graph.names[vertex]: {ids[link.target] for link in graph.links[vertex] if link.target < count}
            for area_graph in topology.areas.values()
            for vertex, _ in area_graph.networks.values()
        }

    def changed_areas(self, before: "LinkTable") -> set[AreaPart]:
        """Returns the parts of the areas' graphs that differ."""
        return {part for part, each in self._outlines.items() if before._outlines.get(part) != each}

    def peers(self, router: int, port: int) -> Collection[int | str]:
        peer = self._links.get((router, port), (0, 0))[0]
        return self._lans.get(peer, (peer,))

    def has_path(self, path: tuple[Hop, ...]) -> bool:
        return all(after.router in self.peers(hop.router, hop.interface_id) for hop, after in pairwise(path))

    def has_missed_a_loss(self, router: int, before: "LinkTable") -> bool:
        """Returns whether the router still lists a point-to-point link that its far end has just dropped."""
        listed = (
            link
            for area in self._topology.areas.values()
            for link in area.links.get(router, ())
            if link.type == RouterLinkType.POINT_TO_POINT
        )
        return any(
            (key := (router, link.interface_id)) in before._links and key not in self._links
            for link in listed
        )

    def listing(self, router: int) -> set[int]:
        """Returns the routers that list a point-to-point link to this one, whether or not it confirms it."""
        return {
            other
            for area in self._topology.areas.values()
            for other, listed in area.links.items()
            for link in listed
            if link.type == RouterLinkType.POINT_TO_POINT and link.neighbor_router == router
        }

    @cached_property
    def _outlines(self) -> dict[AreaPart, list[tuple[int, int]]]:
        links, source = self._topology.graph.links, self._topology.source
        outlines: dict[AreaPart, list[tuple[int, int]]] = {}
        for area_id, area in self._topology.areas.items():
            own_ports = {each.id for each in area.area.interfaces}
            summaries = {each.vertex for each in area.summaries.values()}
            inside = outlines[AreaPart(area_id, summaries=False)] = []
            beyond = outlines[AreaPart(area_id, summaries=True)] = []
            for vertex in area.routers.values():
                for each in links[vertex]:
                    if vertex != source or each.port in own_ports:
                        (beyond if each.target in summaries else inside).append((each.port, each.cost))
        return outlines

    def changes_since(self, before: "LinkTable") -> list[LinkChange]:
        old, new = before._links, self._links
        return [LinkChange(key[0], old[key][0], True) for key in old.keys() - new.keys()] + [
            LinkChange(key[0], peer, False) for key, (peer, _) in new.items() - old.items()
        ]
