"""The authentication trailer of RFC 7166, with HMAC-SHA-256."""

import struct
from typing import NamedTuple

from packets.codepoints import Options, PacketType

_HEADER = struct.Struct("!HH2xHQ")
_HMAC = 1
_DIGEST_SIZE = 32
_PROTOCOL_ID = b"\0\1"
_APAD = bytes.fromhex("878FE1F3") * 4
_OPTIONS_AT: dict[int, slice] = {
    PacketType.HELLO: slice(21, 24),
    PacketType.DATABASE_DESCRIPTION: slice(17, 20),
}

TRAILER_SIZE = _HEADER.size + _DIGEST_SIZE


class Trailer(NamedTuple):
    key_id: int
    sequence: int


class SigningKey:
    """Signs and verifies packets with one HMAC-SHA-256 key (RFC 7166 4.5)."""

    def __init__(self, key_id: int, secret: bytes) -> None:
        # OpenSSL adds megabytes to a process, so only a router that has a key loads it.
        import hashlib
        import hmac

        self.id = key_id
        secret += _PROTOCOL_ID  # 4.5 (1)
        self._key = hashlib.sha256(secret).digest() if len(secret) > _DIGEST_SIZE else secret
        self._hmac = hmac

    def sign(self, packet: bytes, sequence: int, source: int) -> bytes:
        """Returns the packet with its authentication trailer appended."""
        covered = packet + _HEADER.pack(_HMAC, TRAILER_SIZE, self.id, sequence)
        return covered + self._digest(covered, source)

    def verify(self, data: bytes, source: int) -> bool:
        return self._hmac.compare_digest(self._digest(data[:-_DIGEST_SIZE], source), data[-_DIGEST_SIZE:])

    def _digest(self, covered: bytes, source: int) -> bytes:
        return self._hmac.digest(self._key, covered + source.to_bytes(16) + _APAD, "sha256")


def announces_trailer(data: bytes) -> bool | None:
    """Returns the AT-bit, or None for a packet type that has no Options field."""
    return bool(_options(data) & Options.AT) if data[1] in _OPTIONS_AT else None


def find_trailer(data: bytes) -> Trailer | None:
    """Finds the trailer of a packet with a valid header (RFC 7166 4.6).

    Returns None unless the packet ends in one of HMAC-SHA-256's size.
    """
    start = int.from_bytes(data[2:4])
    if _options(data) & Options.L:  # Link-local signalling comes between, and counts its own words.
        start += 4 * int.from_bytes(data[start + 2 : start + 4])
    if len(data) - start != TRAILER_SIZE or announces_trailer(data) is False:
        return None
    kind, size, key_id, sequence = _HEADER.unpack_from(data, start)
    return Trailer(key_id, sequence) if (kind, size) == (_HMAC, TRAILER_SIZE) else None


def _options(data: bytes) -> int:
    return int.from_bytes(data[_OPTIONS_AT.get(data[1], slice(0))])
