"""Shaping, impairment and capture, judged by the packets that arrive."""

import json
import os
import signal
import statistics
import subprocess

import pytest

from emulation.lab.directory import LabDirectory
from qosd.config.toml_file import load_config
from tests.support.labs import QOSLAB, qoslab, running_lab
from tests.support.polling import poll
from tests.support.traffic import Flow, play

pytestmark = pytest.mark.namespaces

CONTROL = 48
TOPOLOGY = {
    "routers": ["a", "b", "c", "d"],
    "links": [{"ends": ["a", "b"], "bandwidth": "10Mbit"}, {"ends": ["b", "c", "d"], "delay": "10ms"}],
    "dead": 3,
}


@pytest.fixture(scope="module")
def shared_lab():
    with running_lab(TOPOLOGY) as started:
        yield started


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    shared_lab.impair("a", "b", delay=0, jitter=0, loss=0, bandwidth=10_000_000)
    shared_lab.wait_converged()


def delays(lab, source, target, count=50):
    with Flow(lab, source, target) as flow:
        play({flow: 1000}, count / 1000)
        return [delay for _, delay in flow.arrivals()]


def undisturbed(delays):
    """The first decile. A virtual machine can wake a millisecond or more late, which only ever adds delay."""
    return statistics.quantiles(delays, n=10)[0]


def device_value(lab, node, name):
    return int(lab.run(node, ["cat", f"/sys/class/net/e0/{name}"]).stdout)


