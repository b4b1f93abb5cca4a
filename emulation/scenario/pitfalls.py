"""Finds what would make a comparison of variants mislead, although every figure in it is right."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from emulation.report.link_use import link_use
from emulation.report.page import Json
from emulation.scenario.model import Trial
from emulation.sim.queues import ASSURED, DEFAULT, EXPEDITED, queue_of
from emulation.traffic.flow import Floats
from qosd.paths.registry import algorithm_names

_MUCH_OF_THE_RUN = 0.25
_FULL = 0.95
_QUEUE_NAMES = {EXPEDITED: "EF", ASSURED: "AF"}

Hop = tuple[str, str]


def setup_pitfalls(trial: Trial, trials: Sequence[Trial]) -> Iterator[str]:
    """Yields the warnings about one of a scenario's trials that need no run."""
    if twin := next((each for each in trials[: trials.index(trial)] if _is_same(each, trial)), None):
        advice = ""
        if trial.name in algorithm_names():
            advice = f"; a name sets nothing, so write {{name: {trial.name}, algorithm: {trial.name}}}"
        yield f"it has the same settings as {twin.name!r}, so any difference between them is chance{advice}"
    # Where variants differ in something else, such as recovery, the topology's classes are not under test.
    tested = [
        each
        for each in trial.topology.classes
        if len(trials) == 1
        or any(
            each not in other.topology.classes or other.topology.qos != trial.topology.qos for other in trials
        )
    ]
    if tested and not {each.dscp for each in tested} & {flow.dscp for flow in trial.flows} and trial.flows:
        names = " or ".join(f"{each.name!r} (dscp: {each.dscp})" for each in tested)
        yield f"no flow is marked for the class {names}, so all traffic is routed without it"


def pitfalls(trial: Trial, trials: Sequence[Trial], variant: Json, earlier: Sequence[Json]) -> list[str]:
    """Returns all warnings about a trial, given its results and those of the trials before it."""
    warnings = list(setup_pitfalls(trial, trials))
    twin = next((each for each in earlier if _fates(each) == _fates(variant)), None)
    if twin and variant["flows"] and not warnings:
        warnings.append(f"every flow fared exactly as in {twin['name']!r}, so its settings had no effect")
    return [*warnings, *_run_pitfalls(variant)]


def _run_pitfalls(variant: Json) -> Iterator[str]:
    """Yields the warnings about one variant of results.json.

    They hold no measured figure, so that a sweep can count the runs that have the same one.
    """
    for name, share in variant["fallbacks"].items():
        if share >= _MUCH_OF_THE_RUN:
            extent = "most" if share > 0.5 else "a quarter or more"
            yield (
                f"no path fitted the class {name!r} for {extent} of its traffic, which fell back to best "
                "effort's routes; the figures are not those of its algorithm alone"
            )
    yield from _shielded_by_queues(variant)


def _fates(variant: Json) -> list[object]:
    return [(flow["summary"], [path["nodes"] for path in flow["paths"]]) for flow in variant["flows"]]


def _is_same(a: Trial, b: Trial) -> bool:
    same_network = replace(a.topology, name="", notes=()) == replace(b.topology, name="", notes=())
    return same_network and (a.events, a.traffic) == (b.events, b.traffic)


def _shielded_by_queues(variant: Json) -> Iterator[str]:
    """A flow is shielded while it shares a full link with traffic in a queue that is served after its own."""
    queues = {flow["name"]: queue_of(flow["dscp"]) for flow in variant["flows"]}
    if len(set(queues.values())) < 2:
        return
    edges = np.array(variant["edges"])
    times = (edges[:-1] + edges[1:]) / 2
    full: dict[Hop, Floats] = {}
    for (number, sender), use in link_use(variant).items():
        for receiver in variant["links"][number - 1]["ends"]:
            if receiver != sender and use.max() >= _FULL:
                full[sender, receiver] = full.get((sender, receiver), 0) + (use >= _FULL) * 1.0
    crossings = {flow["name"]: _crossings(flow, times, list(full)) for flow in variant["flows"]}
    present = {(queue, hop): np.zeros(len(times)) for queue in (EXPEDITED, ASSURED, DEFAULT) for hop in full}
    for name, hops in crossings.items():
        for hop, when in hops.items():
            present[queues[name], hop] += when
    flows = {flow["name"]: flow for flow in variant["flows"]}
    for item in variant["traffic"]:
        first = flows[item["flows"][0]]
        queue, shielded = queues[first["name"]], np.zeros(len(times))
        for name in item["flows"]:
            for hop, when in crossings[name].items():
                shielded += (
                    when * full[hop] * sum(present[later, hop] for later in range(queue + 1, DEFAULT + 1))
                )
        life = np.count_nonzero((first["start"] <= times) & (times < first["stop"]))
        if shielded.any() and np.count_nonzero(shielded) >= _MUCH_OF_THE_RUN * life:
            yield (
                f"the {_QUEUE_NAMES[queue]} queue shields {item['name']!r} from other traffic on a full "
                "link, so queues and not routing explain its loss and delay; mark it with a DSCP under 8 to "
                "compare routing alone"
            )


def _crossings(flow: Json, times: Floats, hops: list[Hop]) -> dict[Hop, Floats]:
    """Maps each of these hops that the flow crossed to 1 at the times when it did, and to 0 at the others."""
    running = ((flow["start"] <= times) & (times < flow["stop"])) * 1.0
    if flow["protocol"] == "tcp":  # It is not traced, and fills whatever it crosses.
        return dict.fromkeys(hops, running) if queue_of(flow["dscp"]) == DEFAULT else {}
    found: dict[Hop, Floats] = {}
    changes = [*(path["time"] for path in flow["paths"]), np.inf]
    for path, (since, until) in zip(flow["paths"], itertools.pairwise(changes), strict=True):
        for hop in set(itertools.pairwise(path["nodes"])).intersection(hops):
            found[hop] = found.get(hop, 0) + running * ((since <= times) & (times < until))
    return found
