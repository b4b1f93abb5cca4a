"""Checks a scenario's expectations when it is read, and judges them by the observations of a run."""

from collections.abc import Collection, Iterator

import numpy as np

from emulation.plan.plan import LabPlan
from emulation.report.page import Json
from emulation.scenario.events import PathCommand
from emulation.scenario.model import Observations, Trial
from emulation.scenario.schema import ExpectationEntry, given_keys, one_of, refuse_keys
from emulation.scenario.timeline import errors_at, link_ends
from emulation.topology.schema import check_name
from emulation.traffic.flow import Flow
from emulation.traffic.measures import STYLES, growth, summarise
from qosd.base.schema import Place, SchemaError
from qosd.base.units import format_time

_CONDITIONS = {
    "flow": (
        *("max_loss", "min_loss", "max_throughput", "min_throughput", "max_delay", "min_delay"),
        *("max_jitter", "max_reordering", "max_outage", "via", "avoid"),
    ),
    "link": ("max_load", "min_load"),
    "path": ("state",),
}

_Verdict = tuple[str, str, bool]
"""A verdict is what was expected, what was measured, and whether they agree."""


def check_expectation(
    entry: ExpectationEntry,
    plan: LabPlan,
    traffic: dict[str, tuple[Flow, ...]],
    paths: Collection[str],
    duration: float,
    place: Place,
) -> None:
    subject = one_of(entry, _CONDITIONS, place)
    allowed = {subject, "variants", "until", *_CONDITIONS[subject]}
    refuse_keys(entry, [key for key in given_keys(entry) if key not in allowed], f"a {subject}", place)
    if not any(getattr(entry, key) not in (None, ()) for key in _CONDITIONS[subject]):
        raise SchemaError(place, f"say what is expected of the {subject}: {', '.join(_CONDITIONS[subject])}")
    if entry.path is not None:
        check_name(entry.path, paths, "request for a path", (*place, "path"))
        refuse_keys(entry, ["until"], "a path", place)
        return
    if not entry.by < (duration if entry.until is None else entry.until) <= duration:
        raise SchemaError(place, "'by' must come before 'until', and both within the run's duration")
    if entry.link is not None:
        with errors_at((*place, "link")):
            link_ends(plan, entry.link)
    if entry.flow is not None:
        named = _by_name(traffic)
        check_name(entry.flow, named, "flow", (*place, "flow"))
        if named[entry.flow][0].protocol == "tcp":
            unknown = [key for key in _CONDITIONS["flow"] if "throughput" not in key]
            refuse_keys(entry, unknown, "TCP, of which only the throughput is measured", place)
        start, stop = _window(entry, named[entry.flow][0].start, named[entry.flow][0].stop)
        if start >= stop:
            raise SchemaError(place, f"{entry.flow!r} sends nothing between 'by' and 'until'")
    for key in ("via", "avoid"):
        with errors_at((*place, key)):
            for name in getattr(entry, key) or ():
                plan.node(name)


def judge(trial: Trial, seen: Observations) -> list[Json]:
    """Returns a verdict for each condition. A condition that could not be measured has not held."""
    verdicts = []
    for entry in trial.expectations:
        if entry.flow is not None:
            flows = _by_name(trial.traffic)[entry.flow]
            start, stop = _window(entry, flows[0].start, flows[0].stop)
            subject, found = str(entry.flow), _of_flows(entry, flows, seen, start, stop)
        elif entry.link is not None:
            start, stop = _window(entry, 0, trial.duration)
            subject = f"link {entry.link[0]} > {entry.link[1]}"
            found = _bounds(entry, {"load": _load(trial, seen, entry.link[0], entry.link[1], start, stop)})
        else:
            start, stop = 0.0, float(entry.by or trial.duration)
            subject, found = f"path {entry.path}", _of_path(entry, seen, stop)
        head = {"subject": subject, "start": start, "stop": stop}
        verdicts += [head | {"expected": want, "measured": got, "held": held} for want, got, held in found]
    return verdicts


def _by_name(traffic: dict[str, tuple[Flow, ...]]) -> dict[str, tuple[Flow, ...]]:
    return traffic | {flow.name: (flow,) for flows in traffic.values() for flow in flows}


def _window(entry: ExpectationEntry, start: float, stop: float) -> tuple[float, float]:
    return float(max(entry.by, start)), float(stop if entry.until is None else min(entry.until, stop))


def _of_flows(
    entry: ExpectationEntry, flows: tuple[Flow, ...], seen: Observations, start: float, stop: float
) -> Iterator[_Verdict]:
    yield from _bounds(entry, summarise([(flow, seen.flows[flow.name]) for flow in flows], start, stop))
    samples = (sample for flow in flows for sample in seen.paths.get(flow.name, ()))
    paths = list(dict.fromkeys(sample.nodes for sample in samples if start <= sample.time < stop))
    for key, names, wanted in (("via", entry.via, True), ("avoid", entry.avoid, False)):
        if names:
            wrong = [path for path in paths if any((name in path) != wanted for name in names)]
            measured = "; ".join(" > ".join(path) for path in (wrong or paths)[:3])
            yield f"{key} {', '.join(names)}", measured or "nothing", bool(paths) and not wrong


def _bounds(entry: ExpectationEntry, figures: Json) -> Iterator[_Verdict]:
    for key in given_keys(entry):
        side, _, measure = key.partition("_")
        if side in ("min", "max"):
            bound, value, style = getattr(entry, key), figures[measure], STYLES[measure]
            held = value is not None and (value <= bound if side == "max" else value >= bound)
            expected = f"{measure} at {'most' if side == 'max' else 'least'} {style(bound)}"
            yield expected, "nothing" if value is None else style(value), held


def _load(trial: Trial, seen: Observations, a: str, b: str, start: float, stop: float) -> float:
    links = {port.link for port in LabPlan(trial.topology).ports_towards(a, b)}
    counters = [each for each in seen.links if each.node == a and each.link in links]
    sent = sum(float(growth(each.times, each.totals, np.array([start, stop]))[0]) for each in counters)
    return 8 * sent / (stop - start)


def _of_path(entry: ExpectationEntry, seen: Observations, deadline: float) -> Iterator[_Verdict]:
    answers = [
        (refusal, finished)
        for (time, action), _, finished, refusal in seen.outcomes
        if isinstance(action, PathCommand) and action.adds and action.request["name"] == entry.path
        if time < deadline
    ]
    if not answers:
        yield str(entry.state), "not yet requested", False
        return
    refusal, finished = answers[-1]
    state = "refused" if refusal else "accepted"
    measured = f"{state} at {format_time(finished)}" + (f": {refusal}" if refusal else "")
    yield str(entry.state), measured, state == entry.state and finished <= deadline
