"""IPv6 addresses and router IDs are plain integers; this file gives them their text form."""

from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import NamedTuple, Self


class Prefix(NamedTuple):
    address: int
    length: int

    @classmethod
    def of(cls, address: int, length: int) -> Self:
        """Returns the prefix of that length that contains `address`."""
        return cls(address >> 128 - length << 128 - length, length)

    @classmethod
    def parse(cls, text: str) -> Self:
        network = IPv6Network(text, strict=False)
        return cls(int(network.network_address), network.prefixlen)

    def covers(self, other: "Prefix") -> bool:
        return self.length <= other.length and Prefix.of(other.address, self.length) == self

    @property
    def routable(self) -> bool:
        """Link-local and multicast prefixes are not routable."""
        return self.address < LINK_LOCAL.address or not (LINK_LOCAL.covers(self) or MULTICAST.covers(self))

    def __str__(self) -> str:
        return f"{format_address(self.address)}/{self.length}"


LINK_LOCAL = Prefix(0xFE80 << 112, 10)
MULTICAST = Prefix(0xFF << 120, 8)
DEFAULT_ROUTE = Prefix(0, 0)


def format_address(address: int) -> str:
    return str(IPv6Address(address))


def parse_address(text: str) -> int:
    return int(IPv6Address(text))


def format_id(router_id: int) -> str:
    return str(IPv4Address(router_id))
