"""A timeline expands into events, each of which is one action at one time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from emulation.plan.faults import Fault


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


Action = Fault | AddRouter | PathCommand


class Event(NamedTuple):
    time: float
    action: Action
