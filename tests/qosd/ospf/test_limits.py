"""Past a limit the router refuses, says so, and keeps routing."""

from packets.addresses import Prefix
from packets.codepoints import LsType, PacketType
from packets.lsa import Lsa
from packets.messages import Hello, LinkStateUpdate
from qosd.base.driver import Incoming
from qosd.daemon.inbox import Inbox
from qosd.ospf.lsa_ids import LsaIds
from tests.qosd.ospf.test_areas import build, settle
from tests.support.virtual import inject, paths, reconfigure


def test_lsas_beyond_the_limit_are_refused_and_a_new_router_is_still_learnt():
    prefixes = [f"2001:db8:e:{number:x}::/64" for number in range(300)]
    network = build("ab0", "bc0", externals=[{"router": "a", "prefixes": prefixes}])
    network.stop("c")
    reconfigure(network, "b", max_lsas=200)
    network.start("b")
    settle(network)
    assert network.show("b", "summary")["lsas"] <= 200
    assert any("fill max_lsas (200)" in each["message"] for each in network.show("b", "events")["events"])
    network.start("c")
    settle(network)
    assert paths(network, "b", "c") == {"b c"}
    assert paths(network, "c", "a") == {"c b a"}


def test_a_few_huge_lsas_count_by_their_size():
    network = build("ab0")
    reconfigure(network, "b", max_lsas=1000)
    for number in range(20):
        inject(
            network, "a", "b", LinkStateUpdate((Lsa.build((0xA123, number, 77), 0x80000001, bytes(60_000)),))
        )
    assert network.router("b").ospf.areas[0].lsdb.size < 256_000
    assert network.router("b").log.counters["dropped.too_many_lsas"] == 17


def test_strangers_fill_neither_the_neighbour_table_nor_the_log():
    network = build("abc0")
    router = network.router("b")
    options = router.ospf.interfaces["e0"].options
    router.log.take_events()
    lines = 0
    for stranger in range(1000, 7000):
        inject(network, "a", "b", Hello(1, 0, options, 1, 4, 0, 0, ()), router_id=stranger)
        network.run(0.01)
        lines += len(router.log.take_events())
        assert len(router.ospf.interfaces["e0"].neighbors) <= 250
    assert lines < 350
    assert router.log.counters["log.lines_left_out"] > 1000
    assert paths(network, "b", "c") == {"b c"}


def packet(code, size=1000):
    return Incoming(1, 0, 0, bytes([3, code]).ljust(size), 0.0)


def test_a_flood_delays_and_loses_only_its_senders_packets():
    inbox, update, hello = Inbox(), packet(PacketType.LINK_STATE_UPDATE), packet(PacketType.HELLO, 40)
    kept = sum(inbox.add("loud", update) for _ in range(10_000))
    assert 1000 < kept < 2000
    quiet = packet(PacketType.LINK_STATE_ACK)
    assert inbox.add("quiet", quiet)
    assert inbox.add("loud", hello)
    assert [inbox.take(), inbox.take(), inbox.take()] == [hello, quiet, update]


def test_many_flooders_and_a_flood_of_hellos_take_bounded_memory():
    inbox = Inbox()
    for code in (PacketType.LINK_STATE_UPDATE, PacketType.HELLO):
        for number in range(50_000):
            inbox.add(number % 100, packet(code))
    held = 0
    while inbox:
        held += len(inbox.take().data)
    assert held < 20_000_000


def test_prefixes_with_one_checksum_get_different_lsa_ids_and_keep_them():
    first = Prefix(0x20010DB8 << 96, 128)
    twin = Prefix(first.address ^ int.from_bytes((0x1DB710641).to_bytes(5, "little")), 128)
    assert LsaIds().take(first) == LsaIds().take(twin)
    ids = LsaIds()
    taken = ids.take(twin), ids.take(first)
    ids.release(twin)
    assert ids.take(first) == taken[1] != taken[0]


def test_a_malformed_lsa_in_a_neighbours_database_does_not_hold_up_the_adjacency():
    network = build("ab0")
    ospf = network.router("a").ospf
    ospf.originator.publish_one(
        "test", (ospf.areas[0].lsdb, (LsType.INTER_AREA_PREFIX, 1, ospf.router_id)), b"odd!"
    )
    network.follow(network.machines["a"])
    network.start("b")
    network.run(10)
    assert paths(network, "b", "a") == {"b a"}
