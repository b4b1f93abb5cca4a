"""Measurement and class routes with real packets. DSCP 3 and 5 have no queue of their own in the lab."""

import json
import re

import numpy as np
import pytest

from emulation.lab.instruments.player import Player
from emulation.lab.instruments.wiretap import Wiretap
from emulation.traffic.flow import Flow
from packets.declarations import short_name
from tests.packets.outside import FIELDS, UNDER_LOAD, read_by_tshark
from tests.support.labs import running_lab
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS

pytestmark = pytest.mark.namespaces

M = 1_000_000
VIDEO = {"name": "video", "dscp": 3, "bandwidth": "4Mbit"}


def way_out(lab, router, target, dscp):
    command = ["ip", "-j", "-6", "route", "get", lab.address(target), "tos", hex(dscp << 2)]
    return json.loads(lab.run(router, command).stdout)[0]["dev"]


def route_changes(lab):
    return sum(lab.show(each.name, "qos")["advertising"]["class_route_changes"] for each in lab.plan.routers)


def wait_until(player, moment):
    poll(lambda: player.now >= moment, f"second {moment} of the traffic", timeout=moment + 5)


def wait_until_routes_hold(lab, player, seconds):
    """Returns the time of the last change, once no router has changed a class route for so long."""
    first_seen = {}

    def held():
        return player.now - first_seen.setdefault(route_changes(lab), player.now) >= seconds

    poll(held, "the class routes to hold still", timeout=seconds + 10, interval=0.25)
    return max(first_seen.values())


