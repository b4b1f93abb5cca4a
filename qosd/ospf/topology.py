"""The areas' databases as one graph (RFC 2328 16.1, RFC 5340 4.8.1).

The areas meet only at this router: another border router has a vertex in each. So no path
from here, whichever algorithm finds it, leaves the area that it starts in.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from packets.addresses import Prefix, format_id
from packets.codepoints import LsType, Options, PrefixOptions, RouterFlags, RouterLinkType
from packets.lsa_bodies import InterAreaPrefixLsa, IntraAreaPrefixLsa, NetworkLsa, RouterLink, RouterLsa
from qosd.ospf.area import Area
from qosd.ospf.route import usable
from qosd.paths.graph import Graph, Kind, Link

_router_name = lru_cache(4096)(format_id)


class Summary(NamedTuple):
    """A prefix in another area. Those that the same border routers offer alike share a vertex."""

    vertex: int
    extra_cost: int


class AreaGraph:
    """One area's vertices."""

    def __init__(self, area: Area, own_id: int) -> None:
        self.area = area
        self.routers: dict[int, int] = {}
        self.first_lsas: dict[int, RouterLsa] = {}
        """By router ID: the fragment that gives the router's flags and options."""
        self.prefixes: dict[Prefix, int] = {}
        self.summaries: dict[Prefix, Summary] = {}
        self.networks: dict[tuple[int, int], tuple[int, frozenset[int]]] = {}
        self.links: dict[int, list[RouterLink]] = {own_id: []}
        self.virtual_ends: list[int] = []
        """The routers whose virtual links cross it."""
        for (_, _, router), lsa in area.lsdb.live(LsType.ROUTER, RouterLsa):
            if self.first_lsas.setdefault(router, lsa).options & Options.V6:
                self.links.setdefault(router, []).extend(lsa.links)


class SpfTopology:
    """A vertex for every router, transit network and prefix, and the links that both ends confirm."""

    def __init__(self, areas: Iterable[Area], own_id: int) -> None:
        self.graph = Graph()
        self.areas = {area.id: AreaGraph(area, own_id) for area in areas}
        self.router_ids: list[int] = []
        """By vertex; routers come first."""
        self.routers: dict[int, int] = {}
        """Router ID to its vertex in the lowest area that it shares with us."""
        self.first_lsas: dict[int, RouterLsa] = {}
        self.prefixes: dict[Prefix, int] = {}
        """The routing table settles which vertex counts for a prefix that has several."""
        self.virtual_links: set[Link] = set()
        self._own_id = own_id
        for part in self.areas.values():
            self._add_routers(part)
        self.source = self.routers[own_id]
        for part in self.areas.values():
            self._add_networks(part)
            self._add_links(part)
            self._add_prefixes(part)
            self._add_summaries(part)
            self.first_lsas = part.first_lsas | self.first_lsas
            self.prefixes = part.prefixes | self.prefixes

    def area_graph_of(self, vertex: int) -> AreaGraph:
        """Of any router but this one."""
        router = self.router_ids[vertex]
        return next(part for part in self.areas.values() if part.routers.get(router) == vertex)

    def vertices_of(self, routers: Collection[int]) -> set[int]:
        parts = self.areas.values()
        return {part.routers[each] for part in parts for each in routers if each in part.routers}

    def _add_routers(self, part: AreaGraph) -> None:
        for router in sorted(part.links):
            if router == self._own_id and router in self.routers:
                part.routers[router] = self.routers[router]
            else:
                part.routers[router] = self.graph.add_vertex(_router_name(router))
                self.router_ids.append(router)
            if router in part.first_lsas and part.first_lsas[router].flags & RouterFlags.VIRTUAL:
                part.virtual_ends.append(part.routers[router])
        self.routers = part.routers | self.routers

    def _add_networks(self, part: AreaGraph) -> None:
        for (_, interface_id, dr), network in part.area.lsdb.live(LsType.NETWORK, NetworkLsa):
            vertex = self.graph.add_vertex(f"LAN {format_id(dr)}/{interface_id}", Kind.NETWORK)
            part.networks[dr, interface_id] = vertex, frozenset(network.routers)

    def _add_links(self, part: AreaGraph) -> None:
        add = self.graph.add_link
        peers = {
            (router, link.neighbor_router)
            for router, listed in part.links.items()
            for link in listed
            if link.type != RouterLinkType.TRANSIT
        }
        for router, listed in part.links.items():
            vertex = part.routers[router]
            # RFC 5340 A.2: a router without the R-bit is reached, but not crossed.
            forwards = vertex == self.source or part.first_lsas[router].options & Options.R
            for link in listed:
                if link.type == RouterLinkType.TRANSIT:
                    target, members = part.networks.get(
                        (link.neighbor_router, link.neighbor_interface_id), (0, ())
                    )
                    if router not in members:  # 16.1 (2b)
                        continue
                    add(Link(target, vertex, 0))
                elif (link.neighbor_router, router) in peers:
                    target = part.routers[link.neighbor_router]
                else:
                    continue
                if forwards:
                    # A cost of 0 is not allowed (RFC 2328 C.3), and would let equal-cost paths loop.
                    edge = Link(vertex, target, link.metric or 1, port=link.interface_id)
                    add(edge)
                    if link.type == RouterLinkType.VIRTUAL:
                        self.virtual_links.add(edge)

    def _add_prefixes(self, part: AreaGraph) -> None:
        for (_, _, router), lsa in part.area.lsdb.live(LsType.INTRA_AREA_PREFIX, IntraAreaPrefixLsa):
            ls_type, ls_id, referenced_router = lsa.referenced
            if referenced_router != router:
                continue
            if ls_type == LsType.ROUTER and router in part.routers:
                vertex = part.routers[router]
            elif ls_type == LsType.NETWORK and (router, ls_id) in part.networks:
                vertex = part.networks[router, ls_id][0]
            else:
                continue
            for entry in lsa.entries:
                if not entry.options & PrefixOptions.NO_UNICAST and (name := _routable_name(entry.prefix)):
                    if entry.prefix not in part.prefixes:
                        part.prefixes[entry.prefix] = self.graph.add_vertex(name, Kind.STUB)
                    self.graph.add_link(Link(vertex, part.prefixes[entry.prefix], entry.metric))

    def _add_summaries(self, part: AreaGraph) -> None:
        """RFC 2328 16.2. As vertices, so that all routers of a class agree on the best border router."""
        offers: dict[Prefix, list[tuple[int, int]]] = {}
        for (_, _, router), lsa in part.area.lsdb.live(LsType.INTER_AREA_PREFIX, InterAreaPrefixLsa):
            known = router != self._own_id and router in part.routers
            if known and part.first_lsas[router].flags & RouterFlags.BORDER and usable(lsa.entry, lsa.metric):
                offers.setdefault(lsa.entry.prefix, []).append((lsa.metric, part.routers[router]))
        vertices: dict[frozenset[tuple[int, int]], int] = {}
        for prefix, offered in offers.items():
            least = min(offered)[0]
            alike = frozenset((metric - least, border) for metric, border in offered)
            if alike not in vertices:
                vertices[alike] = self.graph.add_vertex("another area", Kind.STUB)
                for metric, border in sorted(alike):
                    self.graph.add_link(Link(border, vertices[alike], metric))
            part.summaries[prefix] = Summary(vertices[alike], least)


@lru_cache(4096)
def _routable_name(prefix: Prefix) -> str | None:
    return str(prefix) if prefix.routable else None
