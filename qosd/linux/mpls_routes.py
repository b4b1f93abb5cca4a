"""MPLS routes as netlink messages."""

import struct
from collections.abc import Iterator
from pathlib import Path
from socket import AF_INET6

from pyroute2.common import AF_MPLS
from pyroute2.netlink import NLA_F_NESTED, NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS

from qosd.base.driver import PATH_LABELS, LabelHop
from qosd.linux import netlink
from qosd.linux.netlink import NetlinkRequest, pack_attribute, pack_u32
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.routes import ROUTE_HEADER, RTA_DST, RTA_OIF, RTN_UNICAST

SYSCTLS = Path("/proc/sys/net/mpls")

RTA_VIA = 18
RTA_NEWDST = 19
RTA_ENCAP_TYPE = 21
RTA_ENCAP = 22
MPLS_IPTUNNEL_DST = 1
MPLS_LS_S_MASK = 0x100  # The bottom-of-stack bit.
_LABEL_BITS = 20


def push_label(label: int) -> bytes:
    """Returns the attributes with which an IPv6 route pushes `label`."""
    kind = netlink.pack_u16(RTA_ENCAP_TYPE, LWTUNNEL_ENCAP_MPLS)
    return kind + pack_attribute(RTA_ENCAP | NLA_F_NESTED, _pack_label(MPLS_IPTUNNEL_DST, label))


def put_label(protocol: int, label: int, hop: LabelHop) -> NetlinkRequest:
    payload = _pack_key(protocol, label) + pack_u32(RTA_OIF, hop.interface)
    payload += pack_attribute(RTA_VIA, struct.pack("=H", AF_INET6) + hop.address.to_bytes(16))
    payload += b"" if hop.label is None else _pack_label(RTA_NEWDST, hop.label)
    return NetlinkRequest(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, payload, "MPLS label", label)


def remove_label(protocol: int, label: int) -> NetlinkRequest:
    return NetlinkRequest(RTM_DELROUTE, 0, _pack_key(protocol, label), "MPLS label", label)


def read_labels(own_protocol: int) -> Iterator[tuple[int, LabelHop | None]]:
    """Yields each installed label in PATH_LABELS with its hop, or with None if another program owns it."""
    if not SYSCTLS.exists():
        return
    for payload in netlink.query(RTM_GETROUTE, ROUTE_HEADER.pack(AF_MPLS, 0, 0, 0, 0, 0, 0)):
        family, _, _, _, protocol, _, _ = netlink.unpack(ROUTE_HEADER, payload)
        found = netlink.attributes(payload, ROUTE_HEADER.size)
        if family == AF_MPLS and (label := _parse_label(found[RTA_DST])) in PATH_LABELS:
            new = _parse_label(found[RTA_NEWDST]) if RTA_NEWDST in found else None
            hop = LabelHop(found.u32(RTA_OIF), int.from_bytes(found.get(RTA_VIA, b"")[2:]), new, "mpls")
            yield label, hop if protocol == own_protocol else None


def _pack_key(protocol: int, label: int) -> bytes:
    header = ROUTE_HEADER.pack(AF_MPLS, _LABEL_BITS, 0, RT_TABLE_MAIN, protocol, RTN_UNICAST, 0)
    return header + _pack_label(RTA_DST, label)


def _pack_label(kind: int, label: int) -> bytes:
    return pack_attribute(kind, (label << 12 | MPLS_LS_S_MASK).to_bytes(4))


def _parse_label(stack: bytes) -> int:
    return int.from_bytes(stack[:4]) >> 12
