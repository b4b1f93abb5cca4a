"""ccpf section 3: CCPF against RFC 2676's per-class Dijkstra and QoS-BF, on random graphs."""

import random
import time
import timeit
from collections.abc import Callable
from functools import partial
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

import networkx as nx
import numpy as np
from msgspec.structs import replace

from emulation.papers.findings import (
    Check,
    Lines,
    PaperClaim,
    Study,
    StudyTable,
    Unit,
    check,
    check_over_choices,
    claim,
    curve,
)
from emulation.papers.running import StudyOptions
from emulation.topology.graph import build_graph
from emulation.topology.model import Link, Router, Topology
from emulation.traffic.flow import Floats
from qosd.base.units import format_rate
from qosd.paths.ccpf import Ccpf
from qosd.paths.constraints import prune
from qosd.paths.dijkstra import lightest_paths
from qosd.paths.graph import Graph, Path
from qosd.paths.qos_bf import fastest_within
from qosd.paths.request import Request
from qosd.paths.search import path_of

CCPF, OSPF = "CCPF", "RFC 2676"
HOP_BOUNDS = {f"QoS-BF, {hops} hops": hops for hops in (2, 6)}
ALGORITHMS = CCPF, OSPF, *HOP_BOUNDS
BANDS = Request().bands
CAPACITIES = (10_000_000, 100_000_000)
SOURCES = 10
MEAN_DEGREE = 11
"""With it CCPF's success is that of the paper's table 1, which has 22 paths of 30."""

Lookup = Callable[[int], Path | None]


class AlgorithmFigures(NamedTuple):
    time: float
    success: float
    bottleneck: float
    """A band that has no path counts as 0, or failing more often would raise the mean."""
    sharing: float
    """Among destinations with paths in two or more bands, this share has two paths with a common link."""
    top_success: float


def _ccpf(graph: Graph, source: int) -> list[Lookup]:
    return [tree.path for tree in Ccpf("ccpf").band_trees(graph, source, Request())]


def _rfc2676(graph: Graph, source: int) -> list[Lookup]:
    return [lightest_paths(prune(graph, Request(bandwidth=band)), source, graph.hops).path for band in BANDS]


def _qos_bf(most_hops: int, graph: Graph, source: int) -> list[Lookup]:
    def one_run(request: Request) -> Lookup:
        best = fastest_within(prune(graph, request), source, most_hops)
        return lambda target: path_of(best[target][1]) if target in best else None

    return [one_run(Request(bandwidth=band)) for band in BANDS]


_TABLES: dict[str, Callable[[Graph, int], list[Lookup]]] = {CCPF: _ccpf, OSPF: _rfc2676}
_TABLES |= {name: partial(_qos_bf, hops) for name, hops in HOP_BOUNDS.items()}


