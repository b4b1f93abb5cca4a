"""`up` and `down` leave the machine as they found it, whatever is killed and whenever."""

import contextlib
import json
import os
import resource
import secrets
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from emulation.lab.directory import LabDirectory
from emulation.lab.namespace import Namespace
from tests.support.labs import QOSLAB, qoslab, status
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS
from tests.support.traffic import assert_connected

pytestmark = pytest.mark.namespaces

PAIR = {"routers": ["a", "b"], "links": [{"ends": ["a", "b"], "delay": "1ms"}]}


def host_state():
    return {
        "interfaces": sorted(os.listdir("/sys/class/net")),
        "mounts": Path("/proc/self/mounts").read_text().count("qoslab"),
        "hosts": Path("/etc/hosts").read_text(),
        "forwarding": Path("/proc/sys/net/ipv6/conf/all/forwarding").read_text(),
        "buffers": Path("/proc/sys/net/core/rmem_max").read_text(),
    }


def descendants(environment):
    """The processes that have inherited the test's own mark, found without the lab's records."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        with contextlib.suppress(OSError):
            if environment["TEST_MARK"].encode() in path.read_bytes():
                found.append(int(path.parent.name))
    return found


@pytest.fixture
def marked(lab_name):
    """An environment for `qoslab`. After the test, nothing that was started with it may be left."""
    before = host_state()
    environment = {**os.environ, "TEST_MARK": secrets.token_hex(8)}
    yield environment
    assert descendants(environment) == []
    assert not LabDirectory(lab_name).path.exists()
    assert host_state() == before


def start_up(name, environment):
    command = [*QOSLAB, "up", "grid:2x3", "--lab", name]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


STAGES = {
    "claimed": lambda directory, _: directory.path.exists(),
    "supervised": lambda directory, _: (directory.read_state() or {}).get("supervisor"),
    "making nodes": lambda _, environment: len(descendants(environment)) > 3,
    "making links": lambda directory, _: (directory.read_state() or {}).get("namespaces"),
    "starting daemons": lambda directory, _: (directory.path / "r2/daemon.log").exists(),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("supervisor_too", [False, True])
def test_down_after_a_kill_during_start_up(lab_name, marked, stage, supervisor_too):
    directory = LabDirectory(lab_name)
    up = start_up(lab_name, marked)
    poll(lambda: STAGES[stage](directory, marked), stage, interval=0.001)
    up.kill()
    if supervisor_too and (supervisor := (directory.read_state() or {}).get("supervisor")):
        os.kill(supervisor, signal.SIGKILL)
    up.wait()
    qoslab("down", lab=lab_name)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_up_cleans_up_by_itself(lab_name, marked, number):
    up = start_up(lab_name, marked)
    poll(lambda: STAGES["making links"](LabDirectory(lab_name), marked), "the nodes", interval=0.001)
    up.send_signal(number)
    assert up.wait(30) == 130


@pytest.mark.namespaces(*STOCK_ROUTERS)
def test_down_ends_what_users_left_behind_even_without_the_supervisor(lab_name, marked, tmp_path):
    routers = {"a": {}, "b": {"daemon": "frr"}, "c": {"daemon": "bird"}}
    (tmp_path / "t.yaml").write_text(json.dumps({**PAIR, "routers": routers}))
    qoslab("up", tmp_path / "t.yaml", lab=lab_name, env=marked)
    # Detached, deaf to SIGTERM, and without the lab's environment.
    stubborn = f"trap '' TERM; env -i TEST_MARK={marked['TEST_MARK']} setsid -f sleep 600 >/dev/null 2>&1"
    before = len(descendants(marked))
    qoslab("exec", "a", "--", "sh", "-c", stubborn, lab=lab_name)
    poll(lambda: len(descendants(marked)) == before + 1, "the stray process")
    os.kill(status(lab_name)["supervisor"], signal.SIGKILL)
    assert "qoslab down" in qoslab("status", lab=lab_name, check=False).stderr
    qoslab("down", lab=lab_name)


def test_up_replaces_a_dead_lab_but_not_a_running_one(lab_name, marked):
    qoslab("up", "grid:1x2", "--no-wait", lab=lab_name, env=marked)
    assert "already running" in qoslab("up", "grid:1x2", lab=lab_name, check=False).stderr
    os.kill(status(lab_name)["supervisor"], signal.SIGKILL)
    qoslab("up", "grid:1x2", lab=lab_name)
    assert descendants(marked) == []
    qoslab("down", lab=lab_name)


def test_two_labs_do_not_meet_and_down_spares_a_reused_pid_and_inode(start_lab):
    first, second = start_lab(PAIR), start_lab(PAIR)
    assert "--lab" in qoslab("status", check=False).stderr
    first.fail_link("a", "b")
    assert_connected(second)

    # As if the first lab's numbers had since been given to the second's shells and namespaces.
    directory, other = LabDirectory(first.name), LabDirectory(second.name).read_state()
    state = directory.read_state()
    for key, (pid, inode, _) in other["namespaces"].items():
        state["namespaces"][key] = Namespace(pid, inode, state["namespaces"][key][2])
    directory.write_state({**state, "supervisor": other["supervisor"]})
    assert "namespace is gone" in qoslab("exec", "a", "--", "true", lab=first, check=False).stderr
    qoslab("down", lab=first)
    assert status(second, "--wait")["converged"]
    assert_connected(second)


def test_a_daemon_that_cannot_start_is_shown_with_its_log(lab_name, marked, tmp_path):
    (tmp_path / "bird").write_text("#!/bin/sh\necho 'out of seed' >&2\nexit 3\n")
    (tmp_path / "bird").chmod(0o755)
    environment = {**marked, "PATH": f"{tmp_path}:{marked['PATH']}"}
    failed = qoslab("up", "grid:1x2", "--daemon", "bird", lab=lab_name, env=environment, check=False)
    assert failed.returncode == 1
    assert "exited with status 3" in failed.stderr
    assert "out of seed" in failed.stderr


def test_up_says_what_has_not_converged_in_time(lab_name, marked, tmp_path):
    slow = {"routers": ["a", "b"], "links": [{"ends": ["a", "b"], "delay": "20s"}]}
    (tmp_path / "t.yaml").write_text(json.dumps(slow))
    failed = qoslab("up", tmp_path / "t.yaml", "--timeout", "3", lab=lab_name, env=marked, check=False)
    assert "has not converged in 3 s" in failed.stderr
    assert "a: has no route to b" in failed.stderr


def test_too_few_open_files_are_refused_before_the_start(lab_name, marked):
    def restrict():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))

    failed = qoslab("up", "grid:6x6", lab=lab_name, env=marked, preexec_fn=restrict, check=False)
    assert "ulimit -n" in failed.stderr


@pytest.mark.parametrize(
    ("module", "name", "stand_in", "remedy"),
    [
        (os, "geteuid", lambda: 1000, "sudo"),
        (shutil, "which", lambda *_, **__: None, "apt-get install mininet"),
    ],
)
def test_one_line_says_what_the_machine_lacks(lab_name, monkeypatch, capsys, module, name, stand_in, remedy):
    from emulation.cli.main import main

    monkeypatch.setattr(module, name, stand_in)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    assert main(["up", "grid:1x2", "--lab", lab_name]) == 1
    assert remedy in capsys.readouterr().err.splitlines()[-1]
