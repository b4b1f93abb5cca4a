"""Writes what crosses a lab's ports as pcapng, with no outside tool."""

import contextlib
import itertools
import os
import select
import struct
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Protocol, Self

from emulation.lab.namespace import Namespace
from emulation.lab.sockets import allow_files, close_taps, open_tap, waiting_frames
from emulation.plan.plan import LabPlan, LabPort
from emulation.traffic.pcapng import SNAP_LENGTH, PcapngWriter
from packets.bfd import is_echo_frame
from qosd.base.errors import UserError

_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_BUFFER_BYTES = 16_000_000
_BATCH = 256

TappedFrame = tuple[int, int, bytes]
"""A frame is its time in nanoseconds, the position of its port among those tapped, and its bytes."""


class Taps(Protocol):
    """Taps receive the frames of some ports, from the moment they are made."""

    def read(self) -> list[TappedFrame] | None:
        """Waits briefly for frames. Returns None once the lab has ended."""

    def finish(self) -> tuple[list[TappedFrame], int]:
        """Returns the remaining frames, and the number that came faster than they were read."""

    def close(self) -> None: ...


class PacketSockets:
    """Taps ports on this machine, with one packet socket for each."""

    def __init__(
        self, namespaces: Mapping[str, Namespace], ports: Sequence[LabPort], lab_is_up: Callable[[], bool]
    ) -> None:
        allow_files(len(ports))
        with contextlib.ExitStack() as opened:
            self._sockets = [
                opened.enter_context(namespaces[port.node].call(partial(open_tap, port.name, _BUFFER_BYTES)))
                for port in ports
            ]
            opened.pop_all()
        self._lab_is_up = lab_is_up
        self._poller = select.poll()
        for each in self._sockets:
            self._poller.register(each, select.POLLIN)

    def read(self) -> list[TappedFrame] | None:
        # The sockets keep the namespace alive, so they must not outlast the lab.
        if not self._lab_is_up():
            return None
        self._poller.poll(50)
        return self._waiting()

    def finish(self) -> tuple[list[TappedFrame], int]:
        counts = (each.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8) for each in self._sockets)
        dropped = sum(struct.unpack("II", each)[1] for each in counts)
        frames: list[TappedFrame] = []
        for _ in range(_BUFFER_BYTES // SNAP_LENGTH):  # Bounded, as traffic may still be coming.
            frames += (batch := self._waiting())
            if len(batch) < _BATCH:
                break
        return frames, dropped

    def close(self) -> None:
        close_taps(self._sockets)

    def _waiting(self) -> list[TappedFrame]:
        return [
            (stamp, position, frame)
            for position, each in enumerate(self._sockets)
            for stamp, _, frame in itertools.islice(waiting_frames(each, SNAP_LENGTH), _BATCH)
        ]


class Capture:
    """Writes frames to a file in the background, until `stop` is called or the lab ends."""

    def __init__(
        self,
        tap: Callable[[list[LabPort]], Taps],
        ports: Mapping[LabPort, str],
        output: Path | IO[bytes],
        *,
        echoes: bool = False,
    ) -> None:
        """`ports` maps each port to its interface name in the file. Only `echoes` keeps BFD Echo packets."""
        self._echoes = echoes
        self.packets = 0
        self.dropped = 0
        """This many frames came faster than they could be written. It is known after `stop`."""
        with contextlib.ExitStack() as opened:
            self._taps = opened.enter_context(contextlib.closing(tap(list(ports))))
            self._file = create_file(output) if isinstance(output, Path) else output
            opened.pop_all()
        self._owns_file = isinstance(output, Path)
        self._stopping = threading.Event()
        self._ended = threading.Event()
        self.error: OSError | UserError | None = None
        """This error ended the capture early. `stop` raises it."""
        threading.Thread(target=self._record, args=[list(ports.values())], daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def wait(self, seconds: float | None = None) -> bool:
        """Returns True if the capture ends by itself within that time."""
        return self._ended.wait(seconds)

    def stop(self) -> None:
        self._stopping.set()
        self._ended.wait()
        if self._owns_file:
            self._file.close()
        if self.error:
            raise self.error

    def _record(self, names: list[str]) -> None:
        try:
            writer = PcapngWriter(self._file, names)
            self._file.flush()
            while not self._stopping.is_set() and (frames := self._taps.read()) is not None:
                self._write(writer, frames)
            frames, self.dropped = self._taps.finish()
            self._write(writer, frames)
        except (OSError, UserError) as error:
            self.error = error
        finally:
            self._taps.close()
            self._ended.set()

    def _write(self, writer: PcapngWriter, frames: list[TappedFrame]) -> None:
        frames = [each for each in frames if self._echoes or not is_echo_frame(each[2])]
        for frame in sorted(frames, key=lambda each: each[0]):
            writer.write(*frame)
        self._file.flush()
        self.packets += len(frames)


def every_cable(plan: LabPlan) -> dict[LabPort, str]:
    """Returns one port of each cable, with its name for a capture. On a LAN these are the routers' ports."""
    named = {}
    for segment in plan.segments:
        for port in segment.ports if segment.is_lan else segment.ports[:1]:
            node = plan.nodes[port.node].name
            named[port] = (
                f"{node} {port.name} to {', '.join(end for end in segment.link.ends if end != node)}"
            )
    return named


def calling_user() -> tuple[int, int] | None:
    """Returns the user and group that ran sudo, if any."""
    try:
        return int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
    except (KeyError, ValueError):
        return None


def create_file(path: Path) -> IO[bytes]:
    """Opens a file for writing. A new file belongs to the user who ran sudo."""
    try:
        file = path.open("xb")
    except FileExistsError:
        # It keeps its owner. With O_CREAT, even root is refused another user's file in /tmp.
        return open(os.open(path, os.O_WRONLY | os.O_TRUNC), "wb")
    if user := calling_user():
        os.fchown(file.fileno(), *user)
    return file
