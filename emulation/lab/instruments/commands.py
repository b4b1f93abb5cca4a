"""Runs a scenario's shell command in a node, and keeps what it prints."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from emulation.lab.lab import Lab

_MOST_BYTES = 100_000
_GRACE_SECONDS = 1


class Command:
    def __init__(self, lab: Lab, node: str, line: str, folder: Path) -> None:
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        streams = {"stdin": subprocess.DEVNULL, "stdout": self._output, "stderr": self._output}
        self._process = lab.popen(node, line, cwd=folder, start_new_session=True, **streams)

    def finish(self) -> tuple[int | None, str]:
        """Returns the exit status and the output. The status is None if the command had to be interrupted."""
        status = self._process.poll()
        # At SIGINT, ping and iperf print their totals.
        for number in (signal.SIGINT, signal.SIGKILL):
            if self._process.poll() is None:
                os.killpg(self._process.pid, number)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(_GRACE_SECONDS)
        with self._output as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _MOST_BYTES))
            cut = f"({size - _MOST_BYTES:,} earlier bytes are left out)\n" if size > _MOST_BYTES else ""
            return status, cut + file.read(_MOST_BYTES).decode(errors="replace")
