"""son section 3: self-organising rerouting (S) against plain reconvergence (F), after a silent failure."""

import random
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np

from emulation.papers.findings import Bars, Check, PaperClaim, Study, Unit, check, claim, curve, show
from emulation.papers.running import StudyOptions, distinct, observe, trial_of
from emulation.report.page import Json
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Floats
from emulation.traffic.records import Packets, outages

NETWORKS = {"NSFNET": "nsfnet", "CERNET2": "cernet2", "Chinanet": "zoo:Chinanet"}
"""The networks are listed from the smallest to the largest."""
KINDS = ("link", "node")
MECHANISMS: dict[str, Json] = {
    "S": {"recovery": {"fast_detection": False}},
    "F": {"qos": {"measure": False}, "recovery": {"enabled": False}},
}

_PACKETS_A_HELLO = 100
_MOST_PAIRS = 2
_FRAME = 125
_QUIET_AFTER = 3.0  # Seconds after the dead interval.
_PROBES = {"qos-state", "qos-state-ack"}


class RerouteJob(NamedTuple):
    network: str
    kind: str
    mechanism: str
    seed: int
    hello: int
    namespaces: bool


class RerouteFigures(NamedTuple):
    outage: float
    until_restored: int
    sent_once: int
    """These are the bytes until restored if each migration is sent once, as in the paper."""
    until_quiet: int
    probes: int
    warnings: list[str]


