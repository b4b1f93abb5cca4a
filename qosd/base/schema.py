"""Turns what a user's file holds into typed values, and says where and why when it cannot."""

import codecs
import difflib
import re
from decimal import Decimal
from functools import cached_property
from ipaddress import IPv4Address, IPv6Interface
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

import msgspec

from packets.addresses import Prefix
from qosd.base.errors import UserError
from qosd.base.units import Dscp, Fraction, Rate, Seconds

T = TypeVar("T")
Place = tuple[str | int, ...]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_CHOICES = 20
_PLAIN_WORDS = (
    ("`object`", "a table of keys"),
    ("`array`", "a list"),
    ("`str`", "text"),
    ("`int`", "a whole number"),
    ("`float`", "a decimal number"),
    ("`bool`", "true or false"),
    ("`null`", "nothing"),
    ("`datetime` with a timezone component", "a time with its zone, such as 2027-01-31T12:00:00Z"),
    ("`datetime`", "a date and time"),
    ("Object missing required field", "missing key"),
)


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A table of keys in a user's file."""


class DottedId(int):
    """A 32-bit router or area ID, written like an IPv4 address."""

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            if isinstance(value, str):
                return cls(IPv4Address(int(value) if value.isdecimal() else value.strip()))
            if type(value) is int:
                return cls(IPv4Address(value))
        except ValueError:
            pass
        raise ValueError(f"{value!r} is not an ID; write it like 10.0.0.1")


class PrefixText(str):
    """An IPv6 prefix that OSPF can carry."""

    @cached_property
    def prefix(self) -> Prefix:
        return Prefix.parse(self)

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            network = IPv6Interface(value if isinstance(value, str) and "%" not in value else "")
        except ValueError:
            raise ValueError(f"{value!r} is not an IPv6 prefix; write it like 2001:db8::/48") from None
        text = cls(value)
        text.prefix = Prefix.of(int(network), network.network.prefixlen)
        if text.prefix.address != int(network):
            raise ValueError(f"{value} has bits set beyond its length; did you mean {text.prefix}?")
        if not text.prefix.routable:
            raise ValueError(f"{value} is link-local or multicast, so OSPF does not carry it")
        return text


class Secret(str):
    """Text that no message may quote."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not value or not value.isprintable():
            raise ValueError("a secret is printable text in quotes, and not empty")
        return cls(value)

    def __repr__(self) -> str:
        return "<secret>"


class SchemaError(Exception):
    """A wrong value. `place` is the keys and list positions that lead to it."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = place
        self.cause = cause


def read_text(path: Path) -> str:
    """Returns the file's text, whichever Unicode encoding and line ends its editor chose."""
    return decode_text(read_bytes(path), str(path))


def read_bytes(path: Path, limit: int = 20_000_000) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    except ValueError:
        raise UserError(f"{str(path)!r} is not a file name") from None
    if len(data) > limit:
        raise UserError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    return data


def decode_text(data: bytes, source: str, code_page: str | None = None) -> str:
    """Returns text with Unix line ends. Tries `code_page` on data that has no BOM and is not UTF-8."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if not encoding and (unmarked := re.match(rb"([^\0]\0){2}|(\0[^\0]){2}", data)):
        encoding = "utf-16-le" if unmarked[1] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        try:
            text = data.decode(encoding or code_page or "utf-8")
        except (UnicodeError, LookupError):
            raise UserError(f"{source}: line {line}: this is not UTF-8 text; save it as UTF-8") from None
    if "\0" in text:
        raise UserError(f"{source}: this is not UTF-8 text; save it as UTF-8")
    # DOS tools end a file with Ctrl-Z, and joined files can carry a second mark.
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def convert(data: object, kind: type[T]) -> T:
    """Returns `data` converted to `kind`. Raises SchemaError."""
    try:
        return msgspec.convert(data, kind, dec_hook=lambda unit, value: unit.parse(value))
    except msgspec.ValidationError as error:
        # msgspec gives the place only in its message, after a cause that may quote the user's text.
        cause, path = str(error), ""
    # At the top it gives none, and an unknown key there may only look as if it ended in one.
    at_top = isinstance(data, dict) and any(cause == f"Object contains unknown field `{key}`" for key in data)
    if not at_top and (located := re.fullmatch(r"(.*) - at `\$([\w.\[\]]*)`", cause, re.DOTALL)):
        cause, path = located.groups()
    steps = re.findall(r"\.(\w+)|\[(\d+)\]", path)
    place: Place = tuple(key or int(position) for key, position in steps)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        keys = [field.encode_name for field in msgspec.structs.fields(_type_at(kind, place))]
        raise SchemaError((*place, unknown[1]), f"unknown key; {suggest(unknown[1], keys)}")
    if choice := re.fullmatch(r"Invalid enum value '(.*)'", cause, re.DOTALL):
        options = _type_at(kind, place)
        names = [str(option) for option in get_args(options) or options]
        raise SchemaError(place, f"{choice[1]!r} is not known; {suggest(choice[1], names)}")
    cause = cause.replace(" | null`", "`")
    for jargon, words in _PLAIN_WORDS:
        cause = cause.replace(jargon, words)
    raise SchemaError(place, cause[0].lower() + cause[1:])


def to_plain(value: object) -> Any:
    """Returns built-in values that `convert` reads back as `value`."""
    return msgspec.to_builtins(value, enc_hook=_write_unit)


def suggest(word: str, known: list[str]) -> str:
    by_folded = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[close[0]]!r}?"
    more = f" and {len(known) - _MAX_CHOICES} more" if len(known) > _MAX_CHOICES else ""
    return f"choose from {', '.join(known[:_MAX_CHOICES])}{more}"


def _write_unit(value: object) -> object:
    if isinstance(value, DottedId):
        return str(IPv4Address(value))
    if isinstance(value, PrefixText | Secret):
        return value[:]
    if isinstance(value, Rate | Dscp):
        return int(value)
    if isinstance(value, Seconds):
        return f"{float(value)!r}s"
    if isinstance(value, Fraction):
        return f"{Decimal(repr(float(value))).scaleb(2):f}%"
    raise NotImplementedError(type(value))


def _type_at(kind: Any, place: Place) -> Any:
    for step in place:
        if isinstance(step, int):
            kind = get_args(kind)[0]
        else:
            kind = next(field.type for field in msgspec.structs.fields(kind) if field.encode_name == step)
        if type(None) in get_args(kind):
            kind = get_args(kind)[0]
    return kind
