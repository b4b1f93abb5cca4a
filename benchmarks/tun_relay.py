"""Copies packets between pairs of tun devices, whose descriptors are the arguments, until stdin closes."""

import contextlib
import os
import select
import sys


def main(handles: list[int]) -> None:
    with contextlib.suppress(PermissionError):  # Any wait for the CPU would be added to the link's delay.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    peers = {handle: handles[position ^ 1] for position, handle in enumerate(handles)}
    while 0 not in (ready := select.select([0, *handles], [], [])[0]):
        for handle in ready:
            with contextlib.suppress(OSError):  # The peer is down, so the packet is lost.
                os.write(peers[handle], os.read(handle, 65536))


if __name__ == "__main__":
    main([int(each) for each in sys.argv[1:]])
