"""S-DQRRA, Makam and Haskin on the spider paper's path through KL, in virtual time."""

from itertools import pairwise

import pytest

from packets.codepoints import PacketType
from packets.path_messages import Spider, SpiderKind
from tests.qosd.lsp.support import PORT, add, built_in, delete, events, leftovers, names, reserved, shown
from tests.support.streams import Streams
from tests.support.virtual import converged, paths, topology

WORKING, BACKUP = "0 2 5 6 9 13", "0 1 4 11 12 13"
NODES = WORKING.split()
PLACES = [*pairwise(NODES), *((node,) for node in NODES[1:-1])]
SCHEMES = {
    "makam": {"protect": "makam", "backup_via": BACKUP},
    "haskin": {"protect": "haskin", "backup_via": BACKUP},
    "spider-next": {"protect": "spider"},
    "spider-egress": {"protect": "spider", "merge": "egress"},
}


def protect(network, scheme):
    add(network, "0", "13", "30Mbit", via=WORKING, delay="100ms", **SCHEMES[scheme])


def set_place(network, place, failure):
    (network.set_link if len(place) == 2 else network.set_node)(*place, failure)


def labelled_way(network):
    (journey,) = network.trace("0", "13", port=PORT)
    assert journey.fate == "delivered" and all(leg.step.datagram.label for leg in journey.legs)
    return journey.nodes


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thorough
def test_every_link_and_transit_node(scheme):
    network = built_in("kl")
    protect(network, scheme)
    for place in PLACES:
        before = NODES.index(place[0]) - (len(place) == 1)  # The position of the router before the failure.
        stream = Streams(network, [("0", "13")], 0.001, port=PORT)
        network.run(0.1)
        set_place(network, place, "carrier")
        network.run(0.5)
        stream.stop()
        way = labelled_way(network)
        assert shown(network, "0")["state"] == "rerouted"
        if scheme.startswith("spider"):
            assert way[: before + 1] == NODES[: before + 1]
            assert f"repaired over 10.0.0.{int(NODES[before]) + 1} " in events(network, NODES[before])
        else:
            assert way == BACKUP.split()
        # Those on the failed part are lost, and with Makam also those sent until the ingress knows.
        most = {"makam": 2 * 10 * before + 12, "haskin": 12}.get(scheme, 190)
        print(f"{scheme} {'-'.join(place)}: {len(stream.lost['0', '13'])} lost")
        assert len(stream.lost["0", "13"]) <= most and not stream.loops, place

        stream = Streams(network, [("0", "13")], 0.005, port=PORT)
        network.run(2)
        lasting = shown(network, "0")
        assert lasting["state"] == "up" and names(network, lasting["routes"][0]).split() == labelled_way(
            network
        )
        assert bool(lasting["backup"]) == (scheme in ("makam", "haskin"))
        set_place(network, place, None)
        assert network.run_until(lambda: labelled_way(network) == NODES, 20), place
        stream.stop()
        network.run(2)
        assert not stream.lost["0", "13"]
    delete(network, "0")
    network.run(10)
    assert not leftovers(network)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("place", [("5", "6"), ("6",)])
def test_a_silent_failure_is_covered_after_two_hellos(scheme, place):
    network = built_in("kl")
    protect(network, scheme)
    stream = Streams(network, [("0", "13")], 0.01, port=PORT)
    set_place(network, place, "silent")
    network.run(8)
    assert 0.5 < stream.outage(("0", "13")) < 2.3 and labelled_way(network)


@pytest.mark.parametrize(("scheme", "repair"), [("spider-next", "2 6 5"), ("spider-egress", "2 6 9 13")])
def test_a_repair_joins_where_it_was_told_to(scheme, repair):
    network = built_in("kl")
    network.set_link("5", "9", "carrier")
    network.run(2)
    protect(network, scheme)
    network.set_link("2", "5", "carrier")
    network.run(0.5)
    repairs = [each for each in network.show("2", "paths")["transit"] if each["role"] == "repair"]
    assert [names(network, each) for each in repairs] == [repair]
    assert reserved(network, "6", "9") == 30e6


