"""The machine that spreads a lab over servers remembers it in one file."""

import contextlib
import fcntl
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import msgspec

from emulation.lab import messages
from emulation.lab.cluster.connections import Connection
from emulation.lab.cluster.ssh import Cluster
from emulation.lab.directory import ROOT, LabDirectory, make_root
from emulation.plan.plan import LabPlan
from emulation.topology.model import Topology
from qosd.base.errors import UserError


class ClusterRecord(msgspec.Struct, frozen=True):
    """Holds all that is needed to reach a lab's servers again."""

    name: str
    token: str
    """The token is the same on every server. An agent touches no share that has another token."""
    cluster: Cluster
    placement: dict[str, int]
    topology: Topology

    @classmethod
    def read(cls, directory: LabDirectory) -> Self:
        try:
            record: Self = messages.decode(directory.servers.read_bytes(), cls)
        except msgspec.DecodeError as error:
            raise UserError(f"{directory.servers} is damaged, or from another version: {error}") from None
        return record

    def create(self) -> None:
        make_root()
        with tempfile.NamedTemporaryFile(dir=ROOT, prefix=".") as draft:
            draft.write(messages.encode(self))
            draft.flush()
            try:
                self._path.hardlink_to(draft.name)
            except FileExistsError:
                raise LabDirectory(self.name).taken() from None

    def delete(self) -> None:
        """Deletes the file, unless it now belongs to a newer lab of the same name."""
        with contextlib.suppress(FileNotFoundError):
            if ClusterRecord.read(LabDirectory(self.name)).token == self.token:
                self._path.unlink()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes all servers see the orders of several commands in one sequence."""
        if not self._path.exists():
            raise UserError(f"lab {self.name!r} has been taken down")
        with self._path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def connect(self, numbers: Iterable[int] | None = None) -> dict[int, Connection]:
        servers = self.cluster.servers
        numbers = range(len(servers)) if numbers is None else numbers
        return {number: Connection(self.cluster, servers[number], self._words) for number in numbers}

    def enter(self, node: str, command: Sequence[str], *, terminal: bool = False) -> list[str]:
        """Returns the command line that runs `command` in the named node."""
        key = LabPlan(self.topology).node(node).key
        server = self.cluster.servers[self.placement[key]]
        return self.cluster.command(
            server, [*self._words, f"--node={key}", "--", *command], terminal=terminal
        )

    @property
    def _words(self) -> list[str]:
        return [f"--lab={self.name}", f"--token={self.token}"]

    @property
    def _path(self) -> Path:
        return LabDirectory(self.name).servers