def tshark(path, *options):
    return subprocess.run(["tshark", "-r", path, *options], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("delay", [0, 0.010])
def test_a_flood_gets_the_links_rate_and_control_packets_pass_it(lab, delay):
    lab.impair("a", "b", delay=delay)
    with Flow(lab, "a", "b", frame=1250) as flood, Flow(lab, "a", "b", dscp=CONTROL) as control:
        play({flood: 3000, control: 50}, 1.5)
        flooded, controlled = flood.arrivals(), control.arrivals()
    rate = len(flooded) * flood.frame * 8 / (flooded[-1][0] - flooded[0][0])
    assert rate == pytest.approx(10e6, rel=0.1)
    assert 0.015 < statistics.median(each for _, each in flooded) - delay < 0.06
    assert len(controlled) == control.sent
    assert undisturbed(each for _, each in controlled) == pytest.approx(delay, abs=0.001)
    assert statistics.median(each for _, each in controlled) - delay < 0.005


def test_delay_comes_and_goes_without_touching_the_interface(lab):
    before = [device_value(lab, node, name) for node in "ab" for name in ("carrier_changes", "ifindex")]
    for text, delay in (("10ms", 0.010), ("30ms", 0.030), ("0", 0)):
        qoslab("impair", "b", "a", "--delay", text, lab=lab)
        for ends in ("ab", "ba"):
            assert undisturbed(delays(lab, *ends)) == pytest.approx(delay, abs=0.001)
    assert [
        device_value(lab, node, name) for node in "ab" for name in ("carrier_changes", "ifindex")
    ] == before
    for hook in ("ingress", "egress"):
        assert "mirred" not in lab.run("a", ["tc", "filter", "show", "dev", "e0", hook]).stdout


def test_a_lan_delays_each_frame_once(lab):
    assert undisturbed(delays(lab, "c", "d")) == pytest.approx(0.010, abs=0.001)


def test_jitter_is_uniform_around_the_delay(lab):
    qoslab("impair", "a", "b", "--delay", "100ms", "--jitter", "60ms", lab=lab)
    assert statistics.quantiles(delays(lab, "a", "b", 2000)) == pytest.approx([0.07, 0.1, 0.13], abs=0.01)


def test_loss_comes_after_the_shaper_and_is_unknown_to_the_sender(lab):
    qoslab("impair", "a", "b", "--loss", "10%", lab=lab)
    before = device_value(lab, "a", "statistics/tx_packets")
    with Flow(lab, "a", "b", strict=True, frame=100) as there, Flow(lab, "b", "a", frame=100) as back:
        play({there: 2000, back: 2000}, 1.5)
        for flow in (there, back):  # Five standard deviations.
            assert 1 - len(flow.arrivals()) / flow.sent == pytest.approx(0.10, abs=0.028)
    assert device_value(lab, "a", "statistics/tx_packets") - before >= there.sent


def test_a_new_bandwidth_reaches_the_shaper_and_the_daemon_and_outlasts_failures(lab):
    pids = [router["pids"] for router in lab.status()["routers"]]
    qoslab("impair", "a", "b", "--bandwidth", "4Mbit", "--delay", "5ms", lab=lab)
    config = load_config(LabDirectory(lab.name).path / "r2/qosd.toml")
    assert config.interfaces[1].bandwidth == 4_000_000
    assert [router["pids"] for router in lab.wait_converged()["routers"]] == pids
    lab.fail_node("a")
    lab.restore_node("a")
    lab.wait_converged()
    assert undisturbed(delays(lab, "a", "b")) == pytest.approx(0.005, abs=0.001)
    with Flow(lab, "a", "b", frame=1250) as flood:
        play({flood: 1000}, 1)
        flooded = flood.arrivals()
    assert len(flooded) * flood.frame * 8 / (flooded[-1][0] - flooded[0][0]) == pytest.approx(4e6, rel=0.1)


def test_carrier_loss_by_hand_crosses_a_delayed_link_at_once(lab):
    lab.impair("a", "b", delay=0.2)
    lab.run("a", ["ip", "link", "set", "e0", "down"])
    assert device_value(lab, "b", "carrier") == 0
    assert lab.wait_converged()["links"][0]["state"] == "down"
    lab.restore_link("a", "b")


@pytest.mark.namespaces("tshark")
def test_a_capture_has_each_packet_once_and_survives_a_failure(lab, tmp_path):
    lab.impair("a", "b", delay=0.005)
    path = tmp_path / "ab.pcapng"
    command = [*QOSLAB, "capture", "a", "b", "-w", path, "--lab", lab.name]
    environment = {**os.environ, "SUDO_UID": "1234", "SUDO_GID": "1234"}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as capture:
        try:
            assert "capturing" in capture.stderr.readline()
            lab.fail_link("a", "b")
            lab.restore_link("a", "b")
            lab.wait_converged()
            with Flow(lab, "a", "b") as there, Flow(lab, "b", "a") as back:
                play({there: 200, back: 100}, 0.2)
                assert (len(there.arrivals()), len(back.arrivals())) == (40, 20)
        finally:
            capture.send_signal(signal.SIGINT)
            capture.communicate(timeout=30)
    assert capture.returncode == 0
    assert path.stat().st_uid == 1234
    fields = ["-o", "udp.check_checksum:TRUE", "-Tfields", "-e", "udp.dstport", "-e", "udp.checksum.status"]
    datagrams = tshark(path, "-Y", "udp", *fields).splitlines()
    assert sorted(datagrams) == sorted([f"{there.port}\t1"] * 40 + [f"{back.port}\t1"] * 20)
    ospf = tshark(path, "-Y", "ospf.msg <= 5", "-V")
    assert "DB Description" in ospf
    assert "[correct]" in ospf
    assert "incorrect" not in ospf
    assert "Malformed" not in ospf


@pytest.mark.namespaces("tshark")
def test_a_capture_streams_to_standard_output_or_to_wireshark(lab, tmp_path):
    command = [*QOSLAB, "capture", "c", "d", "--seconds", "1.5", "--lab", lab.name]
    (tmp_path / "wireshark").write_text(
        f'#!/bin/sh\ncat > {tmp_path}/shown\necho "$@" > {tmp_path}/options\n'
    )
    (tmp_path / "wireshark").chmod(0o755)
    with (tmp_path / "streamed").open("wb") as file, subprocess.Popen([*command, "-w", "-"], stdout=file):
        subprocess.run([*command, "--wireshark"], env={"PATH": f"{tmp_path}:/usr/bin:/bin"}, check=True)
    poll((tmp_path / "options").exists, "the viewer to finish")
    for name in ("streamed", "shown"):
        frames = json.loads(tshark(tmp_path / name, "-Y", "ospf.msg == 1", "-Tjson", "-e", "ospf.srcrouter"))
        senders = {frame["_source"]["layers"]["ospf.srcrouter"][0] for frame in frames}
        assert senders == {"10.0.0.2", "10.0.0.3", "10.0.0.4"}


def test_a_capture_ends_with_its_lab(start_lab, tmp_path):
    lab = start_lab({"routers": ["a", "b"], "links": [{"ends": ["a", "b"]}]}, "--no-wait")
    with lab.capture("a", "b", tmp_path / "x.pcapng") as capture:
        assert not capture.wait(0.1)
        lab.down()
        assert capture.wait(10)
