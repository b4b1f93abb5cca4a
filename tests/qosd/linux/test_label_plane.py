"""Labels and steering, judged by the packets on the wire."""

import re
import socket
import time
from collections import Counter

import pytest
from msgspec.structs import replace

from packets.addresses import Prefix, parse_address
from qosd.base.driver import DETOUR_LABELS, Branch, Forwarding, PacketCount, Selector, Steering
from tests.qosd.linux.bench import PORT, Bench, Stream, default_route
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

EF = 46
EMPTY = {"steering": (), "labels": {}, "count_demands": False, "classes": {}}


@pytest.fixture(scope="module")
def triangle():
    with Bench("h-a a-c a-b b-c", routers="a b c") as net:
        default_route(net.h, net.a)
        yield net


@pytest.fixture
def net(triangle):
    """Host h is behind a. Best effort takes a-c, and labels 100 and 200 lead from b to c."""
    a, b, c = triangle.routers
    for router in triangle.routers:
        router.forward(**EMPTY)
    a.forward(best_effort={c.prefix: (a.to(c),)}, label_sources=a.believes(b, c))
    b.forward(best_effort={c.prefix: (b.to(a),)}, label_sources=b.believes(a, c), labels={100: b.hop(c, 200)})
    c.forward(label_sources=c.believes(a, b), labels={200: None})
    yield triangle
    for router in triangle.routers:
        router.assert_no_complaints()


def onto_path(net, label=100, counter=17, expedited=0, entering_only=False, **selector):
    branch = Branch(1, net.a.hop(net.b, label), counter)
    return Steering(Selector(net.c.prefix, **selector), (branch,), expedited, entering_only)


@pytest.mark.parametrize("sender", ["h", "a"])
def test_a_steered_packet_is_labelled_swapped_and_counted(net, sender):
    net.a.forward(steering=(onto_path(net),))
    first, second, direct = net.b.watch(net.a), net.c.watch(net.b), net.c.watch(net.a)
    getattr(net, sender).send(net.c, source_ports=range(1, 4), size=300)
    assert [each.flow_label for each in first.take(3)] == [0xF0000 | 100] * 3
    assert [each.flow_label for each in second.take(3)] == [0xF0000 | 200] * 3
    assert direct.take() == []
    for router, label in zip(net.routers, (17, 100, 200), strict=True):
        assert router.ask("traffic").labels == {label: PacketCount(3, 900)}


def test_no_rule_writes_where_newer_kernels_skip_the_write(net):
    """Linux 7.3 lets a rule write from these offsets of the IPv6 header alone, and reports no error."""
    net.a.forward(steering=(onto_path(net, expedited=1_000_000),))
    for router in net.routers:
        listing = router.run("nft --debug=netlink list table ip6 qosd")
        offsets = set(map(int, re.findall(r"payload write .* @ network header \+ (\d+)", listing)))
        assert offsets and offsets <= {0, 2, 7, 8, 24}


@pytest.mark.parametrize("onward", [DETOUR_LABELS[0], None])
@pytest.mark.parametrize(("keeps", "left"), [(False, 62), (True, 63)])
def test_a_detour_s_hop_can_leave_the_hop_limit_alone(net, onward, keeps, left):
    label = DETOUR_LABELS[0]
    net.b.forward(labels={label: replace(net.b.hop(net.c, onward), keeps_hop_limit=keeps)})
    net.a.forward(steering=(onto_path(net, label),))
    path = net.c.watch(net.b)
    net.h.send(net.c)
    assert [each.hop_limit for each in path.take(1)] == [left]


def test_each_field_of_a_selector_must_match_and_the_first_match_decides(net):
    exact = onto_path(net, source=net.h.prefix, dscp=10, protocol=17, port=PORT, source_port=1)
    ordinary = Steering(Selector(net.c.prefix, dscp=12), (Branch(1, None),))
    tcp = onto_path(net, protocol=6)
    net.a.forward(steering=(exact, ordinary, tcp, onto_path(net, dscp=12)))
    path, direct = net.b.watch(net.a), net.c.watch(net.a)
    net.h.send(net.c, dscp=10, source_ports=[1, 2])
    net.h.send(net.c, dscp=10, source_ports=[1], port=9)
    net.h.send(net.c, dscp=12, source_ports=[1])
    net.a.send(net.c, dscp=10, source_ports=[1])
    assert len(direct.take(4)) == 4
    assert [(each.dscp, each.source_port) for each in path.take(1)] == [(10, 1)]


