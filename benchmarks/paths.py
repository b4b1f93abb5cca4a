"""Measures the path algorithms: speed beside networkx, and the heuristics beside the exact answer.

python benchmarks/paths.py speed         exits with 1 when a ratio is over its target
python benchmarks/paths.py heuristics
python benchmarks/paths.py tables        requests answered from stored tables, beside computing each
"""

import argparse
import random
import sys
import time
import timeit
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import networkx

from qosd.base.units import Delay, Fraction, Rate
from qosd.cli.output import print_table
from qosd.paths.dijkstra import shortest_paths
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.paths.stored_tables import StoredTables
from qosd.paths.widest_table import WidestTable

MBIT = 1_000_000
TARGETS = {"SPF": 1.5, "QoS table": 3.0}
FREE_BANDWIDTH: dict[str, Callable[[random.Random], int]] = {
    "all equal": lambda _: 100 * MBIT,
    "three speeds": lambda rng: rng.choice([10, 100, 1000]) * MBIT,
    "all different": lambda rng: rng.randrange(100 * MBIT),
}


def random_graph(rng: random.Random, routers: int, links: int, free: Callable[[random.Random], int]) -> Graph:
    """Returns a random tree plus random links. Each direction has figures of its own."""
    pairs = {(rng.randrange(router), router) for router in range(1, routers)}
    while len(pairs) < links:
        near, far = sorted(rng.sample(range(routers), 2))
        pairs.add((near, far))
    graph = Graph()
    for router in range(routers):
        graph.add_vertex(str(router))
    for near, far in sorted(pairs):
        for source, target in ((near, far), (far, near)):
            delay, jitter, loss = rng.uniform(0.001, 0.02), rng.uniform(0, 0.005), rng.uniform(0, 0.01)
            graph.add_link(
                Link(source, target, rng.randint(1, 100), free(rng), 1000 * MBIT, delay, jitter, loss)
            )
    return graph


def for_networkx(graph: Graph) -> "networkx.DiGraph[int]":
    theirs: networkx.DiGraph[int] = networkx.DiGraph()
    theirs.add_weighted_edges_from((x.source, x.target, x.cost) for leaving in graph.links for x in leaving)
    return theirs


