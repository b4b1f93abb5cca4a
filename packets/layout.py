"""Declares an extension's layout once, as an annotated class, and derives its codec from that.

A field is `name: SomeWireType`, and holds its value in real units. A field that is a tuple of
records is sent as a 32-bit count and then the records.
"""

import struct
from collections.abc import Callable
from enum import IntEnum
from functools import cache, lru_cache
from itertools import starmap
from typing import Annotated, Any, NamedTuple, Self, TypeVar, get_args, get_origin, get_type_hints

import msgspec

from packets.checksums import internet_checksum
from packets.errors import MalformedPacket
from packets.metrics import decode_bandwidth, decode_delay, encode_bandwidth, encode_delay


class Codec(NamedTuple):
    """Describes how one field is encoded and decoded."""

    format: str
    """This is a format of the struct module, and may end in padding."""
    to_wire: Callable[[Any], Any] = int
    from_wire: Callable[[Any], Any] = int
    names: type[IntEnum] | None = None
    """An enumerated field takes the names of its values from this type."""


def choice(kind: type[IntEnum], format: str = "B") -> Codec:
    def from_wire(code: int) -> IntEnum:
        try:
            return kind(code)
        except ValueError:
            raise MalformedPacket(f"{code} is no {kind.__name__}") from None

    return Codec(format, int, from_wire, kind)


def _ticks(per_second: int) -> Codec:
    return Codec("I", lambda time: min(round(time * per_second), 2**32 - 1), lambda code: code / per_second)


@lru_cache(256)
def _bit_numbers(mask: int) -> frozenset[int]:
    return frozenset(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


U8 = Annotated[int, Codec("B")]
U16 = Annotated[int, Codec("H")]
U32 = Annotated[int, Codec("I")]
RouterId = Annotated[int, Codec("I")]
Label = Annotated[int, Codec("I")]
Flag = Annotated[bool, Codec("B", int, bool)]
BitRate = Annotated[int, Codec("Q")]
"""An exact rate in bit/s."""
PaddedU8 = Annotated[int, Codec("B3x")]
Address = Annotated[int, Codec("16s", lambda address: address.to_bytes(16), int.from_bytes)]
BitSet = Annotated[frozenset[int], Codec("I", lambda bits: sum(1 << bit for bit in bits), _bit_numbers)]
Bandwidth = Annotated[int, Codec("H", encode_bandwidth, decode_bandwidth)]
"""A rate in bit/s, sent as RFC 2676's TOS 40 metric."""
Delay = Annotated[float, Codec("H", encode_delay, decode_delay)]
"""A time in seconds, sent as RFC 2676's TOS 48 metric."""
Loss = Annotated[float, Codec("H", lambda loss: round(loss * 10_000), lambda code: min(code / 10_000, 1.0))]
"""A fraction, sent in hundredths of a percent."""
Milliseconds = Annotated[float, _ticks(1000)]
Microseconds = Annotated[float, _ticks(1_000_000)]

R = TypeVar("R", bound="Record")

_SHARED_RECORDS = 4096
_COUNT = struct.Struct("!I")
_LENGTH_AND_CHECKSUM = struct.Struct("!HH")


class Record(msgspec.Struct, frozen=True, gc=False):
    """The base of all declared layouts. A subclass lists its fields in wire order, with lists last."""

    def encode(self) -> bytes:
        fixed, wires, _ = _compile(type(self))
        values = msgspec.structs.astuple(self)
        data = fixed.pack(*(wire.to_wire(value) for wire, value in zip(wires, values, strict=False)))
        for records in values[len(wires) :]:
            data += _COUNT.pack(len(records)) + b"".join(record.encode() for record in records)
        return data

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Bytes after the last field are ignored, so that a later version can add fields."""
        try:
            return cls._decode_at(data, 0)[0]
        except struct.error:
            raise MalformedPacket(f"a {cls.__name__} is cut short") from None

    @classmethod
    def _decode_at(cls, data: bytes, offset: int) -> tuple[Self, int]:
        fixed, _, lists = _compile(cls)
        values = list(fixed.unpack_from(data, offset))
        for position, from_wire in _conversions(cls):
            values[position] = from_wire(values[position])
        offset += fixed.size
        for kind in lists:
            (count,) = _COUNT.unpack_from(data, offset)
            offset += _COUNT.size
            records, offset = kind._decode_many(data, offset, count)
            values.append(records)
        return cls(*values), offset

    @classmethod
    def _decode_many(cls, data: bytes, offset: int, count: int) -> tuple[tuple[Self, ...], int]:
        fixed, _wires, lists = _compile(cls)
        end = offset + count * fixed.size
        if end <= len(data) and not (lists or _conversions(cls)):
            return tuple(starmap(_shared(cls), fixed.iter_unpack(data[offset:end]))), end
        records = []
        for _ in range(count):
            record, offset = cls._decode_at(data, offset)
            records.append(record)
        return tuple(records), offset


class SealedRecord(Record, frozen=True):
    """A record that ends in its own length and Internet checksum, as in son's figures 1 and 2."""

    def encode(self) -> bytes:
        data = super().encode()
        length = len(data) + _LENGTH_AND_CHECKSUM.size
        return data + _LENGTH_AND_CHECKSUM.pack(length, internet_checksum(data, length))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if int.from_bytes(data[-4:-2]) != len(data) or internet_checksum(data):
            raise MalformedPacket(f"a {cls.__name__} has the wrong length or checksum")
        return super().decode(data[: -_LENGTH_AND_CHECKSUM.size])


@cache
def _shared(kind: type[R]) -> Callable[..., R]:
    """Returns a constructor that reuses its results, since thousands of paths cross the same few hops."""
    return lru_cache(_SHARED_RECORDS)(kind)


@cache
def _conversions(kind: type[Record]) -> list[tuple[int, Callable[[Any], Any]]]:
    """Returns the position and decoder of each field that is not a plain integer."""
    return [(n, wire.from_wire) for n, wire in enumerate(_compile(kind)[1]) if wire.from_wire is not int]


@cache
def _compile(kind: type[Record]) -> tuple[struct.Struct, list[Codec], list[type[Record]]]:
    hints = get_type_hints(kind, include_extras=True)
    fields = [hints[name] for name in kind.__struct_fields__]
    wires = [get_args(field)[1] for field in fields if get_origin(field) is Annotated]
    lists = [get_args(field)[0] for field in fields[len(wires) :]]
    return struct.Struct("!" + "".join(wire.format for wire in wires)), wires, lists
