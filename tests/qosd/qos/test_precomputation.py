"""Requests are answered from stored tables, with the answers that a search would give."""

import pytest

from qosd.base.units import Seconds
from qosd.config.settings import QosSettings
from qosd.paths.registry import find_algorithm
from qosd.paths.stored_tables import StoredTables
from qosd.paths.widest_table import WidestTable
from tests.qosd.lsp.support import add, names, router_id, shown
from tests.qosd.paths.oracle import ask, meets, random_graph, random_keys
from tests.qosd.paths.test_algorithms import used
from tests.support.virtual import converged, link, topology

M = 1_000_000
SERVICES = "best-effort", "controlled-load", "guaranteed", "guaranteed-low-delay"


def two_ways(**qos):
    links = [link(ends, bandwidth=10 * M) for ends in ("ab", "bc", "ad", "de", "ec")]
    network = converged(topology(links, qos=QosSettings(**qos)))
    network.run(1.5)
    return network


def query(network, algorithm="wsp"):
    request = {"destination": router_id(network, "c"), "algorithm": algorithm, "request": {"bandwidth": "4M"}}
    return names(network, network.ask("a", {"command": "route", **request})["paths"][0])


def counts(network):
    return network.show("a", "qos")["tables"]


@pytest.fixture
def builds(monkeypatch):
    built, build = [], WidestTable.__init__
    monkeypatch.setattr(WidestTable, "__init__", lambda *given: built.append(1) or build(*given))
    return built


@pytest.mark.parametrize(
    ("name", "options"),
    [("wsp", {}), ("swp", {}), *(("ccpf", {"service": each}) for each in SERVICES)],
    ids=str,
)
def test_a_stored_answer_is_as_good_as_a_computed_one(name, options):
    algorithm, answered = find_algorithm(name), 0
    for seed in range(80):
        graph, request = random_graph(seed), ask(**random_keys(seed, chance=0.1), **options)
        tables = StoredTables(graph, 0)
        for target in range(len(graph)):
            if stored := algorithm.stored_path(tables, target, request):
                answered += 1
                (computed,) = algorithm.paths(graph, 0, target, request)
                assert meets(graph, stored.links, request)
                quality = [
                    used(graph, each.links) if name == "ccpf" else (graph.hop_count(each), each.bandwidth)
                    for each in (stored, computed)
                ]
                assert quality[0] == quality[1], (seed, target)
    assert answered > 30


def test_queries_and_show_share_one_table(builds):
    network = two_ways()
    assert not builds and counts(network)["renewals"] == 0
    assert [query(network) for _ in range(5)] == ["a b c"] * 5
    assert query(network, "ccpf") == "a b c" and network.show("a", "table")["table"]
    assert (len(builds), counts(network)) == (1, {"answers": 6, "misses": 0, "renewals": 1})


def test_the_table_is_renewed_ahead_of_the_next_request_and_dropped_when_none_comes(builds, monkeypatch):
    monkeypatch.setattr("qosd.qos.precomputation._KEPT_UNUSED", 10)
    network = two_ways()
    query(network)
    flood = network.offer("a", "b", 10 * M)
    network.run(4)
    before = len(builds)
    assert (query(network), len(builds)) == ("a d e c", before)
    network.run(11)
    flood.rate = 0
    network.run(4)
    assert (len(builds), query(network)) == (before, "a b c")


def test_a_table_may_lack_some_updates_until_its_period_ends_but_never_a_failure():
    network = two_ways(table_updates=100, table_period=Seconds(10))
    query(network)
    network.offer("a", "b", 10 * M)
    network.run(4)
    assert query(network) == "a b c"
    network.run(8)
    assert query(network) == "a d e c"
    network.set_link("d", "e", "carrier")
    network.run(0.5)
    assert (
        network.ask("a", {"command": "route", "destination": router_id(network, "c")})["paths"][0]["hops"]
        == 2
    )


def test_an_explicit_path_comes_from_the_table_and_cranks_back_if_that_is_stale(builds):
    network = two_ways(table_updates=100, table_period=Seconds(60))
    add(network, "a", "c", "6M", "first", algorithm="wsp")
    add(network, "a", "c", "1M", "second", algorithm="wsp", udp_port=2)
    assert (len(builds), counts(network)["answers"]) == (1, 2)
    add(network, "a", "c", "6M", "third", algorithm="wsp", udp_port=3)
    assert names(network, shown(network, "a", "third")["routes"][0]) == "a d e c"
