"""Gathers the frames of one capture from ports on any of the servers."""

from emulation.lab.capture import TappedFrame
from emulation.lab.cluster.connections import Agents
from emulation.lab.cluster.record import ClusterRecord
from emulation.lab.cluster.requests import FinishTaps, OpenTaps, ReadTaps
from emulation.plan.plan import LabPort


class ServerTaps:
    """These taps have connections of their own, so that orders do not wait behind frames."""

    def __init__(self, record: ClusterRecord, ports: list[LabPort]) -> None:
        self._positions: dict[int, list[int]] = {}
        """Maps each server to the positions of its ports in `ports`."""
        for position, port in enumerate(ports):
            self._positions.setdefault(record.placement[port.node], []).append(position)
        self._agents = Agents(record.connect(self._positions))
        wanted = {
            server: OpenTaps([ports[each].ifindex for each in own]) for server, own in self._positions.items()
        }
        self._agents.ask(wanted, None)

    def read(self) -> list[TappedFrame] | None:
        batches = self._agents.ask_all(ReadTaps(), list[TappedFrame] | None)
        running = {server: frames for server, frames in batches.items() if frames is not None}
        return self._renumber(running) if running else None

    def finish(self) -> tuple[list[TappedFrame], int]:
        rests = self._agents.ask_all(FinishTaps(), tuple[list[TappedFrame], int])
        frames = self._renumber({server: frames for server, (frames, _) in rests.items()})
        return frames, sum(dropped for _, dropped in rests.values())

    def close(self) -> None:
        self._agents.close()

    def _renumber(self, batches: dict[int, list[TappedFrame]]) -> list[TappedFrame]:
        return [
            (stamp, self._positions[server][position], frame)
            for server, frames in batches.items()
            for stamp, position, frame in frames
        ]
