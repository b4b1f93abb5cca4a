"""A captured packet as `qosd decode` shows it: as JSON, and as one line."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import msgspec

from packets.addresses import format_address, format_id
from packets.capture_file import Frame
from packets.capture_frames import OspfDatagram
from packets.codepoints import LsType, Options, PacketType
from packets.declarations import CHOICE, EXTENSIONS, layout_of, short_name
from packets.errors import MalformedPacket
from packets.layout import Record
from packets.lsa import Lsa, LsaHeader, LsaKey
from packets.lsa_bodies import PrefixEntry, decode_body
from packets.messages import LinkStateUpdate
from packets.packet import Packet, checksum_ok
from packets.qos_lsa import QosLsa, UnknownTlv
from packets.trailer import find_trailer
from qosd.base.units import format_fraction, format_rate, format_time

Json = dict[str, Any]

_PLAIN: dict[str, Callable[[Any], object]] = {
    "RouterId": format_id,
    "Address": format_address,
    "BitSet": sorted,
    CHOICE: lambda value: value.name.lower(),
}
_TEXT: dict[str, Callable[[Any], str]] = {
    **dict.fromkeys(("Bandwidth", "BitRate"), format_rate),
    **dict.fromkeys(("Delay", "Milliseconds", "Microseconds"), format_time),
    "Loss": format_fraction,
}
# RFC 5340's structures declare no units, so their fields are known by name.
_IDS = {"dr", "backup", "neighbors", "router", "routers", "neighbor_router", "id", "referenced_id"}
_ADDRESSES = {"address", "forwarding_address"}


def describe_packet(frame: Frame, datagram: OspfDatagram) -> Json:
    data = datagram.payload
    code = data[1] if len(data) > 1 else None
    shown: Json = {
        "frame": frame.number,
        "type": code,
        "router_id": format_id(int.from_bytes(data[4:8])) if len(data) >= 8 else None,
        "lsas": [],
        "name": "-" if code is None else _name(PacketType, code),
        "time": frame.time,
        "interface": frame.interface.name or None,
        "source": format_address(datagram.source),
        "destination": format_address(datagram.destination),
    }
    try:
        packet = Packet.decode(data)
    except MalformedPacket as error:
        return shown | {"error": "the capture kept only its start" if datagram.cut_off else str(error)}
    shown["area"] = format_id(packet.area)
    # RFC 7166 4.2: the digest stands in for the checksum, and we have no key to check it with.
    trailer = find_trailer(data)
    shown["checksum_ok"] = None if trailer else checksum_ok(data, datagram.source, datagram.destination)
    shown |= {"trailer": trailer._asdict()} if trailer else {}
    if isinstance(packet.message, LinkStateUpdate):
        return shown | {"lsas": [describe_lsa(lsa) for lsa in packet.message.lsas]}
    return shown | {"fields": _plain(packet.message)}


def summarise(packet: Json) -> str:
    if "error" in packet:
        return f"unreadable: {packet['error']}"
    fields = packet.get("fields", {})
    match packet["type"]:
        case PacketType.HELLO:
            text = f"neighbours {' '.join(fields['neighbors']) or 'none'}"
            text += f", DR {fields['dr']}" if fields["dr"] != format_id(0) else ""
        case PacketType.DATABASE_DESCRIPTION:
            flags = [name for bit, name in ((4, "init"), (2, "more"), (1, "master")) if fields["flags"] & bit]
            text = ", ".join([f"sequence {fields['sequence']}", *flags, f"{len(fields['headers'])} headers"])
        case PacketType.LINK_STATE_REQUEST | PacketType.LINK_STATE_UPDATE | PacketType.LINK_STATE_ACK:
            lsas = fields.get("keys") or fields.get("headers") or packet["lsas"]
            text = "; ".join(map(_summarise_lsa, lsas))
        case code:
            text = _summarise_record(EXTENSIONS[code], fields)
    text += " [Q]" if fields.get("q") else ""
    if "trailer" in packet:
        return f"{text} [key {packet['trailer']['key_id']}]"
    return text + ("" if packet["checksum_ok"] else " [wrong checksum]")


def _name(kind: type[IntEnum], code: int) -> str:
    try:
        return kind(code).name.lower().replace("_", "-")
    except ValueError:
        return f"type-{code:#06x}" if kind is LsType else f"type-{code}"


def describe_lsa(lsa: Lsa) -> Json:
    shown = _plain(lsa.header) | {"checksum_ok": lsa.checksum_ok}
    try:
        return dict(shown, fields=_plain(decode_body(lsa)))
    except MalformedPacket as error:
        return dict(shown, error=str(error))


def _describe_key(key: LsaKey) -> Json:
    ls_type, ls_id, router = key
    return {
        "type": ls_type,
        "name": _name(LsType, ls_type),
        "id": format_id(ls_id),
        "router": format_id(router),
    }


def _plain(value: Any, name: str = "") -> Any:
    match value:
        case Record():
            scalars, lists = layout_of(type(value))
            shown = {each.name: getattr(value, each.name) for each in scalars}
            shown |= {
                each.name: _PLAIN[each.unit](shown[each.name]) for each in scalars if each.unit in _PLAIN
            }
            return shown | {each.name: _plain(getattr(value, each.name)) for each in lists}
        case QosLsa():
            return {"tlvs": [{"tlv": short_name(type(tlv)), **_plain(tlv)} for tlv in value.tlvs]}
        case UnknownTlv():
            return {"type": value.type, "value": value.value.hex()}
        case LsaHeader():
            return _describe_key(value.key) | {"sequence": value.sequence, "age": value.age}
        case PrefixEntry():
            return {"prefix": str(value.prefix), "options": value.options, "metric": value.metric}
        case msgspec.Struct():
            shown = {key: _plain(each, key) for key, each in msgspec.structs.asdict(value).items()}
            return shown | ({"q": bool(shown["options"] & Options.Q)} if "options" in shown else {})
        case tuple() if name == "referenced":
            return _describe_key(value)
        case tuple():
            return [_describe_key(each) if name == "keys" else _plain(each, name) for each in value]
        case int() if name in _IDS:
            return format_id(value)
        case int() if name in _ADDRESSES:
            return format_address(value)
    return value


def _summarise_lsa(lsa: Json) -> str:
    text = f"{lsa['name']} {lsa['router']}" + (f" {lsa['sequence']:#x}" if "sequence" in lsa else "")
    tlvs = (lsa.get("fields") or {}).get("tlvs", [])
    if links := [f"{format_rate(t['free'])} {format_time(t['delay'])}" for t in tlvs if t["tlv"] == "link"]:
        text += f" ({', '.join(links)})"
    text += f" [{lsa['error']}]" if "error" in lsa else ""
    return text + ("" if lsa.get("checksum_ok", True) else " [wrong checksum]")


def _summarise_record(kind: type[Record], fields: Json) -> str:
    scalars, lists = layout_of(kind)
    parts = [f"{each.name}={_TEXT.get(each.unit, str)(fields[each.name])}" for each in scalars]
    for each in lists:
        if items := [_summarise_item(each.kind, item) for item in fields[each.name]]:
            parts.append(f"{each.name}={' '.join(items)}")
    return ", ".join(parts)


def _summarise_item(kind: type[Record], fields: Json) -> str:
    if "router" in fields:
        return str(fields["router"])
    if fields.keys() == {"address", "length"}:
        return f"{fields['address']}/{fields['length']}"
    return f"({_summarise_record(kind, fields)})"
