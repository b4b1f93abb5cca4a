import random

import pytest
from msgspec.structs import replace

from packets.addresses import Prefix
from packets.codepoints import INITIAL_SEQUENCE, MAX_AGE, MAX_SEQUENCE, LsType, PacketType
from packets.lsa import Lsa
from packets.messages import LinkStateUpdate
from packets.packet import Packet
from qosd.base.units import Seconds
from tests.support.network import Network
from tests.support.virtual import UNMEASURED, area_database, converged, inject, paths, record, topology

STRANGER = 0x09090909


def line(**keys):
    return converged(topology(["ab", "bc"], qos=UNMEASURED, **keys))


def send(network, *lsas):
    inject(network, "a", "b", LinkStateUpdate(lsas))
    network.run(0.5)


def holders(network, key):
    return {
        name for name, router in network.routers().items() if any(db.get(key) for db in router.ospf.lsdbs())
    }


@pytest.mark.parametrize(
    ("ls_type", "expected"),
    [
        (0xA0FF, {"b", "c"}),  # U-bit, area
        (0xC0FF, {"b", "c"}),  # U-bit, AS
        (0x80FF, {"b"}),  # U-bit, link
        (0x20FF, {"b"}),  # area, but unknown and without the U-bit
        (0xE0FF, set()),  # reserved scope
    ],
)
def test_an_unknown_lsa_goes_as_far_as_its_type_says_and_stays_the_same(ls_type, expected):
    network = line()
    lsa = Lsa.build((ls_type, 1, STRANGER), INITIAL_SEQUENCE, b"odd length")
    send(network, lsa)
    assert holders(network, lsa.header.key) == expected
    for name in expected:
        (held,) = filter(None, (db.get(lsa.header.key) for db in network.router(name).ospf.lsdbs()))
        assert held.lsa.encode()[2:] == lsa.encode()[2:]


def test_a_bad_lsa_is_counted_and_the_rest_of_its_update_is_taken():
    network = line()
    good = Lsa.build((0xA0FF, 1, STRANGER), INITIAL_SEQUENCE, b"good")
    corrupt = replace(Lsa.build((0xA0FF, 2, STRANGER), INITIAL_SEQUENCE, b"good"), body=b"evil")
    malformed = Lsa.build((LsType.ROUTER, 0, STRANGER), INITIAL_SEQUENCE, bytes(9))
    malformed_qos = Lsa.build((LsType.QOS, 0, STRANGER), INITIAL_SEQUENCE, b"\0\1\0\x40")
    send(network, corrupt, malformed, malformed_qos, good)
    counters = network.router("b").log.counters
    assert (counters["dropped.lsa_checksum"], counters["dropped.lsa_malformed"]) == (1, 2)
    assert holders(network, corrupt.header.key) == holders(network, malformed.header.key) == set()
    assert holders(network, good.header.key) == holders(network, malformed_qos.header.key) == {"b", "c"}


def test_mangled_packets_with_right_checksums_never_stop_the_router():
    network = Network(topology(["ab", "bc", "abc"]))
    seen = record(network)
    converged(network)
    rng = random.Random(1)
    samples = [packet.encode() for _, end, packet in seen if end.machine.name == "a"]
    for _ in range(3000):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.getrandbits(8)
        try:
            mangled = Packet.decode(bytes(data)).message
        except ValueError:
            mangled = bytes(data)
        inject(network, "a", "b", mangled)
        network.run(0.002)
    assert network.router("b").log.counters["dropped.malformed"] > 100
    converged(network)


def test_own_lsas_are_refreshed_and_a_dead_routers_age_out():
    network = line(hello=30, dead=120)
    key = LsType.ROUTER, 0, network.router("a").ospf.router_id
    dead = network.router("c").ospf.router_id
    sequence, body = area_database(network.router("b"))[key]
    network.set_node("c", "carrier")
    network.run(1801)
    assert area_database(network.router("b"))[key] == (sequence + 1, body)
    assert any(key[2] == dead for key in area_database(network.router("a")))
    network.run(1805)
    assert not any(key[2] == dead for name in "ab" for key in area_database(network.router(name)))
    assert paths(network, "a", "b") == {"a b"}


