"""A timeline expands into events, each of which is one action at one time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from emulation.plan.faults import Fault, Impair


@dataclass(frozen=True)
class AddRouter:
    """Starts a router that has been absent since the run began."""

    name: str

    def __str__(self) -> str:
        return f"{self.name} is added"


@dataclass(frozen=True)
class PathCommand:
    router: str
    request: dict[str, Any]
    """The request is a `path-add` or a `path-del`, as the router's control socket takes it."""

    @property
    def adds(self) -> bool:
        return bool(self.request["command"] == "path-add")

    def __str__(self) -> str:
        return f"{self.router} {'requests' if self.adds else 'removes'} path {self.request['name']}"


@dataclass(frozen=True, eq=False)
class RunCommand:
    """Starts a shell command in a node. The timeline does not wait for it."""

    node: str
    command: str
    folder: Path

    def __str__(self) -> str:
        return f"{self.node} runs {self.command}"


@dataclass(frozen=True)
class TraceStep:
    """A step is one row of a trace. There may be thousands, so only the first is reported."""

    order: Impair
    file: str
    is_first: bool

    def __str__(self) -> str:
        return f"link {self.order.a} - {self.order.b} follows {self.file}"


Action = Fault | AddRouter | PathCommand | RunCommand | TraceStep


class Event(NamedTuple):
    time: float
    action: Action

    @property
    def is_reported(self) -> bool:
        return not isinstance(self.action, TraceStep) or self.action.is_first
