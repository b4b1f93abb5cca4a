"""qosd among an operator's own addresses, routes and firewall. All tests share one network.

a - b - c, where a and c also have a port each on the switch s.
"""

import pytest

from tests.qosd.operator.premises import VIDEO, Premises, cable
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

ON_THE_SWITCH, BEHIND_C = "2001:db8:5::5", "2001:db8:c::1"
SYSCTL = "sysctl -n net.ipv6.conf.{}.ignore_routes_with_linkdown"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Premises(tmp_path_factory.mktemp("shared")) as premises:
        a, b, c, s = premises.routers(4)
        for one, two, name in ((a, b, "ab"), (b, c, "bc"), (a, s, "sa"), (c, s, "sc")):
            cable(one, two, name)
        for router, device, flags in ((a, "ab", 0), (b, "ab", 0), (b, "bc", "forever"), (c, "bc", "forever")):
            router.sh(f"ip address add fe80::1/64 dev {device} nodad preferred_lft {flags}")
        s.address = ON_THE_SWITCH
        s.sh(
            f"""ip link add br0 up type bridge mcast_snooping 0
            ip link set sa master br0; ip link set sc master br0
            ip address add {ON_THE_SWITCH}/64 dev br0 nodad
            ip route add default via 2001:db8:5::3; ip route add {BEHIND_C} via 2001:db8:5::1"""
        )
        a.sh("ip address add 2001:db8:5::1/64 dev sa nodad")
        c.sh(f"ip address add 2001:db8:5::3/64 dev sc nodad; ip address add {BEHIND_C}/64 dev sc nodad")
        a.configure("ab", passive=["sa"]).start()
        b.configure("ab", "bc", more='[[external]]\nsource = "static"').start()
        c.configure("bc", passive=["sc"]).start()
        a.wait_for(BEHIND_C)
        poll(lambda: "2001:db8:c::/64" in a.routes("20034"), "the class's route")
        yield a, b, c, s
        premises.check_logs()


def test_nobody_speaks_from_a_virtual_gateway(network):
    a, b, c, _ = network
    spoken_from = [each["address"] for router in (a, b, c) for each in router.show("neighbors")]
    assert len(set(spoken_from)) == 4 and "fe80::1" not in spoken_from
    own = a.interface("ab")["address"]
    a.sh("ip address add fe80::ff:fe00:1/64 dev ab nodad; ip address add 2001:db8:ab::1/64 dev ab nodad")
    c.wait_for("2001:db8:ab::1")
    assert a.interface("ab")["address"] == own


def test_traffic_goes_round_a_numbered_link_that_has_lost_carrier(network):
    a, _, _, s = network
    a.wait_for(ON_THE_SWITCH)
    s.sh("ip link set sa down")
    poll(lambda: "2001:db8:5::/64" in a.routes("20034"), "the class's route round")
    a.wait_for(ON_THE_SWITCH)
    a.wait_for(ON_THE_SWITCH, VIDEO)
    s.sh("ip link set sa up")
    poll(lambda: "2001:db8:5::/64" not in a.routes(), "the connected route")
    a.wait_for(ON_THE_SWITCH)


@pytest.mark.parametrize(
    "route",
    [
        "blackhole 2001:db8:c::/64",
        "prohibit 2001:db8:c::/80 metric 5000",
        "2001:db8:c::/64 dev ab proto kernel metric 256",
        "2001:db8:c::/64 proto bgp metric 20 nexthop via fe80::98 dev ab nexthop via fe80::99 dev ab",
        "unreachable 2001:db8:c::/64 from 2001:db8:5::/64 metric 5000",
    ],
)
def test_a_better_route_of_the_machine_wins_for_classes_and_paths_too(network, route):
    a, _, _, s = network
    a.sh(f"ip route add {route}")
    for traffic_class in (0, VIDEO):
        s.wait_for_no(BEHIND_C, traffic_class)
    a.qosd("path", "add", "p", "--to", "2001:db8:c::/64", "--bandwidth", "1M", check=True)
    assert not s.reaches(BEHIND_C)
    a.sh(f"ip route del {route}")
    poll(lambda: "20034" in a.sh(f"ip route get {BEHIND_C} tos {VIDEO:#x}"), "the class's route")
    a.sh(f"ip -6 rule add priority 19500 to {BEHIND_C} prohibit")  # Only the path gets past this.
    s.wait_for(BEHIND_C)
    a.sh("ip -6 rule del priority 19500")
    a.qosd("path", "del", "p", check=True)
    s.wait_for(BEHIND_C, VIDEO)


def test_a_floating_static_route_loses_to_the_class(network):
    a, *_ = network
    a.sh("ip route add blackhole 2001:db8:c::/64 metric 5000; ip route add blackhole 2001:db8:c::f/128")
    poll(lambda: "2001:db8:c::f" in a.routes("20034"), "the kernel's news to arrive")
    assert "20034" in a.sh(f"ip route get {BEHIND_C} tos {VIDEO:#x}") and a.reaches(BEHIND_C, VIDEO)
    a.sh("ip -6 route flush type blackhole")


