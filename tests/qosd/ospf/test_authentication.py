"""The authentication trailer in virtual time. test_beside_stock_routers.py has it against BIRD."""

import hashlib
import hmac
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from packets.codepoints import PacketType
from packets.packet import Packet
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, Migration
from packets.trailer import SigningKey
from qosd.base.schema import Secret
from qosd.config.ospf import KeySettings
from qosd.ospf.states import NeighborState
from tests.support.network import Network
from tests.support.virtual import UNMEASURED, converged, inject, paths, reconfigure, topology


def key(number=1, secret="first", **times):
    moments = {name: datetime.fromtimestamp(second, UTC) for name, second in times.items()}
    return KeySettings(id=number, secret=Secret(secret), **moments)


def signed(links=("ab", "bc", "ac"), keys=None):
    return converged(topology(links, keys=keys or (key(),), qos=UNMEASURED))


def counters(network, name):
    return network.router(name).log.counters


def adjacency_ages(network):
    routers = network.routers().values()
    return [(each.state, each.state_since) for router in routers for each in router.ospf.neighbors()]


def migration(network):
    """What `a` would send to make `b` route to `a` through `c`."""
    a, b, c = (network.router(name).ospf.router_id for name in "abc")
    ports = network.ends("b", "c")[0].port.ifindex, 0
    return Migration(
        a, 20, 0, (Hop(b, ports[0]), Hop(c, ports[1])), (Destination(128, network.machines["a"].address),)
    )


def recorded(network, sender, receiver, send):
    """The bytes that `send` makes `sender` put on the link."""
    seen = []
    (end,) = network.ends(sender, receiver)
    network.taps.append(lambda out, packet: seen.append(packet.data) if out is end else None)
    send()
    network.taps.pop()
    return seen


def send_migration(network):
    (neighbor,) = network.router("a").ospf.interfaces["e0"].neighbors.values()
    neighbor.send_extension(migration(network))
    network.follow(network.machines["a"])


@pytest.mark.parametrize("secret", [b"short", b"x" * 30, b"y" * 31, b"z" * 100])
def test_the_digest_is_that_of_rfc_7166(secret):
    packet, source = bytes(range(36)), 0xFE80 << 112 | 1
    padded = secret + b"\0\1"
    padded = hashlib.sha256(padded).digest() if len(padded) > 32 else padded.ljust(32, b"\0")
    fixed = bytes.fromhex("0001 0030 0000 0009 00000001 00000002")
    apad = source.to_bytes(16) + bytes.fromhex("878fe1f3" * 4)
    digest = hmac.new(padded, packet + fixed + apad, hashlib.sha256).digest()
    assert SigningKey(9, secret).sign(packet, 1 << 32 | 2, source) == packet + fixed + digest


@pytest.mark.parametrize(
    ("keys", "counter"),
    [((key(1, "other"),), "auth_wrong_digest"), ((key(2),), "auth_unknown_key"), ((), "auth_missing")],
)
def test_a_router_with_another_key_or_none_gets_no_adjacency(keys, counter):
    network = Network(topology(["ab"], keys=(key(),)))
    reconfigure(network, "b", keys=keys)
    network.run(10)
    assert not list(network.router("a").ospf.neighbors())
    assert counters(network, "a")[f"dropped.{counter}"] >= 9
    said = str([network.show(name, what) for name in "ab" for what in ("events", "interfaces")])
    assert "first" not in said + repr(network.router("a").settings)


def test_a_migration_counts_only_signed_and_only_once():
    network = signed()
    before = network.router("b").rib.forwarding
    inject(network, "a", "b", migration(network))
    forged = Packet(network.router("a").ospf.router_id, 0, migration(network)).encode()
    inject(
        network, "a", "b", SigningKey(1, b"guess").sign(forged, 1 << 62, network.ends("a", "b")[0].link_local)
    )
    network.run(1)
    assert network.router("b").rib.forwarding is before
    assert (
        counters(network, "b")["dropped.auth_missing"]
        == counters(network, "b")["dropped.auth_wrong_digest"]
        == 1
    )

    (genuine,) = recorded(network, "a", "b", lambda: send_migration(network))
    network.run(1)
    assert paths(network, "b", "a") == {"b c a"}
    network.run(60)
    assert paths(network, "b", "a") == {"b a"}
    inject(network, "a", "b", genuine)
    network.run(1)
    assert paths(network, "b", "a") == {"b a"}
    assert counters(network, "b")["dropped.auth_replay"] == 1


@pytest.mark.parametrize("restarted", "ab")
def test_a_replay_fails_after_either_end_has_restarted(restarted):
    network = signed()
    old = recorded(network, "a", "b", lambda: (send_migration(network), network.run(60)))
    network.stop(restarted)
    network.run(5)
    network.start(restarted)
    converged(network)
    before = adjacency_ages(network)
    assert {PacketType.HELLO, PacketType.MIGRATION} <= {data[1] for data in old}
    for data in old:
        inject(network, "a", "b", data)
    network.run(1)
    assert counters(network, "b")["dropped.auth_replay"] == len(old)
    assert (adjacency_ages(network), paths(network, "b", "a")) == (before, {"b a"})


def test_keys_roll_over_by_the_clock_or_by_reloading_without_a_break():
    second = key(2, "second", accept_from=30, send_from=40)
    network = signed(keys=(key(send_until=50, accept_until=60), second))
    before = adjacency_ages(network)
    network.run(70)
    assert network.show("a", "interfaces")["interfaces"][1]["key_id"] == 2
    second, third = replace(second, send_from=None), key(3, "third")
    for keys in ((second, third), (third, second), (third,)):
        for name in "abc":
            reconfigure(network, name, keys=keys)
            network.run(5)
    assert network.show("a", "interfaces")["interfaces"][1]["key_id"] == 3
    assert adjacency_ages(network) == before
    assert {state for state, _ in before} == {NeighborState.FULL}
    assert not [name for name in counters(network, "a") if name.startswith("dropped.")]


def test_when_the_last_key_ends_nothing_is_sent_unsigned():
    network = signed(keys=(key(send_until=30),))
    network.run(30)
    assert recorded(network, "a", "b", lambda: network.run(5)) == []
    assert "no key may be used" in network.show("a", "interfaces")["interfaces"][1]["problem"]


def test_a_router_whose_numbers_went_back_is_let_in_again_by_a_new_key():
    network = signed(["ab"])
    network.router("a").ospf.key_chain.sequence += 10**15
    network.run(3)
    network.start("a")
    network.run(20)
    assert not list(network.router("b").ospf.neighbors())
    for name in "ab":
        reconfigure(network, name, keys=(key(2),))
    converged(network)
