"""Recovery with real packets. benchmarks/failures.py measures how fast it is."""

import dataclasses
import json
import os
import signal
import subprocess
import sys

import pytest

from emulation import load_scenario, run_scenario
from emulation.lab.instruments.player import Player
from emulation.traffic.flow import Flow
from emulation.traffic.records import longest_outage
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS
from tests.support.traffic import assert_connected

pytestmark = pytest.mark.namespaces

M = 1_000_000
VIDEO = {"name": "video", "dscp": 3, "bandwidth": "4Mbit"}


def counter(lab, name):
    return sum(lab.show(each.name, "counters")["counters"].get(name, 0) for each in lab.plan.routers)


def hop_limit_errors(lab):
    """A packet that loops ends as one of these."""
    texts = [lab.run(each.name, ["cat", "/proc/net/snmp6"]).stdout for each in lab.plan.routers]
    return sum(int(dict(map(str.split, text.splitlines()))["Ip6InHdrErrors"]) for text in texts)


def state_of(lab, router, towards):
    interface = lab.interface(router, towards)
    return next(
        each["state"] for each in lab.show(router, "backup")["backups"] if each["interface"] == interface
    )


@pytest.mark.parametrize(
    ("base", "source", "middle", "target"),
    [
        ("nsfnet", "Palo-Alto", "Salt-Lake-City", "Boulder"),
        pytest.param("cernet2", "7", "8", "10", marks=pytest.mark.slow),
    ],
)
@pytest.mark.quick
def test_links_and_nodes_fail_and_return(start_lab, base, source, middle, target):
    # With this dead interval only recovery can bring the traffic back in time.
    lab = start_lab({"base": base, "classes": [VIDEO], "hello": 1, "dead": 30})
    flows = [
        Flow(name=str(n), source=source, target=target, rate=400_000, size=100, dscp=n, stop=120)
        for n in (0, 3)
    ]

    with Player(lab, flows) as player:

        def flowing():
            recent = [player.packets(each.name).between(player.now - 0.4, player.now - 0.1) for each in flows]
            return all(len(each.sent) and not each.lost for each in recent)

        player.start()
        for silent in (False, True):
            lab.fail_link(middle, target, silent=silent)
            poll(lambda: state_of(lab, middle, target) == "link failed", "the verdict on the link")
            poll(flowing, "traffic round the link", timeout=5)
            lab.restore_link(middle, target)
            lab.wait_converged()
        lab.fail_node(middle, silent=True)
        poll(lambda: state_of(lab, source, middle) == "node failed", "the verdict on the node")
        poll(flowing, "traffic round the node", timeout=5)
        assert lab.show(source, "backup")["overrides"]
        lab.restore_node(middle)
        lab.wait_converged()
        poll(lambda: not lab.show(source, "backup")["overrides"], "the overrides to end")
    print([longest_outage(player.packets(each.name).between(0, player.now - 1)) for each in flows])
    assert_connected(lab)
    # A daemon that is kept off the CPU misses its turn and loops a few; a real loop takes 1,000 a second.
    assert hop_limit_errors(lab) < 50


def test_the_kernel_alone_routes_round_a_dead_router(start_lab):
    """Every daemon is stopped, so only the bypass that was installed beforehand can deliver."""
    lab = start_lab({"base": "ring:6", "classes": [VIDEO], "hello": 5, "dead": 60})
    daemons = [pid for each in lab.status()["routers"] for pid in each["pids"] if each["name"] != "r2"]
    flows = [
        Flow(name=str(n), source="r1", target="r3", rate=400_000, size=100, dscp=n, stop=60) for n in (0, 3)
    ]
    with Player(lab, flows) as player:
        player.start()
        for pid in daemons:
            os.kill(pid, signal.SIGSTOP)
        try:
            lab.fail_node("r2")
            failed_at = player.now

            def flowing():
                recent = [
                    player.packets(each.name).between(failed_at + 0.1, player.now - 0.1) for each in flows
                ]
                return all(len(each.sent) > 100 and not each.lost for each in recent)

            poll(flowing, "traffic over the bypass", timeout=5)
        finally:
            for pid in daemons:
                os.kill(pid, signal.SIGCONT)


@pytest.mark.namespaces(*STOCK_ROUTERS)
def test_bfd_with_frr_and_bird(start_lab):
    routers = {"q": {}, "f": {"daemon": "frr"}, "b": {"daemon": "bird"}}
    links = [{"ends": list(ends)} for ends in ("qf", "qb")]
    lab = start_lab({"routers": routers, "links": links, "bfd": True, "hello": 2, "dead": 60})

    def ours():
        return [(each["state"], each["detection_time"]) for each in lab.show("q", "backup")["bfd"]]

    def theirs():
        peers = json.loads(lab.run("f", ["vtysh", "-c", "show bfd peers json"]).stdout)
        return [each["status"] for each in peers] == ["up"], " Up " in lab.run(
            "b", ["birdc", "show bfd sessions"]
        ).stdout

    for _ in range(2):
        poll(
            lambda: ours() == [("Up", 0.15)] * 2 and theirs() == (True, True),
            "all sessions to be up",
            timeout=30,
        )
        for peer in "fb":
            lab.fail_link("q", peer, silent=True)
        poll(lambda: not lab.show("q", "neighbors")["neighbors"], "qosd to drop both", timeout=5)
        poll(lambda: theirs() == (False, False), "both to drop qosd", timeout=5)
        for peer in "fb":
            lab.restore_link("q", peer)


@pytest.mark.parametrize("seconds", [6, pytest.param(600, marks=pytest.mark.slow)])
def test_saturated_links_drop_no_adjacency(start_lab, seconds):
    lab = start_lab(
        {"base": "ring:4", "defaults": {"bandwidth": "2Mbit"}, "classes": [{**VIDEO, "bandwidth": "1Mbit"}]}
    )
    ends = [each.ends for each in lab.plan.topology.links]
    flows = [
        Flow(name=f"{a} {b}", source=a, target=b, rate=4 * M, size=1400, stop=seconds)
        for a, b in ends + [pair[::-1] for pair in ends]
    ]
    with Player(lab, flows) as player:
        player.start()
        player.finish()
    assert all(player.packets(each.name).lost > 0.4 * len(player.packets(each.name).sent) for each in flows)
    for router in lab.plan.routers:
        neighbors = lab.show(router.name, "neighbors")["neighbors"]
        assert [(each["state"], each["state_age"] > seconds) for each in neighbors] == [("Full", True)] * 2
    assert counter(lab, "recovery.suspicions") == 0


@pytest.mark.parametrize(
    ("name", "types"), [("false-death", {8, 9}), ("migration", {10}), ("sleep", {11, 12})]
)
def test_a_built_in_scenario_shows_each_packet_and_its_effect(tmp_path, name, types):
    scenario = load_scenario(name)
    results = run_scenario(dataclasses.replace(scenario, trials=scenario.trials[:1]), tmp_path)
    assert results.failures == []
    (capture,) = tmp_path.glob("*.pcapng")
    lines = subprocess.check_output([sys.executable, "-m", "qosd", "decode", capture, "--json"]).splitlines()
    assert types <= {json.loads(line)["type"] for line in lines}
