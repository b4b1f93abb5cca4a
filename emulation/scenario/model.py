"""What a backend is given, and what it gives back. Times are seconds from the start of a variant's run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from emulation.scenario.events import AddRouter, Event
from emulation.scenario.schema import ExpectationEntry
from emulation.topology.model import Topology
from emulation.traffic.flow import Floats, Flow
from emulation.traffic.records import LinkCounter, Packets, PathSample, Volumes

Progress = Callable[[str], None]


class CapturePoint(NamedTuple):
    a: str
    b: str
    link: int | None
    file: str


@dataclass(frozen=True)
class Trial:
    """One variant of a scenario, checked, and with every random choice made."""

    name: str
    topology: Topology
    seed: int
    duration: float
    interval: float
    traffic: dict[str, tuple[Flow, ...]]
    """By the name of an item of `traffic`: its one flow, or one for each demand."""
    events: tuple[Event, ...]
    """In order of time. A router that an AddRouter names is absent until then."""
    captures: tuple[CapturePoint, ...]
    expectations: tuple[ExpectationEntry, ...]

    @property
    def flows(self) -> list[Flow]:
        return [flow for flows in self.traffic.values() for flow in flows]

    @property
    def added_routers(self) -> list[str]:
        """These routers are absent when the run begins."""
        return [action.name for _, action in self.events if isinstance(action, AddRouter)]

    @property
    def edges(self) -> Floats:
        """Of the intervals into which the run is divided."""
        return np.linspace(0, self.duration, max(1, round(self.duration / self.interval)) + 1)


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    seed: int
    trials: tuple[Trial, ...]
    text: str
    """The file, which the results keep."""
    notes: tuple[str, ...]


class Outcome(NamedTuple):
    event: Event
    started: float
    finished: float
    refusal: str | None = None


class ControlPacket(NamedTuple):
    time: float
    type: str
    size: int


class RouterEvent(NamedTuple):
    time: float
    router: str
    level: str
    message: str


@dataclass
class Observations:
    origin: float = 0.0
    """Time 0, by the clock of the captures."""
    flows: dict[str, Packets | Volumes] = field(default_factory=dict)
    paths: dict[str, list[PathSample]] = field(default_factory=dict)
    """By flow: where some of its delivered packets went, in order of time."""
    links: list[LinkCounter] = field(default_factory=list)
    control: list[ControlPacket] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    router_events: list[RouterEvent] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Reasons not to trust the figures."""
    model: str | None = None
    """How a simulator carried the data."""


class Backend(Protocol):
    name: str

    def check(self, trial: Trial) -> None:
        """Raises UserError if it could not run this. Every trial is checked before the first one runs."""

    def run(self, trial: Trial, folder: Path, progress: Progress) -> Observations:
        """Starts the network, and counts time from when it has converged. Captures go in `folder`."""
