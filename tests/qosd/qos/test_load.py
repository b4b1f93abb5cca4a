"""Classes that carry real load, in virtual time. DSCP 3 shares a queue with best effort."""

import itertools
import random
from unittest import mock

import pytest
from msgspec.structs import replace

from emulation.sim import fluid
from emulation.topology.sources import load_topology
from packets.qos_lsa import ClassRouteTlv, ClassVersionTlv, WeightedHop
from qosd.config.settings import QosSettings
from qosd.qos.advertising import Advertiser, qos_lsas
from qosd.qos.link_state import ROUTE_IDS
from tests.qosd.lsp.support import events
from tests.qosd.ospf.test_areas import build
from tests.qosd.qos.comparison import ALLOWANCE, WatchedNetwork, hashed_steps, run_case
from tests.qosd.qos.test_classes import route_changes
from tests.support.network import Network
from tests.support.virtual import (
    UNMEASURED,
    converged,
    link,
    loopback,
    paths,
    random_links,
    topology,
    traffic_class,
)

M = 1_000_000
DSCP = 3
TWO_WAYS = "ab", "bc", "ad", "de", "ec"
SHORT, LONG = "a b c", "a d e c"
VOICE = {"algorithm": "qos-bf", "delay": "15ms"}


def network_of(links=TWO_WAYS, stock=(), qos=QosSettings(), **keys):  # noqa: B008
    links = [link(each, bandwidth=10 * M, delay=0.001) if isinstance(each, str) else each for each in links]
    network = converged(topology(links, classes=(traffic_class(dscp=DSCP, **keys),), stock=stock, qos=qos))
    network.run(1.5)
    return network


def ways(network, source="a", target="c"):
    return paths(network, source, target, dscp=DSCP)


def whole(*flows):
    return all(flow.delivered == pytest.approx(flow.rate) for flow in flows)


def route_type(network, source="a", target="c"):
    prefix = str(loopback(network, target))
    (route,) = [each for each in network.show(source, "routes")["routes"] if each["prefix"] == prefix]
    return route["classes"]["video"]["type"]


# 24, 112 and 160 once looped, 152 crowded best effort out, and 185 starts on a far narrower path than SPF's.
@pytest.mark.parametrize("seed", [*range(5), 24, 112, 152, 160, 185])
def test_a_default_class_loses_no_more_than_plain_ospf_and_never_loops(seed):
    _, outcome = run_case(seed)
    assert outcome.steady <= outcome.plain + ALLOWANCE
    assert outcome.best_effort_extra <= ALLOWANCE
    assert not outcome.looping


@pytest.mark.parametrize(("spread", "expected"), [(True, {"a b d", "a c d"}), (False, {"a c d"})])
def test_a_trickle_does_not_end_equal_paths(spread, expected):
    network = network_of(["ab", "bd", "ac", "cd"], bandwidth="1Mbit", spread=spread)
    network.offer("b", "d", 1.2 * M)
    network.run(3)
    assert ways(network, "a", "d") == expected


def test_a_class_spreads_when_it_outgrows_its_path_and_returns_afterwards():
    network = network_of(bandwidth="4Mbit")
    video = network.offer("a", "c", 14 * M, dscp=DSCP)
    network.run(1.6)
    assert whole(video) and (ways(network), route_type(network)) == ({SHORT, LONG}, "spread")
    assert "class video on e0: overloaded, as the class offers 14 Mbit/s" in events(network, "a")
    before = route_changes(network)
    network.run(30)
    assert route_changes(network) == before
    video.rate = 3 * M
    network.run(13)
    assert (ways(network), route_type(network)) == ({SHORT}, "class")


@pytest.mark.parametrize(
    ("links", "keys", "reason"),
    [
        (["ab", "bc"], {}, "no other path that meets its constraints has room"),
        (TWO_WAYS, {"hops": 2}, "no other path that meets its constraints has room"),
        ([*TWO_WAYS[:4], link("ec", colours=(1,))], {"avoid_colours": [1]}, "no other path that meets"),
        (TWO_WAYS, {"algorithm": "spf"}, "only wsp with spread = true spreads a class"),
    ],
)
def test_a_class_that_cannot_spread_says_why(links, keys, reason):
    network = network_of(links, **keys)
    network.offer("a", "c", 14 * M, dscp=DSCP)
    network.run(3)
    assert ways(network) == {SHORT} and reason in events(network, "a")
    assert network.show("a", "qos")["links"][0]["classes"]["video"]["overloaded"]


@pytest.mark.parametrize("port", range(0, 8, 2))
def test_two_large_flows_end_up_apart_however_they_hash(port):
    network = network_of()
    with mock.patch.object(fluid, "steps", hashed_steps):
        flows = [network.offer("a", "c", 7 * M, dscp=DSCP, source_port=port + each) for each in (0, 1)]
        network.run(10)
    assert whole(*flows)


