"""These commands fail, restore and impair parts of a lab. The supervisor and scenarios share them."""

from typing import Literal

import msgspec

from qosd.base.errors import UserError
from qosd.base.units import format_fraction, format_rate, format_time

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
    """Changes a link's delay, jitter, loss or bandwidth in both directions."""

    a: str
    b: str
    link: int | None
    changes: dict[str, int | float]
    """The keys are fields of conditions.LinkQuality."""

    def __str__(self) -> str:
        styles = IMPAIRMENT_STYLES | {"bandwidth": format_rate}
        changes = ", ".join(f"{key} {styles[key](value)}" for key, value in self.changes.items())
        return f"link {self.a} - {self.b} gets {changes}"


Fault = SetLink | SetNode | Impair


def failure_mode(*, silent: bool | None, one_way: bool | None = False) -> FailureMode:
    return "one-way" if one_way else "silent" if silent else "carrier"
