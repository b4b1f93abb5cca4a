"""A default class beside plain OSPF, over generated networks and traffic mixes.

python -m tests.qosd.qos.comparison 500 [--first SEED] [--hashed]
"""

import argparse
import contextlib
import itertools
import random
import statistics
import zlib
from collections import Counter
from typing import NamedTuple
from unittest import mock

import networkx as nx
from msgspec.structs import replace

from emulation.sim import fluid
from emulation.sim.data_plane import steps
from qosd.qos.load import SAMPLE_INTERVAL
from tests.support.network import Network
from tests.support.virtual import link, random_links, topology, traffic_class

M = 1_000_000
SETTLING, STEADY, WHOLE = 10, 5, 60
"""A run lasts SETTLING and then STEADY seconds. Its last state is carried on to make WHOLE seconds."""
ALLOWANCE = 0.005


class Outcome(NamedTuple):
    plain: float
    """The losses are shares of the class's traffic."""
    steady: float
    whole: float
    best_effort_extra: float
    looping: float
    """For this many seconds, the forwarding state had a loop."""
    late_changes: int


class WatchedNetwork(Network):
    """Works out the loss and looks for loops at every change of any router's forwarding state."""

    def __init__(self, *arguments):
        self.history, self._seen = [], {}
        super().__init__(*arguments)

    def follow(self, machine):
        super().follow(machine)
        if self._seen.get(machine) is not machine.forwarding:
            self._seen[machine] = machine.forwarding
            if self.history:
                self.watch()

    def carry(self):
        self.fluid.carry(self.flows, 0, self.cabling)
        return self.fluid.carried

    def watch(self):
        paths = self.carry()
        self.history.append((self.now, self.loss(True), any(path.fate == "looped" for _, path in paths)))

    def loss(self, in_class):
        flows = [flow for flow in self.flows if bool(flow.datagram.dscp) == in_class]
        return 1 - sum(flow.delivered for flow in flows) / sum(flow.rate for flow in flows) if flows else 0

    def seconds_of(self, column, start, end):
        spans = itertools.pairwise([*self.history, (end,)])
        return sum(row[column] * max(min(after[0], end) - max(row[0], start), 0) for row, after in spans)

    @contextlib.contextmanager
    def without_classes(self):
        routers = [machine for machine in self.machines.values() if machine.router]
        for machine in routers:
            machine.installed = replace(machine.forwarding, classes={})
        yield
        for machine in routers:
            machine.installed = None


