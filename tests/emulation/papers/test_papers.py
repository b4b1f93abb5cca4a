"""Small runs of each experiment, against figures that follow from the topologies."""

import itertools
import json

import networkx as nx
import pytest

from emulation.cli.main import main
from emulation.papers import ccpf, qosr, qosr_policies, son, spider_repair, spider_routing


@pytest.fixture(autouse=True)
def one_process(monkeypatch):
    monkeypatch.setenv("QOSLAB_JOBS", "1")


def run(folder, name, *words):
    assert main(["paper", name, "--out", str(folder), "--quick", *words]) == 0
    results = json.loads((folder / "results.json").read_text())
    page = (folder / "report.html").read_text()
    assert page.count("<svg") == len(results["charts"]) > 2
    verdicts = [each["verdict"] for each in results["claims"] if each["evidence"]]
    assert page.count(">does not hold<") == verdicts.count("does not hold")
    return results


def test_xue_loses_on_link_4_9_what_does_not_fit(tmp_path, capsys):
    first = run(tmp_path, "xue", "--seeds", "1")["claims"][0]
    assert first["checks"][0]["measured"]["mean"] == pytest.approx(0.9 / 2.9, abs=0.01)
    assert first["verdict"] == "holds" and "HOLDS: XUE" in capsys.readouterr().out


def test_a_run_replaces_the_last_but_nobody_elses_file(tmp_path, capsys):
    (tmp_path / "report.html").write_text("mine")
    assert main(["paper", "ccpf", "--out", str(tmp_path)]) == 1
    assert "would be overwritten" in capsys.readouterr().err
    for _ in range(2):
        run(tmp_path / "new", "ccpf", "--seeds", "1")
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("ccpf --namespaces", "does not run in namespaces"),
        ("xue --seeds 0", "--seeds must be"),
        ("xue --seconds 5", "is for qosr"),
    ],
)
def test_bad_options(tmp_path, capsys, words, cause):
    assert main(["paper", *words.split(), "--out", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err


def reach(graph, low, high):
    """Returns the share of all pairs of routers that the links of this band connect."""
    links = (link for each in graph.links for link in each if low <= link.free < high)
    parts = nx.connected_components(nx.Graph((each.source, each.target) for each in links))
    return sum(len(part) * (len(part) - 1) for part in parts) / (len(graph) * (len(graph) - 1))


def test_ccpf_success_is_the_reach_of_each_band():
    graph = ccpf.random_graph(ccpf.SOURCES, 10_000_000, 3)
    figures, edges = ccpf.measure((ccpf.SOURCES, 10_000_000, 3)), [*ccpf.BANDS, 1e9]
    assert figures[ccpf.CCPF].success == pytest.approx(
        sum(reach(graph, *band) for band in itertools.pairwise(edges)) / 3
    )
    assert figures[ccpf.OSPF].success == pytest.approx(sum(reach(graph, low, 1e9) for low in ccpf.BANDS) / 3)


def test_ccpf_s_graphs_give_the_success_of_the_paper_s_table():
    graphs = [ccpf.random_graph(size, 10_000_000, seed) for size in range(20, 201, 20) for seed in range(3)]
    found = [reach(graph, *band) for graph in graphs for band in itertools.pairwise([*ccpf.BANDS, 1e9])]
    assert sum(found) / len(found) == pytest.approx(22 / 30, abs=0.05)


def test_the_spiders_find_table_1():
    choices, _ = spider_routing.measure((spider_routing.TABLE_SEED, False))
    for name, row in spider_routing.TABLE_1.items():
        assert choices[name][1:] == (row.path, row.bottleneck, pytest.approx(row.idle, abs=0.001))


def test_standing_backups_take_the_time_that_their_links_do():
    figures, _ = spider_repair.measure((("6", "9"), 1, False))
    makam, haskin = figures[spider_repair.MAKAM], figures[spider_repair.HASKIN]
    # Three links back to the ingress, and five along the backup.
    assert [makam.restore, haskin.restore] == pytest.approx([0.08, 0.08], abs=0.003)
    assert makam.loss - haskin.loss == pytest.approx(0.06, abs=0.003)
    assert haskin.reordering > 0.05 and makam.reordering == 0


@pytest.mark.parametrize("place", [("6", "9"), ("9",)])
def test_the_shipped_repair_costs_the_paper_s_model_and_a_round_trip_for_its_labels(place):
    figures, _ = spider_repair.measure((place, 1, False))
    model, shipped = figures[spider_repair.SPIDER_MODEL], figures[spider_repair.SPIDER]
    # The model's time is one round trip. Waiting for the mothers costs at most half of another.
    assert 2 * model.restore <= shipped.restore <= 2.5 * model.restore + 0.003
    assert shipped.loss - model.loss == pytest.approx(shipped.restore - model.restore, abs=0.003)


@pytest.mark.parametrize("kind", son.KINDS)
def test_son_waits_two_hellos_and_ospf_four(kind):
    ours, plain = (son.measure(son.RerouteJob("NSFNET", kind, name, 1, 2, False)) for name in "SF")
    assert 2 < ours.outage < 4.3 and 6 < plain.outage < 8.3
    assert 0 < ours.until_restored < ours.until_quiet and ours.probes and not plain.probes
    assert not ours.warnings + plain.warnings


def test_son_tells_a_migration_from_its_repeats():
    seen = son.observe(son.trial_of(son.scenario(son.RerouteJob("NSFNET", "node", "S", 1, 1, False))))
    repeated = [each.repeated for each in seen.control if each.type == "migration"]
    assert not repeated[0] and 2 * sum(repeated) > len(repeated)


@pytest.mark.parametrize("network", son.NETWORKS)
def test_son_s_seeds_fail_different_nodes(network):
    assert len({son.victim(network, "node", seed)[0][0] for seed in range(1, 9)}) > 2


def test_qosr_gives_every_mechanism_the_same_216_sources():
    trials = [qosr.build_trial(qosr.LoadJob(name, 1, qosr.HIGH, 2)) for name in qosr.MECHANISMS]
    assert trials[0].flows == trials[1].flows == trials[2].flows
    assert sum(flow.start <= 3 < flow.stop for flow in trials[0].flows) == 216
    assert [len({link.cost * link.bandwidth for link in each.topology.links}) for each in trials] == [3, 1, 3]
    requests = [sum(action.adds for _, action in each.events) for each in trials]
    assert requests == [0, 0, len(trials[0].flows)]


@pytest.mark.parametrize(("mechanism", "classes"), [(qosr.QOS, 1), (qosr.BOOKED, 6)])
def test_qosr_reserves_for_ef_alone_as_the_paper_does(mechanism, classes):
    trial = qosr.build_trial(qosr.LoadJob(mechanism, 1, qosr.HIGH, 2))
    booked = {each.request["name"]: each.request["bandwidth"] for _, each in trial.events if each.adds}
    reserved = {flow.dscp for flow in trial.flows if booked[flow.name] == flow.rate}
    assert len(reserved) == classes and qosr.CLASSES["EF"] in reserved


def test_a_longer_period_sends_fewer_updates():
    often, seldom = (
        qosr_policies.measure(qosr_policies.PolicyJob("periodic", each, 1, 3)) for each in ("1s", "3s")
    )
    assert often.traffic == pytest.approx(3 * seldom.traffic, rel=0.3)
