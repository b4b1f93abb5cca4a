"""Follows real packets from port to port: those of the lab's own traffic, and probes sent on request.

No routing table is read, so classes, equal paths, detours, labels and stock routers all show as they act.
"""

import contextlib
import functools
import itertools
import selectors
import socket
import struct
import threading
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from emulation.lab.instruments.periodic import Periodic
from emulation.lab.instruments.wiretap import open_taps
from emulation.lab.instruments.worker import STAMP, TRACED
from emulation.lab.lab import Lab
from emulation.lab.sockets import IP_FREEBIND, close_taps, waiting_frames
from emulation.plan.plan import LabPort

PROBES = 16
"""Each probe has its own source port, so that they spread over equal-cost paths."""

_FIRST_PROBE_PORT = 61000  # Above the ephemeral ports, and fixed, so that each round hashes alike.
_PROBE_FLOW = 0xFFFFFFFF
_ETHERNET, _MPLS = 14, b"\x88\x47"
_HEADERS = struct.Struct("!I2xBx16s16sHH")
_COLLECT_SECONDS = 0.05
_KEEP_SECONDS = 1.5


class Stream(NamedTuple):
    source: str
    target: str
    source_port: int
    port: int


@dataclass
class TracedPacket:
    """Holds the times and ports at which one packet was seen."""

    stream: Stream
    dscp: int
    """This is the DSCP as first seen. A reservation may mark the packet anew."""
    sightings: list[tuple[float, LabPort]] = field(default_factory=list)

    @property
    def last_seen(self) -> float:
        return self.sightings[-1][0]


class TracedPath(NamedTuple):
    nodes: tuple[str, ...]
    links: tuple[int, ...]
    arrived: bool


class Tracer:
    """Records the paths of traced packets for as long as its `with` block lasts."""

    def __init__(self, lab: Lab) -> None:
        self.silent_ports: set[LabPort] = set()
        """These ports have failed silently. A tap still sees the frames that they drop."""
        self.hop_timeout = 0.2
        """A packet that takes longer than this over one link counts as lost."""
        self._lab = lab
        nodes = lab.plan.routers + lab.plan.hosts
        self._names = {socket.inet_pton(socket.AF_INET6, node.address): node.name for node in nodes}
        self._packets: dict[tuple[int, int, int], TracedPacket] = {}
        self._taps: dict[socket.socket, LabPort] = {}
        self._selector = selectors.DefaultSelector()
        self._lock = threading.Lock()
        self._thread = Periodic(_COLLECT_SECONDS, self._refresh)

    def __enter__(self) -> Self:
        self._taps = open_taps(self._lab)
        for tap, port in self._taps.items():
            self._selector.register(tap, selectors.EVENT_READ, port)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.stop()
        self._selector.close()
        close_taps(self._taps)

    def flows(self) -> list[tuple[Stream, int, TracedPath]]:
        """Returns each flow that is playing now, with its DSCP and the path that its packets last took."""
        streams: dict[Stream, list[TracedPacket]] = {}
        found = []
        with self._lock:
            for (flow, _, _), packet in sorted(self._packets.items(), key=lambda each: -each[0][2]):
                if flow != _PROBE_FLOW:
                    streams.setdefault(packet.stream, []).append(packet)
            settled = time.time() - self.hop_timeout
            for stream, packets in sorted(streams.items()):
                routes = ((self._route(each), each.last_seen) for each in packets)
                done = (route for route, seen in routes if route.arrived or seen < settled)
                # A full queue loses some packets of a flow that still has its path.
                if latest := list(itertools.islice(done, 8)):
                    found.append((stream, packets[0].dscp, max(latest, key=lambda route: route.arrived)))
        return found

    def probe(self, source: str, target: str, dscp: int, port: int) -> list[TracedPath]:
        """Sends UDP datagrams, and returns the path of each once all have arrived or stopped."""
        stamp = time.time_ns()
        addresses = self._lab.address(source), self._lab.address(target)
        self._lab.call(source, functools.partial(_send_probes, *addresses, dscp, port, stamp))
        routes = [TracedPath((source,), (), False)] * PROBES
        last_move = time.time()
        while not all(route.arrived for route in routes):
            time.sleep(_COLLECT_SECONDS)
            with self._lock:
                now = time.time()
                self._collect()
                for number in range(PROBES):
                    if packet := self._packets.get((_PROBE_FLOW, number, stamp)):
                        routes[number], last_move = self._route(packet), max(last_move, packet.last_seen)
            if now > last_move + self.hop_timeout or self._thread.stopping.is_set():
                break
        return routes

    def _route(self, packet: TracedPacket) -> TracedPath:
        # A frame that is diverted for its delay may pass a tap twice.
        ports = [port for port, _ in itertools.groupby(port for _, port in packet.sightings)]
        nodes = (packet.stream.source, *(self._lab.plan.nodes[port.node].name for port in ports))
        return TracedPath(nodes, tuple(port.link for port in ports), nodes[-1] == packet.stream.target)

    def _refresh(self) -> None:
        with self._lock:
            self._collect()
            oldest = time.time() - self.hop_timeout - _KEEP_SECONDS
            self._packets = {key: each for key, each in self._packets.items() if each.last_seen > oldest}

    def _collect(self) -> None:
        if self._thread.stopping.is_set():
            return
        sightings = []
        for key, _ in self._selector.select(0):
            assert isinstance(key.fileobj, socket.socket)
            for nanoseconds, direction, frame in waiting_frames(key.fileobj, 2048):
                if direction == socket.PACKET_HOST and key.data not in self.silent_ports:
                    sightings.append((nanoseconds / 1e9, key.data, frame))
        for moment, port, frame in sorted(sightings, key=lambda each: each[0]):
            with contextlib.suppress(struct.error, LookupError):  # Someone else's frame that ends alike.
                self._record(moment, port, frame)

    def _record(self, moment: float, port: LabPort, frame: bytes) -> None:
        flow, number, stamp, _ = STAMP.unpack_from(frame, -STAMP.size)
        start = _ETHERNET + 4 * (frame[12:14] == _MPLS)
        first_word, protocol, source, target, *ports = _HEADERS.unpack_from(frame, start)
        # An ICMPv6 error on its way back quotes the packet, including its stamp.
        if protocol != socket.IPPROTO_UDP:
            return
        if not (packet := self._packets.get((flow, number, stamp))):
            stream = Stream(self._names[source], self._names[target], *ports)
            packet = self._packets[flow, number, stamp] = TracedPacket(stream, first_word >> 22 & 63)
        packet.sightings.append((moment, port))
        packet.sightings.sort(key=lambda each: each[0])


def _send_probes(source: str, target: str, dscp: int, port: int, stamp: int) -> None:
    for number in range(PROBES):
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sender.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
            with contextlib.suppress(OSError):  # No route: the probe stops at its source.
                sender.bind((source, _FIRST_PROBE_PORT + number))
                sender.sendto(STAMP.pack(_PROBE_FLOW, number, stamp, TRACED), (target, port))
