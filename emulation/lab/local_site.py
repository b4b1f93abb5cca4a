"""Builds and controls a lab on this machine, or this server's share of one."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from emulation.lab import messages
from emulation.lab.capture import PacketSockets, create_file
from emulation.lab.convergence import ConvergenceChecker, ports_with_carrier
from emulation.lab.daemons import Qosd, daemon_of
from emulation.lab.directory import (
    FORMAT,
    OWNER_VARIABLE,
    LabDirectory,
    LabState,
    log_tail,
    make_root,
    search_path,
)
from emulation.lab.messages import Order, Report
from emulation.lab.namespace import Namespace
from emulation.lab.ownership import end_processes, remove_lab
from emulation.lab.preflight import check_machine
from emulation.lab.share import Share
from emulation.plan.plan import LabPlan, LabPort
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.control.client import ask

_ORDER_SECONDS = 120


class LocalSite:
    """Gives Lab its access to a lab on this machine. `ClusterSite` has the same methods."""

    def __init__(self, directory: LabDirectory) -> None:
        self.directory = directory
        self.state = directory.running_state()
        self.namespaces = {key: Namespace(*each) for key, each in self.state["namespaces"].items()}
        self.plan = LabPlan(messages.decode(directory.topology.read_bytes(), Topology))
        self.share = Share.read(directory)
        self.own_plan = self.share.narrow(self.plan) if self.share else self.plan
        self._checker = ConvergenceChecker(self.plan, self.namespaces, directory.path)

    def order(self, order: Order) -> Report:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_ORDER_SECONDS)
                connection.connect(str(self.directory.socket))
                messages.send(connection, order)
                report: Report = messages.receive(connection, Report)
        except (FileNotFoundError, ConnectionError):
            raise self.directory.dead() from None
        except TimeoutError:
            raise UserError(f"the supervisor of lab {self.directory.name!r} does not answer") from None
        if report.refusal:
            raise UserError(report.refusal)
        return report

    def with_carrier(self) -> set[LabPort]:
        return ports_with_carrier(self.own_plan, self.namespaces)

    def problems(self, report: Report) -> Iterator[str]:
        return self._checker.problems(report)

    def locate(self, status: dict[str, Any]) -> dict[str, Any]:
        """Adds to the status where the lab runs."""
        return status | {"supervisor": self.state["supervisor"]}

    def log_tail(self, key: str | None) -> str:
        """Returns the end of a router's log, or of the supervisor's if `key` is None."""
        return log_tail(
            daemon_of(self.plan.nodes[key], self.directory.path).log if key else self.directory.log
        )

    def ask(self, key: str, request: dict[str, Any]) -> dict[str, Any]:
        return ask(Qosd(self.plan.nodes[key], self.directory.path).socket, request, _ORDER_SECONDS)

    def enter(
        self, node: str, command: Sequence[str], environment: Mapping[str, str]
    ) -> tuple[list[str], dict[str, str]]:
        return self.directory.enter(self.state, node, command, environment)

    def tap(self, ports: list[LabPort]) -> PacketSockets:
        return PacketSockets(self.namespaces, ports, self.directory.is_held)

    def remove(self) -> None:
        remove_lab(self.directory, self.state["token"])


@contextlib.contextmanager
def build(
    directory: LabDirectory,
    plan: LabPlan,
    timeout: float,
    *,
    capture: Path | IO[bytes] | None = None,
    share: Share | None = None,
    token: str | None = None,
) -> Iterator[LocalSite]:
    """Yields once the daemons are started. After an exception, here or in the block, nothing is left."""
    check_machine(share.narrow(plan) if share else plan)
    deadline = time.monotonic() + timeout
    token = token or secrets.token_hex(16)
    lock = _claim(directory)
    try:
        try:
            directory.write_state(
                LabState(format=FORMAT, token=token, supervisor=None, keys={}, namespaces={})
            )
            directory.topology.write_bytes(messages.encode(plan.topology))
            if share:
                directory.share.write_bytes(messages.encode(share))
            _start_supervisor(directory, lock, token, capture)
        finally:
            os.close(lock)
        while not ((state := directory.read_state()) and state["keys"]):
            if not directory.is_held():
                raise UserError(f"lab {directory.name!r} could not be built:{log_tail(directory.log)}")
            if time.monotonic() > deadline:
                raise UserError(f"lab {directory.name!r} was not built within {timeout:g} s")
            time.sleep(0.02)
        yield LocalSite(directory)
    except BaseException:
        remove_lab(directory, token)
        raise


def _claim(directory: LabDirectory) -> int:
    """Returns the lock of an empty folder. What a dead lab of this name has left is removed first."""
    for _ in range(10):  # Another command may hold the lock for a moment, to see whether it is free.
        make_root()
        directory.path.mkdir(exist_ok=True)
        directory.path.chmod(0o755)
        lock = directory.lock()
        if lock is None:
            time.sleep(0.02)
            continue
        try:
            if state := directory.read_state():
                end_processes(state)
            if not any(directory.path.iterdir()):
                return os.dup(lock)
            shutil.rmtree(directory.path)
        finally:
            os.close(lock)
    raise directory.taken()


def _start_supervisor(
    directory: LabDirectory, lock: int, token: str, capture: Path | IO[bytes] | None
) -> None:
    """The supervisor inherits `lock`."""
    with directory.log.open("wb") as log, contextlib.ExitStack() as opened:
        if isinstance(capture, Path):
            capture = opened.enter_context(create_file(capture))
        handed = [lock, capture.fileno()] if capture else [lock]
        supervisor = [sys.executable, "-m", "emulation.lab.supervisor", directory.name, *map(str, handed)]
        # As the leader of a session, mnexec -d forks, so the supervisor is no child of the caller.
        subprocess.run(
            ["mnexec", "-dn", *supervisor],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd="/",
            # A node is an idle interactive shell, which TMOUT would end.
            env={
                **os.environ,
                OWNER_VARIABLE: token,
                "PATH": search_path(),
                "TMOUT": "",
                "PROMPT_COMMAND": "",
            },
            pass_fds=handed,
            start_new_session=True,
        )
