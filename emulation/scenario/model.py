"""What a backend is given, and what it gives back. Times are seconds from the start of a variant's run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from emulation.scenario.events import AddRouter, Event, RunCommand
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
    echoes: bool = False


@dataclass(frozen=True)
class Trial:
    """A trial is one variant of a scenario, checked, and with every random choice made."""

    name: str
    topology: Topology
    seed: int
    duration: float
    interval: float
    traffic: dict[str, tuple[Flow, ...]]
    """Maps each item of the file's `traffic` to its one flow, or to one flow for each demand."""
    events: tuple[Event, ...]
    """The events are in order of time."""
    captures: tuple[CapturePoint, ...]
    expectations: tuple[ExpectationEntry, ...]
    warm_up: float = 0.0
    """The summaries leave out the traffic that was sent before this time."""

    @property
    def flows(self) -> list[Flow]:
        return [flow for flows in self.traffic.values() for flow in flows]

    @property
    def added_routers(self) -> list[str]:
        """These routers are absent when the run begins."""
        return [action.name for _, action in self.events if isinstance(action, AddRouter)]

    @property
    def edges(self) -> Floats:
        """Returns the boundaries of the intervals into which the run is divided."""
        return np.linspace(0, self.duration, max(1, round(self.duration / self.interval)) + 1)


@dataclass(frozen=True)
class Scenario:
    """A scenario that has been read and checked holds one trial for each variant."""

    name: str
    description: str
    seed: int
    trials: tuple[Trial, ...]
    text: str
    """The results keep this text of the file."""
    notes: tuple[str, ...]


class EventOutcome(NamedTuple):
    event: Event
    started: float
    finished: float
    refusal: str | None = None


class ControlPacket(NamedTuple):
    time: float
    type: str
    size: int
    repeated: bool = False
    """The simulator marks a migration that has crossed the same link before."""


class RouterEvent(NamedTuple):
    time: float
    router: str
    level: str
    message: str


@dataclass
class Observations:
    """A backend returns these raw measurements of one trial."""

    origin: float = 0.0
    """The clock of the captures showed this time when the run began."""
    flows: dict[str, Packets | Volumes] = field(default_factory=dict)
    paths: dict[str, list[PathSample]] = field(default_factory=dict)
    """Maps each flow to the paths of some of its delivered packets, in order of time."""
    links: list[LinkCounter] = field(default_factory=list)
    control: list[ControlPacket] = field(default_factory=list)
    outcomes: list[EventOutcome] = field(default_factory=list)
    outputs: dict[RunCommand, str] = field(default_factory=dict)
    """Maps each command of the timeline to what it printed."""
    router_events: list[RouterEvent] = field(default_factory=list)
    fallbacks: dict[str, float] = field(default_factory=dict)
    """Maps each class that has flows to the share of its traffic for which it found no path."""
    warnings: list[str] = field(default_factory=list)
    """Each warning is a reason not to trust the figures."""
    model: str | None = None
    """A simulator names its data model here: packets or fluid."""


class Backend(Protocol):
    """A backend runs trials, in namespaces or in the simulator."""

    name: str

    def check(self, trial: Trial) -> None:
        """Raises UserError if it could not run this. Every trial is checked before the first one runs."""

    def run(self, trial: Trial, folder: Path, progress: Progress) -> Observations:
        """Starts the network, and counts time from when it has converged. Captures go in `folder`."""
