"""Failures, `exec` and `status` on one lab with awkward names, parallel links, a LAN and hosts."""

import json
import os
import signal

import pytest

from tests.support.labs import qoslab, running_lab, status
from tests.support.polling import poll
from tests.support.traffic import Flow, assert_connected, play

pytestmark = pytest.mark.namespaces

A, B, C, D = "7", 'New York, "NY"; $(true)', "北京", "d" * 70
TOPOLOGY = {
    "routers": [A, B, C, D],
    "links": [
        {"ends": [A, B], "bandwidth": "10Gbit"},
        {"ends": [A, B], "bandwidth": "2Mbit", "delay": "5ms"},
        {"ends": [B, C, D]},
    ],
    "hosts": {"left": A, "right": C},
    "dead": 2,
}


@pytest.fixture(scope="module")
def shared_lab():
    with running_lab(TOPOLOGY) as started:
        yield started


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    assert status(shared_lab, "--wait")["failures"] == []
    assert_connected(shared_lab)


def link_states(lab):
    return [link["state"] for link in status(lab)["links"]]


def has_carrier(lab, node, interface):
    return (
        "LOWER_UP" in json.loads(lab.run(node, ["ip", "-json", "link", "show", interface]).stdout)[0]["flags"]
    )


def test_status_matches_the_kernel(lab):
    found = status(lab, "--wait")
    assert found["converged"]
    assert [link["ends"] for link in found["links"]] == [[A, B], [A, B], [B, C, D]]
    for router in found["routers"]:
        devices = json.loads(lab.run(router["name"], ["ip", "-6", "-json", "address"]).stdout)
        addresses = {device["ifname"]: {each["local"] for each in device["addr_info"]} for device in devices}
        assert addresses.pop("lo") == {"::1", router["loopback"]}
        assert addresses == {
            each["name"]: {each["link_local"], each["address"]} - {None} for each in router["interfaces"]
        }
    assert B in qoslab("status", lab=lab).stdout


def test_exec_passes_on_arguments_input_and_status(lab, tmp_path):
    script = 'cat; pwd; echo "$@"; exit 7'
    words = ["exec", B, "--", "sh", "-c", script, "sh", "--", "--lab", "a b"]
    done = qoslab(*words, lab=lab, input="in\n", cwd=tmp_path, check=False)
    assert (done.returncode, done.stdout) == (7, f"in\n{tmp_path}\n-- --lab a b\n")
    assert qoslab("exec", A, "--", "no-such-command", lab=lab, check=False).returncode == 127


def test_exec_finds_qosd_its_socket_and_the_nodes_names(lab):
    as_under_sudo = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    shown = qoslab("exec", A, "--", "qosd", "show", "neighbors", "--json", lab=lab, env=as_under_sudo)
    assert [each["state"] for each in json.loads(shown.stdout)["neighbors"]] == ["Full", "Full"]
    for name, node in (("right", "right"), ("7.lab", A), ("new-york-ny-true", B)):
        assert lab.run("left", ["getent", "hosts", name]).stdout.split()[0] == lab.address(node)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["fail", "node", "rigth"], "did you mean 'right'?"),
        (["exec", "rigth", "--", "true"], "did you mean 'right'?"),
        (["fail", "link", A, C], "no link between"),
        (["fail", "link", A, B, "--link", "3"], "choose from 1, 2"),
        (["impair", A, B], "at least one"),
        (["impair", A, B, "--delay", "10"], "needs a unit"),
        (["impair", A, B, "--bandwidth", "0"], "the lab shapes links from"),
        (["capture", A, B, "-w", "/no/such/folder/x"], "No such file"),
    ],
)
def test_a_mistake_is_explained(shared_lab, words, cause):
    done = qoslab(*words, lab=shared_lab, check=False)
    assert done.returncode
    assert cause in done.stderr


def test_down_is_refused_from_inside(lab):
    done = lab.run(A, ["qoslab", "down", "--lab", lab.name], check=False)
    assert "outside `qoslab exec`" in done.stderr


def test_parallel_links_fail_one_by_one_or_together(lab):
    qoslab("fail", "link", A, B, "--link", "2", lab=lab)
    assert not has_carrier(lab, A, "e1")
    assert not has_carrier(lab, B, "e1")
    assert [link["state"] for link in status(lab, "--wait")["links"]] == ["up", "down", "up"]
    assert_connected(lab)
    qoslab("fail", "link", B, A, lab=lab)
    lab.wait_converged()
    assert_connected(lab, ["left", A], [B, C, D, "right"])
    qoslab("restore", "link", A, B, lab=lab)


