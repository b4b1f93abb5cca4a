"""S-DQRA with real probe packets in virtual time, against networkx's list of every path."""

import random
from itertools import pairwise
from statistics import mean

import networkx as nx
import pytest

from emulation.topology.graph import build_graph
from emulation.topology.sources import load_topology
from packets.codepoints import PacketType
from packets.path_messages import Spider, SpiderKind, Strand
from qosd.base.errors import UserError
from qosd.lsp.spiders import MAX_FORWARDED
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.paths.spider import SPARE_HOPS
from tests.qosd.lsp.support import PORT, add, built_in, delete, events, leftovers, names, router_id
from tests.support.network import Network
from tests.support.virtual import converged, inject, link, paths, record, topology

CAPACITY = 102_400_000  # This and its hundredths are advertised without rounding.


def loaded_network(seed, routers, links):
    """A random graph whose links have reservations of 0 to 80%, in each direction their own."""
    rng = random.Random(seed)
    while not nx.is_connected(base := nx.gnm_random_graph(routers, links, seed=rng.randrange(10**9))):
        pass
    graph, wires = nx.DiGraph(), []
    for a, b in base.edges:
        ends, delay = (f"n{a}", f"n{b}"), rng.randint(2, 12) / 1000
        wires.append(link(ends, bandwidth=CAPACITY, delay=delay))
        for way in (ends, ends[::-1]):
            graph.add_edge(*way, delay=delay, idle=rng.randint(20, 100) / 100)
    network = converged(Network(topology(wires), seed))
    network.run(1.5)
    for a, b, idle in graph.edges(data="idle"):
        add(network, a, b, round((1 - idle) * CAPACITY), f"load to {b}", udp_port=1, via=b)
    network.run(2)
    return network, graph, rng


def mean_idle(graph, nodes):
    return mean(graph.edges[each]["idle"] for each in pairwise(nodes))


def exhaustive(graph, source, target, share, delay, hops):
    roomy = nx.DiGraph(
        [(a, b, data) for a, b, data in graph.edges(data=True) if data["idle"] - 0.05 >= share]
    )
    if source not in roomy or target not in roomy:
        return None
    every = nx.all_simple_paths(roomy, source, target, cutoff=hops or 9)
    fitting = [each for each in every if nx.path_weight(roomy, each, "delay") <= delay]
    most = hops or min(map(len, fitting), default=0) - 1 + SPARE_HOPS
    return max((mean_idle(graph, each) for each in fitting if len(each) - 1 <= most), default=None)


def compare(seed, routers, links, requests, hops=None):
    """For each request that can be met: the spiders' mean, the best, and whether the bound was met."""
    network, graph, rng = loaded_network(seed, routers, links)
    for _ in range(requests):
        source, target = rng.sample(sorted(graph), 2)
        best = exhaustive(graph, source, target, 0.255, 0.0505, hops)
        keys = {"algorithm": "spider", "delay": "50.5ms", "hops": hops}
        for router in network.routers().values():
            router.log.counters.clear()
        if best is None:
            with pytest.raises(UserError):
                add(network, source, target, round(0.255 * CAPACITY), **keys)
            continue
        nodes = names(
            network, add(network, source, target, round(0.255 * CAPACITY), **keys)["routes"][0]
        ).split()
        bounded = any(r.log.counters["paths.spiders_over_the_bound"] for r in network.routers().values())
        yield mean_idle(graph, nodes), best, bounded
        delete(network, source)
        network.run(1.5)


