"""What a class does with a running lab: change costs and queues, use names, and script it loosely."""

import json
import statistics
import subprocess

import pytest

from emulation import Lab, UserError, parse_scenario, run_scenario
from tests.support.labs import qoslab, reserved_name, status
from tests.support.tools import STOCK_ROUTERS
from tests.support.traffic import Flow, play

pytestmark = pytest.mark.namespaces("ping", *STOCK_ROUTERS)

TOPOLOGY = """
routers: {a: qosd, b: qosd, frr: frr, bird: bird}
links: [{ends: [a, b], bandwidth: 2Mbit}, [b, frr], [frr, bird], [bird, a]]
hosts: {h: b, $(x): a}
classes: [{name: video, dscp: AF41, bandwidth: 1Mbit}]
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    path = tmp_path_factory.mktemp("controls") / "net.yaml"
    path.write_text(TOPOLOGY)
    with reserved_name() as name, Lab.up(str(path), name, timeout="2 min") as started:
        yield started


def delays(lab, source, target):
    with Flow(lab, source, target) as flow:
        play({flow: 500}, 0.06)
        return [delay for _, delay in flow.arrivals()]


def leaves_by(lab, source, target):
    return json.loads(lab.run(source, f"ip -j -6 route get {lab.address(target)}").stdout)[0]["dev"]


@pytest.mark.parametrize(("near", "far"), [("a", "b"), ("frr", "bird"), ("bird", "a")])
def test_a_cost_moves_one_direction_whichever_daemon_has_it(lab, near, far):
    qoslab("impair", near, far, "--cost", 100, "--one-way", lab=lab)
    lab.wait_converged()
    assert leaves_by(lab, near, far) != lab.interface(near, far)
    assert leaves_by(lab, far, near) == lab.interface(far, near)
    lab.impair(far, near, cost=10)
    assert not any("from" in link for link in lab.wait_converged()["links"])
    assert leaves_by(lab, near, far) == lab.interface(near, far)


def test_delay_and_loss_in_one_direction(lab):
    shown = qoslab("impair", "a", "b", "--delay", "30ms", "--one-way", lab=lab).stdout
    assert "30 ms" in next(line for line in shown.splitlines() if "from a" in line)
    assert statistics.median(delays(lab, "a", "b")) > 0.03 > statistics.median(delays(lab, "b", "a"))
    assert delays(lab, "h", "b")  # Neighbour discovery needs both directions.
    lab.impair("b", "h", loss="100%", one_way=True)
    assert (len(delays(lab, "h", "b")) > 0, delays(lab, "b", "h")) == (True, [])
    assert status(lab)["hosts"][0]["link"]["from"]["b"]["loss"] == 1
    lab.impair("b", "h", loss=0)
    lab.impair("a", "b", delay=0)


def test_a_queue_s_size_sets_the_delay_under_overload(lab):
    for frames in (40, 4):
        lab.impair("a", "b", queue=frames)
        with Flow(lab, "a", "b", frame=1514) as flood:
            play({flood: 800}, 0.6)
            waited = statistics.median(delay for _, delay in flood.arrivals()[-30:])
        assert waited == pytest.approx(frames * 1514 * 8 / 2e6, rel=0.35)


def test_qosd_prints_and_accepts_names(lab):
    lab.wait_converged()
    assert "10.0.0.2 (b)" in lab.run("a", "qosd show neighbors").stdout
    assert "(b)" not in lab.run("a", "qosd show neighbors --json").stdout
    assert "a > b" in lab.run("a", "qosd route b").stdout
    added = lab.run("a", "qosd path add p --to h --via b --dscp af11 --bandwidth 1kbit").stdout
    assert "2001:db8:2:1::/64 (h)" in added
    assert lab.show("a", "paths")["paths"][0]["selector"]["dscp"] == 10
    assert "did you mean 'bird'?" in lab.run("a", "qosd route brid", check=False).stderr


def test_the_contents_of_frr_s_router_lsa(lab):
    command = "qosd show database --detail --router frr --type router"
    (lsa,) = json.loads(lab.run("a", f"{command} --json").stdout)["lsas"]
    assert {link["neighbor_router"] for link in lsa["fields"]["links"]} == {"10.0.0.2", "10.0.0.4"}
    assert "type point-to-point, metric 10" in lab.run("a", command).stdout
    assert "prefix 2001:db8:2:1::/64 (h)" in lab.run("a", "qosd show database --detail").stdout


@pytest.mark.parametrize("shell", ["bash", "sh"])
def test_a_shell_s_prompt_names_its_node_as_text(lab, shell):
    assert "($(x)) " in qoslab("exec", "$(x)", "--", shell, "-i", lab=lab, input="").stderr


def test_strings_serve_as_paths_and_commands(lab, tmp_path):
    with lab.capture("a", "b", str(tmp_path / "ab.pcapng")) as capture:
        assert lab.run("a", "ping -c 1 h | grep -c from", capture_output=True).stdout == "1\n"
    assert (tmp_path / "ab.pcapng").stat().st_size > 100 * capture.packets > 0
    assert lab.run("a", ["echo", 1, tmp_path]).stdout == f"1 {tmp_path}\n"
    with pytest.raises(subprocess.CalledProcessError):
        lab.run("a", "exit 3", shell=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lab: lab.impair("a", "b", delay="10"), "delay: '10' needs a unit"),
        (lambda lab: lab.impair("a", "b", loss=float("nan")), "loss: nan is not a number"),
        (lambda lab: lab.impair("a", "b", cost=1.5), "cost: 1.5 is not a whole number"),
        (lambda lab: lab.impair("a", "b", cost=0), "a cost is from 1 to 65535"),
        (lambda lab: lab.impair("b", "h", queue=5), "no queue until it is given a bandwidth"),
        (lambda lab: lab.fail_link("a", "b", link="1"), "an argument has the wrong type"),
        (lambda lab: lab.address(1), "a node's name is text"),
        (lambda lab: lab.capture("a", "b", None), "a capture needs a path"),
        (lambda lab: lab.run("a", []), "the command is empty"),
        (lambda _: Lab.up({"routers": ["a"]}), "a topology is a name, a path"),
    ],
)
def test_a_wrong_argument_is_explained(lab, call, message):
    with pytest.raises(UserError, match=message):
        call(lab)


def test_a_timeline_runs_commands_and_plays_a_trace(tmp_path):
    (tmp_path / "t.csv").write_text("time,bw_mbps,delay (ms)\n0,1,0\n1,4,40\n")
    text = """
        topology: line:2
        duration: 2s
        traffic: [{name: f, source: r1, target: r2, rate: 2Mbit}]
        timeline:
          - {at: 0s, impair: [r1, r2], trace: t.csv, one_way: true}
          - {at: 1.3s, run: ping -i 0.2 r2, node: r1}
          - {at: 1s, run: echo $QOSLAB_NODE > who; exit 3, node: r2}
        expect:
          - {flow: f, by: 0.3s, until: 0.9s, min_throughput: 0.8Mbit, max_throughput: 1.1Mbit}
          - {flow: f, by: 1.4s, max_loss: 0%, min_delay: 40ms, max_delay: 55ms}
    """
    results = run_scenario(parse_scenario(text, folder=str(tmp_path)), tmp_path / "out")
    assert results.failures == []
    assert (tmp_path / "who").read_text() == "r2\n"
    assert any("ended with status 3" in each for each in results.warnings)
    assert "packets transmitted" in (tmp_path / "out/report.html").read_text()
