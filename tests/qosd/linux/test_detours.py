"""Detours on a ring, where the neighbour would send an unlabelled packet straight back."""

import pytest

from packets.addresses import Prefix
from qosd.base.driver import Detour
from qosd.linux.fib import RESILIENT_ABOVE
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.qosd.linux.ring import LABEL, LINKS, ROUTERS, detour, many_prefixes, route_ring
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

SILENT_FAILURE = "table netdev silence { chain a { type filter hook ingress device a priority 0; drop; }; }"

sizes = pytest.mark.parametrize("prefixes", [3, RESILIENT_ABOVE + 1], ids=["ordinary", "crowded"])


@pytest.fixture(scope="module")
def ring():
    with Bench(LINKS, ROUTERS) as net:
        default_route(net.h, net.a)
        yield net


@pytest.fixture
def net(ring):
    for near, far in ((ring.a, ring.b), (ring.b, ring.a)):
        near.bring_up(far)
    poll(lambda: ring.a.ask("links")["b"].up and ring.b.ask("links")["a"].up, "carrier")
    yield ring
    for router in ring.routers:
        router.assert_no_complaints()


def takes_the_detour(net, **options):
    direct, round_about = net.b.watch(net.a), net.b.watch(net.d)
    net.h.send(net.b, **options)
    (seen,) = poll(lambda: direct.take() + round_about.take(), "the packet", interval=0.005)
    return seen.flow_label == 0xF0000 | LABEL


@sizes
@pytest.mark.parametrize("end", ["near", "far"])
def test_the_kernel_switches_by_itself_when_carrier_is_lost(net, prefixes, end):
    route_ring(net, prefixes)
    assert not takes_the_detour(net)
    with net.a.frozen(), Stream(net.h, net.b) as forwarded, Stream(net.a, net.b) as own:
        net.a.ip("link set dev b down") if end == "near" else net.b.ip("link set dev a down")
        forwarded.await_more()
        own.await_more()
        assert takes_the_detour(net)
        assert takes_the_detour(net, dscp=10)


@sizes
def test_a_standby_detour_carries_nothing_and_an_active_one_everything(net, prefixes):
    route_ring(net, prefixes)
    assert not takes_the_detour(net)  # Which also waits for neighbour discovery.
    direct, round_about = net.b.watch(net.a), net.b.watch(net.d)
    for active in (False, True, False):
        net.a.forward(detours=detour(net, active))
        net.h.send(net.b, source_ports=range(1, 1001))
        assert len((round_about if active else direct).take(1000)) == 1000
        assert (direct if active else round_about).take() == []


@sizes
def test_switching_there_and_back_loses_nothing(net, prefixes):
    route_ring(net, prefixes)
    with Stream(net.h, net.b) as forwarded, Stream(net.a, net.b) as own:
        for detours in [detour(net, True), detour(net, False), {}, detour(net, True), {}] * 2:
            net.a.forward(detours=detours)
            forwarded.await_more(3)
    assert forwarded.lost == own.lost == 0


@sizes
def test_an_active_detour_outlasts_audits_and_the_return_of_carrier(net, prefixes):
    route_ring(net, prefixes)
    net.a.ip("link set dev b down")
    net.a.forward(detours=detour(net, True))
    with Stream(net.h, net.b) as stream:
        stream.await_more(200)
        net.a.bring_up(net.b)
        poll(lambda: net.a.ask("links")["b"].up, "carrier")
        stream.await_more(200)
        assert takes_the_detour(net)
        net.a.forward(detours=detour(net, False))
        assert not takes_the_detour(net)
    assert stream.lost == 0


def test_the_main_table_shows_only_the_true_next_hops(net):
    route_ring(net, 3)
    routes = net.a.routes("proto ospf")
    assert len(routes) == len(net.a.members["best_effort"])
    assert {(route["gateway"], route["dev"]) for route in routes} == {(f"fe80::{net.b.number}", "b")}


@pytest.mark.parametrize("whose", ["ours", "static"])
def test_a_shorter_prefix_does_not_get_ahead_of_the_detour(net, whose):
    route_ring(net, 3)
    if whose == "ours":
        net.a.forward(best_effort=net.a.members["best_effort"] | {Prefix(0, 0): (net.a.to(net.h),)})
    else:
        default_route(net.a, net.h)
    poll(lambda: net.a.routes(f"{net.b.address} metric 1101"), "a backup route in the main table")
    with net.a.frozen():
        net.a.ip("link set dev b down")
        assert takes_the_detour(net)
    if whose == "static":
        net.a.ip("route del ::/0")


@sizes
def test_a_static_route_wins(net, prefixes):
    route_ring(net, prefixes)
    net.a.ip(f"route add {net.b.address} via fe80::{net.h.number} dev h")
    net.a.forward(detours=detour(net, True))
    assert " dev h " in net.a.run(f"ip route get {net.b.address}")
    net.a.ip(f"route del {net.b.address} dev h metric 1024")


@sizes
def test_an_equal_path_takes_over(net, prefixes):
    route_ring(net, prefixes)
    both = net.a.to(net.b), net.a.to(net.c)._replace(weight=3)
    net.a.forward(best_effort=dict.fromkeys(net.a.members["best_effort"], both))
    direct, other = net.b.watch(net.a), net.c.watch(net.a)
    net.c.forward(best_effort={})
    net.h.send(net.b, source_ports=range(1, 1001))
    assert len(direct.take()) == pytest.approx(250, abs=60)
    assert not any(each.flow_label for each in other.take())
    with net.a.frozen():
        net.a.ip("link set dev b down")
        net.h.send(net.b, source_ports=range(1, 1001))
        other.take(1000)


def test_a_detour_needs_no_label_where_the_neighbour_is_loop_free(net):
    route_ring(net, 3)
    net.a.forward(detours={net.a.to(net.b)[:2]: Detour(net.a.hop(net.c, None), active=True)})
    net.c.forward(best_effort={})
    tap = net.c.watch(net.a)
    net.h.send(net.b, flow_label=7)
    assert [each.flow_label for each in tap.take(1)] == [7]


@sizes
def test_a_detour_stands_in_for_a_deleted_interface(prefixes):
    with Bench(LINKS, ROUTERS) as net:
        default_route(net.h, net.a)
        route_ring(net, prefixes)
        net.a.ip("link del dev b")
        with Stream(net.h, net.b) as stream:
            net.a.forward(detours=detour(net, True))
            poll(lambda: net.a.routes(net.b.address), "the route to be put back")
            stream.await_more()
        assert stream.lost == 0
        net.a.assert_no_complaints()


def test_routes_move_before_their_detour_ends(net):
    a, b, c, d = net.routers
    route_ring(net, 3000)
    moved = dict.fromkeys([*many_prefixes(3000), b.prefix], (a.to(c),))
    c.forward(best_effort={b.prefix: (c.to(d),)})
    d.forward(best_effort={b.prefix: (d.to(b),)})
    a.forward(detours=detour(net, True))
    b.namespace.run(["nft", "-f", "-"], [SILENT_FAILURE])
    with Stream(net.h, b) as stream:
        a.forward(best_effort=moved, classes={}, detours={})
        stream.await_more()
    b.run("nft delete table netdev silence")
    assert stream.lost == 0
    assert a.run("ip nexthop") == ""
