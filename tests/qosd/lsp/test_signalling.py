"""Set-up, admission and soft state, in virtual time."""

import random

import pytest
from msgspec.structs import replace

from emulation.topology.model import Host
from packets.codepoints import PacketType
from packets.path_messages import LabelPlane, PathConfirm, PathSetup, PathTeardown, Role, RouteHop, Scheme
from qosd.base.errors import UserError
from qosd.base.schema import convert
from qosd.base.units import Fraction, Seconds
from qosd.config.lsp import PathSettings
from qosd.config.settings import QosSettings
from qosd.lsp import signalling
from qosd.paths.registry import algorithm_names
from tests.qosd.lsp.support import (
    PORT,
    add,
    built_in,
    delete,
    events,
    is_signalling,
    leftovers,
    names,
    order,
    reserved,
    shown,
)
from tests.support.virtual import converged, inject, link, paths, record, topology

SHORT, LONG = "r1 r3 r4 r5 r6", "r1 r3 r7 r8 r5 r6"
STALE = QosSettings(policy="periodic", period=Seconds(1000))


def taken(network, source="r1", target="r6"):
    return paths(network, source, target, port=PORT)


def test_a_path_takes_only_its_traffic_and_leaves_nothing():
    network = built_in("fish")
    answer = add(network, "r1", "h6", "4Mbit", via="r3 r7 r8 r5")
    assert (answer["state"], names(network, answer["routes"][0])) == ("up", LONG)
    assert taken(network, "h1", "h6") == {f"h1 {LONG} h6"}
    assert paths(network, "h1", "h6", port=PORT + 1) == {f"h1 {SHORT} h6"}
    assert [reserved(network, *ends) for ends in (("r7", "r8"), ("r8", "r7"))] == [4e6, 0]
    delete(network, "r1")
    assert taken(network) == {SHORT}
    network.run(3)
    assert not leftovers(network)


@pytest.mark.parametrize("algorithm", algorithm_names())
def test_every_algorithm_supplies_a_path_that_fits(algorithm):
    network = built_in("fish")
    add(network, "r3", "r5", "8Mbit", "first", udp_port=1, via="r4")
    network.run(2)
    add(network, "r1", "r6", "3Mbit", algorithm=algorithm)
    assert taken(network) == {LONG}


def test_a_split_path_shares_its_flows_by_bandwidth():
    network = built_in("fish")
    add(network, "r1", "r6", "15Mbit", algorithm="xue", max_paths=2)
    shares = {" ".join(each.nodes): each.share for each in network.trace("r1", "r6", port=PORT)}
    assert shares == pytest.approx({SHORT: 9.5 / 15, LONG: 5.5 / 15}, abs=0.01)
    assert reserved(network, "r1", "r3") == 15e6


def test_lans_and_parallel_links():
    network = converged(topology([link("ab", bandwidth=2_000_000), link("ab", bandwidth=9_000_000), "bcde"]))
    network.run(1)
    add(network, "a", "c", "5Mbit")  # b and c are not the LAN's designated routers.
    (journey,) = network.trace("a", "c", port=PORT)
    assert journey.nodes == ["a", "b", "c"] and journey.legs[0].step.out.wire.bandwidth == 9e6
    assert all(leg.step.datagram.label for leg in journey.legs)


def test_a_path_goes_round_a_stock_router_and_says_when_it_cannot():
    network = converged(topology(["ab", "bc", "ad", "de", "ec", "bf"], stock="b"))
    network.run(1)
    add(network, "a", "c", "1Mbit")
    assert taken(network, "a", "c") == {"a d e c"}
    for target in "bf":
        with pytest.raises(UserError, match=r"explicit paths"):
            add(network, "a", target, "1Mbit", "q")


def test_mpls_is_chosen_when_all_on_the_route_have_it():
    network = converged(topology(["ab", "bc"]))
    for name in "ab":
        network.router(name).set_planes(network.now, frozenset({"flowlabel", "mpls"}))
        network.follow(network.machines[name])
    network.run(3)
    assert [add(network, "a", to, "1M", to)["routes"][0]["plane"] for to in "bc"] == ["mpls", "flowlabel"]


