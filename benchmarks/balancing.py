"""Balancing against the optimum in virtual time, and what it costs. docs/balancing.md has the results.

python -m benchmarks.balancing optimum repetita/*.graph sndlib:pdh --load 0.9 --cut
python -m benchmarks.balancing cost 50 200
python -m benchmarks.balancing solver 50 200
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
from emulation.topology.matrices import scaled
from emulation.topology.model import Demand, Link, Router, Topology
from emulation.topology.sources import load_topology
from packets.codepoints import PacketType
from qosd.config.lsp import EngineeringSettings
from qosd.lsp.balance import solver
from qosd.lsp.balance.lsas import labels_of, pack
from qosd.lsp.balance.measurement import Report
from qosd.lsp.balance.problem import DemandKey, Problem
from qosd.paths import graph
from qosd.qos.load import SAMPLE_INTERVAL

BALANCE = EngineeringSettings(method="balance")
NEAR = 1.10
_EDGE = 50  # The fluid model is too slow for a full matrix on 200 routers.


def against_the_optimum(job):
    spec, load, cut = job
    topology = replace(at_load(load_topology(spec), load), engineering=BALANCE)
    run = MatrixRun(Network(topology, 1))
    run.offer(topology.demands)
    early, late = run.run(10), run.run(50)
    return {
        "OSPF": early[0].peak / load,
        "at 60 s": late[-1].peak / load,
        "seconds": seconds_until_near(early + late, load),
        "on the way, over OSPF": max(each.peak_in_between for each in early + late) / early[0].peak,
        "lost": 1 - late[-1].carried / sum(each.rate for each in topology.demands),
        "changes a demand": late[-1].path_changes / len(topology.demands),
        "changes after 10 s": late[-1].path_changes - early[-1].path_changes,
        **(after_a_cut(run, topology) if cut else {}),
    }


def after_a_cut(run, topology):
    """Cuts the busiest link that is no bridge."""
    bridges = set(map(frozenset, nx.bridges(nx.MultiGraph([link.ends for link in topology.links]))))
    wire = max(
        (each for each in run.network.wires if frozenset(each.segment.link.ends) not in bridges),
        key=lambda each: max(end.sent for end in each.ends) / each.bandwidth,
    )
    left = tuple(link for number, link in enumerate(topology.links, 1) if number != wire.segment.number)
    optimum = lowest_peak(replace(topology, links=left), topology.demands)
    run.network.set_link(*wire.segment.link.ends, "carrier", wire.segment.number)
    samples = run.run(15)
    return {
        "15 s after a cut": samples[-1].peak / optimum,
        "seconds after a cut": seconds_until_near(samples, optimum),
    }


def seconds_until_near(samples, optimum):
    far = [number for number, each in enumerate(samples, 1) if each.peak > NEAR * optimum]
    return (far[-1] + 1) * SAMPLE_INTERVAL if far else 0


def print_optimum(specs, load, cut):
    jobs = [(spec, load, cut) for spec in specs]
    results = sweep(against_the_optimum, jobs)
    print("instance", *results[0], sep="\t")
    for spec, result in zip(specs, results, strict=True):
        print(spec.rpartition("/")[2], *(f"{each:.3f}" for each in result.values()), sep="\t")
    for summary in (statistics.median, max):
        figures = (summary(result[key] for result in results) for key in results[0])
        print(summary.__name__, *(f"{each:.3f}" for each in figures), sep="\t")


def gravity_network(routers, edge):
    """A small-world network of degree 4, with a demand between every two of `edge` routers."""
    chance, small_world = random.Random(1), nx.connected_watts_strogatz_graph(routers, 4, 0.2, seed=1)
    mass = [chance.expovariate(1) for _ in small_world]
    unit = 1e9 * routers / edge**2 / nx.average_shortest_path_length(small_world)
    return Topology(
        name="gravity",
        routers=tuple(Router(name=str(each)) for each in small_world),
        links=tuple(Link(ends=(str(a), str(b)), bandwidth=10**9) for a, b in small_world.edges),
        demands=tuple(
            Demand(source=str(a), target=str(b), rate=round(unit * mass[a] * mass[b]))
            for a, b in itertools.permutations(chance.sample(sorted(small_world), edge), 2)
        ),
    )


def print_cost(routers, method):
    """The routers' CPU time leaves out the solver and the fluid model, and includes the simulator's own."""
    topology = replace(
        gravity_network(routers, min(routers, _EDGE)), engineering=BALANCE if method == "balance" else None
    )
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
    interval = 2 * max(routers / 50, 1)  # Each router reports at most once in this time.
    phases = (
        ("from a standing start", 1, 3 * interval + 6),
        ("steady", 1, interval),
        ("growing", 1.1, interval),
    )
    for phase, factor, seconds in phases:
        spent.clear()
        run.offer(scaled(topology.demands, factor))
        samples = run.run(seconds)
        flooding = spent["bits"] / seconds / (2 * len(topology.links))
        cpu = (spent["all"] - spent["fluid"] - spent["solver"]) / seconds / routers
        print(
            f"{routers} routers, {method}, {seconds:g} s {phase}: flooding {flooding:,.0f} bit/s a link and "
            f"direction, {cpu:.2%} of a core a router, peak {samples[0].peak:.3f} to {samples[-1].peak:.3f}",
            flush=True,
        )
    solver.solve = solve
    if solutions:
        print("seconds of each solution, and bytes of its plan:", *(f"{a:.2f} {b:,};" for a, b in solutions))


def print_full_matrix(routers):
    """Solves for a demand between every two routers, from the reports that they would flood."""
    topology, reports = gravity_network(routers, routers), [Report() for _ in range(routers)]
    links = [
        graph.Link(int(near), int(far), each.cost, capacity=each.bandwidth, port=port)
        for port, each in enumerate(topology.links, 1)
        for near, far in (each.ends, each.ends[::-1])
    ]
    for link in links:
        reports[link.source].figures[link.port] = 0
    for each in topology.demands:
        source, target = int(each.source), int(each.target)
        reports[source].figures[DemandKey(source, target, 0, False)] = each.rate
    bodies = {router: pack(each.tlvs(can_plan=True)) for router, each in enumerate(reports)}
    problem = Problem(
        routers=list(bodies),
        links=links,
        classes={},
        label_switching=set(bodies),
        strict_rpf=False,
        reports=bodies,
        settings=BALANCE,
        labels=labels_of(0),
        serial=1,
        plan=[],
        proposal=None,
        background={},
        may_simplify=False,
    )
    size = sum(len(body) for each in bodies.values() for body in each)
    for start in ("OSPF's routes", "that plan"):
        started = time.process_time()
        solution = solver.solve(problem)
        print(
            f"{routers} routers, full matrix, from {start}: {time.process_time() - started:.2f} s, reports "
            f"{size:,} B, plan {sum(map(len, solution.plan)):,} B"
        )
        problem = problem._replace(plan=solution.plan)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    optimum = commands.add_parser("optimum")
    optimum.add_argument("topologies", nargs="+")
    optimum.add_argument("--load", type=float, default=0.9, help="the optimum's peak use")
    optimum.add_argument("--cut", action="store_true", help="cut a link after 60 s")
    cost = commands.add_parser("cost")
    cost.add_argument("routers", type=int, nargs="+")
    cost.add_argument("--methods", nargs="+", choices=["none", "balance"], default=["none", "balance"])
    commands.add_parser("solver").add_argument("routers", type=int, nargs="+")
    arguments = parser.parse_args()
    if arguments.command == "optimum":
        print_optimum(arguments.topologies, arguments.load, arguments.cut)
    elif arguments.command == "solver":
        for routers in arguments.routers:
            print_full_matrix(routers)
    else:
        for routers, method in itertools.product(arguments.routers, arguments.methods):
            print_cost(routers, method)


if __name__ == "__main__":
    main()
