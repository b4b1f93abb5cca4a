import re

import networkx as nx
import pytest

from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from topologies import built_in

BUILT_IN = {
    "cernet2": (20, 22),
    "campus": (8, 9),
    "fish": (8, 8),
    "kl": (15, 28),
    "mci": (18, 32),
    "nsfnet": (14, 21),
    "xue": (10, 14),
}


def graph_of(spec):
    topology = load_topology(spec)
    graph = nx.MultiGraph()
    graph.add_nodes_from(router.name for router in topology.routers)
    graph.add_edges_from((*link.ends, {"bandwidth": link.bandwidth}) for link in topology.links)
    return graph


def pairs(graph):
    return {frozenset(edge) for edge in graph.edges()}


@pytest.mark.parametrize("name", built_in())
def test_built_in_counts(name):
    graph = graph_of(name.upper())
    assert (len(graph), graph.size()) == BUILT_IN[name]
    assert len(pairs(graph)) == graph.size()
    assert nx.is_connected(graph)


def test_fish_has_a_short_and_a_long_path():
    assert sorted(nx.all_simple_paths(graph_of("fish"), "r3", "r5")) == [
        ["r3", "r4", "r5"],
        ["r3", "r7", "r8", "r5"],
    ]


def test_kl_is_the_spider_paper_s():
    assert nx.is_path(graph_of("kl"), ["0", "2", "5", "6", "9", "13"])
    assert {(link.bandwidth, link.delay) for link in load_topology("kl").links} == {(10**8, 0.01)}


def test_nsfnet_is_nobel_us():
    assert load_topology("nsfnet").routers == load_topology("sndlib:nobel-us").routers
    assert pairs(graph_of("nsfnet")) == pairs(graph_of("sndlib:nobel-us"))


def test_mci_is_the_zoo_s_without_its_leaf(samples):
    source = graph_of(f"{samples}/zoo/Internetmci.graphml")
    source.remove_node("Sacramento")
    scaled = {45e6: 4e6, 155e6: 5e6, 622e6: 7e6}
    expected = {(frozenset((a, b)), scaled[rate]) for a, b, rate in source.edges(data="bandwidth")}
    assert {(frozenset(link.ends), link.bandwidth) for link in load_topology("mci").links} == expected


@pytest.mark.parametrize(("spec", "counts"), [("zoo:abilene", (11, 14)), ("sndlib:germany50", (50, 88))])
def test_catalogue(spec, counts):
    graph = graph_of(spec)
    assert (len(graph), graph.size()) == counts


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("line:1", nx.path_graph(1)),
        ("line:4", nx.path_graph(4)),
        ("Ring:5", nx.cycle_graph(5)),
        ("star:5", nx.star_graph(4)),
        ("mesh:5", nx.complete_graph(5)),
        ("grid:3x4", nx.grid_2d_graph(3, 4)),
        ("grid:3x1", nx.path_graph(3)),
    ],
)
def test_generators_equal_networkx_s(spec, expected):
    assert nx.is_isomorphic(graph_of(spec), nx.MultiGraph(expected))


def test_fat_tree_has_a_path_through_every_core_router():
    graph = graph_of("fattree:4")
    assert (len(graph), graph.size()) == (20, 32)
    assert sorted(path[2] for path in nx.all_shortest_paths(graph, "r7", "r20")) == ["r1", "r2", "r3", "r4"]


def test_waxman_is_seeded_and_connected():
    graph = graph_of("waxman:40,seed=3")
    assert nx.is_biconnected(graph)
    assert len(pairs(graph)) == 77
    assert pairs(graph) == pairs(graph_of("waxman:40,seed=3")) != pairs(graph_of("waxman:40"))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("fsh", "did you mean 'fish'?"),
        ("", "no such file or built-in"),
        ("missing.yaml", "missing.yaml: no such file"),
        ("/", "this is a folder"),
        ("zoo:Geant2021", "did you mean 'Geant20"),
        ("gird:3x3", "did you mean 'grid'?"),
        ("grid:10", "write it like grid:10x10"),
        ("ring:2", "at least 3"),
        ("line:0", "write it like line:5"),
        ("grid:99999x99999", "at most 10,000 routers"),
        ("mesh:1000", "100,000 links"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_topology(spec)
