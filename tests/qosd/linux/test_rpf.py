"""Router a has a reverse-path filter. Its route back to s leads to c, but the packets of s come by b or h."""

import contextlib

import pytest
from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_NEWRULE

from qosd.base.driver import DETOUR_LABELS, Branch, Selector, Steering
from qosd.linux.local_rule import FRA_PRIORITY
from qosd.linux.netlink import Channel, NetlinkRequest, pack_u32
from qosd.linux.rules import read_rules
from tests.qosd.linux.bench import Bench, Stream, default_route
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

CHECK = "meta nfproto ipv6 fib saddr . mark . iif oif missing drop"
BLIND_CHECK = "fib saddr . iif oif missing drop"
LABEL = DETOUR_LABELS.start


def firewall(rule, hook="prerouting priority filter + 10", other_chains=""):
    return f"table inet wall {{\n{other_chains}\nchain check {{ type filter hook {hook}; {rule}; }}\n}}"


@pytest.fixture(scope="module")
def bench():
    with Bench("s-lan b-lan lan-a s-b s-h h-a a-c a-d a-e", routers="a") as net:
        default_route(net.h, net.a)
        default_route(net.b, net.a, net.lan)
        yield net


@pytest.fixture
def net(bench):
    a = bench.a
    a.forward(
        best_effort={bench.s.prefix: (a.to(bench.c),), bench.d.prefix: (a.to(bench.d),)},
        label_sources={a.indexes["lan"]: frozenset([bench.b.link_local]), **a.believes(bench.c)},
        labels={LABEL: a.hop(bench.e, LABEL)},
        steering=(Steering(Selector(bench.d.prefix, dscp=10), (Branch(1, a.hop(bench.e, 100)),)),),
    )
    poll(lambda: "elements" in a.run("nft list set ip6 qosd source_neighbors"), "the MAC address of b")
    before = len(a.state())  # Table numbers change in a restart.
    yield bench
    a.run("nft delete table inet wall")
    poll(lambda: len(a.state()) == before and not a.ask("strict_rpf"), "the exemption to go")
    a.assert_no_complaints()


def load(net, ruleset):
    net.a.namespace.run(["nft", "-f", "-"], [ruleset])


def logged(net):
    (line,) = poll(lambda: net.a.ask("complaints"), "a line in the log")
    net.a.forward()
    return line


def send_by(net, neighbor, link=None, **options):
    net.s.ip(f"route replace ::/0 via fe80::{neighbor.number:x} dev {(link or neighbor).name}")
    net.s.send(net.d, **options)


@pytest.mark.parametrize(
    "ruleset",
    [
        firewall(CHECK),
        firewall(CHECK, "prerouting priority raw"),
        firewall(CHECK, "prerouting priority mangle"),
        firewall(CHECK, "forward priority filter + 10"),
        firewall("jump inner", other_chains=f"chain inner {{ {CHECK}; }}"),
        firewall("meta l4proto vmap { udp : jump inner }", other_chains=f"chain inner {{ {CHECK}; }}"),
    ],
    ids=["filter", "raw", "mangle", "forward", "jump", "vmap"],
)
def test_a_neighbours_packets_pass_and_go_their_usual_way_while_spoofed_ones_are_dropped(net, ruleset):
    load(net, ruleset)
    assert "now pass the reverse-path filter in table inet wall" in logged(net)
    assert not net.a.ask("strict_rpf")
    routed, labelled = net.d.watch(net.a), net.e.watch(net.a)
    send_by(net, net.h, source_ports=[1])
    send_by(net, net.a, net.lan, source_ports=[2])  # It shares the LAN with b, and is no label source.
    send_by(net, net.b, source_ports=[3])
    send_by(net, net.b, flow_label=0xF0000 | LABEL)
    send_by(net, net.b, dscp=10)
    assert sorted(each.flow_label & 0xFFFF for each in labelled.take(2)) == [100, LABEL]
    assert [each.source_port for each in routed.take(1)] == [3]


