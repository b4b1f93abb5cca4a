import json
from collections import Counter

import networkx
import pytest

from qosd.paths.cuts import min_cut
from qosd.paths.explain import explain
from qosd.paths.graph import Graph, Link
from tests.qosd.paths.oracle import M, all_paths, ask, build, meets, random_graph, random_keys


def test_the_blame_is_true_on_random_graphs():
    sizes = Counter()
    for seed in range(150):
        graph, keys = random_graph(seed), random_keys(seed)
        for target, paths in all_paths(graph, 0).items():
            answer = json.loads(json.dumps(explain(graph, 0, target, "wsp", ask(**keys)), allow_nan=False))
            if answer["paths"]:
                continue
            blamed = answer["constraints"]
            sizes[len(blamed)] += 1
            assert ("disconnected" in answer["reason"]) == (not paths) == (not blamed)

            def possible(names, graph=graph, keys=keys, paths=paths):
                request = ask(**{name: keys[name] for name in names})
                return any(meets(graph, links, request) for links in paths)

            assert not possible(blamed)
            if "combination" in answer["reason"]:
                assert all(possible(set(blamed) - {name}) for name in blamed)
            else:
                assert not any(possible([name]) for name in blamed)
            assert {link["constraint"] for link in answer["links"]} == set(blamed), (seed, target)
            if blamed and not set(blamed) & {"delay", "jitter", "loss", "hops", "price"}:
                cut = {tuple(link["ends"]) for link in answer["links"]}
                for links in paths:
                    assert cut & {(graph.names[link.source], graph.names[link.target]) for link in links}
    assert all(sizes[size] > 10 for size in (0, 1, 2))


def test_the_cut_is_the_real_bottleneck_and_leaves_out_dead_ends():
    figures = {"ab": 8, "bc": 2, "bd": 3, "ce": 9, "de": 9, "bx": 1}
    graph, at = build(*((ends, {"free": free * M}) for ends, free in figures.items()))
    answer = explain(graph, at["a"], at["e"], "wsp", ask(bandwidth="9M"))
    assert answer["reason"] == (
        "No path from a to e has 9 Mbit/s free. The best bandwidth is 3 Mbit/s, on a > b > d > e."
    )
    assert answer["links"] == [
        {"ends": ["b", "c"], "constraint": "bandwidth", "value": 2 * M, "bound": 9 * M},
        {"ends": ["b", "d"], "constraint": "bandwidth", "value": 3 * M, "bound": 9 * M},
    ]


def test_a_combination_shows_what_each_constraint_would_have_to_give():
    graph, at = build(("ac", {"free": M}), ("ab", {"delay": 0.02, "free": 9 * M}), ("bc", {"delay": 0.01}))
    answer = explain(graph, 0, at["c"], "spf", ask(bandwidth="5M", delay="10ms", price=5))
    assert answer["constraints"] == ["bandwidth", "delay"]
    assert [(each["nodes"], each[each["constraint"]]) for each in answer["closest"]] == [
        (["a", "c"], M),
        (["a", "b", "c"], 0.03),
    ]


def test_a_path_that_h_mcop_missed_is_shown():
    """Looking ahead from b, H_MCOP sees only the lopsided link, and so lets the wrong way to b win."""
    figures = [("ab", 1, 0, 6), ("ab", 9, 4, 4), ("bc", 1, 10, 0), ("bc", 1, 6, 6)]
    graph, at = build(*((ends, {"cost": c, "delay": d / 1000, "price": p}) for ends, c, d, p in figures))
    graph.links[0][0] = Link(0, 1, delay=0.001, price=6)
    answer = explain(graph, 0, at["c"], "h-mcop", ask(delay="10ms", price=10))
    assert "h-mcop missed a path that meets the request: a > b > c" in answer["reason"]
    assert (answer["closest"][0]["delay"], answer["closest"][0]["price"]) == (0.01, 10)


def test_rounding_up_to_a_class_is_named():
    graph, _ = build(("ab", {"free": 3 * M}))
    answer = explain(graph, 0, 1, "rfc2676-classes", ask(bandwidth="2M"))
    assert answer["reason"].startswith("rfc2676-classes takes only paths with 4 Mbit/s free.")
    assert answer["links"] == [
        {"ends": ["a", "b"], "constraint": "bandwidth", "value": 3 * M, "bound": 4 * M}
    ]


def test_too_little_bandwidth_in_all_is_told_from_too_few_paths():
    graph, _ = build(*[("ab", {"free": M})] * 3)
    assert "at most 3 Mbit/s" in explain(graph, 0, 1, "xue", ask(bandwidth="4M", max_paths=9))["reason"]
    assert explain(graph, 0, 1, "xue", ask(bandwidth="3M", max_paths=2))["constraints"] == ["max_paths"]


@pytest.mark.parametrize("seed", range(10))
def test_the_narrowest_cut_equals_networkx(seed):
    graph, theirs = random_graph(seed, routers=8), networkx.DiGraph()
    theirs.add_nodes_from(range(len(graph)))
    for link in (link for leaving in graph.links for link in leaving):
        theirs.add_edges_from([(link.source, link), (link, link.target)], capacity=link.free)
    for target in range(1, 8):
        cut = min_cut(graph, 0, target)
        assert sum(link.free for link in cut) == networkx.maximum_flow_value(theirs, 0, target)


def test_an_exponential_search_stops_and_says_so():
    """Subset sum: at each of 40 steps a path pays 2^n in either price or delay."""
    graph = Graph()
    for step in range(41):
        graph.add_vertex(str(step))
    for step in range(40):
        graph.add_link(Link(step, step + 1, price=2**step))
        graph.add_link(Link(step, step + 1, delay=2**step * 1e-9))
    answer = explain(graph, 0, 40, "spf", ask(price=2**39 - 1, delay=f"{(2**39 - 1) * 1e-9}s"))
    assert "work limit" in answer["note"] and "work limit" in answer["reason"]
    answer = explain(graph, 0, 40, "spf", ask(price=2**39 + 2**38, delay=f"{(2**39 + 2**38) * 1e-9}s"))
    assert "work limit" in answer["note"] and answer["paths"][0]["price"] <= 2**39 + 2**38
