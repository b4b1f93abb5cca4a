"""Finds and reads a scenario, and makes a checked Trial of each variant."""

import os
import re
from importlib import resources
from pathlib import Path

from msgspec.structs import replace

from emulation.plan.plan import LabPlan
from emulation.scenario.events import PathCommand
from emulation.scenario.expectations import check_expectation
from emulation.scenario.flows import expand_traffic
from emulation.scenario.model import CapturePoint, Scenario, Trial
from emulation.scenario.schema import VERSION, ScenarioFile, ScenarioYaml, VariantEntry
from emulation.scenario.timeline import Timeline, errors_at, link_ends
from emulation.topology.builder import FormatError
from emulation.topology.decoding import decode
from emulation.topology.model import Topology
from emulation.topology.native import base_topology, build_topology
from emulation.topology.schema import Name, TopologyFile, check_name
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.base.schema import Place, SchemaError, convert, read_bytes, suggest, to_plain
from qosd.config.settings import QosSettings
from qosd.config.toml_file import check_classes
from topologies import built_in

_SHARED = Name("the scenario's topology")
_LONGEST_RUN = 86_400
_MOST_INTERVALS = 10_000
_INTERVALS = (0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 900)
_USUAL_INTERVALS = 100


def load_scenario(
    spec: str | os.PathLike[str],
    *,
    seed: int | None = None,
    demands: Path | None = None,
    demand_scale: float | None = None,
) -> Scenario:
    """Loads the file or the built-in scenario that `spec` names. Raises UserError.

    `demands` and `demand_scale` replace those keys of its topology.
    """
    spec = os.fspath(spec)
    path = Path(os.path.expanduser(spec))
    if not os.path.exists(path) or os.path.isdir(path):
        if spec.lower() in built_in("scenarios"):
            path = Path(str(resources.files("topologies")), "scenarios", f"{spec.lower()}.yaml")
        elif not os.path.isdir(path) and not re.search(r"[/.]", spec):
            advice = suggest(spec, built_in("scenarios"))
            raise UserError(f"{spec}: no such file or built-in scenario; {advice}")
    try:
        text, notes = decode(read_bytes(path), str(path))
    except FormatError as error:
        raise UserError(f"{path}: {error}") from None
    name = "".join(c if c.isprintable() else "_" for c in path.stem)
    keys = {"demands": demands and os.path.abspath(demands), "demand_scale": demand_scale}
    return _read(
        text, str(path), name, path.parent, seed, notes, {key: value for key, value in keys.items() if value}
    )


def parse_scenario(
    text: str, *, folder: str | os.PathLike[str] = Path(), seed: int | None = None
) -> Scenario:
    """Parses a scenario's YAML, and looks in `folder` for the files that it names. Raises UserError."""
    return _read(text, "scenario", "scenario", Path(folder), seed, [], {})


def _read(
    text: str,
    source: str,
    name: str,
    folder: Path,
    seed: int | None,
    notes: list[str],
    topology_keys: dict[str, object],
) -> Scenario:
    document = ScenarioYaml(text, source, ScenarioFile, VERSION)
    file = document.content if seed is None else replace(document.content, seed=seed)
    try:
        shared = _topology(replace(file.topology, **topology_keys), None, folder, ("topology",))
        trials = _trials(file, shared, folder, notes)
    except SchemaError as error:
        raise document.explain(error) from None
    notes += document.notes
    notes += [note for trial in trials for note in trial.topology.notes]
    description = file.description.strip()
    return Scenario(str(file.name or name), description, file.seed, trials, text, tuple(dict.fromkeys(notes)))


