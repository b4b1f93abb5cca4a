"""Carries a scenario's flows as fluid rates, at a cost that does not grow with their number of packets."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from emulation.sim import fluid
from emulation.sim.network import Network
from emulation.sim.packet_traffic import datagram_of
from emulation.traffic.flow import Flow, progress_curve
from emulation.traffic.records import PathSample, Volumes


class _FluidStream:
    def __init__(self, network: Network, flow: Flow) -> None:
        self.flow = flow
        self.fluid = fluid.FluidFlow(network.machines[flow.source], datagram_of(network, flow), 0.0)
        self.offered, self.delivered = [0.0], [0.0]
        self.paths: list[PathSample] = []
        self._progress = progress_curve(flow)

    def bytes_due(self, time: float) -> float:
        flow = self.flow
        if flow.profile:
            time = float(np.interp(time, *self._progress))
        return flow.rate / 8 * replace(flow, stop=min(max(time, flow.start), flow.stop)).time_on


class FluidTraffic:
    """Sends flows as fluid rates. Their times count from the moment at which this object is made."""

    def __init__(self, network: Network, flows: Iterable[Flow]) -> None:
        self._network = network
        self._origin = network.now
        self._times = [0.0]
        self._model = fluid.FluidModel(network.machines.values())
        self._streams = {flow.name: _FluidStream(network, flow) for flow in flows}
        network.before_sample.append(self.catch_up)

    def record(self, name: str) -> Volumes:
        stream = self._streams[name]
        return Volumes(np.array(self._times), np.array(stream.delivered), np.array(stream.offered))

    def paths(self, name: str) -> list[PathSample]:
        return self._streams[name].paths

    def catch_up(self) -> None:
        """Carries the traffic that was due since the last call, by the present forwarding state."""
        start, now = self._times[-1], self._network.now - self._origin
        if now - start < 1e-9:
            return
        self._times.append(now)
        for stream in self._streams.values():
            stream.offered.append(stream.bytes_due(now))
            stream.fluid.rate = 8 * (stream.offered[-1] - stream.offered[-2]) / (now - start)
            stream.fluid.delivered = 0.0
        active = {stream.fluid: stream for stream in self._streams.values() if stream.fluid.rate}
        self._model.carry(list(active), now - start, self._network.cabling)
        for flow, path in self._model.carried:
            if path.fate == "delivered":
                active[flow].paths.append(PathSample(start, tuple(path.nodes)))
        for stream in self._streams.values():
            stream.delivered.append(stream.delivered[-1] + stream.fluid.delivered * (now - start) / 8)
