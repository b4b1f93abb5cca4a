"""Finds each demand's cheapest path at given port prices: the subproblem of column generation."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from qosd.lsp.balance.model import AreaModel, Floats, ShortestPaths
from qosd.lsp.balance.problem import ClassLinks, DemandKey, Segment
from qosd.paths.constraints import path_bounds
from qosd.paths.graph import Graph, Link

_PREFER_SHORT_SEGMENTS = 1 + 1e-7
_BOUND_WEIGHTS = (0, 0.3, 1, 3, 1000)

Offers = tuple[Floats, Callable[[int], Segment]]
"""Each demand's lowest price, and a function that gives the segment for a demand's position."""


class BestEffortPaths:
    """A path is a segment and then OSPF's routes. None is cheaper, since a segment may go all the way."""

    def __init__(self, model: AreaModel, keys: list[DemandKey]) -> None:
        self.keys, self._model = keys, model
        self._ports = [model.port(arc) for arc in model.arcs]
        ends = [model.ends(key) for key in keys]
        self._sources, self._targets = np.array(ends, dtype=np.int64).reshape(-1, 2).T
        self._forbidden = np.ones((len(keys), len(model.routers)), dtype=np.bool_)
        for n, (key, (source, target)) in enumerate(zip(keys, ends, strict=True)):
            if not key.whole_path:
                self._forbidden[n] = ~model.may_release(source, target)
            self._forbidden[n, target], self._forbidden[n, source] = False, True

    def cheapest(self, prices: Floats) -> Offers:
        model, sources, targets = self._model, self._sources, self._targets
        count = len(model.routers)
        paths = ShortestPaths(model.arcs, prices[self._ports], count)
        totals = (paths.distance * _PREFER_SHORT_SEGMENTS)[sources]
        totals += (model.ospf @ prices).reshape(count, count)[targets]
        totals[self._forbidden] = np.inf
        hops = paths.hop_counts()
        if hops.max() + model.ospf_hops.max() > model.most_hops:
            totals[hops[sources] + model.ospf_hops[targets] > model.most_hops] = np.inf
        releases = totals.argmin(axis=1)
        lowest = totals[np.arange(len(totals)), releases]
        return lowest, lambda n: model.segment(paths.arcs(sources.item(n), releases.item(n)))


class ClassPaths:
    """A class's path is explicit all the way, and keeps the class's bounds.

    The cheapest such path is NP-hard to find, so the bounded metrics are added to the price with rising
    weights until a path fits (Lagrangian relaxation).
    """

    def __init__(self, model: AreaModel, keys: list[DemandKey], links: ClassLinks) -> None:
        self._model, self._arcs = model, model.usable(links.links)
        self._by_hops = model.by_hops(self._arcs)
        self._ports = [model.port(arc) for arc in self._arcs]
        graph = Graph()
        for router in model.routers:
            graph.add_vertex(str(router))
        self._bounds = path_bounds(graph, links.bounds)
        self._strain = np.array(
            [sum(each.measure(arc) / max(each.limit, 1) for each in self._bounds) for arc in self._arcs]
        )
        self.keys = keys
        costs, segment_of = self.cheapest(model.cost)
        self.shortest = {key: segment_of(n) for n, key in enumerate(keys) if costs[n] < np.inf}
        """The demands that have no path within the bounds are missing."""
        self.keys = list(self.shortest)

    def admits(self, segment: Segment) -> bool:
        arcs = [self._by_hops.get((hop, onward.router)) for hop, onward in pairwise(segment)]
        return all(arcs) and self._fits(list(filter(None, arcs)))

    def cheapest(self, prices: Floats) -> Offers:
        model, found = self._model, dict[int, list[Link]]()
        lowest = np.full(len(self.keys), np.inf)
        for paths in self._searches(prices[self._ports]):
            for n, (source, target) in enumerate(map(model.ends, self.keys)):
                is_open = n not in found and paths.distance[source, target] < np.inf
                if is_open and self._fits(arcs := paths.arcs(source, target)):
                    found[n], lowest[n] = arcs, sum(prices.item(model.port(arc)) for arc in arcs)
            if len(found) == len(self.keys):
                break
        return lowest, lambda n: model.segment(found[n])

    def _searches(self, prices: Floats) -> Iterator[ShortestPaths]:
        for weight in _BOUND_WEIGHTS if self._bounds else _BOUND_WEIGHTS[:1]:
            weights = prices + weight * prices.max(initial=0) * self._strain
            yield ShortestPaths(self._arcs, weights, len(self._model.routers))

    def _fits(self, arcs: list[Link]) -> bool:
        within = (sum(map(each.measure, arcs)) <= each.limit for each in self._bounds)
        return len(arcs) <= self._model.most_hops and all(within)
