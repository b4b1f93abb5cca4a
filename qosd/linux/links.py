"""Reads the network devices and their IPv6 addresses."""

import array
import fcntl
import socket
import struct
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK, rt_scope
from pyroute2.netlink.rtnl.ifaddrmsg import (
    IFA_F_DADFAILED,
    IFA_F_DEPRECATED,
    IFA_F_NOPREFIXROUTE,
    IFA_F_STABLE_PRIVACY,
    IFA_F_TEMPORARY,
    IFA_F_TENTATIVE,
    ifaddrmsg,
)
from pyroute2.netlink.rtnl.ifinfmsg import (
    IFF_LOOPBACK,
    IFF_LOWER_UP,
    IFF_POINTOPOINT,
    IFF_RUNNING,
    IFF_UP,
    ifinfmsg,
)

from packets.addresses import LINK_LOCAL, Prefix, parse_address
from qosd.base.driver import LinkStatus
from qosd.linux.messages import decode, encode
from qosd.linux.netlink import consistent_dump, unpack

IFAPROT_KERNEL_LL = 3
SIOCETHTOOL, ETHTOOL_GSET = 0x8946, 1
SPEED_UNKNOWN = 0xFFFFFFFF

LINK_HEADER = struct.Struct("=BxHiI4x")
"""struct ifinfomsg: family, device type, index and flags. Events and dumps are sifted by it."""

_ETHTOOL_CMD = struct.Struct("=I8xH14xH14x")
_ALL_ADDRESSES = encode(ifaddrmsg, family=socket.AF_INET6)
_ALL_LINKS = encode(ifinfmsg)


class Address(NamedTuple):
    interface: int
    address: int
    length: int
    flags: int
    is_global: bool
    generated: bool
    """The kernel made this link-local address for the device, so no other router has it."""
    created: int


class _Device(NamedTuple):
    name: str
    mtu: int
    speed: int | None


def is_running(flags: int) -> bool:
    wanted = IFF_UP | IFF_RUNNING | IFF_LOWER_UP
    return bool(flags & wanted == wanted)


class LinkReader:
    """Reads the state of the named devices. Decoding one takes 0.2 ms, so it is done only after a change."""

    def __init__(self, is_on_link: Callable[[Prefix, int], bool]) -> None:
        """`is_on_link` says whether the main table routes a prefix straight to a device."""
        self._is_on_link = is_on_link
        self._devices: dict[int, _Device] = {}
        self._link_locals: dict[int, int | None] = {}
        self.watched_prefixes: set[Prefix] = set()
        """The last result depends on the routes to these."""

    def forget(self, indexes: Iterable[int] | None) -> None:
        """Has these devices decoded again, or all of them."""
        for index in list(self._devices) if indexes is None else indexes:
            self._devices.pop(index, None)

    def read(self, names: Container[str]) -> dict[str, LinkStatus]:
        addresses: dict[int, list[Address]] = defaultdict(list)
        for address in read_addresses():
            addresses[address.interface].append(address)
        links, self.watched_prefixes = {}, set()
        for payload in consistent_dump(RTM_GETLINK, _ALL_LINKS):
            _, _, index, flags = unpack(LINK_HEADER, payload)
            if index not in self._devices:
                self._devices[index] = decode(ifinfmsg, payload, _device)
            name, mtu, speed = self._devices[index]
            if name in names:
                links[name] = LinkStatus(
                    index=index,
                    up=is_running(flags),
                    mtu=mtu,
                    loopback=bool(flags & IFF_LOOPBACK),
                    point_to_point=bool(flags & IFF_POINTOPOINT),
                    link_local=choose_link_local(addresses[index], self._link_locals.get(index)),
                    addresses=tuple(sorted(map(self._with_length, filter(_is_advertised, addresses[index])))),
                    speed=speed,
                )
        self._link_locals = {link.index: link.link_local for link in links.values()}
        return links

    def _with_length(self, each: Address) -> tuple[int, int]:
        """With `noprefixroute`, the prefix is on the link only if a route says so, as NetworkManager's do."""
        if each.flags & IFA_F_NOPREFIXROUTE:
            prefix = Prefix.of(each.address, each.length)
            self.watched_prefixes.add(prefix)
            if not self._is_on_link(prefix, each.interface):
                return each.address, 128
        return each.address, each.length


def read_addresses() -> list[Address]:
    """Returns the IPv6 addresses of all devices. A kernel without IPv6 answers with those of IPv4."""
    payloads = consistent_dump(RTM_GETADDR, _ALL_ADDRESSES)
    return [_parse_address(each) for each in payloads if each[:1] == bytes([socket.AF_INET6])]


def choose_link_local(addresses: Iterable[Address], current: int | None) -> int | None:
    """Returns the address to speak from, or None until it has passed duplicate address detection.

    A virtual gateway such as fe80::1 may be on several routers at once. It is deprecated, or at least
    added later and by hand. The address in use is kept, since every change moves the neighbours' routes.
    """

    def rank(each: Address) -> tuple[bool, bool, bool, int, int]:
        deprecated = bool(each.flags & IFA_F_DEPRECATED)
        return deprecated, each.address != current, not each.generated, each.created, each.address

    usable = (each for each in addresses if not each.flags & IFA_F_DADFAILED)
    best = min(
        (each for each in usable if LINK_LOCAL.covers(Prefix(each.address, 128))), key=rank, default=None
    )
    return best.address if best and not best.flags & IFA_F_TENTATIVE else None


def _is_advertised(each: Address) -> bool:
    """A global address that is still tentative counts: its prefix is on the link already."""
    return each.is_global and not each.flags & (IFA_F_TEMPORARY | IFA_F_DADFAILED)


@lru_cache(4096)
def _parse_address(payload: bytes) -> Address:
    return decode(ifaddrmsg, payload, _address)


def _address(message: Any) -> Address:
    address = parse_address(message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS"))
    flags = int(message.get_attr("IFA_FLAGS", message["flags"]))
    # Linux before 5.18 does not say who made an address, but EUI-64 leaves ff:fe in its middle.
    generated = (
        message.get_attr("IFA_PROTO") == IFAPROT_KERNEL_LL
        or bool(flags & IFA_F_STABLE_PRIVACY)
        or address >> 24 & 0xFFFF == 0xFFFE
    )
    created = int(message.get_nested("IFA_CACHEINFO", "cstamp") or 0)
    is_global = message["scope"] == rt_scope["universe"]
    return Address(
        message["index"], address, min(message["prefixlen"], 128), flags, is_global, generated, created
    )


def _device(message: Any) -> _Device:
    name = str(message.get_attr("IFLA_IFNAME"))
    return _Device(name, int(message.get_attr("IFLA_MTU")), _speed(name))


def _speed(name: str) -> int | None:
    """Reads the speed in bit/s by ioctl, because /sys may belong to another network namespace.

    pyroute2's ethtool opens an IPv4 socket, which the service is not allowed.
    """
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