def test_a_slow_lossy_half_loaded_link_is_reported_as_such(start_lab):
    link = {"ends": ["a", "b"], "bandwidth": "10Mbit", "delay": "10ms", "loss": "2%"}
    lab = start_lab({"routers": ["a", "b"], "links": [link], "hello": 1, "dead": 10})
    readings = []

    def probed():
        readings.extend(lab.show("a", "qos")["neighbors"])
        return lab.show("b", "qos")["neighbors"][0]["samples"] >= 1900

    with Player(lab, [Flow(name="load", source="a", target="b", rate=5 * M, stop=90)]) as player:
        player.start()
        poll(probed, "probes", timeout=85, interval=1)
    later = readings[len(readings) // 2 :]
    print(later[-1])
    assert np.median([each["out"]["free"] for each in later]) == pytest.approx(5 * M, abs=0.5 * M)
    assert np.median([each["in"]["free"] for each in later]) == pytest.approx(10 * M, abs=0.5 * M)
    # While the machine is busy, the lab's link really is slower, and the daemon reports that.
    assert min(each["out"]["delay"] for each in later) == pytest.approx(0.010, abs=0.001)
    assert later[-1]["out"]["loss"] == pytest.approx(0.02, abs=0.01)


@pytest.mark.parametrize("seconds", [8, pytest.param(60, marks=pytest.mark.slow)])
def test_a_class_leaves_the_full_path_and_stays_away(start_lab, seconds):
    lab = start_lab({"base": "fish", "classes": [VIDEO]})
    short, long = lab.interface("r3", "r4"), lab.interface("r3", "r7")
    assert way_out(lab, "r3", "h6", 3) == short
    flows = [
        Flow(name="flood", source="h2", target="h6", rate=10 * M, stop=5 + seconds),
        Flow(name="video", source="h1", target="h6", rate=7 * M, dscp=3, start=5, stop=5 + seconds),
    ]
    with Player(lab, flows) as player:
        player.start()
        poll(lambda: way_out(lab, "r3", "h6", 3) == long, "the class to move")
        moved = player.now
        wait_until(player, 4.5)
        before = route_changes(lab)
        wait_until(player, 4.5 + seconds)
        after = route_changes(lab)
        player.finish()
    video = player.packets("video")
    print(
        f"moved after {moved:.2f} s; lost {video.lost} of {len(video.sent)}; {after - before} route changes"
    )
    assert moved < 3
    assert video.lost < 0.005 * len(video.sent)
    assert (after, way_out(lab, "r3", "h6", 0)) == (before, short)


def test_two_competing_classes_settle(start_lab):
    lab = start_lab({"base": "fish", "classes": [VIDEO, {**VIDEO, "name": "voice", "dscp": 5}]})
    flows = [
        Flow(name=source, source=source, target="h6", rate=7 * M, dscp=dscp, stop=40)
        for source, dscp in (("h1", 3), ("h2", 5))
    ]
    with Player(lab, flows) as player:
        player.start()
        since = wait_until_routes_hold(lab, player, 5)
        assert [way_out(lab, "r3", "h6", dscp) for dscp in (5, 3)] == [
            lab.interface("r3", n) for n in ("r4", "r7")
        ]
    for name in ("h1", "h2"):
        settled = player.packets(name).between(since, since + 4.5)
        assert settled.lost < 0.005 * len(settled.sent)


@pytest.mark.namespaces("tshark")
def test_two_large_flows_spread_and_a_delay_class_leaves_their_queue(tmp_path):
    voice = {"name": "voice", "dscp": 5, "algorithm": "qos-bf", "delay": "15ms"}
    fish = {"base": "fish", "classes": [VIDEO, voice], "defaults": {"delay": "1ms"}}
    flows = [  # One comes from a host, and the other from a router itself.
        Flow(name=source, source=source, target="h6", rate=7 * M, dscp=3, stop=40) for source in ("h1", "r2")
    ]
    with running_lab(fish, "--capture", tmp_path / "fish.pcapng") as lab:

        def shares(name):
            links = {each["interface"]: each["classes"][name] for each in lab.show("r3", "qos")["links"]}
            return [links[lab.interface("r3", far)] for far in ("r4", "r7")]

        with Player(lab, flows) as player:
            player.start()
            poll(
                lambda: all(6.5 * M < each["used"] < 7.5 * M for each in shares("video")),
                "a flow on each path",
                timeout=20,
            )
            print(f"the flows were apart after {player.now:.1f} s")
            for router in ("r1", "r2"):
                assert list(lab.show(router, "qos")["classes"][0]["demands"].values()) == [
                    pytest.approx(7 * M, rel=0.1)
                ]
            assert lab.show("r3", "qos")["classes"][0]["demands"] == {}
            assert "class video on e2: overloaded" in lab.log("r3").read_text()

        # The video has stopped, as the flood could drive both its flows into the other queue.
        poll(
            lambda: way_out(lab, "r3", "h6", 5) == lab.interface("r3", "r4"),
            "voice on the short path",
            timeout=15,
        )
        with Player(lab, [Flow(name="flood", source="r3", target="r4", rate=11 * M, stop=20)]) as flood:
            flood.start()
            poll(lambda: way_out(lab, "r3", "h6", 5) == lab.interface("r3", "r7"), "voice to move")
            print(f"voice left the queue after {flood.now:.1f} s")
            assert shares("voice")[0]["queue_delay"] > 0.005
    shown = set().union(*read_by_tshark(tmp_path / "fish.pcapng", "-Y", "ospf.msg == 4"))
    kinds = {short_name(kind) for kind in UNDER_LOAD}
    assert {name for name in FIELDS if name.split(".")[1] in kinds} - shown == set()


@pytest.mark.quick
def test_equal_paths_share_flows_by_weight_and_reorder_none(start_lab):
    links = [("a", "b", "10Mbit"), ("a", "c", "40Mbit"), ("b", "d", "8Mbit"), ("c", "d", "8Mbit")]
    lab = start_lab(
        {
            "routers": list("abcd"),
            "links": [{"ends": [x, y], "bandwidth": bandwidth} for x, y, bandwidth in links],
            "classes": [VIDEO],
        }
    )
    flows = [
        Flow(name=str(n), source="a", target="d", rate=8000, size=100, dscp=3, stop=2, seed=n)
        for n in range(150)
    ]
    with Wiretap(lab) as wiretap, Player(lab, flows) as player:
        player.start()
        player.finish()
    ways = [{sample.nodes[1] for sample in player.paths(flow.name, wiretap)} for flow in flows]
    assert all(len(each) == 1 for each in ways)
    assert 12 <= ways.count({"b"}) <= 50  # A fifth of them, give or take four standard deviations.
    assert all((np.diff(player.packets(flow.name).arrived) > 0).all() for flow in flows)


@pytest.mark.namespaces(*STOCK_ROUTERS)
def test_frr_sees_no_extension_packet_and_runs_no_spf_for_a_qos_change(start_lab):
    lab = start_lab({"base": "fish", "routers": {"r4": {"daemon": "frr"}}, "classes": [VIDEO]})

    def frr(command):
        return lab.run("r4", ["vtysh", "-c", command]).stdout

    def qos_lsas():
        return re.findall(r"Unk +0\.0\.0\.0 +10\.0\.0\.3 +\d+ +(\w+)", frr("show ipv6 ospf6 database"))

    def seconds_since_spf():
        hours, minutes, seconds = re.search(
            r"SPF algorithm last executed (\d+):(\d+):(\d+)", frr("show ipv6 ospf6")
        ).groups()
        return 3600 * int(hours) + 60 * int(minutes) + int(seconds)

    assert way_out(lab, "r3", "h6", 3) == lab.interface("r3", "r7")
    before = set(qos_lsas())
    with Player(lab, [Flow(name="flood", source="h2", target="h6", rate=8 * M, stop=4)]) as player:
        player.start()
        poll(lambda: set(qos_lsas()) - before, "FRR to hold the new QoS LSA")
        player.finish()
    assert before and seconds_since_spf() >= 4
    assert not re.search("(?i)unknown|malformed|invalid|bad ", lab.log("r4").read_text().partition("Full")[2])
