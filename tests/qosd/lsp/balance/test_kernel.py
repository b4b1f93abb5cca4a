"""Balancing with real packets, the kernel's counters and the solver's own process."""

import os
import signal
from pathlib import Path

import pytest

from emulation.lab.instruments.player import Player
from emulation.traffic.flow import Flow
from tests.support.labs import running_lab
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces

TOPOLOGY = {
    "routers": list("abcdez"),
    "defaults": {"bandwidth": "2Mbit"},
    "links": [list(ends) for ends in ("ab", "ac", "cb", "ad", "de", "eb", "bz")],
    "classes": [{"name": "video", "dscp": 34, "hops": 2}],
    "engineering": {"method": "balance"},
}


def children(pid):
    return [
        int(each)
        for task in Path(f"/proc/{pid}/task").iterdir()
        for each in (task / "children").read_text().split()
    ]


def test_three_paths_carry_what_one_cannot_and_outlast_the_solver():
    flows = [
        Flow(name=str(n), source="a", target="b", rate=15_000, size=200, dscp=34 * (n < 40), stop=60, seed=n)
        for n in range(200)
    ]
    with running_lab(TOPOLOGY) as lab, Player(lab, flows) as player:

        def delivers_everything():
            sent = lost = 0
            for packets in map(player.packets, (each.name for each in flows)):
                recent = (packets.sent > player.now - 1.5) & (packets.sent < player.now - 0.5)
                sent, lost = sent + recent.sum(), lost + (recent & ~(packets.arrived > 0)).sum()
            return sent > 1000 and not lost

        def peak():
            return lab.show("a", "balance")["areas"][0]["peak"]

        player.start()
        poll(lambda: delivers_everything() and 0.45 < peak() < 0.7, "an even load", timeout=40, interval=0.5)
        demands = {each["dscp"]: each for each in lab.show("a", "balance")["demands"]}
        assert [demands[dscp]["rate"] for dscp in (0, 34)] == pytest.approx([2_400_000, 600_000], rel=0.1)
        assert all(len(each["nodes"]) <= 3 for each in demands[34]["segments"])
        assert "10.0.0.6" in lab.run("a", ["qosd", "show", "balance"]).stdout

        (planner,) = (router["pids"][0] for router in lab.describe()["routers"] if router["name"] == "z")
        os.kill(*children(planner), signal.SIGKILL)
        lab.fail_link("d", "e")
        poll(lambda: delivers_everything() and 0.7 < peak() < 1, "two paths", timeout=30, interval=0.5)
        assert lab.show("a", "balance")["areas"][0]["planner"] == "10.0.0.5"