@pytest.mark.parametrize(
    ("target", "keys", "reason"),
    [
        ("r6", {"bandwidth": "11Mbit"}, "has 11 Mbit/s free. The best bandwidth is 9.5"),
        ("r6", {"hops": 3}, "hop count of at most 3"),
        ("r6", {"via": "r3 r8 r5"}, "no working link leads from 10.0.0.3 to 10.0.0.8"),
        ("r4", {"via": "r3 r4 r5"}, "lead on past 10.0.0.4"),
        ("r6", {"protect": "makam"}, "no backup route"),
        ("h1", {}, "attached to this router"),
        ("2001:db8:99::/48", {}, "no prefix in the area covers"),
        ("nonsense", {}, "not an IPv6 address"),
        ("r6", {"tcp_port": 80}, "different protocols"),
        ("r6", {"algorithm": "wps"}, "did you mean 'wsp'"),
        ("r6", {"max_paths": 2}, "option of xue"),
    ],
)
def test_a_refusal_has_its_reason_and_leaves_nothing(target, keys, reason):
    network = built_in("fish")
    with pytest.raises(UserError, match=reason):
        add(network, "r1", target, **{"bandwidth": "1Mbit", **keys})
    network.run(3)
    assert not leftovers(network)


def test_stale_link_state_is_got_round_and_the_last_refusal_is_told():
    network = built_in("fish", qos=STALE)
    add(network, "r2", "r6", "6Mbit")
    add(network, "r1", "r6", "6Mbit")
    assert taken(network) == {LONG}
    assert "link 10.0.0.3 > 10.0.0.4 has only 3.5 Mbit/s left; looking for a way round" in events(
        network, "r1"
    )
    with pytest.raises(UserError, match=r"10.0.0.3 > 10.0.0.7 has only 3.5 Mbit/s left"):
        add(network, "r1", "r5", "6Mbit", "third")
    network.run(0.1)
    assert reserved(network, "r1", "r3") == 6e6


def test_bandwidth_that_was_just_given_up_can_be_had_again():
    network = built_in("fish")
    add(network, "r1", "r6", "9.5Mbit", via="r3 r4 r5")
    network.run(2)
    delete(network, "r1")
    assert add(network, "r1", "r6", "9.5Mbit", "q", via="r3 r4 r5")["state"] == "up"


@pytest.mark.parametrize("seed", range(5))
def test_racing_ingresses_never_overbook(seed):
    links = [link(ends, jitter=0.004, delay=0.005) for ends in ("ax", "bx", "cx")]
    network = converged(topology([*links, link("xy", bandwidth=10_000_000)]))
    network.random.seed(seed)
    network.run(1)
    racers = [network.submit(name, order(network, "y", "6Mbit")) for name in "abc"]
    while not all(each.done for each in racers):
        network.run(0.001)
        assert reserved(network, "x", "y") <= 6e6
    assert sum(len(network.show(name, "paths")["paths"]) for name in "abc") == 1


def test_a_change_is_made_before_the_break_and_shares_common_links():
    network = built_in("fish")
    add(network, "r1", "r6", "6Mbit", via="r3 r4 r5")
    for change in ({"bandwidth": "9Mbit", "via": "r3 r4 r5"}, {"bandwidth": "9Mbit", "via": "r3 r7 r8 r5"}):
        pending, end = network.submit("r1", order(network, "r6", **change)), network.now + 1.2
        while network.now < end:
            network.run(0.0001 if not pending.done else 0.05)
            (journey,) = network.trace("r1", "r6", port=PORT)
            assert journey.fate == "delivered" and all(leg.step.datagram.label for leg in journey.legs)
            assert reserved(network, "r1", "r3") <= 9e6
        assert pending.result()["state"] == "up"
    assert (taken(network), reserved(network, "r3", "r4")) == ({LONG}, 0)
    with pytest.raises(UserError):
        add(network, "r1", "r6", "20Mbit")
    assert (taken(network), shown(network, "r1")["bandwidth"]) == ({LONG}, 9e6)


@pytest.mark.parametrize(("sent", "free"), [(0, 5e6), (3e6, 5e6), (4e6, 5e6), (6e6, 3e6)])
def test_a_reservation_and_its_traffic_count_once(sent, free):
    network = built_in("fish", qos=QosSettings(threshold=Fraction(0.005)))
    add(network, "r1", "r6", "4Mbit")
    network.offer("r1", "r6", sent, port=PORT)
    network.offer("r2", "r6", 1e6)
    network.run(5)
    seen = network.ask("r8", {"command": "route", "source": "10.0.0.3", "destination": "10.0.0.4"})
    assert seen["paths"][0]["bandwidth"] == pytest.approx(free, rel=0.01)
    assert shown(network, "r1")["rate"] == pytest.approx(sent, rel=0.01)


