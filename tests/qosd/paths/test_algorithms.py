"""Every algorithm against brute force, and every class that is accepted against hop-by-hop forwarding."""

import math
from collections import Counter
from fractions import Fraction as Exact
from itertools import pairwise

import pytest

from qosd.base.errors import UserError
from qosd.paths.graph import UNLIMITED, Medium
from qosd.paths.registry import find_algorithm
from tests.qosd.paths.oracle import (
    M,
    all_best,
    all_paths,
    ask,
    build,
    first_hop,
    hops,
    meets,
    random_graph,
    random_keys,
    routers_of,
    total,
    width,
    wires,
)

BANDS = [64_000, 1_500_000, 4_000_000]
NO_WEIGHTS = dict.fromkeys(["delay", "loss", "bandwidth", "hops", "price"], 0)
VARIANTS = [
    *((name, {}) for name in ["spf", "wsp", "swp", "ccpf", "rfc2676-classes", "qos-bf", "hybrid", "xue"]),
    *(("ccpf", {"service": each}) for each in ["controlled-load", "guaranteed", "guaranteed-low-delay"]),
    ("hybrid", {"weights": {"delay": 30, "loss": 0.5, "bandwidth": 0.01}}),
    *(("hybrid", {"weights": NO_WEIGHTS | {metric: 1}}) for metric in ["loss", "price"]),
]


def used(graph, links):
    return sum(1 - Exact(link.free, link.capacity) for link in links), hops(graph, links)


def weighted_sum(graph, links, weights):
    per_link = (
        weights.delay * link.delay * 1000
        - weights.loss * math.log(1 - link.loss) * 100
        + weights.bandwidth * (100 * M / max(link.free, 1) if link.free < UNLIMITED else 0)
        + weights.price * link.price
        for link in links
    )
    return round(math.fsum(per_link) + weights.hops * hops(graph, links), 6), hops(graph, links)


def by_rbar(graph, candidates, request):
    if request.service == "guaranteed-low-delay":
        candidates = [links for links in candidates if all(x.medium != Medium.SATELLITE for x in links)]
    bands = [
        [
            links
            for links in candidates
            if low <= width(links) and all(x.free < high for x in wires(graph, links))
        ]
        for low, high in pairwise([*BANDS, math.inf])
    ]
    table = [all_best(band, lambda links: used(graph, links)) for band in bands]
    table = [best for best in (table[-1:] if "guaranteed" in request.service else table) if best]
    if request.service == "controlled-load":
        table.sort(key=lambda best: used(graph, best[0]))
    return table[0] if table else all_best(candidates, lambda links: used(graph, links))


def truth(name, graph, paths, request):
    """All the paths that the algorithm's definition allows as its answer."""
    candidates = [links for links in paths if meets(graph, links, request)]
    if name == "ccpf":
        return by_rbar(graph, candidates, request)
    if name == "rfc2676-classes":
        least = min((band for band in BANDS if band >= request.bandwidth), default=request.bandwidth)
        candidates = [links for links in candidates if width(links) >= least]
    keys = {
        "spf": lambda links: total(links, "cost"),
        "wsp": lambda links: (hops(graph, links), -width(links)),
        "swp": lambda links: (-width(links), hops(graph, links)),
        "rfc2676-classes": lambda links: (hops(graph, links), -sum(width(links) >= band for band in BANDS)),
        "qos-bf": lambda links: (total(links, "delay"), hops(graph, links)),
        "hybrid": lambda links: weighted_sum(graph, links, request.weights),
        "xue": lambda links: hops(graph, links),
    }
    return all_best(candidates, keys[name])


@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_path_equals_brute_force(name, options):
    algorithm, outcomes = find_algorithm(name), Counter()
    for seed in range(60):
        # RBAR's table is made without path-wide bounds; test_ccpf_finds_a_path_whenever_one_exists has those.
        keys = random_keys(seed, chance=0 if name == "ccpf" else 0.3)
        graph, request = random_graph(seed), ask(**keys, **options)
        for target, paths in all_paths(graph, 0).items():
            best, found = truth(name, graph, paths, request), algorithm.paths(graph, 0, target, request)
            assert len(found) == bool(best), (seed, target)
            assert not found or found[0].links in best, (seed, target)
            outcomes[bool(found)] += 1
    assert min(outcomes[True], outcomes[False]) > 30


