"""Turns what a backend observed into the figures of results.json."""

import itertools
from collections import Counter
from operator import itemgetter

import msgspec
import numpy as np

from emulation.plan.faults import Impair, SetLink, SetNode
from emulation.plan.plan import LabPlan
from emulation.report.page import Json
from emulation.scenario.events import AddRouter, RunCommand
from emulation.scenario.expectations import judge
from emulation.scenario.model import Observations, Trial
from emulation.traffic.flow import Floats, Flow
from emulation.traffic.measures import growth, over_time, plain, summarise
from emulation.traffic.records import Packets, outages

_LEAST_OUTAGE_PACKETS = 3
_MOST_OUTAGES = 20


def analyse(trial: Trial, seen: Observations) -> Json:
    plan, edges = LabPlan(trial.topology), trial.edges
    return {
        "name": trial.name,
        "daemons": dict(Counter(router.daemon for router in trial.topology.routers)),
        "model": seen.model,
        "origin": seen.origin,
        "edges": plain(edges),
        "traffic": [
            {"name": name, "flows": [flow.name for flow in flows], **_figures(flows, seen, edges)}
            for name, flows in trial.traffic.items()
        ],
        "flows": [_flow(flow, seen, edges) for flow in trial.flows],
        "nodes": [
            {"name": each.name, "kind": "router", "latitude": each.latitude, "longitude": each.longitude}
            for each in trial.topology.routers
        ]
        + [{"name": each.name, "kind": "host"} for each in trial.topology.hosts],
        "links": _links(plan, seen, edges),
        "phases": _phases(trial, plan),
        "control": _control(seen, edges),
        "events": _events(trial, seen),
        "router_events": [each._asdict() for each in sorted(seen.router_events)],
        "captures": [point.file for point in trial.captures],
        "expectations": judge(trial, seen),
        "warnings": seen.warnings,
    }


def _figures(flows: tuple[Flow, ...], seen: Observations, edges: Floats) -> Json:
    recorded = [(flow, seen.flows[flow.name]) for flow in flows]
    summary = summarise(recorded, flows[0].start, flows[0].stop)
    return {"summary": summary, "series": over_time(recorded, edges)}


def _flow(flow: Flow, seen: Observations, edges: Floats) -> Json:
    record = seen.flows[flow.name]
    found = outages(record) if isinstance(record, Packets) else []
    longest = sorted(found, key=lambda each: -each.packets)[:_MOST_OUTAGES]
    changes = itertools.groupby(seen.paths.get(flow.name, ()), key=lambda sample: sample.nodes)
    return {
        **msgspec.structs.asdict(flow),
        "description": str(flow),
        **_figures((flow,), seen, edges),
        "outages": [each._asdict() for each in sorted(longest) if each.packets >= _LEAST_OUTAGE_PACKETS],
        "paths": [
            {"time": times[0], "last_seen": times[-1], "nodes": list(nodes)}
            for nodes, samples in changes
            if (times := [sample.time for sample in samples])
        ],
    }


def _links(plan: LabPlan, seen: Observations, edges: Floats) -> list[Json]:
    links: list[Json] = [
        {"number": each.number, "ends": list(each.link.ends), "bandwidth": each.bandwidth, "load": {}}
        for each in plan.segments
    ]
    for link, node, times, totals in seen.links:
        links[link - 1]["load"][node] = plain(8 * growth(times, totals, edges) / np.diff(edges))
    return links


def _control(seen: Observations, edges: Floats) -> Json:
    during = [packet for packet in seen.control if edges[0] <= packet.time < edges[-1]]
    types: dict[str, dict[str, int]] = {}
    for packet in during:
        totals = types.setdefault(packet.type, {"packets": 0, "bytes": 0})
        totals["packets"] += 1
        totals["bytes"] += packet.size
    sizes = np.histogram([each.time for each in during], edges, weights=[each.size for each in during])[0]
    return {"types": dict(sorted(types.items())), "rate": plain(8 * sizes / np.diff(edges))}


def _phases(trial: Trial, plan: LabPlan) -> list[Json]:
    """Returns the phases between events, each with its failures and its changed bandwidths."""
    traffic_changes = _traffic_changes(trial)
    events = [event for event in trial.events if event.is_reported]
    times = sorted(
        {0.0, trial.duration, *(event.time for event in events), *(time for time, _ in traffic_changes)}
    )
    nodes = set(trial.added_routers)
    links: set[int] = set()
    bandwidths: dict[str, float] = {}
    phases = []
    for start, stop in itertools.pairwise(times):
        actions = [action for time, action in events if time == start]
        for action in actions:
            match action:
                case SetLink() | Impair():
                    numbers = {port.link for port in plan.ports_towards(action.a, action.b, action.link)}
                    if isinstance(action, SetLink):
                        links = links | numbers if action.failure else links - numbers
                    elif rate := action.changes.get("bandwidth"):
                        bandwidths = bandwidths | dict.fromkeys(map(str, numbers), rate)
                case SetNode(failure="carrier" | "silent"):
                    nodes.add(action.name)
                case SetNode() | AddRouter():
                    nodes.discard(action.name)
        state = {"failed_nodes": sorted(nodes), "failed_links": sorted(links), "bandwidths": bandwidths}
        after = [*map(str, actions), *(text for time, text in traffic_changes if time == start)]
        phases.append({"start": start, "stop": stop, "after": after, **state})
    return phases


def _events(trial: Trial, seen: Observations) -> list[Json]:
    """An event was due at `time`, and was carried out from `started` to `finished`."""
    rows = [
        {
            "time": event.time,
            "text": str(event.action),
            "started": started,
            "finished": finished,
            "refusal": refusal,
        }
        | ({"output": seen.outputs[event.action]} if isinstance(event.action, RunCommand) else {})
        for event, started, finished, refusal in seen.outcomes
        if event.is_reported
    ]
    rows += [
        {"time": time, "text": text, "started": time, "finished": time, "refusal": None}
        for time, text in _traffic_changes(trial)
    ]
    return sorted(rows, key=itemgetter("time"))


def _traffic_changes(trial: Trial) -> list[tuple[float, str]]:
    return [
        (time, f"{name} {verb}")
        for name, flows in trial.traffic.items()
        for time, verb in ((flows[0].start, "starts"), (flows[0].stop, "stops"))
        if 0 < time < trial.duration
    ]
