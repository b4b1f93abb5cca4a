"""Joins OSPF's multicast groups on any number of interfaces."""

import contextlib
import errno
import socket

from packets.codepoints import ALL_D_ROUTERS, ALL_SPF_ROUTERS
from qosd.daemon.datagrams import ADDRESS_AND_INDEX


class Memberships:
    """Holds the groups on idle sockets, and opens another when net.core.optmem_max has filled the last.

    A raw socket receives the packets of every group that any socket has joined.
    """

    def __init__(self) -> None:
        self._sockets: list[socket.socket] = []
        self._holders: dict[tuple[int, int], socket.socket] = {}
        """The key is a group and an interface."""

    def close(self) -> None:
        for each in self._sockets:
            each.close()

    def set_interfaces(self, interfaces: set[int]) -> list[OSError]:
        """Joins AllSPFRouters and AllDRouters on exactly these interfaces. Returns the errors."""
        wanted = {(group, index) for index in interfaces for group in (ALL_SPF_ROUTERS, ALL_D_ROUTERS)}
        for membership in self._holders.keys() - wanted:
            with contextlib.suppress(OSError):
                _change(self._holders.pop(membership), socket.IPV6_LEAVE_GROUP, *membership)
        errors = []
        for membership in wanted - self._holders.keys():
            try:
                self._holders[membership] = self._join(*membership)
            except OSError as error:
                errors.append(error)
        return errors

    def _join(self, group: int, index: int) -> socket.socket:
        for holder in reversed(self._sockets):
            try:
                return _change(holder, socket.IPV6_JOIN_GROUP, group, index)
            except OSError as error:
                if error.errno not in (errno.ENOMEM, errno.ENOBUFS):
                    raise
        with contextlib.ExitStack() as unless_joined:
            holder = unless_joined.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
            self._sockets.append(_change(holder, socket.IPV6_JOIN_GROUP, group, index))
            unless_joined.pop_all()
        return holder


def _change(holder: socket.socket, change: int, group: int, index: int) -> socket.socket:
    holder.setsockopt(socket.IPPROTO_IPV6, change, ADDRESS_AND_INDEX.pack(group.to_bytes(16), index))
    return holder
