"""BFD's UDP sockets (RFC 5881). Plain ones, because BFD needs each packet's hop limit."""

import random
import socket
import struct
import time

from packets.bfd import BFD_PORT
from qosd.errors import UserError
from qosd.ports import Incoming, Outgoing
from qosd.settings import CONTROL_DSCP

_SOURCE_PORTS = range(49152, 65536)
_HOP_LIMIT = 255
_PACKET_INFO = struct.Struct("=16sI")


class BfdSocket:
    def __init__(self) -> None:
        self._listener = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._sender = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        self._listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
        self._sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _HOP_LIMIT)
        self._sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, CONTROL_DSCP << 2)
        try:
            self._listener.bind(("::", BFD_PORT))
            _bind_in_range(self._sender)
        except OSError as error:
            self.close()
            raise UserError(f"BFD cannot have its UDP ports: {error.strerror}") from None

    def fileno(self) -> int:
        return self._listener.fileno()

    def close(self) -> None:
        self._listener.close()
        self._sender.close()

    def receive(self) -> Incoming | None:
        """None when nothing waits, or when the packet has crossed a router (section 5)."""
        try:
            data, ancillary, _, sender = self._listener.recvmsg(512, socket.CMSG_SPACE(4))
        except BlockingIOError:
            return None
        if [struct.unpack("=i", value)[0] for _, _, value in ancillary] != [_HOP_LIMIT]:
            return None
        source = int.from_bytes(socket.inet_pton(socket.AF_INET6, sender[0].partition("%")[0]))
        return Incoming(sender[3], source, 0, data, time.monotonic(), bfd=True)

    def send(self, packet: Outgoing) -> None:
        origin = _PACKET_INFO.pack(packet.source.to_bytes(16), packet.interface)
        destination = socket.inet_ntop(socket.AF_INET6, packet.destination.to_bytes(16))
        ancillary = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, origin)]
        self._sender.sendmsg([packet.data], ancillary, 0, (destination, BFD_PORT, 0, packet.interface))


def _bind_in_range(sender: socket.socket) -> None:
    *first_choices, last = random.sample(_SOURCE_PORTS, 20)
    for port in first_choices:
        try:
            return sender.bind(("::", port))
        except OSError:
            continue
    return sender.bind(("::", last))
