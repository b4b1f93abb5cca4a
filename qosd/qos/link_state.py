"""Combines all routers' QoS LSAs with the SPF topology."""

import zlib
from typing import TypeVar

import msgspec

from packets.addresses import Prefix
from packets.codepoints import MAX_LINK_METRIC, LsType, Options
from packets.lsa import LsaKey
from packets.metrics import decode_bandwidth, encode_bandwidth
from packets.qos_lsa import CapabilityTlv, ClassTlv, LinkTlv, QosLsa, ReservableTlv, ReservationTlv, StubTlv
from qosd.base.schema import to_plain
from qosd.base.units import Rate
from qosd.config.settings import TrafficClass
from qosd.ospf.topology import AreaGraph, SpfTopology
from qosd.paths.graph import Graph, Kind, Link, Medium
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.qos.monitor import MEDIA

AnyRequest = TypeVar("AnyRequest", bound=Request)

NO_VIRTUAL_LINKS = " Virtual links do not count: no path crosses one."
FIRST_RECOVERY_ID = 1 << 16
"""Recovery's QoS LSAs start at this ID, so that an update of the link figures carries no detours."""


def figure_lsas(topology: SpfTopology) -> list[tuple[LsaKey, QosLsa]]:
    lists = (area_graph.area.lsdb.live(LsType.QOS, QosLsa) for area_graph in topology.areas.values())
    return [each for lsas in lists for each in lsas if each[0][1] < FIRST_RECOVERY_ID]


class LinkState:
    """The advertised link figures, reservations, classes and capabilities of all routers."""

    def __init__(self, topology: SpfTopology) -> None:
        self.topology = topology
        # Each key starts with the advertising router's vertex.
        self.capabilities: dict[int, int] = {}
        self.reservable: dict[int, float] = {}
        self.reserved: dict[tuple[int, int], ReservationTlv] = {}
        self._links: dict[tuple[int, int], LinkTlv] = {}
        self._stub_ports: dict[tuple[int, int], int] = {}
        self._digests: dict[tuple[int, int], int] = {}
        for area_graph in topology.areas.values():
            for (_, _, router), lsa in area_graph.area.lsdb.live(LsType.QOS, QosLsa):
                # Without the Q-bit, the LSA is left over from before a stock router took this ID.
                router_lsa = area_graph.router_lsas.get(router)
                if router in area_graph.routers and router_lsa and router_lsa.options & Options.Q:
                    self._read(area_graph, area_graph.routers[router], lsa)

    def graph(self, traffic_class: TrafficClass | None = None) -> Graph:
        """Returns the graph of the links whose figures are known.

        For a class, only routers that define it as we do are crossed. The others follow SPF or a
        definition of their own, and could hand its packets back.
        """
        base = self.topology.graph
        outsiders = set(self.non_transit_routers(traffic_class))
        dscp = traffic_class.dscp if traffic_class else 0
        graph = Graph()
        for vertex, kind in enumerate(base.kinds):
            graph.add_vertex(base.names[vertex], kind)
            for link in base.links[vertex]:
                if kind is Kind.NETWORK:
                    graph.add_link(link)
                elif base.kinds[link.target] is Kind.STUB:
                    figures = self._links.get((vertex, self._stub_ports.get((vertex, link.target), -1)))
                    graph.add_link(with_figures(link, figures, dscp) if figures else link)
                elif vertex not in outsiders and (figures := self._links.get((vertex, link.port))):
                    graph.add_link(with_figures(link, figures, dscp))
        return graph

    def non_transit_routers(self, traffic_class: TrafficClass | None) -> list[int]:
        """Returns the routers that a path may end at, but not cross."""
        if traffic_class:
            ours = traffic_class.dscp, class_digest(traffic_class)
            capable = {vertex for (vertex, dscp), digest in self._digests.items() if (dscp, digest) == ours}
        else:
            capable = {vertex for vertex, _ in self._links}
        vertices = range(len(self.topology.router_ids))
        return [vertex for vertex in vertices if vertex not in capable or self._is_stub_router(vertex)]

    def _is_stub_router(self, vertex: int) -> bool:
        """A stub router (RFC 6987) is excluded outright, as an algorithm that ignores cost would cross it."""
        graph = self.topology.graph
        costs = {link.cost for link in graph.links[vertex] if graph.hops(link)}
        return costs == {MAX_LINK_METRIC} and vertex != self.topology.source

    def _read(self, area_graph: AreaGraph, vertex: int, lsa: QosLsa) -> None:
        for tlv in lsa.tlvs:
            match tlv:
                case LinkTlv():
                    self._links[vertex, tlv.interface_id] = tlv
                case CapabilityTlv():
                    self.capabilities[vertex] = tlv.flags
                case ReservableTlv():
                    self.reservable[vertex] = tlv.share
                case ReservationTlv():
                    self.reserved[vertex, tlv.interface_id] = tlv
                case ClassTlv():
                    self._digests[vertex, tlv.dscp] = tlv.digest
                case StubTlv() if stub := area_graph.prefixes.get(Prefix(tlv.address, tlv.length)):
                    self._stub_ports[vertex, stub] = tlv.interface_id


def class_digest(traffic_class: TrafficClass) -> int:
    """Hashes the settings that decide a path. Defaults are left out, so a new setting changes nothing."""
    definition = to_plain(traffic_class)
    del definition["name"]
    definition.pop("share", None)
    return zlib.crc32(msgspec.json.encode(definition, order="sorted"))


def as_advertised(request: AnyRequest, algorithm: str) -> AnyRequest:
    """Rounds a request's bandwidths as LSAs do, so that 4 Mbit/s fits an idle link of 4 Mbit/s."""

    def rounded(rate: int) -> Rate:
        return Rate(decode_bandwidth(encode_bandwidth(rate)))

    banded = "bands" in find_algorithm(algorithm).options
    bands = tuple(map(rounded, request.bands)) if banded else request.bands
    return msgspec.structs.replace(request, bandwidth=rounded(request.bandwidth), bands=bands)


def with_figures(link: Link, figures: LinkTlv, dscp: int) -> Link:
    return Link(
        link.source,
        link.target,
        link.cost,
        free=next((share.available for share in figures.shares if share.dscp == dscp), figures.free),
        capacity=figures.capacity,
        delay=figures.delay,
        jitter=figures.jitter,
        loss=figures.loss,
        price=figures.price,
        colours=figures.colours,
        medium=MEDIA[figures.medium] if figures.medium < len(MEDIA) else Medium.WIRED,
        port=link.port,
    )
