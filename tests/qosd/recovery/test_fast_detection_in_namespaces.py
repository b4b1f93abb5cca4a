"""Fast detection with real packets. benchmarks/detection.py measures how fast it is."""

import contextlib
import json
import os
import signal
import subprocess
import time

import pytest

from tests.support.labs import qoslab, running_lab, status
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS
from tests.support.traffic import CountedStream

pytestmark = pytest.mark.namespaces

DSCP = 34
# The shortest path is a b c d. Hellos are slow, so only echoes can find a failure in time.
LADDER = {
    "routers": list("abcdxy"),
    "links": [list(each) for each in ("ab", "bc", "cd", "bx", "xy", "yd")],
    "classes": [{"name": "video", "dscp": DSCP, "bandwidth": "1Mbit"}],
    "hello": 1,
    "dead": 10,
}
MOST_LOST = 40  # Of 200 packets a second. Two Hellos would cost at least 200.


@pytest.fixture(scope="module")
def shared_lab():
    with running_lab(LADDER) as started:
        yield started


@pytest.fixture
def lab(shared_lab):
    shared_lab.wait_converged()
    return shared_lab


def neighbor(lab, router, towards):
    router_id = lab.plan.node(towards).router_id
    return next(each for each in lab.show(router, "backup")["backups"] if each["router_id"] == router_id)


def wait_for_echo(lab, router, towards, state="up"):
    poll(lambda: neighbor(lab, router, towards)["echo"] == state, f"{router}'s echoes to be {state}")


def pid_of(lab, router):
    return next(each["pids"][0] for each in status(lab)["routers"] if each["name"] == router)


def devices(lab, router):
    return {each["ifname"] for each in json.loads(lab.run(router, ["ip", "-json", "link"]).stdout)}


def tables(lab, router):
    return lab.run(router, ["nft", "list", "tables"]).stdout


def packets_sent(lab, router, device):
    path = f"/sys/class/net/{device}/statistics/tx_packets"
    return int(lab.run(router, ["cat", path]).stdout)


@contextlib.contextmanager
def frozen(lab, router):
    pid = pid_of(lab, router)
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def dropping(lab, router, devices, match=""):
    """Drops what arrives, in one step and without the lab's knowledge."""
    hook = f"type filter hook ingress devices = {{ {', '.join(devices)} }} priority 0"
    lab.run(router, ["nft", f"table netdev test {{ chain test {{ {hook}; {match} drop; }}; }}"])
    try:
        yield
    finally:
        lab.run(router, ["nft", "delete table netdev test"])


def keep_sending(stream, packets=150):
    enough = stream.sent + packets
    poll(lambda: stream.sent >= enough, "the stream to go on")


def test_captures_leave_the_echoes_out_unless_asked(lab, tmp_path):
    def protocols(*options):
        qoslab("capture", "b", "c", "-w", tmp_path / "bc.pcapng", "--seconds", "1.2", *options, lab=lab)
        fields = [
            "-o",
            "udp.check_checksum:TRUE",
            "-T",
            "fields",
            "-e",
            "_ws.col.Protocol",
            "-e",
            "udp.checksum.status",
        ]
        listing = subprocess.check_output(["tshark", "-r", tmp_path / "bc.pcapng", *fields], text=True)
        return listing.splitlines()

    with CountedStream(lab, "a", "d"):
        wait_for_echo(lab, "b", "c")
        plain, full = protocols(), protocols("--echoes")
    assert any(line.startswith("OSPF") for line in plain)
    assert not any(line.startswith("BFD") for line in plain)
    assert {line for line in full if line.startswith("BFD")} == {"BFD Echo\t1"}  # 1 is a good checksum.


def test_a_false_alarm_reaches_the_daemon_and_costs_nothing(lab):
    def counters():
        return lab.show("b", "counters")["counters"]

    before = counters()
    with CountedStream(lab, "a", "d") as stream, CountedStream(lab, "a", "c") as to_neighbor:
        wait_for_echo(lab, "b", "c")
        with dropping(lab, "c", [lab.interface("c", "b")], "udp dport 3785"):
            poll(lambda: neighbor(lab, "b", "c")["state"] == "link failed", "the verdict")
            keep_sending(stream, 50)
        poll(lambda: neighbor(lab, "b", "c")["state"] == "up", "the end of the alarm", timeout=40)
        keep_sending(stream, 50)
    assert (stream.lost, to_neighbor.lost) == (0, 0)
    assert counters()["recovery.echo_alarms"] > before.get("recovery.echo_alarms", 0)
    assert "-> Down" not in lab.log("b").read_text()


@pytest.mark.quick
@pytest.mark.parametrize("deaf", ["c to b", "b to c", "c to b d"])
def test_the_kernel_alone_repairs_best_effort_and_a_class(lab, deaf):
    router, _, *others = deaf.split()
    with CountedStream(lab, "a", "d") as plain, CountedStream(lab, "b", "d", dscp=DSCP) as video:
        poll(lambda: neighbor(lab, "b", "c")["bypasses"], "the bypass")
        wait_for_echo(lab, "b", "c")
        keep_sending(plain, 80)
        before = packets_sent(lab, "b", lab.interface("b", "x"))
        with frozen(lab, "b"), dropping(lab, router, [lab.interface(router, each) for each in others]):
            keep_sending(plain)
            plain.stop()
            video.stop()
            assert packets_sent(lab, "b", lab.interface("b", "x")) - before > 200
    assert max(plain.lost, video.lost) < MOST_LOST


