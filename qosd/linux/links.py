"""Reads the network devices and their IPv6 addresses."""

import array
import fcntl
import os
import socket
import struct
from collections import defaultdict
from collections.abc import Container

from packets.addresses import LINK_LOCAL, Prefix
from qosd.base.driver import LinkStatus
from qosd.linux.netlink import attributes, consistent_dump, u32, unpack

RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
IFLA_IFNAME = 3
IFLA_MTU = 4
IFF_UP = 0x1
IFF_LOOPBACK = 0x8
IFF_RUNNING = 0x40
IFF_LOWER_UP = 0x10000
IFA_ADDRESS = 1
IFA_LOCAL = 2
IFA_F_TEMPORARY = 0x01
IFA_F_DADFAILED = 0x08
IFA_F_TENTATIVE = 0x40
RT_SCOPE_UNIVERSE = 0
SIOCETHTOOL, ETHTOOL_GSET = 0x8946, 1
SPEED_UNKNOWN = 0xFFFFFFFF

LINK_HEADER = struct.Struct("=BxHiI4x")
"""struct ifinfomsg: family, device type, index and flags."""

_ADDRESS_HEADER = struct.Struct("=BBBBI")  # struct ifaddrmsg
_ETHTOOL_CMD = struct.Struct("=I8xH14xH14x")


def is_running(flags: int) -> bool:
    wanted = IFF_UP | IFF_RUNNING | IFF_LOWER_UP
    return flags & wanted == wanted


def read_links(names: Container[str]) -> dict[str, LinkStatus]:
    link_locals: dict[int, list[int]] = defaultdict(list)
    addresses: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for payload in consistent_dump(RTM_GETADDR, _ADDRESS_HEADER.pack(socket.AF_INET6, 0, 0, 0, 0)):
        family, length, flags, scope, index = unpack(_ADDRESS_HEADER, payload)
        if family != socket.AF_INET6:
            continue
        found = attributes(payload, _ADDRESS_HEADER.size)
        address = int.from_bytes(found.get(IFA_LOCAL) or found[IFA_ADDRESS])
        if LINK_LOCAL.covers(Prefix(address, 128)):
            if not flags & IFA_F_TENTATIVE:
                link_locals[index].append(address)
        # A global address that is still tentative counts: its prefix is on the link already.
        elif scope == RT_SCOPE_UNIVERSE and not flags & (IFA_F_TEMPORARY | IFA_F_DADFAILED):
            addresses[index].append((address, length))
    links = {}
    for payload in consistent_dump(RTM_GETLINK, bytes(LINK_HEADER.size)):
        _, _, index, flags = unpack(LINK_HEADER, payload)
        found = attributes(payload, LINK_HEADER.size)
        if (name := os.fsdecode(found[IFLA_IFNAME].rstrip(b"\0"))) in names:
            links[name] = LinkStatus(
                index=index,
                up=is_running(flags),
                mtu=u32(found[IFLA_MTU]),
                loopback=bool(flags & IFF_LOOPBACK),
                link_local=min(link_locals[index], default=None),
                addresses=tuple(sorted(addresses[index])),
                speed=_speed(name),
            )
    return links


def _speed(name: str) -> int | None:
    """Reads the speed in bit/s by ioctl, because /sys may belong to another network namespace."""
    command = array.array("B", _ETHTOOL_CMD.pack(ETHTOOL_GSET, 0, 0))
    request = struct.pack("16sP", name.encode(), command.buffer_info()[0]).ljust(40, b"\0")
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, SIOCETHTOOL, request)
    except OSError:
        return None
    _, low, high = _ETHTOOL_CMD.unpack(command)
    megabits: int = high << 16 | low
    return None if megabits in (0, SPEED_UNKNOWN) else megabits * 1_000_000
