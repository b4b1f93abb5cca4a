"""spider 4.2: S-DQRRA, Makam and Haskin, as each link and transit node of 0-2-5-6-9-13 fails."""

from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from emulation.papers.findings import Bars, Check, Study, Unit, check, claim, curve, show
from emulation.papers.running import StudyOptions, distinct, observe, trial_of
from emulation.report.page import Json
from emulation.scenario.events import PathCommand
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Floats
from emulation.traffic.measures import summarise
from emulation.traffic.records import Packets
from qosd.base.errors import UserError

WORKING, BACKUP = ["0", "2", "5", "6", "9", "13"], ["0", "1", "4", "11", "12", "13"]
MAKAM, HASKIN, SPIDER, SPIDER_NEXT = "Makam", "Haskin", "S-DQRRA", "S-DQRRA to the next router"
SCHEMES: dict[str, Json] = {
    MAKAM: {"protect": "makam", "backup_via": BACKUP},
    HASKIN: {"protect": "haskin", "backup_via": BACKUP},
    SPIDER: {"protect": "spider", "merge": "egress"},
    SPIDER_NEXT: {"protect": "spider", "merge": "next"},
}
SPIDER_MODEL = "S-DQRRA, the paper's model"
LINK_DELAY = 0.01

FailurePoint = tuple[str, ...]
"""A failure point is the two ends of a link, or one node."""
PLACES: list[FailurePoint] = [*pairwise(WORKING), *((node,) for node in WORKING[1:-1])]

_FEW_PLACES: list[FailurePoint] = [("0", "2"), ("5", "6"), ("9", "13"), ("6",)]
_START, _FAILURE, _STOP = 2.5, 3.0, 3.5
_LAB_TAIL = 1.5  # The streams go on, since a busy machine can take longer than the last 500 packets.


class RepairFigures(NamedTuple):
    restore: float
    loss: float
    reordering: float


def scenario(place: FailurePoint, seed: int, stop: float) -> Json:
    request = {"router": "0", "to": "13", "bandwidth": "20Mbit", "delay": "100ms", "via": WORKING}
    stream = {"source": "0", "target": "13", "rate": "1600kbit", "size": 200}
    return {
        "topology": {"base": "kl", "qos": {"measure": False}, "recovery": {"enabled": False}},
        "seed": seed,
        "duration": f"{stop + 0.2}s",
        "traffic": [
            {"name": name, "port": 5000 + n, "start": f"{_START}s", "stop": f"{stop}s", **stream}
            for n, name in enumerate(SCHEMES)
        ],
        "timeline": [
            *(
                {"at": f"{1 + n / 4}s", "request": {"name": name, "udp_port": 5000 + n, **request, **keys}}
                for n, (name, keys) in enumerate(SCHEMES.items())
            ),
            {"at": f"{_FAILURE}s", "fail": list(place)},
        ],
    }


def first_rerouted(packets: Packets, place: FailurePoint, failed_at: float) -> float:
    """Returns the arrival time of the first packet that had not left the repairing router at the failure."""
    links_before = WORKING.index(place[0]) - (len(place) == 1)
    arrivals = packets.between(failed_at - links_before * LINK_DELAY, np.inf).arrived
    return float(np.nanmin(arrivals, initial=np.inf))


def papers_model(place: FailurePoint) -> RepairFigures:
    """Works out S-DQRRA with no time to set up labels, and with mothers that leave at the failure.

    The first child is back when a father and a mother have crossed the shortest repair between them.
    """
    graph: nx.Graph[str] = nx.Graph([(link.ends[0], link.ends[1]) for link in load_topology("kl").links])
    if len(place) == 2:
        graph.remove_edge(place[0], place[1])
    else:
        graph.remove_node(place[0])
    repairing = WORKING[WORKING.index(place[0]) - (len(place) == 1)]
    crossing = nx.shortest_path_length(graph, repairing, WORKING[-1]) * LINK_DELAY
    # What was on the link from the repairing router is lost too.
    return RepairFigures(2 * crossing, (crossing + LINK_DELAY) / (_STOP - _START), 0.0)


def measure(job: tuple[FailurePoint, int, bool]) -> tuple[dict[str, RepairFigures], list[str]]:
    place, seed, namespaces = job
    stop = _STOP + _LAB_TAIL * namespaces
    trial = trial_of(scenario(place, seed, stop))
    seen = observe(trial, namespaces)
    if refusal := next((each.refusal for each in seen.outcomes if each.refusal), None):
        raise UserError(f"with seed {seed}, {refusal}")
    (failure,) = (each for each in seen.outcomes if not isinstance(each.event.action, PathCommand))
    figures = {SPIDER_MODEL: papers_model(place)}
    for flow in trial.flows:
        packets = seen.flows[flow.name]
        assert isinstance(packets, Packets)
        summary = summarise([(flow, packets)], _START, _STOP)
        if (restored := first_rerouted(packets, place, failure.finished)) == np.inf:
            restored = stop
            seen.warnings.append(
                f"{flow.name} never restored traffic after {'-'.join(place)} failed; the time shown is only "
                "that to the stream's end"
            )
        figures[flow.name] = RepairFigures(
            restored - failure.started, summary["loss"], summary["reordering"] or 0.0
        )
    return figures, seen.warnings


