"""Starts, watches and ends the processes of the routers' daemons."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Callable, Collection, Mapping

from emulation.lab.daemons import Frr, RouterDaemon
from emulation.lab.launcher import Forked
from emulation.lab.namespace import Namespace
from qosd.base.errors import UserError

_START_SECONDS = 20


class DaemonProcesses:
    """Holds the processes of each router, by node key."""

    def __init__(
        self,
        daemons: Mapping[str, RouterDaemon],
        namespaces: Mapping[str, Namespace],
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self._daemons = daemons
        self._namespaces = namespaces
        self._environment = environment
        self._processes: dict[str, list[subprocess.Popen[bytes] | Forked]] = {}

    def adopt(self, key: str, process: Forked) -> None:
        self._processes[key] = [process]

    def is_running(self, key: str) -> bool:
        return key in self._processes and all(each.poll() is None for each in self._processes[key])

    def pids(self) -> dict[str, list[int]]:
        return {
            key: [each.pid for each in found]
            for key, found in self._processes.items()
            if self.is_running(key)
        }

    def deaths(self) -> dict[str, str]:
        return {
            key: f"was killed by signal {-status}"
            if status < 0
            else f"exited with status {status}{self._daemons[key].explain_exit()}"
            for key, processes in self._processes.items()
            for process in processes
            if (status := process.poll()) is not None
        }

    def start(self, keys: Collection[str]) -> None:
        """Starts every router's first program, then every second one, so that their waits overlap."""
        programs = [
            (step, key, each) for key in keys for step, each in enumerate(self._daemons[key].programs())
        ]
        for _, _, program in programs:
            if program.needs:
                program.needs.unlink(missing_ok=True)
        for _, key, program in sorted(programs, key=lambda entry: entry[0]):
            if program.needs:
                self._wait_for(key, program.needs.exists)
            with self._daemons[key].log.open("ab") as log:
                process = subprocess.Popen(
                    self._namespaces[key].command(program.command),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=self._environment,
                    start_new_session=True,  # Ctrl-C at Mininet's prompt must not reach it.
                )
            self._processes.setdefault(key, []).append(process)

    def revive(self, key: str) -> None:
        """Starts the daemon if it has been killed or has died."""
        if not self.is_running(key):
            self.kill(key)
            self.start([key])

    def wait_until_answering(self, key: str) -> None:
        self._wait_for(key, lambda: self._daemons[key].neighbors() is not None)

    def reload(self, key: str, costs: Mapping[str, int]) -> None:
        """Makes a daemon take up its rewritten configuration, in which these interfaces' costs may be new."""
        self.wait_until_answering(key)  # SIGHUP would kill a daemon that is still starting.
        if not isinstance(daemon := self._daemons[key], Frr):
            self.send_signal(key, signal.SIGHUP)
        elif self.is_running(key):  # FRR reads its files only when it starts.
            lines = [
                line
                for name, cost in costs.items()
                for line in (f"interface {name}", f"ipv6 ospf6 cost {cost}")
            ]
            vtysh = [
                "vtysh",
                "--vty_socket",
                str(daemon.path),
                "--config_dir",
                str(daemon.path),
                "-d",
                "ospf6d",
            ]
            self._namespaces[key].run(
                [*vtysh, *(f"--command={line}" for line in ["configure terminal", *lines])]
            )

    def _wait_for(self, key: str, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.is_running(key) and time.monotonic() < deadline:
            with contextlib.suppress(UserError):
                if ready():
                    return
            time.sleep(0.01)

    def send_signal(self, key: str, number: signal.Signals) -> None:
        for process in self._processes.get(key, []):
            process.send_signal(number)

    def kill(self, key: str) -> None:
        processes = self._processes.pop(key, [])
        for process in reversed(processes):
            process.kill()
            process.wait()
        if processes and (command := self._daemons[key].clean_up):
            self._namespaces[key].run(command)
