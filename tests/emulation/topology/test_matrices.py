"""Traffic matrices in every form, and the numbered networks that they come with."""

import json

import numpy as np
import pytest

from emulation.cli.main import main
from emulation.papers.optimum import lowest_peak
from emulation.scenario.reader import parse_scenario
from emulation.scenario.simulator import Simulator
from emulation.topology.matrices import with_demands
from emulation.topology.sources import load_topology
from emulation.traffic.flow import departures
from qosd.base.errors import UserError

RING = "routers: [a, b, c, d]\nlinks: [[a, b], [b, c], [c, d], [d, a]]\n"
MATRIX = {("a", "b"): 1_000_000, ("a", "d"): 2_500_000, ("c", "a"): 3_000_000}
TABLE = "0 1e6 0 2.5e6\n0 0 0 0\n3e6 0 0 0\n0 0 0 0\n"
GRAPH = """NODES 3
label x y
a 1 2
b 3 4
c 5 6

EDGES 6
label src dest weight bw delay
e0 0 1 10 1000 1500
e1 0 1 5 2000 1500
e2 1 0 5 2000 1500
e3 1 0 10 1000 1500
e4 1 2 7 3000 0
e5 2 1 9 3000 0
"""


def rates(demands):
    return {(each.source, each.target): each.rate for each in demands}


@pytest.fixture
def read(load, tmp_path):
    def read(text, keys=""):
        (tmp_path / "matrix.txt").write_text(text)
        return load(f"{RING}demands: matrix.txt\n{keys}")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "a b 1Mbit\na d 2.5Mbit\nc a 1M\nc a 2M\nb b 5M\n",
        "0,1,1000000\n0,3,2500000\n2,0,3000000\n",
        "Rate (Mbit/s);To;From;remark\n1;b;a;x\n2,5;d;a;\n3;a;c;\n",
        "Mbps,a,b,d\nc,3,,\na,-,1,2.5\n",
        "Mbps,a,b,d,\nc,3,,,\na,-,1,2.5,\n",
        "from,to,Rate \uff08Mbit/s\uff09\na,b,1\na,d,2.5\nc,a,3\n",
        "\ta\tb\td\nc\t3M\t0\t0\na\t0\t1M\t2.5M\n",
        "a b d\nc 3M 0 0\na 0 1M 2.5M\n",
        TABLE,
        TABLE.replace("\n", " "),
        "DEMANDS 3\nlabel src dest bw\nx 0 1 1000\ny 0 3 2500\nz 2 0 3000\n",
    ],
)
def test_every_form_gives_the_same_matrix(read, text):
    topology = read(text)
    assert rates(topology.demands) == MATRIX
    assert not topology.demand_series


@pytest.mark.parametrize(
    "text",
    [
        "time,src,dst,kbps\n10,a,b,3\n9,a,b,1\n9,b,a,4\n",
        ",a,b\na,0,1k\nb,4k,0\n\n,a,b\na,0,3k\n",
        "0 1k 0 0\n4k 0 0 0\n" + "0 0 0 0\n" * 2 + "0 3k 0 0\n" + "0 0 0 0\n" * 3,
        "00:00 0 1k 0 0 4k" + " 0" * 11 + "\n00:05 0 3k" + " 0" * 14,
    ],
)
def test_every_form_gives_the_same_series_and_its_mean(read, text):
    topology = read(text, "demand_scale: 2")
    assert [*map(rates, topology.demand_series)] == [{("a", "b"): 2000, ("b", "a"): 8000}, {("a", "b"): 6000}]
    assert rates(topology.demands) == {("a", "b"): 4000, ("b", "a"): 4000}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a b 1M\na e 1M\n", "matrix.txt: line 2: there is no router 'e'"),
        ("a b 1M\na c -1\n", "line 2: '-1' is not a rate"),
        ("a b 1M\na c\n", "line 2: this has 2 values"),
        ("1 2 3 4 5\n", "line 1: this has 5 values; for 4 routers"),
        ("1 2 3 4\n", "has 4 rows, and this has 1"),
        (",a,b\na,0,1\na,0,2\n", "line 3: 'a' has two rows"),
        ("DEMANDS 2\nx 0 1 5\n", "line 1: 2 rows are announced here, and 1 follow"),
        ("DEMANDS 1\nx 0 4 5\n", "line 2: there is no router 4"),
        (",a,b,c,D\na,0,1,1,1\n", "line 1: there is no router 'D'"),
        ("a a 1M\n", "no traffic"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, text, cause):
    with pytest.raises(UserError, match=cause):
        read(text)


