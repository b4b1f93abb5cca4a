"""The BFD control packet (RFC 5880 4.1), without authentication."""

import struct
from enum import IntEnum
from typing import Self

import msgspec

from packets.errors import MalformedPacket

BFD_PORT = 3784  # RFC 5881 4

_VERSION = 1
_LAYOUT = struct.Struct("!BBBBIIIII")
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
