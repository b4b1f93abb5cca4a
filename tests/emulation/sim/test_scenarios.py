"""Scenarios in virtual time, against queueing theory, tshark and each other."""

import csv
import json
import os
import subprocess
import sys
from collections import Counter

import pytest

from emulation import UserError, parse_scenario, run_scenario
from emulation.cli.main import main
from emulation.scenario.simulator import Simulator
from emulation.sim.sweep import sweep
from tests.support.tools import require_tools

MODELS = ("packets", "fluid")
WIRE = """
topology: {routers: [a, b], links: [{ends: [a, b], bandwidth: 2Mbit, delay: 5ms}], qos: {measure: false}}
duration: 4s
"""
EVERYTHING = """
topology:
  routers: [a, b, c, d, late]
  defaults: {bandwidth: 2Mbit, delay: 2ms}
  links: [[a, b], [b, d], [a, c], [c, d], [d, late]]
  classes: [{name: video, dscp: 3, bandwidth: 500kbit}]
  bfd: true
duration: 3s
traffic:
  - {name: video, source: a, target: d, rate: 400kbit, dscp: 3, pattern: poisson}
  - {name: path, source: a, target: d, rate: 400kbit, port: 5004}
  - {name: newcomer, source: a, target: late, rate: 200kbit}
timeline:
  - {at: 0s, request: {name: p, router: a, to: d, bandwidth: 1Mbit, udp_port: 5004, via: [c]}}
  - {at: 0.1s, request: {name: q, router: a, to: d, bandwidth: 9Mbit}}
  - {at: 0.5s, add: late}
  - {at: 1s, fail: b, silent: true}
  - {at: 2s, impair: [c, d], jitter: 2ms, loss: 10%}
captures: [[a, c]]
expect:
  - {path: p, state: accepted, by: 0.1s}
  - {path: q, state: refused}
  - {flow: path, by: 0.1s, via: c}
  - {flow: newcomer, until: 0.45s, min_loss: 100%}
  - {flow: newcomer, by: 1.5s, until: 1.9s, max_loss: 0%}
  - {flow: video, by: 1.5s, until: 1.9s, max_loss: 0%, avoid: b}
"""


def run(text, model=None, out=None):
    return run_scenario(parse_scenario(text), out, backend=Simulator(model))


def flows(*items):
    return "traffic:\n" + "".join(f"  - {{source: a, target: b, {item}}}\n" for item in items)


@pytest.mark.parametrize("model", MODELS)
def test_ef_goes_first_and_af_gets_four_parts_of_the_rest(model):
    marks = {"ef": "1Mbit, dscp: 46", "af": "2Mbit, dscp: 34", "default": "2Mbit"}
    results = run(WIRE + flows(*(f"name: {name}, rate: {rest}" for name, rest in marks.items())), model)
    rates = [results.summary(name)["throughput"] for name in marks]
    assert rates == pytest.approx([1e6, 0.8e6, 0.2e6], abs=40_000)
    assert results.data["backend"] == f"simulation ({model})"


def test_a_full_queue_adds_its_length_to_the_delay():
    summary = run(WIRE + flows("name: f, rate: 4Mbit")).summary("f")
    assert summary["loss"] == pytest.approx(0.5, abs=0.01)
    assert summary["delay"] == pytest.approx(0.005 + 12 * 8000 / 2e6, abs=0.003)


def test_loss_jitter_and_bandwidth_follow_the_timeline():
    results = run(
        WIRE
        + flows("name: f, rate: 1Mbit, size: 125")
        + """timeline:
  - {at: 1s, impair: [a, b], loss: 20%, jitter: 3ms}
  - {at: 2s, impair: [a, b], loss: 0%, jitter: 0ms, bandwidth: 500kbit}
expect:
  - {flow: f, until: 0.99s, max_loss: 0%, max_reordering: 0%, min_delay: 4.9ms, max_delay: 5.1ms}
  - {flow: f, by: 1s, until: 2s, min_loss: 16%, max_loss: 24%}
  - {link: [a, b], by: 2.5s, min_load: 490kbit, max_load: 510kbit}
"""
    )
    assert results.failures == []
    assert results.summary("f")["reordering"] > 0.03


def test_each_flow_keeps_to_one_of_equal_paths():
    square = "topology: {routers: [a, b, x, y], links: [[a, x], [x, b], [a, y], [y, b]]}\nduration: 1s\n"
    results = run(square + flows(*(f"name: f{n}, rate: 80kbit" for n in range(40))))
    paths = [flow["paths"] for flow in results.data["variants"][0]["flows"]]
    assert {len(each) for each in paths} == {1}
    assert 10 <= Counter(each[0]["nodes"][1] for each in paths)["x"] <= 30


@pytest.mark.parametrize("model", MODELS)
def test_routers_see_the_load_and_move_a_class(model):
    assert run_scenario("fish", backend=Simulator(model)).failures == []


