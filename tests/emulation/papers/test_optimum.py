"""The linear programs, against answers worked out on paper and networkx's maximum flow."""

import csv
import itertools
import json
import random

import networkx as nx
import pytest
from msgspec.structs import replace

from emulation.cli.main import main
from emulation.papers import bound
from emulation.papers.baselines import baselines
from emulation.papers.optimum import lowest_peak, most_carried
from emulation.papers.tuned_costs import EcmpModel
from emulation.topology.matrices import scaled
from emulation.topology.model import Demand
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.config.lsp import EngineeringSettings
from tests.support.tools import sample
from tests.support.virtual import link, random_links, topology


def demand(ends, rate):
    return Demand(source=ends[0], target=ends[1], rate=int(rate))


@pytest.mark.parametrize("seed", range(8))
def test_one_demand_gets_the_maximum_flow(seed):
    chance, graph = random.Random(seed), nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed)
    for edge in graph.edges.values():
        edge["capacity"] = chance.randint(1, 100) * 10 ** chance.randint(4, 7)
    network = topology([link((f"n{a}", f"n{b}"), bandwidth=c) for a, b, c in graph.edges(data="capacity")])
    most, demands = nx.maximum_flow_value(graph, 0, 6), [demand(("n0", "n6"), 1e10)]
    assert most_carried(network, demands) == pytest.approx(most, rel=1e-4)
    assert lowest_peak(network, demands) == pytest.approx(1e10 / most, rel=1e-4)


def test_short_demands_displace_a_long_one_and_directions_are_separate():
    line = topology([link(ends, bandwidth=10_000_000) for ends in ("ab", "bc")])
    demands = [demand(ends, 8e6) for ends in ("ab", "bc", "ac", "ca")]
    assert most_carried(line, demands) == pytest.approx(26e6)
    assert lowest_peak(line, demands) == pytest.approx(1.6)


def test_parallel_links_add_up_and_a_lan_limits_each_sender():
    network = topology(
        [link(ends, bandwidth=10_000_000) for ends in ("ab", "ab")]
        + [link("bcd", bandwidth=5_000_000, type="broadcast")]
    )
    assert most_carried(network, [demand("ab", 1e9)]) == pytest.approx(20e6)
    assert most_carried(network, [demand("ac", 1e9), demand("ad", 1e9)]) == pytest.approx(5e6)


def test_a_demand_between_islands_is_named():
    with pytest.raises(UserError, match="no path leads from 'a' to 'd'"):
        lowest_peak(topology([link("ab"), link("cd")]), [demand("ad", 1e6)])


def test_the_command_gives_the_cut_into_node_9(capsys):
    assert main(["optimum", "xue", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    # 3.3 Mbit/s must enter 9 by three links of 2.
    assert (answer["demands"], answer["offered"], answer["carried"]) == (6, 5_800_000, 5_800_000)
    assert answer["peak"] == pytest.approx(0.55)
    assert answer["peak"] <= answer["tuned_peak"] < answer["ospf_peak"] == pytest.approx(1.65)


@pytest.mark.parametrize("seed", range(3))
def test_the_calculated_peak_of_ospf_is_what_the_routers_do(seed):
    network, chance = topology(random_links(seed)), random.Random(seed)
    pairs = itertools.permutations([each.name for each in network.routers], 2)
    network = replace(network, demands=tuple(demand(ends, chance.uniform(1e4, 1e6)) for ends in pairs))
    model = EcmpModel(network)
    assert model.peak(model.costs, network.demands) == pytest.approx(bound.simulate((network, 1)).peak)


@pytest.mark.parametrize("name", ["Claranet", "Goodnet"])
def test_real_and_tuned_costs_match_the_published_figures(name):
    with sample("repetita/ratios.csv").open() as file:
        published = next(row for row in csv.DictReader(file) if row["instance"] == name)
    peaks = baselines(load_topology(str(sample(f"repetita/{name}.graph")))).peaks
    (best,), (ospf,), (tuned,) = peaks.values()
    assert ospf / best == pytest.approx(float(published["published_ecmp"]), abs=0.005)
    assert 1 <= tuned / best <= float(published["published_igpwo"]) + 0.02


def test_a_series_is_reported_matrix_by_matrix(tmp_path, capsys):
    (tmp_path / "net.csv").write_text("a,b,10M\na,c,10M\nc,b,10M\n")
    (tmp_path / "day.csv").write_text("time,from,to,rate\n1,a,b,4M\n2,b,a,8M\n")
    words = ["optimum", str(tmp_path / "net.csv"), "--demands", str(tmp_path / "day.csv"), "--json"]
    assert main(words) == 0
    series = json.loads(capsys.readouterr().out)["series"]
    assert (series["peak"], series["ospf_peak"]) == (pytest.approx([0.2, 0.4]), pytest.approx([0.4, 0.8]))
    assert main([*words, "--out", str(tmp_path / "out")]) == 0
    assert [each["verdict"] for each in json.loads(capsys.readouterr().out)["claims"]] == [
        "holds",
        "does not hold",
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [("fish", "has no demands"), ("xue --load nan", "--load must be"), ("xue --quick", "that --out runs")],
)
def test_bad_input(capsys, words, cause):
    assert main(["optimum", *words.split()]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["nobel-us", *(pytest.param(each, marks=pytest.mark.slow) for each in ("geant", "germany50"))]
)
def test_default_engineering_comes_near_the_optimum_and_spf_does_not(name):
    network = load_topology(f"sndlib:{name}")
    network = replace(network, demands=scaled(network.demands, 1 / lowest_peak(network, network.demands)))
    best = most_carried(network, network.demands)
    assert best == pytest.approx(sum(each.rate for each in network.demands))
    spf, ours = (
        bound.simulate((replace(network, engineering=each), 1)) for each in (None, EngineeringSettings())
    )
    assert spf.settled < 0.95 * best <= ours.settled <= best * (1 + 1e-6)