def victim(network: str, kind: str, seed: int) -> tuple[list[str], list[tuple[str, str]]]:
    """Returns what fails, and router pairs that lose all their shortest paths with it but stay connected."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_edges_from((link.ends[0], link.ends[1]) for link in load_topology(NETWORKS[network]).links)
    chance = random.Random(f"{seed} {network} {kind}")
    if kind == "link":
        bridges = set(map(frozenset, nx.bridges(graph)))
        a, b = chance.choice([each for each in graph.edges if frozenset(each) not in bridges])
        return [a, b], [(a, b)]
    crossing = {
        node: [
            (a, b)
            for a, b in combinations(graph[node], 2)
            if b not in graph[a]
            and set(graph[a]) & set(graph[b]) == {node}
            and nx.has_path(graph.subgraph(set(graph) - {node}), a, b)
        ]
        for node in graph
    }
    node = chance.choice([each for each, pairs in crossing.items() if pairs])
    return [node], crossing[node][:_MOST_PAIRS]


def scenario(job: RerouteJob) -> Json:
    failing, pairs = victim(job.network, job.kind, job.seed)
    # At any phase of the Hellos, and after the first backups and measured figures are out.
    at = 3 + random.Random(f"{job.seed} {job.network}").random() * job.hello
    stream = {"rate": f"{8 * _FRAME * _PACKETS_A_HELLO // job.hello}bit", "size": _FRAME}
    return {
        "topology": {
            "base": NETWORKS[job.network],
            "hello": job.hello,
            "dead": 4 * job.hello,
            **MECHANISMS[job.mechanism],
        },
        "seed": job.seed,
        "duration": f"{at + 4 * job.hello + _QUIET_AFTER:.3f}s",
        "traffic": [{"source": a, "target": b, **stream} for pair in pairs for a, b in (pair, pair[::-1])],
        "timeline": [{"at": f"{at:.3f}s", "fail": failing, "silent": True}],
    }


def measure(job: RerouteJob) -> RerouteFigures:
    trial = trial_of(scenario(job))
    seen = observe(trial, job.namespaces)
    failed = seen.outcomes[0].started
    gaps = [gap for each in seen.flows.values() if isinstance(each, Packets) for gap in outages(each)]
    restored = max((gap.start + gap.duration for gap in gaps), default=failed)
    after = [each for each in seen.control if failed <= each.time < trial.duration and each.type != "hello"]
    rerouting = [each for each in after if each.type not in _PROBES]
    unrestored = [
        f"{job.mechanism} did not restore traffic after a {job.kind} failure in {job.network}, seed "
        f"{job.seed}"
    ]
    return RerouteFigures(
        outage=restored - failed,
        until_restored=sum(each.size for each in rerouting if each.time <= restored),
        sent_once=sum(each.size for each in rerouting if each.time <= restored and not each.repeated),
        until_quiet=sum(each.size for each in rerouting),
        probes=sum(each.size for each in after if each.type in _PROBES),
        warnings=seen.warnings + ([] if all(gap.recovered for gap in gaps) else unrestored),
    )


class _Results:
    def __init__(self, options: StudyOptions) -> None:
        self.seeds = options.seeds(quick=3, full=8)
        self.hello = 1 if options.quick and options.namespaces else 10
        self.networks = list(NETWORKS)[: (1 if options.namespaces else 2) if options.quick else None]
        jobs = [
            RerouteJob(network, kind, mechanism, seed, self.hello, options.namespaces)
            for kind in KINDS
            for mechanism in MECHANISMS
            for seed in self.seeds
            for network in self.networks
        ]
        self.figures = options.run(measure, jobs)

    def values(self, field: str, kind: str, mechanism: str) -> Floats:
        """The axes are seed and network."""
        flat = [
            getattr(figures, field)
            for job, figures in self.figures.items()
            if (job.kind, job.mechanism) == (kind, mechanism)
        ]
        return np.reshape(flat, (len(self.seeds), len(self.networks)))

    def saving(self, field: str, kind: str) -> Floats:
        return self.values(field, kind, "F") - self.values(field, kind, "S")

    def savings(self, field: str, unit: Unit, over: float = 0.0) -> list[Check]:
        return [
            check(f"{kind} failure, F minus S", self.saving(field, kind).mean(axis=1), unit, "over", over)
            for kind in KINDS
        ]

    def bars(self, caption: str, field: str, kind: str, unit: Unit) -> Bars:
        curves = [curve(name, self.values(field, kind, name)) for name in MECHANISMS]
        if field == "sent_once":
            curves.append(curve("S with qosd's repeats", self.values("until_restored", kind, "S")))
        return Bars(caption, unit, curves, self.networks)


def study(options: StudyOptions) -> Study:
    results = _Results(options)
    hello, bars = results.hello, results.bars
    return Study(
        title="son: self-organising rerouting",
        source="Wang, Wang and Huang, QoS rerouting mechanism for SON, section 3.",
        method=[
            "S is qosd without fast detection, so that it finds a failure by missed Hellos, as in the paper. "
            f"F is qosd without measurement and recovery. Hello is {hello} s and dead "
            f"{4 * hello} s (the paper's: 10 and 40). Each of {len(results.seeds)} seeds fails one random "
            f"link and one random node silently, at a random moment, in {', '.join(results.networks)}.",
            "The paper's maps are not available. NSFNET is SNDlib's nobel-us (14 routers), and CERNET2 "
            "(20) is from public edge lists. No map of UNICOM was found: the Zoo's Chinanet (38) is a "
            "stand-in, and a quick run leaves it out.",
            "Streams run both ways across the failure, between routers that stay connected but lose every "
            f"shortest path, with {_PACKETS_A_HELLO} packets to a Hello interval. The time is from the "
            "failure to the last lost packet of any stream.",
            "The paper sends each migration once, and qosd repeats it in case it is lost. The claims on "
            "bytes until restored leave the repeats out, except in namespaces.",
            "The paper's 20 s and 40 s count from the last Hello heard. Ours count from the failure, up to "
            "a Hello interval later. S needs both ends to notice, while for F the first is enough, so the "
            "gap between them is under two intervals.",
            "Bytes are whole frames on all links, without Hellos and QoSstate probes. The paper does not "
            "count those either; the probes are drawn separately.",
            f"All counts as quiet {_QUIET_AFTER:g} s after the dead interval has passed since the failure.",
        ],
        claims=_claims(results),
        charts=[
            bars("Figure 10: bytes until restored, link failure", "sent_once", "link", "bytes"),
            bars("Figure 11: bytes until restored, node failure", "sent_once", "node", "bytes"),
            bars("Figure 12: time, link failure", "outage", "link", "time"),
            bars("Figure 13: time, node failure", "outage", "node", "time"),
            bars("Bytes until all is quiet, link failure", "until_quiet", "link", "bytes"),
            bars("Bytes until all is quiet, node failure", "until_quiet", "node", "bytes"),
            bars("Bytes of probes in that time, link failure", "probes", "link", "bytes"),
        ],
        warnings=distinct(each.warnings for each in results.figures.values()),
    )


def _claims(results: _Results) -> list[PaperClaim]:
    hello = results.hello

    def outage(kind: str, mechanism: str) -> Floats:
        return results.values("outage", kind, mechanism)

    link_bytes, node_bytes = results.savings("sent_once", "bytes")
    once, shipped = (
        show(float(results.values(field, "node", "S").mean()), "bytes")
        for field in ("sent_once", "until_restored")
    )
    longer = {name: (outage("node", name) - outage("link", name)).mean(axis=1) for name in MECHANISMS}
    claims = [
        claim(
            "S restores traffic in about two Hello intervals, and F in about four (figures 12, 13).",
            *(
                check(f"{kind} failure, S", outage(kind, "S").mean(axis=1), "time", "under", 2.1 * hello)
                for kind in KINDS
            ),
            *results.savings("outage", "time", over=hello),
        ),
        claim("After a link failure, S sends fewer bytes until traffic is restored (figure 10).", link_bytes),
        claim(
            "So it does after a node failure (figure 11).",
            node_bytes,
            remark=f"With each migration sent once, S sends {once}. With qosd's repeats it sends {shipped}.",
        ),
        claim(
            "S also sends fewer bytes until all is quiet (our stricter reading).",
            *results.savings("until_quiet", "bytes"),
            remark="OSPF still drops the neighbour and floods, so S sends what F does. It also renews its "
            "migrations until then, and advertises new detours and link figures.",
        ),
        claim(
            "A node failure takes a little longer than a link failure (figures 12, 13).",
            *(check(f"{name}: node minus link", each, "time") for name, each in longer.items()),
            remark="The time since the last Hello outweighs all else, here and as the network grows.",
        ),
    ]
    if len(results.networks) == len(NETWORKS):
        savings = {kind: results.saving("sent_once", kind) for kind in KINDS}
        growths = {kind: each[:, -1] - each[:, 0] for kind, each in savings.items()}
        claims += [
            claim(
                "S's bytes grow more slowly with the network than F's (figures 10, 11).",
                *(
                    check(f"{kind} failure: saving in Chinanet minus in NSFNET", growths[kind], "bytes")
                    for kind in KINDS
                ),
            ),
            claim(
                "Both take longer in a larger network (figures 12, 13).",
                *(
                    check(f"{name}: Chinanet minus NSFNET", both[:, -1] - both[:, 0], "time")
                    for name in MECHANISMS
                    for both in [(outage("link", name) + outage("node", name)) / 2]
                ),
            ),
        ]
    return claims
