"""Links that follow a trace, and changes to one direction, in virtual time."""

import re
from pathlib import Path

import pytest

from emulation import UserError, parse_scenario, run_scenario
from emulation.scenario.simulator import Simulator

MANUAL = (Path(__file__).parents[3] / "docs/scenarios.md").read_text()
TRACED = """
topology: {base: "line:2", qos: {measure: false}}
duration: 10s
traffic: [{name: f, source: r1, target: r2, rate: 4Mbit}]
timeline: [{at: 1s, impair: [r1, r2], trace: t.csv}]
"""


def traced(folder, rows, more=""):
    (folder / "t.csv").write_text(rows)
    return parse_scenario(TRACED + more, folder=folder)


def test_the_manual_s_trace(tmp_path):
    expect = """expect:
      - {flow: f, by: 1.1s, until: 1.4s, max_loss: 0%, min_delay: 20ms, max_delay: 22ms}
      - {flow: f, by: 1.8s, until: 2.8s, min_throughput: 2.3Mbit, max_throughput: 2.6Mbit}
      - {flow: f, by: 3s, until: 4s, min_loss: 100%}
      - {flow: f, by: 8s, max_loss: 0%}
    """
    results = run_scenario(
        traced(tmp_path, re.search(r"```csv\n(.*?)```", MANUAL, re.S)[1], expect), sim=True
    )
    assert results.failures == []
    assert [each["text"] for each in results.data["variants"][0]["events"]] == [
        "link r1 - r2 follows t.csv",
        "link r1 - r2 fails",
        "link r1 - r2 is restored",
    ]


def test_a_spreadsheet_s_trace_with_a_gap_and_a_long_tail(tmp_path):
    scenario = traced(
        tmp_path, "Time (ms);Rate (kbit/s);RSSI\n0;1.500;-3\n500,5;0;-9\n800;1.500;-3\n9500;9;0\n"
    )
    events = scenario.trials[0].events
    assert events[0].action.order.changes == {"bandwidth": 1_500_000}
    assert [(time, action.failure) for time, action in events[1:]] == [(1.5005, "silent"), (1.8, None)]
    assert "the column 'rssi' is left out" in scenario.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,5Mbit", "a trace needs rows under the heading time"),
        ("time,delay\n0,5", "line 2: delay: '5' needs a unit"),
        ("time,bw\n0,5", "line 2: the link: the lab shapes links from 8 kbit/s"),
        ("time,loss\n2,1%\n1,2%", "line 3: the times must not go back"),
        ("time,state\n0,maybe", "line 2: a state is up, down or silent"),
        ("time,state\n60,down", "begins after the run is over"),
    ],
)
def test_errors_name_the_line(tmp_path, rows, message):
    with pytest.raises(UserError, match=f"t.csv:? {message}"):
        traced(tmp_path, rows)


@pytest.mark.parametrize("model", ["packets", "fluid"])
def test_one_direction_changes_and_the_other_stays(model):
    scenario = parse_scenario("""
        topology: {base: "ring:3", qos: {measure: false}}
        duration: 4s
        traffic:
          - {name: there, source: r1, target: r2, rate: 2Mbit, dscp: ef}
          - {name: back, source: r2, target: r1, rate: 2Mbit}
        timeline:
          - {at: 0s, impair: [r1, r2], bandwidth: 1Mbit, one_way: true}
          - {at: 2s, impair: [r1, r2], cost: 50, one_way: true}
        expect:
          - {flow: there, by: 0.5s, until: 1.9s, min_loss: 45%, avoid: r3}
          - {flow: there, by: 3s, max_loss: 0%, via: r3}
          - {flow: back, max_loss: 0%, avoid: r3}
    """)
    assert run_scenario(scenario, backend=Simulator(model)).failures == []


def test_a_full_queue_delays_by_its_size():
    scenario = parse_scenario("""
        topology: {base: "line:2", defaults: {bandwidth: 1Mbit, queue: 20}}
        duration: 3s
        traffic: [{name: f, source: r1, target: r2, rate: 2Mbit, size: 1514}]
        expect: [{flow: f, by: 1s, min_delay: 225ms, max_delay: 250ms}]
    """)
    assert run_scenario(scenario, sim=True).failures == []


def test_the_simulator_refuses_a_command():
    scenario = parse_scenario("{topology: fish, duration: 1s, timeline: [{at: 0s, run: ls, node: h1}]}")
    with pytest.raises(UserError, match="the simulator cannot run a command"):
        run_scenario(scenario, sim=True)
