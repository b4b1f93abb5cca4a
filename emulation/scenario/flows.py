"""Checks a scenario's traffic against a network, and expands it into seeded flows."""

import itertools
import random

from msgspec.structs import replace

from emulation.plan.plan import LabPlan
from emulation.scenario.schema import ScenarioFile, TrafficEntry, refuse_keys
from emulation.scenario.timeline import errors_at
from emulation.traffic.flow import Flow
from qosd.base.schema import Place, SchemaError

_FIRST_PORT = 10_000


def expand_traffic(file: ScenarioFile, plan: LabPlan) -> dict[str, tuple[Flow, ...]]:
    traffic: dict[str, tuple[Flow, ...]] = {}
    names: set[str] = set()
    chosen = {entry.port for entry in file.traffic}
    ports = {
        node.name: (port for port in itertools.count(_FIRST_PORT) if port not in chosen)
        for node in plan.routers + plan.hosts
    }
    servers: set[tuple[str, int]] = set()
    for position, entry in enumerate(file.traffic):
        place = ("traffic", position)
        model = _model(entry, file.duration, place)
        flows = (
            _single(entry, model, plan, place)
            if entry.demands is None
            else _matrix(entry, model, plan, place)
        )
        flows = [part for flow in flows for part in _divided(flow, entry.flows)]
        for name in {model.name, *(flow.name for flow in flows)}:
            if name in names:
                raise SchemaError(place, f"two flows are named {name!r}; give each its own name")
            names.add(name)
        if entry.protocol == "tcp" and entry.port:
            for flow in flows:
                if (flow.target, entry.port) in servers:
                    raise SchemaError((*place, "port"), "each TCP flow to a node needs a port of its own")
                servers.add((flow.target, entry.port))
        # Seeded by name, so that adding a flow changes no other.
        traffic[model.name] = tuple(
            replace(
                flow,
                port=entry.port or next(ports[flow.target]),
                seed=random.Random(f"{file.seed} flow {flow.name}").getrandbits(63),
            )
            for flow in flows
        )
    return traffic


def _divided(flow: Flow, count: int) -> list[Flow]:
    """Each part has its own source port, so that routers can hash the parts onto different paths."""
    if count == 1:
        return [flow]
    rate = flow.rate and max(round(flow.rate / count), 1)
    return [replace(flow, name=f"{flow.name} ({number})", rate=rate) for number in range(1, count + 1)]


def _model(entry: TrafficEntry, duration: float, place: Place) -> Flow:
    """Returns a template with the values that all flows of the item share."""
    if entry.protocol == "tcp":
        refuse_keys(entry, ("pattern", "size"), "TCP", place)
    if entry.pattern != "on-off":
        refuse_keys(entry, ("on", "off"), "a pattern other than on-off", place)
    if entry.on is not None and entry.on < 0.001:
        raise SchemaError((*place, "on"), "this must be at least 1ms")
    stop = duration if entry.stop is None else entry.stop
    if not entry.start < stop <= duration:
        raise SchemaError(place, "a flow must start before it stops, and within the run's duration")
    name = entry.name or (f"{entry.source} to {entry.target}" if entry.demands is None else "demands")
    return Flow(
        name=str(name),
        source="",
        target="",
        rate=0,
        start=float(entry.start),
        stop=float(stop),
        protocol=entry.protocol,
        dscp=int(entry.dscp),
        **{
            key: value
            for key in ("pattern", "size", "on", "off")
            if (value := getattr(entry, key)) is not None
        },
    )


def _single(entry: TrafficEntry, model: Flow, plan: LabPlan, place: Place) -> list[Flow]:
    if entry.source is None or entry.target is None:
        raise SchemaError(place, "give a 'source' and a 'target', or 'demands'")
    for key, name in (("source", entry.source), ("target", entry.target)):
        with errors_at((*place, key)):
            plan.node(name)
    if entry.source == entry.target:
        raise SchemaError(place, "the source and the target must differ")
    if (entry.rate is not None or entry.protocol == "udp") and (entry.rate or 0) < 1000:
        raise SchemaError((*place, "rate"), "give a rate of at least 1kbit; write it like 3Mbit")
    return [replace(model, source=str(entry.source), target=str(entry.target), rate=int(entry.rate or 0))]


def _matrix(entry: TrafficEntry, model: Flow, plan: LabPlan, place: Place) -> list[Flow]:
    refuse_keys(entry, ("source", "target", "rate"), "'demands'", place)
    rates: dict[tuple[str, str], float] = {}
    for demand in plan.topology.demands:
        pair = demand.source, demand.target
        rates[pair] = rates.get(pair, 0) + demand.rate * (entry.demands or 0)
    series = plan.topology.demand_series
    if series and (entry.protocol == "tcp" or entry.pattern == "on-off"):
        raise SchemaError((*place, "demands"), "a series of matrices needs UDP, constant or poisson")
    profiles = {pair: [0] * len(series) for pair in rates}
    for step, matrix in enumerate(series):
        for demand in matrix:
            profiles[demand.source, demand.target][step] = demand.rate
    flows = [
        replace(
            model,
            name=f"{model.name}: {source} to {target}",
            source=source,
            target=target,
            rate=round(rate),
            profile=tuple(profiles[source, target]),
        )
        for (source, target), rate in rates.items()
        if rate >= 1
    ]
    if not flows:
        raise SchemaError((*place, "demands"), "the topology has no demands; sndlib: networks do")
    return flows
