"""Finds and ends what belongs to one lab.

Everything a lab makes lives in its namespaces, and those vanish with their last process. A process is the
lab's if it has the lab's random token in its environment, or is in a namespace whose cookie was recorded.
Neither can be inherited by a stranger, as a pid or an inode number can.
"""

import contextlib
import os
import select
import shutil
import signal
import time
from pathlib import Path

from emulation.lab.directory import OWNER_VARIABLE, LabDirectory, LabState
from emulation.lab.namespace import Namespace
from qosd.base.errors import UserError

_GRACE_SECONDS = 1.0
_TIMEOUT_SECONDS = 30.0


def remove_lab(directory: LabDirectory, token: str | None = None) -> None:
    """Removes a lab at any stage of its life. With `token`, a newer lab of the same name is left alone."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while directory.path.exists():
        lock = directory.lock()
        try:
            state = directory.read_state()
            if state and token not in (None, state["token"]):
                return
            if state:
                end_processes(state)
            # With the lock held since before the state was read, nobody can have added to it.
            if lock is not None:
                shutil.rmtree(directory.path)
                return
        finally:
            if lock is not None:
                os.close(lock)
        if time.monotonic() > deadline:
            raise UserError(f"{directory.path} is still locked; is a `qoslab up` of this lab suspended?")
        time.sleep(0.02)


def end_processes(state: LabState) -> None:
    start = time.monotonic()
    asked: set[int] = set()
    quiet_scans = 0
    # Twice, because a process shows no environment while it is in execve().
    while quiet_scans < 2:
        waited = time.monotonic() - start
        found = [pid for pid in _pids() if _is_owned(pid, state)]
        quiet_scans = 0 if found else quiet_scans + 1
        if found and waited > _TIMEOUT_SECONDS:
            raise UserError(f"these processes of the lab do not end: {', '.join(map(str, found))}")
        for pid in found:
            if waited > _GRACE_SECONDS or pid not in asked:
                _signal(pid, state, signal.SIGKILL if waited > _GRACE_SECONDS else signal.SIGTERM)
        asked.update(found)
        time.sleep(0.02)
    _await_exit(state["supervisor"] if state["supervisor"] in asked else None)


def _await_exit(pid: int | None) -> None:
    """A dying process loses its environment before it lets go of its files and namespaces."""
    if pid:
        with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as handle:
            poller = select.poll()
            poller.register(handle, select.POLLIN)
            poller.poll(_GRACE_SECONDS * 1000)


def _pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdecimal() and int(name) != os.getpid()]


def _is_owned(pid: int, state: LabState) -> bool:
    try:
        inode = os.stat(f"/proc/{pid}/ns/net").st_ino
        cookies = [cookie for _, recorded, cookie in state["namespaces"].values() if recorded == inode]
        if cookies and Namespace.of(pid).cookie in cookies:
            return True
        mark = f"{OWNER_VARIABLE}={state['token']}".encode()
        return mark in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    except OSError:
        return False


def _signal(pid: int, state: LabState, number: signal.Signals) -> None:
    # The descriptor pins the process, so the one that is checked is the one that is signalled.
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as handle:
        if _is_owned(pid, state):
            signal.pidfd_send_signal(handle.fileno(), number)
