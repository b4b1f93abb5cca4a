"""Makes the Wireshark plug-in: dissector.lua, with a table of the declared layouts filled in."""

from importlib.resources import files

from packets.codepoints import FlowLabels, LsType, Options
from packets.declarations import DATAGRAMS, EXTENSIONS, TLVS, Scalar, all_records, layout_of, short_name
from packets.layout import Record, SealedRecord
from packets.pre_resv import PORT

_MARK = "{} --[[ filled in by dissector.py ]]"
_WIDTH = 130


def lua_plugin() -> str:
    declared = {
        "q_bit": Options.Q,
        "qos_lsa": LsType.QOS,
        "label_base": FlowLabels.BASE,
        "first_detour": FlowLabels.FIRST_DETOUR,
        "udp_port": PORT,
        "packets": {code: short_name(kind) for code, kind in EXTENSIONS.items()},
        "tlvs": {code: short_name(kind) for code, kind in TLVS.items()},
        "datagrams": {magic.decode(): short_name(kind) for magic, kind in DATAGRAMS.items()},
        "records": {short_name(kind): _record(kind) for kind in all_records()},
    }
    template = files("packets").joinpath("dissector.lua").read_text(encoding="ascii")
    return template.replace(_MARK, _lua(declared))


def _record(kind: type[Record]) -> dict[str, object]:
    scalars, lists = layout_of(kind)
    return {
        "title": _title(short_name(kind)),
        "sealed": issubclass(kind, SealedRecord),
        "scalars": [_scalar(each) for each in scalars],
        "lists": [{**_named(each.name, each.meaning), "of": short_name(each.kind)} for each in lists],
    }


def _scalar(scalar: Scalar) -> dict[str, object]:
    entry = _named(scalar.name, scalar.meaning)
    entry |= {"unit": scalar.unit, "size": scalar.size, "step": scalar.padded_size}
    if scalar.wire.names:
        entry["names"] = {int(each): each.name.lower().replace("_", " ") for each in scalar.wire.names}
    return entry


def _named(name: str, meaning: str) -> dict[str, object]:
    return {"name": name, "title": _title(name), **({"meaning": meaning} if meaning else {})}


def _title(name: str) -> str:
    spelled = {"qos": "QoS", "id": "ID", "dscp": "DSCP"}
    text = " ".join(spelled.get(word, word) for word in name.split("_"))
    return text[0].upper() + text[1:]


def _lua(value: object, indent: str = "") -> str:
    inner = indent + "    "
    match value:
        case bool():
            return str(value).lower()
        case int():
            return str(int(value))
        case str():
            plain = (chr(b) if 32 <= b < 127 and b not in b'"\\' else f"\\{b:03}" for b in value.encode())
            return f'"{"".join(plain)}"'
        case dict():
            items = [f"[{_lua(key)}] = {_lua(each, inner)}" for key, each in value.items()]
        case list():
            items = [_lua(each, inner) for each in value]
        case _:
            raise TypeError(f"{value!r} has no form in Lua")
    if len(line := "{" + ", ".join(items) + "}") <= _WIDTH:
        return line
    return "{\n" + "".join(f"{inner}{item},\n" for item in items) + indent + "}"
