"""Learns neighbours' MAC addresses, and gives a neighbour an alias for each detour label that it is sent.

A route cannot set a flow label, but nftables can see a route's gateway. So a detour's gateway is an alias:
a made-up link-local address that holds the label, with a permanent entry for the neighbour's MAC address.
"""

import struct
import zlib
from collections.abc import Collection
from socket import AF_INET6
from typing import NamedTuple

from packets.addresses import Prefix, format_address
from qosd.base.driver import LabelHop
from qosd.linux.netlink import CREATE, REPLACE, Channel, Request, attributes, pack_attribute, query, unpack
from qosd.linux.nexthops import Gateway
from qosd.linux.numbering import ALIASES

NEW_NEIGHBOR, DEL_NEIGHBOR, _GET_NEIGHBOR = 28, 29, 30

_HEADER = struct.Struct("=B3xiHBx")
_ADDRESS, _MAC = 1, 2
_PERMANENT, _VALID = 0x80, 0xDE
_RESOLVE = 0x01  # NTF_USE: act as if a packet were waiting for it.


class Entry(NamedTuple):
    gateway: Gateway
    mac: bytes | None
    """None while unknown, and empty on a link that has no such addresses."""


def gateway_of(hop: LabelHop) -> Gateway:
    """Where to route a packet so that it takes this first hop of a detour."""
    if hop.label is None:
        return Gateway(hop.interface, hop.address)
    return Gateway(hop.interface, ALIASES.address | zlib.crc32(hop.address.to_bytes(16)) << 16 | hop.label)


def is_alias(address: int) -> bool:
    return ALIASES.covers(Prefix(address, 128))


def label_of(alias: int) -> int:
    return alias & 0xFFFF


def parse_neighbor(payload: bytes) -> Entry:
    _, interface, state, _ = unpack(_HEADER, payload)
    found = attributes(payload, _HEADER.size)
    mac = found.get(_MAC, b"") if state & _VALID else None
    return Entry(Gateway(interface, int.from_bytes(found.get(_ADDRESS, b""))), mac)


class Neighbors:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._followed: set[Gateway] = set()
        self._aliases: dict[Gateway, bytes | None] = {}
        self.macs: dict[Gateway, bytes] = {}
        """The last that was known of each followed neighbour: the kernel forgets an idle one."""

    @property
    def unresolved(self) -> set[Gateway]:
        return self._followed - self.macs.keys()

    def read_back(self) -> None:
        entries = self._read()
        self._aliases = {gateway: mac for gateway, mac in entries if is_alias(gateway.address)}
        self.learn(entries)
        self._solicit()

    def follow(self, neighbors: set[Gateway]) -> None:
        added, self._followed = neighbors - self._followed, neighbors
        self.macs = {neighbor: mac for neighbor, mac in self.macs.items() if neighbor in neighbors}
        if added:
            self.learn(self._read())
            if self._solicit():
                self.learn(self._read())  # A near neighbour has answered already.

    def learn(self, entries: list[Entry]) -> bool:
        """Whether any of them was news."""
        news = {
            gateway: mac
            for gateway, mac in entries
            if mac is not None and gateway in self._followed and self.macs.get(gateway) != mac
        }
        self.macs |= news
        return bool(news)

    def add_aliases(self, hops: Collection[LabelHop]) -> set[Gateway]:
        """Returns the aliases of those hops whose MAC address is known."""
        wanted = {
            gateway_of(hop): mac
            for hop in hops
            if hop.label is not None
            and (mac := self.macs.get(Gateway(hop.interface, hop.address))) is not None
        }
        self._channel.send(
            [
                _request(NEW_NEIGHBOR, CREATE | REPLACE, alias, _PERMANENT, mac=mac)
                for alias, mac in wanted.items()
                if self._aliases.get(alias) != mac
            ]
        )
        self._aliases |= wanted
        return set(wanted)

    def keep_aliases(self, aliases: set[Gateway]) -> None:
        self._channel.send([_request(DEL_NEIGHBOR, 0, alias) for alias in self._aliases.keys() - aliases])
        self._aliases = {alias: mac for alias, mac in self._aliases.items() if alias in aliases}

    def _solicit(self) -> bool:
        requests = [_request(NEW_NEIGHBOR, CREATE, neighbor, use=_RESOLVE) for neighbor in self.unresolved]
        self._channel.send(requests)
        return bool(requests)

    @staticmethod
    def _read() -> list[Entry]:
        return [parse_neighbor(each) for each in query(_GET_NEIGHBOR, _HEADER.pack(AF_INET6, 0, 0, 0))]


def _request(
    kind: int, flags: int, gateway: Gateway, state: int = 0, use: int = 0, mac: bytes = b""
) -> Request:
    payload = _HEADER.pack(AF_INET6, gateway.interface, state, use)
    payload += pack_attribute(_ADDRESS, gateway.address.to_bytes(16))
    payload += pack_attribute(_MAC, mac) if mac else b""
    return Request(kind, flags, payload, "the neighbour", format_address(gateway.address))
