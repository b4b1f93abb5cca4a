"""The router classes in ordinary Mininet scripts, and Mininet's prompt on a lab."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.labs import qoslab, running_lab, status
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS

pytestmark = pytest.mark.namespaces("ping", "ifconfig", "iperf", *STOCK_ROUTERS)

ROOT = Path(__file__).parents[2]
SCRIPT, CUSTOM_FILE = re.findall(r"```python\n(.*?)```", (ROOT / "docs/mininet.md").read_text(), re.DOTALL)
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}
MIXED = """
import json, os, signal
from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import Switch
from emulation.mininet import BirdRouter, FrrRouter, QosdRouter, wait_converged

class Hub(Switch):
    def start(self, controllers):
        self.cmd("ip link add hub up type bridge mcast_snooping 0")
        for name in set(self.intfNames()) - {"lo"}:
            self.cmd("ip link set", name, "master hub")

net = Mininet(link=TCLink, controller=None, autoSetMacs=True)
video = {"name": "video", "dscp": "AF41", "bandwidth": "4Mbit"}
a = net.addHost("a", cls=QosdRouter, classes=[video], loopback="fd00::a", dead=2)
b, c = net.addHost("b", cls=QosdRouter), net.addHost("c", cls=QosdRouter)
frr, bird = net.addHost("frr", cls=FrrRouter), net.addHost("bird", cls=BirdRouter)
hub = net.addSwitch("s1", cls=Hub, inNamespace=True)
net.addLink(a, c, bw=2), net.addLink(a, b, bw=10), net.addLink(b, c, bw=10), net.addLink(frr, bird, cost=5)
for node in c, frr, net.addHost("h1"), net.addHost("h2"):
    net.addLink(node, hub)