def test_load_steers_a_guarantee_but_does_not_block_it():
    network = built_in("fish")
    network.offer("r2", "r6", 30e6)
    network.run(3)
    add(network, "r1", "r6", "6Mbit")
    assert taken(network) == {LONG}
    with pytest.raises(UserError, match="has only"):
        add(network, "r1", "r5", "6Mbit", "q", guaranteed=False)
    assert names(network, add(network, "r1", "r5", "6Mbit", "q")["routes"][0]) == "r1 r3 r4 r5"
    flow = network.offer("r1", "r5", 6e6, port=PORT)
    network.run(1)
    assert flow.delivered == pytest.approx(6e6)


def test_the_operator_sets_how_much_can_be_reserved():
    network = built_in("fish", qos=QosSettings(reservable=Fraction(0.5)))
    with pytest.raises(UserError, match=r"best bandwidth is 5"):
        add(network, "r1", "r6", "6Mbit")


def test_the_most_specific_path_wins_and_a_double_is_refused():
    network = built_in("fish")
    add(network, "r1", "h6", "1Mbit", "all", udp_port=None, via="r3 r4 r5")
    add(network, "r1", "h6", "1Mbit", via="r3 r7 r8 r5")
    assert taken(network, "r1", "h6") == {f"{LONG} h6"}
    with pytest.raises(UserError, match="'p' already takes"):
        add(network, "r1", "h6", "1Mbit", "again")


def test_a_configured_path_waits_until_it_fits_and_follows_a_reload():
    network = built_in("fish")
    add(network, "r3", "r4", "9Mbit", "rival")
    router = network.router("r1")

    def reload(*wanted):
        entries = tuple(
            convert({k: v for k, v in each.items() if k != "command"}, PathSettings) for each in wanted
        )
        router.reconfigure(network.now, replace(router.settings, paths=entries))
        network.follow(network.machines["r1"])
        network.run(10)

    reload(order(network, "r6", "4Mbit", via="r3 r4 r5"))
    assert shown(network, "r1")["state"] == "pending" and "500 kbit/s" in shown(network, "r1")["problem"]
    with pytest.raises(UserError, match="configuration file"):
        delete(network, "r1")
    delete(network, "r3", "rival")
    assert network.run_until(lambda: shown(network, "r1")["state"] == "up", 10)
    reload(order(network, "r6", "4Mbit", via="r3 r7 r8 r5"))
    assert taken(network) == {LONG}
    reload(order(network, "r6", "40Mbit"))
    assert taken(network) == {LONG} and "40 Mbit/s" in shown(network, "r1")["problem"]
    reload(order(network, "r6", "4Mbit", via="r3 r7 r8 r5"))
    assert shown(network, "r1")["problem"] is None
    reload()
    assert not leftovers(network)


@pytest.mark.parametrize("failure", ["carrier", "silent", "restart"])
def test_an_unprotected_path_is_set_up_again(failure):
    network = built_in("fish")
    add(network, "r1", "r6", "4Mbit")
    network.start("r4") if failure == "restart" else network.set_node("r4", failure)
    network.run(8)
    assert (shown(network, "r1")["state"], shown(network, "r1")["placements"]) == ("up", 2)
    (journey,) = network.trace("r1", "r6", port=PORT)
    assert journey.fate == "delivered" and all(leg.step.datagram.label for leg in journey.legs)
    assert len(network.show("r6", "paths")["transit"]) == 1


def test_state_that_is_not_refreshed_expires_although_the_adjacency_holds():
    network = built_in("fish")
    add(network, "r1", "r6", "4Mbit")
    network.taps.append(lambda end, packet: end.machine.name == "r1" and is_signalling(packet))
    network.run(signalling.LIFETIME - 1)
    assert reserved(network, "r5", "r6")
    network.run(2)
    assert not any(network.show(name, "paths")["transit"] for name in network.routers())


