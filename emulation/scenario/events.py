"""The single steps that a timeline comes down to."""

from dataclasses import dataclass
from typing import Any

from emulation.plan.conditions import Failure
from qosd.base.units import format_fraction, format_rate, format_time

_STYLES = {"delay": format_time, "jitter": format_time, "loss": format_fraction, "bandwidth": format_rate}


@dataclass(frozen=True)
class SetLink:
    time: float
    a: str
    b: str
    link: int | None
    failure: Failure | None
    """None restores it."""

    def __str__(self) -> str:
        return f"link {self.a} - {self.b} {_verb(self.failure)}"


@dataclass(frozen=True)
class SetNode:
    time: float
    node: str
    failure: Failure | None

    def __str__(self) -> str:
        return f"{self.node} {_verb(self.failure)}"


@dataclass(frozen=True)
class Impair:
    time: float
    a: str
    b: str
    link: int | None
    changes: dict[str, Any]
    """Fields of lab.conditions.Quality."""

    def __str__(self) -> str:
        changes = ", ".join(f"{key} {_STYLES[key](value)}" for key, value in self.changes.items())
        return f"link {self.a} - {self.b} gets {changes}"


@dataclass(frozen=True)
class AddRouter:
    time: float
    node: str

    def __str__(self) -> str:
        return f"{self.node} is added"


@dataclass(frozen=True)
class PathCommand:
    time: float
    router: str
    request: dict[str, Any]
    """A `path-add` or a `path-del`, as the router's control socket takes it."""

    @property
    def adds(self) -> bool:
        return bool(self.request["command"] == "path-add")

    def __str__(self) -> str:
        return f"{self.router} {'requests' if self.adds else 'removes'} path {self.request['name']}"


Event = SetLink | SetNode | Impair | AddRouter | PathCommand


def _verb(failure: Failure | None) -> str:
    return {"carrier": "fails", "silent": "fails silently", None: "is restored"}[failure]
