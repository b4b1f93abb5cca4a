"""The MPLS back end, alone and mixed with the flow label."""

import socket

import pytest

from qosd.base.driver import Branch, Forwarding, PacketCount, Selector, Steering
from tests.qosd.linux.bench import PORT, Bench, Stream, default_route
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces


@pytest.fixture(scope="module")
def line():
    with Bench("h-a a-b b-c c-d", routers="a b c") as net:
        default_route(net.h, net.a)
        yield net


@pytest.fixture
def net(line):
    """Only c has a route to host d, so that nothing but labels can take a packet there."""
    a, b, c = line.routers
    a.forward(label_sources=a.believes(b))
    b.forward(label_sources=b.believes(a, c), best_effort={})
    c.forward(label_sources=c.believes(b), best_effort={line.d.prefix: (c.to(line.d),)}, labels={200: None})
    steer(line, "mpls")
    b.forward(labels={100: b.hop(c, 200, "mpls")})
    yield line
    for router in line.routers:
        router.assert_no_complaints()


def steer(net, plane, label=100):
    branch = Branch(1, net.a.hop(net.b, label, plane), 17)
    net.a.forward(steering=(Steering(Selector(net.d.prefix), (branch,)),))


def label_of(seen):
    if seen.mpls_label is not None:
        assert seen.flow_label < 0xF0000
        return "mpls", seen.mpls_label
    return ("flowlabel", seen.flow_label & 0xFFFF) if seen.flow_label >= 0xF0000 else None


def mpls_state(node):
    return node.state() | {node.run("ip -M route"), *node.run("sysctl net.mpls").splitlines()}


def test_both_planes_are_found(net):
    assert net.a.ask("planes") == {"flowlabel", "mpls"}


@pytest.mark.parametrize("first", ["mpls", "flowlabel"])
@pytest.mark.parametrize("second", ["mpls", "flowlabel", None])
def test_a_path_may_change_plane_at_any_hop(net, first, second):
    a, b, c = net.routers
    steer(net, first)
    b.forward(labels={100: b.hop(c, 200, second) if second else b.hop(c, None, "mpls")})
    taps = b.watch(a), c.watch(b), net.d.watch(c)
    before = b.ask("traffic").labels[100]
    net.h.send(net.d, flow_label=0xF00C8, size=300)
    assert [label_of(*tap.take(1)) for tap in taps] == [(first, 100), second and (second, 200), None]
    frame = 304 if first == "mpls" else 300
    assert b.ask("traffic").labels[100] == PacketCount(before.packets + 1, before.bytes + frame)


def test_the_swap_is_an_mpls_route_and_reaches_a_socket(net):
    assert net.b.run("ip -M route").startswith(
        f"100 as to 200 via inet6 fe80::{net.c.number} dev c proto ospf"
    )
    with Stream(net.h, net.d) as stream:
        stream.await_more(100)
    poll(lambda: net.c.ask("traffic").labels[200].packets >= 100, "the egress to count them")


def test_an_unknown_label_is_removed_and_the_packet_routed(net):
    steer(net, "mpls", 101)
    net.b.forward(best_effort={net.d.prefix: (net.b.to(net.c),)})
    tap = net.c.watch(net.b)
    net.h.send(net.d)
    assert label_of(*tap.take(1)) is None


def test_a_label_counts_only_from_a_source(net):
    a, b, c = net.routers
    arriving, leaving = b.watch(a), c.watch(b)
    for source, port in ((net.h, 1), (a, 2)):
        b.forward(label_sources={b.indexes["a"]: frozenset([source.link_local])})
        if source is a:
            poll(lambda: "elements" in b.run("nft list set netdev qosd source_neighbors"), "a's MAC address")
        net.h.send(net.d, source_ports=[port])
        arriving.take(1)
    assert [each.source_port for each in leaving.take(1)] == [2]


def test_the_routers_own_packets_are_labelled(net):
    net.a.forward(best_effort={net.d.prefix: (net.a.to(net.h),)})
    tap = net.c.watch(net.b)
    net.a.socket(socket.AF_INET6, socket.SOCK_DGRAM).sendto(b"own", (net.d.address, PORT))
    assert label_of(*tap.take(1)) == ("mpls", 200)


@pytest.mark.parametrize(
    "damage", ["ip -M route del 100", "sysctl net.mpls.conf.a.input=0", "nft flush ruleset"]
)
def test_damage_is_repaired(net, damage):
    wanted = mpls_state(net.b)
    with net.b.frozen():
        net.b.run(damage)
        assert mpls_state(net.b) != wanted
    poll(lambda: mpls_state(net.b) == wanted, "the repair", timeout=60)


def test_neither_a_stop_nor_a_kill_leaves_a_label_or_a_sysctl():
    with Bench("a-b b-c", routers="b") as net:
        b = net.b
        b.run("sysctl net.mpls.platform_labels=50 net.mpls.conf.c.input=1")
        before = mpls_state(b)
        for killed in (True, False):
            b.forward(label_sources=b.believes(net.a, net.c), labels={100: b.hop(net.c, 200, "mpls")})
            assert {"net.mpls.platform_labels = 32768", "net.mpls.conf.a.input = 1"} < mpls_state(b)
            if killed:
                b.kill()
                b.start()
                b.ask("forward", Forwarding())
            else:
                b.stop()
            assert mpls_state(b) == before
