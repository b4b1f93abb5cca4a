"""Writes what crosses a node's ports as pcapng, with no outside tool."""

import errno
import os
import select
import socket
import struct
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Self

from emulation.lab.namespace import Namespace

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
        namespace: Namespace,
        interfaces: dict[str, str],
        output: Path | IO[bytes],
        lab_is_up: Callable[[], bool],
    ) -> None:
        """`interfaces` maps each device to its name in the file."""
        self.packets = 0
        self.dropped = 0
        """Frames that came faster than they could be written. Known after `stop`."""
        self._sockets = namespace.call(lambda: [_listen(device) for device in interfaces])
        self._owns_file = isinstance(output, Path)
        self._file = _create(output) if isinstance(output, Path) else output
        self._lab_is_up = lab_is_up
        self._stopping = threading.Event()
        self._ended = threading.Event()
        self._error: OSError | None = None
        self._file.write(_block(0x0A0D0D0A, struct.pack("=IHHq", 0x1A2B3C4D, 1, 0, -1)))
        for name in interfaces.values():
            options = _option(2, name.encode()[:1000]) + _option(9, b"\x09") + _option(0, b"")
            self._file.write(_block(1, struct.pack("=HHI", 1, 0, _SNAP_LENGTH) + options))
        self._file.flush()
        threading.Thread(target=self._record, daemon=True).start()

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
        if self._error:
            raise self._error

    def _record(self) -> None:
        poller = select.poll()
        for each in self._sockets:
            poller.register(each, select.POLLIN)
        try:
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
            self._error = error
        finally:
            for each in self._sockets:
                each.close()
            self._ended.set()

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


def calling_user() -> tuple[int, int] | None:
    """The user and group behind sudo."""
    try:
        return int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
    except (KeyError, ValueError):
        return None


def _create(path: Path) -> IO[bytes]:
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
