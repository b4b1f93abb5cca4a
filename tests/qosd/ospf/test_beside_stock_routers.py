"""Each feature of OSPFv3 against FRR and BIRD, with qosd in each role, by kernel routes and real packets."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.labs import qoslab, running_lab
from tests.support.polling import poll
from tests.support.tools import STOCK_ROUTERS, frr_version
from tests.support.traffic import CountedStream, reachable_pairs

pytestmark = pytest.mark.namespaces(*STOCK_ROUTERS)

ROLES = [("qosd", "bird"), ("bird", "qosd"), ("qosd", "frr"), ("frr", "qosd")]
FRR_WITH_KEYS = 9, 1
RANGE, HIDDEN = "2001:db8:2:4::/62", "2001:db8:2:8::/64"
STATIC_1, STATIC_2, FROM_NSSA = "2001:db8:e1::/48", "2001:db8:e2::/48", "2001:db8:e7::/48"


def campus(border, inner):
    """`border` joins all areas; every neighbour of it runs the other daemon."""
    virtual = "frr" not in (border, inner)
    keyed = virtual or frr_version() >= FRR_WITH_KEYS
    hosts = {"x": {"router": "core", "ospf": False}, "y": {"router": "border", "ospf": False}}
    hosts |= {"z": {"router": "nssa", "ospf": False}, "h4": "normal", "h5": "normal", "h6": "normal"}
    return {
        "routers": {
            **dict.fromkeys(["core", "normal", "stub", "closed", "nssa"], inner),
            "border": border,
            "idle": {"daemon": border, "stub_router": True},
            **({"remote": inner, "far": border} if virtual else {}),
        },
        "hosts": hosts | {"h7": "normal", "hidden": "normal"},
        "links": [
            {"ends": ["core", "border"], "type": "broadcast", "cost": 50, "keys": [1] * keyed},
            ["core", "idle"],
            ["idle", "border"],
            {"ends": ["border", "normal"], "area": 1},
            {"ends": ["border", "stub"], "area": 2, "instance": 7},
            {"ends": ["border", "closed"], "area": 3},
            {"ends": ["border", "nssa"], "area": 4, "type": "broadcast"},
            *([{"ends": ["normal", "remote"], "area": 1}, {"ends": ["remote", "far"], "area": 5}] * virtual),
        ],
        "defaults": {"keys": []},
        "keys": [{"id": 1, "secret": "lab-secret"}] * keyed,
        "areas": [
            {"id": 1, "ranges": [RANGE], "hidden_ranges": [HIDDEN]},
            {"id": 2, "type": "stub"},
            {"id": 3, "type": "stub", "summaries": False},
            {"id": 4, "type": "nssa"},
        ],
        "virtual_links": [{"ends": ["border", "remote"], "area": 1, "keys": []}] * virtual,
        "externals": [
            {"router": "core", "source": "connected", "type": 1, "metric": 5},
            {"router": "core", "prefixes": [STATIC_2, "::/0"]},
            {"router": "border", "source": "connected", "prefixes": ["2001:db8:2::/48"]},
            {"router": "border", "prefixes": [STATIC_1], "type": 1, "metric": 7},
            {"router": "nssa", "source": "connected"},
            {"router": "nssa", "prefixes": [FROM_NSSA], "type": 1, "metric": 3},
        ],
        "hello": 1,
        "dead": 3,
    }


@pytest.fixture(scope="module", params=ROLES, ids="border {0[0]}, others {0[1]}".format)
def lab(request):
    with running_lab(campus(*request.param), "--timeout", "40") as started:
        yield started


def kernel(lab, router):
    """Each prefix, with the neighbours that its route leads to."""
    towards = {
        port.name: next(end for end in lab.plan.segment(port).link.ends if end != router)
        for port in lab.plan.node(router).ports
    }
    routes = json.loads(lab.run(router, ["ip", "-6", "-json", "route", "show"]).stdout)
    return {
        route["dst"]: {towards.get(hop.get("dev"), "nowhere") for hop in route.get("nexthops", [route])}
        for route in sorted(routes, key=lambda route: -route["metric"])
        if route.get("protocol") in ("ospf", "bird")
    }


def expect(lab, router, wanted):
    """None stands for no route."""

    def wrong():
        routes = kernel(lab, router)
        return {
            prefix: routes.get(prefix)
            for prefix, hop in wanted.items()
            if routes.get(prefix) != (hop and {hop})
        }

    try:
        poll(lambda: not wrong(), f"the routes of {router}")
    except pytest.fail.Exception:
        pytest.fail(f"{router} has {wrong()}")


def daemon(lab, router):
    return lab.plan.node(router).daemon


def test_packets_cross_every_kind_of_area_and_reach_the_hosts_outside(lab):
    nodes = [each.name for each in lab.plan.routers if each.name != "idle"] + ["x", "y", "z", "h4", "h7"]
    assert len(reachable_pairs(lab, nodes, timeout=20)) == len(nodes) * (len(nodes) - 1)


def test_a_range_replaces_its_parts_and_a_hidden_one_stays_inside(lab):
    expect(lab, "core", {RANGE: "border", "2001:db8:2:5::/64": None, HIDDEN: None})
    expect(lab, "border", {"2001:db8:2:5::/64": "normal", HIDDEN: "normal"})
    if daemon(lab, "border") == "qosd":
        expect(lab, "border", {RANGE: "nowhere"})


def test_stub_areas_get_a_default_in_place_of_external_routes(lab):
    outside = dict.fromkeys([STATIC_1, STATIC_2, FROM_NSSA])
    expect(lab, "stub", {"default": "border", lab.address("core"): "border", **outside})
    expect(lab, "closed", {"default": "border", lab.address("core"): None, **outside})
    expect(lab, "nssa", {"default": "border", lab.address("core"): "border", STATIC_2: None})


def test_external_routes_arrive_with_their_type_and_metric(lab):
    expect(lab, "normal", dict.fromkeys([STATIC_1, STATIC_2, FROM_NSSA, "default"], "border"))
    expect(lab, "core", dict.fromkeys([STATIC_1, FROM_NSSA], "border"))
    if daemon(lab, "normal") == "qosd":
        routes = {each["prefix"]: each for each in lab.show("normal", "routes")["routes"]}
        assert (routes[STATIC_1]["type"], routes[STATIC_1]["cost"]) == ("external-1", 17)
        assert (routes[STATIC_2]["type"], routes[STATIC_2]["type_2_cost"]) == ("external-2", 20)
        assert routes[FROM_NSSA]["type"] == "external-1"
    elif daemon(lab, "normal") == "bird":
        assert "E1 (150/17)" in lab.run("normal", ["birdc", "show", "route", STATIC_1]).stdout
    else:
        said = lab.run("normal", ["vtysh", "-c", "show ipv6 ospf6 route"]).stdout
        assert f"E1 {STATIC_1}" in said


def test_a_static_route_of_the_kernel_is_announced_and_withdrawn(start_lab):
    externals = [{"router": "a", "source": "static"}]
    lab = start_lab({"routers": {"a": "qosd", "b": "frr"}, "links": [["a", "b"]], "externals": externals})
    lab.run("a", ["ip", "-6", "route", "add", "unreachable", STATIC_1], check=True)
    expect(lab, "b", {STATIC_1: "a"})
    lab.run("a", ["ip", "-6", "route", "del", STATIC_1], check=True)
    expect(lab, "b", {STATIC_1: None})


def test_traffic_goes_round_a_stub_router_though_that_way_is_dearer(lab):
    expect(lab, "core", {lab.address("border"): "border"})
    expect(lab, "border", {lab.address("core"): "core"})
    assert reachable_pairs(lab, ["idle", "core"]) == {("idle", "core"), ("core", "idle")}


def test_a_virtual_link_carries_the_backbone_to_a_remote_area(lab):
    if not lab.plan.topology.virtual_links:
        pytest.skip("FRR has no OSPFv3 virtual links")
    expect(lab, "far", {lab.address("core"): "remote", STATIC_2: "remote"})
    expect(lab, "core", {lab.address("far"): "border"})
    ours = next(each for each in ("border", "remote") if daemon(lab, each) == "qosd")
    (neighbor,) = (
        each for each in lab.show(ours, "neighbors")["neighbors"] if "virtual" in each["interface"]
    )
    assert neighbor["state"] == "Full"


def test_qosd_restarts_as_border_router_or_inside_and_no_packet_is_lost(lab):
    router = "border" if daemon(lab, "border") == "qosd" else "normal"
    lab.wait_converged()

    def youngest():
        theirs = lab.plan.node("border" if router == "normal" else "normal").router_id
        return min(each["age"] for each in lab.show(router, "database")["lsas"] if each["router"] == theirs)

    # A helper stops at any change of topology. FRR floods its summary and external LSAs again on a timer,
    # about 7 s after it starts, and any router may hold an LSA back for MinLSInterval.
    poll(lambda: youngest() > 10, "the helper's LSAs to settle", timeout=40)
    with CountedStream(lab, "x", "h4") as there, CountedStream(lab, "h4", "z") as back:
        qoslab("exec", router, "--", "qosd", "restart", lab=lab)
        lab.wait_converged()
    assert lab.show(router, "summary")["graceful_restart"] == "completed"
    assert (there.lost, back.lost) == (0, 0)
    assert there.sent > 50


@pytest.mark.parametrize("stock", ["frr", "bird"])
def test_qosd_helps_a_stock_router_to_restart_and_no_packet_is_lost(start_lab, stock):
    links = [["a", "b"], {"ends": ["b", "c"], "type": "broadcast"}]
    # BIRD 2.0.12 never finishes a restart as DR, among its own kind either.
    routers = {"a": "qosd", "b": {"daemon": stock, "priority": 9 if stock == "frr" else 0}, "c": "qosd"}
    lab = start_lab({"routers": routers, "links": links, "hello": 1, "dead": 2})
    pid = lab.describe()["routers"][1]["pids"][-1]
    command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[:-1]

    def neighbors(key):
        return [lab.show(name, "neighbors")["neighbors"][0][key] for name in "ac"]

    # FRR keeps its note of the restart in a folder that only its own mount namespace has.
    with open(f"/proc/{pid}/ns/mnt") as mounts, open(f"/proc/{pid}/ns/net") as network:
        enter = [
            f"--{kind}=/proc/{os.getpid()}/fd/{each.fileno()}"
            for kind, each in (("mount", mounts), ("net", network))
        ]
        poll(lambda: not any(neighbors("retransmissions")), "the last acknowledgements")
        with CountedStream(lab, "a", "c") as stream:
            order = (
                ["vtysh", "-c", "graceful-restart prepare ipv6 ospf"]
                if stock == "frr"
                else ["birdc", "graceful", "restart"]
            )
            lab.run("b", order)
            poll(lambda: all(neighbors("restarting")), "both neighbours to help")
            if stock == "frr":
                os.kill(pid, signal.SIGTERM)
            poll(lambda: max(neighbors("dead_in")) < 117, "longer than the dead interval")
            before_restart = while_helping = stream.sent

            def has_ended():
                nonlocal while_helping
                sent, helping = stream.sent, neighbors("restarting")
                while_helping = sent if all(helping) else while_helping
                return not any(helping)

            with subprocess.Popen(["nsenter", *enter, *command, *["-R"] * (stock == "bird")]) as successor:
                try:
                    poll(has_ended, "the end of the restart", timeout=30)
                    poll(lambda: all(lab.show(name, "summary")["settled"] for name in "ac"), "quiet")
                    assert neighbors("state") == ["Full", "Full"]
                finally:
                    stream.stop()
                    successor.kill()
    # On finishing, BIRD 2.0.12 flushes its own Router-LSA for a second, whoever helps.
    judged = while_helping if stock == "bird" else stream.sent
    assert judged > before_restart > 50 and [each for each in stream.missing if each <= judged] == []
    assert all("(it has finished)" in lab.log(name).read_text() for name in "ac")


def test_graceful_restarts_with_keys_succeed_beside_frr(start_lab):
    """FRR 10.3 compares each half of the sequence number by itself."""
    if frr_version() < FRR_WITH_KEYS:
        pytest.skip("FRR before 9.1 computes another digest")
    routers, keys = {"a": "frr", "b": "qosd", "c": "frr"}, [{"id": 1, "secret": "lab-secret"}]
    lab = start_lab({"routers": routers, "links": [["a", "b"], ["b", "c"]], "keys": keys})
    with CountedStream(lab, "a", "c") as stream:
        for _ in range(4):
            qoslab("exec", "b", "--", "qosd", "restart", lab=lab)
            lab.wait_converged()
            assert lab.show("b", "summary")["graceful_restart"] == "completed"
    assert (stream.lost, stream.sent > 50) == (0, True)


def test_a_class_crosses_the_campus_and_survives_a_border_routers_restart(start_lab):
    thin = [{"ends": ["east", "west"], "bandwidth": "1Mbit"}]
    lab = start_lab({"base": "campus", "links": thin, "bfd": True})

    def way(router, target, dscp):
        query = ["ip", "-json", "route", "get", lab.address(target), "tos", hex(dscp << 2)]
        return json.loads(lab.run(router, query).stdout)[0]["dev"]

    assert way("west", "desk", 0) == lab.interface("west", "east")
    poll(lambda: way("west", "desk", 34) == lab.interface("west", "gate"), "the class's own way")
    # A stub area's default is a class route too, and must leave the machine's other routes alone.
    lab.run("office", ["ip", "route", "add", STATIC_1, "dev", "e1"], check=True)
    query = ["ip", "route", "get", "2001:db8:e1::1", "tos", "0x88"]
    poll(lambda: "dev e1" in lab.run("office", query).stdout, "the hole in the class's default")
    with (
        CountedStream(lab, "kiosk", "desk", dscp=34) as video,
        CountedStream(lab, "partner", "kiosk") as other,
    ):
        qoslab("exec", "west", "--", "qosd", "restart", lab=lab)
        lab.wait_converged()
    assert (video.lost, other.lost, video.sent > 50) == (0, 0, True)
    assert way("west", "desk", 34) == lab.interface("west", "gate")
