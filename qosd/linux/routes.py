"""IPv6 routes and rules as netlink messages."""

import struct
from collections.abc import Container, Iterator
from socket import AF_INET6
from typing import NamedTuple

from packets.addresses import Prefix
from qosd.base.driver import NextHop, NextHops
from qosd.linux import netlink
from qosd.linux.netlink import NLM_F_CREATE, NLM_F_REPLACE, NetlinkRequest, pack_attribute, pack_u32
from qosd.linux.numbering import PROTOCOL

RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_NEWRULE, RTM_DELRULE, RTM_GETRULE = 32, 33, 34
RTM_F_CLONED = 0x200
RTA_DST = 1
RTA_OIF = 4
RTA_GATEWAY = 5
RTA_PRIORITY = 6
RTA_MULTIPATH = 9
RTA_TABLE = 15
RTA_NH_ID = 30
RTN_UNICAST = 1
RTN_UNREACHABLE = 7
RTN_THROW = 9
FRA_PRIORITY = 6
FRA_TABLE = 15
FRA_PROTOCOL = 21
FRA_FWMARK = 10
FRA_FWMASK = 16
FR_ACT_TO_TBL, FR_ACT_BLACKHOLE = 1, 6

ROUTE_HEADER = struct.Struct("=BBxBxBxB4x")
"""struct rtmsg or fib_rule_hdr: family, prefix length, traffic class, protocol, and type or action."""
_FLAGS = slice(8, 12)
_HOP = struct.Struct("=HxBI")  # struct rtnexthop
_DUMP_ALL = ROUTE_HEADER.pack(AF_INET6, 0, 0, 0, 0)

Target = NextHops | int
"""A route points to next hops or to a nexthop object's ID. An empty tuple makes a throw route."""


DISCARD = (NextHop(0, None),)
_ROUTE_TYPES: dict[Target, int] = {(): RTN_THROW, DISCARD: RTN_UNREACHABLE}
_SPECIAL_TARGETS = {kind: target for target, kind in _ROUTE_TYPES.items()}


class TableAndMetric(NamedTuple):
    """The kernel holds one route for each prefix in a given table at a given metric."""

    table: int
    metric: int


class KernelRoute(NamedTuple):
    protocol: int
    location: TableAndMetric
    prefix: Prefix
    target: Target


class Rule(NamedTuple):
    priority: int
    table: int
    """Table 0 makes a blackhole rule."""
    dscp: int = 0
    mark: int = 0
    mask: int = 0


def put_route(location: TableAndMetric, prefix: Prefix, target: Target, encap: bytes = b"") -> NetlinkRequest:
    kind = _ROUTE_TYPES.get(target, RTN_UNICAST)
    payload = _pack_route_key(location, prefix, kind) + (_pack_target(target) if kind == RTN_UNICAST else b"")
    payload += encap
    return NetlinkRequest(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, payload, "the route to", prefix)


def remove_route(location: TableAndMetric, prefix: Prefix) -> NetlinkRequest:
    return NetlinkRequest(RTM_DELROUTE, 0, _pack_route_key(location, prefix, 0), "the route to", prefix)


def read_routes() -> Iterator[KernelRoute]:
    """Dumps the IPv6 routes, except the cached path MTUs that the kernel lists as host routes."""
    payloads = netlink.query(RTM_GETROUTE, _DUMP_ALL)
    return (parse_route(each) for each in payloads if not netlink.u32(each[_FLAGS]) & RTM_F_CLONED)


def parse_route(payload: bytes) -> KernelRoute:
    _, length, _, protocol, kind = netlink.unpack(ROUTE_HEADER, payload)
    found = netlink.attributes(payload, ROUTE_HEADER.size)
    location = TableAndMetric(found.u32(RTA_TABLE), found.u32(RTA_PRIORITY))
    prefix = Prefix(found.big_endian(RTA_DST), length)
    target = _SPECIAL_TARGETS[kind] if kind in _SPECIAL_TARGETS else _parse_target(found)
    return KernelRoute(protocol, location, prefix, target)


def dump_rules() -> Iterator[bytes]:
    """Yields the IPv6 rules in the order in which the kernel tries them."""
    return netlink.query(RTM_GETRULE, _DUMP_ALL)


