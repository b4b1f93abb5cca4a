"""qosr section 6: OSPF-QoS against flat and inverse-capacity OSPF on the MCI backbone."""

import random
from collections.abc import Iterator
from itertools import count, product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from emulation.papers import qosr_policies
from emulation.papers.findings import Bars, Check, Lines, Study, Unit, check, claim, curve, estimate
from emulation.papers.optimum import most_carried
from emulation.papers.running import StudyOptions, distinct, observe, trial_of
from emulation.plan.plan import LabPlan
from emulation.scenario.events import Event, PathCommand
from emulation.scenario.model import Trial
from emulation.topology.model import Demand
from emulation.traffic.flow import Floats, Flow
from emulation.traffic.measures import growth, summarise
from qosd.base.units import format_rate

FLAT, INVCAP, QOS = MECHANISMS = "OSPF-flat", "OSPF-invcap", "OSPF-QoS"
BOOKED = "OSPF-QoS, all reserved"
CLASSES = {"EF": 46, "AF4": 34, "AF3": 26, "AF2": 18, "AF1": 10, "default": 0}
LOW, HIGH = 36_000_000, 72_000_000
"""All sources together offer these loads, in bit/s."""

_SOURCES_OF_A_CLASS = 2  # At each router.
_STEP = 4_000_000
_LIFETIME = 5.0
_WARM_UP = 1.5
_HEAD_START = 0.1  # For a session's path to be set up.
_FRAME = 1500
_UNRESERVED = 1  # In bit/s. It books next to nothing, and still keeps a path off the links that are full.
_REFERENCE = 1_400_000_000  # Gives whole costs for 4, 5 and 7 Mbit/s.


class LoadJob(NamedTuple):
    mechanism: str
    seed: int
    load: int
    seconds: float


class LoadFigures(NamedTuple):
    loss: float
    least_loss: float
    use: float
    delay: float
    class_delays: list[float]
    warnings: list[str]


def sessions(routers: list[str], job: LoadJob) -> Iterator[Flow]:
    """Each source sends to one random router after another. Only the rate depends on the load."""
    chance, ports, end = random.Random(job.seed), count(1024), _WARM_UP + job.seconds
    sources = list(product(routers, CLASSES.values(), range(_SOURCES_OF_A_CLASS)))
    for source, dscp, _ in sources:
        start = _HEAD_START + chance.random() * _WARM_UP / 2
        while start < end:
            stop, port = min(start + 0.01 + chance.expovariate(1 / _LIFETIME), end), next(ports)
            yield Flow(
                name=str(port),
                source=source,
                target=chance.choice([each for each in routers if each != source]),
                rate=job.load // len(sources),
                start=start,
                stop=stop,
                pattern="poisson",
                size=_FRAME,
                dscp=dscp,
                port=port,
                seed=chance.getrandbits(63),
            )
            start = stop


