"""Gives each server an equal number of routers, so that few links run between servers."""

import itertools
import random
from collections import Counter
from collections.abc import Iterator
from typing import Any

import networkx
from mininet.examples.cluster import SwitchBinPlacer

from emulation.plan.plan import LabPlan
from qosd.base.errors import UserError

_STARTS = 8


def place(plan: LabPlan, servers: int) -> dict[str, int]:
    """Maps each node key to a server's number. The result is the same on every run."""
    if servers > len(plan.routers):
        raise UserError(f"{servers} servers are too many for {len(plan.routers)} routers")
    placer = _FewCutsPlacer(
        servers=list(range(servers)),
        switches=[router.key for router in plan.routers],
        hosts=[host.key for host in plan.hosts],
        links=[
            pair
            for each in plan.segments
            for pair in itertools.combinations([port.node for port in each.ports], 2)
        ],
    )
    placement = {node.key: placer.place(node.key) for node in plan.routers + plan.hosts}
    for segment in plan.segments:
        if segment.is_lan:
            members = Counter(placement[port.node] for port in segment.ports)
            placement[segment.cables[0][1].node] = members.most_common(1)[0][0]
    return placement


class _FewCutsPlacer(SwitchBinPlacer):  # type: ignore[misc]
    """Mininet's placer sizes the bins and keeps hosts with their routers, but ignores the links."""

    def bin(self, nodes: list[str], servers: list[int]) -> dict[str, int]:
        sizes = Counter(super().bin(nodes, servers).values())
        # Numbers, as sets of strings come in another order on each run.
        numbers = {key: number for number, key in enumerate(nodes)}
        graph: networkx.Graph[int] = networkx.empty_graph(len(nodes))
        pairs = Counter(frozenset(link) for link in self.links if set(link) <= numbers.keys())
        for pair, count in pairs.items():
            graph.add_edge(*sorted(numbers[key] for key in pair), weight=count)
        parts = _split(graph, [sizes[server] for server in servers])
        return {nodes[number]: server for server, part in zip(servers, parts, strict=True) for number in part}


def _split(graph: Any, sizes: list[int]) -> list[set[int]]:
    """Bisects the graph recursively by Kernighan-Lin swaps, which keep the sizes of the halves."""
    if len(sizes) == 1 or not graph:
        return [set(graph) for _ in sizes]
    first, second = sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]
    size = sum(first)
    halvings = (
        networkx.community.kernighan_lin_bisection(graph, (set(order[:size]), set(order[size:])), seed=1)
        for order in _orders(graph)
    )
    best = min(halvings, key=lambda halves: networkx.cut_size(graph, halves[0], halves[1], weight="weight"))
    near, far = sorted(best, key=lambda half: (len(half) != size, min(half)))
    return _split(graph.subgraph(near).copy(), first) + _split(graph.subgraph(far).copy(), second)


def _orders(graph: Any) -> Iterator[list[int]]:
    """The swaps find only a local optimum, so they start from several orders of the nodes.

    One is the topology's, and the others are breadth-first.
    """
    nodes = sorted(graph)
    yield nodes
    for start in random.Random(1).sample(nodes, min(_STARTS, len(nodes))):
        distances = networkx.single_source_shortest_path_length(graph, start)
        yield sorted(nodes, key=lambda node: distances.get(node, len(nodes)))