def test_steering_comes_before_a_class(net):
    net.a.forward(steering=(onto_path(net),), classes={10: {net.c.prefix: (net.a.to(net.c),)}})
    path = net.c.watch(net.b)
    net.h.send(net.c, dscp=10)
    path.take(1)


@pytest.mark.parametrize("sender", ["h", "a"])
def test_no_flow_label_pulls_a_hosts_packet_onto_a_path(net, sender):
    net.a.forward(labels={100: net.a.hop(net.b, 100)})
    path, direct = net.b.watch(net.a), net.c.watch(net.a)
    others = [top << 16 | 100 for top in range(15)] + [0, 0xEFFFF]
    for label in [*others, 0xF0064, 0xF00C8, 0xF0000, 0xFFFFF]:
        getattr(net, sender).send(net.c, flow_label=label)
    arrived = [each.flow_label for each in direct.take(len(others) + 4)]
    assert arrived == [*others, 0x70064, 0x700C8, 0x70000, 0x7FFFF]
    assert path.take() == []
    assert net.c.ask("traffic").labels[200].packets == 0


@pytest.mark.parametrize("label", [100, 101], ids=["popped", "unknown"])
def test_a_removed_label_leaves_a_hash_of_the_flow_and_no_second_steering(net, label):
    net.a.forward(steering=(onto_path(net, label),))
    back = Steering(Selector(net.c.prefix), (Branch(1, net.b.hop(net.a, 300)),))
    net.b.forward(best_effort={net.c.prefix: (net.b.to(net.c),)}, labels={100: None}, steering=(back,))
    tap = net.c.watch(net.b)
    net.h.send(net.c, source_ports=[*range(1, 51)] * 2)
    labels = [each.flow_label for each in tap.take(100)]
    assert labels[:50] == labels[50:]
    assert len(set(labels)) > 45
    assert all(0 < each < 0xF0000 for each in labels)


def test_entering_only_leaves_alone_what_a_router_has_forwarded(net):
    path, direct = net.b.watch(net.a), net.c.watch(net.a)
    net.a.forward(steering=(onto_path(net, entering_only=True),))
    net.b.send(net.c, source_ports=[1])
    net.h.send(net.c, source_ports=[2])
    net.a.forward(steering=(onto_path(net),))
    net.b.send(net.c, source_ports=[3])
    assert [each.source_port for each in path.take(2)] == [2, 3]
    assert [each.source_port for each in direct.take(1)] == [1]


def test_flows_are_split_by_weight_and_keep_to_their_branch(net):
    def split(weight):
        branches = Branch(weight, net.a.hop(net.b, 100), 17), Branch(0, None), Branch(10, None, 18)
        net.a.forward(steering=(Steering(Selector(net.c.prefix), branches),))
        net.h.send(net.c, source_ports=[*range(1, 1001)] * 2)
        counts = Counter(each.source_port for each in path.take())
        assert set(counts.values()) == {2}
        assert len(direct.take()) == 2000 - 2 * len(counts)
        return set(counts)

    path, direct = net.c.watch(net.b), net.c.watch(net.a)
    before, after = split(30), split(40)
    assert len(before) == pytest.approx(750, abs=50)
    assert before < after
    counted = net.a.ask("traffic").labels
    assert counted[17].packets == 2 * (len(before) + len(after)) == 4000 - counted[18].packets


@pytest.mark.parametrize("size", [100, 1400])
def test_the_reserved_rate_is_marked_ef_and_the_excess_default(net, size):
    rate = 200 * size * 8
    tap = net.c.watch(net.b)
    net.a.forward(steering=(onto_path(net, expedited=rate),))
    start = time.monotonic()
    net.h.send(net.c, source_ports=range(1, 601), size=size, dscp=EF)
    allowance = 200 * (1 + time.monotonic() - start) + 3028 / (size - 14)
    marks = Counter(each.dscp for each in tap.take(600))
    assert marks.keys() == {EF, 0}
    assert 200 <= marks[EF] <= 1.06 * allowance