@pytest.mark.parametrize(("scheme", "origin"), [("spider-next", "9"), ("spider-egress", "13")])
def test_mothers_leave_from_the_merge_point(scheme, origin):
    network, senders = built_in("kl"), []

    def note(end, packet):
        if packet.data[1] == PacketType.SPIDER and Spider.decode(packet.data[16:]).kind is SpiderKind.MOTHER:
            senders.append(end.machine.name)

    protect(network, scheme)
    network.taps.append(note)
    network.set_link("6", "9", "carrier")  # From a break further up, a father reaches the egress first.
    network.run(0.5)
    assert senders[0] == origin and len(set(senders)) > 1


def test_a_mother_checks_the_direction_that_the_traffic_will_take():
    network = built_in("kl")
    protect(network, "spider-next")
    add(network, "6", "5", "90Mbit", "full", via="5")
    network.set_link("2", "5", "carrier")
    network.run(0.5)
    assert labelled_way(network) == ["0", "2", "1", "10", "5", "6", "9", "13"]


def test_haskin_reserves_the_way_back_and_turns_traffic_before_the_ingress_knows():
    network = built_in("kl")
    protect(network, "haskin")
    assert [reserved(network, *ends) for ends in (("9", "6"), ("2", "0"), ("13", "9"))] == [30e6, 30e6, 0]
    network.set_link("9", "13", "carrier")
    network.run(0.005)
    assert labelled_way(network) == ["0", "2", "5", "6", "9", "6", "5", "2", "0", "1", "4", "11", "12", "13"]


def test_a_repair_lasts_for_as_long_as_no_lasting_route_is_found():
    network = converged(topology(["ab", "bc", "cd", "be", "ec"]))
    network.run(1)
    add(network, "a", "d", "1Mbit", protect="spider", hops=3)
    network.set_link("b", "c", "carrier")
    network.run(100)
    assert shown(network, "a")["state"] == "rerouted"
    assert paths(network, "a", "d", port=PORT) == {"a b e c d"} and reserved(network, "c", "d") == 1e6
    network.set_link("c", "d", "carrier")
    network.run(2)
    assert shown(network, "a")["state"] == "down"
    delete(network, "a")
    network.set_link("c", "d", None)
    network.run(40)
    assert not leftovers(network)


def test_what_lies_past_a_failure_goes_with_its_repair():
    network = built_in("kl")
    protect(network, "spider-next")
    network.set_link("2", "5", "carrier")
    network.run(0.3)
    delete(network, "0")
    network.run(0.1)
    assert reserved(network, "9", "13") == 0


def test_when_no_child_returns_the_ingress_takes_over():
    network = built_in("kl")
    protect(network, "spider-next")
    network.taps.append(lambda _, out: out.data[1] == PacketType.SPIDER_RETURN)
    network.set_link("5", "6", "carrier")
    network.run(0.98)
    assert "not repaired: no child spider came back" in events(network, "5")
    assert shown(network, "0")["state"] == "up" and labelled_way(network)


def test_a_lost_backup_is_replaced_by_one_that_shares_no_router():
    network = built_in("kl")
    first = add(network, "0", "13", "30Mbit", protect="makam")
    network.set_node(names(network, first["backup"]).split()[2], "carrier")
    network.run(3)
    now = shown(network, "0")
    assert now["problem"] is None and now["backup"]["nodes"] != first["backup"]["nodes"]
    assert set(now["backup"]["nodes"][1:-1]).isdisjoint(now["routes"][0]["nodes"])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_false_alarm_costs_no_packet(scheme):
    network = built_in("kl")
    protect(network, scheme)
    stream, until = Streams(network, [("0", "13")], 0.005, port=PORT), network.now + 2.5
    network.taps.append(lambda end, _: end in network.ends("6", "5") and network.now < until)
    network.run(15)
    assert shown(network, "0")["placements"] > 1 and labelled_way(network) == NODES
    assert not stream.lost["0", "13"]