@pytest.mark.parametrize("seed", range(4))
def test_within_the_bound_the_spiders_equal_exhaustive_search(seed):
    results = list(compare(seed, 10, 18, 12))
    assert len([1 for *_, bounded in results if not bounded]) >= 8
    for found, best, bounded in results:
        assert found <= best + 1e-9 and (bounded or found == pytest.approx(best, abs=1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(("routers", "links", "hops"), [(15, 28, None), (20, 60, None), (20, 60, 7)])
def test_how_much_the_bound_misses(routers, links, hops):
    results = [each for seed in range(4) for each in compare(seed, routers, links, 25, hops)]
    misses = [best - found for found, best, _ in results if best - found > 1e-4]
    print(
        f"\n{routers} routers, {links} links, hops {hops}: {len(results)} requests, "
        f"{sum(bounded for *_, bounded in results)} met the bound, {len(misses)} missed the best, "
        f"by at most {max(misses, default=0):.3f}"
    )
    assert all(bounded or best - found <= 1e-4 for found, best, bounded in results)


def test_the_route_query_is_the_exhaustive_equivalent():
    network, graph, rng = loaded_network(7, 10, 18)
    for _ in range(20):
        source, target = rng.sample(sorted(graph), 2)
        query = {"command": "route", "destination": router_id(network, target), "algorithm": "spider"}
        (path,) = network.ask(source, query)["paths"]
        best = exhaustive(graph, source, target, 0, 1, None)
        assert mean_idle(graph, names(network, path).split()) == pytest.approx(best, abs=1e-4)


def test_on_an_idle_network_the_fewest_hops_win():
    graph = build_graph(load_topology("kl"))
    (path,) = find_algorithm("spider").paths(graph, 0, 13, Request())
    assert graph.hop_count(path) == 4


def test_a_class_is_told_to_use_a_path():
    assert "explicit path" in find_algorithm("spider").class_refusal(Request())


def test_the_work_is_bounded_on_a_full_mesh():
    network, _, _ = loaded_network(1, 9, 36)
    seen = record(network)
    add(network, "n0", "n8", "1Mbit", algorithm="spider", hops=8)  # 13,700 paths lead there.
    for name in network.routers():
        sent = [1 for _, end, each in seen if end.machine.name == name and isinstance(each.message, Spider)]
        assert len(sent) <= MAX_FORWARDED * 7 + 1


def test_a_second_try_follows_silence_and_then_the_request_is_refused():
    network, lose_until = built_in("kl"), [0.0]
    network.taps.append(
        lambda _, out: out.data[1] == PacketType.SPIDER_RETURN and network.now < lose_until[0]
    )
    started, lose_until[0] = network.now, network.now + 0.2
    add(network, "0", "13", "30Mbit", algorithm="spider", delay="100ms")
    assert network.now - started == pytest.approx(2 * 0.2 + 8 * 0.01, abs=0.002)
    assert "no spider came back within 200 ms; trying again" in events(network, "0")
    delete(network, "0")
    lose_until[0] += 100
    with pytest.raises(UserError, match="no spider came back within 200 ms, twice"):
        add(network, "0", "13", "30Mbit", algorithm="spider", delay="100ms")
    network.run(10)
    assert not leftovers(network)


def test_spiders_keep_the_constraints_of_each_link_and_the_price():
    wires = [link("ad", colours=(1,)), link("ab", price=9), link("bd"), link("ac"), link("ce"), link("ed")]
    network = converged(topology(wires))
    network.run(1)
    add(network, "a", "d", "1Mbit", algorithm="spider", avoid_colours=[1], price=5)
    assert paths(network, "a", "d", port=PORT) == {"a c e d"}
    assert "1 spiders came back" in events(network, "a")


def test_the_second_try_crosses_a_flooded_link():
    network = converged(topology(["ab", "bc"]))
    network.offer("b", "c", 200e6)
    network.run(3)
    assert add(network, "a", "c", "10Mbit", algorithm="spider")["state"] == "up"
    assert "trying again" in events(network, "a")


def test_a_spider_with_a_false_trail_is_dropped():
    network = converged(topology(["ab", "bc"]))
    network.run(1)
    a, b, c = (network.router(name).settings.router_id for name in "abc")
    for trail in ((), (c,), (b, a), (a, a)):
        strands = tuple(Strand(each, 1, 10**8, 10**8, 0, 0, 0, 0) for each in trail)
        inject(
            network, "a", "b", Spider(a, 1, 1, a, c, SpiderKind.SCOUT, False, True, 5, 1, 1.0, 0, strands, ())
        )
    assert network.router("b").log.counters["paths.bad_messages"] == 4
    assert not leftovers(network)
