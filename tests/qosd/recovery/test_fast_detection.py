"""Fast detection in virtual time, and the kernel's map of backups against a longest-prefix match."""

import random

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from packets.addresses import Prefix, parse_address
from packets.bfd import echo_datagram
from qosd.base.driver import Detour, Forwarding, LabelHop, NextHop
from qosd.config.settings import RecoverySettings
from qosd.control.commands import execute
from qosd.linux.echo_backups import backup_ranges
from qosd.ospf.route import longest_match
from tests.support.network import Network
from tests.support.virtual import link, topology

RING = ("ab", "bc", "cd", "de", "ea")


def carrying(links=None, **options):
    """Returns a converged network in which a sends to b."""
    network = Network(topology(links or [link(each) for each in RING], **options))
    network.converge()
    network.offer("a", "b", 10_000)
    network.run(2)
    return network


def towards_b(network):
    rows = execute(network.router("a"), network.now, {"command": "show", "what": "backup"})["backups"]
    return next(each for each in rows if each["router_id"] == network.machines["b"].node.router_id)


def time_until(network, state, timeout):
    start = network.now
    assert network.run_until(lambda: (towards_b(network)["state"] == "up") == (state == "up"), timeout, 0.002)
    return network.now - start


def alarms(network):
    return network.router("a").log.counters["recovery.echo_alarms"]


@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_one_way_failure_is_avoided_although_hellos_still_arrive(ends):
    network = carrying()
    network.set_link(*ends, "one-way")
    assert 0.02 <= time_until(network, "failed", 1) <= 0.027
    for _ in range(16):
        network.run(0.5)
        assert network.flows[0].delivered == 10_000


def test_after_an_alarm_a_missing_reply_counts_only_once_a_hello_interval_has_passed():
    network = carrying()
    network.set_link("a", "b", "silent")
    network.set_link("d", "e", "silent")
    network.run(0.9)
    assert towards_b(network)["state"] == "suspected"
    network.run(0.9)
    assert towards_b(network)["state"] == "node failed"


def test_only_a_link_with_traffic_is_watched_and_the_watch_can_be_switched_off():
    network = carrying()
    assert [name for name, router in network.routers().items() if router.echoes.states] == ["a"]
    network.flows.clear()
    network.run(6)
    assert towards_b(network)["echo"] == "idle"
    network = carrying(recovery=RecoverySettings(fast_detection=False))
    network.set_link("a", "b", "silent")
    assert time_until(network, "failed", 3) > 1


@pytest.mark.parametrize(
    ("ends", "bandwidth", "seconds"),
    [
        ("ab", 10**9, 0.025),
        ("ab", 10**7, 0.0264),
        ("ab", 10**6, 0.264),
        ("abc", 10**6, 0.528),
        ("ab", 64_000, 2),
    ],
)
def test_echoes_take_at_most_two_per_cent_of_a_link(ends, bandwidth, seconds):
    network = carrying([link(ends, bandwidth=bandwidth)])
    assert towards_b(network)["detection_time"] == pytest.approx(seconds)


def test_a_flapping_link_is_avoided_for_longer_each_time():
    network, avoided = carrying(), []
    for _ in range(4):
        network.set_link("a", "b", "silent")
        network.run(0.1)
        network.set_link("a", "b", None)
        avoided.append(round(time_until(network, "up", 20)))
        network.run(1)
    assert avoided == [1, 2, 4, 8]
    network.run(61)
    network.set_link("a", "b", "silent")
    network.run(0.1)
    network.set_link("a", "b", None)
    assert time_until(network, "up", 20) < 1.5


def test_a_little_loss_is_tolerated_and_much_is_avoided():
    network = carrying(dead=20)
    network.impair("a", "b", loss=0.03)
    network.run(120)
    assert alarms(network) <= 1
    network.impair("a", "b", loss=0.3)
    network.run(30)
    delivered = 0
    for _ in range(60):
        network.run(0.5)
        delivered += network.flows[0].delivered / 60
    assert delivered > 9_800


def test_the_only_way_is_kept_however_much_it_loses():
    network = carrying([link("ab")], dead=20)
    network.impair("a", "b", loss=0.3)
    assert network.run_until(lambda: alarms(network), 20)
    assert towards_b(network)["state"] == "up"


def test_an_echo_is_what_scapy_makes():
    address = "fe80::ff:fe02:1"
    packet = IPv6(src=address, dst=address) / UDP(sport=49152, dport=3785) / b"\x8f\xda\x8f\xab"
    assert echo_datagram(parse_address(address), 0x8FDA8FAB) == bytes(packet)[40:]


@pytest.mark.parametrize("seed", range(20))
def test_the_ranges_agree_with_a_longest_prefix_match(seed):
    rng = random.Random(seed)
    detour, bypass, other = LabelHop(2, 2, 40_000), LabelHop(2, 2, 40_001), LabelHop(3, 3, None)
    expected = {
        (NextHop(1, 1),): (detour,),
        (NextHop(1, 1, merge_point=7),): (bypass, detour),
        (NextHop(1, 1), NextHop(3, 3)): (other, detour),
        (NextHop(3, 3),): (),
    }

    def table():
        prefixes = (Prefix.of(rng.getrandbits(6) << 122, rng.randint(0, 6)) for _ in range(12))
        return {prefix: rng.choice(list(expected)) for prefix in prefixes}

    forwarding = Forwarding(table(), {34: table()}, detours={(1, 1): Detour(detour, bypasses={7: bypass})})
    ranges = backup_ranges(forwarding, (1, 1), [])
    for dscp, routes in ((0, forwarding.best_effort), (34, forwarding.best_effort | forwarding.classes[34])):
        for address in (each << 122 | rest for each in range(64) for rest in (0, (1 << 122) - 1)):
            hops = routes.get(longest_match(routes, Prefix(address, 128)))
            found = [each.backups for each in ranges[dscp] if each.first <= address <= each.last]
            assert found == ([expected[hops]] if hops and expected[hops] else [])
