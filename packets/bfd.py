"""The BFD control packet (RFC 5880 4.1), without authentication, and the Echo packet."""

import struct
from enum import IntEnum
from typing import Self

import msgspec

from packets.checksums import internet_checksum
from packets.codepoints import UDP
from packets.errors import MalformedPacket

BFD_PORT, ECHO_PORT = 3784, 3785  # RFC 5881 4
ECHO_FRAME_SIZE = 66  # With the Ethernet, IPv6 and UDP headers.

_VERSION = 1
_LAYOUT = struct.Struct("!BBBBIIIII")
_ECHO = struct.Struct("!HHHHI")
_ECHO_SOURCE_PORT = 49152
_ETHERTYPE_IPV6 = b"\x86\xdd"
_ICMPV6_REDIRECT = bytes([58, 137])
_POLL, _FINAL, _AUTHENTICATED, _DEMAND, _MULTIPOINT = 0x20, 0x10, 0x04, 0x02, 0x01


class BfdState(IntEnum):
    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3


class Diagnostic:
    NONE = 0
    DETECTION_TIME_EXPIRED = 1
    NEIGHBOR_SIGNALLED_DOWN = 3
    ADMINISTRATIVELY_DOWN = 7


class BfdControl(msgspec.Struct, frozen=True, gc=False):
    """A BFD control packet. Its intervals are in microseconds."""

    state: BfdState
    diagnostic: int
    multiplier: int
    my_discriminator: int
    your_discriminator: int
    desired_tx: int
    required_rx: int
    poll: bool = False
    final: bool = False
    demand: bool = False

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Decodes a packet, with those checks of RFC 5880 6.8.6 that need no session."""
        if len(data) < _LAYOUT.size:
            raise MalformedPacket(f"{len(data)} bytes are too few for BFD")
        first, flags, multiplier, length, mine, yours, tx, rx, _ = _LAYOUT.unpack_from(data)
        state = BfdState(flags >> 6)
        if first >> 5 != _VERSION or not _LAYOUT.size <= length <= len(data):
            raise MalformedPacket("BFD with the wrong version or length")
        if flags & (_AUTHENTICATED | _MULTIPOINT):
            raise MalformedPacket("BFD with authentication or the multipoint bit")
        if not multiplier or not mine or (not yours and state > BfdState.DOWN):
            raise MalformedPacket("BFD without a multiplier or a discriminator")
        bits = bool(flags & _POLL), bool(flags & _FINAL), bool(flags & _DEMAND)
        return cls(state, first & 0x1F, multiplier, mine, yours, tx, rx, *bits)

    def encode(self) -> bytes:
        flags = self.state << 6 | self.poll * _POLL | self.final * _FINAL | self.demand * _DEMAND
        head = _VERSION << 5 | self.diagnostic, flags, self.multiplier, _LAYOUT.size
        return _LAYOUT.pack(
            *head, self.my_discriminator, self.your_discriminator, self.desired_tx, self.required_rx, 0
        )


def is_echo_frame(frame: bytes) -> bool:
    """Recognises an Ethernet frame with an Echo packet, or with the ICMPv6 Redirect that one has caused."""
    if frame[12:14] != _ETHERTYPE_IPV6:
        return False
    next_header, source, destination, payload = frame[20:21], frame[22:38], frame[38:54], frame[54:]
    if next_header + payload[:1] == _ICMPV6_REDIRECT:
        return payload[24:40] == destination  # It tells a router the way to its own address.
    return next_header == bytes([UDP]) and source == destination and int.from_bytes(payload[2:4]) == ECHO_PORT


def echo_datagram(address: int, discriminator: int) -> bytes:
    """Returns the UDP datagram of an Echo packet that a router sends to its own address (RFC 5881 4).

    Only its sender reads the payload (RFC 5880 5), which here is the discriminator alone.
    """
    unsummed = _ECHO.pack(_ECHO_SOURCE_PORT, ECHO_PORT, _ECHO.size, 0, discriminator)
    checksum = internet_checksum(unsummed, 2 * address + _ECHO.size + UDP) or 0xFFFF
    return _ECHO.pack(_ECHO_SOURCE_PORT, ECHO_PORT, _ECHO.size, checksum, discriminator)
