"""The bodies of the five OSPFv3 packet types (RFC 5340 A.3)."""

import struct
from typing import ClassVar, Self

from msgspec import Struct

from packets.codepoints import PacketType
from packets.errors import MalformedPacket
from packets.lsa import Lsa, LsaHeader, LsaKey, decode_headers, encode_headers

_WORD = struct.Struct("!I")
_HELLO = struct.Struct("!IIHHII")
_DESCRIPTION = struct.Struct("!IHxBI")
_REQUEST = struct.Struct("!2xHII")

DESCRIPTION_FIXED_SIZE = _DESCRIPTION.size
REQUEST_ENTRY_SIZE = _REQUEST.size
UPDATE_FIXED_SIZE = _WORD.size


class Hello(Struct, frozen=True):
    TYPE: ClassVar = PacketType.HELLO
    interface_id: int
    priority: int
    options: int
    hello_interval: int
    dead_interval: int
    dr: int
    backup: int
    neighbors: tuple[int, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        interface_id, word, hello, dead, dr, backup = _HELLO.unpack_from(body)
        neighbors = tuple(router for (router,) in _WORD.iter_unpack(body[_HELLO.size :]))
        return cls(interface_id, word >> 24, word & 0xFFFFFF, hello, dead, dr, backup, neighbors)

    def encode(self) -> bytes:
        word = self.priority << 24 | self.options
        timers = self.hello_interval, self.dead_interval
        fixed = _HELLO.pack(self.interface_id, word, *timers, self.dr, self.backup)
        return fixed + b"".join(map(_WORD.pack, self.neighbors))


class DatabaseDescription(Struct, frozen=True):
    TYPE: ClassVar = PacketType.DATABASE_DESCRIPTION
    options: int
    mtu: int
    flags: int
    sequence: int
    headers: tuple[LsaHeader, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        options, mtu, flags, sequence = _DESCRIPTION.unpack_from(body)
        return cls(options & 0xFFFFFF, mtu, flags, sequence, decode_headers(body[_DESCRIPTION.size :]))

    def encode(self) -> bytes:
        fixed = _DESCRIPTION.pack(self.options, self.mtu, self.flags, self.sequence)
        return fixed + encode_headers(self.headers)


class LinkStateRequest(Struct, frozen=True):
    TYPE: ClassVar = PacketType.LINK_STATE_REQUEST
    keys: tuple[LsaKey, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        return cls(tuple(_REQUEST.iter_unpack(body)))

    def encode(self) -> bytes:
        return b"".join(_REQUEST.pack(*key) for key in self.keys)


class LinkStateUpdate(Struct, frozen=True):
    TYPE: ClassVar = PacketType.LINK_STATE_UPDATE
    lsas: tuple[Lsa, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        (count,) = _WORD.unpack_from(body)
        lsas = []
        offset = _WORD.size
        for _ in range(count):
            lsa = Lsa.decode(body, offset)
            lsas.append(lsa)
            offset += lsa.header.length
        if offset != len(body):
            raise MalformedPacket(f"{len(body) - offset} bytes follow the last LSA")
        return cls(tuple(lsas))

    def encode(self) -> bytes:
        return _WORD.pack(len(self.lsas)) + b"".join(lsa.encode() for lsa in self.lsas)


class LinkStateAck(Struct, frozen=True):
    TYPE: ClassVar = PacketType.LINK_STATE_ACK
    headers: tuple[LsaHeader, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        return cls(decode_headers(body))

    def encode(self) -> bytes:
        return encode_headers(self.headers)