def best_times(graph: Graph) -> dict[str, float]:
    """Measures CPU time for one source, as the mean over 20 sources of the best of five interleaved runs."""
    theirs = for_networkx(graph)
    runs: dict[str, Callable[[int], object]] = {
        "networkx": lambda source: networkx.single_source_dijkstra(theirs, source),
        "SPF": lambda source: shortest_paths(graph, source),
        "QoS table": lambda source: WidestTable(graph, source),
    }
    sources = range(0, len(graph), len(graph) // 20)
    samples: dict[tuple[str, int], list[float]] = {(name, source): [] for source in sources for name in runs}
    for _ in range(5):
        for (name, source), times in samples.items():
            start = time.process_time()
            runs[name](source)
            times.append(time.process_time() - start)
    return {name: sum(min(samples[name, source]) for source in sources) / len(sources) for name in runs}


def speed() -> int:
    rows, missed = [], False
    for label, free in FREE_BANDWIDTH.items():
        times = best_times(random_graph(random.Random(1), 1000, 3000, free))
        ratios = {name: times[name] / times["networkx"] for name in TARGETS}
        missed |= any(ratios[name] > target for name, target in TARGETS.items())
        rows.append([label, f"{times['networkx'] * 1000:.2f} ms", *(f"{r:.2f}x" for r in ratios.values())])
    print_table(
        ["free bandwidth", "networkx", *(f"{name} (at most {x}x)" for name, x in TARGETS.items())], rows
    )
    return int(missed)


def queries(routers: int, links: int) -> Iterator[tuple[random.Random, Graph, int, int]]:
    for seed in range(100):
        rng = random.Random(seed)
        graph = random_graph(rng, routers, links, lambda rng: rng.randrange(10 * MBIT))
        for _ in range(20):
            source, target = rng.sample(range(routers), 2)
            yield rng, graph, source, target


def against_spf(name: str, request_for: Callable[[random.Random], Request]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for rng, graph, source, target in queries(100, 300):
        request = request_for(rng)
        exact = find_algorithm("spf").answer(graph, source, target, request)
        if exact.cut_short:
            sys.exit("the exact search reached its work limit, so there is nothing to compare with")
        if exact.paths:
            found = find_algorithm(name).paths(graph, source, target, request)
            counts.update(
                possible=1, found=len(found), cheapest=sum(p.cost == exact.paths[0].cost for p in found)
            )
    return counts


def four_bounds(rng: random.Random) -> Request:
    return Request(
        bandwidth=Rate(rng.randrange(2 * MBIT)),
        delay=Delay(rng.uniform(0.02, 0.06)),
        jitter=Delay(rng.uniform(0.005, 0.015)),
        loss=Fraction(rng.uniform(0.01, 0.03)),
    )


def most_on_two_paths(graph: Graph, source: int, target: int) -> int:
    """The exact answer comes from trying every pair of simple paths."""
    links = {(link.source, link.target): link for leaving in graph.links for link in leaving}
    routes = networkx.all_simple_paths(for_networkx(graph), source, target)
    paths = [Path(tuple(links[step] for step in pairwise(route))) for route in routes]
    widths = [(path.bandwidth, set(path.links)) for path in paths]
    pairs = (min([a + b, *(x.free for x in one & other)]) for (a, one), (b, other) in combinations(widths, 2))
    return max([*pairs, *(width for width, _ in widths)])


def xue_on_two_paths() -> Counter[str]:
    counts: Counter[str] = Counter()
    for rng, graph, source, target in queries(10, 18):
        request = Request(bandwidth=Rate(rng.randrange(4 * MBIT, 12 * MBIT)), max_paths=2)
        if most_on_two_paths(graph, source, target) >= request.bandwidth:
            counts.update(possible=1, found=bool(find_algorithm("xue").paths(graph, source, target, request)))
    return counts


def heuristics() -> int:
    results = {
        "h-mcop": against_spf("h-mcop", four_bounds),
        "ccpf": against_spf("ccpf", four_bounds),
        "rfc2676-classes": against_spf(
            "rfc2676-classes", lambda rng: Request(bandwidth=Rate(rng.randrange(4 * MBIT)))
        ),
        "xue, two paths": xue_on_two_paths(),
    }
    rows = [
        [name, each["possible"], f"{each['found'] / each['possible']:.1%}"] for name, each in results.items()
    ]
    print_table(["algorithm", "requests that can be met, of 2000", "found"], rows)
    h_mcop = results["h-mcop"]
    print(f"h-mcop found the cheapest path for {h_mcop['cheapest'] / h_mcop['possible']:.1%} of them.")
    return 0


def saving(name: str, routers: int) -> list[object]:
    """Times 200 requests from one source, of which those that miss the table are computed on demand."""
    rng, algorithm = random.Random(1), find_algorithm(name)
    graph = random_graph(rng, routers, 3 * routers, lambda rng: rng.randrange(10 * MBIT))
    requests = [
        (rng.randrange(1, routers), Request(bandwidth=Rate(rng.randrange(4 * MBIT)))) for _ in range(200)
    ]
    stored = StoredTables(graph, 0)
    algorithm.stored_path(stored, *requests[0])
    runs: list[Callable[[], object]] = [
        lambda: [algorithm.paths(graph, 0, *each) for each in requests],
        lambda: [
            algorithm.stored_path(stored, *each) or algorithm.paths(graph, 0, *each) for each in requests
        ],
        lambda: algorithm.stored_path(StoredTables(graph, 0), *requests[0]),
    ]
    on_demand, from_tables, renewal = (
        min(timeit.repeat(run, timer=time.process_time, repeat=3, number=1)) for run in runs
    )
    hits = sum(bool(algorithm.stored_path(stored, *each)) for each in requests) / len(requests)
    each = [f"{total / len(requests) * 1000:.3f} ms" for total in (on_demand, from_tables)]
    return [
        name,
        routers,
        *each,
        f"{on_demand / from_tables:.0f}x",
        f"{hits:.0%}",
        f"{renewal * 1000:.2f} ms",
    ]


def tables() -> int:
    rows = [saving(name, routers) for name in ("wsp", "ccpf") for routers in (50, 200)]
    print_table(
        ["algorithm", "routers", "on demand", "with tables", "saving", "from a table", "renewal"], rows
    )
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["speed", "heuristics", "tables"])
    sys.exit({"speed": speed, "heuristics": heuristics, "tables": tables}[parser.parse_args().what]())
