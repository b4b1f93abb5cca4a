"""The LSA header (RFC 5340 A.4.2). Bodies stay bytes, so an LSA of any type is relayed unchanged."""

import struct
from collections.abc import Iterable
from typing import Self

import msgspec

from packets.checksums import lsa_checksum, lsa_checksum_ok
from packets.errors import MalformedPacket

_HEADER = struct.Struct("!HHIIIHH")
LSA_HEADER_SIZE = _HEADER.size

LsaKey = tuple[int, int, int]
"""The LS type, Link State ID and advertising router identify an LSA across its instances."""


class LsaHeader(msgspec.Struct, frozen=True, gc=False):
    age: int
    type: int
    id: int
    router: int
    sequence: int
    """The sequence number is kept unsigned, as captures show it."""
    checksum: int
    length: int

    @property
    def key(self) -> LsaKey:
        return self.type, self.id, self.router

    def aged(self, age: int) -> "LsaHeader":
        return LsaHeader(age, self.type, self.id, self.router, self.sequence, self.checksum, self.length)

    def encode(self) -> bytes:
        return _HEADER.pack(*msgspec.structs.astuple(self))


class Lsa(msgspec.Struct, frozen=True, gc=False):
    """One instance of an LSA: its header, and its body as bytes."""

    header: LsaHeader
    body: bytes

    @classmethod
    def build(cls, key: LsaKey, sequence: int, body: bytes, age: int = 0) -> Self:
        """Builds an LSA, and fills in its length and checksum."""
        length = LSA_HEADER_SIZE + len(body)
        checksum = lsa_checksum(_HEADER.pack(age, *key, sequence, 0, length) + body)
        return cls(LsaHeader(age, *key, sequence, checksum, length), body)

    @classmethod
    def decode(cls, data: bytes, offset: int = 0) -> Self:
        if len(data) - offset < LSA_HEADER_SIZE:
            raise MalformedPacket("an LSA header is cut short")
        header = LsaHeader(*_HEADER.unpack_from(data, offset))
        if not LSA_HEADER_SIZE <= header.length <= len(data) - offset:
            raise MalformedPacket(f"an LSA claims {header.length} bytes and {len(data) - offset} are left")
        return cls(header, data[offset + LSA_HEADER_SIZE : offset + header.length])

    @property
    def checksum_ok(self) -> bool:
        return lsa_checksum_ok(self.encode())

    def encode(self) -> bytes:
        return self.header.encode() + self.body


def decode_headers(data: bytes) -> tuple[LsaHeader, ...]:
    return tuple(LsaHeader(*fields) for fields in _HEADER.iter_unpack(data))


def encode_headers(headers: Iterable[LsaHeader]) -> bytes:
    return b"".join(header.encode() for header in headers)