def random_graph(size: int, capacity: int, seed: int) -> Graph:
    chance, routers = random.Random(f"{seed} {size}"), tuple(Router(name=str(n)) for n in range(size))
    edges = nx.gnm_random_graph(size, size * MEAN_DEGREE // 2, chance).edges
    wires = tuple(Link(ends=(str(a), str(b))) for a, b in edges)
    graph = build_graph(Topology(name="random", routers=routers, links=wires))
    drawn: dict[int, tuple[int, float]] = {}
    for links in graph.links:
        for n, link in enumerate(links):
            draw = round(chance.random() * capacity), chance.uniform(0.001, 0.01)
            free, delay = drawn.setdefault(link.port, draw)
            links[n] = replace(link, capacity=capacity, free=free, delay=delay)
    return graph


def measure(job: tuple[int, int, int]) -> dict[str, AlgorithmFigures]:
    graph = random_graph(*job)
    sources = random.Random(job[2]).sample(range(len(graph)), SOURCES)
    figures = {}
    for name, compute in _TABLES.items():
        tables = [compute(graph, source) for source in sources]
        # Warm, and without the garbage collector, so that the order of the algorithms does not matter.
        timers = (
            timeit.Timer(partial(compute, graph, source), timer=time.process_time) for source in sources
        )
        spent = sum(timer.timeit(1) for timer in timers)
        rows = [
            [look_up(target) for look_up in table]
            for source, table in zip(sources, tables, strict=True)
            for target in range(len(graph))
            if target != source
        ]
        found = [[path for path in row if path] for row in rows]
        shared = [
            any(not set(a.links).isdisjoint(b.links) for a, b in combinations(paths, 2))
            for paths in found
            if len(paths) > 1
        ]
        figures[name] = AlgorithmFigures(
            time=spent / SOURCES,
            success=fmean(map(len, found)) / len(BANDS),
            bottleneck=fmean(path.bandwidth if path else 0 for row in rows for path in row),
            sharing=fmean(shared or [0]),
            top_success=fmean(row[-1] is not None for row in rows),
        )
    return figures


def study(options: StudyOptions) -> Study:
    sizes, seeds = list(range(20, 201, 60 if options.quick else 20)), options.seeds(quick=5, full=20)
    jobs = [(size, capacity, seed) for capacity in CAPACITIES for seed in seeds for size in sizes]
    results = options.run(measure, jobs)

    def values(field: str, algorithm: str) -> Floats:
        """The axes are capacity, seed and size."""
        flat = [getattr(results[job][algorithm], field) for job in jobs]
        return np.reshape(flat, (len(CAPACITIES), len(seeds), len(sizes)))

    panels: list[tuple[str, str, Unit]] = [
        ("2(a): time for one source", "time", "time"),
        ("2(b): success", "success", "share"),
        ("2(c): mean bottleneck", "bottleneck", "rate"),
    ]
    return Study(
        title="ccpf: classified pre-computation",
        source="Feng, Zhou and Gu, A Classified Pre-Computed QoS Routing Algorithm, section 3.",
        method=[
            f"Graphs of {', '.join(map(str, sizes))} routers, with {SOURCES} sources each and {len(seeds)} "
            "seeds. The paper does not say how its graphs are made. Ours are uniformly random, with a mean "
            f"degree of {MEAN_DEGREE}, at which CCPF finds as many paths as in table 1 (73%). All algorithms "
            "get the same graphs, which in the paper they did not.",
            "The paper states free bandwidth of up to 100 Mbit/s, but its table 1 fits about 10. Both are "
            "drawn, and the claims are judged at 10. Each link has that capacity, and a uniform share of it "
            "free.",
            "QoS-BF's hop bound and the delays are not given. We take 1 to 10 ms, and a tight and a loose "
            "bound. A claim that turns on the bound is undecided.",
            "In the mean bottleneck, a band that has no path counts as 0.",
            "Success is not defined. We count the destinations and bands for which that band's own table has "
            "a path, as table 1 does. In service, CCPF then falls back on a higher band.",
            "Time is the CPU time of the shipped Python for all three bands, and is not the same in each "
            "run. No routers run: the paper compares algorithms alone.",
        ],
        claims=_claims(values),
        charts=[
            Lines(
                f"Figure {caption}, up to {format_rate(capacity)} free",
                unit,
                [curve(name, values(field, name)[n]) for name in ALGORITHMS],
                list(map(float, sizes)),
                "routers",
            )
            for caption, field, unit in panels
            for n, capacity in enumerate(CAPACITIES)
        ],
        tables=[_table_1(sizes, capacity, seeds[0]) for capacity in CAPACITIES],
    )


def _claims(values: Callable[[str, str], Floats]) -> list[PaperClaim]:
    """Judges the claims at the capacity that fits table 1."""

    def mean(field: str, algorithm: str) -> Floats:
        return np.asarray(values(field, algorithm)[0].mean(axis=1))

    def lead(field: str, a: str, b: str, unit: Unit) -> Check:
        return check(f"{field}: {a} minus {b}", mean(field, a) - mean(field, b), unit)

    def for_any_bound(quantity: str, samples: Callable[[str], Floats], unit: Unit) -> Check:
        bounds = " to ".join(map(str, HOP_BOUNDS.values()))
        return check_over_choices(f"{quantity}, with {bounds} hops", map(samples, HOP_BOUNDS), unit)

    def fall(algorithm: str) -> Floats:
        success = values("success", algorithm)[0]
        return np.asarray(success[:, 0] - success[:, -1])

    top = np.abs(values("top_success", CCPF) - values("top_success", OSPF)).mean(axis=(0, 2))
    return [
        claim(
            "RFC 2676 is faster than CCPF.",
            lead("time", CCPF, OSPF, "time"),
            remark="CCPF's bands divide the links among three searches. RFC 2676 searches the wide links "
            "three times.",
        ),
        claim(
            "CCPF is faster than QoS-BF.",
            for_any_bound(
                "time: QoS-BF minus CCPF", lambda bf: mean("time", bf) - mean("time", CCPF), "time"
            ),
        ),
        claim(
            "CCPF succeeds more often than QoS-BF.",
            for_any_bound(
                "success: CCPF minus QoS-BF", lambda bf: mean("success", CCPF) - mean("success", bf), "share"
            ),
            remark="QoS-BF may use every link that is wide enough, so this turns on its hop bound.",
        ),
        claim(
            "QoS-BF succeeds less often as the network grows.",
            for_any_bound("success in the smallest minus in the largest", fall, "share"),
            remark="It loses only the destinations that are beyond its hop bound.",
        ),
        claim(
            "RFC 2676 succeeds more often than CCPF.",
            lead("success", OSPF, CCPF, "share"),
            remark="Each of its classes may use all the links of CCPF's band, and more.",
            evidence=False,
        ),
        claim(
            "CCPF's top band finds a path whenever RFC 2676's top class does.",
            check("difference in success", top, "share", "at most"),
            remark="Both have the same links.",
            evidence=False,
        ),
        claim(
            "CCPF's three paths share no link, while RFC 2676's often do.",
            check("destinations where CCPF's share one", mean("sharing", CCPF), "share", "at most"),
            check("where RFC 2676's do", mean("sharing", OSPF), "share", "over", 0.5),
            remark="No link is in two bands.",
            evidence=False,
        ),
    ]


def _table_1(sizes: list[int], capacity: int, seed: int) -> StudyTable:
    labels = ["CCPF, R1 to R2", "CCPF, R2 to R3", "CCPF, from R3", *(f"RFC 2676, from R{n}" for n in "123")]
    rows = [[label] for label in labels]
    for size in sizes:
        graph = random_graph(size, capacity, seed)
        source, target = random.Random(f"{seed} {size} pair").sample(range(size), 2)
        for row, look_up in zip(rows, _ccpf(graph, source) + _rfc2676(graph, source), strict=True):
            path = look_up(target)
            row.append(f"{path.bandwidth // 1000}-{graph.hop_count(path)}" if path else "")
    caption = (
        f"Table 1: bottleneck in kbit/s and hops for one random pair, up to {format_rate(capacity)} free"
    )
    return StudyTable(caption, ["routers", *map(str, sizes)], rows)
