"""Whole networks in virtual time, against networkx."""

import random

import pytest

from tests.support.network import Network
from tests.support.virtual import UNMEASURED, area_database, converged, random_links, topology


def unreliable(seed, **keys):
    links = random_links(seed, delay=0.03, jitter=0.03, loss=0.15)
    network = Network(topology(links, qos=UNMEASURED, dead=12, **keys), seed)
    for wire in network.wires:
        wire.duplication = 0.1
    return network


def assert_same_databases(network):
    def same():
        first, *others = map(area_database, network.routers().values())
        return all(other == first for other in others)

    assert network.run_until(same, 60)


@pytest.mark.parametrize("seed", range(20))
def test_lost_duplicated_and_reordered_packets(seed):
    assert_same_databases(converged(unreliable(seed), 120))


@pytest.mark.parametrize("seed", range(8))
def test_failures_and_restarts(seed):
    rng = random.Random(seed)
    network = converged(unreliable(seed), 120)
    for _ in range(4):
        a, b, *_ = rng.choice(network.wires).segment.link.ends
        node = rng.choice(list(network.machines))
        network.set_link(a, b, rng.choice(("carrier", "silent")))
        network.set_node(node, rng.choice(("carrier", "silent")))
        network.run(rng.choice((0.2, 3, 13)))
        if rng.random() < 0.5:
            network.run(13)
            converged(network, 120)
        network.set_link(a, b, None)
        network.set_node(node, None)
        converged(network, 120)
    assert_same_databases(network)


def test_one_seed_gives_one_run():
    def run():
        network = unreliable(1)
        network.run(20)
        return {name: list(router.log.recent) for name, router in network.routers().items()}

    assert run() == run()
