"""Checks a scenario's timeline against a network, and expands it into single events."""

import contextlib
import random
from collections.abc import Iterator
from ipaddress import IPv6Network
from pathlib import Path
from typing import Any

from emulation.plan.conditions import Conditions
from emulation.plan.faults import FailureMode, Impair, SetLink, SetNode, failure_mode
from emulation.plan.plan import LabPlan
from emulation.scenario.events import AddRouter, Event, PathCommand, RunCommand, TraceStep
from emulation.scenario.schema import (
    ROUTER_LISTS,
    Names,
    ScenarioFile,
    TimelineEntry,
    given_keys,
    one_of,
    refuse_keys,
)
from emulation.scenario.trace import read_trace
from emulation.topology.model import Topology
from emulation.topology.schema import QualityKeys, given_values
from qosd.base.errors import UserError
from qosd.base.schema import Place, SchemaError
from qosd.base.units import format_time

_QUALITIES = QualityKeys.__struct_fields__
_OPTIONS = {
    "fail": ("link", "silent", "one_way"),
    "restore": ("link",),
    "flap": ("link", "silent", "one_way", "times", "down", "up"),
    "random": ("silent", "one_way", "times", "down", "up"),
    "impair": ("link", "one_way", "trace", *_QUALITIES),
    "add": (),
    "request": (),
    "remove": (),
    "run": ("node",),
}


@contextlib.contextmanager
def errors_at(place: Place) -> Iterator[None]:
    """Reports a UserError from the block as an error at that place in the file."""
    try:
        yield
    except UserError as error:
        raise SchemaError(place, str(error)) from None


def link_ends(plan: LabPlan, ends: Names, link: int | None = None) -> tuple[str, str]:
    if len(ends) != 2:
        raise UserError("name the link by its two ends, like [a, b]")
    plan.ports_towards(ends[0], ends[1], link)
    return str(ends[0]), str(ends[1])


