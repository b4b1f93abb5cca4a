"""The bodies of the LSAs of RFC 5340 A.4, and the table that finds the decoder for an LS type."""

import struct
from collections.abc import Callable
from typing import Self

from msgspec import Struct

from packets.addresses import Prefix
from packets.codepoints import ExternalFlags, LsType
from packets.errors import MalformedPacket
from packets.lsa import Lsa, LsaKey
from packets.qos_lsa import QosLsa

_WORD = struct.Struct("!I")
_ROUTER_LINK = struct.Struct("!BxHIII")
_PREFIX = struct.Struct("!BBH")
_INTER_AREA_ROUTER = struct.Struct("!III")
_LINK = struct.Struct("!I16sI")
_INTRA_AREA_PREFIX = struct.Struct("!HHII")
_ADDRESS = struct.Struct("!16s")
_TLV = struct.Struct("!HH")
_GRACE = struct.Struct("!HHIHHB3x")
_GRACE_PERIOD, _GRACE_REASON = 1, 2
_LOW_24 = 0xFFFFFF


class PrefixEntry(Struct, frozen=True, gc=False):
    """An IPv6 prefix as an LSA carries it (RFC 5340 A.4.1)."""

    prefix: Prefix
    options: int = 0
    metric: int = 0
    """In an external LSA these 16 bits are the referenced LS type.

    Only Intra-Area-Prefix-LSAs have a metric.
    """

    def encode(self) -> bytes:
        address, length = self.prefix
        return _PREFIX.pack(length, self.options, self.metric) + address.to_bytes(16)[: _padded(length)]


class RouterLink(Struct, frozen=True, gc=False):
    type: int
    metric: int
    interface_id: int
    neighbor_interface_id: int
    neighbor_router: int