def study(options: StudyOptions) -> Study:
    seeds = options.seeds(quick=2, full=5)
    places = _FEW_PLACES if options.quick and options.namespaces else PLACES
    results = options.run(measure, [(place, seed, options.namespaces) for seed in seeds for place in places])
    first, last = places.index(PLACES[0]), places.index(("9", "13"))

    def values(field: str, scheme: str) -> Floats:
        """The axes are seed and failure point."""
        flat = [getattr(figures[scheme], field) for figures, _ in results.values()]
        return np.reshape(flat, (len(seeds), len(places)))

    def excess(field: str, a: str, b: str, unit: Unit) -> Check:
        difference = values(field, a) - values(field, b)
        return check(f"{a} minus {b}, over all places", difference.mean(axis=1), unit)

    def growth(field: str, scheme: str, unit: Unit) -> Check:
        figures = values(field, scheme)
        return check(f"{scheme}: link 9-13 minus link 0-2", figures[:, last] - figures[:, first], unit)

    def shipped(field: str, unit: Unit) -> str:
        model, ours = (show(float(values(field, name).mean()), unit) for name in (SPIDER_MODEL, SPIDER))
        return f"The model gives {model}, and the shipped repair {ours}."

    def bars(caption: str, field: str, unit: Unit) -> Bars:
        names = [f"{'link' if len(place) == 2 else 'node'} {'-'.join(place)}" for place in places]
        drawn = [*SCHEMES] if field == "reordering" else [MAKAM, HASKIN, SPIDER_MODEL, SPIDER, SPIDER_NEXT]
        return Bars(caption, unit, [curve(name, values(field, name)) for name in drawn], names)

    spreads = {name: np.ptp(values("restore", name), axis=1) for name in (MAKAM, SPIDER_MODEL)}
    return Study(
        title="S-DQRRA",
        source="Section 4.2.",
        method=[
            f"Rerouting: 1,000 packets 1 ms apart on {'-'.join(WORKING)}, with the backup "
            f"{'-'.join(BACKUP)}. After packet 500 a link or node loses its carrier; {len(places)} places, "
            f"{len(seeds)} seeds.",
            "The four schemes protect four paths side by side, so they meet the very same failure. Each "
            "reserves 20 Mbit/s, not 30, so that all fit. Links are not probed, and son's recovery is off.",
            "S-DQRRA is the paper's final form, whose mothers leave the egress. The form that merges at the "
            "router after the failure is drawn too.",
            "The paper's model has no time for setting up labels, and its mothers leave at the moment of "
            "the failure. Its time and loss are worked out from the links' delays, and the claims on them "
            "are judged by it. The shipped repair is measured: it tells the egress first, and signals the "
            "path that the child brings.",
            "Time to restore is the paper's: from the failure until the first rerouted packet arrives. In "
            "namespaces it includes the time that the command to fail takes.",
        ],
        claims=[
            claim(
                "S-DQRRA restores traffic sooner than Makam and Haskin (figure 2).",
                excess("restore", MAKAM, SPIDER_MODEL, "time"),
                excess("restore", HASKIN, SPIDER_MODEL, "time"),
                remark=f"That is under the paper's model. {shipped('restore', 'time')}",
            ),
            claim(
                "Makam and Haskin slow down with the distance from the ingress; S-DQRRA varies less "
                "(figure 2).",
                growth("restore", MAKAM, "time"),
                growth("restore", HASKIN, "time"),
                check(
                    "range over places, Makam's minus S-DQRRA's",
                    spreads[MAKAM] - spreads[SPIDER_MODEL],
                    "time",
                ),
                remark="A repair to the egress is longest when the failure is near the ingress.",
            ),
            claim(
                "Makam's loss grows with that distance, and is above Haskin's (figure 3).",
                growth("loss", MAKAM, "share"),
                excess("loss", MAKAM, HASKIN, "share"),
            ),
            claim(
                "S-DQRRA loses less than Makam (figure 3).",
                excess("loss", MAKAM, SPIDER_MODEL, "share"),
                remark=f"Packets are lost until the child is back. {shipped('loss', 'share')}",
            ),
            claim(
                "Haskin reorders more packets than the other two (figure 4).",
                excess("reordering", HASKIN, MAKAM, "share"),
                excess("reordering", HASKIN, SPIDER, "share"),
            ),
        ],
        charts=[
            bars("Figure 2: time to restore", "restore", "time"),
            bars("Figure 3: loss", "loss", "share"),
            bars("Figure 4: reordering", "reordering", "share"),
        ],
        warnings=distinct(warnings for _, warnings in results.values()),
    )
