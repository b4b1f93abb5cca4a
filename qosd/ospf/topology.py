"""The area's database as a graph (RFC 2328 16.1, RFC 5340 4.8.1)."""

from functools import lru_cache

from packets.addresses import Prefix, format_id
from packets.codepoints import LsType, Options, PrefixOptions, RouterLinkType
from packets.lsa_bodies import IntraAreaPrefixLsa, NetworkLsa, RouterLink, RouterLsa
from qosd.ospf.database import Database
from qosd.paths.graph import Graph, Kind, Link

_router_name = lru_cache(4096)(format_id)


class Topology:
    """A vertex for every router, transit network and prefix, and the links that both ends confirm."""

    def __init__(self, database: Database, own_id: int) -> None:
        self.graph = Graph()
        self.routers: dict[int, int] = {}
        """Router ID to vertex. Routers come first, so `router_ids` is the way back."""
        self.first_lsas: dict[int, RouterLsa] = {}
        """By router ID: the fragment that gives the router's flags and options."""
        self.prefixes: dict[Prefix, int] = {}
        self._networks: dict[tuple[int, int], tuple[int, frozenset[int]]] = {}

        links: dict[int, list[RouterLink]] = {own_id: []}
        for (_, _, router), lsa in database.live(LsType.ROUTER, RouterLsa):
            if self.first_lsas.setdefault(router, lsa).options & Options.V6:
                links.setdefault(router, []).extend(lsa.links)
        self.router_ids = sorted(links)
        for router in self.router_ids:
            self.routers[router] = self.graph.add_vertex(_router_name(router))
        self.source = self.routers[own_id]
        for (_, interface_id, dr), network in database.live(LsType.NETWORK, NetworkLsa):
            vertex = self.graph.add_vertex(f"LAN {format_id(dr)}/{interface_id}", Kind.NETWORK)
            self._networks[dr, interface_id] = vertex, frozenset(network.routers)
        self._add_links(links)
        self._add_prefixes(database)

    def _add_links(self, links: dict[int, list[RouterLink]]) -> None:
        add = self.graph.add_link
        peers = {
            (router, link.neighbor_router)
            for router, listed in links.items()
            for link in listed
            if link.type != RouterLinkType.TRANSIT
        }
        for router, listed in links.items():
            vertex = self.routers[router]
            # RFC 5340 A.2: a router without the R-bit is reached, but not crossed.
            forwards = vertex == self.source or self.first_lsas[router].options & Options.R
            for link in listed:
                if link.type == RouterLinkType.TRANSIT:
                    target, members = self._networks.get(
                        (link.neighbor_router, link.neighbor_interface_id), (0, ())
                    )
                    if router not in members:  # 16.1 (2b)
                        continue
                    add(Link(target, vertex, 0))
                elif (link.neighbor_router, router) in peers:
                    target = self.routers[link.neighbor_router]
                else:
                    continue
                if forwards:
                    # A cost of 0 is not allowed (RFC 2328 C.3), and would let equal-cost paths loop.
                    add(Link(vertex, target, max(link.metric, 1), port=link.interface_id))

    def _add_prefixes(self, database: Database) -> None:
        for (_, _, router), lsa in database.live(LsType.INTRA_AREA_PREFIX, IntraAreaPrefixLsa):
            ls_type, ls_id, referenced_router = lsa.referenced
            if referenced_router != router:
                continue
            if ls_type == LsType.ROUTER and router in self.routers:
                vertex = self.routers[router]
            elif ls_type == LsType.NETWORK and (router, ls_id) in self._networks:
                vertex = self._networks[router, ls_id][0]
            else:
                continue
            for entry in lsa.entries:
                if not entry.options & PrefixOptions.NO_UNICAST and (name := _routable_name(entry.prefix)):
                    if entry.prefix not in self.prefixes:
                        self.prefixes[entry.prefix] = self.graph.add_vertex(name, Kind.STUB)
                    self.graph.add_link(Link(vertex, self.prefixes[entry.prefix], entry.metric))


@lru_cache(4096)
def _routable_name(prefix: Prefix) -> str | None:
    return str(prefix) if prefix.routable else None
