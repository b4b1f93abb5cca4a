"""Turns what a backend observed into the figures of results.json."""

import itertools
from collections import Counter
from operator import itemgetter

import msgspec
import numpy as np

from emulation.plan.faults import Impair, SetLink, SetNode
from emulation.plan.plan import LabPlan
from emulation.report.link_use import mean_peak_use
from emulation.report.page import Json
from emulation.scenario.events import AddRouter, RunCommand, TraceStep
from emulation.scenario.expectations import judge
from emulation.scenario.model import Observations, Trial
from emulation.traffic.flow import Floats, Flow
from emulation.traffic.measures import growth, over_time, plain, summarise
from emulation.traffic.records import Packets, outages

DELAY_PERCENTILES = {"delay_p50": 0.5, "delay_p95": 0.95, "delay_p99": 0.99}

_SHARES = [*(percent / 100 for percent in range(100)), 0.995, 0.999, 1.0]
_LEAST_OUTAGE_PACKETS = 3
_MOST_OUTAGES = 20


def analyse(trial: Trial, seen: Observations) -> Json:
    plan, edges = LabPlan(trial.topology), trial.edges
    variant = {
        "name": trial.name,
        "daemons": dict(Counter(router.daemon for router in trial.topology.routers)),
        "model": seen.model,
        "origin": seen.origin,
        "edges": plain(edges),
        "warm_up": trial.warm_up,
        "traffic": [
            {"name": name, "flows": [flow.name for flow in flows], **_figures(flows, seen, trial)}
            | {"delay_distribution": _distribution(_delays(flows, seen, trial.warm_up))}
            for name, flows in trial.traffic.items()
        ],
        "flows": [_flow(flow, seen, trial) for flow in trial.flows],
        "nodes": [
            {"name": each.name, "kind": "router", "latitude": each.latitude, "longitude": each.longitude}
            for each in trial.topology.routers
        ]
        + [{"name": each.name, "kind": "host"} for each in trial.topology.hosts],
        "links": _links(trial, plan, seen),
        "phases": _phases(trial, plan),
        "control": _control(seen, edges),
        "events": _events(trial, seen),
        "router_events": [each._asdict() for each in sorted(seen.router_events)],
        "captures": [point.file for point in trial.captures],
        "expectations": judge(trial, seen),
        "fallbacks": seen.fallbacks,
        "warnings": seen.warnings,
    }
    return variant | {"peak_use": mean_peak_use(variant)}


def _figures(flows: tuple[Flow, ...], seen: Observations, trial: Trial) -> Json:
    recorded = [(flow, seen.flows[flow.name]) for flow in flows]
    summary = summarise(recorded, max(flows[0].start, trial.warm_up), flows[0].stop)
    delays = _delays(flows, seen, trial.warm_up)
    for key, share in DELAY_PERCENTILES.items():
        summary[key] = plain(np.quantile(delays, [share]))[0] if len(delays) else None
    return {"summary": summary, "series": over_time(recorded, trial.edges)}


def _delays(flows: tuple[Flow, ...], seen: Observations, since: float) -> Floats:
    """Returns the delay of each delivered packet that was sent from that time on."""
    records = (seen.flows[flow.name] for flow in flows)
    packets = (each.between(since, np.inf) for each in records if isinstance(each, Packets))
    delays = np.concatenate([[], *(each.arrived - each.sent for each in packets)])
    return np.asarray(delays[~np.isnan(delays)])


def _distribution(delays: Floats) -> Json | None:
    """Returns shares of the packets, and for each the delay that so many kept within."""
    return {"shares": _SHARES, "delays": plain(np.quantile(delays, _SHARES))} if len(delays) else None


def _flow(flow: Flow, seen: Observations, trial: Trial) -> Json:
    record = seen.flows[flow.name]
    found = outages(record) if isinstance(record, Packets) else []
    longest = sorted(found, key=lambda each: -each.packets)[:_MOST_OUTAGES]
    changes = itertools.groupby(seen.paths.get(flow.name, ()), key=lambda sample: sample.nodes)
    return {
        **msgspec.structs.asdict(flow),
        "profile": list(flow.profile),
        "description": str(flow),
        **_figures((flow,), seen, trial),
        "outages": [each._asdict() for each in sorted(longest) if each.packets >= _LEAST_OUTAGE_PACKETS],
        "paths": [
            {"time": times[0], "last_seen": times[-1], "nodes": list(nodes)}
            for nodes, samples in changes
            if (times := [sample.time for sample in samples])
        ],
    }


def _links(trial: Trial, plan: LabPlan, seen: Observations) -> list[Json]:
    edges = trial.edges
    links: list[Json] = [
        {"number": each.number, "ends": list(each.link.ends), "bandwidth": each.bandwidth, "load": {}}
        | {"cost": each.link.cost, "delay": each.link.delay}
        for each in plan.segments
    ]
    for link, node, times, totals in seen.links:
        links[link - 1]["load"][node] = plain(8 * growth(times, totals, edges) / np.diff(edges))
    for link, capacity in _capacities(trial, plan).items():
        links[link - 1]["capacity"] = capacity
    return links


def _capacities(trial: Trial, plan: LabPlan) -> dict[int, dict[str, list[float | None]]]:
    """Maps each link whose bandwidth the timeline sets to each end's mean bandwidth in every interval."""
    steps: dict[int, dict[str, list[tuple[float, float]]]] = {}
    for time, action in trial.events:
        order = action.order if isinstance(action, TraceStep) else action
        if isinstance(order, Impair) and (rate := order.changes.get("bandwidth")):
            for segment in map(plan.segment, plan.ports_towards(order.a, order.b, order.link)):
                # A host's link may have had no limit until now, and is then rated at its first one.
                initial = {end: [(0.0, segment.bandwidth or rate)] for end in segment.link.ends}
                for end, rates in steps.setdefault(segment.number, initial).items():
                    if end == order.a or not order.one_way:
                        rates.append((time, rate))

    def means(changes: list[tuple[float, float]]) -> list[float | None]:
        times, rates = np.array([*changes, (trial.duration, 0)]).T
        bits = np.cumsum([0, *(rates[:-1] * np.diff(times))])
        return plain(growth(times, bits, trial.edges) / np.diff(trial.edges))

    return {link: {end: means(changes) for end, changes in ends.items()} for link, ends in steps.items()}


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
