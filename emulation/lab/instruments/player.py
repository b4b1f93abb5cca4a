"""Plays UDP flows between the nodes of a lab, and records each packet."""

import contextlib
import json
import mmap
import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from emulation.lab.instruments import worker
from emulation.lab.instruments.wiretap import Wiretap
from emulation.lab.instruments.worker import ARRIVED, COLUMNS, DUE, FLOW, ORDER, SENT, STAMP
from emulation.lab.lab import Lab
from emulation.lab.sockets import IP_FREEBIND, SO_SNDBUFFORCE, allow_files, enlarge, prepare_receiver
from emulation.traffic.flow import HEADERS, Flow, departures
from emulation.traffic.records import Packets, PathSample
from qosd.base.errors import UserError
from qosd.base.units import format_fraction, format_time

MOST_PACKETS = 20_000_000

_SO_MEMINFO = 55
_LEAD_SECONDS = 0.02
_LATE_SECONDS = 0.005
_LATE_SHARE = 0.01
_STALL_SECONDS = 0.05
_TRACE_SECONDS = 0.05
_TRACES_A_SECOND = 400


class Player:
    """Sends and receives UDP flows in a lab, once `start` is called.

    Leaving its `with` block stops the traffic, and the records stay.
    """

    def __init__(self, lab: Lab, flows: Sequence[Flow]) -> None:
        check_volume(flows)
        self.origin = 0.0
        """The flows' times count from this Unix time."""
        self._flows = list(flows)
        self._numbers = {flow.name: number for number, flow in enumerate(flows)}
        self._receivers: dict[tuple[str, int], socket.socket] = {}
        self._workers: list[subprocess.Popen[bytes]] = []
        self._overflowed = 0
        self._stopped: float | None = None
        allow_files(2 * len(flows))
        with contextlib.ExitStack() as self._resources:
            job = self._make_table()
            job["flows"] = [self._connect(lab, number) for number in range(len(flows))]
            job["receivers"] = [each.fileno() for each in self._receivers.values()]
            self._start_workers(job)
            self._resources = self._resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self.origin = time.time() + _LEAD_SECONDS
        _tell(self._workers[0], self._origin_ns)

    @property
    def now(self) -> float:
        return time.time() - self.origin

    def finish(self, linger: float = 0.3) -> None:
        """Waits for the last packet to leave, and `linger` seconds more for it to arrive."""
        self._workers[0].wait()
        time.sleep(linger)
        self.stop()
        if any(process.returncode for process in self._workers):
            raise UserError("a traffic process died, so its packets were not counted")

    def stop(self) -> None:
        if self._stopped is None:
            self._stopped = self.now
            for receiver in self._receivers.values():
                self._overflowed += struct.unpack(
                    "9I", receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                )[8]
            self._resources.close()

    def packets(self, flow: str) -> Packets:
        """Returns the flow's packets so far. While it plays, the newest may only seem to be lost."""
        number = self._numbers[flow]
        rows = self._table[:, self._first_rows[number] : self._first_rows[number + 1]]
        rows = rows[:, : np.count_nonzero(rows[SENT])].copy()
        arrived = np.where(rows[ARRIVED], (rows[ARRIVED] - self._origin_ns) / 1e9, np.nan)
        return Packets((rows[SENT] - self._origin_ns) / 1e9, arrived)

    def paths(self, flow: str, wiretap: Wiretap) -> list[PathSample]:
        """Returns the nodes that each traced packet crossed, if it arrived."""
        number = self._numbers[flow]
        rows = self._table[:, self._first_rows[number] : self._first_rows[number + 1]]
        return [
            PathSample((stamp - self._origin_ns) / 1e9, (self._flows[number].source, *nodes))
            for packet, stamp, nodes in wiretap.traced_packets(number)
            if packet < rows.shape[1] and rows[SENT, packet] == stamp and rows[ARRIVED, packet]
            if nodes[-1] == self._flows[number].target
        ]

    def problems(self) -> list[str]:
        """Says where the sender or the receiver could not keep up. Call it after `stop`."""
        due, sent = self._table[DUE], self._table[SENT]
        late = (sent - self._origin_ns - due)[sent > 0] / 1e9
        found = []
        if unsent := np.count_nonzero((sent == 0) & (due / 1e9 < (self._stopped or 0) - _STALL_SECONDS)):
            found.append(f"the sender could not keep up: {unsent:,} packets were never sent")
        if len(late) and (
            (share := np.mean(late > _LATE_SECONDS)) > _LATE_SHARE or late.max() > _STALL_SECONDS
        ):
            found.append(
                f"the sender could not keep up: {format_fraction(float(share))} of the packets left over "
                f"{format_time(_LATE_SECONDS)} late, and the worst {format_time(late.max())}"
            )
        if self._overflowed:
            found.append(
                f"the receiver could not keep up: {self._overflowed:,} packets arrived but count as lost"
            )
        return found

    @property
    def _origin_ns(self) -> int:
        return round(self.origin * 1e9)

    def _make_table(self) -> dict[str, Any]:
        times = [departures(flow) for flow in self._flows]
        counts = np.array([len(each) for each in times], dtype=np.int64)
        self._first_rows: list[int] = [0, *np.cumsum(counts).tolist()]
        rows = self._first_rows[-1]
        handle = os.memfd_create("qoslab-traffic")
        self._resources.callback(os.close, handle)
        os.ftruncate(handle, 8 * len(COLUMNS) * max(rows, 1))
        cells = np.frombuffer(mmap.mmap(handle, 0), np.int64, len(COLUMNS) * rows)
        self._table = cells.reshape(len(COLUMNS), rows)
        self._table[DUE] = np.concatenate([[], *times]) * 1e9
        self._table[FLOW] = np.repeat(np.arange(len(times)), counts)
        self._table[ORDER] = np.argsort(self._table[DUE], kind="stable")
        return {
            "table": handle,
            "rows": rows,
            "end": int(self._table[DUE].max(initial=0)),
            "trace_every": round(1e9 * max(_TRACE_SECONDS, len(times) / _TRACES_A_SECOND)),
        }

    def _connect(self, lab: Lab, number: int) -> dict[str, Any]:
        flow = self._flows[number]
        receiver = self._receivers.get((flow.target, flow.port)) or self._open(lab, flow.target, flow.port)
        prepare_receiver(receiver)
        address = receiver.getsockname()[:2]
        self._receivers[flow.target, address[1]] = receiver
        sender = self._open(lab, flow.source, 0)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, flow.dscp << 2)
        # A packet counts against its socket for as long as it waits in a queue.
        enlarge(sender, SO_SNDBUFFORCE, socket.SO_SNDBUF)
        return {
            "socket": sender.fileno(),
            "to": address,
            "padding": flow.size - HEADERS - STAMP.size,
            "first_row": self._first_rows[number],
        }

    def _open(self, lab: Lab, node: str, port: int) -> socket.socket:
        opened = lab.call(
            node, lambda: socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        )
        self._resources.enter_context(opened)
        opened.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # Its link may be down for now.
        try:
            opened.bind((lab.address(node), port))
        except OSError as error:
            raise UserError(f"cannot use UDP port {port} on {node!r}: {error.strerror}") from None
        return opened

    def _start_workers(self, job: dict[str, Any]) -> None:
        senders = [each["socket"] for each in job["flows"]]
        self._resources.callback(self._end_workers)
        for role, handles in (("send", senders), ("receive", job["receivers"])):
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", worker.__file__, role],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[job["table"], *handles],
                start_new_session=True,
            )
            self._workers.append(process)
            _tell(process, job)
        if not all(process.stdout and process.stdout.readline() for process in self._workers):
            raise UserError("a traffic process did not start")

    def _end_workers(self) -> None:
        for process in self._workers:
            process.communicate()


def check_volume(flows: Sequence[Flow]) -> None:
    if sum(flow.time_on / flow.spacing for flow in flows) > MOST_PACKETS:
        raise UserError(f"this traffic is over {MOST_PACKETS:,} packets; lower its rate or its duration")


def _tell(process: "subprocess.Popen[bytes]", message: object) -> None:
    assert process.stdin
    process.stdin.write(json.dumps(message).encode() + b"\n")
    process.stdin.flush()
