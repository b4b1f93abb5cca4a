"""Runs a traffic matrix through the shipped routers as fluid, and follows the use of the busiest link."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from emulation.sim.fluid import FluidFlow
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd, Machine
from emulation.topology.model import Demand
from qosd.qos.load import SAMPLE_INTERVAL

_START_UP = 2  # For the first measured figures to be advertised.
_PATH_CHANGES = "paths.engineering_moves", "paths.engineering_returns", "balance.path_changes"

_Loads = dict[tuple[Machine, LinkEnd], float]
"""The bit/s that each ingress routes over each link, before any loss."""


class Sample(NamedTuple):
    carried: float
    """The network delivered this many bit/s."""
    peak: float
    """This much was routed over the busiest link, as a share of its capacity and before any loss."""
    peak_in_between: float
    """The peak cannot have been higher on the way from the last sample, in whatever order ingresses moved."""
    path_changes: int
    """The running routers have changed a demand's paths this many times since they started."""


class MatrixRun:
    """A converged network, with one fluid flow for each pair of routers that has had a demand."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.network.converge()
        self.network.run(_START_UP)
        self._flows: dict[tuple[str, str], FluidFlow] = {}
        self._paths: object = None
        self._loads: _Loads = {}
        self._peak = 0.0

    def offer(self, demands: Sequence[Demand]) -> None:
        """Replaces the traffic."""
        for flow in self._flows.values():
            flow.rate = 0
        for each in demands:
            if (pair := (each.source, each.target)) not in self._flows:
                self._flows[pair] = self.network.offer(*pair, 0)
            self._flows[pair].rate += each.rate
        self._loads = {}

    def run(self, seconds: float) -> list[Sample]:
        """Returns a sample for each time that the routers read their counters."""
        return [self._step() for _ in range(round(seconds / SAMPLE_INTERVAL))]

    def _step(self) -> Sample:
        network = self.network
        network.run(SAMPLE_INTERVAL)
        in_between = self._peak
        if network.fluid.carried is not self._paths:
            before, self._paths, self._loads = self._loads, network.fluid.carried, defaultdict(float)
            for flow, path in network.fluid.carried:
                for leg in path.legs:
                    if leg.step.out:
                        self._loads[flow.origin, leg.step.out] += flow.rate * path.share
            self._peak = _peak(self._loads.items())
            in_between = _peak(
                (key, max(before.get(key, 0), self._loads.get(key, 0))) for key in before | self._loads
            )
        changes = sum(
            each.log.counters[name] for each in network.routers().values() for name in _PATH_CHANGES
        )
        return Sample(sum(flow.delivered for flow in network.flows), self._peak, in_between, changes)


def _peak(loads: Iterable[tuple[tuple[Machine, LinkEnd], float]]) -> float:
    totals: dict[LinkEnd, float] = defaultdict(float)
    for (_, end), load in loads:
        totals[end] += load
    return max((load / end.wire.bandwidth for end, load in totals.items() if end.wire.bandwidth), default=0.0)
