"""XUE's traffic engineering with fluid flows, in virtual time."""

import pytest

from qosd.config.lsp import EngineeringSettings
from tests.qosd.lsp.support import PORT, add, built_in, events, leftovers
from tests.support.network import Network
from tests.support.virtual import converged, link, paths, topology

ON = EngineeringSettings()
SHORT, LONG = "r1 r3 r4 r5 r6", "r1 r3 r7 r8 r5 r6"


def table_1(network):
    return [network.offer(each.source, each.target, each.rate) for each in network.plan.topology.demands]


def loss(flows):
    return 1 - sum(flow.delivered for flow in flows) / sum(flow.rate for flow in flows)


def changes(network):
    counters = [router.log.counters for router in network.routers().values()]
    return sum(each["paths.engineering_moves"] + each["paths.engineering_returns"] for each in counters)


def test_shortest_paths_lose_what_the_paper_says():
    network = built_in("xue")
    flows = table_1(network)
    network.run(5)
    assert [paths(network, source, "9") for source in "204"] == [{"2 0 4 9"}, {"0 4 9"}, {"4 9"}]
    assert loss([flows[0], flows[1], flows[5]]) == pytest.approx(1.3 / 3.3)


@pytest.mark.parametrize("seed", range(6))
def test_table_1_is_carried_stays_put_and_returns(seed):
    network = built_in("xue", seed, engineering=ON)
    flows = table_1(network)
    network.run(10)
    assert loss(flows) < 0.001
    moves = changes(network)
    assert moves == 2 and paths(network, "4", "9") == {"4 9"}
    assert {way[2:] for source in "02" for way in paths(network, source, "9")} == {"3 6 9", "3 8 9"}
    assert "as link 10.0.0." in events(network, "2")
    network.run(60)
    assert changes(network) == moves and loss(flows) < 0.001
    flows[0].rate = flows[1].rate = 0
    network.run(25)
    assert paths(network, "0", "9") == {"0 4 9"} and not leftovers(network)


def test_a_demand_too_large_for_one_path_is_split_and_settles():
    network = built_in("fish", engineering=ON)
    flow = network.offer("h1", "h6", 15e6)
    network.run(10)
    assert paths(network, "h1", "h6") == {f"h1 {SHORT} h6", f"h1 {LONG} h6"}
    assert loss([flow]) < 0.001
    network.run(60)
    assert changes(network) == 1
    flow.rate = 4e6
    network.run(20)
    assert paths(network, "h1", "h6") == {f"h1 {SHORT} h6"} and not leftovers(network)


def test_several_paths_carry_what_none_can_alone():
    wires = [link(ends, bandwidth=10_000_000) for ends in ("az", "ab", "bz", "ac", "cz")]
    network = converged(topology(wires, engineering=ON))
    flow = network.offer("a", "z", 25e6)
    network.run(12)
    assert paths(network, "a", "z") == {"a z", "a b z", "a c z"} and loss([flow]) < 0.001


@pytest.mark.parametrize(
    ("bounds", "ways"),
    [
        ({}, {"a z", "a b z", "a c d z"}),
        ({"hops": 2}, {"a z", "a b z"}),
        ({"colours": (1,)}, {"a z", "a c d z"}),
    ],
)
@pytest.mark.parametrize("method", ["xue", "balance"])
def test_moved_traffic_keeps_to_the_hop_and_colour_bounds(method, bounds, ways):
    wires = [link(ends, bandwidth=10_000_000, colours=(1,)) for ends in ("az", "ac", "cd", "dz")]
    wires += [link(ends, bandwidth=10_000_000, colours=(2,)) for ends in ("ab", "bz")]
    network = converged(topology(wires, engineering=EngineeringSettings(method=method, **bounds)))
    network.offer("a", "z", 25e6)
    network.run(20)
    assert paths(network, "a", "z") == ways


@pytest.mark.parametrize("seed", range(4))
def test_ingresses_do_not_stampede_onto_one_spare_link(seed):
    wires = [link(f"{name}x") for name in "abcdef"]
    wires += [link(ends, bandwidth=10_000_000) for ends in ("xz", "xy", "yz")]
    network = converged(Network(topology(wires, engineering=ON), seed))
    flows = [network.offer(name, "z", 2.8e6) for name in "abcdef"]
    spare, most = network.ends("x", "y")[0], 0
    for _ in range(120):
        before = sum(spare.offered.values())
        network.run(0.5)
        most = max(most, (sum(spare.offered.values()) - before) * 16)
    assert 8e6 < most <= 9.5e6 and loss(flows) < 0.001
    assert changes(network) == 3


def test_with_more_traffic_than_room_it_still_comes_to_rest():
    network = built_in("fish", engineering=ON)
    flows = [network.offer(host, "h6", 14e6) for host in ("h1", "h2")]
    network.run(40)
    moves = changes(network)
    network.run(120)
    assert changes(network) == moves and sum(flow.delivered for flow in flows) > 18.5e6


def test_only_the_ingress_moves_traffic_and_spares_classes_and_named_paths():
    network = built_in("fish", engineering=ON)
    add(network, "r1", "h6", "1Mbit", via="r3 r4 r5")
    network.offer("h1", "h6", 1e6, port=PORT)
    network.offer("h1", "h6", 5e6)
    network.offer("r4", "r5", 5e6)
    network.run(10)
    assert paths(network, "h1", "h6") == {f"h1 {LONG} h6"}
    assert paths(network, "h1", "h6", port=PORT) == {f"h1 {SHORT} h6"}
    assert not network.show("r3", "paths")["paths"]
    assert network.show("r1", "paths")["paths"][1]["bandwidth"] == pytest.approx(5e6, rel=0.01)
    assert not any(leg.step.datagram.label for way in network.trace("h1", "h6", dscp=34) for leg in way.legs)


def test_a_failed_route_gives_its_traffic_back():
    network = built_in("fish", engineering=ON)
    network.offer("h1", "h6", 12e6)
    network.run(10)
    network.set_link("r7", "r8", "carrier")
    network.run(0.1)
    assert paths(network, "h1", "h6") == {f"h1 {SHORT} h6"}
