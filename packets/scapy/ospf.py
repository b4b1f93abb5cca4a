"""RFC 5340's layers: Scapy's own, with the Q-bit, unknown LSAs, trailers and lists of any length."""

import copy
from typing import Any, ClassVar

from scapy.contrib import ospf as stock
from scapy.fields import (
    ByteEnumField,
    FieldLenField,
    FieldListField,
    FlagsField,
    PacketListField,
    ShortEnumField,
    XStrField,
)
from scapy.layers.inet6 import DestIP6Field, IPv6
from scapy.layers.ipsec import AH
from scapy.packet import Packet, bind_layers, split_layers

from packets.codepoints import IP_PROTOCOL, LsType, PacketType
from packets.declarations import EXTENSIONS
from packets.lsa import LSA_HEADER_SIZE
from packets.packet import PACKET_HEADER_SIZE
from packets.scapy import extensions
from packets.scapy.lists import MAX_ITEMS, FramedListField

_OPTIONS = ["V6", "E", "MC", "N", "R", "DC", "b6", "b7", "AF", "L", "AT", "Q"]


def _mended(layer: Any) -> Any:
    fields = []
    for field in layer.fields_desc:
        if isinstance(field, PacketListField | FieldListField):
            field = copy.copy(field)
            field.max_count = MAX_ITEMS
        elif field.name == "options":
            field = FlagsField("options", 0, 24, _OPTIONS)
        fields.append(field)
    return type(layer)(layer.__name__, (layer,), {"fields_desc": fields, "__module__": __name__})


def _lsa_header(ls_type: int) -> list[Any]:
    age, _, *rest = stock.OSPFv3_Router_LSA.fields_desc[:7]
    return [age, ShortEnumField("type", ls_type, {int(each): each.name.lower() for each in LsType}), *rest]


class OSPFv3_Unknown_LSA(stock.OSPF_BaseLSA):
    name = "OSPFv3 LSA"
    fields_desc: ClassVar = [*_lsa_header(0xBFFE), XStrField("body", b"")]


class OSPFv3_QoS_LSA(stock.OSPF_BaseLSA):
    name = "OSPFv3 QoS LSA"
    fields_desc: ClassVar = [*_lsa_header(int(LsType.QOS)), extensions.tlv_list("tlvs")]


_LSAS = {
    LsType.ROUTER: _mended(stock.OSPFv3_Router_LSA),
    LsType.NETWORK: _mended(stock.OSPFv3_Network_LSA),
    LsType.INTER_AREA_PREFIX: _mended(stock.OSPFv3_Inter_Area_Prefix_LSA),
    LsType.INTER_AREA_ROUTER: _mended(stock.OSPFv3_Inter_Area_Router_LSA),
    LsType.AS_EXTERNAL: _mended(stock.OSPFv3_AS_External_LSA),
    LsType.NSSA: _mended(stock.OSPFv3_Type_7_LSA),
    LsType.LINK: _mended(stock.OSPFv3_Link_LSA),
    LsType.INTRA_AREA_PREFIX: _mended(stock.OSPFv3_Intra_Area_Prefix_LSA),
    LsType.QOS: OSPFv3_QoS_LSA,
}


def _frame_lsa(data: bytes) -> tuple[int, Any]:
    size, ls_type = int.from_bytes(data[18:20]), int.from_bytes(data[2:4])
    layer = next((each for code, each in _LSAS.items() if code == ls_type), OSPFv3_Unknown_LSA)
    return size if size >= LSA_HEADER_SIZE else 0, layer


class OSPFv3_LSUpd(Packet):
    name = "OSPFv3 Link State Update"
    fields_desc: ClassVar = [
        FieldLenField("lsacount", None, fmt="!I", count_of="lsalist"),
        FramedListField("lsalist", _frame_lsa, OSPFv3_Unknown_LSA),
    ]


class OSPFv3_Hdr(stock.OSPFv3_Hdr):
    payload_guess: ClassVar[list[Any]] = []
    fields_desc: ClassVar = [
        ByteEnumField("type", 1, {int(each): each.name.lower() for each in PacketType})
        if field.name == "type"
        else field
        for field in stock.OSPFv3_Hdr.fields_desc
    ]

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        """A trailer becomes Padding."""
        size = max(self.len - PACKET_HEADER_SIZE, 0)
        return rest[:size], rest[size:]


_MESSAGES = {
    PacketType.HELLO: _mended(stock.OSPFv3_Hello),
    PacketType.DATABASE_DESCRIPTION: _mended(stock.OSPFv3_DBDesc),
    PacketType.LINK_STATE_REQUEST: _mended(stock.OSPFv3_LSReq),
    PacketType.LINK_STATE_UPDATE: OSPFv3_LSUpd,
    PacketType.LINK_STATE_ACK: _mended(stock.OSPFv3_LSAck),
}

LAYERS = [
    OSPFv3_Hdr,
    *_MESSAGES.values(),
    *_LSAS.values(),
    OSPFv3_Unknown_LSA,
    extensions.UnknownTlv,
    stock.OSPFv3_LSA_Hdr,
    stock.OSPFv3_LSReq_Item,
    stock.OSPFv3_Link,
    stock.OSPFv3_Prefix_Item,
]

split_layers(IPv6, stock.OSPFv3_Hdr, nh=IP_PROTOCOL)
bind_layers(IPv6, OSPFv3_Hdr, nh=IP_PROTOCOL)
bind_layers(AH, OSPFv3_Hdr, nh=IP_PROTOCOL)
DestIP6Field.bind_addr(OSPFv3_Hdr, "ff02::5")
for _type, _layer in _MESSAGES.items():
    bind_layers(OSPFv3_Hdr, _layer, type=int(_type))
for _code, _kind in EXTENSIONS.items():
    bind_layers(OSPFv3_Hdr, extensions.LAYERS[_kind], type=_code)