@pytest.mark.parametrize("name", ["silent-failure", "protection"])
def test_built_in_failures(name):
    assert run_scenario(name, sim=True).failures == []


def test_tshark_reads_the_capture(tmp_path):
    require_tools("tshark")
    results = run(EVERYTHING, out=tmp_path)
    assert results.failures == []
    fields = ["frame.protocols", "udp.checksum.status", "udp.dstport", "ipv6.flow", "_ws.expert.message"]
    command = ["tshark", "-o", "udp.check_checksum:TRUE", "-T", "fields", *(f"-e{each}" for each in fields)]
    shown = subprocess.run(
        [*command, "-r", *tmp_path.glob("*.pcapng")], capture_output=True, text=True, check=True
    )
    rows = [line.split("\t") for line in shown.stdout.splitlines()]
    assert {"eth:ethertype:ipv6:ospf", "eth:ethertype:ipv6:udp:bfd"} <= {row[0] for row in rows}
    assert {row[1] for row in rows} == {"", "1"}
    assert {message for row in rows for message in row[4].split(",")} <= {"", "Unknown LSA Type 8176"}
    assert sum(row[2] == "5004" and int(row[3], 16) > 0 for row in rows) == pytest.approx(150, abs=2)


def test_one_seed_gives_one_result_in_any_process_without_linux(tmp_path):
    (tmp_path / "s.yaml").write_text(EVERYTHING)
    forbidden = "pyroute2 mininet qosd.linux emulation.lab.namespace"
    code = f"""import sys; sys.modules.update(dict.fromkeys({forbidden!r}.split()))
from emulation.cli.main import main; sys.exit(main())"""

    def outputs(hashing):
        out = tmp_path / hashing
        command = [sys.executable, "-c", code, "run", tmp_path / "s.yaml", "--sim", "--out", out]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": hashing}, check=True, capture_output=True)
        return json.loads((out / "results.json").read_text())["variants"], next(
            out.glob("*.pcapng")
        ).read_bytes()

    first = outputs("1")
    assert first == outputs("2")
    assert first[0] != run_scenario(parse_scenario(EVERYTHING, seed=2), sim=True).data["variants"]


def test_what_is_not_simulated_is_said():
    with pytest.raises(UserError, match="no TCP; make 'f' UDP"):
        run(WIRE + flows("name: f, protocol: tcp"))
    results = run(WIRE + flows("name: f, rate: 10Gbit") + "variants: [{name: stock, daemon: frr}]")
    assert results.data["variants"][0]["model"] == "fluid"
    assert ["fluid rates" in results.warnings[0], "does not run frr" in results.warnings[1]] == [True, True]
    with pytest.raises(UserError, match="use the fluid model"):
        run(WIRE + flows("name: f, rate: 900Gbit"), "packets")


def test_a_sweep_over_seeds_and_loads(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("QOSLAB_JOBS", "1")
    (tmp_path / "s.yaml").write_text(WIRE + flows("name: f, rate: 1Mbit, pattern: poisson"))
    words = [
        "run",
        str(tmp_path / "s.yaml"),
        "--sim",
        "--seeds",
        "3",
        "--loads",
        "1,4",
        "--out",
        str(tmp_path),
    ]
    assert main([*words, "--json"]) == 0
    out, err = capsys.readouterr()
    light, heavy = json.loads(out)["summary"]
    assert light["loss"] == {"mean": 0, "margin": 0}
    assert 0 < heavy["loss"]["margin"] < 0.1
    assert heavy["loss"]["mean"] == pytest.approx(0.5, abs=0.03)
    assert "6 of 6 runs done" in err
    assert len(list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))) == 6
    _, _, (_, load, mean, low, high) = csv.reader((tmp_path / "figures/f-loss.csv").read_text().splitlines())
    assert (float(load), float(mean)) == (4, heavy["loss"]["mean"])
    assert float(high) - float(low) == pytest.approx(2 * heavy["loss"]["margin"])
    assert heavy["peak_use"]["mean"] == pytest.approx(1, abs=0.02)
    assert (tmp_path / "load-4-seed-3/report.html").is_file()
    (tmp_path / "sweep.json").write_text("mine")
    assert main(words) == 1
    assert "not from an earlier sweep" in capsys.readouterr().err


def test_processes_give_results_in_the_order_of_the_jobs(monkeypatch):
    monkeypatch.setenv("QOSLAB_JOBS", "2")
    assert sweep(abs, range(-20, 0)) == list(range(20, 0, -1))
    with pytest.raises(UserError, match="no such file or built-in scenario"):
        sweep(run_scenario, ["nowhere", "nothing"])
    monkeypatch.setenv("QOSLAB_JOBS", "all")
    with pytest.raises(UserError, match="QOSLAB_JOBS must be a number"):
        sweep(abs, [1])
