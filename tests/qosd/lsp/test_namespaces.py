"""Explicit paths moving real packets. Those marked slow print the figures of docs/paths.md."""

import contextlib
import json
import os
import re
import signal
import socket
import struct
import subprocess
import time
from itertools import pairwise

import numpy as np
import pytest

from emulation.lab.instruments.player import Player
from emulation.lab.instruments.wiretap import Wiretap
from emulation.traffic.flow import Flow
from qosd.base.driver import PATH_LABELS
from tests.qosd.lsp.support import PORT, names
from tests.qosd.lsp.test_protection import NODES, PLACES, SCHEMES, WORKING
from tests.support.labs import running_lab
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces


@pytest.fixture(scope="module")
def fish():
    with running_lab({"base": "fish", "classes": [], "pre_resv": {"bandwidth": "7Mbit"}}) as lab:
        yield lab


@pytest.fixture(scope="module")
def running_kl():
    # The paper's timers. A stall of the delay process would raise alarms, and paths avoid such links.
    with running_lab({"base": "kl", "recovery": {"fast_detection": False}}) as lab:
        # Spiders race a deadline of 200 ms, which other work on the machine must not decide.
        for pid in (pid for router in lab.describe()["routers"] for pid in router["pids"]):
            with contextlib.suppress(PermissionError, ProcessLookupError):
                for thread in os.listdir(f"/proc/{pid}/task"):
                    os.sched_setscheduler(int(thread), os.SCHED_RR, os.sched_param(1))
        yield lab


@pytest.fixture
def kl(running_kl):
    lab = running_kl

    def slowest_link():
        links = (link for each in lab.plan.routers for link in lab.show(each.name, "qos")["links"])
        return max(link["advertised"]["delay"] for link in links)

    lab.wait_converged()
    # Probes wait for the processor while fifteen routers start or recompute.
    poll(lambda: slowest_link() < 0.015, "the measured delays to settle", timeout=40, interval=0.3)
    yield lab
    for router in lab.plan.routers:
        for path in lab.show(router.name, "paths")["paths"]:
            lab.ask(router.name, {"command": "path-del", "name": path["name"]})
    wait_until_clean(lab)


def qosd(lab, node, line, *more, check=True):
    done = lab.run(node, ["qosd", *line.split(), *more], check=False)
    assert "Traceback" not in done.stderr and bool(done.returncode) != check, done.stderr
    return done


def ids(lab, nodes):
    return [lab.plan.node(name).router_id for name in nodes.split()]


def play(lab, *flows):
    with Player(lab, flows) as player:
        player.start()
        player.finish()
    return player


def loss(*packets):
    return sum(each.lost for each in packets) / sum(len(each.sent) for each in packets)


def path_labels(lab, router):
    rules = lab.run(router, ["nft", "list", "table", "ip6", "qosd"]).stdout
    return {int(each) for each in re.findall(r"counter \w+_(\d+) \{", rules)} & set(PATH_LABELS)


def wait_until_clean(lab):
    def clean(router):
        marks = re.search(
            r"dport \d|dscp set", lab.run(router, ["nft", "list", "table", "ip6", "qosd"]).stdout
        )
        return not (any(lab.show(router, "paths").values()) or path_labels(lab, router) or marks)

    for router in lab.plan.routers:
        poll(lambda name=router.name: clean(name), f"{router.name} to hold nothing")


