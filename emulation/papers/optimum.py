"""The best that any routing could do with a set of demands, by linear programming.

Traffic may be split over any paths in any shares. All that leaves one router is one commodity, which is
exact and needs a variable for each source and link, not for each demand and link.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from emulation.topology.graph import build_graph
from emulation.topology.model import Demand, Topology
from emulation.traffic.flow import Floats
from qosd.base.errors import UserError
from qosd.paths.dijkstra import shortest_paths
from qosd.paths.graph import UNLIMITED, Kind

MOST_VARIABLES = 500_000


def lowest_peak(topology: Topology, demands: Sequence[Demand]) -> float:
    """Returns the lowest peak link utilisation that carries all demands. Over 1, they do not fit."""
    flows = _Flows(topology, demands)
    solution = _solve(
        costs=np.append(np.zeros(flows.count), 1),
        at_most=(sparse.hstack([flows.loads, -flows.capacities[:, None]]), np.zeros(len(flows.capacities))),
        exactly=(sparse.hstack([flows.balance, np.zeros((flows.rows, 1))]), flows.ends @ flows.rates),
    )
    return float(solution[-1]) * flows.rate_unit / flows.capacity_unit


def most_carried(topology: Topology, demands: Sequence[Demand]) -> float:
    """Returns the most bit/s that can be delivered in all, when no demand gets more than it offers."""
    flows = _Flows(topology, demands)
    offers = np.minimum(flows.rates * flows.rate_unit / flows.capacity_unit, flows.capacities.sum())
    solution = _solve(
        costs=np.append(np.zeros(flows.count), -np.ones(len(offers))),
        at_most=(
            sparse.block_diag([flows.loads, sparse.identity(len(offers))]),
            np.append(flows.capacities, offers),
        ),
        exactly=(sparse.hstack([flows.balance, -flows.ends]), np.zeros(flows.rows)),
    )
    return float(solution[flows.count :].sum()) * flows.capacity_unit


class _Flows:
    """Holds the matrices of a multi-commodity flow. Rates and capacities are scaled to at most 1."""

    def __init__(self, topology: Topology, demands: Sequence[Demand]) -> None:
        graph = build_graph(topology)
        vertices = {router.name: n for n, router in enumerate(topology.routers)}
        offered: Counter[tuple[int, int]] = Counter()
        for demand in demands:
            offered[vertices[demand.source], vertices[demand.target]] += demand.rate
        if not (offered := +offered):
            raise UserError(f"{topology.name} has no demands; give it `demands`, or use an sndlib: network")
        sources = {source: n for n, source in enumerate(dict.fromkeys(source for source, _ in offered))}
        links = [link for each in graph.links for link in each if graph.kinds[link.target] is not Kind.STUB]
        self.count, self.rows = len(sources) * len(links), len(sources) * len(graph)
        if self.count > MOST_VARIABLES:
            raise UserError(
                f"{topology.name} is too large: {len(sources):,} sources times {len(links):,} directed "
                f"links is over {MOST_VARIABLES:,} variables"
            )
        distances = {source: shortest_paths(graph, source).distance for source in sources}
        for source, target in offered:
            if distances[source][target] == np.inf:
                names = graph.names[source], graph.names[target]
                raise UserError(f"{topology.name}: no path leads from {names[0]!r} to {names[1]!r}")

        limited = [n for n, link in enumerate(links) if link.capacity != UNLIMITED]
        self.rate_unit = max(offered.values())
        self.capacity_unit = max(links[n].capacity for n in limited)
        self.rates = np.array(list(offered.values())) / self.rate_unit
        self.capacities = np.array([links[n].capacity for n in limited]) / self.capacity_unit
        one_source = _incidence([(link.source, link.target) for link in links], len(graph))
        self.balance = sparse.block_diag([one_source] * len(sources))
        """These rows give what leaves each vertex less what reaches it, for each source."""
        self.loads = sparse.hstack([sparse.identity(len(links), format="csr")[limited]] * len(sources))
        self.ends = _incidence(
            [(sources[a] * len(graph) + a, sources[a] * len(graph) + b) for a, b in offered], self.rows
        )


def _incidence(arcs: list[tuple[int, int]], rows: int) -> sparse.csr_array:
    signs, columns = np.tile([1.0, -1.0], len(arcs)), np.repeat(np.arange(len(arcs)), 2)
    return sparse.csr_array((signs, (np.ravel(arcs), columns)), shape=(rows, len(arcs)))


def _solve(
    costs: Floats, at_most: tuple[sparse.sparray, Floats], exactly: tuple[sparse.sparray, Floats]
) -> Floats:
    result = linprog(costs, *at_most, *exactly)
    if not result.success:
        raise UserError(f"the linear program was not solved: {result.message}")
    return np.asarray(result.x, dtype=np.float64)
