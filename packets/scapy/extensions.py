"""A layer for each declared record, with the record's name and fields, and values in real units."""

from collections.abc import Callable
from typing import Any, ClassVar

from scapy.fields import (
    ByteField,
    EnumField,
    Field,
    FieldLenField,
    IP6Field,
    IPField,
    PacketListField,
    PadField,
    ShortEnumField,
    ShortField,
    StrField,
    StrFixedLenField,
    XShortField,
    XStrLenField,
)
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down
from scapy.utils import checksum

from packets.declarations import (
    CHOICE,
    DATAGRAMS,
    EXTENSIONS,
    TLVS,
    ListField,
    Scalar,
    all_records,
    layout_of,
    short_name,
)
from packets.layout import Record, SealedRecord
from packets.pre_resv import PORT
from packets.scapy.lists import MAX_ITEMS, FramedListField, Item

_TLV_HEADER_SIZE = 4
_TLV_NAMES = {code: short_name(kind) for code, kind in TLVS.items()}


class _Quantity(Field):
    """A Scapy field that holds the same value as the codec, in real units."""

    __slots__ = ["suffix", "wire"]

    def __init__(self, scalar: Scalar, suffix: str) -> None:
        self.wire = scalar.wire
        self.suffix = suffix
        super().__init__(scalar.name, 0, scalar.wire.format[0])

    def i2m(self, _: Packet, value: Any) -> Any:
        return self.wire.to_wire(round(value) if self.suffix == "bit/s" else value)

    def m2i(self, _: Packet, raw: int) -> Any:
        return self.wire.from_wire(raw)

    def i2repr(self, _: Packet, value: Any) -> str:
        return f"{value} {self.suffix}".strip()


def _integer(scalar: Scalar) -> Any:
    return Field(scalar.name, 0, scalar.wire.format[0])


def _choice(scalar: Scalar) -> Any:
    names = {int(each): each.name.lower() for each in scalar.wire.names or ()}
    return EnumField(scalar.name, min(names), names, scalar.wire.format[0])


FIELDS: dict[str, Callable[[Scalar], Any]] = {
    **dict.fromkeys(("U8", "PaddedU8", "U16", "U32", "Label", "BitSet"), _integer),
    **dict.fromkeys(("BitRate", "Bandwidth"), lambda scalar: _Quantity(scalar, "bit/s")),
    **dict.fromkeys(("Delay", "Milliseconds", "Microseconds"), lambda scalar: _Quantity(scalar, "s")),
    "Loss": lambda scalar: _Quantity(scalar, ""),
    "Flag": lambda scalar: ByteField(scalar.name, 0),
    "RouterId": lambda scalar: IPField(scalar.name, "0.0.0.0"),
    "Address": lambda scalar: IP6Field(scalar.name, "::"),
    CHOICE: _choice,
}


class _Sealed(Packet):
    def post_build(self, data: bytes, payload: bytes) -> bytes:
        if self.len is None:
            data = data[:-4] + len(data).to_bytes(2) + data[-2:]
        if self.chksum is None:
            data = data[:-2] + checksum(data).to_bytes(2)
        return data + payload


class _Tlv(Packet):
    def post_build(self, data: bytes, payload: bytes) -> bytes:
        data += payload
        if self.len is None:
            data = data[:2] + (len(data) - _TLV_HEADER_SIZE).to_bytes(2) + data[_TLV_HEADER_SIZE:]
        return data + bytes(-len(data) % 4)

    def extract_padding(self, rest: bytes) -> tuple[bytes, None]:
        """Fields of a later version stay as the payload."""
        return rest[: max(len(rest) - -self.len % 4, 0)], None


class UnknownTlv(_Tlv):
    fields_desc: ClassVar = [
        ShortEnumField("type", 0xFFFF, _TLV_NAMES),
        ShortField("len", None),
        XStrLenField("value", b"", length_from=lambda tlv: tlv.len),
    ]


class _Datagram(Packet):
    @classmethod
    def dispatch_hook(cls, data: bytes = b"", *_: object, **__: object) -> Any:
        if cls is not _Datagram:
            return cls
        return LAYERS[DATAGRAMS[data[:4]]] if data[:4] in DATAGRAMS else Raw


def tlv_list(name: str) -> FramedListField:
    def frame(data: bytes) -> tuple[int, Any]:
        code, length = int.from_bytes(data[:2]), int.from_bytes(data[2:4])
        return _TLV_HEADER_SIZE + length + -length % 4, LAYERS[TLVS[code]] if code in TLVS else UnknownTlv

    return FramedListField(name, frame, UnknownTlv)


def _scalar_field(scalar: Scalar) -> Any:
    field = FIELDS[scalar.unit](scalar)
    return PadField(field, scalar.padded_size) if scalar.padded_size > scalar.size else field


def _list_fields(listed: ListField) -> list[Any]:
    count = f"{listed.name}_count"
    return [
        FieldLenField(count, None, fmt="I", count_of=listed.name),
        PacketListField(
            listed.name,
            [],
            LAYERS[listed.kind],
            count_from=lambda layer: layer.getfieldval(count),
            max_count=MAX_ITEMS,
        ),
    ]


def _layer(kind: type[Record]) -> Any:
    scalars, lists = layout_of(kind)
    fields = [*map(_scalar_field, scalars), *(field for each in lists for field in _list_fields(each))]
    base = Packet if kind in EXTENSIONS.values() else Item
    if issubclass(kind, SealedRecord):
        base, fields = _Sealed, [*fields, ShortField("len", None), XShortField("chksum", None)]
    for code in (code for code, each in TLVS.items() if each is kind):
        base, fields = _Tlv, [ShortEnumField("type", code, _TLV_NAMES), ShortField("len", None), *fields]
    for opening in (opening for opening, each in DATAGRAMS.items() if each is kind):
        base, fields = _Datagram, [StrFixedLenField("opening", opening, 4), *fields, StrField("text", b"")]
    members = {"name": kind.__name__, "fields_desc": fields, "__doc__": kind.__doc__, "__module__": __name__}
    return type(Packet)(kind.__name__, (base,), members)


LAYERS: dict[type[Record], Any] = {}
for _kind in all_records():
    LAYERS[_kind] = _layer(_kind)

bind_bottom_up(UDP, _Datagram, dport=PORT)
bind_bottom_up(UDP, _Datagram, sport=PORT)
for _kind in DATAGRAMS.values():
    bind_top_down(UDP, LAYERS[_kind], sport=PORT, dport=PORT)
