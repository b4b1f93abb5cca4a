"""Receives the kernel's notifications about links, addresses, neighbours, routes, nexthops and rules."""

import contextlib
import errno
import socket
from dataclasses import dataclass, field
from enum import IntEnum

from qosd.linux.fib import is_our_route
from qosd.linux.filters import ignore_netlink_port
from qosd.linux.links import (
    LINK_HEADER,
    RTM_DELADDR,
    RTM_DELLINK,
    RTM_GETLINK,
    RTM_NEWADDR,
    RTM_NEWLINK,
    is_running,
)
from qosd.linux.neighbors import RTM_DELNEIGH, RTM_NEWNEIGH, NeighborEntry, is_alias, parse_neighbor
from qosd.linux.netlink import exchange, open_socket, read_queued, unpack
from qosd.linux.nexthops import RTM_DELNEXTHOP, RTM_NEWNEXTHOP, is_our_nexthop
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.routes import RTM_DELROUTE, RTM_NEWROUTE, KernelRoute, parse_route

_LOOPBACK_IFINDEX = 1


class _MulticastGroup(IntEnum):
    RTNLGRP_LINK = 1
    RTNLGRP_NEIGH = 3
    RTNLGRP_IPV6_IFADDR = 9
    RTNLGRP_IPV6_ROUTE = 11
    RTNLGRP_IPV6_RULE = 19
    RTNLGRP_MPLS_ROUTE = 27
    RTNLGRP_MPLS_NETCONF = 29
    RTNLGRP_NEXTHOP = 32


@dataclass
class KernelChanges:
    went_down: set[int] = field(default_factory=set)
    links: bool = False
    forwarding: bool = False
    """The state that qosd installed may have been changed from outside."""
    neighbors: list[NeighborEntry] = field(default_factory=list)
    foreign_routes: list[KernelRoute] = field(default_factory=list)


class NetlinkMonitor:
    """Subscribes to rtnetlink's multicast groups, and sums up their events."""

    def __init__(self, own_port: int) -> None:
        """Events that the netlink socket `own_port` caused are filtered out in the kernel."""
        self._socket = open_socket()
        # Unfiltered, the echo of a long batch would overflow the socket and hide a carrier loss.
        ignore_netlink_port(self._socket, own_port)
        self._socket.bind((0, sum(1 << group - 1 for group in _MulticastGroup)))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def read(self) -> KernelChanges:
        """Reads all queued events."""
        changes = KernelChanges()
        self._read_into(changes)
        if changes.went_down:
            _wait_for_link_changes()
            self._read_into(changes)
        return changes

    def _read_into(self, changes: KernelChanges) -> None:
        while True:
            try:
                for kind, _, payload, _ in read_queued(self._socket):
                    _record_event(changes, kind, payload)
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                changes.links = changes.forwarding = True  # Events were lost, so anything may have happened.


def _wait_for_link_changes() -> None:
    """Blocks on the rtnl lock, which the kernel holds while it takes a batch of links down.

    Our wake-up may have preempted that work, and the other links would lose packets until it goes on.
    """
    request = LINK_HEADER.pack(socket.AF_UNSPEC, 0, _LOOPBACK_IFINDEX, 0)
    with contextlib.suppress(OSError), open_socket() as handle:
        list(exchange(handle, RTM_GETLINK, request, dump=False))


def _record_event(changes: KernelChanges, kind: int, payload: bytes) -> None:
    is_ipv6 = payload[:1] == bytes([socket.AF_INET6])
    if kind in (RTM_NEWLINK, RTM_DELLINK):
        family, _, index, flags = unpack(LINK_HEADER, payload)
        # A bridge reports a port that leaves it as a deleted link of family AF_BRIDGE.
        if family == socket.AF_UNSPEC and (kind == RTM_DELLINK or not is_running(flags)):
            changes.went_down.add(index)
        changes.links = changes.forwarding = True
    elif kind in (RTM_NEWADDR, RTM_DELADDR):
        changes.links = True
    elif kind in (RTM_NEWNEIGH, RTM_DELNEIGH):
        if is_ipv6:
            entry = parse_neighbor(payload)
            changes.neighbors.append(entry)
            changes.forwarding |= is_alias(entry.gateway.address)
    elif kind in (RTM_NEWNEXTHOP, RTM_DELNEXTHOP):
        changes.forwarding |= is_our_nexthop(payload)
    elif kind in (RTM_NEWROUTE, RTM_DELROUTE) and is_ipv6:
        route = parse_route(payload)
        if is_our_route(route):
            changes.forwarding = True
        elif kind == RTM_NEWROUTE:
            changes.foreign_routes.append(route)
        elif route.location.table == RT_TABLE_MAIN:
            changes.forwarding = True  # A class's table may hold a throw route for it.
    else:
        changes.forwarding = True
