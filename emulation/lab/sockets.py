"""Opens, reads and closes the sockets that measure a lab. They have large buffers and kernel timestamps."""

import contextlib
import errno
import os
import resource
import socket
import struct
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

SO_SNDBUFFORCE = 32
IP_FREEBIND = 15
_ETH_P_ALL = 3
_SO_ATTACH_FILTER = 26
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_BUFFER_BYTES = 32_000_000


def enlarge(opened: socket.socket, forced: int, within_limit: int, size: int = _BUFFER_BYTES) -> None:
    try:
        opened.setsockopt(socket.SOL_SOCKET, forced, size)
    except PermissionError:
        opened.setsockopt(socket.SOL_SOCKET, within_limit, size)


def prepare_receiver(opened: socket.socket, size: int = _BUFFER_BYTES) -> None:
    """Makes the kernel timestamp each packet, and buffer `size` bytes of them."""
    opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    enlarge(opened, _SO_RCVBUFFORCE, socket.SO_RCVBUF, size)


def open_tap(device: str, size: int = _BUFFER_BYTES, bpf: bytes | None = None) -> socket.socket:
    """Opens a packet socket on the device. `bpf` is a struct sock_fprog that filters its frames."""
    # The protocol is 0 until the socket is bound, or it would receive from the other ports meanwhile.
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    prepare_receiver(tap, size)
    if bpf:
        tap.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, bpf)
    tap.bind((device, _ETH_P_ALL))
    return tap


def waiting_frames(tap: socket.socket, snap_length: int) -> Iterator[tuple[int, int, bytes]]:
    """Yields the Unix time in nanoseconds, the PACKET_* type and the bytes of each frame that is queued."""
    while True:
        try:
            frame, ancillary, _, (_, _, direction, *_) = tap.recvmsg(snap_length, 64)
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno != errno.ENETDOWN:
                raise
            continue  # The kernel reports this once, and resumes by itself when the port comes up.
        seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
        yield seconds * 10**9 + nanoseconds, direction, frame


def close_taps(taps: Iterable[socket.socket]) -> None:
    # Closing a packet socket waits out an RCU grace period, so let them all wait together.
    # A program that is exiting refuses new threads, and closes them anyway.
    with contextlib.suppress(RuntimeError), ThreadPoolExecutor(32) as pool:
        pool.map(socket.socket.close, taps)


def allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count + len(os.listdir("/proc/self/fd")) + 256
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(max(soft, wanted), hard), hard))
