"""Routes outlive their process, and the next one takes them over without losing a packet."""

import pytest

from qosd.base.driver import Branch, Forwarding, Selector, Steering
from qosd.linux.fib import RESILIENT_ABOVE
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.qosd.linux.ring import LINKS, ROUTERS, detour, many_prefixes, route_ring

pytestmark = pytest.mark.namespaces


def routing(node):
    shows = ("-6 route show table all", "-6 rule", "nexthop")
    return {line for show in shows for line in node.run(f"ip {show}").splitlines()}


@pytest.mark.parametrize(("ending", "prefixes"), [("stop", 3), ("kill", RESILIENT_ABOVE + 1)])
def test_a_restart_loses_no_packet_and_leaves_no_old_route(ending, prefixes):
    with Bench(LINKS, ROUTERS) as net:
        a, b = net.a, net.b
        default_route(net.h, a)
        bare = a.state()
        route_ring(net, prefixes)
        before, stale = routing(a), str(many_prefixes(1)[0])
        a.forward(steering=(Steering(Selector(net.c.prefix), (Branch(1, a.hop(net.c, 100)),)),))
        with Stream(net.h, b) as stream:
            if ending == "stop":
                a.ask("close_keeping_routes")
                a.stop()
                assert routing(a) == before
            else:
                a.kill()
            stream.await_more()
            a.start("holding")
            a.members = {}
            a.forward(best_effort={net.c.prefix: (a.to(net.c),)}, detours=detour(net, False))
            assert routing(a) == before
            stream.await_more()

            a.ask("release")
            a.forward(best_effort={b.prefix: (a.to(b),)}, detours={})
            stream.await_more()
            assert not [line for line in routing(a) if stale in line or "20010" in line or "id 188" in line]
            a.forward(detours=detour(net, False))
            stream.await_more()
        assert stream.lost == 0
        a.assert_no_complaints()
        a.ask("forward", Forwarding())
        assert a.state() == bare
