"""`qosd show database`, with its filters and the contents of each LSA."""

import argparse
from collections.abc import Iterator
from typing import Any

from packets.addresses import format_id
from packets.codepoints import LsType, Options, PrefixOptions, RouterFlags, RouterLinkType
from packets.lsa import Lsa
from qosd.base.errors import UserError
from qosd.base.schema import DottedId, suggest
from qosd.base.units import format_fraction, format_rate, format_time
from qosd.cli.node_names import NodeNames
from qosd.cli.output import printable
from qosd.cli.packet_views import describe_lsa
from qosd.control.client import ask

Json = dict[str, Any]

_STYLES = {
    **dict.fromkeys(("free", "capacity", "bandwidth", "available"), format_rate),
    **dict.fromkeys(("delay", "jitter"), format_time),
    "loss": format_fraction,
}


def add_database_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for the database").add_argument
    add("--detail", action="store_true", help="also print the contents of each LSA")
    add("--router", metavar="ROUTER_ID", help="only the LSAs that this router originated")
    add("--type", metavar="NAME", help="only LSAs of this type, such as router, link or 0x2009")


def ask_database(arguments: argparse.Namespace, names: NodeNames) -> Json:
    request = {"command": "show", "what": "database"} | ({"data": True} if arguments.detail else {})
    lsas = ask(arguments.socket, request)["lsas"]
    if arguments.router:
        try:
            router = format_id(DottedId.parse(names.resolve(arguments.router, "router_id")))
        except ValueError as error:
            raise UserError(f"--router: {error}") from None
        lsas = [lsa for lsa in lsas if lsa["router"] == router]
    if arguments.type:
        wanted = _ls_type(arguments.type)
        lsas = [lsa for lsa in lsas if lsa["type"] == wanted]
    for lsa in lsas if arguments.detail else ():
        described = describe_lsa(Lsa.decode(bytes.fromhex(lsa.pop("data"))))
        lsa |= {key: described[key] for key in ("fields", "error") if key in described}
    return {"lsas": lsas}


def print_contents(answer: Json) -> None:
    for lsa in answer["lsas"]:
        place = ", ".join(f"{key} {lsa[key]}" for key in ("area", "interface") if lsa[key]) or "AS scope"
        print(printable(f"{lsa['name']} LSA {lsa['id']} of {lsa['router']}, {place}"))
        print(f"  type {lsa['type']:#06x}, sequence {lsa['sequence']:#010x}, age {lsa['age']} s")
        for line in _lines(lsa["type"], lsa.get("fields") or {"contents": lsa.get("error", "not known")}):
            print(printable(f"  {line}"))
        print()


def _ls_type(text: str) -> int:
    types = {each.name.lower().replace("_", "-"): int(each) for each in LsType}
    try:
        return types.get(text.lower().removesuffix("-lsa")) or int(text, 16)
    except ValueError:
        raise UserError(f"--type: there is no LSA type {text!r}; {suggest(text, list(types))}") from None


def _lines(ls_type: int, fields: Json) -> Iterator[str]:
    for key, value in fields.items():
        if value and isinstance(value, list) and isinstance(value[0], dict):
            yield f"{key}:"
            yield from (f"  {_text(ls_type, key, each)}" for each in value)
        elif value is not None and key != "q":
            yield f"{key.replace('_', ' ')}: {_value(ls_type, '', key, value)}"


def _text(ls_type: int, parent: str, record: Json) -> str:
    return ", ".join(
        f"{key.replace('_', ' ')} {_value(ls_type, parent, key, each)}" for key, each in record.items()
    )


def _value(ls_type: int, parent: str, key: str, value: Any) -> str:
    match key, value:
        case _, dict():
            return _text(ls_type, key, value)
        case _, list():
            items = (
                f"({_text(ls_type, key, each)})" if isinstance(each, dict) else str(each) for each in value
            )
            return ", ".join(items) or "none"
        case "options", int():
            return _bits(PrefixOptions if parent else Options, value)
        case "flags", int() if ls_type == LsType.ROUTER:
            return _bits(RouterFlags, value)
        case "type", int() if parent == "links":
            return next((name for name, code in _constants(RouterLinkType) if code == value), str(value))
        case "type", int():
            return f"{value:#06x}"
        case _, int() | float() if key in _STYLES:
            return _STYLES[key](value)
    return str(value)


def _bits(kind: type, value: int) -> str:
    names = [name for name, bit in _constants(kind) if value & bit]
    return f"{value:#04x}" + (f" ({' '.join(names)})" if names else "")


def _constants(kind: type) -> list[tuple[str, int]]:
    """RFC 5340's short names of bits, such as V6 and R, stay in capitals."""
    return [
        (name if len(name) <= 2 else name.lower().replace("_", "-"), code)
        for name, code in vars(kind).items()
        if name.isupper()
    ]