def _trials(file: ScenarioFile, shared: Topology, folder: Path, notes: list[str]) -> tuple[Trial, ...]:
    if not 0.1 <= file.duration <= _LONGEST_RUN:
        raise SchemaError(("duration",), "this must be from 100ms to a day")
    usual = next(each for each in _INTERVALS if file.duration / each <= _USUAL_INTERVALS)
    interval = usual if file.interval is None else file.interval
    if not max(0.01, file.duration / _MOST_INTERVALS) <= interval <= file.duration:
        raise SchemaError(
            ("interval",), f"this must be at least 10ms, and fit 1 to {_MOST_INTERVALS:,} times"
        )
    if file.warm_up and file.warm_up >= min(
        [file.duration, *(each.stop for each in file.traffic if each.stop)]
    ):
        raise SchemaError(("warm_up",), "this must end before the run does, and before any flow stops")
    variants = file.variants or (VariantEntry(name=Name("default")),)
    names = _variant_names(file, variants)
    trials = []
    for position, (name, variant) in enumerate(zip(names, variants, strict=True)):
        plan = LabPlan(_vary(variant, shared, folder, ("variants", position)))
        traffic = expand_traffic(file, plan)
        timeline = Timeline(file, shared, plan, variant.requests or {}, folder)
        events = timeline.events(name)
        notes += timeline.notes
        paths = [action.request["name"] for _, action in events if isinstance(action, PathCommand)]
        expectations = {
            number: entry
            for number, entry in enumerate(file.expectations)
            if entry.variants is None or name in entry.variants
        }
        for number, entry in expectations.items():
            check_expectation(entry, plan, traffic, paths, file.duration, ("expect", number))
        trials.append(
            Trial(
                name=name,
                topology=plan.topology,
                seed=file.seed,
                duration=float(file.duration),
                interval=float(interval),
                warm_up=float(file.warm_up),
                traffic=traffic,
                events=events,
                captures=_captures(file, plan, name, position),
                expectations=tuple(expectations.values()),
            )
        )
    return tuple(trials)


def _variant_names(file: ScenarioFile, variants: tuple[VariantEntry, ...]) -> list[str]:
    names: list[str] = []
    for position, variant in enumerate(variants):
        if variant.name is None or variant.name in names:
            raise SchemaError(("variants", position), "each variant needs a name of its own")
        names.append(str(variant.name))
    limits = {
        "timeline": [entry.variants for entry in file.timeline],
        "expect": [entry.variants for entry in file.expectations],
    }
    for key, lists in limits.items():
        for position, chosen in enumerate(lists):
            if chosen == ():
                raise SchemaError((key, position, "variants"), "name a variant, or leave this out for all")
            for name in chosen or ():
                check_name(name, names, "variant", (key, position, "variants"))
    return names


def _topology(keys: TopologyFile, shared: Topology | None, folder: Path, place: Place) -> Topology:
    def load_base(spec: str) -> Topology:
        return shared if shared and spec is _SHARED else load_topology(spec, folder)

    if shared and not keys.base:
        keys = replace(keys, base=_SHARED)
    try:
        return build_topology(keys, base_topology(keys, load_base), folder)
    except SchemaError as error:
        raise SchemaError((*place, *(() if error.place == ("base",) else error.place)), error.cause) from None


def _vary(variant: VariantEntry, shared: Topology, folder: Path, place: Place) -> Topology:
    topology = _topology(variant, shared, folder, place)
    if variant.daemon:
        own = {entry.name for entry in variant.routers if entry.daemon}
        routers = [
            each if each.name in own else replace(each, daemon=variant.daemon) for each in topology.routers
        ]
        topology = replace(topology, routers=tuple(routers))
    key = "algorithm"
    try:
        if variant.algorithm:
            if not topology.classes:
                raise SchemaError((), "this is for the topology's classes, and it has none")
            classes = tuple(replace(each, algorithm=str(variant.algorithm)) for each in topology.classes)
            check_classes(classes, "classes")
            topology = replace(topology, classes=classes)
        key = "policy"
        if variant.policy:
            qos = convert(to_plain(topology.qos) | {"policy": variant.policy.lower()}, QosSettings)
            topology = replace(topology, qos=qos)
    except SchemaError as error:
        raise SchemaError((*place, key), error.cause) from None
    return topology


def _captures(file: ScenarioFile, plan: LabPlan, variant: str, position: int) -> tuple[CapturePoint, ...]:
    points = []
    for number, entry in enumerate(file.captures):
        with errors_at(("captures", number)):
            a, b = link_ends(plan, entry.ends, entry.link)
        words = "-".join(re.sub(r"\W+", "-", word[:16]).strip("-") for word in (variant, a, b))
        name = f"capture-{position + 1}.{number + 1}-{words}.pcapng"
        points.append(CapturePoint(a, b, entry.link, name, entry.echoes))
    return tuple(points)
