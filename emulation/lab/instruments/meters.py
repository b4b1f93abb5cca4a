"""Samples the kernel's counters during a run: the bytes that each port sends, and how busy the CPUs are."""

import contextlib
import threading
import time
from typing import IO, Self

import numpy as np

from emulation.lab.lab import Lab
from emulation.plan.plan import Port
from emulation.traffic.records import LinkCounter

SENT_BYTES = 9  # The column of /proc/net/dev.
_IDLE_TICKS = slice(3, 5)
_SAMPLES_AN_INTERVAL = 2
_BUSY_SECONDS = 1.0
_TOO_BUSY = 0.95


class Meters:
    """Samples inside a `with` block."""

    def __init__(self, lab: Lab, interval: float) -> None:
        self._lab = lab
        self._period = interval / _SAMPLES_AN_INTERVAL
        self._nodes = lab.plan.routers + lab.plan.hosts
        self._files: dict[str, IO[bytes]] = {}
        self._sent: dict[Port, list[tuple[float, int]]] = {
            port: [] for node in self._nodes for port in node.ports
        }
        self._ticks: list[tuple[float, int, int]] = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_sampling, daemon=True)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as opened:
            for node in self._nodes:
                self._files[node.key] = opened.enter_context(self._lab.call(node.name, open_counters))
            self._sample()
            self._thread.start()
            self._opened = opened.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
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

    def _keep_sampling(self) -> None:
        while not self._stopping.wait(self._period):
            self._sample()
        self._sample()

    def _sample(self) -> None:
        for node in self._nodes:
            file = self._files[node.key]
            file.seek(0)
            now = time.time()
            rows = [line.replace(":", " ").split() for line in file.read().decode().splitlines()[2:]]
            sent = {row[0]: int(row[SENT_BYTES]) for row in rows}
            for port in node.ports:
                self._sent[port].append((now, sent[port.name]))
        with open("/proc/stat") as stat:
            ticks = [int(word) for word in stat.readline().split()[1:9]]
        self._ticks.append((time.time(), sum(ticks[_IDLE_TICKS]), sum(ticks)))


def open_counters() -> IO[bytes]:
    return open("/proc/thread-self/net/dev", "rb", buffering=0)