def test_a_path_that_changes_its_route_gets_no_new_burst(net):
    tap, start, marks = net.c.watch(net.b), time.monotonic(), Counter()
    for counter in (17, 18, 19):
        net.a.forward(steering=(onto_path(net, counter=counter, expedited=50 * 1000 * 8),))
        net.h.send(net.c, source_ports=range(1, 101), size=1000)
        marks.update(each.dscp for each in tap.take(100))
    assert 50 <= marks[EF] <= 50 * (1 + time.monotonic() - start) + 5


def test_changing_a_path_loses_no_packet_and_no_count(net):
    net.a.forward(steering=(onto_path(net),))
    direct = Steering(Selector(net.c.prefix), (Branch(1, net.a.hop(net.c, 200), 17),))
    with Stream(net.h, net.c) as stream:
        for turn in range(20):
            net.a.forward(steering=(direct if turn % 2 else onto_path(net),), labels={500 + turn: None})
            stream.await_more(2)
    assert stream.lost == 0
    assert net.a.ask("traffic").labels[17].packets == net.c.ask("traffic").labels[200].packets == stream.sent


def test_a_label_whose_hop_is_dead_is_dropped(net):
    net.a.forward(steering=(onto_path(net),))
    back = net.a.watch(net.b)
    net.b.ip("link set dev c down")
    net.h.send(net.c)
    assert net.b.ask("traffic").labels[100].packets == 1
    assert back.take() == []
    net.b.bring_up(net.c)
    with Stream(net.h, net.c):  # The exit is put back with its link.
        pass


def test_demands_are_what_enters_here_and_their_number_is_bounded(net):
    net.a.forward(count_demands=True)
    for sender in (net.h, net.a, net.b):
        sender.send(net.c, size=500)
    assert net.a.ask("traffic").demands == {net.c.prefix.address: 1000}
    scanner = net.h.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    for host in range(2000):
        scanner.sendto(b"", (f"2001:db8:9::{host:x}", PORT))
    demands = net.a.ask("traffic").demands
    assert len(demands) == 1024
    assert demands[parse_address("2001:db8:9::1")] == 62
    assert "expires" in net.a.run("nft list set ip6 qosd demands")


def test_many_set_ups_and_tear_downs_leave_nothing(net):
    def paths(numbers):
        steering = tuple(onto_path(net, n, 2000 + n, 10**6, True, protocol=17, port=n) for n in numbers)
        labels = {n: net.a.hop(net.c, n + 1) for n in numbers}
        return Forwarding(**net.a.members | {"steering": steering, "labels": labels})

    before = net.a.state()
    net.a.ask("forward", *(paths(range(first, first + 80)) for first in range(16, 1016, 20)))
    tap = net.b.watch(net.a)
    for port in (995, 996, 1040, 1075):
        net.h.send(net.c, port=port)
    assert [each.flow_label & 0xFFFF for each in tap.take(3)] == [996, 1040, 1075]
    net.a.forward()
    assert net.a.state() == before


def test_on_a_lan_only_the_named_neighbours_are_believed():
    with Bench("h-lan b-lan a-lan a-c a-d", routers="a") as net:
        a, lan = net.a, net.lan
        a.forward(
            best_effort={Prefix(0, 0): (a.to(net.d),)},
            labels={100: a.hop(net.c, None)},
            label_sources={a.indexes["lan"]: frozenset([net.b.link_local])},
        )
        poll(lambda: "elements" in a.run("nft list set ip6 qosd source_neighbors"), "b's MAC address")
        path, routed = net.c.watch(a), net.d.watch(a)
        for sender in (net.h, net.b):
            default_route(sender, a, lan)
            sender.send(net.c, flow_label=0xF0064, source_ports=[sender.number])
        assert [(each.source_port, each.flow_label) for each in routed.take(1)] == [(net.h.number, 0x70064)]
        assert [(each.source_port, each.flow_label >> 16) for each in path.take(1)] == [(net.b.number, 1)]
