import json
import os
import signal
import subprocess

import pytest

from emulation.lab.directory import LabDirectory
from tests.support.labs import QOSLAB, qoslab
from tests.support.polling import poll

SHORT = ["h1", "r1", "r3", "r4", "r5", "r6", "h6"]
LONG = ["h1", "r1", "r3", "r7", "r8", "r5", "r6", "h6"]


def frames(capture, wanted):
    command = ["tshark", "-r", capture, "-Y", wanted, "-T", "fields", "-e", "frame.number"]
    return len(subprocess.run(command, capture_output=True, check=True).stdout.split())


@pytest.mark.namespaces("tshark")
def test_the_demo_shows_loss_then_none_then_a_recovery(tmp_path, lab_name):
    (tmp_path / "qoslab-demo.pcapng").write_text("mine")
    sudo = os.environ | {"SUDO_UID": "1234", "SUDO_GID": "1234"}
    done = qoslab("demo", "--json", lab=lab_name, cwd=tmp_path, env=sudo)
    figures = json.loads(done.stdout)
    plain, in_class, failure = figures["best_effort"], figures["in_class"], figures["failure"]

    assert (plain["path"], in_class["path"], failure["path"]) == (SHORT, LONG, LONG)
    assert plain["lost"] > 0.05 * plain["sent"]
    assert in_class["sent"] > 2500
    assert in_class["lost"] == 0 or figures["warnings"]
    assert failure["outage"] < 1
    assert f"{plain['lost']:,} of {plain['sent']:,} packets" in done.stderr

    capture = tmp_path / figures["capture"]
    assert (tmp_path / "qoslab-demo.pcapng").read_text() == "mine"
    assert capture.stat().st_uid == 1234
    assert frames(capture, "ospf") > 10
    assert frames(capture, "udp && ipv6.tclass.dscp == 3") > 5000
    assert not LabDirectory(lab_name).path.exists()


@pytest.mark.namespaces
def test_ctrl_c_leaves_nothing(tmp_path, lab_name):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*QOSLAB, "demo", "--lab", lab_name], cwd=tmp_path, **pipes) as demo:
        next(line for line in demo.stdout if "of video" in line)
        with open(f"/proc/{demo.pid}/task/{demo.pid}/children") as listing:
            workers = listing.read().split()
        demo.send_signal(signal.SIGINT)
        assert demo.communicate(timeout=30)[1] == ""
    assert demo.returncode == 130
    assert workers
    poll(lambda: not any(os.path.exists(f"/proc/{pid}") for pid in workers), "the traffic to end")
    assert not LabDirectory(lab_name).path.exists()
