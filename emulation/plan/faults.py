"""These commands fail, restore and impair parts of a lab. The supervisor and scenarios share them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import msgspec

from qosd.base.errors import UserError
from qosd.base.units import Delay, Fraction, Rate, format_fraction, format_rate, format_time

FailureMode = Literal["carrier", "silent", "one-way"]
"""A carrier failure takes the link down. A silent failure keeps it up and drops every frame. A one-way
failure is silent too, and drops only the frames that the link's first named end sends."""

FAILURE_VERBS = {
    "carrier": "fails",
    "silent": "fails silently",
    "one-way": "fails in one direction",
    None: "is restored",
}
IMPAIRMENT_STYLES = {"delay": format_time, "jitter": format_time, "loss": format_fraction}

_STYLES: dict[str, Callable[[Any], str]] = {
    **IMPAIRMENT_STYLES,
    "bandwidth": format_rate,
    "cost": str,
    "queue": "{} frames".format,
}
_UNITS: dict[str, type[Delay | Fraction | Rate]] = {
    "delay": Delay,
    "jitter": Delay,
    "loss": Fraction,
    "bandwidth": Rate,
}


class SetLink(msgspec.Struct, frozen=True, tag=True):
    """Fails or restores the links between `a` and `b`, or only the one numbered `link`."""

    a: str
    b: str
    link: int | None
    failure: FailureMode | None
    """None restores the link."""

    def __str__(self) -> str:
        direction = f", from {self.a}" if self.failure == "one-way" else ""
        return f"link {self.a} - {self.b} {FAILURE_VERBS[self.failure]}{direction}"


class SetNode(msgspec.Struct, frozen=True, tag=True):
    """Fails a router or a host. A `failure` of None restores it."""

    name: str
    failure: FailureMode | None

    def __post_init__(self) -> None:
        if self.failure == "one-way":
            raise UserError(f"only a link can fail in one direction, and {self.name!r} is a node")

    def __str__(self) -> str:
        return f"{self.name} {FAILURE_VERBS[self.failure]}"


class Impair(msgspec.Struct, frozen=True, tag=True):
    """Changes a link's delay, jitter, loss, bandwidth, cost or queue size."""

    a: str
    b: str
    link: int | None
    changes: dict[str, int | float]
    """The keys are fields of conditions.LinkQuality."""
    one_way: bool = False
    """If this is true, only the direction from `a` changes."""

    def __str__(self) -> str:
        direction = f", from {self.a}" if self.one_way else ""
        return f"link {self.a} - {self.b} gets {describe_changes(self.changes)}{direction}"


Fault = SetLink | SetNode | Impair


def describe_changes(changes: Mapping[str, int | float]) -> str:
    return ", ".join(f"{key} {_STYLES[key](value)}" for key, value in changes.items())


def parse_link_changes(given: Mapping[str, object]) -> dict[str, int | float]:
    """Reads text as people type it, and takes numbers as seconds, fractions and bit/s. None is left out."""
    changes: dict[str, int | float] = {}
    for name, value in given.items():
        if value is None:
            continue
        try:
            number = _UNITS[name].parse(value) if name in _UNITS and isinstance(value, str) else value
            exact = float(number)  # type: ignore[arg-type]
            if not (math.isfinite(exact) if name in _UNITS else exact.is_integer()):
                raise ValueError
            changes[name] = exact if name in IMPAIRMENT_STYLES else round(exact)
        except (ValueError, TypeError, OverflowError) as error:
            cause = (
                error
                if isinstance(value, str) and name in _UNITS
                else f"{value!r} is not a {'' if name in _UNITS else 'whole '}number"
            )
            raise UserError(f"{name}: {cause}") from None
    return changes


def failure_mode(*, silent: bool | None, one_way: bool | None = False) -> FailureMode:
    return "one-way" if one_way else "silent" if silent else "carrier"
