"""Every link and every transit node of two real backbones, failed in turn in virtual time."""

import itertools
from functools import partial

import networkx as nx
import pytest
from msgspec.structs import replace

from emulation.topology.sources import load_topology
from qosd.config.settings import RecoverySettings
from tests.support.network import Network
from tests.support.streams import Streams
from tests.support.virtual import UNMEASURED, converged, link, paths, random_links, topology, traffic_class

VIDEO = traffic_class(bandwidth="4Mbit")
BACKBONES = {name: load_topology(name) for name in ("nsfnet", "cernet2")}
SILENT_OUTAGE = 2 + 0.25


def backbone(name):
    links = tuple(replace(each, delay=0.002) for each in BACKBONES[name].links)
    return converged(replace(BACKBONES[name], links=links, classes=(VIDEO,), qos=UNMEASURED))


def graph_of(network):
    return nx.Graph([each.ends for each in network.plan.topology.links])


def crossing(network, part):
    """Some pairs whose traffic crosses this node or link."""
    found = [
        pair
        for pair in itertools.permutations(network.routers(), 2)
        if any(set(part) <= set(journey.nodes) for journey in network.trace(*pair))
    ]
    return network.random.sample(found, min(len(found), 6))


def verdicts(network, name, since):
    events = network.router(name).log.recent
    return [
        each.message.split(": the ")[1][:4]
        for each in events
        if each.time >= since and " has failed (" in each.message and ": the " in each.message
    ]


def assert_all_connected_pairs_deliver(network, graph):
    for pair in itertools.permutations(graph, 2):
        for dscp in (0, 34):
            fates = {journey.fate for journey in network.trace(*pair, dscp=dscp)}
            assert fates == {"delivered" if nx.has_path(graph, *pair) else "lost"}, (pair, dscp)


def assert_nothing_is_left(network):
    for name in network.routers():
        shown = network.show(name, "backup")
        assert shown["overrides"] == shown["sleeping"] == []
        assert {each["state"] for each in shown["backups"]} == {"up"}


def fail_and_restore(network, part, change, how, graph, limit):
    """Returns the verdicts that each router reached."""
    pairs, started = crossing(network, part), network.now
    streams = [Streams(network, pairs, 0.02, dscp=dscp) for dscp in (0, 34)]
    network.run(network.random.random())
    change(how)
    network.run(limit + 0.02)
    assert_all_connected_pairs_deliver(network, graph)
    converged(network)
    for each in streams:
        for pair in pairs:
            if set(pair) <= set(graph) and nx.has_path(graph, *pair):
                assert each.outage(pair) <= limit + 0.02, (part, pair)
    found = {name: verdicts(network, name, started) for name in network.routers()}
    change(None)
    returned_at = network.now
    converged(network)
    for each in streams:
        each.stop()
        assert each.loops == [], part
        for pair in pairs:
            if set(pair) <= set(graph) and nx.has_path(graph, *pair):
                assert max(each.lost[pair], default=0) < returned_at, (part, pair)
    return found


@pytest.mark.parametrize("how", ["carrier", "silent"])
@pytest.mark.parametrize("name", BACKBONES)
@pytest.mark.thorough
def test_every_link(name, how):
    network = backbone(name)
    for a, b in graph_of(network).edges:
        graph = graph_of(network)
        graph.remove_edge(a, b)
        limit = SILENT_OUTAGE if how == "silent" else 0.0
        found = fail_and_restore(network, (a, b), partial(network.set_link, a, b), how, graph, limit)
        if nx.has_path(graph, a, b):
            assert found[a] == found[b] == ["link"]
    network.run(5)
    assert_nothing_is_left(network)


@pytest.mark.parametrize("how", ["carrier", "silent"])
@pytest.mark.parametrize("name", BACKBONES)
@pytest.mark.thorough
def test_every_transit_node(name, how):
    network = backbone(name)
    for node in [each for each, degree in graph_of(network).degree if degree > 1]:
        graph = graph_of(network)
        neighbors = list(graph[node])
        graph.remove_node(node)
        limit = SILENT_OUTAGE if how == "silent" else 0.1
        found = fail_and_restore(network, (node,), partial(network.set_node, node), how, graph, limit)
        assert all(found[each] == ["node"] for each in neighbors), node
    network.run(5)
    assert_nothing_is_left(network)


