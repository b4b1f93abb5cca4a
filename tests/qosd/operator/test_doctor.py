"""`qosd doctor`: each finding is true, and its remedy mends it."""

import json
from types import SimpleNamespace

import pytest

from emulation.plan.node_setup import ipv6_sysctls
from tests.qosd.operator.premises import cable
from tests.support.boxes import QOSD
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

INPUT, FORWARD = (f"chain c {{ type filter hook {hook} priority 0;" for hook in ("input", "forward"))
ZONES = f"""
set trusted {{ type ifname; elements = {{ "e9" }}; }}
chain public {{ tcp dport 22 accept; ip6 daddr fe80::/64 udp dport 546 accept; %s; }}
{INPUT} ct state established,related accept; iifname "lo" accept; meta l4proto ipv6-icmp accept
iifname @trusted accept; iifname vmap {{ "e0" : jump public }}; reject; }}"""
FIREWALLS = {
    "policy": (f"{INPUT} policy drop; meta l4proto ipv6-icmp accept; }}", "drops OSPF"),
    "zones": (ZONES % "counter", "drops OSPF"),
    "zones with OSPF": (ZONES % "meta l4proto { 50, 89 } accept", None),
    "multicast only": (ZONES % "ip6 daddr ff02::/16 accept", "drops OSPF"),
    "unknown match": (ZONES % "meta mark 7 accept", "may drop OSPF"),
    "other device": (f'{INPUT} iifname != "e*" drop; ip saddr 10.0.0.0/8 drop; }}', None),
    "docker": (f'{FORWARD} policy drop; iifname "docker0" accept; }}', "drops forwarded"),
    "reverse path": (f"{FORWARD} fib saddr . iif oif missing drop; }}", "reverse-path filter"),
}


def findings(router, *severities):
    done = router.qosd("doctor", router.config, "--json")
    answer = json.loads(done.stdout)
    assert done.returncode == (not answer["ok"])
    return [each for each in answer["findings"] if each["severity"] in (severities or ("error", "warning"))]


@pytest.fixture
def router(premises):
    one, two = premises.routers(2)
    cable(one, two, "e0")
    return one.configure("e0")


@pytest.mark.parametrize("name", FIREWALLS)
def test_it_reads_the_firewall(router, name):
    rules, expected = FIREWALLS[name]
    router.sh(f"nft 'table inet wall {{\n{rules}\n}}'")
    found = findings(router)
    assert [expected in each["problem"] for each in found] == [True] * bool(expected), found
    if found and "nft insert" in (remedy := found[0]["remedy"]):
        router.sh(remedy.partition(": ")[2])
        assert findings(router) == []


def test_each_remedy_mends_its_fault_and_the_daemon_logs_the_same(router):
    router.sh(
        "sysctl -q net.ipv6.conf.all.forwarding=0; ip link add v.1 up type veth peer v.2;"
        "sysctl -q net.ipv6.conf.v/1.disable_ipv6=1; ip link set e0 mtu 1000"
    )
    found = findings(router.configure("e0", "v.1", "v.2"))
    assert [each["subject"] for each in found] == ["forwarding", "e0", "v.1", "v.2"]
    router.start()
    poll(lambda: all(each["problem"] in router.log.read_text() for each in found), "the findings in the log")
    for each in found:
        router.sh(each["remedy"])
    poll(lambda: findings(router) == [], "a clean bill")
    assert "nothing here will break" in router.qosd("doctor", router.config).stdout


def test_it_names_devices_that_cannot_speak_and_another_ospf_daemon(router, premises):
    router.sh(
        "ip link add br0 up type bridge; ip link add w0 type veth peer w1; ip link set w0 addrgenmode none;"
        "ip link set w0 up; ip link set w1 master br0 up"
    )
    speaker = "import socket, sys; s = socket.socket(10, 3, 89); print(flush=True); sys.stdin.read()"
    premises.spawn([*router.enter, QOSD[0], "-c", speaker], stdin=-1, stdout=-1).stdout.readline()
    router.configure("w0", "w1", "typo")
    expected = {"w0": "no link-local", "w1": "belongs to br0", "typo": "no such", "ospf": "another OSPFv3"}
    found = poll(lambda: len(found := findings(router)) == len(expected) and found, "w0 to have carrier")
    assert all(expected[each["subject"]] in each["problem"] for each in found)


def test_the_lab_sets_no_sysctl_that_the_doctor_does_not_ask_for(router):
    router.sh("sysctl -q net.ipv6.conf.all.forwarding=0; ip address add 2001:db8:1::1/64 dev e0")
    asked = " ".join(each["remedy"] for each in findings(router, "error", "advice"))
    lab_router = SimpleNamespace(kind="router", ports=())
    for path, value in ipv6_sysctls(lab_router).items():
        is_default = int(router.sh(f"cat /proc/sys/net/ipv6/{path}")) == value
        assert is_default or f"{path.rpartition('/')[2]}={value:d}" in asked, path
