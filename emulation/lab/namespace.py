"""Works inside a network namespace, and tells it from a later one that reuses its pid or inode."""

import ctypes
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

from qosd.base.errors import UserError

T = TypeVar("T")

_CLONE_NEWNET = 0x40000000
_SO_NETNS_COOKIE = 71
_libc = ctypes.CDLL(None, use_errno=True)


class Namespace(NamedTuple):
    """Identifies a network namespace, and runs functions and commands inside it."""

    pid: int
    """This Mininet shell keeps the namespace alive."""
    inode: int
    cookie: int
    """The kernel never gives this number to another namespace."""

    @classmethod
    def of(cls, pid: int) -> Self:
        with open(f"/proc/{pid}/ns/net") as handle:
            return cls(pid, os.fstat(handle.fileno()).st_ino, _call_inside(handle.fileno(), _cookie))

    def call(self, function: Callable[[], T]) -> T:
        """Sockets that `function` opens, sysctls it writes and processes it starts are the namespace's."""
        gone = UserError("the node's namespace is gone; run `qoslab down`, then start the lab again")

        def checked() -> T:
            if _cookie() != self.cookie:
                raise gone
            return function()

        try:
            handle = os.open(f"/proc/{self.pid}/ns/net", os.O_RDONLY)
        except (FileNotFoundError, ProcessLookupError):
            raise gone from None
        try:
            return _call_inside(handle, checked)
        finally:
            os.close(handle)

    def run(self, command: Sequence[str], lines: Sequence[str] = ()) -> str:
        """Runs a tool with `lines` as its input and returns its output. A failure raises UserError."""
        script = "".join(f"{line}\n" for line in lines)
        done = self.call(lambda: subprocess.run(command, input=script, capture_output=True, text=True))
        if done.returncode:
            raise UserError(f"`{' '.join(command)}` failed in the lab: {done.stderr.strip()}")
        return done.stdout

    def command(self, command: Sequence[str]) -> list[str]:
        """Wraps `command` to run in the node's network and with its mounts of /sys and /etc/hosts."""
        self.call(lambda: None)
        return ["mnexec", "-a", str(self.pid), "env", "--", *command]


def _cookie() -> int:
    with socket.socket(socket.AF_UNIX) as probe:
        return int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)


def _call_inside(handle: int, function: Callable[[], T]) -> T:
    # Only a throwaway thread enters, so the caller is never left inside, nor taken for part of the lab.
    results: list[T] = []
    errors: list[Exception] = []

    def enter() -> None:
        try:
            if _libc.setns(handle, _CLONE_NEWNET):
                raise OSError(
                    ctypes.get_errno(), f"cannot enter a namespace: {os.strerror(ctypes.get_errno())}"
                )
            results.append(function())
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=enter, daemon=True)
    thread.start()
    thread.join()
    if errors:
        raise errors[0]
    return results[0]
