"""Labs over servers. The servers, and the desk that drives them, are namespaces that these tests make."""

import contextlib
import itertools
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from emulation.lab.cluster.placement import place
from emulation.lab.cluster.ssh import Cluster
from emulation.plan.plan import LabPlan
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from tests.support.labs import QOSLAB
from tests.support.machines import ENVIRONMENT, site_of
from tests.support.polling import poll

on_servers = pytest.mark.namespaces("sshd", "ssh", "nsenter", "tshark")

# Best effort takes the thin link; the class needs the way round. Both cross from server a to server b.
RING = {
    "routers": ["w", "x", "y", "z"],
    "links": [
        {"ends": ["w", "z"], "bandwidth": "2Mbit", "delay": "10ms"},
        {"ends": ["w", "x"], "bandwidth": "10Mbit"},
        {"ends": ["x", "y"], "bandwidth": "10Mbit"},
        {"ends": ["y", "z"], "bandwidth": "10Mbit"},
    ],
    "hosts": {"h": "w"},
    "classes": [{"name": "video", "dscp": 34, "bandwidth": "4Mbit", "algorithm": "wsp"}],
}
PAIR = {"routers": ["w", "z"], "links": [{"ends": ["w", "z"], "bandwidth": "2Mbit"}], "dead": 2}


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    with site_of("abc", tmp_path_factory.mktemp("site")) as made:
        yield made


@pytest.fixture
def site(shared_site):
    """Every test must leave nothing, on any machine."""
    before = shared_site.remains()
    yield shared_site
    try:
        poll(lambda: shared_site.remains() == before, "the machines to be as they were", timeout=5)
    finally:
        if (left := shared_site.remains()) != before:
            print(left)
            shared_site.qoslab("down", "--force", check=False)


@pytest.fixture
def file_of(tmp_path):
    def write(topology):
        (tmp_path / "net.yaml").write_text(json.dumps(topology))
        return tmp_path / "net.yaml"

    return write


def cut(plan, placement):
    return sum(placement[a.node] != placement[b.node] for each in plan.segments for a, b in each.cables)


def in_node(site, node, script):
    return site.qoslab("exec", node, "--", "sh", "-c", script).stdout


def round_trips(output):
    return [float(each) for each in re.findall(r"time=([\d.]+)", output)]


def refusal(done):
    assert done.returncode == 1
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("starting")]
    return line


@contextlib.contextmanager
def changed(machine, change, undo):
    machine.shell(change)
    try:
        yield
    finally:
        machine.shell(undo)


