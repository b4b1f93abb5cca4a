"""Reads the declared layouts back, for the tools that are derived from them: Wireshark, Scapy and `decode`.

The daemon does not use this file.
"""

import ast
import inspect
import re
import struct
from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from typing import Annotated, NamedTuple, get_args, get_origin, get_type_hints

from packets.extensions import Extension
from packets.layout import Codec, Record
from packets.pre_resv import MAGIC_PREFIXES
from packets.qos_lsa import TLV_KINDS

CHOICE = "choice"

EXTENSIONS: dict[int, type[Record]] = {int(kind.TYPE): kind for kind in get_args(Extension)}
TLVS: dict[int, type[Record]] = {int(code): kind for code, kind in TLV_KINDS.items()}
DATAGRAMS: dict[bytes, type[Record]] = {magic: kind for kind, magic in MAGIC_PREFIXES.items()}


class Scalar(NamedTuple):
    name: str
    unit: str
    """The unit is the name of the field's type in layout.py, or CHOICE."""
    wire: Codec
    meaning: str

    @property
    def size(self) -> int:
        return struct.calcsize("!" + re.sub(r"\d*x$", "", self.wire.format))

    @property
    def padded_size(self) -> int:
        return struct.calcsize("!" + self.wire.format)


class ListField(NamedTuple):
    name: str
    kind: type[Record]
    meaning: str


class Layout(NamedTuple):
    scalars: list[Scalar]
    lists: list[ListField]


@cache
def layout_of(kind: type[Record]) -> Layout:
    hints = get_type_hints(kind, include_extras=True)
    written = _field_sources(kind)
    layout = Layout([], [])
    for name in kind.__struct_fields__:
        unit, meaning = written[name]
        if get_origin(hints[name]) is Annotated:
            wire = get_args(hints[name])[1]
            layout.scalars.append(Scalar(name, CHOICE if wire.names else unit, wire, meaning))
        else:
            layout.lists.append(ListField(name, get_args(hints[name])[0], meaning))
    return layout


def all_records() -> list[type[Record]]:
    """Returns every record type once, after the types that its lists contain."""

    def with_items(kinds: Iterable[type[Record]]) -> Iterable[type[Record]]:
        for kind in kinds:
            yield from with_items(each.kind for each in layout_of(kind).lists)
            yield kind

    return list(dict.fromkeys(with_items([*EXTENSIONS.values(), *TLVS.values(), *DATAGRAMS.values()])))


def short_name(kind: type) -> str:
    """Turns a class name into a filter name: `path_setup` for PathSetup, and `link` for LinkTlv."""
    return re.sub(r"(?<!^)(?=[A-Z])", "_", kind.__name__.removesuffix("Tlv")).lower()


def _field_sources(kind: type[Record]) -> dict[str, tuple[str, str]]:
    """Reads each field's type name and docstring from the source. At run time a RouterId equals a U32."""
    found = {}
    for ancestor in reversed(kind.__mro__[: kind.__mro__.index(Record)]):
        (definition,) = ast.parse(inspect.getsource(ancestor)).body
        assert isinstance(definition, ast.ClassDef)
        for statement, following in pairwise([*definition.body, None]):
            if isinstance(statement, ast.AnnAssign):
                meaning = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
                found[ast.unparse(statement.target)] = ast.unparse(statement.annotation), meaning
    return found