def generated_topology(seed, rng):
    size = rng.randint(4, 10)
    shape = rng.choice(("random", "random", "random", "ring", "grid"))
    if shape == "random":
        ends = [each.ends for each in random_links(seed, size, rng.randint(1, size), lans=rng.random() < 0.2)]
    else:
        graph = nx.cycle_graph(size) if shape == "ring" else nx.grid_2d_graph(rng.choice((2, 3)), 3)
        ends = [(f"n{a}", f"n{b}") for a, b in nx.convert_node_labels_to_integers(graph).edges]
    speeds = rng.choice(((10,), (10,), (5, 10, 20), (8, 10, 12), (10, 100)))
    costs = rng.choice((lambda _: 10, lambda speed: 1000 // speed, lambda _: rng.randint(1, 5)))
    links = [link(each, bandwidth=(speed := rng.choice(speeds)) * M, cost=costs(speed)) for each in ends]
    names = sorted({end for each in ends for end in each})
    # DSCP 3 shares best effort's queue, 34 has four fifths of a contended link, and 46 has priority.
    video = traffic_class(dscp=rng.choice((3, 3, 34, 46)), bandwidth=rng.choice((0, M // 2, M, 4 * M)))
    stock = rng.sample(names, rng.randint(1, 2)) if rng.random() < 0.15 else ()
    return topology(links, classes=(video,), stock=stock)


def offer_mix(network, rng, dscp, hashed):
    """Offers a few demands or a matrix, scaled so that plain OSPF's busiest link is 60 to 160% full."""
    pairs = list(itertools.permutations(network.routers(), 2))
    ports = itertools.count(1)
    for each, counts in ((dscp, (1, 2, 5, 20)), (0, (0, 1, 5, 20))):
        for pair in rng.sample(pairs, min(rng.choice(counts), len(pairs))):
            rate, parts = rng.lognormvariate(0, 0.7), rng.choice((1, 2, 8)) if hashed else 1
            for _ in range(parts):
                network.offer(*pair, rate / parts, dscp=each, source_port=next(ports))
    use = Counter()
    with network.without_classes():
        for flow, path in network.carry():
            for leg in path.legs:
                use[leg.step.out] += flow.rate * path.share / leg.step.out.wire.bandwidth
    scale = rng.uniform(0.6, 1.6) / max(use.values())
    for flow in network.flows:
        flow.rate *= scale


def hashed_steps(machine, datagram, *, entering):
    """Sends a whole flow one way, as the kernel does. A fluid flow otherwise splits by weight."""
    choices = steps(machine, datagram, entering=entering)
    point = random.Random(zlib.crc32(f"{machine.name} {datagram.source_port}".encode())).random()
    ends = itertools.accumulate(choice.share for choice in choices)
    return [
        next((each for each, end in zip(choices, ends, strict=True) if point < end), choices[-1])._replace(
            share=1.0
        )
    ]


def run_case(seed, hashed=False):
    rng = random.Random(seed)
    network = WatchedNetwork(generated_topology(seed, rng), seed)
    network.converge()
    network.run(1 + SAMPLE_INTERVAL - network.now % SAMPLE_INTERVAL + 1e-6)
    with mock.patch.object(fluid, "steps", hashed_steps if hashed else steps):
        offer_mix(network, rng, network.plan.topology.classes[0].dscp, hashed)
        with network.without_classes():
            network.carry()
        plain, plain_best_effort = network.loss(True), network.loss(False)
        # The traffic begins between two samples, so the first shows only a part of it.
        part = rng.uniform(0.05, 0.95)
        network.run((1 - part) * SAMPLE_INTERVAL)
        start = network.now
        network.watch()
        network.run(part * SAMPLE_INTERVAL - 2e-6)
        for factor in (part, 1 / part):
            for flow in network.flows:
                flow.rate *= factor
            history, network.history = network.history, []
            network.run(1e-6)
            network.history = history
        network.run(start + SETTLING + STEADY - network.now)
        late = sum(time > start + SETTLING for time, *_ in network.history)
        network.watch()
    return network, Outcome(
        plain,
        network.seconds_of(1, start + SETTLING, network.now) / STEADY,
        network.seconds_of(1, start, start + WHOLE) / WHOLE,
        network.loss(False) - plain_best_effort,
        network.seconds_of(2, start, network.now),
        late,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", type=int)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument(
        "--hashed", action="store_true", help="each demand is 1, 2 or 8 flows, which do not split"
    )
    arguments = parser.parse_args()
    outcomes = []
    for seed in range(arguments.first, arguments.first + arguments.cases):
        outcomes.append(outcome := run_case(seed, arguments.hashed)[1])
        if (
            max(outcome.whole - outcome.plain, outcome.best_effort_extra) > ALLOWANCE
            or outcome.looping
            or outcome.late_changes
        ):
            print(seed, outcome, flush=True)
    print(f"plain OSPF loses {statistics.fmean(each.plain for each in outcomes):.2%} on average")
    for name in ("steady", "whole"):
        extra = [getattr(each, name) - each.plain for each in outcomes]
        print(
            f"{name}: {statistics.fmean(extra):+.2%} on average, {max(extra):+.2%} at worst; "
            f"{sum(each > ALLOWANCE for each in extra)} worse and "
            f"{sum(each < -ALLOWANCE for each in extra)} better"
        )
    extra = [each.best_effort_extra for each in outcomes]
    print(f"best effort: {statistics.fmean(extra):+.2%} on average, {max(extra):+.2%} at worst")
    print(f"{sum(bool(each.looping) for each in outcomes)} loop")
    print(f"{sum(bool(each.late_changes) for each in outcomes)} still change after {SETTLING} s")


if __name__ == "__main__":
    main()
