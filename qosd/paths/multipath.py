"""Hop-by-hop routing to one destination over weighted next hops, and the traffic on each link."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import NamedTuple

Port = tuple[int, int]
"""A router's vertex and an interface ID, which together name one direction of a link."""


class Edge(NamedTuple):
    """A hop from one router to the next, over a point-to-point link or a LAN."""

    source: int
    port: int
    target: int


Splits = dict[int, Mapping[Edge, float]]
"""Each router has its next hops with their weights. Traffic ends at a router that has no entry."""
EdgeRates = dict[Edge, float]

OVERLOAD = 1.02
"""A link is overloaded above this use. One TCP flow fills a link to just over 1, and cannot be spread."""
_HEAVIEST = 100


def follow(next_hops: Callable[[int], Mapping[Edge, float]], sources: Iterable[int]) -> Splits:
    """Collects the next hops of every router that traffic from `sources` reaches."""
    splits: Splits = {}
    seen = set(stack := list(sources))
    while stack:
        router = stack.pop()
        if edges := next_hops(router):
            splits[router] = edges
            found = {edge.target for edge in edges} - seen
            seen |= found
            stack += found
    return splits


def downstream_first(splits: Splits) -> list[int]:
    """Sorts the routers so that each follows its next hops. Raises graphlib.CycleError for a loop."""
    successors = {router: [edge.target for edge in edges] for router, edges in splits.items()}
    return [router for router in TopologicalSorter(successors).static_order() if router in splits]


def ends_of(splits: Splits) -> set[int]:
    return {edge.target for edges in splits.values() for edge in edges} - splits.keys()


def crosses(splits: Splits, ports: Container[Port]) -> bool:
    return any(edge[:2] in ports for edges in splits.values() for edge in edges)


def is_divided(splits: Splits) -> bool:
    return any(len(edges) > 1 for edges in splits.values())


def longest_ways(splits: Splits, measure: Callable[[Edge], float]) -> dict[int, float]:
    """Returns, for each router, the largest sum of `measure` on its ways to the destination."""
    longest: dict[int, float] = {}
    for router in downstream_first(splits):
        longest[router] = max(measure(edge) + longest.get(edge.target, 0) for edge in splits[router])
    return longest


def shares_of(splits: Splits) -> list[tuple[Edge, float]]:
    """Lists each edge, upstream first, with the share of its router's traffic that takes it."""
    shares = []
    for router in reversed(downstream_first(splits)):
        total = sum(splits[router].values())
        shares += [(edge, weight / total) for edge, weight in splits[router].items()]
    return shares


def rates_of(
    shares: list[tuple[Edge, float]], demands: Mapping[int, float], passing: Mapping[Port, float] = {}
) -> EdgeRates:
    """Returns what each edge is offered. A port in `passing` lets only that share through."""
    arriving = defaultdict(float, demands)
    rates = {}
    for edge, share in shares:
        rates[edge] = rate = arriving[edge.source] * share
        arriving[edge.target] += rate * passing.get(edge[:2], 1.0)
    return rates


def splits_of(rates: Mapping[Edge, float]) -> Splits:
    """Turns rates into whole weights of up to 100. An edge whose weight rounds to 0 is left out."""
    leaving: dict[int, EdgeRates] = defaultdict(dict)
    for edge, rate in rates.items():
        leaving[edge.source][edge] = rate
    splits: Splits = {}
    for router, edges in leaving.items():
        most = max(edges.values())
        weights = {edge: round(_HEAVIEST * rate / most) for edge, rate in edges.items()}
        common = math.gcd(*weights.values())
        splits[router] = {edge: weight // common for edge, weight in weights.items() if weight}
    return splits


def biased(splits: Splits, bias: Mapping[Port, float]) -> Splits:
    """Multiplies the odds of every way by the bias of its ports, at whichever routers the ways part."""
    attraction: dict[int, float] = {}
    rates: EdgeRates = {}
    for router in downstream_first(splits):
        odds = {
            edge: weight * bias.get(edge[:2], 1.0) * attraction.get(edge.target, 1.0)
            for edge, weight in splits[router].items()
        }
        attraction[router] = sum(odds.values()) / sum(splits[router].values())
        rates |= odds
    return splits_of(rates)
