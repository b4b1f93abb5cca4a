"""Writes what crosses simulated links as Ethernet frames in pcapng."""

import struct
from typing import IO

from emulation.sim.data_plane import Datagram
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd
from emulation.traffic.flow import HEADERS
from emulation.traffic.pcapng import PcapngWriter
from packets.addresses import MULTICAST, Prefix
from packets.bfd import BFD_PORT
from packets.checksums import internet_checksum
from packets.codepoints import IP_PROTOCOL, UDP
from qosd.base.driver import Outgoing
from qosd.config.settings import CONTROL_DSCP

_UDP_HEADER = struct.Struct("!HHHH")
_BFD_SOURCE_PORT = 49152


def frame_size(packet: Outgoing) -> int:
    return len(packet.data) + HEADERS - (0 if packet.bfd else _UDP_HEADER.size)


class SimCapture:
    """Records both directions at each of `ends`, with the time of sending.

    Install `control` and `data` as taps.
    """

    def __init__(self, network: Network, ends: dict[LinkEnd, str], file: IO[bytes]) -> None:
        self._network = network
        self._writer = PcapngWriter(file, ends.values())
        self._ends = {end.wire: (number, end) for number, end in enumerate(ends)}

    def control(self, out: LinkEnd, packet: Outgoing) -> None:
        if out.wire not in self._ends:
            return
        dscp = CONTROL_DSCP if packet.dscp is None else packet.dscp
        datagram = Datagram(packet.source, packet.destination, dscp, UDP, BFD_PORT, _BFD_SOURCE_PORT)
        into = out.peer(packet.destination)
        if packet.bfd:
            self._frame(out, into, datagram, 255, _udp(datagram, packet.data))
        else:
            self._frame(out, into, datagram._replace(protocol=IP_PROTOCOL), 1, packet.data)

    def data(self, out: LinkEnd, into: LinkEnd, datagram: Datagram, size: int, hop_limit: int) -> None:
        self._frame(out, into, datagram, hop_limit, _udp(datagram, bytes(size - HEADERS)))

    def _frame(
        self, out: LinkEnd, into: LinkEnd | None, datagram: Datagram, hop_limit: int, payload: bytes
    ) -> None:
        number, here = self._ends[out.wire]
        multicast = MULTICAST.covers(Prefix(datagram.destination, 128))
        if not (here.hears and (multicast or (into and here in (out, into)))):
            return
        target = datagram.destination.to_bytes(16)
        first_word = 6 << 28 | datagram.dscp << 22 | (datagram.label or 0)
        frame = b"".join(
            (
                _mac(into) if into else b"\x33\x33" + target[-4:],
                _mac(out),
                struct.pack("!HIHBB", 0x86DD, first_word, len(payload), datagram.protocol, hop_limit),
                datagram.source.to_bytes(16),
                target,
                payload,
            )
        )
        self._writer.write(round(1e9 * self._network.now), number, frame)


def _mac(end: LinkEnd) -> bytes:
    return bytes.fromhex(end.port.mac.replace(":", ""))


def _udp(datagram: Datagram, payload: bytes) -> bytes:
    fields = datagram.source_port, datagram.port, _UDP_HEADER.size + len(payload)
    pseudo_header = datagram.source + datagram.destination + fields[2] + UDP
    checksum = internet_checksum(_UDP_HEADER.pack(*fields, 0) + payload, pseudo_header)
    return _UDP_HEADER.pack(*fields, checksum or 0xFFFF) + payload
