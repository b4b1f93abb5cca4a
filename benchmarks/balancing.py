"""Balancing against the optimum in virtual time, and what it costs. docs/balancing.md has the results.

python -m benchmarks.balancing optimum repetita/*.graph sndlib:pdh
python -m benchmarks.balancing cost 50 200
"""

import argparse
import itertools
import random
import statistics
import time
from collections import Counter

import networkx as nx
from msgspec.structs import replace

from emulation.papers.baselines import at_load
from emulation.papers.optimum import lowest_peak
from emulation.sim.capture import frame_size
from emulation.sim.matrix_run import MatrixRun
from emulation.sim.network import Network
from emulation.sim.sweep import sweep
from emulation.topology.model import Demand, Link, Router, Topology
from emulation.topology.sources import load_topology
from packets.codepoints import PacketType
from qosd.config.lsp import EngineeringSettings
from qosd.lsp.balance import solver
from qosd.qos.load import SAMPLE_INTERVAL

BALANCE = EngineeringSettings(method="balance")
NEAR = 1.10


def against_the_optimum(job):
    """Runs for 60 s, watches for 30 s more, and then cuts the busiest link that is no bridge."""
    spec, load = job
    topology = replace(at_load(load_topology(spec), load), engineering=BALANCE)
    run = MatrixRun(Network(topology, 1))
    run.offer(topology.demands)
    first, later = run.run(60), run.run(30)
    graph = nx.MultiGraph([link.ends for link in topology.links])
    bridges = set(map(frozenset, nx.bridges(graph)))
    wire = max(
        (each for each in run.network.wires if frozenset(each.segment.link.ends) not in bridges),
        key=lambda each: max(end.sent for end in each.ends) / each.bandwidth,
    )
    left = tuple(link for number, link in enumerate(topology.links, 1) if number != wire.segment.number)
    new_optimum = lowest_peak(replace(topology, links=left), topology.demands)
    run.network.set_link(*wire.segment.link.ends, "carrier", wire.segment.number)
    after = run.run(15)
    return {
        "OSPF": first[0].peak / load,
        "at 60 s": first[-1].peak / load,
        "seconds": seconds_until_near(first, load),
        "on the way, over OSPF": max(each.peak_in_between for each in first) / first[0].peak,
        "lost": 1 - first[-1].carried / sum(each.rate for each in topology.demands),
        "changes": first[-1].path_changes / len(topology.demands),
        "later changes": later[-1].path_changes - first[-1].path_changes,
        "15 s after a cut": after[-1].peak / new_optimum,
        "seconds after a cut": seconds_until_near(after, new_optimum),
    }


def seconds_until_near(samples, optimum):
    far = [number for number, each in enumerate(samples, 1) if each.peak > NEAR * optimum]
    return (far[-1] + 1) * SAMPLE_INTERVAL if far else 0


def print_optimum(specs, loads):
    jobs = list(itertools.product(specs, loads))
    results = sweep(against_the_optimum, jobs)
    print("instance", "load", *results[0], sep="\t")
    for (spec, load), result in zip(jobs, results, strict=True):
        print(spec.rpartition("/")[2], load, *(f"{each:.3f}" for each in result.values()), sep="\t")
    for summary in (statistics.median, max):
        figures = (summary(result[key] for result in results) for key in results[0])
        print(summary.__name__, "", *(f"{each:.3f}" for each in figures), sep="\t")


def gravity_network(routers):
    """A small-world network of degree 4, with a demand between every two routers."""
    chance, graph = random.Random(1), nx.connected_watts_strogatz_graph(routers, 4, 0.2, seed=1)
    mass = [chance.expovariate(1) for _ in graph]
    unit = 2e9 / routers / nx.average_shortest_path_length(graph) / 2
    return Topology(
        name="gravity",
        routers=tuple(Router(name=str(each)) for each in graph),
        links=tuple(Link(ends=(str(a), str(b)), bandwidth=10**9) for a, b in graph.edges),
        demands=tuple(
            Demand(source=str(a), target=str(b), rate=round(unit * mass[a] * mass[b]))
            for a, b in itertools.permutations(graph, 2)
        ),
    )


def print_cost(routers, method):
    """The routers' CPU time leaves out the solver and the fluid model, and includes the simulator's own."""
    topology = replace(gravity_network(routers), engineering=BALANCE if method == "balance" else None)
    run, spent, solutions = MatrixRun(Network(topology, 1)), Counter(), []

    def timed(name, function):
        def call(*arguments):
            started = time.process_time()
            result = function(*arguments)
            spent[name] += (took := time.process_time() - started)
            if name == "solver":
                solutions.append((took, sum(map(len, result.plan))))
            return result

        return call

    def count(_, packet):
        if packet.data[1] in (PacketType.LINK_STATE_UPDATE, PacketType.LINK_STATE_ACK):
            spent["bits"] += 8 * frame_size(packet)

    network, solve = run.network, solver.solve
    network.taps.append(count)
    network.fluid.carry, network.run = timed("fluid", network.fluid.carry), timed("all", network.run)
    solver.solve = timed("solver", solve)
    run.offer(topology.demands)
    for phase, seconds in (("from a standing start", 40), ("steady", 20)):
        spent.clear()
        samples = run.run(seconds)
        flooding = spent["bits"] / seconds / (2 * len(topology.links))
        cpu = (spent["all"] - spent["fluid"] - spent["solver"]) / seconds / routers
        print(
            f"{routers} routers, {method}, {seconds} s {phase}: flooding {flooding:,.0f} bit/s a link and "
            f"direction, {cpu:.2%} of a core a router, peak {samples[0].peak:.3f} to {samples[-1].peak:.3f}",
            flush=True,
        )
    solver.solve = solve
    if solutions:
        print("seconds of each solution, and bytes of its plan:", *(f"{a:.2f} {b:,};" for a, b in solutions))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    optimum = commands.add_parser("optimum")
    optimum.add_argument("topologies", nargs="+")
    optimum.add_argument("--loads", type=float, nargs="+", default=[0.9, 0.45], help="the optimum's peak use")
    cost = commands.add_parser("cost")
    cost.add_argument("routers", type=int, nargs="+")
    cost.add_argument("--methods", nargs="+", choices=["none", "balance"], default=["none", "balance"])
    arguments = parser.parse_args()
    if arguments.command == "optimum":
        print_optimum(arguments.topologies, arguments.loads)
    else:
        for routers, method in itertools.product(arguments.routers, arguments.methods):
            print_cost(routers, method)


if __name__ == "__main__":
    main()
