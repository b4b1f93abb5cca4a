"""A lab beside the machine's firewall, its user and its Python, and under a flood or a flapping link."""

import json
import os
import pwd
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from emulation.lab.instruments.wiretap import Wiretap
from emulation.lab.lab import Lab
from emulation.lab.namespace import Namespace
from tests.support.labs import QOSLAB, qoslab, running_lab, status
from tests.support.polling import poll
from tests.support.traffic import Flow, assert_connected, play

pytestmark = pytest.mark.namespaces

PAIR = {
    "routers": ["a", "b"],
    "links": [{"ends": ["a", "b"], "bandwidth": "1Mbit", "type": "broadcast"}],
    "hosts": {"h": "a"},
    "dead": 2,
}
FIREWALL = "".join(
    f"table {family} firewall {{ chain forward {{ type filter hook forward priority 0; policy drop; }}; }}\n"
    for family in ("ip6", "inet")
)


@pytest.fixture(scope="module")
def lab():
    with running_lab(PAIR) as started:
        yield started


@pytest.mark.namespaces("unshare")
def test_a_host_that_drops_forwarded_packets_neither_stops_a_lan_nor_sees_it(lab_name, tmp_path):
    lan = {"routers": ["a", "b", "c"], "links": [{"ends": ["a", "b", "c"]}], "hosts": {"h": "a"}, "dead": 2}
    (tmp_path / "lan.yaml").write_text(json.dumps(lan))
    # A namespace stands in for the host, so that this machine's own firewall is left alone.
    script = 'printf %s "$0" | nft -f - && "$@" >&2 && echo up && cat'
    up = [*QOSLAB, "up", tmp_path / "lan.yaml", "--lab", lab_name]
    command = ["unshare", "--net", "sh", "-c", script, FIREWALL, *up]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as shell:
        assert shell.stdout.readline() == "up\n"
        host = Namespace.of(shell.pid)
        assert host.run(["nft", "list", "ruleset"]).count("policy drop") == 2
        assert_connected(Lab.attach(lab_name))
        devices = json.loads(host.run(["ip", "-details", "-json", "link"]))
    kinds = {each.get("linkinfo", {}).get("info_kind") for each in devices}
    assert not kinds & {"veth", "bridge", "tun", "ifb"}


def test_an_adjacency_outlasts_a_flood_longer_than_the_dead_interval(lab):
    def changes():
        events = (each for router in "ab" for each in lab.show(router, "events")["events"])
        return [each for each in events if "Full" in each["message"]]

    before = changes()
    # Small frames leave no gap in the queue that a Hello could slip into.
    with (
        Wiretap(lab) as wiretap,
        Flow(lab, "a", "b", frame=90) as there,
        Flow(lab, "b", "a", frame=90) as back,
    ):
        play({there: 6000, back: 6000}, 3)
        assert len(there.arrivals()) < there.sent / 2
    assert changes() == before != []
    assert sum(kind == "hello" for _, kind, _ in wiretap.control) >= 4  # A tap sees what left the queue.


def test_addresses_shaping_and_routes_return_with_a_link(lab):
    def kernel():
        commands = ("ip -6 -brief address", "tc class show dev e0", "ip -6 route")
        shown = (lab.run(node, command.split()).stdout for node in "ab" for command in commands)
        return [sorted(word for word in text.split() if not word.startswith("188")) for text in shown]

    lab.wait_converged()
    before = kernel()
    lab.fail_link("a", "b")
    lab.wait_converged()
    assert kernel() != before
    lab.restore_link("a", "b")
    poll(lambda: kernel() == before, "the kernels to be as they were")
    assert "1Mbit" in before[1]
    assert_connected(lab)


def test_under_sudo_wireshark_runs_outside_the_lab_as_the_calling_user(lab):
    user = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.chown(folder, user.pw_uid, user.pw_gid)
        script = f"cd {folder}; id -u >who; readlink /proc/self/ns/net >where; cat >shown; touch done"
        (folder / "wireshark").write_text(f"#!/bin/sh\n{script}\n")
        (folder / "wireshark").chmod(0o755)
        sudo = {"PATH": f"{folder}:/usr/bin:/bin", "SUDO_UID": str(user.pw_uid), "SUDO_GID": str(user.pw_gid)}
        qoslab("capture", "a", "b", "--wireshark", "--seconds", "0.1", lab=lab, env=sudo)
        poll((folder / "done").exists, "the viewer to finish")
        assert int((folder / "who").read_text()) == user.pw_uid
        assert (folder / "where").read_text().strip() == os.readlink("/proc/self/ns/net")
        assert b"a e0 to b" in (folder / "shown").read_bytes()


def test_a_published_file_that_repeats_a_long_name_runs(start_lab, tmp_path):
    nodes = "".join(f'node [ id {n} label "São José dos Campos" ] ' for n in range(3))
    edges = "edge [ source 0 target 1 ] edge [ source 1 target 2 ]"
    (tmp_path / "twins.gml").write_text(f"graph [ {nodes}{edges} ]", encoding="utf-8")
    twins = start_lab(tmp_path / "twins.gml")
    assert len({router["name"] for router in status(twins)["routers"]}) == 3
    assert_connected(twins)


def test_mininet_does_without_the_distutils_that_python_3_12_removed():
    script = (
        "import sys, sysconfig, emulation.lab.supervisor\n"
        "removed = sysconfig.get_path('stdlib') + '/distutils/'\n"
        "files = [getattr(module, '__file__', None) or '' for module in list(sys.modules.values())]\n"
        "print('mininet.node' in sys.modules, [file for file in files if file.startswith(removed)])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True []\n"
