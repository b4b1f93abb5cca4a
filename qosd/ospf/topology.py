"""The areas' LSDBs as one graph (RFC 2328 16.1, RFC 5340 4.8.1).

The areas meet only at this router: another ABR has a vertex in each. So no path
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


class SummaryVertex(NamedTuple):
    """A prefix in another area. Prefixes share a vertex if their ABRs and relative costs are the same."""

    vertex: int
    extra_cost: int


class AreaGraph:
    """The vertices of one area, by router ID, network and prefix."""

    def __init__(self, area: Area, own_id: int) -> None:
        self.area = area
        self.routers: dict[int, int] = {}
        self.router_lsas: dict[int, RouterLsa] = {}
        """Each router's first Router-LSA gives its flags and options."""
        self.prefixes: dict[Prefix, int] = {}
        self.summaries: dict[Prefix, SummaryVertex] = {}
        self.networks: dict[tuple[int, int], tuple[int, frozenset[int]]] = {}
        self.links: dict[int, list[RouterLink]] = {own_id: []}
        self.virtual_link_endpoints: list[int] = []
        """The vertices of the routers whose virtual links cross this area."""
        for (_, _, router), lsa in area.lsdb.live(LsType.ROUTER, RouterLsa):
            if self.router_lsas.setdefault(router, lsa).options & Options.V6:
                self.links.setdefault(router, []).extend(lsa.links)


class SpfTopology:
    """A vertex for every router, transit network and prefix, and the links that both ends confirm."""

    def __init__(self, areas: Iterable[Area], own_id: int) -> None:
        self.graph = Graph()
        self.areas = {area.id: AreaGraph(area, own_id) for area in areas}
        self.router_ids: list[int] = []
        """The index is the vertex, since routers come first in the graph."""
        self.routers: dict[int, int] = {}
        """Maps a router ID to its vertex in the lowest area that it shares with us."""
        self.router_lsas: dict[int, RouterLsa] = {}
        self.prefixes: dict[Prefix, int] = {}
        """The routing table settles which vertex counts for a prefix that has several."""
        self.virtual_links: set[Link] = set()
        self._own_id = own_id
        for area_graph in self.areas.values():
            self._add_routers(area_graph)
        self.source = self.routers[own_id]
        for area_graph in self.areas.values():
            self._add_networks(area_graph)
            self._add_links(area_graph)
            self._add_prefixes(area_graph)
            self._add_summaries(area_graph)
            self.router_lsas = area_graph.router_lsas | self.router_lsas
            self.prefixes = area_graph.prefixes | self.prefixes

    def area_graph_of(self, vertex: int) -> AreaGraph:
        """Returns the area graph of a router's vertex. It must not be this router's, which is in all."""
        router = self.router_ids[vertex]
        return next(
            area_graph for area_graph in self.areas.values() if area_graph.routers.get(router) == vertex
        )

    def vertices_of(self, routers: Collection[int]) -> set[int]:
        area_graphs = self.areas.values()
        return {
            area_graph.routers[each]
            for area_graph in area_graphs
            for each in routers
            if each in area_graph.routers
        }

    def _add_routers(self, area_graph: AreaGraph) -> None:
        for router in sorted(area_graph.links):
            if router == self._own_id and router in self.routers:
                area_graph.routers[router] = self.routers[router]
            else:
                area_graph.routers[router] = self.graph.add_vertex(_router_name(router))
                self.router_ids.append(router)
            if (
                router in area_graph.router_lsas
                and area_graph.router_lsas[router].flags & RouterFlags.VIRTUAL
            ):
                area_graph.virtual_link_endpoints.append(area_graph.routers[router])
        self.routers = area_graph.routers | self.routers

    def _add_networks(self, area_graph: AreaGraph) -> None:
        for (_, interface_id, dr), network in area_graph.area.lsdb.live(LsType.NETWORK, NetworkLsa):
            vertex = self.graph.add_vertex(f"LAN {format_id(dr)}/{interface_id}", Kind.NETWORK)
            area_graph.networks[dr, interface_id] = vertex, frozenset(network.routers)

    def _add_links(self, area_graph: AreaGraph) -> None:
        add = self.graph.add_link
        peers = {
            (router, link.neighbor_router)
            for router, listed in area_graph.links.items()
            for link in listed
            if link.type != RouterLinkType.TRANSIT
        }
        for router, listed in area_graph.links.items():
            vertex = area_graph.routers[router]
            # RFC 5340 A.2: a router without the R-bit is reached, but not crossed.
            forwards = vertex == self.source or area_graph.router_lsas[router].options & Options.R
            for link in listed:
                if link.type == RouterLinkType.TRANSIT:
                    target, members = area_graph.networks.get(
                        (link.neighbor_router, link.neighbor_interface_id), (0, ())
                    )
                    if router not in members:  # 16.1 (2b)
                        continue
                    add(Link(target, vertex, 0))
                elif (link.neighbor_router, router) in peers:
                    target = area_graph.routers[link.neighbor_router]
                else:
                    continue
                if forwards:
                    # A cost of 0 is not allowed (RFC 2328 C.3), and would let equal-cost paths loop.
                    edge = Link(vertex, target, link.metric or 1, port=link.interface_id)
                    add(edge)
                    if link.type == RouterLinkType.VIRTUAL:
                        self.virtual_links.add(edge)

    def _add_prefixes(self, area_graph: AreaGraph) -> None:
        for (_, _, router), lsa in area_graph.area.lsdb.live(LsType.INTRA_AREA_PREFIX, IntraAreaPrefixLsa):
            ls_type, ls_id, referenced_router = lsa.referenced
            if referenced_router != router:
                continue
            if ls_type == LsType.ROUTER and router in area_graph.routers:
                vertex = area_graph.routers[router]
            elif ls_type == LsType.NETWORK and (router, ls_id) in area_graph.networks:
                vertex = area_graph.networks[router, ls_id][0]
            else:
                continue
            for entry in lsa.entries:
                if not entry.options & PrefixOptions.NO_UNICAST and (name := _routable_name(entry.prefix)):
                    if entry.prefix not in area_graph.prefixes:
                        area_graph.prefixes[entry.prefix] = self.graph.add_vertex(name, Kind.STUB)
                    self.graph.add_link(Link(vertex, area_graph.prefixes[entry.prefix], entry.metric))

    def _add_summaries(self, area_graph: AreaGraph) -> None:
        """Summaries become vertices, so all routers of a class agree on the best ABR (RFC 2328 16.2)."""
        offers: dict[Prefix, list[tuple[int, int]]] = {}
        for (_, _, router), lsa in area_graph.area.lsdb.live(LsType.INTER_AREA_PREFIX, InterAreaPrefixLsa):
            known = router != self._own_id and router in area_graph.routers
            if (
                known
                and area_graph.router_lsas[router].flags & RouterFlags.BORDER
                and usable(lsa.entry, lsa.metric)
            ):
                offers.setdefault(lsa.entry.prefix, []).append((lsa.metric, area_graph.routers[router]))
        vertices: dict[frozenset[tuple[int, int]], int] = {}
        for prefix, offered in offers.items():
            least = min(offered)[0]
            signature = frozenset((metric - least, abr) for metric, abr in offered)
            if signature not in vertices:
                vertices[signature] = self.graph.add_vertex("another area", Kind.STUB)
                for metric, abr in sorted(signature):
                    self.graph.add_link(Link(abr, vertices[signature], metric))
            area_graph.summaries[prefix] = SummaryVertex(vertices[signature], least)


@lru_cache(4096)
def _routable_name(prefix: Prefix) -> str | None:
    return str(prefix) if prefix.routable else None
