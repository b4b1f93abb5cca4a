"""Nexthop objects as netlink messages, which pyroute2 does not know.

When a link loses carrier, the kernel deletes its nexthop objects and takes them out of their groups.
"""

import errno
import struct
from socket import AF_INET6, AF_UNSPEC
from typing import NamedTuple

from pyroute2.netlink import NLA_F_NESTED, NLM_F_CREATE, NLM_F_REPLACE

from qosd.linux import netlink
from qosd.linux.netlink import NetlinkRequest, pack_attribute, pack_u32
from qosd.linux.numbering import NEXTHOP_IDS

RTM_NEWNEXTHOP, RTM_DELNEXTHOP, RTM_GETNEXTHOP = 104, 105, 106
NHA_ID = 1
NHA_GROUP = 2
NHA_GROUP_TYPE = 3
NHA_OIF = 5
NHA_GATEWAY = 6
NHA_RES_GROUP = 12
NHA_RES_GROUP_BUCKETS = 1
NHA_RES_GROUP_IDLE_TIMER = 2

MAX_WEIGHT = 256

_BUCKETS = 120
"""This is under half of MAX_WEIGHT, so a member of weight 1 gets no bucket beside one of MAX_WEIGHT."""
_HEADER = struct.Struct("=BxB5x")  # struct nhmsg
_MEMBER = struct.Struct("=IB3x")  # struct nexthop_grp


class Gateway(NamedTuple):
    interface: int
    address: int


class NexthopGroup(NamedTuple):
    members: tuple[tuple[int, int], ...]
    """Each member is a gateway's nexthop ID and its weight."""
    resilient: bool


Nexthop = Gateway | NexthopGroup


def put_nexthop(protocol: int, nhid: int, nexthop: Nexthop) -> NetlinkRequest:
    if isinstance(nexthop, Gateway):
        family = AF_INET6
        body = pack_u32(NHA_OIF, nexthop.interface)
        body += netlink.pack_address(NHA_GATEWAY, nexthop.address)
    else:
        family = AF_UNSPEC
        members = b"".join(_MEMBER.pack(member, weight - 1) for member, weight in nexthop.members)
        body = pack_attribute(NHA_GROUP, members) + netlink.pack_u16(NHA_GROUP_TYPE, nexthop.resilient)
        if nexthop.resilient:
            # With an idle timer of 0, even busy buckets follow a change of members at once.
            timing = netlink.pack_u16(NHA_RES_GROUP_BUCKETS, _BUCKETS)
            timing += pack_u32(NHA_RES_GROUP_IDLE_TIMER, 0)
            body += pack_attribute(NHA_RES_GROUP | NLA_F_NESTED, timing)
    payload = _HEADER.pack(family, protocol) + pack_u32(NHA_ID, nhid) + body
    return NetlinkRequest(RTM_NEWNEXTHOP, NLM_F_CREATE | NLM_F_REPLACE, payload, "nexthop", nhid)


def remove_nexthop(nhid: int) -> NetlinkRequest:
    payload = _HEADER.pack(AF_UNSPEC, 0) + pack_u32(NHA_ID, nhid)
    return NetlinkRequest(RTM_DELNEXTHOP, 0, payload, "nexthop", nhid)


def is_our_nexthop(payload: bytes) -> bool:
    return netlink.attributes(payload, _HEADER.size).u32(NHA_ID) in NEXTHOP_IDS


def read_nexthops() -> dict[int, Nexthop]:
    """Returns the nexthop objects in qosd's range of IDs, by ID."""
    try:
        payloads = list(netlink.query(RTM_GETNEXTHOP, _HEADER.pack(AF_UNSPEC, 0)))
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        return {}
    nexthops: dict[int, Nexthop] = {}
    for payload in filter(is_our_nexthop, payloads):
        found = netlink.attributes(payload, _HEADER.size)
        group = found.get(NHA_GROUP, b"")
        entries = (netlink.unpack(_MEMBER, group, offset) for offset in range(0, len(group), _MEMBER.size))
        members = tuple((member, extra + 1) for member, extra in entries)
        nexthops[netlink.u32(found[NHA_ID])] = (
            NexthopGroup(members, NHA_RES_GROUP in found)
            if members
            else Gateway(found.u32(NHA_OIF), found.big_endian(NHA_GATEWAY))
        )
    return nexthops