def test_ccpf_finds_a_path_whenever_one_exists():
    for seed in range(60):
        graph, request = random_graph(seed), ask(**random_keys(seed))
        for target, paths in all_paths(graph, 0).items():
            feasible = [links for links in paths if meets(graph, links, request)]
            found = find_algorithm("ccpf").paths(graph, 0, target, request)
            assert found[0].links in feasible if feasible else not found, (seed, target)


def test_h_mcop_never_breaks_a_constraint_and_seldom_misses():
    possible = found = 0
    for seed in range(150):
        graph, request = random_graph(seed), ask(**random_keys(seed, chance=0.5))
        for target, paths in all_paths(graph, 0).items():
            feasible = [links for links in paths if meets(graph, links, request)]
            answer = find_algorithm("h-mcop").paths(graph, 0, target, request)
            assert all(path.links in feasible for path in answer), (seed, target)
            possible += bool(feasible)
            found += len(answer)
    assert found > 0.98 * possible > 300


def test_h_mcop_prefers_the_cheaper_of_two_feasible_paths():
    fast, cheap = {"cost": 9, "delay": 0.002}, {"cost": 1, "delay": 0.003}
    graph, at = build(("ab", fast), ("ab", cheap), ("bc", {}))
    for bound, cost in [("3ms", 2), ("2ms", 10)]:
        assert find_algorithm("h-mcop").paths(graph, 0, at["c"], ask(delay=bound))[0].cost == cost


def test_h_mcop_does_not_stop_at_a_dear_path_that_has_more_to_spare():
    cheap, dear = {"cost": 1, "delay": 0.002}, {"cost": 1000, "delay": 0.001}
    graph, at = build(("sa", cheap), ("at", cheap), ("sb", dear), ("bt", dear))
    assert find_algorithm("h-mcop").paths(graph, at["s"], at["t"], ask(delay="100ms"))[0].cost == 2


@pytest.mark.parametrize("seed", range(30))
def test_h_mcop_finds_the_cheapest_path_when_the_bounds_are_loose(seed):
    graph, request = random_graph(seed), ask(delay="10s", jitter="10s")
    for target in range(len(graph)):
        found, best = (find_algorithm(name).paths(graph, 0, target, request) for name in ("h-mcop", "spf"))
        assert [path.cost for path in found] == [path.cost for path in best]


def journeys(graph, tables, router, target, visited=()):
    """Every way that a packet can go when each router follows its own table."""
    assert router not in visited, "the routes loop"
    if router == target:
        yield ()
        return
    assert tables[router][target], "a router on the way has no route"
    for hop in tables[router][target]:
        links, end = (hop.link,), target if hop.router is None else hop.router
        if hop.link.target != end:
            links += (next(link for link in graph.links[hop.link.target] if link.target == end),)
        for rest in journeys(graph, tables, end, target, (*visited, router)):
            yield links + rest


@pytest.mark.parametrize(("name", "options"), [*VARIANTS, ("h-mcop", {})], ids=str)
def test_an_accepted_class_keeps_all_equal_paths_never_loops_and_meets_its_request(name, options):
    algorithm, travelled = find_algorithm(name), 0
    for seed in range(40):
        graph, keys = random_graph(seed), random_keys(seed, chance=0.6)
        keys = {
            key: value
            for key, value in keys.items()
            if not algorithm.class_refusal(ask(**{key: value}, **options))
        }
        request = ask(**keys, **options)
        tables = {router: algorithm.first_hops(graph, router, request) for router in routers_of(graph)}
        for target, paths in all_paths(graph, 0).items():
            best = truth(name.replace("h-mcop", "spf"), graph, paths, request)
            assert Counter(tables[0][target]) == Counter({first_hop(graph, x) for x in best if x}), (
                seed,
                target,
            )
            for router in (router for router in tables if tables[router][target]):
                for links in journeys(graph, tables, router, target):
                    assert meets(graph, links, request), (seed, router, target)
                    travelled += 1
    assert travelled > 500


