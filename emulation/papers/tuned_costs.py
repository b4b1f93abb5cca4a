"""OSPF's peak link use by calculation, and a search for the costs that lower it.

The search follows Fortz and Thorup, "Internet Traffic Engineering by Optimizing OSPF Weights": it changes one
small whole cost at a time. Each direction of a link has its own cost.
"""

import math
import random
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from emulation.topology.model import Demand, Topology
from emulation.traffic.flow import Floats

_HIGHEST_COST = 20
_STEPS_PER_PORT, _MOST_STEPS = 150, 12_000
_MOST_WORK = 10**8  # This bounds steps times routers times arcs, so that a large network gets fewer steps.
_NORM = 20  # A high norm of the ports' use follows the peak, and still sees the ports just below it.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.02, 0.0005


class EcmpModel:
    """A port is one end of a link. An arc leads from a port to another router on that link."""

    def __init__(self, topology: Topology) -> None:
        self._numbers = numbers = {router.name: n for n, router in enumerate(topology.routers)}
        self.ports = [(position, end) for position, link in enumerate(topology.links) for end in link.ends]
        """Each is the link's position in the topology, and the router's name."""
        port_numbers = {port: n for n, port in enumerate(self.ports)}
        arcs = [
            (numbers[near], numbers[far], port_numbers[position, near])
            for position, link in enumerate(topology.links)
            for near, far in permutations(link.ends, 2)
        ]
        self._sources, self._targets, self._arc_ports = np.array(sorted(arcs)).T
        self.costs: Floats = np.array([float(topology.links[position].cost) for position, _ in self.ports])
        self.capacities: Floats = np.array(
            [float(topology.links[position].bandwidth) for position, _ in self.ports]
        )
        shape, ones, columns = (len(numbers), len(arcs)), np.ones(len(arcs)), np.arange(len(arcs))
        self._leaving = sparse.csr_array((ones, (self._sources, columns)), shape=shape)
        self._arriving = sparse.csr_array((ones, (self._targets, columns)), shape=shape)
        # Dijkstra takes the cheapest of parallel arcs, as long as they are not summed into one entry.
        self._graph = sparse.csr_array((ones, self._targets, self._leaving.indptr), shape=(len(numbers),) * 2)

    def matrix(self, demands: Sequence[Demand]) -> Floats:
        rates = np.zeros(self._graph.shape)
        for each in demands:
            rates[self._numbers[each.source], self._numbers[each.target]] += each.rate
        return rates

    def use(self, costs: Floats, matrix: Floats) -> Floats:
        """Returns each port's load over its capacity, when routers share equally among equal next hops."""
        arc_costs = self._graph.data = costs[self._arc_ports]
        distance = dijkstra(self._graph)
        near = distance[self._sources]
        shortest = (arc_costs[:, None] + distance[self._targets] == near) & (near < np.inf)
        shares = shortest / np.maximum(self._leaving @ shortest.astype(np.float64), 1)[self._sources]
        loads, waiting = np.zeros(len(arc_costs)), matrix
        while (moving := shares * waiting[self._sources]).any():
            loads += moving.sum(axis=1)
            waiting = self._arriving @ moving
        return np.bincount(self._arc_ports, loads) / self.capacities

    def peak(self, costs: Floats, demands: Sequence[Demand]) -> float:
        return float(self.use(costs, self.matrix(demands)).max())

    def tune(self, demands: Sequence[Demand], optimum: float) -> Floats:
        """Returns the best costs that simulated annealing finds. It stops early at the `optimum` peak."""
        matrix, chance = self.matrix(demands), random.Random(1)
        steps = min(
            _STEPS_PER_PORT * len(self.ports), _MOST_STEPS, _MOST_WORK // (len(matrix) * len(self._sources))
        )
        best, lowest = self.costs, self.peak(self.costs, demands)
        by_capacity = np.minimum(
            np.round(3 * np.sqrt(self.capacities.max() / self.capacities)), _HIGHEST_COST
        )
        costs, use = by_capacity, self.use(by_capacity, matrix)
        for step in range(steps):
            if use.max() < lowest:
                best, lowest = costs, use.max()
            if lowest <= optimum * 1.001:
                break
            tried = self._neighbour(costs, use, chance)
            tried_use = self.use(tried, matrix)
            temperature = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (step / steps)
            if _strain(tried_use) - _strain(use) <= temperature * chance.expovariate(1):
                costs, use = tried, tried_use
        return best

    def _neighbour(self, costs: Floats, use: Floats, chance: random.Random) -> Floats:
        changed = costs.copy()
        if chance.random() < 0.3:
            (port,) = chance.choices(range(len(costs)), list((use / use.max()) ** _NORM))
            changed[port] += chance.choice((1, 1, 2))
        else:
            changed[chance.randrange(len(costs))] += chance.choice((-3, -2, -1, -1, 1, 1, 2))
        return np.clip(changed, 1, _HIGHEST_COST)


def _strain(use: Floats) -> float:
    return math.log(np.linalg.norm(use / use.max(), _NORM) * use.max())
