"""Rates, times, fractions and DSCPs, read as people type them and written as people read them."""

import re
from decimal import Decimal
from typing import TYPE_CHECKING, Self

_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*(\S*)\s*", re.ASCII)
_RATE_UNIT = re.compile(r"([kmgt]?)(bits?(?:/s(?:ec)?|ps)?|bps|b/s|b|)", re.IGNORECASE)
_RATE_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_TIME_UNITS = {
    **dict.fromkeys(("us", "usec", "\u00b5s", "\u03bcs"), Decimal("1e-6")),
    **dict.fromkeys(("ms", "msec"), Decimal("1e-3")),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("min", "minute", "minutes"), Decimal(60)),
}
# IANA's registry of code points, and the common names of the default one.
_DSCP_NAMES = {
    **{f"CS{level}": 8 * level for level in range(8)},
    **{f"AF{level}{drop}": 8 * level + 2 * drop for level in range(1, 5) for drop in range(1, 4)},
    "DF": 0,
    "BE": 0,
    "LE": 1,
    "VOICE-ADMIT": 44,
    "EF": 46,
}
# Within these limits every value can be written to a file and read again.
_MAX_RATE = 10**18
_MAX_SECONDS = 10**9
_MAX_DECIMALS = 40
_MOST_BARE_MEGABITS = 100_000


def _split(value: object, what: str, example: str) -> tuple[Decimal, str]:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if 0 <= value < 1e100:
            return Decimal(str(abs(value))), ""  # -0.0 could not be read again.
    elif isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError(f"{value!r} has a comma; use a point for decimals and nothing between thousands")
    elif (
        isinstance(value, str)
        and len(value) < 100
        and (match := _QUANTITY.fullmatch(" ".join(value.split())))
    ):
        return Decimal(match[1]), match[2]
    raise ValueError(f"{value!r} is not {what}; write it like {example}")


class Rate(int):
    """Bits per second."""

    has_unit = True

    @classmethod
    def parse(cls, value: object) -> Self:
        number, unit = _split(value, "a rate", "10Mbit or 1.5 Gbps")
        match = _RATE_UNIT.fullmatch(unit)
        if not match:
            raise ValueError(f"{value!r} has the unknown unit {unit!r}; use bit, kbit, Mbit or Gbit")
        if match[2] in ("B", "Bps", "B/s"):
            raise ValueError(f"{value!r} may mean bytes; give the rate in bits, like 10Mbit")
        if (rate := number * _RATE_PREFIXES[match[1].lower()]) > _MAX_RATE:
            raise ValueError(f"{value!r} is too high a rate")
        parsed = cls(round(rate))
        parsed.has_unit = bool(unit)
        return parsed


class Seconds(float):
    """A timer, in seconds. A bare number means seconds."""

    @classmethod
    def parse(cls, value: object) -> Self:
        number, unit = _split(value, "a time", "10ms or 1 s")
        if unit and unit.lower() not in _TIME_UNITS:
            raise ValueError(f"{value!r} has the unknown unit {unit!r}; use us, ms, s or min")
        if (seconds := number * _TIME_UNITS[unit.lower() or "s"]) > _MAX_SECONDS:
            raise ValueError(f"{value!r} is too long a time")
        return cls(round(float(seconds), _MAX_DECIMALS))


class Delay(Seconds):
    """A link's delay or jitter, in seconds. It needs a unit: a bare 10 is as likely to mean 10 ms."""

    @classmethod
    def parse(cls, value: object) -> Self:
        number, unit = _split(value, "a time", "10ms or 1 s")
        if number and not unit:
            raise ValueError(f"{value!r} needs a unit, like {number}ms")
        return super().parse(value)


class Fraction(float):
    """A share of a whole, from 0 to 1."""

    @classmethod
    def parse(cls, value: object) -> Self:
        number, unit = _split(value, "a percentage", "2%")
        if unit != "%" and (unit or number):
            raise ValueError(f"{value!r} needs a percent sign, like {number}%")
        if number > 100:
            raise ValueError(f"{value!r} is more than 100%")
        return cls(round(float(number / 100), _MAX_DECIMALS))


class Dscp(int):
    """A Differentiated Services code point, as a number or by its name."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text = str(value).strip().upper() if isinstance(value, str | int) else ""
        if re.fullmatch(r"\d{1,3}(\.0+)?|0X[0-9A-F]{1,2}", text, re.ASCII):
            number = int(text, 16) if "X" in text else int(float(text))
        else:
            number = _DSCP_NAMES.get(text, -1)
        if not 0 <= number <= 63:
            raise ValueError(
                f"{value!r} is not a DSCP; give a number from 0 to 63, or a name like AF41 or EF"
            )
        return cls(number)


if TYPE_CHECKING:
    DscpField = int
else:
    DscpField = Dscp  # A section parses the field as a Dscp, and then stores a plain int for JSON's sake.


def missing_unit_warning(value: object) -> str | None:
    """Returns a warning for a bare number that is valid as bit/s, but so small that Mbit/s is likelier."""
    try:
        number, unit = _split(value, "", "")
    except ValueError:
        return None
    if unit or not 0 < number <= _MOST_BARE_MEGABITS:
        return None
    return f"{value} has no unit, so it means bit/s; if you mean Mbit/s, write {value}Mbit"


def format_rate(rate: float) -> str:
    rate = float(f"{rate:.4g}")  # Round first, or 999,999 would print as 1000 kbit/s.
    for unit, size in (("Tbit/s", 1e12), ("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3)):
        if rate >= size:
            return f"{rate / size:.4g} {unit}"
    return f"{rate:.0f} bit/s"


def format_time(seconds: float) -> str:
    if seconds >= 1000:
        return f"{seconds:.0f} s"
    return f"{seconds:.4g} s" if seconds >= 1 else f"{round(seconds * 1000, 3):.4g} ms"


def format_fraction(fraction: float) -> str:
    return f"{round(fraction * 100, 3):.3g}%"
