"""The raw IPv6 socket that carries OSPF on every interface (RFC 5340 A.1)."""

import mmap
import socket
import struct
import time
from itertools import islice

from packets.codepoints import IP_PROTOCOL
from qosd.base.driver import Incoming, Outgoing
from qosd.base.errors import UserError
from qosd.config.settings import CONTROL_DSCP
from qosd.daemon.datagrams import ADDRESS_AND_INDEX, send_from_interface, sender_address
from qosd.linux.filters import MAX_HELLOS, match_hellos

# Linux values that Python's socket module does not name.
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_TIMESTAMPNS = 32, 33, 35
TC_PRIO_INTERACTIVE = 6

_BUFFER_SIZE = 4 << 20
_TIMESPEC = struct.Struct("ll")
_ANCILLARY_SIZE = socket.CMSG_SPACE(ADDRESS_AND_INDEX.size) + socket.CMSG_SPACE(_TIMESPEC.size)


class RawSocket:
    """Sends and receives OSPF packets.

    Wake-ups are most of an idle router's CPU time. Unchanged ("steady") Hellos and probe replies therefore
    queue in a second socket, which does not wake the daemon.
    """

    def __init__(self) -> None:
        self._socket, self._steady_socket = _open(), _open()
        self._steady: frozenset[bytes] = frozenset()
        match_hellos(self._steady_socket, self._steady, matches_pass=True)
        # Mapped pages cost no memory until they are used.
        self._buffer = memoryview(mmap.mmap(-1, 0xFFFF, mmap.MAP_PRIVATE))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        self._steady_socket.close()

    def set_steady(self, hellos: frozenset[bytes]) -> None:
        """Diverts these Hellos, and probe replies, to the queue that `receive(steady=True)` reads."""
        hellos = frozenset(islice(hellos, MAX_HELLOS))
        if hellos != self._steady:
            kept, self._steady = hellos & self._steady, hellos
            # In this order a Hello may come twice, and is never lost.
            match_hellos(self._socket, kept, matches_pass=False)
            match_hellos(self._steady_socket, hellos, matches_pass=True)
            match_hellos(self._socket, hellos, matches_pass=False)

    def receive(self, *, steady: bool = False) -> Incoming | None:
        """Returns the next packet with the kernel's time of arrival, or None if none is queued."""
        handle = self._steady_socket if steady else self._socket
        try:
            size, ancillary, _, sender = handle.recvmsg_into([self._buffer], _ANCILLARY_SIZE)
        except BlockingIOError:
            return None
        arrived_at, data = time.monotonic(), bytes(self._buffer[:size])
        destination, index = b"", 0
        for level, _, value in ancillary:
            if level == socket.SOL_SOCKET:
                seconds, nanoseconds = _TIMESPEC.unpack(value)
                arrived_at -= max(time.time() - seconds - nanoseconds / 1e9, 0.0)
            else:
                destination, index = ADDRESS_AND_INDEX.unpack(value)
        return Incoming(index, sender_address(sender[0]), int.from_bytes(destination), data, arrived_at)

    def send(self, packet: Outgoing) -> None:
        send_from_interface(self._socket, packet)


def _open() -> socket.socket:
    try:
        handle = socket.socket(socket.AF_INET6, socket.SOCK_RAW, IP_PROTOCOL)
    except PermissionError:
        raise UserError(
            "OSPF needs a raw socket: run as root, or with CAP_NET_RAW and CAP_NET_ADMIN"
        ) from None
    handle.setblocking(False)
    for option, value in (
        (socket.IPV6_RECVPKTINFO, 1),
        (socket.IPV6_MULTICAST_LOOP, 0),
        (socket.IPV6_MULTICAST_HOPS, 1),
        (socket.IPV6_UNICAST_HOPS, 1),
        (socket.IPV6_TCLASS, CONTROL_DSCP << 2),
    ):
        handle.setsockopt(socket.IPPROTO_IPV6, option, value)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, TC_PRIO_INTERACTIVE)
    handle.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    for forced, capped in ((SO_SNDBUFFORCE, socket.SO_SNDBUF), (SO_RCVBUFFORCE, socket.SO_RCVBUF)):
        try:
            handle.setsockopt(socket.SOL_SOCKET, forced, _BUFFER_SIZE)
        except PermissionError:  # In a user namespace.
            handle.setsockopt(socket.SOL_SOCKET, capped, _BUFFER_SIZE)
    return handle
