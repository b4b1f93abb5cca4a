"""One process that delays frames for all of a lab's links, on kernels without netem.

It reads each frame from a port's tap and writes it back when it is due. As with netem, jitter is uniform
and drawn for each frame, so it can reorder them.
"""

import contextlib
import gc
import heapq
import itertools
import os
import random
import select
import socket
import struct
import subprocess
import sys
import time
from dataclasses import dataclass

from qosd.base.errors import UserError

_ORDER = struct.Struct("Idd")
_READ_BATCH = 16
_MOST_BYTES = 64_000_000
"""At most this many bytes are in flight on one port."""


class DelayLine:
    """Starts the delay process, and passes the supervisor's settings to it."""

    def __init__(self) -> None:
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen([sys.executable, "-m", __name__], stdin=theirs.fileno())

    def set(self, port: int, delay: float, jitter: float, tap: int | None = None) -> None:
        """The first call for a port hands over its tap."""
        with contextlib.suppress(ConnectionError):
            socket.send_fds(self._orders, [_ORDER.pack(port, delay, jitter)], [] if tap is None else [tap])
            if self._orders.recv(1):
                return
        raise UserError("the delay line has died; start the lab again")

    def has_died(self) -> bool:
        return self._process.poll() is not None


@dataclass(slots=True)
class _Tap:
    handle: int
    delay: float = 0.0
    jitter: float = 0.0
    held: int = 0


class _Loop:
    def __init__(self, orders: socket.socket) -> None:
        self._orders = orders
        self._by_port: dict[int, _Tap] = {}
        self._by_handle: dict[int, _Tap] = {}
        self._frames: list[tuple[float, int, _Tap, bytes]] = []
        self._serial = itertools.count()
        self._poller = select.epoll()
        self._poller.register(orders, select.EPOLLIN)

    def run(self) -> None:
        """Forwards frames until the supervisor is gone."""
        while True:
            # epoll rounds a timeout up to a millisecond; select on it does not.
            if select.select([self._poller], [], [], self._send_due())[0]:
                for handle, _ in self._poller.poll(0):
                    if handle in self._by_handle:
                        self._receive(self._by_handle[handle])
                    elif not self._take_order():
                        return

    def _send_due(self) -> float | None:
        """Sends the frames that are due, and returns the time until the next one."""
        while self._frames:
            if (wait := self._frames[0][0] - time.monotonic()) > 0:
                return wait
            _, _, tap, frame = heapq.heappop(self._frames)
            tap.held -= len(frame)
            with contextlib.suppress(OSError):  # Someone has set the tap down: the frame is lost.
                os.write(tap.handle, frame)
        return None

    def _receive(self, tap: _Tap) -> None:
        for _ in range(_READ_BATCH):
            try:
                frame = os.read(tap.handle, 65536)
            except BlockingIOError:
                return
            except OSError:  # Someone has deleted the tap.
                self._poller.unregister(tap.handle)
                return
            if tap.held < _MOST_BYTES:
                tap.held += len(frame)
                due = time.monotonic() + tap.delay + tap.jitter * (2 * random.random() - 1)
                heapq.heappush(self._frames, (due, next(self._serial), tap, frame))

    def _take_order(self) -> bool:
        order, handles, _, _ = socket.recv_fds(self._orders, _ORDER.size, 1)
        if not order:
            return False
        port, delay, jitter = _ORDER.unpack(order)
        for handle in handles:
            self._by_port[port] = self._by_handle[handle] = _Tap(handle)
            self._poller.register(handle, select.EPOLLIN)
        self._by_port[port].delay, self._by_port[port].jitter = delay, jitter
        self._orders.send(b".")
        return True


def main() -> None:
    # Any wait for the CPU would be added to the link's delay.
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    except PermissionError:
        with contextlib.suppress(PermissionError):
            os.nice(-20)
    gc.disable()
    _Loop(socket.socket(fileno=sys.stdin.fileno())).run()


if __name__ == "__main__":
    main()
