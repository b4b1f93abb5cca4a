"""MPLS routes as netlink messages."""

import struct
from collections.abc import Iterator
from pathlib import Path
from socket import AF_INET6

from qosd.base.driver import PATH_LABELS, LabelHop
from qosd.linux.netlink import (
    CREATE,
    REPLACE,
    Request,
    attributes,
    number,
    pack_attribute,
    pack_number,
    query,
    unpack,
)
from qosd.linux.numbering import PROTOCOL
from qosd.linux.routes import DEL_ROUTE, DESTINATION, GET_ROUTE, INTERFACE, NEW_ROUTE, ROUTE_HEADER, UNICAST

AF_MPLS = 28
SYSCTLS = Path("/proc/sys/net/mpls")

_VIA, _NEW_LABEL, _ENCAPSULATION_TYPE, _ENCAPSULATION, _NESTED = 18, 19, 21, 22, 0x8000
_ENCAPSULATE_MPLS, _PUSHED_LABELS = 1, 1
_BOTTOM_OF_STACK = 0x100
_HEADER = struct.pack("=8B4x", AF_MPLS, 20, 0, 0, 254, PROTOCOL, 0, UNICAST)


def push_label(label: int) -> bytes:
    """The attributes that make an IPv6 route do so."""
    kind = pack_attribute(_ENCAPSULATION_TYPE, struct.pack("=H", _ENCAPSULATE_MPLS))
    return kind + pack_attribute(_ENCAPSULATION | _NESTED, _pack_label(_PUSHED_LABELS, label))


def put_label(label: int, hop: LabelHop) -> Request:
    payload = _HEADER + _pack_label(DESTINATION, label) + pack_number(INTERFACE, hop.interface)
    payload += pack_attribute(_VIA, struct.pack("=H", AF_INET6) + hop.address.to_bytes(16))
    payload += b"" if hop.label is None else _pack_label(_NEW_LABEL, hop.label)
    return Request(NEW_ROUTE, CREATE | REPLACE, payload, "MPLS label", label)


def remove_label(label: int) -> Request:
    return Request(DEL_ROUTE, 0, _HEADER + _pack_label(DESTINATION, label), "MPLS label", label)


def read_labels() -> Iterator[tuple[int, LabelHop | None]]:
    """The routes for labels in our range. Somebody else's comes with None."""
    if not SYSCTLS.exists():
        return
    for payload in query(GET_ROUTE, ROUTE_HEADER.pack(AF_MPLS, 0, 0, 0, 0)):
        family, _, _, protocol, _ = unpack(ROUTE_HEADER, payload)
        found = attributes(payload, ROUTE_HEADER.size)
        if family == AF_MPLS and (label := _parse_label(found[DESTINATION])) in PATH_LABELS:
            new = _parse_label(found[_NEW_LABEL]) if _NEW_LABEL in found else None
            hop = LabelHop(
                number(found.get(INTERFACE)), int.from_bytes(found.get(_VIA, b"")[2:]), new, "mpls"
            )
            yield label, hop if protocol == PROTOCOL else None


def _pack_label(kind: int, label: int) -> bytes:
    return pack_attribute(kind, (label << 12 | _BOTTOM_OF_STACK).to_bytes(4))


def _parse_label(stack: bytes) -> int:
    return int.from_bytes(stack[:4]) >> 12