@pytest.mark.parametrize("age", [0, MAX_AGE])
def test_an_old_lsa_of_ours_that_comes_back_is_outdone(age):
    network = line()
    key = LsType.ROUTER, 0, network.router("b").ospf.router_id
    _, body = area_database(network.router("b"))[key]
    send(network, Lsa.build(key, INITIAL_SEQUENCE + 500, bytes(4), age))
    assert {area_database(router)[key] for router in network.routers().values()} == {
        (INITIAL_SEQUENCE + 501, body)
    }


def test_an_lsa_of_ours_that_we_no_longer_want_is_flushed():
    network = line()
    key = LsType.NETWORK, 77, network.router("b").ospf.router_id
    send(network, Lsa.build(key, INITIAL_SEQUENCE, bytes(8)))
    assert network.router("b").ospf.areas[0].lsdb.get(key).flushed
    network.run(3)
    assert holders(network, key) == set()


def test_the_sequence_number_wraps():
    network = line()
    key = LsType.ROUTER, 0, network.router("b").ospf.router_id
    _, body = area_database(network.router("b"))[key]
    send(network, Lsa.build(key, MAX_SEQUENCE, bytes(4)))
    converged(network).run(5)
    assert {area_database(router)[key] for router in network.routers().values()} == {(INITIAL_SEQUENCE, body)}


def test_a_restart_within_a_second_says_what_is_true_now():
    network = line()
    machine = network.machines["b"]
    old = Prefix(machine.address, 128)
    network.stop("b")
    machine.address += 0x100
    network.run(0.3)
    network.start("b")
    converged(network)
    assert old not in network.machines["a"].forwarding.best_effort


def test_a_flushed_lsa_stays_until_a_late_acknowledgement_and_then_leaves():
    network = converged(topology(["abc"], qos=UNMEASURED))
    lsa = Lsa.build((0xA0FF, 1, STRANGER), INITIAL_SEQUENCE, b"")
    inject(network, "b", "c", LinkStateUpdate((lsa,)))
    network.run(1)
    network.taps.append(lambda end, out: end.machine.name == "a" and out.data[1] == PacketType.LINK_STATE_ACK)
    inject(network, "b", "c", LinkStateUpdate((replace(lsa, header=lsa.header.aged(MAX_AGE)),)))
    network.run(10)
    assert "c" in holders(network, lsa.header.key)
    network.taps.clear()
    network.run(10)
    assert holders(network, lsa.header.key) == set()


def test_two_neighbours_serving_the_same_lsas_cause_no_restart():
    network = converged(topology(["ab", "ac", "bc"], qos=UNMEASURED))
    network.set_node("c", "carrier")
    lsas = tuple(Lsa.build((0xA0FF, n, STRANGER), INITIAL_SEQUENCE, bytes(20)) for n in range(1000))
    inject(network, "a", "b", LinkStateUpdate(lsas))
    inject(network, "b", "a", LinkStateUpdate(lsas))
    network.run(2)
    network.set_node("c", None)
    converged(network, 2)
    assert area_database(network.router("c")) == area_database(network.router("a"))
    assert network.router("c").log.counters["ospf.exchange_restarts"] == 0


def test_min_ls_arrival_drops_an_instance_that_follows_too_soon():
    network = line()
    network.router("b").reconfigure(
        network.now, replace(network.router("b").settings, min_ls_arrival=Seconds(1))
    )
    key = 0xA0FF, 1, STRANGER
    held = []
    for step in range(3):
        send(network, Lsa.build(key, INITIAL_SEQUENCE + step, b""))
        network.run(0.1)
        held.append(area_database(network.router("b"))[key][0] - INITIAL_SEQUENCE)
    assert held == [0, 0, 2]


def test_a_copy_that_has_not_left_gives_way_to_an_acknowledgement():
    network = line()
    lsa = Lsa.build((0xA0FF, 1, STRANGER), INITIAL_SEQUENCE, b"news")
    counters = network.router("b").log.counters
    before = counters.copy()
    for sender in "ac":
        inject(network, sender, "b", LinkStateUpdate((lsa,)))
    network.run(10)
    sent = counters - before
    assert (sent["sent.link_state_update.packets"], sent["sent.link_state_ack.packets"]) == (0, 2)