def pid_outside(process):
    """Of the command that nsenter has forked."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return int(poll(children.read_text, "the command"))


@pytest.mark.parametrize("name", ["fish", "nsfnet", "zoo:Abilene", "grid:3x4"])
def test_two_servers_cut_as_few_links_as_brute_force(name):
    plan = LabPlan(load_topology(name))
    keys = [router.key for router in plan.routers]
    links = [[port.node for port in each.ports] for each in plan.segments if not each.to_host]
    halves = itertools.combinations(keys, len(keys) // 2)
    assert cut(plan, place(plan, 2)) == min(
        sum((a in half) != (b in half) for a, b in links) for half in halves
    )


@pytest.mark.parametrize(("servers", "most"), [(1, 0), (2, 10), (3, 20), (4, 20)])
def test_servers_get_equal_shares_of_a_grid(servers, most):
    plan = LabPlan(load_topology("grid:10x10"))
    placement = place(plan, servers)
    sizes = [list(placement.values()).count(server) for server in range(servers)]
    assert max(sizes) - min(sizes) <= 1
    assert cut(plan, placement) <= most


def test_every_server_needs_a_router(file_of):
    plan = LabPlan(load_topology(str(file_of({"routers": ["a", "b", "c"]}))))
    assert sorted(place(plan, 3).values()) == [0, 1, 2]
    with pytest.raises(UserError, match="4 servers are too many for 3 routers"):
        place(plan, 4)


@pytest.mark.parametrize(
    "text", ["", "a,", "-v", "a,-oUser=x", "u@-x", "a b", "a;b", "$(a)", "a%h", "a\nb", "a,a", "a=b", "a=::1"]
)
def test_what_is_no_list_of_servers_is_refused(text):
    with pytest.raises(UserError):
        Cluster.parse(text)


@on_servers
def test_areas_keys_and_a_virtual_link_span_two_servers(site):
    site.qoslab(*site.up_words("campus"))
    assert round_trips(in_node(site, "desk", "ping -c 1 kiosk"))
    site.qoslab("down")


@on_servers
def test_a_lab_on_two_servers_carries_a_class_and_recovers(site, file_of, tmp_path):
    status = json.loads(site.qoslab(*site.up_words(file_of(RING)), "--json").stdout)
    assert status["converged"]
    assert [each["server"] for each in status["routers"] + status["hosts"]] == list("aabba")
    assert [each["number"] for each in status["links"] if len(each["servers"]) > 1] == [1, 3]
    poll(
        lambda: "2001:db8::4" in in_node(site, "w", "ip -6 route show table all | grep table.*ospf"), "video"
    )

    file = tmp_path / "all.pcapng"
    command = site.desk.command(*QOSLAB, "capture", "--all", "-w", file)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT) as capture:
        assert "capturing" in capture.stderr.readline()
        ping = "ping -c 3 -i 0.05 -s 1452 -M do z"
        assert min(round_trips(in_node(site, "h", f"{ping} -Q 0x88 >/dev/null && {ping}"))) >= 20
        subprocess.run(["kill", "-INT", str(pid_outside(capture))], check=True)
        assert "packets captured" in capture.stderr.read()
    assert capture.returncode == 0
    fields = [f"-e{each}" for each in ("frame.interface_name", "ipv6.tclass.dscp", "frame.len")]
    command = ["tshark", "-r", file, "-Y", "icmpv6.type == 128", "-T", "fields", *fields]
    seen = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    hops = [("w e0 to z", 0), ("w e2 to h", 0)]
    hops += [(name, 34) for name in ("w e2 to h", "w e1 to x", "x e1 to y", "y e1 to z")]
    assert sorted(seen) == sorted(3 * [f"{name}\t{dscp}\t1514" for name, dscp in hops])

    site.qoslab("fail", "link", "w", "z")
    assert "NO-CARRIER" in in_node(site, "z", "ip link show e0")
    status = json.loads(site.qoslab("status", "--timeout", "20s", "--json").stdout)
    assert [each["state"] for each in status["links"]] == ["down", "up", "up", "up"]
    assert "ttl=61" in in_node(site, "h", "ping -c 1 z")
    site.qoslab("down")


@on_servers
@pytest.mark.parametrize(
    ("servers", "options", "cause"),
    [
        ("a,192.0.2.100", [], "server 192.0.2.100: cannot start qoslab: ssh: connect to host"),
        ("a,b", ["--remote-qoslab", "no such; thing"], "server a: cannot find 'no such; thing' there"),
        ("a,b", ["--capture", "/dev/null"], "cannot be captured from its start"),
    ],
)
def test_up_says_in_one_line_why_it_cannot_start(site, servers, options, cause):
    assert cause in refusal(site.qoslab(*site.up_words("fish", servers), *options, check=False))


@on_servers
@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)],
    ids=lambda each: each.name,
)
def test_an_interrupted_up_leaves_nothing(site, number):
    command = site.desk.command(*QOSLAB, *site.up_words("fish"))
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=ENVIRONMENT) as up:
        poll(site.servers["b"].path("/run/qoslab/fish/supervisor.log").exists, "a share", interval=0.01)
        subprocess.run(["kill", f"-{number:d}", str(pid_outside(up))], check=True)
    if number == signal.SIGINT:
        assert up.returncode == 130
        assert not any(each.path("/run/qoslab/fish").exists() for each in site.servers.values())
    else:
        poll(
            lambda: not any(each.path("/run/qoslab/fish").exists() for each in site.servers.values()),
            "agents",
        )
        site.qoslab("down")


@on_servers
@pytest.mark.slow
def test_a_link_between_servers_is_shaped_impaired_and_failed_like_any_other(site, file_of):
    def carriers():
        return [in_node(site, node, "cat /sys/class/net/e0/carrier 2>/dev/null || echo off") for node in "wz"]

    def replies(count):
        return round_trips(in_node(site, "w", f"ping -c {count} -i 0.005 -W 0.3 fe80::ff:fe02:0%e0 || true"))

    site.qoslab(*site.up_words(file_of(PAIR)))
    for node, other in ("wz", "zw"):
        site.qoslab("exec", other, "--", "iperf3", "--server", "--daemon", "--one-off")
        result = json.loads(in_node(site, node, f"iperf3 --client {other} --time 3 --json"))
        assert 1.6e6 < result["end"]["sum_received"]["bits_per_second"] < 2e6

    site.qoslab("impair", "w", "z", "--delay", "15ms")
    assert 30 <= min(replies(10)) < 35
    site.qoslab("impair", "w", "z", "--delay", "0", "--loss", "30%")
    assert 60 < len(replies(200)) < 135  # 49% come back.
    site.qoslab("impair", "w", "z", "--loss", "0")

    for kind, names, options, expected in [
        ("link", "zw", [], ["0\n", "off\n"]),
        ("link", "wz", ["--silent"], ["1\n", "1\n"]),
        ("node", "z", [], ["0\n", "off\n"]),
        ("node", "z", ["--silent"], ["1\n", "1\n"]),
    ]:
        site.qoslab("fail", kind, *names, *options)
        assert carriers() == expected
        assert not replies(2)
        site.qoslab("status", "--timeout", "20s")
        site.qoslab("restore", kind, *names)
        site.qoslab("status", "--timeout", "20s")
        assert replies(2)

    in_node(site, "z", "ip -6 route add blackhole 2001:db8::1 metric 1")
    status = json.loads(site.qoslab("status", "--json").stdout)
    assert not status["converged"]
    assert status["problems"][0].startswith("z: has a route by")
    site.qoslab("down")


@on_servers
@pytest.mark.slow
@pytest.mark.namespaces("/usr/lib/frr/ospf6d", "bird")
def test_a_lan_of_three_daemons_spans_three_servers_one_of_which_drives_it(site, file_of):
    lan = {
        "routers": {"p": {}, "q": {"daemon": "frr"}, "Ré s": {"daemon": "bird"}},
        "links": [{"ends": ["p", "q", "Ré s"]}],
    }

    def qoslab(*words, **options):
        return site.servers["a"].run(*QOSLAB, *words, **options)

    qoslab(*site.up_words(file_of(lan), "a,b,root@c"))
    assert qoslab("exec", "Ré s", "--", "ping", "-c", "1", "p").returncode == 0
    words = ["$HOME", "a b", "';", "", "--", "-h", "é"]
    assert qoslab("exec", "p", "--", "printf", "%s\\n", *words).stdout.splitlines() == words
    assert qoslab("exec", "q", "--", "sh", "-c", "read n; exit $n", input="7\n", check=False).returncode == 7
    for words in (["view"], ["traffic", "p", "q"]):
        assert "needs a lab on this machine" in refusal(qoslab(*words, check=False))
    assert "only a share" in refusal(site.servers["b"].run(*QOSLAB, "status", check=False))
    for up in (qoslab, site.qoslab):
        assert "already running" in refusal(up(*site.up_words(file_of(lan)), check=False))

    qoslab("fail", "link", "q", "p")
    assert json.loads(qoslab("status", "--timeout", "30s", "--json").stdout)["links"][0]["state"] == "partial"
    script = (
        "from emulation import Lab\n"
        "with Lab.attach() as lab:\n"
        "    print(len(lab.show('p', 'neighbors')['neighbors']), lab.run('q', ['echo', 'here']).stdout)"
    )
    assert site.servers["a"].run(sys.executable, "-c", script).stdout.split() == ["1", "here"]


@on_servers
@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("udp dport 4789", "no frame gets from server a (192.0.2.1) to server b (192.0.2.2)"),
        ("ip frag-off '&' 0x3fff != 0", "full-size frames do not get from server a"),
    ],
)
def test_a_firewall_between_servers_is_named(site, file_of, rule, cause):
    chain = "'{ type filter hook prerouting priority -450; }'"
    firewall = (
        f"nft add table ip wall; nft add chain ip wall way {chain}; nft add rule ip wall way {rule} drop"
    )
    with changed(site.servers["b"], firewall, "nft delete table ip wall"):
        assert cause in refusal(site.qoslab(*site.up_words(file_of(PAIR)), check=False))


@on_servers
@pytest.mark.slow
def test_tunnels_over_ipv6_need_room_for_a_whole_frame(site, file_of):
    up = site.up_words(file_of(PAIR), "a=2001:db8:ffff::1,b=2001:db8:ffff::2")
    assert "needs an MTU of 1570" in refusal(site.qoslab(*up, check=False))
    with contextlib.ExitStack() as stack:
        for name in "ab":
            for machine, device in ((site.servers[name], "eth0"), (site.desk, f"to-{name}")):
                stack.enter_context(
                    changed(machine, *(f"ip link set {device} mtu {n}" for n in (1570, 1500)))
                )
        site.qoslab(*up)
        assert round_trips(in_node(site, "w", "ping -c 1 -s 1452 -M do z"))
        site.qoslab("down")


@on_servers
@pytest.mark.slow
def test_a_server_that_is_away_stops_orders_and_can_be_cleared_later(site, file_of):
    site.qoslab(*site.up_words(file_of(PAIR)))
    rule = "'{ type filter hook input priority 0; tcp dport 22 reject with tcp reset; }'"
    away = (
        site.servers["b"],
        f"nft add table ip wall; nft add chain ip wall way {rule}",
        "nft flush ruleset",
    )
    with changed(*away):
        assert "server b: " in refusal(site.qoslab("fail", "link", "w", "z", check=False))
    assert json.loads(site.qoslab("status", "--json").stdout)["failures"] == []
    with changed(*away):
        assert "when it is back" in refusal(site.qoslab("down", check=False))
        assert not site.servers["a"].path("/run/qoslab/net").exists()
    assert "server a: its share of lab 'net' is gone" in refusal(site.qoslab("status", check=False))
    with changed(*away):
        assert "server b: " in site.qoslab("down", "--force").stderr
    site.servers["b"].run(*QOSLAB, "down")
