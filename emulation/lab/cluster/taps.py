"""Frames from ports on any of the servers, for one capture."""

from emulation.lab.capture import Frame
from emulation.lab.cluster.connections import Agents
from emulation.lab.cluster.record import Record
from emulation.lab.cluster.requests import FinishTaps, ReadTaps, Tap
from emulation.plan.plan import LabPort


class ServerTaps:
    """It has connections of its own, so that orders do not wait behind frames."""

    def __init__(self, record: Record, ports: list[LabPort]) -> None:
        self._positions: dict[int, list[int]] = {}
        """By server, where its ports are in `ports`."""
        for position, port in enumerate(ports):
            self._positions.setdefault(record.placement[port.node], []).append(position)
        self._agents = Agents(record.connect(self._positions))
        wanted = {
            server: Tap([ports[each].ifindex for each in own]) for server, own in self._positions.items()
        }
        self._agents.ask(wanted, None)

    def read(self) -> list[Frame] | None:
        batches = self._agents.ask_all(ReadTaps(), list[Frame] | None)
        running = {server: frames for server, frames in batches.items() if frames is not None}
        return self._renumber(running) if running else None

    def finish(self) -> tuple[list[Frame], int]:
        rests = self._agents.ask_all(FinishTaps(), tuple[list[Frame], int])
        frames = self._renumber({server: frames for server, (frames, _) in rests.items()})
        return frames, sum(dropped for _, dropped in rests.values())

    def close(self) -> None:
        self._agents.close()

    def _renumber(self, batches: dict[int, list[Frame]]) -> list[Frame]:
        return [
            (stamp, self._positions[server][position], frame)
            for server, frames in batches.items()
            for stamp, position, frame in frames
        ]