@pytest.mark.parametrize("port", range(2))
def test_one_flow_that_fits_nowhere_ends_up_on_the_widest_path(port):
    network = network_of([*TWO_WAYS[:4], link("ec", bandwidth=5 * M)])
    with mock.patch.object(fluid, "steps", hashed_steps):
        flow = network.offer("a", "c", 12 * M, dscp=DSCP, source_port=port)
        network.run(12)
        before = route_changes(network)
        network.run(10)
    assert (flow.delivered, route_changes(network)) == (pytest.approx(10 * M), before)
    assert "too few and too large" in events(network, "a")


@pytest.mark.parametrize("failing", ["a", ("b", "c"), ("d", "e")], ids=str)
def test_spreading_survives_the_loss_of_its_coordinator_or_of_a_link(failing):
    links = [
        link(each, bandwidth=10 * M) for each in ("sb", "bc", "sd", "de", "ec", "sf", "fa", "ac", "fg", "gc")
    ]
    network = converged(WatchedNetwork(topology(links, classes=(traffic_class(dscp=DSCP),))))
    video = network.offer("s", "c", 18 * M, dscp=DSCP)
    network.run(3)
    assert whole(video) and network.show("s", "qos")["classes"][0]["coordinators"] == ["10.0.0.1"]
    network.watch()
    start = network.now
    network.set_node(failing, "carrier") if failing == "a" else network.set_link(*failing, "carrier")
    network.run(3)
    assert whole(video) and not network.seconds_of(2, start, network.now)


def test_a_class_spreads_on_its_way_to_another_area_and_in_it():
    texts = "ab1", "bc1", "ad1", "de1", "ec1", "cf0", "fg0", "ch0", "hi0", "ig0"
    network = build(
        *((each, {"bandwidth": "10M"}) for each in texts), qos={}, classes=[{"name": "video", "dscp": DSCP}]
    )
    video = network.offer("a", "g", 15 * M, dscp=DSCP)
    network.run(5)
    assert whole(video) and len(ways(network, "a", "g")) == 4


@pytest.mark.parametrize(
    ("sender", "hops", "taken"),
    [("a", "ad de ec", True), ("b", "ad de ec", False), ("a", "ad da", False), ("a", "ad de", False)],
    ids=["sound", "not from the coordinator", "a loop", "a dead end"],
)
def test_flooded_routes_are_checked(sender, hops, taken):
    network = network_of()
    ids = {name: router.ospf.router_id for name, router in network.routers().items()}
    listed = tuple(
        WeightedHop(ids[x], network.ends(x, y)[0].port.ifindex, ids[y], 1) for x, y in hops.split()
    )
    ospf, tlv = network.router(sender).ospf, ClassRouteTlv(DSCP, 128, loopback(network, "c").address, listed)
    ospf.originator.publish("test", qos_lsas(ospf, [tlv], ROUTE_IDS.start + 9))
    network.follow(network.machines[sender])
    network.run(1)
    assert ways(network) == {LONG if taken else SHORT}


def test_nothing_spreads_beside_a_router_of_the_first_version(monkeypatch):
    configured = Advertiser._configured

    def without_version(self):
        is_old = self._ospf.router_id & 0xFF == 5
        return [each for each in configured(self) if not (is_old and isinstance(each, ClassVersionTlv))]

    monkeypatch.setattr(Advertiser, "_configured", without_version)
    network = network_of()
    network.offer("a", "c", 14 * M, dscp=DSCP)
    network.run(3)
    assert ways(network) == {SHORT}


@pytest.mark.parametrize(("on", "off"), [(1.5, 1.5), (3, 6)])
def test_a_class_stays_away_from_a_link_that_keeps_filling(on, off):
    network = network_of(bandwidth="4Mbit")
    network.offer("a", "c", 3 * M, dscp=DSCP)
    bursts, seen = network.offer("a", "c", 0), []
    for _ in range(8):
        for bursts.rate, seconds in ((10 * M, on), (0, off)):
            network.run(seconds)
            seen.append(ways(network))
    assert seen[5:] == [{LONG}] * 11
    assert network.run_until(lambda: ways(network) == {SHORT}, 35, step=1)


@pytest.mark.parametrize("algorithm", ["swp", "ccpf"])
def test_the_other_algorithms_settle_under_noise_and_overload(algorithm):
    rng = random.Random(1)
    links = [replace(each, bandwidth=10 * M) for each in random_links(3, routers=7, lans=0)]
    network = network_of(links, bandwidth="1Mbit", algorithm=algorithm)
    pairs = itertools.permutations(network.routers(), 2)
    means = {
        network.offer(*pair, 0, dscp=dscp): rng.uniform(0, 2 * M) for pair in pairs for dscp in (0, DSCP)
    }
    for step in range(40):
        for flow, mean in means.items():
            flow.rate = mean * rng.uniform(0.9, 1.1)
        network.run(0.5)
        if step == 24:
            before = route_changes(network)
    assert route_changes(network) - before <= 2


