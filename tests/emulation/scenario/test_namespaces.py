import json
import re
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from emulation import parse_scenario, run_scenario
from emulation.lab.directory import LabDirectory
from tests.support.labs import qoslab
from tests.support.tools import STOCK_ROUTERS


@pytest.mark.namespaces("iperf3")
def test_a_timeline_moves_real_traffic():
    scenario = parse_scenario("""
        topology:
          routers: [a, b, c, late]
          links: [{ends: [a, b], cost: 50}, [a, late], [late, b], {ends: [b, c], bandwidth: 4Mbit}]
        duration: 9s
        traffic:
          - {name: udp, source: a, target: b, rate: 1Mbit, size: 250}
          - {name: tcp, source: b, target: c, protocol: tcp, start: 1s, stop: 4s}
        timeline:
          - {at: 1s, add: late}
          - {at: 6s, fail: late}
          - {at: 7s, impair: [a, b], delay: 30ms}
        expect:
          - {flow: udp, until: 1s, avoid: late, max_loss: 0%}
          - {flow: udp, by: 5.5s, until: 5.9s, via: late}
          - {flow: udp, by: 6s, max_outage: 1s}
          - {flow: udp, by: 8s, avoid: late, min_delay: 30ms, max_delay: 40ms, min_throughput: 0.9Mbit}
          - {flow: tcp, by: 2s, min_throughput: 3Mbit, max_throughput: 4.2Mbit}
          - {link: [b, c], by: 2s, until: 3.5s, min_load: 3.2Mbit, max_load: 4.1Mbit}
          - {link: [b, c], by: 5s, max_load: 130kbit}  # Echoes take 80 of these.
    """)
    results = run_scenario(scenario)
    assert results.failures == []
    events = results.data["variants"][0]["router_events"]
    assert any(each["router"] == "a" and "Full" in each["message"] and each["time"] > 1 for each in events)


@pytest.mark.namespaces("tshark", *STOCK_ROUTERS)
def test_control_bytes_agree_with_tshark_and_a_failed_expectation_sets_the_status(tmp_path, lab_name):
    (tmp_path / "s.yaml").write_text("""
        topology: line:2
        duration: 3s
        traffic: [{name: f, source: r1, target: r2, rate: 100kbit}]
        timeline: [{at: 0.5s, impair: [r1, r2], loss: 50%}]
        captures: [[r1, r2]]
        variants: [{name: stock, routers: {r1: frr, r2: bird}}]
        expect: [{flow: f, max_loss: 1%}]
    """)
    done = qoslab("run", "s.yaml", "--out", "out", lab=lab_name, cwd=tmp_path, check=False)
    assert done.returncode == 3
    assert "failed: stock: f, 0 s to 3 s: expected loss at most 1%" in done.stderr
    assert not LabDirectory(lab_name).path.exists()

    results = json.loads((tmp_path / "out/results.json").read_text())
    (variant,) = results["variants"]
    fields = ["-T", "fields", "-e", "frame.time_epoch", "-e", "ospf.msg", "-e", "frame.len"]
    command = ["tshark", "-r", tmp_path / "out" / variant["captures"][0], "-Y", "ospf", *fields]
    seen = Counter()
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        time, kind, size = line.split()
        if 0 <= float(time) - variant["origin"] < 3:
            seen[kind] += int(size)
    types = variant["control"]["types"]
    assert types["hello"]["bytes"] == seen["1"] > 0
    assert sum(each["bytes"] for each in types.values()) == seen.total()


@pytest.mark.namespaces
def test_the_manuals_examples_work(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/scenarios.md").read_text()
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL))
    assert len(parse_scenario(blocks["yaml"]).trials) == 2
    names = {}
    exec(blocks["python"], names)
    names["test_video_survives_a_failure"](tmp_path)
    assert "link r3 - r4 fails" in (tmp_path / "report.html").read_text()


@pytest.mark.namespaces
def test_a_requested_path_carries_its_flow_until_it_is_removed():
    scenario = parse_scenario("""
        topology: fish
        duration: 5s
        traffic: [{name: v, source: h1, target: h6, rate: 1Mbit, port: 5004}]
        timeline:
          - {at: 1s, request: {name: p, router: r1, to: h6, bandwidth: 2Mbit,
                               udp_port: 5004, via: [r3, r7, r8, r5]}}
          - {at: 2s, request: {name: big, router: r1, to: h6, bandwidth: 20Mbit}}
          - {at: 3s, remove: p}
        expect:
          - {path: p, state: accepted, by: 2s}
          - {path: big, state: refused}
          - {flow: v, by: 2s, until: 2.9s, via: r7}
          - {flow: v, by: 4s, via: r4}
    """)
    assert run_scenario(scenario).failures == []


@pytest.mark.namespaces
def test_a_sweep_over_seeds_runs_a_lab_for_each(tmp_path, lab_name):
    (tmp_path / "s.yaml").write_text("""
        topology: {routers: [a, b], links: [{ends: [a, b], bandwidth: 4Mbit}]}
        duration: 1s
        traffic: [{name: f, source: a, target: b, rate: 1Mbit, pattern: poisson}]
    """)
    words = ["run", "s.yaml", "--seeds", "2", "--loads", "2", "--out", "out", "--json"]
    swept = json.loads(qoslab(*words, lab=lab_name, cwd=tmp_path).stdout)
    (row,) = swept["summary"]
    assert swept["backend"] == "namespaces" and (tmp_path / "out/figures/f-throughput.pdf").is_file()
    assert row["throughput"]["mean"] == pytest.approx(2e6, rel=0.15) and row["throughput"]["margin"] > 0
    assert row["peak_use"]["mean"] == pytest.approx(0.5, abs=0.1)
    assert not LabDirectory(lab_name).path.exists()