def test_the_kernel_alone_repairs_protected_paths(start_lab):
    lab, schemes = start_lab(LADDER), {1: "haskin", 2: "makam", 3: "spider"}
    for dscp, scheme in schemes.items():
        options = f"--to {lab.address('d')}/128 --bandwidth 1Mbit --dscp {dscp} --protect {scheme}"
        lab.run("b", ["qosd", "path", "add", scheme, *options.split()])
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(CountedStream(lab, "a", "d", dscp=dscp)) for dscp in schemes]
        poll(lambda: neighbor(lab, "b", "c")["bypasses"], "the bypass")
        wait_for_echo(lab, "b", "c")
        keep_sending(streams[0], 80)
        with frozen(lab, "b"), dropping(lab, "c", [lab.interface("c", each) for each in "bd"]):
            keep_sending(streams[0])
            for each in streams:
                each.stop()
    assert all(0 < each.lost < MOST_LOST for each in streams), [each.lost for each in streams]


def test_nothing_is_left_after_a_kill_and_a_restart_or_after_a_stop(start_lab):
    lab = start_lab({"routers": ["a", "b"], "links": [{"ends": ["a", "b"], "bandwidth": "2Mbit"}]})
    assert devices(lab, "a") == {"lo", "e0"}
    assert neighbor(lab, "a", "b")["detection_time"] == pytest.approx(0.132)
    with CountedStream(lab, "a", "b"):
        wait_for_echo(lab, "a", "b")
    start, before = time.monotonic(), packets_sent(lab, "a", "qosd-tick")
    poll(lambda: packets_sent(lab, "a", "qosd-tick") > before + 20, "more echoes")
    assert 8 * 66 * 20 / (time.monotonic() - start) <= 0.01 * 2e6  # The neighbour may take as much again.
    os.kill(pid_of(lab, "a"), signal.SIGKILL)
    poll(lambda: status(lab)["routers"][0]["state"] == "died", "the daemon's death")
    assert len(devices(lab, "a")) == 4
    lab.restore_node("a")
    lab.wait_converged()
    assert devices(lab, "a") == {"lo", "e0"}
    with CountedStream(lab, "a", "b"):
        wait_for_echo(lab, "a", "b")
    os.kill(pid_of(lab, "a"), signal.SIGTERM)
    poll(lambda: (devices(lab, "a"), tables(lab, "a")) == ({"lo", "e0"}, ""), "the clean-up")


def test_a_new_watch_waits_for_the_ordered_update(start_lab):
    lab = start_lab({**LADDER, "recovery": {"step": "500ms"}})

    def way_to_d():
        return lab.run("b", ["ip", "route", "get", lab.address("d")]).stdout

    before = way_to_d()
    lab.impair("c", "d", cost=1000)
    with CountedStream(lab, "b", "a"):
        wait_for_echo(lab, "b", "a")
        assert way_to_d() != before


@pytest.mark.quick
def test_a_running_clock_does_not_keep_a_deleted_namespace_alive(start_lab):
    witness = start_lab({"routers": ["w"]})
    lab = start_lab({"routers": ["a", "b"], "links": [["a", "b"]]})
    # The kernel removes both ends of a veth pair when it frees the namespace of either.
    lab.run("a", ["ip", "link", "add", "type", "veth", "peer", "far", "netns", str(pid_of(witness, "w"))])
    assert "far" in devices(witness, "w")
    with CountedStream(lab, "a", "b"):
        wait_for_echo(lab, "a", "b")
    os.kill(pid_of(lab, "a"), signal.SIGKILL)
    lab.down()
    poll(lambda: "far" not in devices(witness, "w"), "the namespace to be freed")


@pytest.mark.namespaces(*STOCK_ROUTERS)
def test_stock_routers_on_a_lan_return_the_echoes(start_lab):
    routers = {"a": {}, "f": {"daemon": "frr"}, "g": {"daemon": "bird"}, "z": {}, "x": {}}
    links = [["a", "f", "g"], ["f", "z"], {"ends": ["a", "x"], "cost": 15}, ["x", "z"]]
    lab = start_lab({"routers": routers, "links": links, "defaults": {"cost": 10}, "dead": 2})
    with CountedStream(lab, "a", "z") as beyond, CountedStream(lab, "a", "g") as to_other:
        for each in "fg":
            wait_for_echo(lab, "a", each)
        with frozen(lab, "a"), dropping(lab, "f", ["e0", "e1"]):
            keep_sending(beyond)
            beyond.stop()
            to_other.stop()
    assert 0 < beyond.lost < MOST_LOST
    assert to_other.lost == 0


def test_a_missing_part_is_logged_and_hellos_serve(start_lab):
    lab = start_lab("ring:3")
    # With the clock's name taken by a device of another kind, the veth pair cannot be made.
    lab.run("r1", ["ip", "link", "add", "qosd-tock", "type", "bridge"])
    with CountedStream(lab, "r1", "r2"):
        poll(lambda: "fast detection is off" in lab.log("r1").read_text(), "the warning")
        assert [neighbor(lab, "r1", "r2")[key] for key in ("echo", "detection_time")] == ["unsupported", 2]
        lab.run("r1", ["ip", "link", "del", "qosd-tock"])
        wait_for_echo(lab, "r1", "r2")
        lab.run("r1", ["nft", "flush", "ruleset"])
        lab.run("r1", ["ip", "link", "del", "qosd-tick"])
        poll(lambda: "qosd-tick" in devices(lab, "r1"), "the clock's return")
        wait_for_echo(lab, "r1", "r2")
