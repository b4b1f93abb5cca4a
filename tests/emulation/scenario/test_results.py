"""Analysis, expectations and output, on a backend whose observations are known exactly."""

import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from emulation import UserError, parse_scenario, run_scenario
from emulation.scenario.model import ControlPacket, EventOutcome, Observations, RouterEvent
from emulation.traffic.flow import Flow, departures
from emulation.traffic.measures import over_time, summarise
from emulation.traffic.records import LinkCounter, Packets, PathSample, Volumes

SCENARIO = """
name: <b>x</b>
description: <script>alert(1)</script>
topology:
  routers: [<b>x</b>, =1+1, c]
  links: [[<b>x</b>, =1+1], [<b>x</b>, =1+1, c]]
duration: 10s
traffic: [{name: '@"><b>f', source: <b>x</b>, target: =1+1, rate: 8Mbit}]
timeline: [{at: 4s, fail: [<b>x</b>, =1+1]}]
variants: [-<b>v]
captures: [[<b>x</b>, =1+1]]
"""
FLOW = """flow: '@"><b>f'"""


class Scripted:
    """Packets take 5 ms, except that those sent from 4 s to 4.5 s are lost."""

    name = "a test"

    def check(self, trial):
        pass

    def run(self, trial, folder, progress):
        seen = Observations(outcomes=[EventOutcome(event, event.time, event.time) for event in trial.events])
        for flow in trial.flows:
            sent = departures(flow)
            seen.flows[flow.name] = Packets(sent, np.where((sent >= 4) & (sent < 4.5), np.nan, sent + 0.005))
            direct, detour = (flow.source, flow.target), (flow.source, "c", flow.target)
            seen.paths[flow.name] = [PathSample(1, direct), PathSample(5, detour)]
            seen.links = [LinkCounter(1, flow.source, np.array([0, 4, 10]), np.array([0, 4e6, 4e6]))]
        seen.control = [ControlPacket(time, "hello", 94) for time in (-1, 1, 2)]
        seen.router_events = [RouterEvent(4, "c", "info", "<b>news")]
        seen.warnings = ["the machine was too busy"]
        for point in trial.captures:
            (folder / point.file).write_bytes(b"")
        return seen


def run(more="", out=None, backend=None):
    return run_scenario(parse_scenario(SCENARIO + more), out, backend=backend or Scripted())


def test_the_figures_are_those_of_the_packets():
    results = run()
    expected = {"sent": 10_000, "lost": 500, "loss": 0.05, "throughput": 7.6e6, "outage": 0.5, "delay": 0.005}
    expected |= dict.fromkeys(("delay_p50", "delay_p95", "delay_p99"), 0.005)
    assert results.summary('@"><b>f') == pytest.approx(expected | {"jitter": 0, "reordering": 0})
    (variant,) = results.data["variants"]
    assert variant["flows"][0]["series"]["loss"][39:46] == [0, 1, 1, 1, 1, 1, 0]
    assert variant["control"]["types"] == {"hello": {"packets": 2, "bytes": 188}}
    assert [phase["failed_links"] for phase in variant["phases"]] == [[], [1, 2]]


def test_delay_percentiles_and_peak_link_use():
    class Varied(Scripted):
        """Delays are spread evenly up to 100 ms, and the first link carries 8 Mbit/s for 4 s."""

        def run(self, trial, folder, progress):
            seen = super().run(trial, folder, progress)
            for name, packets in seen.flows.items():
                seen.flows[name] = Packets(
                    packets.sent, packets.sent + np.linspace(0.1, 0, len(packets.sent))
                )
            return seen

    halved = SCENARIO.replace(
        "timeline: [", "timeline: [{at: 2s, impair: [<b>x</b>, =1+1], bandwidth: 16M}, "
    )
    (variant,) = run_scenario(parse_scenario(halved), backend=Varied()).data["variants"]
    (item,) = variant["traffic"]
    percentiles = [item["summary"][f"delay_p{percent}"] for percent in (50, 95, 99)]
    assert percentiles == pytest.approx([0.05, 0.095, 0.099])
    distribution = item["delay_distribution"]
    assert distribution["delays"] == pytest.approx([share / 10 for share in distribution["shares"]])
    assert variant["peak_use"] == pytest.approx((2 * 8 / 100 + 2 * 8 / 16) / 10)


def test_the_summaries_leave_out_the_warm_up():
    results = run("warm_up: 5s")
    figures = results.summary('@"><b>f')
    assert (figures["sent"], figures["lost"], results.data["variants"][0]["peak_use"]) == (5000, 0, 0)
    with pytest.raises(UserError, match="must end before the run does"):
        run("warm_up: 10s")


