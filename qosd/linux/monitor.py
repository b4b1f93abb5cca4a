"""Receives the kernel's notifications about links, addresses, neighbours, routes, nexthops and rules."""

import contextlib
import errno
import socket
from dataclasses import dataclass, field

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl import (
    RTM_DELADDR,
    RTM_DELLINK,
    RTM_DELNEIGH,
    RTM_DELROUTE,
    RTM_GETLINK,
    RTM_NEWADDR,
    RTM_NEWLINK,
    RTM_NEWNEIGH,
    RTM_NEWROUTE,
)

from qosd.config.settings import KernelSettings
from qosd.linux.filters import pass_our_events
from qosd.linux.links import LINK_HEADER, is_running
from qosd.linux.neighbors import NeighborEntry, is_alias, parse_neighbor
from qosd.linux.netlink import exchange, open_socket, read_queued, unpack
from qosd.linux.nexthops import RTM_DELNEXTHOP, RTM_NEWNEXTHOP, is_our_nexthop
from qosd.linux.routes import is_our_route, parse_route

RTNLGRP_NEXTHOP = 32
_LOOPBACK_IFINDEX = 1
_GROUPS = (
    rtnl.RTNLGRP_LINK,
    rtnl.RTNLGRP_NEIGH,
    rtnl.RTNLGRP_IPV6_IFADDR,
    rtnl.RTNLGRP_IPV6_ROUTE,
    rtnl.RTNLGRP_IPV6_RULE,
    rtnl.RTNLGRP_MPLS_ROUTE,
    rtnl.RTNLGRP_MPLS_NETCONF,
    RTNLGRP_NEXTHOP,
)


@dataclass
class KernelChanges:
    went_down: set[int] = field(default_factory=set)
    devices: set[int] = field(default_factory=set)
    """These have changed in any way."""
    lost: bool = False
    """Events were lost, so anything may have happened."""
    links: bool = False
    forwarding: bool = False
    """The state that qosd installed may have been changed from outside."""
    neighbors: list[NeighborEntry] = field(default_factory=list)


class NetlinkMonitor:
    """Subscribes to rtnetlink's multicast groups, and sums up their events."""

    def __init__(self, own_port: int, settings: KernelSettings) -> None:
        """The kernel filters out the events that the netlink socket `own_port` caused, and foreign routes."""
        self._settings = settings
        self._socket = open_socket()
        # Unfiltered, a long batch of routes would overflow the socket and hide a carrier loss.
        pass_our_events(self._socket, own_port, settings)
        self._socket.bind((0, sum(1 << group - 1 for group in _GROUPS)))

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
                    _record_event(changes, kind, payload, self._settings)
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                changes.lost = changes.links = changes.forwarding = True


def _wait_for_link_changes() -> None:
    """Blocks on the rtnl lock, which the kernel holds while it takes a batch of links down.

    Our wake-up may have preempted that work, and the other links would lose packets until it goes on.
    """
    request = LINK_HEADER.pack(socket.AF_UNSPEC, 0, _LOOPBACK_IFINDEX, 0)
    with contextlib.suppress(OSError), open_socket() as handle:
        list(exchange(handle, RTM_GETLINK, request, dump=False))


def _record_event(changes: KernelChanges, kind: int, payload: bytes, settings: KernelSettings) -> None:
    is_ipv6 = payload[:1] == bytes([socket.AF_INET6])
    if kind in (RTM_NEWLINK, RTM_DELLINK):
        family, _, index, flags = unpack(LINK_HEADER, payload)
        # A bridge reports a port that leaves it as a deleted link of family AF_BRIDGE.
        if family == socket.AF_UNSPEC and (kind == RTM_DELLINK or not is_running(flags)):
            changes.went_down.add(index)
        changes.devices.add(index)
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
        changes.forwarding = changes.forwarding or is_our_route(parse_route(payload), settings)
    else:
        changes.forwarding = True
