"""Reads the network devices and their IPv6 addresses."""

import array
import fcntl
import socket
import struct
from collections import defaultdict
from collections.abc import Container

from pyroute2 import AsyncIPRoute

from packets.addresses import LINK_LOCAL, Prefix, parse_address
from qosd.ports import LinkStatus

_UP, _LOOPBACK, _RUNNING, _CARRIER = 0x1, 0x8, 0x40, 0x10000
_TEMPORARY, _DAD_FAILED, _TENTATIVE = 0x01, 0x08, 0x40
_SCOPE_GLOBAL = 0
_SIOCETHTOOL, _ETHTOOL_GSET = 0x8946, 1
_ETHTOOL_CMD = struct.Struct("=I8xH14xH14x")
_SPEED_UNKNOWN = 0xFFFFFFFF


def is_running(flags: int) -> bool:
    wanted = _UP | _RUNNING | _CARRIER
    return flags & wanted == wanted


async def read_links(netlink: AsyncIPRoute, names: Container[str]) -> dict[str, LinkStatus]:
    devices = [link async for link in await netlink.link("dump") if link.get("IFLA_IFNAME") in names]
    link_locals: dict[int, list[int]] = defaultdict(list)
    addresses: dict[int, list[tuple[int, int]]] = defaultdict(list)
    async for entry in await netlink.addr("dump", family=socket.AF_INET6):
        address = parse_address(entry.get("IFA_LOCAL") or entry.get("IFA_ADDRESS"))
        if LINK_LOCAL.covers(Prefix(address, 128)):
            if not entry["flags"] & _TENTATIVE:
                link_locals[entry["index"]].append(address)
        # A global address that is still tentative counts: its prefix is on the link already.
        elif entry["scope"] == _SCOPE_GLOBAL and not entry["flags"] & (_TEMPORARY | _DAD_FAILED):
            addresses[entry["index"]].append((address, entry["prefixlen"]))
    return {
        link.get("IFLA_IFNAME"): LinkStatus(
            index=link["index"],
            up=is_running(link["flags"]),
            mtu=link.get("IFLA_MTU"),
            loopback=bool(link["flags"] & _LOOPBACK),
            link_local=min(link_locals[link["index"]], default=None),
            addresses=tuple(sorted(addresses[link["index"]])),
            speed=_speed(link.get("IFLA_IFNAME")),
        )
        for link in devices
    }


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
