"""Class routes and the QoS table of running routers, in virtual time."""

import itertools
import random

import networkx as nx
import pytest
from msgspec.structs import replace

from packets.addresses import Prefix, parse_address
from packets.codepoints import PacketType
from qosd.base.errors import UserError
from qosd.config.settings import QosSettings
from tests.support.network import Network
from tests.support.virtual import (
    UNMEASURED,
    area_database,
    converged,
    link,
    live_graph,
    loopback,
    paths,
    random_links,
    record,
    topology,
    traffic_class,
)

M = 1_000_000
VIDEO = traffic_class(bandwidth="4Mbit")


def fish(short=10 * M, **keys):
    links = [link("ab", bandwidth=short), link("bc", bandwidth=short)]
    links += [link(ends, bandwidth=10 * M) for ends in ("ad", "de", "ec")]
    return converged(topology(links, **{"classes": (VIDEO,), **keys}))


def synchronised(network):
    def same():
        first, *others = map(area_database, network.routers().values())
        return all(other == first for other in others) and all(r.settled for r in network.routers().values())

    assert converged(network, 120).run_until(same, 60)
    return network


def simple_paths(network, source, target):
    """(hops, bottleneck) of every simple path, by brute force."""
    for path in nx.all_simple_paths(live_graph(network), source, target):
        yield len(path) // 2, min(wire.bandwidth for wire in path[1::2])


def route_changes(network):
    return sum(each.log.counters["qos.class_route_changes"] for each in network.routers().values())


@pytest.mark.parametrize("seed", range(10))
def test_table_and_class_routes_equal_brute_force_after_an_unreliable_start(seed):
    links = random_links(seed, routers=7, extra=4, lans=1, delay=0.03, jitter=0.03, loss=0.15)
    network = Network(topology(links, classes=(VIDEO,), qos=UNMEASURED, dead=12), seed)
    for wire in network.wires:
        wire.duplication = 0.1
    synchronised(network)
    for source, target in itertools.permutations(network.routers(), 2):
        found = list(simple_paths(network, source, target))
        rows = []
        for hops in range(1, 8):
            widest = max((width for length, width in found if length <= hops), default=0)
            if widest > (rows[-1][1] if rows else 0):
                rows.append((hops, widest))
        table = network.show(source, "table")["table"]
        name = str(loopback(network, target))
        assert [(row["hops"], row["bandwidth"]) for row in table if row["destination"] == name] == rows

        fitting = next((row for row in rows if row[1] >= 4 * M), None)
        assert (name in network.show(source, "qos")["classes"][0]["fallbacks"]) == (fitting is None)
        for journey in network.trace(source, target, dscp=34):
            assert journey.fate == "delivered"
            if fitting:
                assert (
                    len(journey.legs),
                    min(leg.step.out.wire.bandwidth for leg in journey.legs),
                ) == fitting


@pytest.mark.parametrize("seed", range(15))
def test_no_class_loops_among_stock_routers_and_other_definitions(seed):
    rng = random.Random(seed)
    algorithm = rng.choice(("wsp", "swp", "spf", "qos-bf", "ccpf", "hybrid"))
    classes = (traffic_class(bandwidth="4Mbit", algorithm=algorithm),)
    network = Network(topology(random_links(seed), classes=classes, stock=("n1", "n4"), qos=UNMEASURED), seed)
    for name, other in (
        ("n2", ()),
        ("n5", (traffic_class(bandwidth="9Mbit"),)),
        ("n6", (traffic_class(bandwidth="9Mbit"),)),
    ):
        network.machines[name].settings = replace(network.machines[name].settings, classes=other)
        network.start(name)
    synchronised(network)
    for source, target in itertools.permutations(network.routers(), 2):
        assert paths(network, source, target, dscp=34)


def test_a_class_goes_round_a_stock_router_but_may_end_at_one():
    network = fish(stock="b")
    assert paths(network, "a", "c", dscp=34) == {"a d e c"}
    assert paths(network, "a", "c") == {"a b c"}
    assert paths(network, "d", "b", dscp=34) == {"d a b"}


def test_a_neighbour_without_the_q_bit_gets_no_extension_packet():
    network = Network(topology(["ab", "abc", "bc", "cd", "db"], stock="a", classes=(VIDEO,)))
    sent = []
    network.taps.append(lambda end, out: sent.append((end, out)))
    converged(network).set_node("d", "silent")
    network.run(10)
    extensions = [(end, out) for end, out in sent if out.data[1] > 5]
    assert {out.data[1] for _, out in extensions} >= {6, 7, 8, 9}
    assert all(end.peer(out.destination).machine.name != "a" for end, out in extensions)


def test_a_link_of_exactly_the_bandwidth_fits():
    assert paths(fish(short=4 * M), "a", "c", dscp=34) == {"a b c"}