@pytest.mark.parametrize(("dscp", "expected"), [(DSCP, LONG), (46, SHORT)])
def test_a_class_sees_the_queue_that_it_waits_in_and_no_other(dscp, expected):
    links = [link(each, bandwidth=10 * M, delay=0.001) for each in TWO_WAYS]
    network = converged(topology(links, classes=(traffic_class(dscp=dscp, **VOICE),)))
    network.run(1.5)
    network.offer("a", "c", M / 10, dscp=dscp)
    flood = network.offer("a", "c", 11 * M)
    network.run(2)
    assert paths(network, "a", "c", dscp=dscp) == {expected}
    flood.rate = 0
    network.run(5)
    assert paths(network, "a", "c", dscp=dscp) == {SHORT}


@pytest.mark.parametrize(("fallback", "expected"), [("best-effort", SHORT), ("nearest", LONG)])
def test_a_class_leaves_a_slow_link_in_two_seconds_and_can_take_the_nearest_miss(fallback, expected):
    network = network_of(**VOICE, fallback=fallback)
    network.offer("a", "c", M / 10, dscp=DSCP)
    network.run(20)
    network.impair("b", "c", delay=0.3)
    network.run(2)
    assert ways(network) == {LONG}
    network.run(5)
    network.impair("d", "e", delay=0.016)
    network.run(8)
    assert (ways(network), route_type(network)) == ({expected}, fallback.replace("best-effort", "fallback"))


def test_the_nearest_miss_in_bandwidth_is_the_widest_allowed_path():
    links = [link("ac", bandwidth=M), link("ab", bandwidth=3 * M), link("bc", bandwidth=3 * M)]
    links += [link("ad", colours=(1,)), link("dc")]
    network = network_of(links, bandwidth="4Mbit", avoid_colours=[1], fallback="nearest")
    assert ways(network) == {SHORT} and "the nearest miss carries it" in events(network, "a")


@pytest.mark.parametrize("stock", ["c", "cf", "f"])
def test_a_class_is_routed_as_far_as_its_routers_reach(stock):
    network = network_of([*TWO_WAYS, link("cf"), link("fg")], stock=stock, bandwidth="4Mbit")
    video = network.offer("a", "g", 3 * M, dscp=DSCP)
    flood = network.offer("a", "g", 9.5 * M)
    network.run(3)
    assert whole(video) and (ways(network, "a", "g"), route_type(network, "a", "g")) == (
        {"a d e c f g"},
        "partial",
    )
    flood.rate, video.rate = 0, 14 * M
    network.run(5)
    assert whole(video)


def test_beside_a_stock_router_a_loaded_class_takes_a_repaired_link_at_once():
    """The stock router does not wait for its turn, so nobody may."""
    network = network_of([*TWO_WAYS, link("cf")], stock="f", bandwidth="1Mbit")
    network.set_link("b", "c", "carrier")
    network.offer("a", "c", 3 * M, dscp=DSCP)
    network.run(10)
    network.set_link("b", "c", None)
    assert network.run_until(lambda: paths(network, "a", "c") == {"a b c"}, 10, step=0.002)
    network.run(0.02)
    assert not network.router("a").rib.pending


@pytest.mark.parametrize("seed", range(5))
def test_no_kind_of_path_loops_between_islands(seed):
    rng = random.Random(seed)
    keys = rng.choice(({"algorithm": "swp"}, {"hops": 2}, {"algorithm": "qos-bf", "delay": "4ms"}, {}))
    classes = (
        traffic_class(dscp=DSCP, bandwidth="8Mbit", fallback=rng.choice(("nearest", "best-effort")), **keys),
    )
    links = [replace(each, delay=rng.uniform(0, 0.003)) for each in random_links(seed, 12, extra=4, lans=0)]
    stock = rng.sample([f"n{number}" for number in range(12)], 4)
    network = converged(topology(links, classes=classes, stock=stock, qos=UNMEASURED))
    for pair in itertools.permutations(network.routers(), 2):
        assert ways(network, *pair)


@pytest.mark.parametrize("policy", ["threshold", "periodic"])
def test_the_whole_way_keeps_the_bound_while_a_path_fills(policy):
    nsfnet = load_topology("nsfnet")
    links = tuple(replace(each, bandwidth=10 * M, delay=0.005) for each in nsfnet.links)
    classes = (traffic_class(dscp=DSCP, bandwidth="4Mbit", algorithm="qos-bf", delay="32ms"),)
    network = Network(replace(nsfnet, links=links, classes=classes, qos=QosSettings(policy=policy)))
    converged(network).run(6)
    network.offer("Seattle", "Ithaca", 3 * M, dscp=DSCP)
    network.offer("Seattle", "Ithaca", 7 * M)
    for _ in range(55):
        network.run(0.1)
        assert all(len(way.split()) - 1 <= 6 for way in ways(network, "Seattle", "Ithaca"))
