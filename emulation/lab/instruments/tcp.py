"""A TCP flow in a lab, through iperf3."""

import contextlib
import json
import shutil
import subprocess
import tempfile
import time
from typing import Any, Self

import numpy as np

from emulation.lab.directory import search_path
from emulation.lab.lab import Lab
from emulation.traffic.flow import Flow
from emulation.traffic.records import Volumes
from qosd.base.errors import UserError

_LISTEN_SECONDS = 10
_EXIT_SECONDS = 2
_LISTENING = "0A"


def require_iperf3() -> None:
    if not shutil.which("iperf3", path=search_path()):
        raise UserError("TCP traffic needs iperf3: run `apt-get install iperf3`")


class Transfer:
    """Runs one TCP flow.

    The server listens inside a `with` block, and the caller times `start` and `stop`.
    """

    def __init__(self, lab: Lab, flow: Flow, interval: float) -> None:
        self.flow = flow
        self._lab = lab
        self._interval = min(max(interval, 0.1), 60)  # The range that iperf3 takes.
        self._processes: list[subprocess.Popen[Any]] = []
        self._started = 0.0
        self._intervals: list[dict[str, float]] = []

    def __enter__(self) -> Self:
        self._output = tempfile.TemporaryFile()
        options = ["--server", "--one-off", "--json", "--interval", f"{self._interval:g}"]
        server = self._run(self.flow.target, options, self._output)
        deadline = time.monotonic() + _LISTEN_SECONDS
        while not self._lab.call(self.flow.target, self._is_listening):
            if server.poll() is not None or time.monotonic() > deadline:
                self.__exit__()
                raise UserError(f"iperf3 cannot listen on port {self.flow.port} of {self.flow.target!r}")
            time.sleep(0.01)
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes):
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_SECONDS)
            process.kill()
            process.wait()
        with self._output, contextlib.suppress(ValueError, KeyError):
            self._output.seek(0)
            report = json.JSONDecoder().raw_decode(self._output.read().decode())[0]
            self._intervals = [each["sum"] for each in report["intervals"]]

    def start(self, now: float) -> None:
        flow, lab = self.flow, self._lab
        options = ["--client", lab.address(flow.target), "--bind", lab.address(flow.source), "--time", "0"]
        # The default block of 128 kB would make a capped flow a series of bursts.
        options += ["--tos", str(flow.dscp << 2), "--bitrate", str(flow.rate), "--length", "8K"]
        self._started = now
        self._run(flow.source, options, subprocess.DEVNULL)

    def stop(self) -> None:
        self._processes[-1].terminate()

    def volumes(self) -> Volumes:
        """Returns the payload that the server read. It is known after the `with` block."""
        # Some versions repeat the last interval when they are interrupted.
        amounts = {0.0: 0.0} | {each["end"]: each["bytes"] for each in self._intervals}
        return Volumes(self._started + np.array(list(amounts)), np.cumsum(list(amounts.values())))

    def _run(self, node: str, options: list[str], output: Any) -> "subprocess.Popen[Any]":
        command = ["iperf3", "-6", "--port", str(self.flow.port), *options]
        silent = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._processes.append(self._lab.popen(node, command, stdout=output, **silent))
        return self._processes[-1]

    def _is_listening(self) -> bool:
        with open("/proc/thread-self/net/tcp6") as table:
            rows = [line.split() for line in table]
        return any(row[1].endswith(f":{self.flow.port:04X}") and row[3] == _LISTENING for row in rows)