@pytest.mark.parametrize(
    ("sender", "receiver", "peak"), [("<b>x</b>", "=1+1", 0.2), ("=1+1", "<b>x</b>", 0.032)]
)
def test_link_use_follows_a_trace_of_one_direction(tmp_path, sender, receiver, peak):
    (tmp_path / "t.csv").write_text("time,bandwidth\n0,32M\n2,10.666667M\n")
    step = f"timeline: [{{at: 0s, impair: [{sender}, {receiver}], trace: t.csv, one_way: true}}, "
    scenario = parse_scenario(SCENARIO.replace("timeline: [", step), folder=tmp_path)
    assert run_scenario(scenario, backend=Scripted()).data["variants"][0]["peak_use"] == pytest.approx(peak)


def test_jitter_and_reordering():
    flow = Flow(name="f", source="a", target="b", rate=1, stop=4)
    packets = Packets(np.array([0.0, 1, 2, 3]), np.array([0.5, 3.0, 2.5, 3.5]))
    figures = summarise([(flow, packets)], 0, 4)
    assert (figures["jitter"], figures["reordering"]) == (1, 0.25)


def test_volumes_give_throughput_and_loss_alone():
    flow = Flow(name="f", source="a", target="b", rate=1, stop=2)
    volumes = Volumes(np.array([0.0, 1, 2]), np.array([0.0, 100, 150]), np.array([0.0, 100, 200]))
    series = over_time([(flow, volumes)], np.array([0.0, 1, 2]))
    assert (series["throughput"], series["loss"], series["delay"]) == ([800, 400], [0, 0.5], [None, None])


@pytest.mark.parametrize(
    ("expectation", "holds"),
    [
        (f"{FLOW}, max_loss: 0%, by: 4.5s", True),
        (f"{FLOW}, max_loss: 0%, by: 4.4s", False),
        (f"{FLOW}, min_throughput: 7.9M, until: 4s", True),
        (f"{FLOW}, max_outage: 499ms", False),
        (f"{FLOW}, max_delay: 1s, by: 4.1s, until: 4.2s", False),  # Nothing arrived.
        (f"{FLOW}, via: c, by: 4s", True),
        (f"{FLOW}, via: c", False),
        (f"{FLOW}, avoid: c, until: 4s", True),
        (f"{FLOW}, avoid: c, by: 6s", False),  # No packet was traced.
        ("link: [<b>x</b>, =1+1], min_load: 7.9M, until: 4s", True),
        ("link: [=1+1, <b>x</b>], min_load: 7.9M, until: 4s", False),
    ],
)
def test_expectations(expectation, holds):
    results = run(f"expect: [{{{expectation}}}]")
    assert results.data["passed"] == (not results.failures) == holds


def test_names_stay_text_and_the_report_stands_alone(tmp_path):
    results = run(f"expect: [{{{FLOW}, via: c}}]", tmp_path)
    assert json.loads((tmp_path / "results.json").read_text()) == results.data

    tags, attributes, texts = set(), set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, pairs: (tags.add(tag), attributes.update(dict(pairs)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "report.html").read_text())
    assert "svg" in tags
    assert tags.isdisjoint({"b", "script", "link", "img"})
    assert attributes.isdisjoint({"src", "href"})
    assert {"<b>x</b>", "<b>news", "the machine was too busy.", "0 of 1 expectations held."} <= set(texts)

    files = list(tmp_path.rglob("*.csv"))
    cells = {cell for file in files for row in csv.reader(file.read_text().splitlines()) for cell in row}
    assert {"'=1+1", "'-<b>v", "'@\"><b>f"} <= cells
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_run_replaces_only_an_earlier_run(tmp_path):
    class Broken(Scripted):
        def run(self, *_):
            raise KeyboardInterrupt

    run("seed: 5", tmp_path / "out")
    (tmp_path / "out/notes.txt").write_text("mine")
    (tmp_path / "out/figures/mine.pdf").write_text("mine")
    before = contents(tmp_path / "out")
    with pytest.raises(KeyboardInterrupt):
        run("", tmp_path / "out", Broken())
    assert contents(tmp_path / "out") == before
    run("", tmp_path / "out")
    assert json.loads((tmp_path / "out/results.json").read_text())["seed"] == 1
    assert contents(tmp_path / "out").keys() == before.keys()

    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(UserError, match=r"links\.csv is not from an earlier run"):
        run("", tmp_path)


def test_only_the_backend_needs_a_lab():
    code = "import sys, emulation.scenario.runner; sys.exit('emulation.lab.namespace' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("refusal", "expectation", "holds"),
    [
        (None, "state: accepted, by: 2s", True),
        (None, "state: accepted, by: 1.2s", False),
        ("no room", "state: accepted", False),
        ("no room", "state: refused", True),
    ],
)
def test_a_path_must_be_answered_by_its_deadline(refusal, expectation, holds):
    class Answering(Scripted):
        def run(self, trial, *_):
            return Observations(outcomes=[EventOutcome(trial.events[0], 1, 1.5, refusal)])

    scenario = parse_scenario(f"""
        topology: fish
        duration: 3s
        timeline: [{{at: 1s, request: {{name: p, router: r1, to: h6}}}}]
        expect: [{{path: p, {expectation}}}]""")
    assert run_scenario(scenario, backend=Answering()).data["passed"] == holds
