"""Writes what crosses a lab's ports as pcapng, with no outside tool."""

import contextlib
import errno
import functools
import os
import select
import socket
import struct
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Self

from emulation.lab.namespace import Namespace
from emulation.lab.plan import Plan, Port
from emulation.traffic.sockets import allow_files

_ETH_P_ALL = 3
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_TIMESPEC = struct.Struct("ll")
_SNAP_LENGTH = 65536
_BUFFER_BYTES = 16_000_000
_BATCH = 256


class Capture:
    """Records in the background from the moment it is made, until `stop` or the end of the lab."""

    def __init__(
        self,
        namespaces: Mapping[str, Namespace],
        ports: Mapping[Port, str],
        output: Path | IO[bytes],
        lab_is_up: Callable[[], bool],
    ) -> None:
        """`ports` gives each one's name in the file."""
        self.packets = 0
        self.dropped = 0
        """Frames that came faster than they could be written. Known after `stop`."""
        allow_files(len(ports))
        with contextlib.ExitStack() as opened:
            self._sockets = [
                opened.enter_context(namespaces[port.node].call(functools.partial(_listen, port.name)))
                for port in ports
            ]
            self._file = create_file(output) if isinstance(output, Path) else output
            opened.pop_all()
        self._owns_file = isinstance(output, Path)
        self._lab_is_up = lab_is_up
        self._stopping = threading.Event()
        self._ended = threading.Event()
        self.error: OSError | None = None
        """What ended it early. `stop` raises it."""
        threading.Thread(target=self._record, args=[list(ports.values())], daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def wait(self, seconds: float | None = None) -> bool:
        """Whether the capture ended by itself within that time."""
        return self._ended.wait(seconds)

    def stop(self) -> None:
        self._stopping.set()
        self._ended.wait()
        if self._owns_file:
            self._file.close()
        if self.error:
            raise self.error

    def _record(self, names: list[str]) -> None:
        poller = select.poll()
        for each in self._sockets:
            poller.register(each, select.POLLIN)
        try:
            self._write_header(names)
            # The sockets keep the namespace alive, so they must not outlast the lab.
            while not self._stopping.is_set() and self._lab_is_up():
                poller.poll(50)
                self._write_waiting()
            for each in self._sockets:
                self.dropped += struct.unpack("II", each.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
            for _ in range(_BUFFER_BYTES // _SNAP_LENGTH):  # Bounded, as traffic may still be coming.
                if self._write_waiting() < _BATCH:
                    break
        except OSError as error:
            self.error = error
        finally:
            # Closing a packet socket waits out an RCU grace period, so let them all wait together.
            # A program that is exiting refuses new threads, and closes them anyway.
            with contextlib.suppress(RuntimeError), ThreadPoolExecutor(32) as pool:
                pool.map(socket.socket.close, self._sockets)
            self._ended.set()

    def _write_header(self, names: list[str]) -> None:
        self._file.write(_block(0x0A0D0D0A, struct.pack("=IHHq", 0x1A2B3C4D, 1, 0, -1)))
        for name in names:
            options = _option(2, name.encode()[:1000]) + _option(9, b"\x09") + _option(0, b"")
            self._file.write(_block(1, struct.pack("=HHI", 1, 0, _SNAP_LENGTH) + options))
        self._file.flush()

    def _write_waiting(self) -> int:
        frames = []
        for interface, each in enumerate(self._sockets):
            for _ in range(_BATCH):
                try:
                    frame, ancillary, _flags, _source = each.recvmsg(_SNAP_LENGTH, 64)
                except BlockingIOError:
                    break
                except OSError as error:
                    if error.errno != errno.ENETDOWN:
                        raise
                    continue  # Said once; the kernel resumes by itself when the port comes up.
                seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
                frames.append((seconds * 10**9 + nanoseconds, interface, frame))
        for stamp, interface, frame in sorted(frames, key=lambda entry: entry[0]):
            header = struct.pack("=5I", interface, stamp >> 32, stamp & 0xFFFFFFFF, len(frame), len(frame))
            self._file.write(_block(6, header + frame))
        self._file.flush()
        self.packets += len(frames)
        return len(frames)


def every_cable(plan: Plan) -> dict[Port, str]:
    """One end of each, with its name for a capture. On a LAN that is every router's."""
    named = {}
    for segment in plan.segments:
        for port in segment.ports if segment.is_lan else segment.ports[:1]:
            node = plan.nodes[port.node].name
            named[port] = (
                f"{node} {port.name} to {', '.join(end for end in segment.link.ends if end != node)}"
            )
    return named


def calling_user() -> tuple[int, int] | None:
    """The user and group behind sudo."""
    try:
        return int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
    except (KeyError, ValueError):
        return None


def create_file(path: Path) -> IO[bytes]:
    """A new one belongs to the calling user."""
    try:
        file = path.open("xb")
    except FileExistsError:
        # It keeps its owner. With O_CREAT, even root is refused another user's file in /tmp.
        return open(os.open(path, os.O_WRONLY | os.O_TRUNC), "wb")
    if user := calling_user():
        os.fchown(file.fileno(), *user)
    return file


def _listen(device: str) -> socket.socket:
    # Protocol 0 until it is bound, or it would hear the other ports meanwhile.
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    try:
        listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    listener.bind((device, _ETH_P_ALL))
    return listener


def _block(kind: int, body: bytes) -> bytes:
    body += bytes(-len(body) % 4)
    length = struct.pack("=I", len(body) + 12)
    return struct.pack("=I", kind) + length + body + length


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("=HH", code, len(value)) + value + bytes(-len(value) % 4)