def test_refresh_is_one_packet_for_a_link_and_nothing_runs_without_paths():
    network = built_in("fish")
    for number in range(100):
        add(network, "r3", "r4", "10kbit", f"p{number}", udp_port=1 + number)
    network.run(1)
    seen = record(network)
    network.run(50)
    assert 10 <= len([1 for _, _, each in seen if each.message.TYPE >= PacketType.PATH_SETUP]) <= 13
    for number in range(100):
        delete(network, "r3", f"p{number}")
    network.run(1)
    seen.clear()
    network.run(30)
    assert not [each for _, _, each in seen if each.message.TYPE >= PacketType.PATH_SETUP]


def test_a_hop_confirms_only_once_it_forwards():
    network, confirms = built_in("fish"), []

    def check(end, packet):
        if packet.data[1] == PacketType.PATH_CONFIRM:
            label = PathConfirm.decode(packet.data[16:]).label
            confirms.append(packet.after_forwarding and label in end.machine.forwarding.labels)

    network.taps.append(check)
    add(network, "r1", "r6", "1Mbit")
    assert confirms == [True] * 4


def test_set_ups_and_tear_downs_from_the_wrong_router_are_dropped():
    network = converged(topology(["ab", "bc", "db"]))
    network.run(1)
    a, b, c, d = (network.router(name).settings.router_id for name in "abcd")
    add(network, "a", "c", "1Mbit")
    (key,) = network.router("b").paths.signalling.lsps
    inject(network, "d", "b", PathTeardown(1, key.head, key.number))
    for route in ((a, b), (d, c), (d, b, d), (b, d), ()):
        hops = tuple(RouteHop(each, 0) for each in route)
        kinds = Role.WORKING, LabelPlane.FLOWLABEL, Scheme.NONE
        inject(network, "d", "b", PathSetup(2, d, 7, d, 7, 7, 1000, *kinds, True, 0, 0, hops, ()))
    assert list(network.router("b").paths.signalling.lsps) == [key]
    assert network.router("b").log.counters["paths.bad_messages"] == 6


def test_a_router_that_holds_its_most_routes_says_so(monkeypatch):
    monkeypatch.setattr(signalling, "MAX_LSPS", 1)
    network = converged(topology(["ab", "cb"], hosts=(Host(name="h", router="b"),)))
    network.run(1)
    add(network, "a", "h", "1Mbit")
    with pytest.raises(UserError, match="holds as many routes as it may"):
        add(network, "c", "h", "1Mbit")


@pytest.mark.thorough
def test_a_thousand_set_ups_with_control_loss_and_a_killed_ingress_leave_nothing():
    network, rng = built_in("kl"), random.Random(1)
    routers, live, granted = list(network.routers()), [], 0
    for wire in network.wires:
        wire.loss, wire.duplication, wire.jitter = 0.1, 0.02, 0.008
    for number in range(1000):
        if number == 700:
            doomed = max(routers, key=lambda name: len(network.show(name, "paths")["paths"]))
            network.set_node(doomed, "silent")
            routers.remove(doomed)
            live = [each for each in live if each[0] != doomed]
        ingress, target = rng.sample(routers, 2)
        keys = {"udp_port": 1 + number, "protect": rng.choice(("none", "none", "makam", "haskin", "spider"))}
        request = order(network, target, rng.randint(1, 30) * 10**6, f"p{number}", **keys)
        live.append((ingress, f"p{number}", network.submit(ingress, request)))
        network.run(0.03)
        for name in routers:
            ledger = network.router(name).monitor.reservations
            assert all(ledger.held(port) <= 95e6 for port in ledger.ports())
        while len(live) > (30 if number < 999 else 0):
            ingress, name, _ = live.pop(rng.randrange(len(live)))  # Some are still being set up.
            if path := network.router(ingress).paths.path_table.paths.get(name):
                granted += path.placements > 0
                delete(network, ingress, name)
    assert granted > 600
    assert sum(each.log.counters["paths.retransmissions"] for each in network.routers().values()) > 1000
    network.run(signalling.LIFETIME + 10)
    # The dead router's own last LSA stays until it ages out; nothing can reach its links.
    dead = network.router(routers[0]).ospf.table.topology.routers.get(
        network.machines[doomed].settings.router_id
    )
    assert not [each for _, each in leftovers(network) if not (isinstance(each, tuple) and each[0] == dead)]
