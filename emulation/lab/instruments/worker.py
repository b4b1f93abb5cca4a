"""The sending process and the receiving process of a Player. They import little, to start quickly.

Each reads its job from standard input, says that it is ready, and works until that input closes, so neither
outlives its parent. Both write to a table in shared memory, with a row for each packet.
"""

import contextlib
import json
import mmap
import os
import select
import socket
import struct
import sys
import time
from typing import Any

STAMP = struct.Struct("!IIqI")
"""A stamp holds the flow, the packet number, the Unix time in nanoseconds and a mark.

It ends the payload, where no label can shift it.
"""
PLAIN, TRACED = 0x716F7330, 0x716F7331

COLUMNS = DUE, FLOW, ORDER, SENT, ARRIVED = range(5)
"""The columns hold 64-bit integers, and the rows go flow by flow.

DUE is in nanoseconds from the origin, and ORDER lists the rows by it.
"""

_TIMESPEC = struct.Struct("ll")
_GIVE_UP_NANOSECONDS = 10**9
_COLLECT_SECONDS = 0.02


def _send(job: dict[str, Any], table: list[memoryview]) -> None:
    if len(os.sched_getaffinity(0)) > 1:  # On one core it could starve the routers.
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    flows = [
        (socket.socket(fileno=each["socket"]), tuple(each["to"]), bytes(each["padding"]), each["first_row"])
        for each in job["flows"]
    ]
    next_trace = [0] * len(flows)
    due, flow_of, sent = table[DUE], table[FLOW], table[SENT]
    print(flush=True)
    origin = int(sys.stdin.readline() or 0)
    give_up = origin + job["end"] + _GIVE_UP_NANOSECONDS
    for count, row in enumerate(table[ORDER]):
        wait = origin + due[row] - (now := time.time_ns())
        if wait > 0 or not count % 256:
            if now > give_up or _told_to_stop(max(wait, 0) / 1e9):
                return
            now = time.time_ns()
        flow = flow_of[row]
        sender, address, padding, first_row = flows[flow]
        mark = PLAIN
        if now >= next_trace[flow]:
            mark, next_trace[flow] = TRACED, now + job["trace_every"]
        sent[row] = now
        try:
            sender.sendto(padding + STAMP.pack(flow, row - first_row, now, mark), address)
        except OSError:
            continue  # No route, or a full queue: a lost packet like any other.


def _receive(job: dict[str, Any], table: list[memoryview]) -> None:
    """The kernel stamps each packet as it arrives, so they can be collected at leisure."""
    receivers = {handle: socket.socket(fileno=handle) for handle in job["receivers"]}
    first_rows = [each["first_row"] for each in job["flows"]]
    sent, arrived = table[SENT], table[ARRIVED]
    poller = select.epoll()
    for handle in receivers:
        poller.register(handle, select.EPOLLIN)
    print(flush=True)
    stopping = False
    while not stopping:
        stopping = _told_to_stop(_COLLECT_SECONDS)
        for handle, _ in poller.poll(0, len(receivers) + 1):
            while True:
                try:
                    data, ancillary, _, _ = receivers[handle].recvmsg(2048, 64)
                    flow, number, stamp, _ = STAMP.unpack_from(data, -STAMP.size)
                    row = first_rows[flow] + number
                    if sent[row] == stamp and not arrived[row]:
                        seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
                        arrived[row] = seconds * 10**9 + nanoseconds
                except BlockingIOError:
                    break
                except (struct.error, IndexError):
                    continue  # Someone else's datagram.


def _told_to_stop(wait: float) -> bool:
    return bool(select.select([0], [], [], wait)[0])


def main(role: str) -> None:
    if line := sys.stdin.readline():
        job = json.loads(line)
        rows = job["rows"]
        cells = memoryview(mmap.mmap(job["table"], 0)).cast("q")
        table = [cells[column * rows : (column + 1) * rows] for column in COLUMNS]
        {"send": _send, "receive": _receive}[role](job, table)


if __name__ == "__main__":
    main(sys.argv[1])