class Rules:
    """Tracks and changes qosd's policy routing rules at the given priorities."""

    def __init__(self, channel: netlink.Channel, priorities: Container[int]) -> None:
        self._channel = channel
        self._priorities = priorities
        self._installed: set[Rule] = set()

    def read_back(self) -> None:
        self._installed = set()
        for payload in dump_rules():
            found = netlink.attributes(payload, ROUTE_HEADER.size)
            priority, table, mark, mask = map(found.u32, (FRA_PRIORITY, FRA_TABLE, FRA_FWMARK, FRA_FWMASK))
            if found.get(FRA_PROTOCOL) == bytes([PROTOCOL]) and priority in self._priorities:
                dscp = netlink.unpack(ROUTE_HEADER, payload)[2] >> 2
                self._installed.add(Rule(priority, table, dscp, mark, mask))

    def add(self, rules: set[Rule]) -> None:
        flags = NLM_F_CREATE | netlink.NLM_F_EXCL
        self._channel.send([_rule(RTM_NEWRULE, flags, rule) for rule in rules - self._installed])
        self._installed |= rules

    def keep_only(self, rules: set[Rule]) -> None:
        self._channel.send([_rule(RTM_DELRULE, 0, rule) for rule in self._installed - rules])
        self._installed &= rules


def _rule(kind: int, flags: int, rule: Rule) -> NetlinkRequest:
    action = FR_ACT_TO_TBL if rule.table else FR_ACT_BLACKHOLE
    payload = ROUTE_HEADER.pack(AF_INET6, 0, rule.dscp << 2, 0, action)
    payload += pack_u32(FRA_PRIORITY, rule.priority) + pack_attribute(FRA_PROTOCOL, bytes([PROTOCOL]))
    for attribute, value in ((FRA_TABLE, rule.table), (FRA_FWMARK, rule.mark), (FRA_FWMASK, rule.mask)):
        if value:
            payload += pack_u32(attribute, value)
    return NetlinkRequest(kind, flags, payload, "the rule at priority", rule.priority)


def _pack_route_key(location: TableAndMetric, prefix: Prefix, kind: int) -> bytes:
    return (
        ROUTE_HEADER.pack(AF_INET6, prefix.length, 0, PROTOCOL, kind)
        + netlink.pack_address(RTA_DST, prefix.address)
        + pack_u32(RTA_TABLE, location.table)
        + pack_u32(RTA_PRIORITY, location.metric)
    )


def _pack_target(target: Target) -> bytes:
    if isinstance(target, int):
        return pack_u32(RTA_NH_ID, target)
    gateways = [netlink.pack_address(RTA_GATEWAY, hop.address) if hop.address else b"" for hop in target]
    if len(target) == 1:
        return pack_u32(RTA_OIF, target[0].interface) + gateways[0]
    hops = b"".join(
        _HOP.pack(_HOP.size + len(gateway), hop.weight - 1, hop.interface) + gateway
        for hop, gateway in zip(target, gateways, strict=True)
    )
    return pack_attribute(RTA_MULTIPATH, hops) if hops else b""


def _parse_target(found: netlink.Attributes) -> Target:
    if RTA_NH_ID in found:
        return netlink.u32(found[RTA_NH_ID])
    if RTA_MULTIPATH not in found:
        return (NextHop(found.u32(RTA_OIF), _gateway(found)),)
    hops, rest = [], found[RTA_MULTIPATH]
    while rest:
        length, extra_weight, interface = netlink.unpack_sized(_HOP, rest)
        gateway = _gateway(netlink.attributes(rest[:length], _HOP.size))
        hops.append(NextHop(interface, gateway, extra_weight + 1))
        rest = rest[length:]
    return normalised(tuple(hops))


def normalised(hops: NextHops) -> NextHops:
    """Puts next hops in the form in which they are compared.

    The kernel keeps no merge point, and no weight for a single next hop.
    """
    hops = tuple(NextHop(hop.interface, hop.address, hop.weight if len(hops) > 1 else 1) for hop in hops)
    return tuple(sorted(hops, key=lambda hop: (hop.interface, hop.address or 0)))


def _gateway(found: netlink.Attributes) -> int | None:
    return found.big_endian(RTA_GATEWAY) or None
