"""Learns neighbours' MAC addresses, and gives a neighbour an alias for each detour label that it is sent.

A route cannot set a flow label, but nftables can see a route's gateway. So a detour's gateway is an alias:
a made-up link-local address that holds the label, with a permanent entry for the neighbour's MAC address.
"""

import struct
import zlib
from collections.abc import Collection
from socket import AF_INET6
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELNEIGH, RTM_GETNEIGH, RTM_NEWNEIGH
from pyroute2.netlink.rtnl.ndmsg import NTF_USE, NUD_FAILED, NUD_INCOMPLETE, NUD_PERMANENT, ndmsg

from packets.addresses import Prefix, format_address
from qosd.base.driver import LabelHop
from qosd.linux import netlink
from qosd.linux.messages import encode
from qosd.linux.netlink import Channel, NetlinkRequest
from qosd.linux.nexthops import Gateway
from qosd.linux.numbering import ALIASES

NDA_DST, NDA_LLADDR = 1, 2
_HEADER = struct.Struct("=B3xiHBx")  # struct ndmsg


class NeighborEntry(NamedTuple):
    gateway: Gateway
    mac: bytes | None
    """The address is None until it is resolved, and empty on a link without MAC addresses."""


def gateway_of(hop: LabelHop) -> Gateway:
    """Returns the gateway for a detour's first hop: the neighbour, or its alias if the hop has a label."""
    if hop.label is None:
        return Gateway(hop.interface, hop.address)
    return Gateway(hop.interface, ALIASES.address | zlib.crc32(hop.address.to_bytes(16)) << 16 | hop.label)


def is_alias(address: int) -> bool:
    return ALIASES.covers(Prefix(address, 128))


def label_of(alias: int) -> int:
    return alias & 0xFFFF


def parse_neighbor(payload: bytes) -> NeighborEntry:
    """Sifts an entry without pyroute2: a lost carrier brings an event for each, ahead of the repair."""
    _, interface, state, _ = netlink.unpack(_HEADER, payload)
    found = netlink.attributes(payload, _HEADER.size)
    mac = found.get(NDA_LLADDR, b"") if state & ~(NUD_INCOMPLETE | NUD_FAILED) else None
    return NeighborEntry(Gateway(interface, found.big_endian(NDA_DST)), mac)


class NeighborCache:
    """Resolves the MAC addresses of the tracked neighbours, and installs the entries of their aliases."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._tracked: set[Gateway] = set()
        self._aliases: dict[Gateway, bytes | None] = {}
        self.macs: dict[Gateway, bytes] = {}
        """The last known address of each tracked neighbour is kept, because the kernel forgets idle ones."""

    @property
    def unresolved(self) -> set[Gateway]:
        return self._tracked - self.macs.keys()

    def read_back(self) -> None:
        entries = self._read()
        self._aliases = {gateway: mac for gateway, mac in entries if is_alias(gateway.address)}
        self.learn(entries)
        self._solicit()

    def track(self, neighbors: set[Gateway]) -> None:
        added, self._tracked = neighbors - self._tracked, neighbors
        self.macs = {neighbor: mac for neighbor, mac in self.macs.items() if neighbor in neighbors}
        if added:
            self.learn(self._read())
            if self._solicit():
                self.learn(self._read())  # A near neighbour has answered already.

    def learn(self, entries: list[NeighborEntry]) -> bool:
        """Records the addresses of tracked neighbours. Returns True if one is new or has changed."""
        changed = {
            gateway: mac
            for gateway, mac in entries
            if mac is not None and gateway in self._tracked and self.macs.get(gateway) != mac
        }
        self.macs |= changed
        return bool(changed)

    def add_aliases(self, hops: Collection[LabelHop]) -> set[Gateway]:
        """Installs an alias for each labelled hop whose MAC address is known, and returns those aliases."""
        wanted = {
            gateway_of(hop): mac
            for hop in hops
            if hop.label is not None
            and (mac := self.macs.get(Gateway(hop.interface, hop.address))) is not None
        }
        outdated = [alias for alias, mac in wanted.items() if self._aliases.get(alias) != mac]
        self._channel.send([_put_alias(alias, wanted[alias]) for alias in outdated])
        self._aliases |= wanted
        return set(wanted)

    def keep_aliases(self, aliases: set[Gateway]) -> None:
        self._channel.send([_request(RTM_DELNEIGH, 0, alias) for alias in self._aliases.keys() - aliases])
        self._aliases = {alias: mac for alias, mac in self._aliases.items() if alias in aliases}

    def _solicit(self) -> bool:
        # NTF_USE starts address resolution, as if a packet were waiting for the neighbour.
        requests = [_request(RTM_NEWNEIGH, NLM_F_CREATE, each, ntf_flags=NTF_USE) for each in self.unresolved]
        self._channel.send(requests)
        return bool(requests)

    @staticmethod
    def _read() -> list[NeighborEntry]:
        return list(map(parse_neighbor, netlink.query(RTM_GETNEIGH, encode(ndmsg, family=AF_INET6))))


def _put_alias(alias: Gateway, mac: bytes) -> NetlinkRequest:
    return _request(RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, alias, NUD_PERMANENT, mac=mac)


def _request(
    kind: int, flags: int, gateway: Gateway, state: int = 0, ntf_flags: int = 0, mac: bytes = b""
) -> NetlinkRequest:
    address = format_address(gateway.address)
    payload = encode(
        ndmsg, family=AF_INET6, ifindex=gateway.interface, state=state, flags=ntf_flags, NDA_DST=address
    )
    # pyroute2 cannot encode a link address of every length.
    payload += netlink.pack_attribute(NDA_LLADDR, mac) if mac else b""
    return NetlinkRequest(kind, flags, payload, "the neighbour", address)
