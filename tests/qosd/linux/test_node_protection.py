"""Router a reaches m and n through b. Bypasses lead to m by c and to n by d, and the link detour by e."""

import pytest

from qosd.base.driver import DETOUR_LABELS, Detour
from qosd.linux.fib import RESILIENT_ABOVE
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.qosd.linux.ring import many_prefixes
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

TO_B, TO_M, TO_N, OTHER = DETOUR_LABELS[:4]
M, N, NO_BYPASS = 101, 102, 103


@pytest.fixture(scope="module")
def bench():
    with Bench("h-a a-b a-c a-d a-e b-m b-n c-m d-n d-m e-b", routers="a") as net:
        default_route(net.h, net.a)
        default_route(net.e, net.b)
        for router, target in ("bm", "bn", "cm", "dn", "dm"):
            router, target = getattr(net, router), getattr(net, target)
            router.ip(f"route add {target.address} via fe80::{target.number:x} dev {target.name}")
        yield net


@pytest.fixture(params=[3, RESILIENT_ABOVE + 1], ids=["plain", "resilient"])
def net(bench, request):
    a, b = bench.a, bench.b
    for other in (b, bench.c):
        a.bring_up(other)
    b.run("ip -6 route flush type blackhole")
    poll(lambda: all(link.up for link in a.ask("links").values()), "carrier")
    routes = dict.fromkeys([*many_prefixes(request.param), bench.m.prefix], via_b(bench, M))
    routes |= {bench.n.prefix: via_b(bench, N), b.prefix: via_b(bench, 0)}
    a.forward(best_effort={}, detours={})
    a.forward(best_effort=routes, detours=detours(bench))
    poll(lambda: a.run("ip nexthop").count("fe80:de70") == 3 and a.ask("in_sync"), "the three backups")
    yield bench
    a.assert_no_complaints()


def via_b(net, merge_point):
    return (net.a.to(net.b)._replace(merge_point=merge_point),)


def detours(net, active=False, *, link=True, bypasses=None):
    a = net.a
    if bypasses is None:
        bypasses = {M: a.hop(net.c, TO_M), N: a.hop(net.d, TO_N)}
    return {a.to(net.b)[:2]: Detour(a.hop(net.e, TO_B) if link else None, active, bypasses)}


def way_to(net, target):
    """Returns the neighbour to which a sends a packet, and the packet's label."""
    taps = {each.name: each.watch(net.a) for each in (net.b, net.c, net.d, net.e)}
    net.h.send(target)
    (way,) = poll(
        lambda: [(name, seen.flow_label & 0xFFFF) for name, tap in taps.items() for seen in tap.take()],
        "the packet",
        interval=0.005,
    )
    return way


def ways(net):
    return [way_to(net, each) for each in (net.b, net.m, net.n)]


def change_routes(net, routes, **members):
    net.a.forward(best_effort=net.a.members["best_effort"] | routes, **members)


def test_the_kernel_sends_each_route_to_its_merge_point_when_carrier_is_lost(net):
    assert ways(net) == [("b", 0)] * 3
    with net.a.frozen():
        net.a.ip("link set dev b down")
        assert ways(net) == [("e", TO_B), ("c", TO_M), ("d", TO_N)]


def test_activation_changes_no_route(net):
    before = {each["dst"]: each["nhid"] for each in net.a.routes("proto ospf")}
    assert len(set(before.values())) == 3
    net.a.forward(detours=detours(net, True))
    assert ways(net) == [("e", TO_B), ("c", TO_M), ("d", TO_N)]
    assert {each["dst"]: each["nhid"] for each in net.a.routes("proto ospf")} == before


def test_a_merge_point_that_does_not_change_the_standby_changes_nothing(net):
    a = net.a
    same = {M: a.hop(net.c, TO_M), N: a.hop(net.c, TO_M)}
    a.forward(detours=detours(net, bypasses=same))
    assert a.run("ip nexthop").count("fe80:de70") == 2
    before = a.state()
    changed = {net.b.prefix: via_b(net, NO_BYPASS), net.m.prefix: via_b(net, N), net.n.prefix: via_b(net, M)}
    assert a.ask("requests_for", best_effort(net, changed)) == 0
    assert a.state() == before


def best_effort(net, routes):
    return net.a.members | {"best_effort": net.a.members["best_effort"] | routes}


def test_an_audit_finds_nothing_to_write_for_a_merge_point(net):
    net.a.forward(detours={})
    assert net.a.ask("requests_for", net.a.members, True) == 0


def test_without_a_link_detour_only_routes_with_a_bypass_move(net):
    net.a.forward(detours=detours(net, True, link=False))
    assert ways(net) == [("b", 0), ("c", TO_M), ("d", TO_N)]


def test_equal_next_hops_take_over_from_a_suspected_one_that_has_no_backup(net):
    both = net.a.to(net.b), net.a.to(net.c)
    change_routes(net, {net.m.prefix: both}, detours=detours(net, True, link=False, bypasses={}))
    tap = net.c.watch(net.a)
    net.h.send(net.m, source_ports=range(1, 51))
    assert len(tap.take(50)) == 50


def test_the_link_detour_stands_in_for_a_bypass_that_fails_with_the_link(net):
    with net.a.frozen():
        net.a.ip("link set dev b down", "link set dev c down")
    # The kernel has deleted both routes to m. They must be back without the audit, which comes later.
    assert net.a.ask("has_route_once_applied", net.m.prefix)
    tap = net.e.watch(net.a)
    net.h.send(net.m)
    assert [each.flow_label & 0xFFFF for each in tap.take(1)] == [TO_B]


@pytest.mark.parametrize("failure", ["carrier", "silent"])
def test_traffic_on_a_bypass_survives_new_backups_and_new_routes(net, failure):
    a, b, m = net.a, net.b, net.m
    b.ip(f"route add blackhole {m.address} metric 1")  # So the link detour does not deliver either.
    silent = failure == "silent"
    a.forward(detours=detours(net, True)) if silent else a.ip("link set dev b down")
    by_c, by_d, shared = a.hop(net.c, OTHER), a.hop(net.d, OTHER), a.hop(net.d, None)
    with Stream(net.h, m) as stream:
        for bypasses in ({M: by_c}, {M: by_d, N: by_c}, {M: shared, N: shared}, {M: by_c, N: by_d}):
            a.forward(detours=detours(net, silent, bypasses=bypasses))
            stream.await_more(5)
        change_routes(net, {m.prefix: via_b(net, N)})
        stream.await_more(5)
        moved = dict.fromkeys([*many_prefixes(3000), m.prefix], (a.to(net.c),))
        a.forward(best_effort=moved, detours=detours(net, silent, bypasses={}))
        stream.await_more(5)
    assert stream.lost == 0
    assert a.run("ip nexthop") == ""