@pytest.mark.parametrize(
    ("name", "accepted"),
    [
        *((name, []) for name in ["spf", "swp", "ccpf", "hybrid", "h-mcop"]),
        *((name, ["hops"]) for name in ["wsp", "rfc2676-classes", "xue"]),
        ("qos-bf", ["delay"]),
    ],
)
def test_which_bounds_a_class_may_have(name, accepted):
    algorithm = find_algorithm(name)
    for bound, value in {"delay": "1ms", "jitter": "1ms", "loss": "1%", "hops": 3, "price": 0}.items():
        refusal = algorithm.class_refusal(ask(bandwidth="1M", **{bound: value}))
        assert (
            refusal is None if bound in accepted else f"bound on {bound}" in refusal and "; use " in refusal
        )


def test_a_refused_class_would_really_break_its_bound():
    """From a, only the narrow link onward fits 10 ms. Asked afresh, b prefers the wide, slow one."""
    graph, at = build(
        ("ab", {"delay": 0.005}), ("bc", {"delay": 0.001, "free": M}), ("bc", {"delay": 0.009, "free": 9 * M})
    )
    wsp, request = find_algorithm("wsp"), ask(delay="10ms")
    travelled = [wsp.paths(graph, at[router], at["c"], request)[0].links[0] for router in "ab"]
    assert not meets(graph, travelled, request)
    with pytest.raises(UserError, match="use qos-bf"):
        wsp.first_hops(graph, at["a"], request)


def test_an_option_of_another_algorithm_is_not_ignored():
    graph, _ = build(("ab", {}))
    with pytest.raises(UserError, match="max_paths is an option of xue"):
        find_algorithm("wsp").paths(graph, 0, 1, ask(max_paths=2))
    assert "option of ccpf" in find_algorithm("spf").class_refusal(ask(service="guaranteed"))


@pytest.mark.parametrize(
    "name", ["spf", "wsp", "swp", "ccpf", "rfc2676-classes", "qos-bf", "hybrid", "h-mcop"]
)
def test_links_that_lose_everything_or_have_no_capacity(name):
    graph, _ = build(("ab", {"loss": 1.0, "capacity": 0, "free": M}), ("bc", {"loss": 1.0}))
    assert find_algorithm(name).paths(graph, 0, 2, ask(loss="100%"))
    assert not find_algorithm(name).paths(graph, 0, 2, ask(loss="99.9%"))


def test_xue_never_overbooks_a_link():
    several = 0
    for seed in range(100):
        keys = random_keys(seed, chance=0.1) | {"bandwidth": 0}
        graph, request = random_graph(seed), ask(**keys | {"bandwidth": "6M", "max_paths": 3})
        for target in range(1, len(graph)):
            paths, booked = find_algorithm("xue").paths(graph, 0, target, request), Counter()
            for path in paths:
                assert [link.source for link in path.links] + [target] == [0] + [x.target for x in path.links]
                assert meets(graph, path.links, ask(**keys))
                booked.update({(x.source, x.target, x.port): path.bandwidth for x in path.links})
            links = (link for leaving in graph.links for link in leaving)
            assert all(booked[link.source, link.target, link.port] <= link.free for link in links)
            assert len(paths) <= 3 and (not paths or sum(path.bandwidth for path in paths) >= 6 * M)
            assert paths or not find_algorithm("xue").paths(
                graph, 0, target, ask(**keys | {"bandwidth": "6M"})
            )
            several += len(paths) > 1
    assert several > 50


def test_xue_is_not_starved_by_short_thin_paths():
    thin, wide = {"free": M}, {"free": 5 * M}
    graph, at = build(("ad", thin), ("ab", wide), ("bd", wide), ("ac", wide), ("cd", wide))

    def shares(**keys):
        return [path.bandwidth for path in find_algorithm("xue").paths(graph, 0, at["d"], ask(**keys))]

    assert shares(bandwidth="10M", max_paths=3) == [M, 5 * M, 5 * M]
    assert shares(bandwidth="10M", max_paths=2) == [5 * M, 5 * M]
    assert shares(bandwidth="10M", max_paths=2, path_bandwidth="1M") == []
    assert shares(bandwidth="10M", max_paths=3, path_bandwidth="2M") == [5 * M, 5 * M]
    assert "max_paths = 1" in find_algorithm("xue").class_refusal(ask(max_paths=2))
