"""IPv6 routes and rules as netlink messages."""

import struct
from collections.abc import Container, Iterator
from socket import AF_INET6
from typing import NamedTuple

from packets.addresses import Prefix
from qosd.base.driver import NextHop, NextHops
from qosd.linux.netlink import (
    CREATE,
    EXCLUSIVE,
    REPLACE,
    Channel,
    Request,
    attributes,
    number,
    pack_attribute,
    pack_number,
    query,
    unpack,
    unpack_sized,
)
from qosd.linux.numbering import PROTOCOL

NEW_ROUTE, DEL_ROUTE, GET_ROUTE = 24, 25, 26
NEW_RULE, DEL_RULE, _GET_RULE = 32, 33, 34
ROUTE_HEADER = struct.Struct("=BBxBxBxB4x")
"""Family, prefix length, traffic class, protocol, and the route's type or the rule's action."""
DESTINATION, INTERFACE, UNICAST = 1, 4, 1

_GATEWAY, _METRIC, _MULTIPATH, _TABLE, _NEXTHOP_ID = 5, 6, 9, 15, 30
_RULE_PRIORITY, _RULE_MARK, _RULE_MASK, _RULE_PROTOCOL = 6, 10, 16, 21
_LOOK_UP, _BLACKHOLE, _UNREACHABLE, _THROW = 1, 6, 7, 9
_FLAGS, _CLONED = slice(8, 12), 0x200
_HOP = struct.Struct("=HxBI")
_DUMP_ALL = ROUTE_HEADER.pack(AF_INET6, 0, 0, 0, 0)

Target = NextHops | int
"""Next hops, or the ID of a nexthop object. No next hops sends the packet on to the next table."""


DISCARD = (NextHop(0, None),)
_ROUTE_TYPES: dict[Target, int] = {(): _THROW, DISCARD: _UNREACHABLE}
_SPECIAL_TARGETS = {kind: target for target, kind in _ROUTE_TYPES.items()}


class Shelf(NamedTuple):
    """Holds one route for each prefix."""

    table: int
    metric: int


class Route(NamedTuple):
    protocol: int
    shelf: Shelf
    prefix: Prefix
    target: Target


class Rule(NamedTuple):
    priority: int
    table: int
    """0 drops the packet."""
    dscp: int = 0
    mark: int = 0
    mask: int = 0


def put_route(shelf: Shelf, prefix: Prefix, target: Target, encapsulation: bytes = b"") -> Request:
    kind = _ROUTE_TYPES.get(target, UNICAST)
    payload = _name_route(shelf, prefix, kind) + (_pack_target(target) if kind == UNICAST else b"")
    return Request(NEW_ROUTE, CREATE | REPLACE, payload + encapsulation, "the route to", prefix)


def remove_route(shelf: Shelf, prefix: Prefix) -> Request:
    return Request(DEL_ROUTE, 0, _name_route(shelf, prefix, 0), "the route to", prefix)


def read_routes() -> Iterator[Route]:
    """Without the kernel's notes of path MTUs, which a dump lists as if they were host routes."""
    payloads = query(GET_ROUTE, _DUMP_ALL)
    return (parse_route(each) for each in payloads if not number(each[_FLAGS]) & _CLONED)


def parse_route(payload: bytes) -> Route:
    _, length, _, protocol, kind = unpack(ROUTE_HEADER, payload)
    found = attributes(payload, ROUTE_HEADER.size)
    shelf = Shelf(number(found.get(_TABLE)), number(found.get(_METRIC)))
    prefix = Prefix(int.from_bytes(found.get(DESTINATION, b"")), length)
    return Route(
        protocol, shelf, prefix, _SPECIAL_TARGETS[kind] if kind in _SPECIAL_TARGETS else _parse_target(found)
    )


class Rules:
    """Our rules at some priorities."""

    def __init__(self, channel: Channel, priorities: Container[int]) -> None:
        self._channel = channel
        self._priorities = priorities
        self._installed: set[Rule] = set()

    def read_back(self) -> None:
        self._installed = set()
        for payload in query(_GET_RULE, _DUMP_ALL):
            found = attributes(payload, ROUTE_HEADER.size)
            priority, table, mark, mask = (
                number(found.get(kind)) for kind in (_RULE_PRIORITY, _TABLE, _RULE_MARK, _RULE_MASK)
            )
            if found.get(_RULE_PROTOCOL) == bytes([PROTOCOL]) and priority in self._priorities:
                self._installed.add(Rule(priority, table, unpack(ROUTE_HEADER, payload)[2] >> 2, mark, mask))

    def add(self, rules: set[Rule]) -> None:
        self._channel.send([_rule(NEW_RULE, CREATE | EXCLUSIVE, rule) for rule in rules - self._installed])
        self._installed |= rules

    def keep_only(self, rules: set[Rule]) -> None:
        self._channel.send([_rule(DEL_RULE, 0, rule) for rule in self._installed - rules])
        self._installed &= rules


def _rule(kind: int, flags: int, rule: Rule) -> Request:
    payload = ROUTE_HEADER.pack(AF_INET6, 0, rule.dscp << 2, 0, _LOOK_UP if rule.table else _BLACKHOLE)
    payload += pack_number(_RULE_PRIORITY, rule.priority) + pack_attribute(_RULE_PROTOCOL, bytes([PROTOCOL]))
    for attribute, value in ((_TABLE, rule.table), (_RULE_MARK, rule.mark), (_RULE_MASK, rule.mask)):
        if value:
            payload += pack_number(attribute, value)
    return Request(kind, flags, payload, "the rule at priority", rule.priority)


def _name_route(shelf: Shelf, prefix: Prefix, kind: int) -> bytes:
    return (
        ROUTE_HEADER.pack(AF_INET6, prefix.length, 0, PROTOCOL, kind)
        + pack_attribute(DESTINATION, prefix.address.to_bytes(16))
        + pack_number(_TABLE, shelf.table)
        + pack_number(_METRIC, shelf.metric)
    )


def _pack_target(target: Target) -> bytes:
    if isinstance(target, int):
        return pack_number(_NEXTHOP_ID, target)
    gateways = [pack_attribute(_GATEWAY, hop.address.to_bytes(16)) if hop.address else b"" for hop in target]
    if len(target) == 1:
        return pack_number(INTERFACE, target[0].interface) + gateways[0]
    hops = b"".join(
        _HOP.pack(_HOP.size + len(gateway), hop.weight - 1, hop.interface) + gateway
        for hop, gateway in zip(target, gateways, strict=True)
    )
    return pack_attribute(_MULTIPATH, hops) if hops else b""


def _parse_target(found: dict[int, bytes]) -> Target:
    if _NEXTHOP_ID in found:
        return number(found[_NEXTHOP_ID])
    if _MULTIPATH not in found:
        return (NextHop(number(found.get(INTERFACE)), _gateway(found)),)
    hops, rest = [], found[_MULTIPATH]
    while rest:
        length, extra_weight, interface = unpack_sized(_HOP, rest)
        hops.append(NextHop(interface, _gateway(attributes(rest[:length], _HOP.size)), extra_weight + 1))
        rest = rest[length:]
    return in_order(tuple(hops))


def in_order(hops: NextHops) -> NextHops:
    """The form in which next hops are compared with the kernel's, which keeps no weight for a single one."""
    if len(hops) == 1:
        return (hops[0]._replace(weight=1),)
    return tuple(sorted(hops, key=lambda hop: (hop.interface, hop.address or 0)))


def _gateway(found: dict[int, bytes]) -> int | None:
    return int.from_bytes(found.get(_GATEWAY, b"")) or None