@pytest.mark.parametrize("seed", range(5))
def test_backups_alone_cover_every_link_with_lans_and_parallel_links(seed):
    """No router is told of the failure, so this is what the kernel does by itself."""
    network = converged(topology(random_links(seed), classes=(VIDEO,), qos=UNMEASURED))
    network.run(1)
    for wire in network.wires:
        if wire.segment.is_lan:
            continue
        for end in wire.ends:
            end.failure = "carrier"
        others = nx.Graph(
            pair
            for w in network.wires
            if w is not wire
            for pair in itertools.combinations(w.segment.link.ends, 2)
        )
        if set(others) == set(network.routers()) and nx.is_connected(others):
            assert_all_connected_pairs_deliver(network, others)
        for end in wire.ends:
            end.failure = None


RING = ["ab", "bc", "cd", "de", "ea"]


def outage_of_a_silent_failure(**keys):
    network = converged(topology(RING, **keys))
    network.run(2)
    streams = Streams(network, [("a", "b")], 0.001)
    network.set_link("a", "b", "silent")
    network.run(7)
    return streams.outage(("a", "b"))


def test_switched_off_it_waits_for_the_dead_interval():
    assert outage_of_a_silent_failure(recovery=RecoverySettings(enabled=False)) >= 3


def test_bfd_feeds_the_same_recovery():
    assert 0.1 <= outage_of_a_silent_failure(bfd=True) <= 0.152


def test_a_detour_may_end_at_a_stock_router():
    assert outage_of_a_silent_failure(stock="b") <= SILENT_OUTAGE


@pytest.mark.parametrize("links", [RING, ["ab", "bc"]], ids=["ring", "bridge"])
def test_a_false_alarm_costs_no_packet(links):
    network = converged(topology(links, classes=(VIDEO,)))
    streams = [Streams(network, [("a", "c"), ("c", "a")], 0.005, dscp=dscp) for dscp in (0, 34)]
    # All of b's control packets are lost, so even the verdict is wrong; data still passes.
    network.taps.append(lambda end, _: end.machine.name == "b")
    network.run(2.9)
    network.taps.clear()
    network.run(8)
    assert network.router("a").log.counters["recovery.verdicts.node"] == 1
    assert [(each.lost, each.loops) for each in streams] == [({("a", "c"): [], ("c", "a"): []}, [])] * 2
    assert_nothing_is_left(network)


def test_lost_hellos_on_a_link_that_still_answers_raise_no_alarm():
    network = converged(topology(RING))
    network.run(20)
    network.taps.append(lambda end, out: end.machine.name == "b" and out.data[1] == 1)
    network.run(2.9)
    assert network.router("a").log.counters["recovery.suspicions"] == 0


def test_two_routers_that_chose_one_label_sort_it_out(monkeypatch):
    monkeypatch.setattr("qosd.recovery.backups.DETOUR_LABELS", range(1 << 15, (1 << 15) + 32))
    network = converged(Network(topology([link(each) for each in RING])))
    network.run(10)
    backups = [each for name in "abcde" for each in network.show(name, "backup")["backups"]]
    assert len({path["label"] for each in backups for path in (each, *each["bypasses"])}) == 20
    network.set_link("a", "b", "carrier")
    assert paths(network, "a", "b") == {"a e d c b"}


@pytest.mark.parametrize(("cuts", "goes_last"), [(["ab"], True), (["ab", "xy"], False)])
def test_beside_a_stock_router_only_a_single_failure_is_left_last(cuts, goes_last):
    """After a second failure the backup's end may change its route, and send the packets back."""
    network = converged(topology(["ab", "bc", "cd", "de", "ea", "dx", "xy", "yd"], stock="x"))
    for ends in cuts:
        network.set_link(*ends, "carrier")
    network.run(1)
    assert bool(network.router("a").rib.pending) == goes_last