def test_a_class_gives_up_a_prefix_that_is_full_of_foreign_routes(network):
    a, *_ = network
    lines = "for n in $(seq 3000); do echo route {} blackhole 2001:db8:c::f:$n/128; done | ip -batch -"
    a.sh(lines.format("add"))
    poll(lambda: "classes leave 2001:db8:c::/64 to best effort" in a.log.read_text(), "the warning")
    poll(lambda: len(a.routes("20034")) < 10, "a small table")
    assert a.reaches(BEHIND_C, VIDEO)
    assert "Invalid" in a.sh(f"ip route get 2001:db8:c::f:2999 tos {VIDEO:#x} 2>&1 || true")
    a.sh(lines.format("del"))
    poll(lambda: "20034" in a.sh(f"ip route get 2001:db8:c::f:9 tos {VIDEO:#x}"), "the class's route")


@pytest.mark.parametrize("ecn", [1, 2, 3])
def test_ecn_does_not_take_a_packet_out_of_its_class(network, ecn):
    a, *_ = network
    a.sh("ip -6 rule add priority 30000 to 2001:db8::3 prohibit")  # Between the class's table and the main.
    try:
        assert (a.reaches("2001:db8::3", VIDEO | ecn), a.reaches("2001:db8::3", ecn)) == (True, False)
    finally:
        a.sh("ip -6 rule del priority 30000")


def test_with_noprefixroute_a_prefix_is_connected_only_while_a_route_says_so(network):
    a, b, *_ = network
    a.sh("ip address add 2001:db8:c::a/64 dev sa nodad noprefixroute")
    b.wait_for("2001:db8:c::a")
    assert "2001:db8:c::a/128" in a.interface("sa")["prefixes"] and a.reaches(BEHIND_C)
    a.sh("ip route add 2001:db8:c::/64 dev sa proto kernel metric 100")  # As NetworkManager does.
    poll(lambda: "2001:db8:c::/64" in a.interface("sa")["prefixes"], "the connected prefix")
    a.sh("ip route del 2001:db8:c::/64 dev sa; ip address del 2001:db8:c::a/64 dev sa")
    poll(lambda: "2001:db8:c::/64" in a.routes("20034"), "the route to come back")
    a.wait_for(BEHIND_C)


def test_only_routes_that_take_traffic_are_redistributed(network):
    a, b, *_ = network
    b.sh(
        """ip link add dead up type veth peer unplugged; ip link add dead2 up type veth peer unplugged2
        ip route add throw 2001:db8:e1::/48
        ip route add 2001:db8:e2::/48 from 2001:db8:99::/48 dev bc
        ip route add 2001:db8:e3::/48 dev dead
        ip route add 2001:db8:e4::/48 nexthop via fe80::9 dev dead nexthop via fe80::9 dev dead2
        ip route add 2001:db8:e5::/48 dev bc table 7
        ip route add 2001:db8:e6::/48 nexthop via fe80::9 dev dead nexthop via fe80::9 dev bc
        ip route add blackhole 2001:db8:e7::/48
        ip route add local 2001:db8:e8::/48 dev lo table main"""
    )
    a.wait_for("2001:db8:e8::1")
    announced = {each[9:11] for each in a.routes() if each.startswith("2001:db8:e")}
    assert announced == {"e6", "e7", "e8"}


def test_an_interface_shows_why_its_packets_cannot_be_sent(network):
    a, _, c, _ = network
    rules = "chain out { type filter hook output priority 0; meta l4proto 89 drop; }"
    a.sh(f"nft 'table inet wall {{ {rules}; }}'")
    try:
        problem = poll(lambda: a.interface("ab")["problem"], "the problem")
    finally:
        a.sh("nft delete table inet wall")
    assert problem == "cannot send: Operation not permitted" and f"ab: {problem}" in a.log.read_text()
    a.wait_for(c.address)


def test_the_sysctl_is_set_only_on_our_interfaces_and_put_back_even_after_a_kill(network):
    _, b, c, _ = network

    def values():
        return [int(c.sh(SYSCTL.format(name))) != 0 for name in ("all", "default", "bc", "sc")]

    assert values() == [False, False, True, True]
    c.sh("ip link set sc mtu 1000")
    poll(lambda: c.interface("sc")["mtu"] == 1000, "the small MTU")
    c.sh(f"ip link set sc mtu 1500; ip address add {BEHIND_C}/64 dev sc nodad")
    poll(lambda: values()[3], "the sysctl to be set again")
    c.daemon.kill()
    c.daemon.wait()
    c.configure("bc").start()
    poll(lambda: values() == [False, False, True, False], "the interface that is no longer ours")
    c.sh(SYSCTL.format("sc") + "=1")
    c.stop()
    assert values() == [False, False, False, True]
    c.configure("bc", passive=["sc"]).start()
    b.wait_for(BEHIND_C)
