"""Starts many qosd daemons by forking one process that has loaded the code, so that they share it.

That process ends once it has forked, and its children pass to the caller, which must be a subreaper. This
file imports nothing of the lab, since every daemon would carry it.
"""

import contextlib
import ctypes
import gc
import json
import os
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from qosd.base.errors import UserError

START_VARIABLE = "QOSLAB_START"

_NAMESPACE_KINDS = {"net": 0x40000000, "mnt": 0x00020000}
_PR_SET_MM, _ARG_END = 35, 9
_ARG_START_FIELD = 45  # In /proc/PID/stat, counted from the field after the name.
_libc = ctypes.CDLL(None, use_errno=True)


class Launch(NamedTuple):
    shell: int
    """This is the pid of a process in the node's namespaces."""
    config: str
    log: str


class Forked:
    """Gives an adopted child the methods of `subprocess.Popen` that the supervisor uses."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._status: int | None = None

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int | None:
        return self._reap(0)

    def send_signal(self, number: int) -> None:
        if self.poll() is None:  # Until it is reaped, nobody else can have its pid.
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def _reap(self, options: int) -> int | None:
        if self._status is None:
            pid, status = os.waitpid(self.pid, options)
            self._status = os.waitstatus_to_exitcode(status) if pid else None
        return self._status


def forking_wanted() -> bool:
    value = os.environ.get(START_VARIABLE) or "fork"
    if value not in ("fork", "exec"):
        raise UserError(f"{START_VARIABLE} must be fork or exec, not {value!r}")
    return value == "fork"


def qosd_command(config: str) -> list[str]:
    return [sys.executable, "-m", "qosd", "run", config]


class Launcher:
    """Forks the qosd daemons. Make it early, so that it loads the code while the network is being built."""

    def __init__(self, configs: Iterable[str]) -> None:
        # The argument only makes room for the command lines that the daemons will show.
        command = [sys.executable, "-m", __name__, max(configs, key=len)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def fork(self, launches: Sequence[Launch]) -> None:
        """Forks the daemons, which then wait for `release`. Call it only once."""
        assert self._process.stdin
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(launches), file=self._process.stdin, flush=True)

    def release(self) -> list[Forked]:
        pids = self._process.communicate()[0]
        if status := self._process.returncode:
            raise UserError(f"the process that starts the qosd daemons ended with status {status}")
        return [Forked(int(pid)) for pid in pids.split()]


def _fork_all() -> None:
    gc.disable()  # A collection would leave holes, and filling those unshares their pages.
    from qosd.cli.preload import preload, rehearse

    qosd = preload()
    launches = [Launch(*each) for each in json.loads(sys.stdin.readline())]
    rehearse(Path(launches[0].config))
    gc.freeze()
    gate, gate_holder = os.pipe()
    for launch in launches:
        if pid := os.fork():
            print(pid, flush=True)
        else:
            os.close(gate_holder)
            _become_daemon(launch, gate, qosd)
    sys.stdin.read()


def _become_daemon(launch: Launch, gate: int, qosd: Callable[[list[str]], int]) -> NoReturn:
    status = 1
    try:
        with open(os.devnull, "rb") as nothing, open(launch.log, "ab") as log:
            for source, target in ((nothing, 0), (log, 1), (log, 2)):
                os.dup2(source.fileno(), target)
        _enter(launch.shell)
        _show_command(qosd_command(launch.config))
        # All begin together, once the parent has ended: early ones would take the CPU from the building.
        os.read(gate, 1)
        os.close(gate)
        gc.enable()
        status = qosd(["run", launch.config])
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def _enter(shell: int) -> None:
    """Enters the node's network namespace and the mounts that hold its /sys, as `mnexec -a` does."""
    for name, kind in _NAMESPACE_KINDS.items():
        with open(f"/proc/{shell}/ns/{name}") as handle:
            if _libc.setns(handle.fileno(), kind):
                raise OSError(ctypes.get_errno(), f"cannot enter the {name} namespace of process {shell}")


def _show_command(command: list[str]) -> None:
    """Overwrites the arguments that `ps` reads. The environment stays, as it marks the lab's processes."""
    fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
    start, end = map(int, fields[_ARG_START_FIELD : _ARG_START_FIELD + 2])
    line = b"".join(os.fsencode(word) + b"\0" for word in command)
    if start and len(line) <= end - start:
        ctypes.memmove(start, line.ljust(end - start, b"\0"), end - start)
        # Refused without CAP_SYS_RESOURCE, and then a few empty arguments follow.
        _libc.prctl(_PR_SET_MM, *map(ctypes.c_ulong, (_ARG_END, start + len(line), 0, 0)))


if __name__ == "__main__":
    _fork_all()
    os._exit(0)
