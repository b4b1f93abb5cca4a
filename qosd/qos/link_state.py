"""Combines all routers' QoS LSAs with the SPF topology."""

import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import TypeVar

import msgspec

from packets.addresses import Prefix
from packets.codepoints import MAX_LINK_METRIC, LsType, Options
from packets.lsa import LsaKey
from packets.metrics import decode_bandwidth, encode_bandwidth
from packets.qos_lsa import (
    CapabilityTlv,
    ClassQueueTlv,
    ClassTlv,
    ClassVersionTlv,
    LinkTlv,
    QosLsa,
    ReservableTlv,
    ReservationTlv,
    StubTlv,
    Tlv,
)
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
FIGURE_IDS, DEMAND_IDS, ROUTE_IDS = range(0x1000), range(0x1000, 0x2000), range(0x2000, 0x4000)
"""The link figures, the classes' demands and a coordinator's routes each have LSAs of their own."""
CLASS_VERSION = 2
"""Version 2 has exits, queueing delays and spreading. A router that lacked them could send packets back."""


def figure_lsas(topology: SpfTopology, ids: range = FIGURE_IDS) -> list[tuple[LsaKey, QosLsa]]:
    lists = (area_graph.area.lsdb.live(LsType.QOS, QosLsa) for area_graph in topology.areas.values())
    return [each for lsas in lists for each in lsas if each[0][1] in ids]


def tlvs_in(area_graph: AreaGraph, ids: range) -> Iterator[tuple[int, Tlv]]:
    """Yields the TLVs of the area's QoS LSAs with these IDs, each with its router's ID."""
    for (_, ls_id, router), lsa in area_graph.area.lsdb.live(LsType.QOS, QosLsa):
        for tlv in lsa.tlvs if ls_id in ids else ():
            yield router, tlv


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
        self._queues: dict[tuple[int, int, int], float] = {}
        self._versions: dict[int, int] = {}
        for area_graph in topology.areas.values():
            for (_, _, router), lsa in area_graph.area.lsdb.live(LsType.QOS, QosLsa):
                # Without the Q-bit, the LSA is left over from before a stock router took this ID.
                router_lsa = area_graph.router_lsas.get(router)
                if router in area_graph.routers and router_lsa and router_lsa.options & Options.Q:
                    self._read(area_graph, area_graph.routers[router], lsa)

    @cached_property
    def current_areas(self) -> list[AreaGraph]:
        """In these areas every router that has classes routes them by this version's rules."""
        outdated = {vertex for vertex, _ in self._digests if self._versions.get(vertex, 1) < CLASS_VERSION}
        return [each for each in self.topology.areas.values() if outdated.isdisjoint(each.routers.values())]

    def graph(self, traffic_class: TrafficClass | None = None) -> Graph:
        """Returns the graph of the links whose figures are known.

        For a class, only routers that define it as we do are crossed. The others follow SPF or a
        definition of their own, and could hand its packets back.
        """
        base, source = self.topology.graph, self.topology.source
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
                    wait = self._queues.get((vertex, link.port, dscp), 0.0)
                    current = wait and self._is_current(link.target if vertex == source else vertex)
                    graph.add_link(with_figures(link, figures, dscp, wait if current else 0.0))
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

    def cannot_be_exit(self, vertex: int) -> bool:
        """Returns whether a class must not hand its packets to this router for others to deliver."""
        return vertex == self.topology.source or self._is_stub_router(vertex) or not self._is_current(vertex)

    def _is_current(self, vertex: int) -> bool:
        return len(self.current_areas) == len(self.topology.areas) or any(
            vertex in (*each.routers.values(), *(lan for lan, _ in each.networks.values()))
            for each in self.current_areas
        )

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
                case ClassVersionTlv():
                    self._versions[vertex] = tlv.version
                case ClassQueueTlv():
                    self._queues[vertex, tlv.interface_id, tlv.dscp] = tlv.delay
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


def with_figures(link: Link, figures: LinkTlv, dscp: int, queueing: float = 0.0) -> Link:
    return Link(
        link.source,
        link.target,
        link.cost,
        free=next((share.available for share in figures.shares if share.dscp == dscp), figures.free),
        capacity=figures.capacity,
        delay=figures.delay + queueing,
        jitter=figures.jitter,
        loss=figures.loss,
        price=figures.price,
        colours=figures.colours,
        medium=MEDIA[figures.medium] if figures.medium < len(MEDIA) else Medium.WIRED,
        port=link.port,
    )
