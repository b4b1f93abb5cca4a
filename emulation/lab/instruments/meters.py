"""Samples the kernel's counters during a run: the bytes that each port sends, and how busy the CPUs are."""

import contextlib
import time
from typing import IO, Self

import numpy as np

from emulation.lab.instruments.periodic import Periodic
from emulation.lab.lab import Lab
from emulation.plan.plan import LabPort, Node
from emulation.traffic.records import LinkCounter

_SENT_BYTES = 9  # The column of /proc/net/dev.
_IDLE_TICKS = slice(3, 5)
_SAMPLES_AN_INTERVAL = 2
_BUSY_SECONDS = 1.0
_TOO_BUSY = 0.95


class Meters:
    """Samples the ports' byte counters and the CPU load for as long as its `with` block lasts."""

    def __init__(self, lab: Lab, interval: float) -> None:
        self._lab = lab
        self._nodes = lab.plan.routers + lab.plan.hosts
        self._files: dict[str, IO[bytes]] = {}
        self._sent: dict[LabPort, list[tuple[float, int]]] = {
            port: [] for node in self._nodes for port in node.ports
        }
        self._ticks: list[tuple[float, int, int]] = []
        self._thread = Periodic(interval / _SAMPLES_AN_INTERVAL, self._sample)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as opened:
            for node in self._nodes:
                self._files[node.key] = opened.enter_context(self._lab.call(node.name, open_counters))
            self._sample()
            self._thread.start()
            self._opened = opened.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.stop()
        self._opened.close()

    def links(self, origin: float) -> list[LinkCounter]:
        counters = []
        for port, samples in self._sent.items():
            times, totals = np.array(samples, dtype=np.float64).T
            counters.append(
                LinkCounter(port.link, self._lab.plan.nodes[port.node].name, times - origin, totals)
            )
        return counters

    def problems(self) -> list[str]:
        times, idle, total = np.array(self._ticks, dtype=np.float64).T
        edges = np.arange(times[0], times[-1], _BUSY_SECONDS)
        busy = 1 - np.diff(np.interp(edges, times, idle)) / np.diff(np.interp(edges, times, total))
        if seconds := np.count_nonzero(busy > _TOO_BUSY):
            return [f"the machine was too busy: over {_TOO_BUSY:.0%} of its CPU was used for {seconds} s"]
        return []

    def _sample(self) -> None:
        for node in self._nodes:
            now = time.time()
            for port, sent in bytes_sent(node, self._files[node.key]).items():
                self._sent[port].append((now, sent))
        with open("/proc/stat") as stat:
            ticks = [int(word) for word in stat.readline().split()[1:9]]
        self._ticks.append((time.time(), sum(ticks[_IDLE_TICKS]), sum(ticks)))


def open_counters() -> IO[bytes]:
    return open("/proc/thread-self/net/dev", "rb", buffering=0)


def bytes_sent(node: Node, counters: IO[bytes]) -> dict[LabPort, int]:
    """Reads each port's total from the file that `open_counters` opened inside the node."""
    counters.seek(0)
    rows = (line.replace(":", " ").split() for line in counters.read().decode().splitlines()[2:])
    sent = {row[0]: int(row[_SENT_BYTES]) for row in rows}
    return {port: sent[port.name] for port in node.ports if port.name in sent}