class RouterLsa(Struct, frozen=True):
    flags: int
    options: int
    links: tuple[RouterLink, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        (word,) = _WORD.unpack_from(body)
        links = tuple(RouterLink(*fields) for fields in _ROUTER_LINK.iter_unpack(body[4:]))
        return cls(word >> 24, word & _LOW_24, links)

    def encode(self) -> bytes:
        return _WORD.pack(self.flags << 24 | self.options) + b"".join(
            _ROUTER_LINK.pack(
                link.type, link.metric, link.interface_id, link.neighbor_interface_id, link.neighbor_router
            )
            for link in self.links
        )


class NetworkLsa(Struct, frozen=True):
    options: int
    routers: tuple[int, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        (word,) = _WORD.unpack_from(body)
        return cls(word & _LOW_24, tuple(router for (router,) in _WORD.iter_unpack(body[4:])))

    def encode(self) -> bytes:
        return b"".join(map(_WORD.pack, (self.options, *self.routers)))


class InterAreaPrefixLsa(Struct, frozen=True):
    metric: int
    entry: PrefixEntry

    @classmethod
    def decode(cls, body: bytes) -> Self:
        (word,) = _WORD.unpack_from(body)
        return cls(word & _LOW_24, _decode_prefixes(body, 4, 1)[0])

    def encode(self) -> bytes:
        return _WORD.pack(self.metric) + self.entry.encode()


class InterAreaRouterLsa(Struct, frozen=True):
    options: int
    metric: int
    router: int

    @classmethod
    def decode(cls, body: bytes) -> Self:
        options, metric, router = _INTER_AREA_ROUTER.unpack(body)
        return cls(options & _LOW_24, metric & _LOW_24, router)

    def encode(self) -> bytes:
        return _INTER_AREA_ROUTER.pack(self.options, self.metric, self.router)


class ExternalLsa(Struct, frozen=True, gc=False):
    """The AS-External-LSA and the NSSA-LSA, which share a layout (A.4.8)."""

    type_2: bool
    metric: int
    entry: PrefixEntry
    forwarding_address: int | None = None
    tag: int | None = None
    referenced_id: int | None = None

    @classmethod
    def decode(cls, body: bytes) -> Self:
        (word,) = _WORD.unpack_from(body)
        flags = word >> 24
        entry, offset = _decode_prefix(body, 4)
        forwarding_address = tag = referenced_id = None
        if flags & ExternalFlags.FORWARDING_ADDRESS:
            forwarding_address = int.from_bytes(_ADDRESS.unpack_from(body, offset)[0])
            offset += 16
        if flags & ExternalFlags.TAG:
            (tag,) = _WORD.unpack_from(body, offset)
            offset += 4
        if entry.metric:
            (referenced_id,) = _WORD.unpack_from(body, offset)
            offset += 4
        _expect_end(body, offset)
        type_2 = bool(flags & ExternalFlags.TYPE_2)
        return cls(type_2, word & _LOW_24, entry, forwarding_address, tag, referenced_id)

    def encode(self) -> bytes:
        flags = ExternalFlags.TYPE_2 if self.type_2 else 0
        optional = b""
        if self.forwarding_address is not None:
            flags |= ExternalFlags.FORWARDING_ADDRESS
            optional += self.forwarding_address.to_bytes(16)
        if self.tag is not None:
            flags |= ExternalFlags.TAG
            optional += _WORD.pack(self.tag)
        if self.referenced_id is not None:
            optional += _WORD.pack(self.referenced_id)
        return _WORD.pack(flags << 24 | self.metric) + self.entry.encode() + optional


class LinkLsa(Struct, frozen=True):
    priority: int
    options: int
    address: int
    entries: tuple[PrefixEntry, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        word, address, count = _LINK.unpack_from(body)
        entries = _decode_prefixes(body, _LINK.size, count)
        return cls(word >> 24, word & _LOW_24, int.from_bytes(address), entries)

    def encode(self) -> bytes:
        fixed = _LINK.pack(self.priority << 24 | self.options, self.address.to_bytes(16), len(self.entries))
        return fixed + b"".join(entry.encode() for entry in self.entries)


class IntraAreaPrefixLsa(Struct, frozen=True):
    referenced: LsaKey
    entries: tuple[PrefixEntry, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        count, ls_type, ls_id, router = _INTRA_AREA_PREFIX.unpack_from(body)
        return cls((ls_type, ls_id, router), _decode_prefixes(body, _INTRA_AREA_PREFIX.size, count))

    def encode(self) -> bytes:
        fixed = _INTRA_AREA_PREFIX.pack(len(self.entries), *self.referenced)
        return fixed + b"".join(entry.encode() for entry in self.entries)


class GraceLsa(Struct, frozen=True):
    """The Grace-LSA, which announces a graceful restart (RFC 5187 2.2)."""

    period: int
    reason: int

    @classmethod
    def decode(cls, body: bytes) -> Self:
        values, offset = {}, 0
        while offset < len(body):
            kind, length = _TLV.unpack_from(body, offset)
            values[kind] = body[offset + _TLV.size : offset + _TLV.size + length]
            offset += _TLV.size + (length + 3 & ~3)
        period, reason = values.get(_GRACE_PERIOD, b""), values.get(_GRACE_REASON, b"")
        if (len(period), len(reason)) != (4, 1):
            raise MalformedPacket("a Grace-LSA lacks its period or its reason")
        return cls(int.from_bytes(period), reason[0])

    def encode(self) -> bytes:
        return _GRACE.pack(_GRACE_PERIOD, 4, self.period, _GRACE_REASON, 1, self.reason)


LsaBody = (
    RouterLsa
    | NetworkLsa
    | InterAreaPrefixLsa
    | InterAreaRouterLsa
    | ExternalLsa
    | LinkLsa
    | IntraAreaPrefixLsa
    | GraceLsa
    | QosLsa
)

_DECODERS: dict[int, Callable[[bytes], LsaBody]] = {
    LsType.ROUTER: RouterLsa.decode,
    LsType.NETWORK: NetworkLsa.decode,
    LsType.INTER_AREA_PREFIX: InterAreaPrefixLsa.decode,
    LsType.INTER_AREA_ROUTER: InterAreaRouterLsa.decode,
    LsType.AS_EXTERNAL: ExternalLsa.decode,
    LsType.NSSA: ExternalLsa.decode,
    LsType.LINK: LinkLsa.decode,
    LsType.INTRA_AREA_PREFIX: IntraAreaPrefixLsa.decode,
    LsType.GRACE: GraceLsa.decode,
    LsType.QOS: QosLsa.decode,
}


def is_known(ls_type: int) -> bool:
    return ls_type in _DECODERS


def decode_body(lsa: Lsa) -> LsaBody | None:
    """Decodes the LSA's body, or returns None if its type is unknown."""
    decode = _DECODERS.get(lsa.header.type)
    try:
        return decode(lsa.body) if decode else None
    except struct.error:
        raise MalformedPacket(f"LSA type {lsa.header.type:#06x} has the wrong length") from None


def _padded(prefix_length: int) -> int:
    return (prefix_length + 31) // 32 * 4


def _decode_prefix(body: bytes, offset: int) -> tuple[PrefixEntry, int]:
    length, options, metric = _PREFIX.unpack_from(body, offset)
    end = offset + _PREFIX.size + _padded(length)
    if length > 128 or end > len(body):
        raise MalformedPacket(f"a prefix of length {length} does not fit")
    address = int.from_bytes(body[offset + _PREFIX.size : end].ljust(16, b"\0"))
    return PrefixEntry(Prefix.of(address, length), options, metric), end


def _decode_prefixes(body: bytes, offset: int, count: int) -> tuple[PrefixEntry, ...]:
    entries = []
    for _ in range(count):
        entry, offset = _decode_prefix(body, offset)
        entries.append(entry)
    _expect_end(body, offset)
    return tuple(entries)


def _expect_end(body: bytes, offset: int) -> None:
    if offset != len(body):
        raise MalformedPacket(f"{len(body) - offset} bytes follow the end of an LSA")
