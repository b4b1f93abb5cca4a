"""The daemon as a process, among neighbours and users who do not behave."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from packets.addresses import parse_address
from packets.codepoints import ALL_SPF_ROUTERS, PacketType
from packets.lsa import Lsa
from packets.messages import LinkStateUpdate
from packets.packet import Packet
from packets.qos_lsa import Hop
from packets.recovery_messages import Destination, Migration
from packets.trailer import SigningKey
from qosd.base.errors import UserError
from qosd.base.schema import DottedId
from qosd.control.client import ask
from qosd.control.server import MAX_CLIENTS
from tests.support.boxes import QOSD, reach_each_other
from tests.support.polling import poll
from tests.support.processes import resident_bytes
from tests.support.traffic import CountedStream

pytestmark = pytest.mark.namespaces

TWO_CAPABILITIES = ["setpriv", "--securebits=+noroot,+noroot_locked", "--no-new-privs"] + [
    f"--{kind}=-all,+net_admin,+net_raw" for kind in ("inh-caps", "ambient-caps", "bounding-set")
]


def router_id(lab, name):
    return int(DottedId.parse(lab.plan.node(name).router_id))


def counters(lab, name):
    return lab.show(name, "counters")["counters"]


def raw_socket(lab, name):
    return lab.call(name, lambda: socket.socket(socket.AF_INET6, socket.SOCK_RAW, 89))


@pytest.mark.parametrize("seconds", [6, pytest.param(60, marks=pytest.mark.slow)])
def test_a_neighbour_that_floods_costs_no_other_adjacency(start_lab, seconds):
    # One of the others shares the flooder's LAN, and one has BFD's 150 ms to be answered in.
    links = [["loud", "b", "beside"], ["b", "c"]]
    lab = start_lab({"routers": ["loud", "b", "beside", "c"], "links": links, "bfd": True, "dead": 3})
    (near,), (far,) = lab.plan.ports_towards("loud", "b"), lab.plan.ports_towards("b", "loud")
    pid = lab.describe()["routers"][1]["pids"][0]
    log, memory = lab.log("b").stat().st_size, resident_bytes(pid)
    arguments = router_id(lab, "loud"), near.link_local, far.link_local, near.name, 5000, seconds
    with CountedStream(lab, "beside", "c") as stream:
        flood = lab.run(
            "loud",
            [sys.executable, "-m", "tests.qosd.flooder", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
        )
    logged, grown = lab.log("b").stat().st_size - log, resident_bytes(pid) - memory
    print(f"{flood.stdout.strip()} packets/s; the log grew by {logged} bytes, and memory by {grown}")
    assert flood.returncode == 0, flood.stderr
    others = {lab.plan.node(name).router_id for name in ("beside", "c")}
    kept = [each for each in lab.show("b", "neighbors")["neighbors"] if each["router_id"] in others]
    assert [(each["state"], each["state_age"] > seconds) for each in kept] == [("Full", True)] * 2, lab.log(
        "b"
    ).read_text()
    assert stream.lost == 0
    assert (
        sum(count for name, count in counters(lab, "b").items() if name.startswith("dropped."))
        > 2500 * seconds
    )
    assert logged < 40_000 + 500 * seconds
    assert grown < 20_000_000
    assert "Traceback" not in lab.log("b").read_text()


def test_a_wrong_key_a_replay_and_an_unsigned_migration_change_nothing(start_lab):
    secret = "not-to-be-seen"
    links = [["a", "b"], ["b", "c"], ["a", "c"]]
    lab = start_lab({"routers": ["a", "b", "c"], "links": links, "keys": [{"id": 1, "secret": secret}]})
    (near,), (far,), (onward,) = (lab.plan.ports_towards(*pair) for pair in ("ab", "ba", "bc"))
    source, destination = parse_address(near.link_local), parse_address(far.link_local)
    path = Hop(router_id(lab, "b"), onward.ifindex), Hop(router_id(lab, "c"), 0)
    move = Migration(router_id(lab, "a"), 20, 0, path, (Destination(128, parse_address(lab.address("a"))),))
    packet = Packet(router_id(lab, "a"), 0, move)

    def route():
        return json.loads(lab.run("b", ["ip", "-j", "route", "get", lab.address("a")]).stdout)[0]["dev"]

    with raw_socket(lab, "b") as tap, raw_socket(lab, "a") as wire:
        tap.settimeout(5)
        heard = (tap.recv(2000) for _ in range(1000))
        recorded = next(data for data in heard if Packet.decode(data).router_id == router_id(lab, "a"))
        for data, counter in (
            (packet.encode_between(source, destination), "auth_missing"),
            (SigningKey(1, b"a guess").sign(packet.encode(), 1 << 63, source), "auth_wrong_digest"),
            (recorded, "auth_replay"),
        ):
            wire.sendto(data, (far.link_local, 0, 0, near.ifindex))
            poll(lambda: counters(lab, "b").get(f"dropped.{counter}") == 1, counter)  # noqa: B023
            assert (route(), lab.show("b", "backup")["overrides"]) == (far.name, [])
        # With the key, the very same packet does move the route.
        wire.sendto(
            SigningKey(1, secret.encode()).sign(packet.encode(), 1 << 63, source),
            (far.link_local, 0, 0, near.ifindex),
        )
        poll(lambda: route() == onward.name, "the signed migration")
    views = "summary", "neighbors", "interfaces", "database", "routes", "qos", "backup", "counters", "events"
    assert secret not in str([lab.show("b", what) for what in views]) + lab.log("b").read_text()


def test_two_capabilities_are_enough_even_for_a_graceful_restart(pair):
    one, two = pair
    key = '\n[[key]]\nid = 3\nsecret = "s"\n'
    for box in pair:
        box.config.write_text(box.config.read_text() + key)
    two.daemon.send_signal(signal.SIGHUP)
    one.daemon.terminate()
    one.daemon.wait()
    one.start(*TWO_CAPABILITIES)
    reach_each_other(one, two)
    poll(
        lambda: all(ask(box.socket, {"command": "show", "what": "summary"})["settled"] for box in pair),
        "quiet",
    )
    subprocess.run([*QOSD, "restart", "--socket", one.socket], check=True)
    assert "CapEff:\t0000000000003000" in Path(f"/proc/{one.daemon.pid}/status").read_text()
    subprocess.run(
        [*QOSD, "path", "add", "p", "--to", "2001:db8::2", "--bandwidth", "1M", "--socket", one.socket],
        check=True,
    )
    assert two.show("counters")["restart.helped"] == 1
    assert not {"dropped.auth_replay", "kernel.refusals", "kernel.netlink_errors"} & {
        *one.show("counters"),
        *two.show("counters"),
    }

    subprocess.run([*QOSD, "restart", "--exit", "--socket", one.socket], check=True)
    assert (one.daemon.wait(), "2001:db8::2" in one.routes()) == (0, True)
    one.start(*TWO_CAPABILITIES)
    poll(lambda: one.log.read_text().count("every adjacency is back") == 2, "the second restart")
    one.daemon.terminate()
    assert (one.daemon.wait(), one.ours()) == (0, "")


def test_an_update_in_fragments_is_accepted(pair):
    one, two = pair
    source = parse_address(two.show("interfaces")[1]["address"])
    update = LinkStateUpdate((Lsa.build((0xA123, 1, 77), 0x80000001, bytes(20_000)),))
    data = Packet(int(DottedId.parse("10.0.0.2")), 0, update).encode_between(source, ALL_SPF_ROUTERS)
    assert data[1] == PacketType.LINK_STATE_UPDATE
    script = (
        "import socket, sys; s = socket.socket(socket.AF_INET6, socket.SOCK_RAW, 89)\n"
        "s.sendto(sys.stdin.buffer.read(), ('ff02::5', 0, 0, socket.if_nametoindex('e0')))"
    )
    subprocess.run([*two.enter, sys.executable, "-c", script], input=data, check=True)
    poll(
        lambda: any(
            each["length"] == 20_020
            for each in ask(one.socket, {"command": "show", "what": "database"})["lsas"]
        ),
        "the LSA",
    )


def test_routes_return_after_netlink_overflowed(pair):
    one, _ = pair
    noise = "".join(f"route add 2001:db8:f:{number:x}::/64 dev e0\n" for number in range(5000))
    one.daemon.send_signal(signal.SIGSTOP)
    try:
        subprocess.run(
            [*one.enter, "ip", "-6", "-batch", "-"],
            input=noise + "route del 2001:db8::2\n",
            text=True,
            check=True,
        )
        drops = [int(line.split()[8]) for line in one.sh("cat /proc/net/netlink").splitlines()[1:]]
    finally:
        one.daemon.send_signal(signal.SIGCONT)
    assert max(drops) > 0
    poll(lambda: "2001:db8::2" in one.routes(), "the repair")


def test_large_answers_drop_no_adjacency_and_too_many_clients_are_told_so(start_lab):
    externals = [{"router": "a", "prefixes": [f"2001:db8:e:{number:x}::/64" for number in range(10_000)]}]
    lab = start_lab({"routers": ["a", "b"], "links": [["a", "b"]], "externals": externals, "bfd": True})
    poll(lambda: [each["state"] for each in lab.show("b", "backup")["bfd"]] == ["Up"], "BFD")
    before = [lab.log(name).read_text() for name in "ab"]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda what: lab.show("b", what), ["database", "routes"] * 4))
    assert min(len(each.get("lsas") or each["routes"]) for each in answers) > 10_000
    assert [lab.log(name).read_text() for name in "ab"] == before

    def refusal():
        try:
            lab.show("b", "summary")
        except UserError as error:
            return str(error)

    with contextlib.ExitStack() as stack:
        for _ in range(MAX_CLIENTS):
            client = stack.enter_context(socket.socket(socket.AF_UNIX))
            client.connect(os.fspath(lab.log("b").with_name("qosd.sock")))
        assert "already serving 256 requests" in poll(refusal, "the refusal")
    poll(lambda: not refusal(), "room again")


def test_an_unchanged_hello_wakes_nobody_and_any_other_packet_does(pair):
    one, two = pair
    script = """
from qosd.daemon.raw_socket import RawSocket
from qosd.base.driver import Outgoing

def packet(code, router):
    return bytes([3, code, 0, 16, 0, 0, 0, router, 0, 0, 0, 0, 0xAB, 0xCD, 0, 0])

raw = RawSocket()
raw.set_steady(frozenset({packet(1, 7), packet(1, 8)}))
for data in (packet(1, 7), packet(1, 9), packet(4, 7), packet(1, 8), packet(7, 9), packet(6, 7)):
    raw.send(Outgoing(1, 1, 1, data))
for steady in (True, False):
    found = [each for each in iter(lambda: raw.receive(steady=steady), None) if each.interface == 1]
    print([(each.data[1], each.data[7]) for each in found])
"""
    said = subprocess.check_output([*one.enter, sys.executable, "-c", script], text=True)
    assert said.splitlines() == ["[(1, 7), (1, 8), (7, 9)]", "[(1, 9), (4, 7), (6, 7)]"]
    heard = two.show("counters")["received.hello.packets"]
    poll(lambda: two.show("counters")["received.hello.packets"] > heard + 1, "more Hellos")
    assert two.show("neighbors")[0]["dead_in"] > 2.5
