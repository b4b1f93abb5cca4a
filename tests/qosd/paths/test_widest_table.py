import pytest

from qosd.paths.graph import FirstHop, Link
from qosd.paths.sharing import weights
from qosd.paths.widest_table import WidestTable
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
    width,
)


@pytest.mark.parametrize("keys", [{}, {"link_delay": "0.3ms"}, {"hops": 2}], ids=str)
def test_every_entry_equals_brute_force(keys):
    for seed in range(80):
        graph, request = random_graph(seed), ask(**keys)
        table = WidestTable(graph, 0, request)
        for target, paths in all_paths(graph, 0).items():
            paths, expected = [links for links in paths if meets(graph, links, request)], []
            wanted = 0
            while best := all_best(
                [links for links in paths if width(links) >= wanted],
                lambda links, graph=graph: (hops(graph, links), -width(links)),
            ):
                first_hops = {first_hop(graph, links) for links in best if links}
                assert table.path(target, wanted).links in best
                assert set(table.first_hops(target, wanted)) == first_hops
                expected.append((hops(graph, best[0]), width(best[0]), first_hops))
                wanted = width(best[0]) + 1
            assert [(h, w, set(first)) for h, w, first in table.rows(target)] == expected, (seed, target)
            assert (table.path(target, wanted), table.first_hops(target, wanted)) == (None, ())


def test_paths_that_share_a_later_bottleneck_are_equal():
    wide, narrow = {"free": 10 * M}, {"free": 5 * M}
    graph, at = build(("ab", wide), ("bd", wide), ("ac", narrow), ("cd", narrow), ("de", {"free": M}))
    table = WidestTable(graph, at["a"])
    assert [hop.router for hop in table.first_hops(at["d"])] == [at["b"]]
    assert [hop.router for hop in table.first_hops(at["e"])] == [at["b"], at["c"]]


@pytest.mark.parametrize(
    ("free", "share", "expected"),
    [
        ([10 * M, 5 * M], "weighted", [2, 1]),
        ([10 * M, 9_600_000], "weighted", [1, 1]),
        ([100 * M, 0], "weighted", [8, 1]),
        ([0, 0], "weighted", [1, 1]),
        ([], "weighted", []),
        ([10 * M, M], "round-robin", [1, 1]),
    ],
)
def test_weights(free, share, expected):
    assert weights([FirstHop(Link(0, 1, free=each), 1) for each in free], share) == expected
