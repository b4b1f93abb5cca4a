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
from qosd.linux.netlink import attributes, number, snapshot, unpack

LINK_HEADER = struct.Struct("=BxHiI4x")
"""Family, device type, index and flags."""

_ADDRESS_HEADER = struct.Struct("=BBBBI")
_GET_LINK, _GET_ADDRESS = 18, 22
_ADDRESS, _LOCAL, _NAME, _MTU = 1, 2, 3, 4
_UP, _LOOPBACK, _RUNNING, _CARRIER = 0x1, 0x8, 0x40, 0x10000
_TEMPORARY, _DAD_FAILED, _TENTATIVE = 0x01, 0x08, 0x40
_SCOPE_GLOBAL = 0
_SIOCETHTOOL, _ETHTOOL_GSET = 0x8946, 1
_ETHTOOL_CMD = struct.Struct("=I8xH14xH14x")
_SPEED_UNKNOWN = 0xFFFFFFFF


def is_running(flags: int) -> bool:
    wanted = _UP | _RUNNING | _CARRIER
    return flags & wanted == wanted


def read_links(names: Container[str]) -> dict[str, LinkStatus]:
    link_locals: dict[int, list[int]] = defaultdict(list)
    addresses: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for payload in snapshot(_GET_ADDRESS, _ADDRESS_HEADER.pack(socket.AF_INET6, 0, 0, 0, 0)):
        family, length, flags, scope, index = unpack(_ADDRESS_HEADER, payload)
        if family != socket.AF_INET6:
            continue
        found = attributes(payload, _ADDRESS_HEADER.size)
        address = int.from_bytes(found.get(_LOCAL) or found[_ADDRESS])
        if LINK_LOCAL.covers(Prefix(address, 128)):
            if not flags & _TENTATIVE:
                link_locals[index].append(address)
        # A global address that is still tentative counts: its prefix is on the link already.
        elif scope == _SCOPE_GLOBAL and not flags & (_TEMPORARY | _DAD_FAILED):
            addresses[index].append((address, length))
    links = {}
    for payload in snapshot(_GET_LINK, bytes(LINK_HEADER.size)):
        _, _, index, flags = unpack(LINK_HEADER, payload)
        found = attributes(payload, LINK_HEADER.size)
        if (name := os.fsdecode(found[_NAME].rstrip(b"\0"))) in names:
            links[name] = LinkStatus(
                index=index,
                up=is_running(flags),
                mtu=number(found[_MTU]),
                loopback=bool(flags & _LOOPBACK),
                link_local=min(link_locals[index], default=None),
                addresses=tuple(sorted(addresses[index])),
                speed=_speed(name),
            )
    return links


def _speed(name: str) -> int | None:
    """By ioctl, since /sys may belong to another network namespace."""
    command = array.array("B", _ETHTOOL_CMD.pack(_ETHTOOL_GSET, 0, 0))
    request = struct.pack("16sP", name.encode(), command.buffer_info()[0]).ljust(40, b"\0")
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, _SIOCETHTOOL, request)
    except OSError:
        return None
    _, low, high = _ETHTOOL_CMD.unpack(command)
    megabits: int = high << 16 | low
    return None if megabits in (0, _SPEED_UNKNOWN) else megabits * 1_000_000
