"""IPv6 routes as netlink messages. They come and go in bulk, which pyroute2 is too slow for."""

import struct
from collections.abc import Iterator
from socket import AF_INET6
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE, rt_type
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_DEAD, RTNH_F_LINKDOWN

from packets.addresses import Prefix
from qosd.base.driver import NextHop, NextHops
from qosd.config.settings import KernelSettings
from qosd.linux import netlink
from qosd.linux.netlink import NetlinkRequest, pack_attribute, pack_u32
from qosd.linux.numbering import (
    BACKUP_METRIC,
    BACKUP_TABLE,
    CLASS_TABLES,
    FWMARK_TABLES,
    METRIC,
    RT_TABLE_MAIN,
)

RTA_DST = 1
RTA_SRC = 2
RTA_OIF = 4
RTA_GATEWAY = 5
RTA_PRIORITY = 6
RTA_MULTIPATH = 9
RTA_TABLE = 15
RTA_NH_ID = 30
RTN_UNICAST: int = rt_type["unicast"]

ROUTE_HEADER = struct.Struct("=BBBxBBxBI")
"""struct rtmsg: family, the lengths of destination and source, table, protocol, type and flags."""
_HOP = struct.Struct("=HBBI")  # struct rtnexthop
_DOWN = RTNH_F_DEAD | RTNH_F_LINKDOWN

Target = NextHops | int
"""A route points to next hops or to a nexthop object's ID. An empty tuple makes a throw route."""


DISCARD = (NextHop(0, None),)
_ROUTE_TYPES: dict[Target, int] = {(): rt_type["throw"], DISCARD: rt_type["unreachable"]}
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
    source: Prefix | None
    """A route with a source applies only to packets from there."""
    link_down: bool
    """None of its next hops has carrier."""


def is_our_route(route: KernelRoute, settings: KernelSettings) -> bool:
    table, metric = route.location
    if route.protocol != settings.protocol:
        return False
    if table == RT_TABLE_MAIN:
        return metric in (settings.metric, settings.backup_metric)
    ours = table == BACKUP_TABLE or table in CLASS_TABLES or table in FWMARK_TABLES
    return ours and metric in (METRIC, BACKUP_METRIC)


def put_route(
    protocol: int, location: TableAndMetric, prefix: Prefix, target: Target, encap: bytes = b""
) -> NetlinkRequest:
    kind = _ROUTE_TYPES.get(target, RTN_UNICAST)
    payload = _pack_route_key(protocol, location, prefix, kind)
    payload += (_pack_target(target) if kind == RTN_UNICAST else b"") + encap
    return NetlinkRequest(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, payload, "the route to", prefix)


def remove_route(protocol: int, location: TableAndMetric, prefix: Prefix) -> NetlinkRequest:
    payload = _pack_route_key(protocol, location, prefix, 0)
    return NetlinkRequest(RTM_DELROUTE, 0, payload, "the route to", prefix)


def dump_routes(*, table: int = 0, protocol: int = 0) -> Iterator[bytes]:
    """Has the kernel pick the IPv6 routes of one table or protocol. That also leaves out cached path MTUs."""
    return netlink.query(
        RTM_GETROUTE, ROUTE_HEADER.pack(AF_INET6, 0, 0, table, protocol, 0, 0), filtered=True
    )


def read_routes(*, table: int = 0, protocol: int = 0) -> Iterator[KernelRoute]:
    return map(parse_route, dump_routes(table=table, protocol=protocol))


def parse_route(payload: bytes) -> KernelRoute:
    _, length, source_length, _, protocol, kind, flags = netlink.unpack(ROUTE_HEADER, payload)
    found = netlink.attributes(payload, ROUTE_HEADER.size)
    location = TableAndMetric(found.u32(RTA_TABLE), found.u32(RTA_PRIORITY))
    prefix = Prefix(found.big_endian(RTA_DST), length)
    source = Prefix(found.big_endian(RTA_SRC), source_length) if source_length else None
    target: Target
    if hops := _parse_multipath(found.get(RTA_MULTIPATH, b"")):
        target, link_down = normalised(tuple(hops)), all(hops.values())
    else:
        target, link_down = (NextHop(found.u32(RTA_OIF), _gateway(found)),), bool(flags & _DOWN)
    target = _SPECIAL_TARGETS.get(kind, found.u32(RTA_NH_ID) or target)
    return KernelRoute(protocol, location, prefix, target, source, link_down)


def _pack_route_key(protocol: int, location: TableAndMetric, prefix: Prefix, kind: int) -> bytes:
    return (
        ROUTE_HEADER.pack(AF_INET6, prefix.length, 0, 0, protocol, kind, 0)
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
        _HOP.pack(_HOP.size + len(gateway), 0, hop.weight - 1, hop.interface) + gateway
        for hop, gateway in zip(target, gateways, strict=True)
    )
    return pack_attribute(RTA_MULTIPATH, hops) if hops else b""


def _parse_multipath(rest: bytes) -> dict[NextHop, bool]:
    """Maps each next hop to True if its link is down."""
    hops = {}
    while rest:
        length, flags, extra_weight, interface = netlink.unpack_sized(_HOP, rest)
        gateway = _gateway(netlink.attributes(rest[:length], _HOP.size))
        hops[NextHop(interface, gateway, extra_weight + 1)] = bool(flags & _DOWN)
        rest = rest[length:]
    return hops


def normalised(hops: NextHops) -> NextHops:
    """Puts next hops in the form in which they are compared.

    The kernel keeps no merge point, and no weight for a single next hop.
    """
    hops = tuple(NextHop(hop.interface, hop.address, hop.weight if len(hops) > 1 else 1) for hop in hops)
    return tuple(sorted(hops, key=lambda hop: (hop.interface, hop.address or 0)))


def _gateway(found: netlink.Attributes) -> int | None:
    return found.big_endian(RTA_GATEWAY) or None
