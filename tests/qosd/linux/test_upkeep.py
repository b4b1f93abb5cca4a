"""The kernel is brought back in line, and is left as it was found."""

import pytest

from packets.addresses import Prefix
from qosd.base.driver import Branch, Detour, Forwarding, NextHop, Selector, Steering
from qosd.linux.fib import RESILIENT_ABOVE
from tests.qosd.linux.bench import Bench, default_route
from tests.qosd.linux.ring import LABEL, many_prefixes
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

SOMEBODY_ELSES = (
    "ip route add 2001:db8:7::/64 via fe80::9 dev b proto ospf metric 20",
    "ip -6 route add ::/0 via fe80::9 dev b table 21001",
    "ip -6 rule add fwmark 1 table 7 priority 19000",
    "ip nexthop add id 7 via fe80::9 dev b proto ospf",
    "ip neighbour add fe80::9 dev b lladdr 02:00:00:00:00:09",
    "nft add table ip6 theirs",
)


@pytest.fixture
def net():
    with Bench("h-a a-b a-c", routers="a") as net:
        default_route(net.h, net.a)
        yield net


def want_everything(net):
    a, b, c = net.a, net.b, net.c
    a.forward(
        best_effort={c.prefix: (a.to(c),), **dict.fromkeys(many_prefixes(RESILIENT_ABOVE + 1), (a.to(b),))},
        classes={10: {c.prefix: (a.to(c),), b.prefix: ()}},
        steering=(Steering(Selector(b.prefix), (Branch(1, a.hop(b, 100), 17),)),),
        labels={20: a.hop(c, 21)},
        label_sources=a.believes(b, c),
        detours={a.to(b)[:2]: Detour(a.hop(c, LABEL)), a.to(c)[:2]: Detour(a.hop(b, LABEL + 1))},
        count_demands=True,
    )
    poll(lambda: a.run("ip nexthop").count("fe80:de70") == 2 and a.ask("in_sync"), "both detours")


@pytest.mark.parametrize("ending", ["nothing is wanted", "stop", "kill and start"])
def test_nothing_of_ours_is_left_and_nothing_else_is_touched(net, ending):
    for command in SOMEBODY_ELSES:
        net.a.run(command)
    before = net.a.state()
    want_everything(net)
    assert net.a.state() > before
    if ending == "stop":
        net.a.stop()
    else:
        if ending == "kill and start":
            net.a.kill()
            net.a.start()
        net.a.ask("forward", Forwarding())
    assert net.a.state() == before


def test_what_is_removed_by_hand_is_put_back_and_counters_go_on(net):
    def state():
        lines = (line.strip() for line in net.a.state())
        return {line for line in lines if not line.startswith("elements = { 2001")}  # Demands start again.

    want_everything(net)
    wanted, tap = state(), net.b.watch(net.a)
    damages = [
        "nft flush ruleset",
        "nft flush chain ip6 qosd prerouting",
        "nft flush map ip6 qosd detours",
        f"ip route del {net.c.address}",
        "ip -6 route del 2001:db8:100::/64",
        "ip -6 route flush table 21000",
        "ip -6 rule del priority 19000",
        "ip -6 rule del priority 20010",
        "ip nexthop flush",
        "ip -6 neighbour flush dev c nud permanent",
        f"ip route replace {net.c.address} via fe80::9 dev b proto ospf metric 1100",
    ]
    for count, damage in enumerate(damages, 1):
        with net.a.frozen():
            net.a.run(damage)
            assert state() != wanted
        poll(lambda: state() == wanted, f"the repair of `{damage}`")
        net.h.send(net.b)
        assert [each.flow_label for each in tap.take(1)] == [0xF0000 | 100]
        assert net.a.ask("traffic").labels[17].packets == count
    net.a.assert_no_complaints()


def test_ten_thousand_routes_come_and_go_and_a_label_does_not_wait_for_them(net):
    a, b, c = net.a, net.b, net.c
    routes = dict.fromkeys(many_prefixes(10_000), (a.to(b), a.to(c)._replace(weight=2)))
    assert 0 < a.ask("routes_ahead_of_a_label", Forwarding(routes)) < 10_000
    installed = a.routes("proto ospf")
    assert {route["dst"] for route in installed} == set(map(str, routes))
    assert [(hop["dev"], hop["weight"]) for hop in installed[-1]["nexthops"]] == [("b", 1), ("c", 2)]
    a.forward()
    assert a.routes("proto ospf") == []


def test_a_refusal_is_reported_and_holds_up_nothing_else(net):
    a, b = net.a, net.b
    off_link = NextHop(a.indexes["b"], Prefix.parse("2001:db8:5::1").address)
    a.ask("forward", Forwarding({net.c.prefix: (off_link,), b.prefix: (a.to(b),)}))
    assert [route["dst"] for route in a.routes("proto ospf")] == [b.address]
    (complaint,) = poll(lambda: a.ask("complaints"), "a complaint")
    assert f"cannot install the route to {net.c.prefix}: No route to host" in complaint
    assert not a.ask("in_sync")
    a.forward()