def build_trial(job: LoadJob) -> Trial:
    network = {
        "base": "mci",
        "defaults": {"delay": "distance"},
        "qos": {"measure": job.mechanism in (QOS, BOOKED)},
        "recovery": {"enabled": False},
    }
    topology = trial_of({"topology": network, "duration": "1s"}).topology
    if job.mechanism == INVCAP:
        links = tuple(replace(link, cost=_REFERENCE // link.bandwidth) for link in topology.links)
        topology = replace(topology, links=links)
    flows, plan = tuple(sessions([each.name for each in topology.routers], job)), LabPlan(topology)
    duration, events = _WARM_UP + job.seconds, []
    for flow in flows if job.mechanism in (QOS, BOOKED) else ():
        is_ef = flow.dscp == CLASSES["EF"]
        request = {
            "command": "path-add",
            "name": flow.name,
            "to": plan.node(flow.target).address,
            "udp_port": flow.port,
            "bandwidth": flow.rate if is_ef or job.mechanism == BOOKED else _UNRESERVED,
            "guaranteed": is_ef,
        }
        events.append(Event(flow.start - _HEAD_START, PathCommand(flow.source, request)))
        if flow.stop < duration:
            removal = PathCommand(flow.source, {"command": "path-del", "name": flow.name})
            events.append(Event(flow.stop, removal))
    events.sort(key=lambda event: event.time)
    return Trial(job.mechanism, topology, job.seed, duration, 1.0, {"all": flows}, tuple(events), (), ())


def measure(job: LoadJob) -> LoadFigures:
    trial = build_trial(job)
    seen, window = observe(trial), (_WARM_UP, trial.duration)
    recorded = [(flow, seen.flows[flow.name]) for flow in trial.flows]
    whole = summarise(recorded, *window)
    links = trial.topology.links
    uses = [
        8 * growth(times, totals, np.array(window))[0] / job.seconds / links[link - 1].bandwidth
        for link, _, times, totals in seen.links
    ]
    demands = [
        Demand(source=flow.source, target=flow.target, rate=round(flow.rate * share))
        for flow in trial.flows
        if (share := (flow.stop - max(flow.start, _WARM_UP)) / job.seconds) > 0
    ]
    return LoadFigures(
        loss=whole["loss"],
        least_loss=max(1 - most_carried(trial.topology, demands) / sum(each.rate for each in demands), 0),
        use=float(np.mean(uses)),
        delay=whole["delay"],
        class_delays=[
            summarise([each for each in recorded if each[0].dscp == dscp], *window)["delay"]
            for dscp in CLASSES.values()
        ],
        warnings=seen.warnings,
    )


def study(options: StudyOptions) -> Study:
    loads = [LOW, HIGH] if options.quick else list(range(LOW - 2 * _STEP, HIGH + 1, _STEP))
    seeds, seconds = options.seeds(quick=3, full=5), options.seconds or (1 if options.quick else 20)
    jobs = [LoadJob(name, seed, load, seconds) for name in MECHANISMS for seed in seeds for load in loads]
    booked = [] if options.quick else [LoadJob(BOOKED, seed, HIGH, seconds) for seed in seeds]
    results = options.run(measure, booked + jobs)
    policies = qosr_policies.study(options)

    def values(field: str, name: str) -> Floats:
        """The axes are seed and load, and for some fields the class."""
        return np.array(
            [[getattr(results[LoadJob(name, s, x, seconds)], field) for x in loads] for s in seeds]
        )

    def excess(field: str, a: str, b: str, unit: Unit, load: int | None = None) -> Check:
        difference = values(field, a) - values(field, b)
        samples = difference[:, loads.index(load)] if load else difference.mean(axis=1)
        where = f"at {format_rate(load)}" if load else "over all loads"
        return check(f"{a} minus {b}, {where}", samples, unit)

    def cost_of_booking() -> str:
        extra = estimate(results[job].loss - results[job._replace(mechanism=QOS)].loss for job in booked)
        mean, low, high = (f"{100 * each:+.2f}" for each in (extra.mean, extra.low, extra.high))
        return f"Reserving for all six classes changes its loss by {mean} points ({low} to {high})."

    def by_load(caption: str, field: str, bound: str | None = None) -> Lines:
        curves = [curve(name, values(field, name)) for name in MECHANISMS]
        curves += [curve("optimum", values(bound, QOS))] if bound else []
        return Lines(caption, "share", curves, [load / 1e6 for load in loads], "offered Mbit/s")

    def by_class(number: int, load: int) -> Bars:
        curves = [curve(name, values("class_delays", name)[:, loads.index(load)]) for name in MECHANISMS]
        return Bars(f"Figure {number}: delay at {format_rate(load)}", "time", curves, list(CLASSES))

    return Study(
        title="qosr: pre-computed QoS routing",
        source="Zhang, Ran and Hu, Research on an OSPF-based Pre-Computational QoS Routing Extension "
        "Algorithm, sections 4 and 6.",
        method=[
            "The network is a reconstruction: the Zoo's Internetmci with parallel circuits merged and one "
            "leaf removed, which gives the paper's 18 routers and 32 links of 4, 5 and 7 Mbit/s. The paper "
            "gives no delays; ours follow from distance.",
            f"216 Poisson sources, two of each class at each router, send frames of {_FRAME} bytes, not ATM "
            f"cells. The paper gives no rates or lifetimes: each sends to a random router for {_LIFETIME:g} "
            "s on average, then to another.",
            f"{len(loads)} loads of {seconds:g} s after {_WARM_UP:g} s of warming up, with {len(seeds)} "
            "seeds. The paper has 12 loads of 180 s, which --seconds 180 runs. Its loads go from no "
            "congestion to slight congestion; ours end where the best routing begins to lose. Nothing "
            "fails, so recovery is off.",
            "OSPF-QoS asks for an explicit path by wsp for each session. As in the paper, only EF's is "
            "reserved; the others only keep off full links. A refused session follows "
            "OSPF-flat. Both baselines share flows among equal paths.",
            "All three have the same packets and the same queues, so only routing differs: EF first, then AF "
            "and default at 4 to 1. The four AF classes share one queue.",
            "The optimum is the least loss of any routing, for each pair's mean rate over the run.",
            *policies.method,
        ],
        claims=[
            claim(
                "As the load grows, OSPF-QoS loses less than both baselines (figure 5).",
                *(excess("loss", name, QOS, "share", HIGH) for name in (FLAT, INVCAP)),
                remark=cost_of_booking() if booked else "",
            ),
            claim(
                "OSPF-QoS has the highest mean link utilisation (figure 6).",
                *(excess("use", QOS, name, "share") for name in (FLAT, INVCAP)),
                remark="Longer paths raise this figure too, so it is no merit by itself.",
            ),
            claim(
                "OSPF-flat has the lowest mean link utilisation (figure 6).",
                excess("use", INVCAP, FLAT, "share"),
                remark="Inverse capacity takes some longer paths, but what it drops on the fast links is "
                "missing from the links after them.",
            ),
            claim(
                "OSPF-QoS has the lowest delay at low load (figure 7).",
                *(excess("delay", name, QOS, "time", LOW) for name in (FLAT, INVCAP)),
                remark="With short queues, distance decides, and none of the three looks at it.",
            ),
            claim(
                "OSPF-QoS has the lowest delay at twice that load (figure 8).",
                *(excess("delay", name, QOS, "time", HIGH) for name in (FLAT, INVCAP)),
                remark="This is the mean of all delivered packets. EF is first in every queue, so it can "
                "gain nothing from a longer path.",
            ),
            *policies.claims,
        ],
        charts=[
            by_load("Figure 5: loss", "loss", "least_loss"),
            by_load("Figure 6: mean link utilisation", "use"),
            by_class(7, LOW),
            by_class(8, HIGH),
            *policies.charts,
        ],
        tables=policies.tables,
        warnings=distinct(each.warnings for each in results.values()),
    )
