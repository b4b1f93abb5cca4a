"""Finds OSPF in captured frames: under link framing, VLAN tags, extension headers, AH and fragmentation."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from packets.capture_file import Frame
from packets.codepoints import IP_PROTOCOL

_IPV6 = b"\x86\xdd"
_VLAN_TAGS = b"\x81\x00", b"\x88\xa8", b"\x91\x00"
_IPV6_HEADER_SIZE = 40
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _ESP, _AH, _DESTINATION = 0, 43, 44, 50, 51, 60
_SKIPPED = _HOP_BY_HOP, _ROUTING, _AH, _DESTINATION
_REASSEMBLY_SECONDS = 60  # RFC 8200 4.5


def _by_ethertype(ethertype: bytes, rest: bytes) -> bytes:
    while ethertype in _VLAN_TAGS:
        ethertype, rest = rest[2:4], rest[4:]
    return rest if ethertype == _IPV6 else b""


def _frame_relay(frame: bytes) -> bytes:
    """RFC 2590, or else Cisco's framing."""
    return frame[4:] if frame[2:4] == b"\x03\x8e" else _by_ethertype(frame[2:4], frame[4:])


_FRAMINGS: dict[int, Callable[[bytes], bytes]] = {
    1: lambda frame: _by_ethertype(frame[12:14], frame[14:]),
    101: lambda frame: frame,
    107: _frame_relay,
    113: lambda frame: _by_ethertype(frame[14:16], frame[16:]),
    229: lambda frame: frame,
    276: lambda frame: _by_ethertype(frame[:2], frame[20:]),
}
READABLE = "Ethernet, Linux cooked (v1 and v2), raw IP and Frame Relay"
_OTHER_LINK_TYPES = {
    0: "BSD loopback",
    6: "Token Ring",
    8: "SLIP",
    9: "PPP",
    10: "FDDI",
    50: "PPP in HDLC",
    51: "PPPoE",
    104: "Cisco HDLC",
    105: "IEEE 802.11",
    108: "OpenBSD loopback",
    127: "IEEE 802.11 with radiotap",
    178: "Juniper Ethernet",
    189: "Linux USB",
    192: "PPI",
    197: "ERF",
    228: "raw IPv4",
    239: "NFLOG",
    253: "netlink",
}


def describe_link_type(code: int) -> str:
    return f"link type {code}" + (f" ({_OTHER_LINK_TYPES[code]})" if code in _OTHER_LINK_TYPES else "")


class OspfDatagram(NamedTuple):
    """The OSPF payload of one IPv6 packet, after reassembly, with its addresses."""

    source: int
    destination: int
    payload: bytes
    cut_off: bool
    """True means that the capture kept only the start of the payload."""


class _Fragments:
    def __init__(self, started: float) -> None:
        self.started = started
        self.pieces: dict[int, bytes] = {}
        self.size: int | None = None

    def joined(self) -> bytes | None:
        if self.size is None:
            return None
        data = bytearray()
        for offset, piece in sorted(self.pieces.items()):
            if offset > len(data):
                return None
            data[offset : offset + len(piece)] = piece
        return bytes(data[: self.size]) if len(data) >= self.size else None


class OspfFinder:
    """Extracts OSPF packets from the frames of one capture, which it must be given in order."""

    def __init__(self) -> None:
        self.unreadable: Counter[int] = Counter()
        """Counts the frames of each unsupported link type."""
        self.encrypted = 0
        self._expired = 0
        self._waiting: dict[tuple[int, bytes, bytes], _Fragments] = {}

    @property
    def incomplete(self) -> int:
        """Counts the packets of which a fragment is missing."""
        return self._expired + len(self._waiting)

    def find(self, frame: Frame) -> OspfDatagram | None:
        """Returns the frame's OSPF packet, if any.

        A fragmented one comes with the frame that completes it.
        """
        if frame.interface.link_type not in _FRAMINGS:
            self.unreadable[frame.interface.link_type] += 1
            return None
        packet = _FRAMINGS[frame.interface.link_type](frame.data)
        if len(packet) < _IPV6_HEADER_SIZE or packet[0] >> 4 != 6:
            return None
        size, protocol, addresses = int.from_bytes(packet[4:6]), packet[6], packet[8:_IPV6_HEADER_SIZE]
        payload = packet[_IPV6_HEADER_SIZE : _IPV6_HEADER_SIZE + size]
        cut_off = len(payload) < size
        while protocol != IP_PROTOCOL:
            self.encrypted += protocol == _ESP
            if len(payload) < 8:
                return None
            if protocol in _SKIPPED:
                header_size = (payload[1] + 2) * 4 if protocol == _AH else (payload[1] + 1) * 8
                protocol, payload = payload[0], payload[header_size:]
            elif protocol == _FRAGMENT and payload[0] in (IP_PROTOCOL, *_SKIPPED):
                protocol, whole = payload[0], self._reassemble(frame, addresses, payload, cut_off)
                if whole is None:
                    return None
                payload = whole
            else:
                return None
        return OspfDatagram(int.from_bytes(addresses[:16]), int.from_bytes(addresses[16:]), payload, cut_off)

    def _reassemble(self, frame: Frame, addresses: bytes, fragment: bytes, cut_off: bool) -> bytes | None:
        key, now = (frame.interface.number, addresses, fragment[4:8]), frame.time or 0.0
        if key in self._waiting and now - self._waiting[key].started > _REASSEMBLY_SECONDS:
            del self._waiting[key]
            self._expired += 1
        fragments = self._waiting.setdefault(key, _Fragments(now))
        offset, more = int.from_bytes(fragment[2:4]) & ~7, fragment[3] & 1
        fragments.pieces[offset] = fragment[8:]
        if not more and not cut_off:
            fragments.size = offset + len(fragment) - 8
        if (whole := fragments.joined()) is not None:
            del self._waiting[key]
        return whole
