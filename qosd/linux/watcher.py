"""Hears that the kernel's links, addresses, routes or rules changed."""

import errno
import socket
import struct
from dataclasses import dataclass, field

from qosd.linux.fib import PROTOCOL
from qosd.linux.links import is_running
from qosd.linux.netlink import messages

_GROUP_LINK, _GROUP_IPV6_ADDRESS, _GROUP_IPV6_ROUTE, _GROUP_IPV6_RULE = 1, 9, 11, 19
_NEW_LINK, _DEL_LINK, _NEW_ADDRESS, _DEL_ADDRESS, _NEW_ROUTE, _DEL_ROUTE = 16, 17, 20, 21, 24, 25
_LINK = struct.Struct("=BxHiI")
_ROUTE_PROTOCOL_OFFSET = 5


@dataclass
class Changes:
    went_down: set[int] = field(default_factory=set)
    links: bool = False
    forwarding: bool = False
    """Our routes or rules may no longer be as we left them."""


class Watcher:
    def __init__(self) -> None:
        groups = _GROUP_LINK, _GROUP_IPV6_ADDRESS, _GROUP_IPV6_ROUTE, _GROUP_IPV6_RULE
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._socket.bind((0, sum(1 << group - 1 for group in groups)))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def read(self, own_port: int) -> Changes:
        """All that waits. What the socket `own_port` asked for is no news."""
        changes = Changes()
        while True:
            try:
                data = self._socket.recv(0x10000)
            except BlockingIOError:
                return changes
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                changes.links = changes.forwarding = True  # Events were lost, so anything may have happened.
                continue
            for kind, port, payload in messages(data):
                if kind in (_NEW_LINK, _DEL_LINK):
                    family, _, index, flags = _LINK.unpack_from(payload)
                    # A bridge reports a port that leaves it as a deleted link of family AF_BRIDGE.
                    if family == socket.AF_UNSPEC and (kind == _DEL_LINK or not is_running(flags)):
                        changes.went_down.add(index)
                    changes.links = changes.forwarding = True
                elif kind in (_NEW_ADDRESS, _DEL_ADDRESS):
                    changes.links = True
                elif port != own_port:
                    is_route = kind in (_NEW_ROUTE, _DEL_ROUTE)
                    changes.forwarding |= not is_route or payload[_ROUTE_PROTOCOL_OFFSET] == PROTOCOL
