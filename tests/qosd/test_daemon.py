"""The daemon as a process, in namespaces."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys

import pytest

from qosd.control.client import ask
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

QOSD = [sys.executable, "-m", "qosd"]
CONFIG = """
router_id = "10.0.0.{number}"
control_socket = "r{number}.sock"

[[class]]
name = "video"
dscp = 34
bandwidth = "4Mbit"
algorithm = "wsp"

[[interface]]
name = "lo"
passive = true

[[interface]]
name = "e0"
type = "point-to-point"
area = "0.0.0.0"
cost = 10
hello = 1
dead = 4
bandwidth = "100Mbit"
"""


class Box:
    """A bare namespace with a daemon in it; the lab has no part in this."""

    def __init__(self, folder, number):
        self.config, self.socket, self.log = (folder / f"r{number}.{end}" for end in ("toml", "sock", "log"))
        self.config.write_text(CONFIG.format(number=number))
        self.holder = subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec cat"], stdin=-1, stdout=-1)
        self.holder.stdout.readline()
        self.enter = ["nsenter", "-n", "-t", str(self.holder.pid)]
        self.daemon = None
        self.sh(f"ip link set lo up; ip address add 2001:db8::{number}/128 dev lo")

    def sh(self, script):
        return subprocess.run([*self.enter, "sh", "-ec", script], check=True, text=True, stdout=-1).stdout

    def start(self):
        with self.log.open("a") as log:
            self.daemon = subprocess.Popen([*self.enter, *QOSD, "run", self.config], stderr=log)

    def show(self, what):
        return ask(self.socket, {"command": "show", "what": what})[what]

    def routes(self, table="main"):
        found = json.loads(self.sh("ip -j -6 route show table all proto ospf"))
        return {each["dst"] for each in found if each.get("table", "main") == table}

    def ours(self):
        return self.sh(
            "ip -6 route show table all proto ospf; ip -6 rule | grep ospf || true; nft list tables"
        )

    def close(self):
        for process in filter(None, (self.daemon, self.holder)):
            process.kill()
            process.communicate()


def plug(one, two):
    one.sh(f"ip link add e0 type veth peer name e0 netns {two.holder.pid}; ip link set e0 up")
    two.sh("ip link set e0 up")


def reach_each_other(one, two):
    for box, other in ((one, "2001:db8::2"), (two, "2001:db8::1")):
        poll(lambda: other in box.routes() & box.routes("20034"), f"routes to {other}")  # noqa: B023


@pytest.fixture
def pair(tmp_path):
    """The daemons start while the link-local addresses are still tentative."""
    one, two = boxes = Box(tmp_path, 1), Box(tmp_path, 2)
    try:
        plug(one, two)
        one.start()
        two.start()
        reach_each_other(one, two)
        yield boxes
        assert all("Traceback" not in box.log.read_text() for box in boxes)
    finally:
        one.close()
        two.close()


def test_every_view_prints_and_the_socket_is_private(pair):
    one, _ = pair
    assert stat.S_IMODE(one.socket.stat().st_mode) == 0o600
    for what, word in (
        ("summary", "10.0.0.1"),
        ("neighbors", "Full"),
        ("interfaces", "Point-to-point"),
        ("database", "0xbff0"),
        ("routes", "2001:db8::2/128"),
        ("qos", "100 Mbit/s"),
        ("table", "10.0.0.2"),
        ("backup", "10.0.0.2"),
        ("counters", "sent.hello.packets"),
        ("events", "-> Full"),
    ):
        assert word in subprocess.check_output([*QOSD, "show", what, "--socket", one.socket], text=True), what
    query = [*QOSD, "route", "2001:db8::2", "--json", "--socket", one.socket, "--bandwidth"]
    assert json.loads(subprocess.check_output([*query, "4M"]))["paths"][0]["nodes"] == [
        "10.0.0.1",
        "10.0.0.2",
    ]
    refused = subprocess.run([*query, "1G"], capture_output=True, text=True)
    assert (refused.returncode, json.loads(refused.stdout)["constraints"]) == (1, ["bandwidth"])

    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(one.socket))
        client.sendall(b"\xff not json\n")
        assert b"one line of JSON" in client.recv(999)

    second = subprocess.run([*one.enter, *QOSD, "run", one.config], capture_output=True, text=True)
    assert (second.returncode, second.stderr) == (
        1,
        "qosd: another qosd is running in this network namespace\n",
    )
    assert one.show("neighbors")[0]["state"] == "Full"


def test_it_withdraws_on_sigterm_and_sweeps_after_a_kill_and_touches_nothing_else(pair):
    one, two = pair
    foreign = "2001:db8:f::/48"
    one.sh(f"ip route add {foreign} dev e0 proto ospf metric 20")
    one.daemon.kill()
    one.daemon.wait()
    two.daemon.terminate()
    assert two.daemon.wait() == 0
    assert (two.ours(), two.socket.exists()) == ("", False)
    assert "2001:db8::2" in one.routes()
    one.start()
    poll(lambda: (one.routes(), one.routes("20034")) == ({foreign}, set()), "the sweep")
    assert one.log.read_text().count("started") == 2
    one.daemon.terminate()
    assert one.daemon.wait() == 0
    assert one.ours().splitlines() == [f"{foreign} dev e0 metric 20 pref medium"]


def test_it_follows_addresses_devices_and_meddling(pair):
    one, two = pair
    two.sh("ip address add 2001:db8:a::1/64 dev e0")
    poll(lambda: "2001:db8:a::/64" in one.routes(), "the new prefix")
    one.sh("ip route del 2001:db8::2; ip -6 rule del priority 20034")
    poll(lambda: "2001:db8::2" in one.routes() and "20034:" in one.ours(), "the repair")
    one.sh("ip link del e0")
    poll(lambda: one.show("interfaces")[1]["problem"] == "no such device", "the loss of the device")
    assert one.show("neighbors") == []
    plug(one, two)
    reach_each_other(one, two)
    one.sh("ip link set e0 mtu 1400")
    poll(lambda: "MTU mismatch" in str(two.show("neighbors")), "the MTU mismatch")
    one.sh("ip link set e0 mtu 1500")
    reach_each_other(one, two)


def test_malformed_packets_are_counted_and_logged_once(pair):
    one, two = pair
    script = (
        "import socket; s = socket.socket(socket.AF_INET6, socket.SOCK_RAW, 89)\n"
        "to = 'ff02::5', 0, 0, socket.if_nametoindex('e0')\n"
        "for n in range(100): s.sendto(bytes([3, 1] + [n] * n), to)"
    )
    subprocess.run([*two.enter, sys.executable, "-c", script], check=True)
    poll(lambda: one.show("counters").get("dropped.malformed") == 100, "the count")
    assert one.log.read_text().count("malformed packet") == 1
    assert one.show("neighbors")[0]["state"] == "Full"


def test_sighup_applies_a_good_file_and_survives_a_bad_one(pair):
    one, _ = pair
    good = one.config.read_text()
    one.config.write_text(good.replace("cost = 10", "cost = 0"))
    os.kill(one.daemon.pid, signal.SIGHUP)
    poll(lambda: "not reloaded" in one.log.read_text(), "the refusal")
    one.config.write_text(good.replace("cost = 10", "cost = 77").replace("dscp = 34", "dscp = 10"))
    os.kill(one.daemon.pid, signal.SIGHUP)
    poll(lambda: one.routes("20010") and not one.routes("20034"), "the new class")
    assert [each["cost"] for each in one.show("routes") if each["next_hops"]] == [77]
    assert one.log.read_text().count("-> Full") == 1