def test_a_filter_that_ignores_the_mark_is_reported(net):
    load(net, firewall(BLIND_CHECK))
    assert "table inet wall, chain check would drop rerouted packets" in logged(net)
    assert net.a.ask("strict_rpf")


@pytest.mark.parametrize(
    "ruleset",
    [
        firewall("fib saddr oif missing drop"),
        firewall("fib saddr . iif oif missing counter"),
        firewall("fib daddr . iif type != { local, multicast, unicast } drop"),
        firewall(f"meta nfproto ipv4 {BLIND_CHECK}"),
        firewall("accept", other_chains=f"chain unused {{ {BLIND_CHECK}; }}"),
    ],
    ids=["loose", "counting", "destination", "ipv4", "unused"],
)
def test_other_lookups_need_nothing(net, ruleset):
    load(net, ruleset)
    load(net, firewall(CHECK).replace("wall", "marker"))  # Its log line shows that the rules were read.
    assert "inet marker" in logged(net)
    assert not net.a.ask("strict_rpf")
    net.a.run("nft delete table inet marker")


def test_a_filter_is_found_at_the_start_and_a_stop_leaves_nothing(net):
    a = net.a
    a.stop()
    load(net, firewall(CHECK))
    before = a.state()
    a.start()
    assert "now pass" in logged(net)
    assert "rpf_mark" in a.run("nft list table ip6 qosd")
    a.stop()
    assert a.state() == before
    a.start()
    assert "now pass" in logged(net)


def assert_own_packets_return_and_local_delivery_works(net):
    a, tap = net.a, net.e.watch(net.a)
    own, net.b.prefix = net.b.prefix, a.prefix
    try:
        net.b.send(net.d, flow_label=0xF0000 | LABEL)
    finally:
        net.b.prefix = own
    assert len(tap.take(1)) == 1
    with Stream(net.b, a) as stream:
        stream.await_more()
    assert stream.lost == 0


@pytest.mark.parametrize(
    ("change", "undo"),
    [
        ([], []),
        (["add pref 0 fwmark 7 lookup 7"], ["del pref 0 fwmark 7"]),
        (
            ["add pref 100 lookup local", "del pref 0"],
            ["add pref 0 lookup local protocol kernel", "del pref 100"],
        ),
    ],
    ids=["default", "second rule", "moved"],
)
def test_the_routers_own_packets_pass_and_the_rules_read_as_before_after_a_kill_and_a_stop(net, change, undo):
    a = net.a
    a.stop()
    for each in change:
        a.run(f"ip -6 rule {each}")
    before = a.run("ip -6 -details rule")
    load(net, firewall(CHECK))
    for end in (a.kill, a.stop):
        a.start()
        assert "now pass" in logged(net)
        assert_own_packets_return_and_local_delivery_works(net)
        end()
    assert a.run("ip -6 -details rule") == before
    for each in undo:
        a.run(f"ip -6 rule {each}")
    a.start()
    assert "now pass" in logged(net)


def test_a_restart_finishes_a_move_of_the_local_rule_that_a_kill_interrupted(net):
    a = net.a
    a.stop()
    before = a.run("ip -6 -details rule")
    load(net, firewall(CHECK))
    a.run("ip -6 rule add pref 0 fwmark 0x10000000/0x1fff0000 lookup 21000 protocol ospf")
    a.namespace.call(copy_first_rule)
    assert a.run("ip -6 rule").count("lookup local") == 2
    a.start()
    assert "now pass" in logged(net)
    assert_own_packets_return_and_local_delivery_works(net)
    a.stop()
    assert a.run("ip -6 -details rule") == before
    a.start()
    assert "now pass" in logged(net)


def copy_first_rule():
    """The `ip` command refuses to add a rule twice."""
    with contextlib.closing(Channel()) as channel:
        payload = next(read_rules()).payload + pack_u32(FRA_PRIORITY, 0)
        assert not channel.attempt([NetlinkRequest(RTM_NEWRULE, NLM_F_CREATE, payload, "", "")])