net.addLink(net.addHost("h3"), bird)
net.start()
wait_converged(net)
net.configLinkStatus("h3", "bird", "down"), net.configLinkStatus("h3", "bird", "up")
wait_converged(net)
seen = {"lost": net.pingAll(timeout=2), "loopback": a.loopback}
seen["frr"] = frr.cmd("vtysh -c 'show ipv6 ospf6 neighbor'")
route = f"ip -color=never -6 route get {c.loopback} tos"
seen["video"], seen["rest"] = a.cmd(route, "0x88"), a.cmd(route, "0")
seen["named"] = net["h3"].cmd("ping -c 1 h2")
b.stop()
wait_converged(net)
seen["stopped"] = a.pexec("qosd show neighbors")[0]
seen["folder"] = a.cmd("echo $QOSLAB_NODE_DIR").strip()
seen["namespaces"] = [os.readlink(f"/proc/{node.pid}/ns/net") for node in net.values()]
print(json.dumps(seen), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""
# Appended to a script, this shows what it has made before it stops.
WITNESS = """import os
print(a.cmd("echo $QOSLAB_NODE_DIR"), *(os.readlink(f"/proc/{n.pid}/ns/net") for n in net.hosts))
"""


def run_script(text):
    return subprocess.run(
        [sys.executable, "-c", text], env=ENVIRONMENT, capture_output=True, text=True, timeout=100
    )


def processes_in(namespaces):
    found = subprocess.run("readlink /proc/[0-9]*/ns/net", shell=True, capture_output=True, text=True).stdout
    return set(namespaces) & set(found.split())


def test_the_manual_s_script_survives_a_failure_and_leaves_nothing():
    assert len(SCRIPT.splitlines()) < 20
    sysctls = [
        Path("/proc/sys", name) for name in ("net/ipv4/tcp_rmem", "kernel/pty/max", "net/core/rmem_max")
    ]
    before = [path.read_text() for path in sysctls]
    done = run_script(SCRIPT.replace("net.stop()", WITNESS + "net.stop()"))
    assert done.returncode == 0, done.stderr
    assert "ttl=62" in done.stdout  # By way of a and b.
    assert "0% dropped (20/20 received)" in done.stderr
    assert not Path(re.search(r"/run/\S+", done.stdout)[0]).parent.exists()
    assert not processes_in(re.findall(r"net:\[\d+\]", done.stdout))
    assert [path.read_text() for path in sysctls] == before


def test_classes_stock_routers_and_a_lan_in_a_script_that_is_killed():
    done = run_script(MIXED)
    assert done.returncode == -9, done.stderr
    seen = json.loads(done.stdout)
    assert (seen["lost"], seen["loopback"]) == (0, "fd00::a")
    assert ("dev a-eth1" in seen["video"], "dev a-eth0" in seen["rest"]) == (True, True)
    assert seen["frr"].count("Full") == 2
    assert "1 received" in seen["named"]
    assert ("(c)" in seen["stopped"], re.search(r"\(b\).*Full", seen["stopped"])) == (True, None)
    poll(lambda: not Path(seen["folder"]).parent.exists(), "the daemons' folder to go")
    poll(lambda: not processes_in(seen["namespaces"]), "the nodes to end")


def test_routers_as_the_switches_of_mn(tmp_path):
    (tmp_path / "routers.py").write_text(CUSTOM_FILE)
    command = re.search(r"^    (mn .*)", (ROOT / "docs/mininet.md").read_text(), re.MULTILINE)[1].split()
    # After an error mn kills processes by name and empties /tmp of logs, so it is confined and disarmed.
    isolate = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--net", "--mount"]
    harmless = "import mininet.clean as c, runpy; c.cleanup = print; runpy.run_path({!r}, None, '__main__')"
    mn = harmless.format(str(Path(sys.executable).with_name("mn")))
    done = subprocess.run(
        [*isolate, sys.executable, "-c", mn, *command[1:]],
        cwd=tmp_path,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert "0% dropped (12/12 received)" in done.stderr, done.stderr


@pytest.fixture(scope="module")
def lab():
    topology = {
        "routers": ["a", "New York", "c-1"],
        "links": [["a", "New York"], ["New York", "c-1"], ["a", "c-1"]],
        "defaults": {"bandwidth": "10Mbit"},
        "hosts": {"h1": "a", "h2": "c-1"},
    }
    with running_lab(topology) as started:
        yield started


def test_the_prompt_runs_commands_and_fails_links_through_the_lab(lab):
    typed = "nodes\nnet\ndump\npingall\nlink a c-1 down\nwait\nh1 ping -c 1 h2\nlinks\n"
    typed += "new-york qosd show neighbors\n"
    shown = qoslab("cli", lab=lab, input=typed + "h1 sleep 500 &\nh1 echo pid $!\n").stdout
    for text in ("0% dropped (2/2 received)", "ttl=61", "10.0.0.3 (c-1)", "a:e1<->c-1:e1 (DOWN DOWN)"):
        assert text in shown
    assert [link["state"] for link in status(lab)["links"]] == ["up", "up", "down"]
    command = Path("/proc", re.search(r"pid (\d+)", shown)[1], "cmdline")
    poll(lambda: not command.exists() or not command.read_bytes(), "the prompt's background command to end")
    qoslab("cli", lab=lab, input="link a c-1 up\nwait\n")
    assert status(lab)["failures"] == []


def test_iperf_at_the_prompt_measures_the_link(lab):
    shown = qoslab(
        "cli", lab=lab, input="py net.iperf(seconds=1)\npy net.iperf(None, 'UDP', '2M', seconds=1)\n"
    ).stdout
    tcp, udp = (float(rate) for rate in re.findall(r"Results: \[(?:'2M', )?'([\d.]+) Mbits/sec'", shown))
    assert (tcp, udp) == (pytest.approx(9.3, abs=1.2), pytest.approx(2.1, abs=0.2))


def test_a_terminal_opens_in_its_node(lab, tmp_path):
    for tool, body in (("xterm", f"ip -6 address >{tmp_path}/seen"), ("xhost", "")):
        (tmp_path / tool).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / tool).chmod(0o755)
    qoslab(
        "cli",
        lab=lab,
        input="xterm h2\n",
        env={**os.environ, "DISPLAY": ":7", "PATH": f"{tmp_path}:{os.environ['PATH']}"},
    )
    poll(
        lambda: (tmp_path / "seen").exists() and lab.address("h2") in (tmp_path / "seen").read_text(), "xterm"
    )


def test_a_refused_command_is_explained_and_sets_the_status(lab):
    done = qoslab("cli", lab=lab, input="link h1 h2 down\npingal\npingpair\n", check=False)
    assert (done.returncode, "2/2 received" in done.stdout) == (1, True)
    assert "there is no link between 'h1' and 'h2'" in done.stderr
    assert "'pingal' is neither a command nor a node" in done.stderr
