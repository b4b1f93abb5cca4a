"""BFD's UDP sockets (RFC 5881). They bypass asyncio's transports, which hide a packet's hop limit."""

import random
import socket
import struct
import time

from packets.bfd import BFD_PORT
from qosd.base.driver import Incoming, Outgoing
from qosd.base.errors import UserError
from qosd.config.settings import CONTROL_DSCP
from qosd.daemon.datagrams import send_from_interface, sender_address

_SOURCE_PORTS = range(49152, 65536)
_HOP_LIMIT = 255
_MAX_SKIPPED = 256


class BfdSocket:
    """Receives BFD control packets on port 3784, and sends them from one random source port."""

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
        """Returns the next packet, or None. Packets that crossed a router are skipped (RFC 5881 5)."""
        for _attempt in range(_MAX_SKIPPED):
            try:
                data, ancillary, _, sender = self._listener.recvmsg(512, socket.CMSG_SPACE(4))
            except BlockingIOError:
                break
            if [struct.unpack("=i", value)[0] for _, _, value in ancillary] == [_HOP_LIMIT]:
                return Incoming(sender[3], sender_address(sender[0]), 0, data, time.monotonic(), bfd=True)
        return None

    def send(self, packet: Outgoing) -> None:
        send_from_interface(self._sender, packet, BFD_PORT)


def _bind_in_range(sender: socket.socket) -> None:
    *first_choices, last = random.sample(_SOURCE_PORTS, 20)
    for port in first_choices:
        try:
            return sender.bind(("::", port))
        except OSError:
            continue
    return sender.bind(("::", last))
