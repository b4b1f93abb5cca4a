"""The peak link use of each of a topology's matrices, under the routings that need no simulation."""

from typing import NamedTuple

from emulation.papers.optimum import lowest_peak
from emulation.papers.tuned_costs import EcmpModel
from emulation.topology.matrices import scale_demands
from emulation.topology.model import Demand, Topology

OPTIMUM, OSPF, TUNED = "optimum", "OSPF", "OSPF with tuned costs"


class Baselines(NamedTuple):
    peaks: dict[str, list[float]]
    """Each routing has its peak use for each matrix."""
    tuned_costs: dict[tuple[int, str], int]
    """The key is the link's position in the topology, and the router at one end of it."""


def matrices_of(topology: Topology) -> list[tuple[Demand, ...]]:
    """A matrix with no traffic is left out."""
    return [each for each in topology.demand_series if any(demand.rate for demand in each)] or [
        topology.demands
    ]


def at_load(topology: Topology, load: float) -> Topology:
    """Scales the demands, so that the best routing of the busiest matrix has this peak use."""
    return scale_demands(topology, load / max(lowest_peak(topology, each) for each in matrices_of(topology)))


def baselines(topology: Topology) -> Baselines:
    """For a series, the costs are tuned once, to the mean matrix."""
    matrices = matrices_of(topology)
    best = [lowest_peak(topology, each) for each in matrices]
    model = EcmpModel(topology)
    tuned = model.tune(
        topology.demands, lowest_peak(topology, topology.demands) if len(best) > 1 else best[0]
    )
    peaks = {
        name: [model.peak(costs, each) for each in matrices]
        for name, costs in ((OSPF, model.costs), (TUNED, tuned))
    }
    return Baselines({OPTIMUM: best, **peaks}, dict(zip(model.ports, map(int, tuned), strict=True)))