class Timeline:
    """Expands the timeline of a scenario file into the events of one variant."""

    def __init__(
        self, file: ScenarioFile, shared: Topology, plan: LabPlan, requests: dict[str, Any], folder: Path
    ) -> None:
        """Random failures are drawn from the `shared` topology, so that every variant suffers the same."""
        self._file = file
        self._shared = shared
        self._plan = plan
        self._requests = requests
        self._folder = folder
        self._conditions: Conditions | None = None
        self.notes: list[str] = []
        self._ingresses: dict[str, str] = {}
        self._failed: set[tuple[str, ...]] = set()

    def events(self, variant: str) -> tuple[Event, ...]:
        events: list[Event] = []
        for position, entry in sorted(enumerate(self._file.timeline), key=lambda item: item[1].at):
            if entry.variants is not None and variant not in entry.variants:
                continue
            place = ("timeline", position)
            action = one_of(entry, _OPTIONS, place)
            allowed = {action, "variants", *_OPTIONS[action]}
            refuse_keys(entry, [key for key in given_keys(entry) if key not in allowed], repr(action), place)
            with errors_at((*place, action)):
                events += self._expand(entry, position)
            if events[-1].time >= self._file.duration:
                cause = f"at {format_time(events[-1].time)} the run is over; make its duration longer"
                raise SchemaError((*place, "at"), cause)
        return tuple(sorted(events, key=lambda event: event.time))

    def _expand(self, entry: TimelineEntry, position: int) -> list[Event]:
        at = float(entry.at)
        failure = failure_mode(silent=entry.silent, one_way=entry.one_way)
        if entry.fail is not None:
            self._failed.add(tuple(sorted(entry.fail)))
            return [self._set(at, entry.fail, entry.link, failure)]
        if entry.restore is not None:
            event = self._set(at, entry.restore, entry.link, None)
            if tuple(sorted(entry.restore)) not in self._failed:
                raise UserError("nothing fails this before then")
            return [event]
        if entry.impair is not None and entry.trace is not None:
            refuse_keys(entry, _QUALITIES, "'trace'", ("timeline", position))
            return self._follow_trace(entry, entry.impair, entry.trace)
        if entry.impair is not None:
            changes = {key: value for key, value in given_values(entry).items() if key in _QUALITIES}
            if not changes:
                raise UserError(f"say what changes: {', '.join(_QUALITIES)}; or give a trace")
            return [Event(at, self._impair(entry, entry.impair, changes))]
        if entry.run is not None:
            if entry.node is None or not entry.run.strip() or "\0" in entry.run:
                raise UserError("give a command and its node, like {run: ping -c 1 b, node: a}")
            return [
                Event(at, RunCommand(self._plan.node(entry.node).name, entry.run, self._folder.absolute()))
            ]
        if entry.add is not None:
            return [Event(at, AddRouter(self._router(entry.add)))]
        if entry.request is not None:
            return [Event(at, self._request(entry.request | self._requests))]
        if entry.remove is not None:
            if entry.remove not in self._ingresses:
                raise UserError(f"no path {entry.remove!r} is requested before then")
            name = str(entry.remove)
            return [Event(at, PathCommand(self._ingresses[name], {"command": "path-del", "name": name}))]

        down, up = (1.0 if each is None else each for each in (entry.down, entry.up))
        chooser = random.Random(f"{self._file.seed} timeline {position}")
        events = []
        for turn in range(entry.times or 1):
            names, link = (entry.flap, entry.link) if entry.flap is not None else self._draw(entry, chooser)
            start = round(at + turn * (down + up), 9)
            events += [self._set(start, names, link, failure), self._set(start + down, names, link, None)]
        return events

    def _draw(self, entry: TimelineEntry, chooser: random.Random) -> tuple[Any, int | None]:
        added = {each.add for each in self._file.timeline}
        choices: list[tuple[tuple[str, ...], int | None]]
        if entry.random == "link":
            choices = [(link.ends[:2], number) for number, link in enumerate(self._shared.links, 1)]
        else:
            choices = [((router.name,), None) for router in self._shared.routers]
        if not (choices := [each for each in choices if added.isdisjoint(each[0])]):
            raise UserError(f"there is no {entry.random} to choose")
        return chooser.choice(choices)

    def _set(self, time: float, names: Names, link: int | None, failure: FailureMode | None) -> Event:
        if len(names) == 1 and link is None:
            return Event(time, SetNode(self._plan.node(names[0]).name, failure))
        return Event(time, SetLink(*link_ends(self._plan, names, link), link, failure))

    def _impair(self, entry: TimelineEntry, ends: Names, changes: dict[str, Any]) -> Impair:
        order = Impair(*link_ends(self._plan, ends, entry.link), entry.link, changes, bool(entry.one_way))
        self._conditions = self._conditions or Conditions.initial(self._plan)
        self._conditions.impair(self._plan, order)  # It refuses what a lab would.
        return order

    def _follow_trace(self, entry: TimelineEntry, ends: Names, file: str) -> list[Event]:
        """Rows that come after the end of the run are left out."""
        events: list[Event] = []
        state: FailureMode | None = None
        begun = False
        for offset, changes, failure in read_trace(self._folder / Path(file).expanduser(), self.notes):
            time = round(entry.at + offset, 9)
            if time >= self._file.duration:
                break
            if changes or not begun:
                events.append(
                    Event(time, TraceStep(self._impair(entry, ends, changes), str(file), not begun))
                )
                begun = True
            if failure != state:
                state = failure
                self._failed.add(tuple(sorted(ends)))
                events.append(
                    self._set(time, ends, entry.link, "one-way" if failure and entry.one_way else failure)
                )
        if not events:
            raise UserError(f"{file} begins after the run is over; its times count from 'at'")
        return events

    def _request(self, keys: dict[str, Any]) -> PathCommand:
        for key in ("name", "router", "to"):
            if key not in keys:
                raise UserError(f"missing key `{key}`")
        router = self._router(keys.pop("router"))
        if (daemon := self._plan.node(router).daemon) != "qosd":
            raise UserError(f"{router!r} runs {daemon}, which has no paths; limit this item with 'variants'")
        keys["to"] = self._prefix(keys["to"])
        for key in keys.keys() & ROUTER_LISTS:
            keys[key] = [self._plan.node(self._router(name)).router_id for name in keys[key]]
        self._ingresses[keys["name"]] = router
        return PathCommand(router, keys | {"command": "path-add"})

    def _router(self, name: str) -> str:
        if (node := self._plan.node(name)).kind != "router":
            raise UserError(f"{name!r} is a host, not a router")
        return node.name

    def _prefix(self, text: str) -> str:
        with contextlib.suppress(ValueError):
            return str(IPv6Network(text))
        node = self._plan.node(text)
        return (
            f"{node.address}/128" if node.kind == "router" else str(self._plan.segment(node.ports[0]).prefix)
        )
