"""Steps 6 to 8 of son 2.9 for a link that stops meeting a class, and what a lost packet leaves behind."""

import pytest

from packets.codepoints import PacketType
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, FalseDeathRequest, ListedRouter, Migration
from qosd.base.units import Seconds
from qosd.config.settings import QosSettings
from tests.support.streams import Streams
from tests.support.virtual import converged, inject, link, loopback, paths, record, topology, traffic_class

M = 1_000_000
# With updates this rare, only recovery can react.
STALE = QosSettings(policy="periodic", period=Seconds(600))


def network_of(links, **constraints):
    classes = (traffic_class(bandwidth="4Mbit", **constraints),)
    network = converged(
        topology([link(each, bandwidth=10 * M) for each in links], classes=classes, qos=STALE)
    )
    network.run(1)
    return network


def leftovers(network):
    shown = [network.show(name, "backup") for name in network.routers()]
    return [entry for each in shown for entry in each["overrides"] + each["sleeping"]]


def types(seen):
    return {packet.message.TYPE for _, _, packet in seen if packet.message.TYPE > PacketType.QOS_STATE_ACK}


def decisions(network, name):
    return " | ".join(each["message"] for each in network.show(name, "backup")["events"])


def migrating():
    """The detour round a-b passes c, which is where the class is going."""
    network = network_of(["ab", "bc", "ad", "de", "ec"])
    return network, ("a", "c"), ("a", "b"), "a b c", "a d e c"


def sleeping():
    """From b the other way has four hops, and from a it has three."""
    network = network_of(["ab", "bc", "ad", "de", "ec"], hops=3)
    return network, ("a", "c"), ("b", "c"), "a b c", "a d e c"


def test_a_starved_class_takes_the_backup_without_a_packet_being_sent():
    network = network_of(["ab", "bc", "ad", "db"])
    seen = record(network)
    video, flood = network.offer("a", "c", 3 * M, dscp=34), network.offer("a", "b", 10 * M)
    network.run(3)
    assert (paths(network, "a", "c", dscp=34), video.delivered) == ({"a d b c"}, 3 * M)
    assert types(seen) == set()
    assert "takes the backup (e0 does not meet the class)" in decisions(network, "a")
    flood.rate = 0
    network.run(3)
    assert (paths(network, "a", "c", dscp=34), leftovers(network)) == ({"a b c"}, [])


@pytest.mark.parametrize(
    ("case", "sent", "lost"),
    [
        *((migrating, {PacketType.MIGRATION}, lost) for lost in (None, "first", "ends")),
        *((sleeping, {PacketType.SLEEP, PacketType.WAKE}, lost) for lost in (None, "first", "ends")),
    ],
)
def test_a_class_moves_and_comes_back_whatever_is_lost(case, sent, lost):
    network, pair, flooded, usual, other = case()
    seen, dropped = record(network), set()

    def lose_the_first(_, out):
        first = out.data[1] > 7 and out.data[1] not in dropped
        dropped.add(out.data[1])
        return first

    if lost == "first":
        network.taps.append(lose_the_first)
    streams = Streams(network, [pair], dscp=34)
    video, flood = network.offer(*pair, 3 * M, dscp=34), network.offer(*flooded, 10 * M)
    network.run(10)
    assert (paths(network, *pair, dscp=34), video.delivered) == ({other}, 3 * M)
    assert paths(network, *pair) == {usual}
    if lost == "ends":
        network.taps.append(lambda _, out: out.data[1] > 7)
    flood.rate = 0
    network.run(10)
    assert (paths(network, *pair, dscp=34), leftovers(network)) == ({usual}, [])
    assert sent <= types(seen)
    assert (streams.loops, streams.lost[pair]) == ([], [])


def test_sleep_does_not_cascade_into_a_black_hole():
    network = network_of(["ab", "bc", "cd"])
    seen = record(network)
    video = network.offer("a", "d", 3 * M, dscp=34)
    network.offer("c", "d", 8 * M)
    network.run(10)
    assert {end.machine.name for _, end, packet in seen if packet.message.TYPE == PacketType.SLEEP} == {"c"}
    assert paths(network, "a", "d", dscp=34) == {"a b c d"} and video.delivered > 2 * M


def test_an_override_ends_when_ordinary_routing_catches_up():
    network, pair, flooded, _, other = migrating()
    network.offer(*pair, 3 * M, dscp=34)
    network.offer(*flooded, 10 * M)
    network.run(3)
    assert leftovers(network)
    network.run(600)
    assert (paths(network, *pair, dscp=34), leftovers(network)) == ({other}, [])


def test_an_origin_that_dies_leaves_no_override():
    network, pair, flooded, *_ = migrating()
    network.offer(*pair, 3 * M, dscp=34)
    network.offer(*flooded, 10 * M)
    network.run(3)
    assert leftovers(network)
    network.set_node("a", "carrier")
    network.run(5)
    assert leftovers(network) == []


@pytest.mark.parametrize("kind", [8, 9, 10])
def test_a_dead_node_is_got_round_in_time_when_one_packet_is_lost(kind):
    network = network_of(["ab", "bc", "ad", "de", "ec"])
    dropped = []
    network.taps.append(lambda _, out: out.data[1] == kind and not dropped and not dropped.append(out))
    streams = Streams(network, [("a", "c")], 0.002)
    network.set_node("b", "silent")
    network.run(12)
    assert dropped and streams.outage(("a", "c")) <= 2.25
    assert (streams.loops, leftovers(network)) == ([], [])


def test_a_path_that_does_not_pass_through_us_is_refused():
    network = network_of(["ab", "bc"])
    a, b, c = (network.router(name).ospf.router_id for name in "abc")
    destination = Destination(128, loopback(network, "a").address)
    inject(network, "a", "b", Migration(a, 3.0, 0, (Hop(c, 1), Hop(a, 0)), (destination,)))
    inject(network, "a", "b", FalseDeathRequest(1, c, (ListedRouter(c), ListedRouter(b))))
    network.run(1)
    assert network.router("b").log.counters["dropped.wrong_path"] == 2
    assert leftovers(network) == []


def test_a_sleep_that_passes_to_another_link_wakes_nobody():
    network = network_of(["ab", "bc", "bd"])
    sleepers, target = network.router("b").recovery.sleepers, loopback(network, "c")
    seen = record(network)
    for towards in "cd":
        sleepers.own.update({(34, network.ends("b", towards)[0].port.ifindex): {target}})
        network.follow(network.machines["b"])
        network.run(0.5)
    assert types(seen) == {PacketType.SLEEP}