def test_a_missing_unit_is_pointed_out(read):
    assert "add up to only 4 bit/s" in read("a b 4\n").notes[-1]


def test_arcs_pair_up_by_their_figures_and_unequal_ones_are_noted(load, tmp_path):
    (tmp_path / "net.0000.demands").write_text("DEMANDS 1\nlabel src dest bw\nd 2 0 40\n")
    topology = load(GRAPH, "net.graph")
    assert [(each.ends, each.cost, each.bandwidth, each.delay) for each in topology.links] == [
        (("a", "b"), 5, 2_000_000, 0.0015),
        (("a", "b"), 10, 1_000_000, 0.0015),
        (("b", "c"), 7, 3_000_000, 0),
    ]
    assert rates(topology.demands) == {("c", "a"): 40_000}
    assert (
        "pairs of opposite arcs that differ, each made one link with the first arc's figures: 1"
        in topology.notes
    )


@pytest.mark.parametrize("name", ["Abilene", "Rediris", "Renater2004"])
def test_repetita_instances_fill_the_best_routing_to_90_percent_as_published(samples, name):
    topology = load_topology(str(samples / "repetita" / f"{name}.graph"))
    assert lowest_peak(topology, topology.demands) == pytest.approx(0.9, abs=0.001)


def test_the_abilene_day(samples):
    network = load_topology(str(samples / "traffic" / "abilene-topology.txt"))
    day = with_demands(network, samples / "traffic" / "abilene-20040301.txt", 8 / 3)
    assert (len(day.routers), len(day.links), len(day.demand_series)) == (12, 15, 288)
    assert rates(day.demand_series[0])["0", "1"] == round(195_828 * 8 / 3)


def test_the_command_line_replaces_the_demands(tmp_path, capsys):
    (tmp_path / "m.csv").write_text("from,to,rate\n0,9,1M\n")
    assert (
        main(["optimum", "xue", "--demands", str(tmp_path / "m.csv"), "--demand-scale", "3", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["offered"] == 3_000_000


def test_a_scenario_plays_a_series_in_equal_steps(tmp_path):
    (tmp_path / "ring.yaml").write_text(RING)
    (tmp_path / "m.txt").write_text("time src dst rate\n1 a b 800k\n2 a b 0\n3 a b 1600k\n")
    text = "topology: {base: ring.yaml, demands: m.txt}\nduration: 3\ntraffic: [{demands: 1, flows: 2}]"
    (trial,) = parse_scenario(text, folder=tmp_path).trials
    assert len({flow.port for flow in trial.flows}) == 2
    times = np.concatenate([departures(flow) for flow in trial.flows])
    assert np.histogram(times, [0, 1, 2, 3])[0].tolist() == [100, 0, 200]
    fluid = Simulator("fluid").run(trial, tmp_path, lambda _: None).flows[trial.flows[0].name]
    assert np.interp([1, 2, 3], fluid.times, fluid.offered) == pytest.approx([50e3, 50e3, 150e3])


def test_a_sweep_takes_the_demands_of_the_command_line(tmp_path, capsys):
    (tmp_path / "run.yaml").write_text("topology: xue\nduration: 1\ntraffic: [{demands: 1}]")
    (tmp_path / "m.csv").write_text("from,to,rate\n0,9,400k\n")
    words = f"run {tmp_path}/run.yaml --sim --seeds 1 --demands {tmp_path}/m.csv --out {tmp_path}/out --json"
    assert main(words.split()) == 0
    assert json.loads(capsys.readouterr().out)["runs"][0]["throughput"] == pytest.approx(400e3, rel=0.05)