def test_a_silent_link_keeps_its_carrier_and_tells_the_sender_nothing(lab):
    with Flow(lab, A, B, strict=True) as there, Flow(lab, B, A, strict=True) as back:
        play({there: 100, back: 100}, 0.1)
        assert len(there.arrivals()) == len(back.arrivals()) == 10
        lab.fail_link(A, B, silent=True)
        assert not lab.status()["converged"]
        play({there: 100, back: 100}, 0.1)
        assert there.arrivals() == back.arrivals() == []
    assert has_carrier(lab, A, "e0")
    assert has_carrier(lab, B, "e0")
    lab.wait_converged()
    assert_connected(lab, ["left", A], [B, C, D, "right"])
    lab.restore_link(B, A)


def test_a_one_way_failure_drops_only_what_the_first_router_sends(lab):
    lab.wait_converged()
    with Flow(lab, A, B, strict=True) as there, Flow(lab, B, A, strict=True) as back:
        lab.fail_link(A, B, one_way=True)
        play({there: 100, back: 100}, 0.1)
        assert (len(there.arrivals()), len(back.arrivals())) == (0, 10)
    assert link_states(lab) == ["one-way", "one-way", "up"]
    lab.wait_converged()
    assert_connected(lab, ["left", A], [B, C, D, "right"])
    qoslab("restore", "link", B, A, lab=lab)
    assert link_states(lab) == ["up", "up", "up"]


@pytest.mark.parametrize("options", [[], ["--silent"], ["--one-way"]])
def test_on_a_lan_only_the_first_router_is_cut_off(lab, options):
    qoslab("fail", "link", C, D, *options, lab=lab)
    assert status(lab, "--wait")["links"][2]["state"] == "partial"
    assert has_carrier(lab, C, "e0") == bool(options)
    assert_connected(lab, ["left", A, B, D], [C, "right"])
    qoslab("restore", "link", D, C, lab=lab)


@pytest.mark.parametrize("options", [[], ["--silent"]])
def test_a_failed_node_comes_back_with_its_daemon(lab, options):
    (pid,) = status(lab)["routers"][1]["pids"]
    qoslab("fail", "node", B, *options, lab=lab)
    assert not os.path.exists(f"/proc/{pid}")
    assert has_carrier(lab, A, "e0") == has_carrier(lab, A, "e1") == bool(options)
    assert_connected(lab, ["left", A], [C, D, "right"])
    assert status(lab, "--wait")["routers"][1]["state"] == "failed"
    qoslab("restore", "node", B, lab=lab)


def test_link_and_node_failures_compose(lab):
    lab.fail_link(A, B, link=1, silent=True)
    lab.fail_link(A, B, link=2)
    lab.fail_node(A)
    lab.restore_link(A, B, link=2)
    assert link_states(lab) == ["down", "down", "up"]
    lab.restore_node(A)
    assert link_states(lab) == ["silent", "up", "up"]
    lab.restore_link(A, B)


def test_a_host_gets_its_default_route_back(lab):
    lab.fail_node("right")
    lab.wait_converged()
    assert_connected(lab, ["left", A, B, C, D])
    lab.restore_node("right")


def test_a_daemon_that_dies_is_shown_and_can_be_restored(lab):
    os.kill(status(lab)["routers"][0]["pids"][0], signal.SIGKILL)
    poll(lambda: lab.status()["routers"][0]["state"] == "died", "the death to show")
    assert not status(lab)["converged"]
    assert "killed by signal 9" in qoslab("status", "--wait", lab=lab, check=False).stderr
    qoslab("restore", "node", A, lab=lab)


def test_a_wrong_route_in_the_kernel_is_not_converged(lab):
    route = [lab.address(D), "via", lab.address("right"), "metric", "1"]
    lab.run(C, ["ip", "route", "add", *route])
    found = status(lab)
    lab.run(C, ["ip", "route", "del", *route])
    assert not found["converged"]
    # A router that is just retiring its old backups is named too.
    (problem,) = (each for each in found["problems"] if not each.endswith("is not settled"))
    assert problem.startswith(f"{C}: has a route by {lab.address('right')}")