def test_falling_back_is_visible_and_so_is_the_reason():
    network = fish(short=2 * M)
    assert paths(network, "a", "c", dscp=34) == {"a d e c"}
    network.set_link("d", "e", "carrier")
    converged(network)
    assert paths(network, "a", "c", dscp=34) == {"a b c"}
    prefix = str(loopback(network, "c"))
    (route,) = [each for each in network.show("a", "routes")["routes"] if each["prefix"] == prefix]
    assert route["classes"]["video"]["fallback"]
    assert any(
        "class video: no path fits" in each["message"] for each in network.show("a", "events")["events"]
    )
    answer = network.ask("a", {"command": "route", "destination": prefix, "traffic_class": "video"})
    assert (answer["paths"], answer["constraints"]) == ([], ["bandwidth"])
    assert answer["links"][0]["ends"] == ["10.0.0.1", "10.0.0.2"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"destination": "10.9.9.9"}, "no router 10.9.9.9"),
        ({"destination": "fd00::1"}, "no prefix in the area covers"),
        ({"destination": "10.0.0.2", "traffic_class": "vido"}, "did you mean 'video'"),
        ({"destination": "10.0.0.2", "request": {"delay": 5}}, "request: delay: 5 needs a unit"),
    ],
)
def test_a_bad_query_names_its_cause(query, cause):
    with pytest.raises(UserError, match=cause):
        fish().ask("a", {"command": "route", **query})


def test_a_short_prefix_of_a_class_does_not_capture_a_longer_one():
    network = converged(topology([link("ab", bandwidth=M), "ac", "cd"], classes=(VIDEO,)))
    machine = network.machines["d"]
    links = machine.links()
    wide = (parse_address("2001:db8::ffff"), 48)
    machine.router.set_links(network.now, links | {"e0": replace(links["e0"], addresses=(wide,))})
    network.follow(machine)
    network.run(1)
    assert network.machines["a"].forwarding.classes[34][Prefix.of(*wide)]
    assert paths(network, "a", "b", dscp=34) == {"a b"}


@pytest.mark.parametrize(("share", "expected"), [("weighted", [1, 4]), ("round-robin", [1, 1])])
def test_equal_paths_share_by_free_bandwidth(share, expected):
    links = [link("ab", bandwidth=10 * M), link("ac", bandwidth=40 * M)]
    links += [link(ends, bandwidth=5 * M) for ends in ("bd", "cd")]
    network = converged(topology(links, classes=(traffic_class(bandwidth="4Mbit", share=share),)))
    assert [
        hop.weight for hop in network.machines["a"].forwarding.classes[34][loopback(network, "d")]
    ] == expected


def test_a_class_leaves_a_full_path_and_does_not_chase_its_own_traffic():
    network = fish()
    assert paths(network, "a", "c", dscp=34) == {"a b c"}
    network.offer("a", "c", 10 * M)
    assert network.run_until(lambda: paths(network, "a", "c", dscp=34) == {"a d e c"}, 3)
    network.run(3)
    before = route_changes(network)
    video = network.offer("a", "c", 7 * M, dscp=34)
    network.run(60)
    assert (video.delivered, route_changes(network)) == (7 * M, before)


@pytest.mark.parametrize("policy", ["periodic", "threshold", "equal-classes", "unequal-classes"])
def test_two_competing_classes_settle(policy):
    network = fish(
        classes=(VIDEO, traffic_class("bulk", 10, bandwidth="4Mbit")), qos=QosSettings(policy=policy)
    )
    flows = [network.offer("a", "c", 7 * M, dscp=dscp) for dscp in (34, 10)]
    network.run(15)
    before = route_changes(network)
    network.run(60)
    assert ([flow.delivered for flow in flows], route_changes(network)) == ([7 * M, 7 * M], before)
    assert paths(network, "a", "c", dscp=34) == {"a b c"}


def test_a_qos_change_runs_no_spf_and_changes_no_other_lsa():
    network = fish(stock="e")
    network.run(5)
    seen = record(network)
    runs = [each.log.counters["ospf.spf_runs"] for each in network.routers().values()]
    network.offer("a", "c", 8 * M)
    network.run(5)
    updates = [packet.message for _, _, packet in seen if packet.message.TYPE == PacketType.LINK_STATE_UPDATE]
    assert {lsa.header.type for update in updates for lsa in update.lsas} == {0xBFF0}
    assert [each.log.counters["ospf.spf_runs"] for each in network.routers().values()] == runs


def test_a_link_exactly_as_wide_as_a_band_belongs_to_that_band():
    classes = (traffic_class(bandwidth="2Mbit", algorithm="rfc2676-classes"),)
    network = converged(topology([link("ab", bandwidth=4_000_000)], classes=classes))
    assert not network.router("a").class_routing.classes["video"].fallbacks