@pytest.mark.parametrize(
    ("router", "reason"),
    [("r1", "the kernel did not take it: cannot install labels"), ("r5", "or its kernel refused it")],
)
def test_a_path_that_a_kernel_refuses_fails_with_the_reason(fish, router, reason):
    """The kernel lets nobody else change a table that a running nft owns."""
    line = f"path add p --to {fish.plan.node('r6').address} --bandwidth 1Mbit"
    with fish.popen(router, ["nft", "-i"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as owner:
        owner.stdin.write(b"delete table ip6 qosd; add table ip6 qosd { flags owner; }\n")
        owner.stdin.flush()
        poll(lambda: "owner" in fish.run(router, ["nft", "list", "ruleset"]).stdout, "nft to own the table")
        assert reason in qosd(fish, "r1", line, check=False).stderr
        assert not fish.show("r1", "paths")["paths"]
    poll(lambda: "labelled" in fish.run(router, ["nft", "list", "ruleset"]).stdout, "the table to return")
    qosd(fish, "r1", line)
    qosd(fish, "r1", "path del p")
    wait_until_clean(fish)


@pytest.mark.parametrize("dscp", [0, 34])
def test_a_reservation_keeps_its_rate_in_a_flood_that_came_first(fish, dscp):
    flood = Flow(name="flood", source="h2", target="h6", rate=20_000_000, stop=4.5, dscp=dscp)
    video = Flow(name="video", source="h1", target="h6", rate=5_900_000, stop=4.5, port=PORT)
    with Player(fish, [flood, video]) as player:
        player.start()
        poll(lambda: player.now > 1.5, "the flood to be measured")
        line = f"path add v --to {fish.address('h6')} --bandwidth 6Mbit --udp-port {PORT} --via"
        qosd(fish, "r1", line, ",".join(ids(fish, "r3 r4 r5")))
        up_at = player.now
        assert path_labels(fish, "r4")
        player.finish()
    before, after = player.packets("video").between(0.5, 1.5), player.packets("video").between(up_at, 9)
    print(f"\nflood with DSCP {dscp}: {loss(before):.1%} lost without the path, {loss(after):.2%} with it")
    assert loss(before) > 0.2 and loss(after) < 0.005 and len(after.sent) > 500
    assert fish.show("r1", "paths")["paths"][0]["packets"] >= len(after.sent)
    assert "r4 > r5" in qosd(fish, "r4", "show paths").stdout
    qosd(fish, "r1", "path del v")
    wait_until_clean(fish)


@pytest.mark.parametrize(("dscp", "least"), [(34, 1_500_000), (46, 50_000)])
def test_no_flood_starves_best_effort_or_control(fish, dscp, least):
    flood = Flow(name="flood", source="h2", target="h6", rate=20_000_000, stop=2, dscp=dscp)
    plain = Flow(name="plain", source="h1", target="h6", rate=5_000_000, stop=2)
    with Player(fish, [flood, plain]) as player:
        player.start()
        poll(lambda: player.now > 0.3, "the queues to fill")
        link_local = f"{fish.plan.ports_towards('r4', 'r3')[0].link_local}%{fish.interface('r3', 'r4')}"
        pings = fish.run("r3", ["ping", "-c", "20", "-i", "0.05", "-Q", "0xc0", link_local]).stdout
        player.finish()
    packets = player.packets("plain").between(0.5, 1.5)
    assert least < (len(packets.sent) - packets.lost) * 8000 < 3_000_000
    assert " 0% packet loss" in pings


def test_a_host_s_flow_label_never_pulls_it_onto_a_path(fish):
    line = f"path add v --to {fish.address('h6')} --bandwidth 1Mbit --udp-port {PORT} --via"
    qosd(fish, "r1", line, ",".join(ids(fish, "r3 r7 r8 r5")))
    rules = "".join(fish.run(each, ["nft", "list", "ruleset"]).stdout for each in ("r1", "r3", "r7"))
    on_the_wire = {int(each) for each in re.findall(r"\b\d{6,7}\b", rules) if int(each) >> 16 == 0xF}
    labels = sorted(on_the_wire | path_labels(fish, "r3") | {1, 0xFFFFF})
    source, target = (socket.inet_pton(socket.AF_INET6, fish.address(each)) for each in ("h1", "h6"))
    with (
        fish.call(
            "h1", lambda: socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
        ) as sender,
        fish.call("h6", lambda: socket.socket(socket.AF_INET6, socket.SOCK_RAW, 253)) as receiver,
    ):
        receiver.settimeout(5)
        for label in labels:
            header = struct.pack("!IHBB16s16s", 6 << 28 | label, 4, 253, 64, source, target)
            sender.sendto(header + label.to_bytes(4), (fish.address("h6"), 0))
            assert receiver.recv(100) == label.to_bytes(4)
    assert len(on_the_wire) > 3
    assert [fish.show(each, "paths")["transit"][0]["packets"] for each in ("r3", "r7", "r6")] == [0, 0, 0]
    qosd(fish, "r1", "path del v")
    wait_until_clean(fish)


@pytest.mark.quick
def test_an_application_asks_with_pre_resv(fish):
    line = f"request --router {fish.address('r1')} --to {fish.address('h6')} --port {PORT}"
    grant = json.loads(qosd(fish, "h1", f"{line} --bandwidth 6Mbit --json").stdout)
    assert (grant["nodes"][0], grant["nodes"][-1], grant["lifetime"]) == (*ids(fish, "r1 r6"), 60)
    play(fish, Flow(name="f", source="h1", target="h6", rate=800_000, stop=0.5, port=PORT))
    assert fish.show("r6", "paths")["transit"][0]["packets"] == 50
    assert "1 Mbit/s is left" in qosd(fish, "h1", f"{line}0 --bandwidth 2Mbit", check=False).stderr
    listening = fish.run("r1", ["ss", "-Hlun"]).stdout.split()
    assert [each for each in listening if "62676" in each] == [f"[::]%{fish.interface('r1', 'h1')}:62676"]
    qosd(fish, "h1", f"{line} --release")
    wait_until_clean(fish)


def test_a_configured_path_follows_sighup_and_a_refusal_leaves_nothing(fish):
    config = fish.log("r1").with_name("qosd.toml")
    plain, pid = config.read_text(), fish.describe()["routers"][0]["pids"][0]
    config.write_text(f'{plain}\n[[path]]\nname = "c"\nto = "{fish.address("r6")}"\nbandwidth = "9Mbit"\n')
    os.kill(pid, signal.SIGHUP)
    poll(lambda: [each["state"] for each in fish.show("r1", "paths")["paths"]] == ["up"], "the path")
    poll(lambda: path_labels(fish, "r1"), "the path to be in the kernel")
    fish.run("r1", ["ping", "-c1", fish.address("r6")])
    assert fish.show("r6", "paths")["transit"][0]["packets"] == 1
    refusal = qosd(fish, "r2", f"path add big --to {fish.address('r6')} --bandwidth 10Mbit", check=False)
    assert "No path from 10.0.0.2 to 10.0.0.6 has 10 Mbit/s free" in refusal.stderr
    config.write_text(plain)
    os.kill(pid, signal.SIGHUP)
    wait_until_clean(fish)


def table_1(lab, seconds):
    return [
        Flow(name=each.source, source=each.source, target=each.target, rate=each.rate, stop=seconds, seed=n)
        for n, each in enumerate(lab.plan.topology.demands)
    ]


@pytest.mark.slow
def test_table_1_on_shortest_paths(start_lab):
    lab = start_lab("xue")
    player = play(lab, *table_1(lab, 20))
    lost = loss(*(player.packets(name).between(1, 20) for name in "024"))
    print(f"\nshortest paths: the flows over 4-9 lose {lost:.1%}", player.problems())
    assert lost == pytest.approx(0.39, abs=0.02)


@pytest.mark.parametrize("watched", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_table_1_with_engineering(start_lab, watched):
    lab = start_lab({"base": "xue", "engineering": {"enabled": True}})
    flows = table_1(lab, 10 + watched)

    def moves():
        return {
            (router.name, names(lab, route), path["placements"])
            for router in lab.plan.routers
            for path in lab.show(router.name, "paths")["paths"]
            for route in path["routes"]
        }

    with Player(lab, flows) as player:
        player.start()
        poll(lambda: player.now > 10, "the first ten seconds")
        early = moves()
        poll(lambda: player.now > 9.5 + watched, "the rest", timeout=70)
        assert moves() == early and len(early) >= 2
        player.finish()
    packets = [player.packets(flow.name) for flow in flows]
    last_loss = max(each.sent[np.isnan(each.arrived)].max(initial=0) for each in packets)
    settled = loss(*(each.between(10, 99) for each in packets))
    print(
        f"\nengineering: last loss at {last_loss:.1f} s, then {settled:.2%}; {sorted(early)}",
        player.problems(),
    )
    assert loss(*(each.between(0.5, 1.5) for each in packets)) > 0.1 and settled < 0.01


def test_spiders_find_the_idle_way_through_kl(kl):
    """The paper gives no background load, so every link off its path has a tenth reserved."""
    ways = [way for each in kl.plan.topology.links for way in (each.ends, each.ends[::-1])]
    loaded = [way for way in ways if way not in pairwise(NODES)]
    for a, b in loaded:
        keys = {"to": kl.address(b), "via": ids(kl, b), "bandwidth": "10Mbit", "udp_port": 1}
        kl.ask(a, {"command": "path-add", "name": b, **keys})
    query = {"command": "route", "destination": ids(kl, "13")[0], "algorithm": "spider"}
    poll(lambda: names(kl, kl.ask("0", query)["paths"][0]) == WORKING, "the reservations to be advertised")
    flow = Flow(name="f", source="0", target="13", rate=30_000_000, size=1500, stop=1, port=PORT)
    with Wiretap(kl) as wiretap:
        started = time.monotonic()
        keys = {"bandwidth": "30Mbit", "delay": "100ms", "algorithm": "spider", "udp_port": PORT}
        answer = kl.ask("0", {"command": "path-add", "name": "p", "to": kl.address("13"), **keys})
        took = time.monotonic() - started
        player = play(kl, flow)
    packets, kinds = player.packets("f"), [kind for _, kind, _ in wiretap.control]
    delay = np.nanmedian(packets.arrived - packets.sent)
    print(f"\nspiders: up in {took * 1000:.0f} ms with {kinds.count('spider')} spider packets; ", end="")
    print(f"delay {delay * 1000:.1f} ms, loss {loss(packets):.2%}", player.problems())
    assert names(kl, answer["routes"][0]) == WORKING and "spider-return" in kinds
    assert {sample.nodes for sample in player.paths("f", wiretap)} == {tuple(NODES)}
    assert delay < 0.1 and loss(packets) < 0.05


def fail_under_traffic(lab, scheme, place):
    """The paper's run: packets 1 ms apart, and a failure after 500. It ends before the lasting route."""
    keys = {key: ids(lab, value) if key == "backup_via" else value for key, value in SCHEMES[scheme].items()}
    keys |= {"to": lab.address("13"), "bandwidth": "30Mbit", "delay": "100ms", "via": ids(lab, WORKING)}
    lab.ask("0", {"command": "path-add", "name": "p", "udp_port": PORT, **keys})
    fail, restore = (
        (lab.fail_link, lab.restore_link) if len(place) == 2 else (lab.fail_node, lab.restore_node)
    )
    flow = Flow(name="f", source="0", target="13", rate=1_600_000, size=200, stop=1.4, port=PORT)
    try:
        with Player(lab, [flow]) as player:
            player.start()
            poll(lambda: player.now > 0.49, "half of the packets", interval=0.001)
            fail(*place)
            player.finish()
        carried = lab.show("0", "paths")["paths"][0]["packets"]
        poll(lambda: lab.show("0", "paths")["paths"][0]["placements"] > 1, "a lasting route")
    finally:
        lab.ask("0", {"command": "path-del", "name": "p"})
        restore(*place)
    lab.wait_converged()
    poll(lambda: not lab.show("13", "paths")["transit"], "the routes past the failure to go")
    packets = player.packets("f")
    arrived = packets.arrived[~np.isnan(packets.arrived)]
    overtaken = int(np.sum(arrived[:-1] > np.minimum.accumulate(arrived[::-1])[::-1][1:]))
    # Ordinary routing would deliver too, so the ingress's counters must show that the path did.
    assert 0.7 * len(packets.sent) < carried <= len(packets.sent)
    assert not np.isnan(packets.arrived[-50:]).any()
    return round(1000 * np.diff(np.sort(arrived)).max()), packets.lost, overtaken


@pytest.mark.parametrize(("scheme", "most_lost"), [("makam", 220), ("haskin", 110), ("spider-next", 340)])
def test_protection_restores_the_flow(kl, scheme, most_lost):
    """The bounds are those of virtual time, plus 100 to 150 ms for daemons that share the CPU."""
    gap, lost, overtaken = fail_under_traffic(kl, scheme, ("6", "9"))
    assert 0 < lost <= most_lost and gap > 5
    assert overtaken > 10 or scheme != "haskin"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_protection_of_every_link_and_transit_node(kl, scheme):
    results = {"-".join(place): fail_under_traffic(kl, scheme, place) for place in PLACES}
    print(f"\n{scheme}: longest gap in ms, lost, overtaken: {results}")
    assert all(lost > 0 for _, lost, _ in results.values()), "a failure must have hit the path"
