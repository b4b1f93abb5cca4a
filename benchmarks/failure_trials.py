"""Measures outages: builds a lab for each case and variant, fails it, and counts the packets lost.

The labs of a few cases are up side by side. In each round they are measured one at a time while the others
idle, and only then are they all restored, so that they share the wait and disturb no measurement.
"""

import os
import random
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from failure_cases import CASES, EDGE, Case, Stream, Trial
from failure_injection import Failure
from msgspec.structs import replace

from emulation.lab.instruments.player import Player
from emulation.lab.lab import Lab
from emulation.topology.model import Daemon, Topology
from emulation.traffic.flow import Flow
from qosd.base.errors import UserError
from qosd.cli.output import note


class Variant(NamedTuple):
    title: str
    daemon: Daemon
    rest: float
    """The lab rests for this many seconds between converging and the next failure."""
    recovery: bool = True


# FRR and BIRD hold back a second LSA for 5 s (MinLSInterval).
VARIANTS = {
    "qosd": Variant("qosd", "qosd", 2.0),
    "off": Variant("qosd, recovery off", "qosd", 2.0, recovery=False),
    "frr": Variant("FRR", "frr", 5.5),
    "bird": Variant("BIRD", "bird", 5.5),
}

_PACKETS_A_SECOND = 1000
_FRAME_BYTES = 100
_PORT = 5000
_MOST_ROUTERS = 130
_START_SECONDS = 180
_CONVERGE_SECONDS = 60
_STREAM_SECONDS = 120
_LEAD_SECONDS = 0.1
_WATCH_START_SECONDS = 1.0  # Fast detection begins within this time of the first packet.
_QUIET_SECONDS = 0.8
_TAIL_SECONDS = 0.4


class Result(NamedTuple):
    case: str
    variant: str
    outage: float
    """The worst stream lost the packets of this many seconds."""


def measure(cases: Sequence[str], variants: Sequence[str], trials: int) -> Iterator[Result]:
    for batch in _batches(cases, variants):
        with ExitStack() as resources:
            batch.sort(key=lambda pair: VARIANTS[pair[1]].rest)
            runs = [resources.enter_context(_LabRun(case, variant)) for case, variant in batch]
            for number in range(trials):
                for run in _running(runs):
                    with run.ending_on_error():
                        run.restore() if number else run.start()
                for run in _running(runs[::-1]):  # Those with the longest rest begin it first.
                    with run.ending_on_error():
                        run.wait_ready(_CONVERGE_SECONDS if number else _START_SECONDS)
                for run in _running(runs):
                    with run.ending_on_error():
                        yield run.measure(number)
                        if len(runs) > 1:
                            run.wait_idle()


def _batches(cases: Sequence[str], variants: Sequence[str]) -> Iterator[list[tuple[str, str]]]:
    """Yields the pairs of case and variant whose labs are up together."""
    batch: list[tuple[str, str]] = []
    for name in cases:
        pairs = [(name, each) for each in variants if each != "bird" or CASES[name].with_bird]
        if CASES[name].alone:
            yield from ([pair] for pair in pairs)
            continue
        if sum(len(CASES[case].topology.routers) for case, _ in batch + pairs) > _MOST_ROUTERS:
            yield batch
            batch = []
        batch += pairs
    yield batch


class _LabRun(ExitStack):
    """Holds the lab of one case and variant through all its trials."""

    _lab: Lab
    _failure: Failure

    def __init__(self, case: str, variant: str) -> None:
        super().__init__()
        self.ended = False
        self._names = case, variant
        self._case, self._variant = CASES[case], VARIANTS[variant]
        self._rested_at = 0.0

    def __str__(self) -> str:
        return ", ".join(self._names)

    @contextmanager
    def ending_on_error(self) -> Iterator[None]:
        try:
            yield
        except (UserError, subprocess.CalledProcessError) as error:
            note(f"{self}: the remaining trials are left out: {error} {getattr(error, 'stderr', '')}")
            self.ended = True
            self.close()

    def start(self) -> None:
        topology = _with_variant(self._case.topology, self._variant)
        name = "-".join((*self._names, str(os.getpid())))
        self._lab = self.enter_context(Lab.up(topology, name, wait=False, timeout=_START_SECONDS))
        self._case.setup.install(self._lab, self)

    def restore(self) -> None:
        self._failure.restore(self._lab)
        self._case.setup.repair(self._lab)

    def wait_ready(self, timeout: float) -> None:
        self._case.setup.wait_ready(self._lab, timeout)
        self._lab.wait_converged(timeout)
        self._rested_at = time.monotonic() + self._variant.rest

    def measure(self, number: int) -> Result:
        trial = self._case.trials[number % len(self._case.trials)]
        self._failure = trial.failure
        time.sleep(max(0, self._rested_at - time.monotonic()) + self._case.random_phase * random.random())
        lost, remarks = _run_trial(self._lab, self._case, trial)
        note(f"{self}: {max(lost)} ms (lost by stream: {lost}; {'; '.join(remarks)})")
        return Result(*self._names, max(lost) / _PACKETS_A_SECOND)

    def wait_idle(self) -> None:
        """Echoes go on for seconds after the streams, and would take CPU from the next lab's trial."""
        deadline = time.monotonic() + _CONVERGE_SECONDS
        while any(_sends_echoes(self._lab, each.name) for each in self._lab.plan.topology.routers):
            if time.monotonic() > deadline:
                raise UserError("its echoes go on without traffic")
            time.sleep(0.25)


def _sends_echoes(lab: Lab, router: str) -> bool:
    try:
        return any(each["echo"] == "up" for each in lab.show(router, "backup")["backups"])
    except UserError:  # The router is dead, or is not qosd.
        return False


def _running(runs: list[_LabRun]) -> list[_LabRun]:
    return [run for run in runs if not run.ended]


def _with_variant(topology: Topology, variant: Variant) -> Topology:
    return replace(
        topology,
        routers=tuple(
            router if router.name == EDGE else replace(router, daemon=variant.daemon)
            for router in topology.routers
        ),
        recovery=replace(topology.recovery, enabled=variant.recovery),
    )


def _run_trial(lab: Lab, case: Case, trial: Trial) -> tuple[list[int], list[str]]:
    """Returns how many packets each stream lost, in however many gaps, and remarks on the measurement."""
    with ExitStack() as resources:
        fail = trial.failure.arm(lab, resources)
        streams = resources.enter_context(_Streams(lab, trial.streams))
        crossed = _packets_through(lab, trial.failure)
        streams.start()
        started_at = streams.wait_lossless(_WATCH_START_SECONDS, _LEAD_SECONDS)
        if _packets_through(lab, trial.failure) - crossed < _LEAD_SECONDS * _PACKETS_A_SECOND:
            raise UserError("no stream crosses what is about to fail")
        failed_at = streams.now
        fail()
        failing = streams.now - failed_at
        # Judging convergence takes CPU, so that waits until the streams have been back for a while.
        streams.wait_lossless(failed_at, _QUIET_SECONDS)
        trial.failure.wait_converged(lab, _CONVERGE_SECONDS)
        ended_at = streams.wait_lossless(streams.now, _TAIL_SECONDS)
    remarks = [f"failing took {failing * 1000:.1f} ms", f"watched for {ended_at - failed_at:.1f} s"]
    return streams.lost(started_at, ended_at), remarks + [f"warning: {each}" for each in streams.problems()]


def _packets_through(lab: Lab, failure: Failure) -> int:
    namespaces = lab.require_one_machine("this benchmark").namespaces
    return sum(
        int(
            Path(
                f"/proc/{namespaces[port.node].pid}/root/sys/class/net/{port.name}/statistics", name
            ).read_text()
        )
        for port in failure.ports(lab)
        for name in ("rx_packets", "tx_packets")
    )


class _Streams(Player):
    """Plays the numbered streams of one trial."""

    def __init__(self, lab: Lab, streams: Sequence[Stream]) -> None:
        self._names = [str(number) for number in range(len(streams))]
        # A packet that is older than this has arrived or is lost. A detour can cross a link twice.
        self._transit = 0.06 + 2 * sum(link.delay for link in lab.plan.topology.links)
        readdressed = Lab.attach(lab.name)
        flows = []
        for name, stream in zip(self._names, streams, strict=True):
            flow = Flow(
                name=name,
                source=stream.source,
                target=stream.targets[0],
                rate=8 * _FRAME_BYTES * _PACKETS_A_SECOND,
                size=_FRAME_BYTES,
                port=_PORT,
                stop=_STREAM_SECONDS,
            )
            # An empty flow opens a receiver at each further target, which records any flow's packets.
            flows += [
                flow,
                *(replace(flow, name=f"{name} {to}", target=to, stop=0) for to in stream.targets[1:]),
            ]
            for target in stream.targets:
                readdressed.plan.node(target).address = stream.address or lab.address(target)
        super().__init__(readdressed, flows)

    def lost(self, start: float, stop: float) -> list[int]:
        return [self.packets(name).between(start, stop).lost for name in self._names]

    def wait_lossless(self, earliest: float, length: float) -> float:
        """Waits for `length` seconds without loss after `earliest`, and returns the time at their end."""
        time.sleep(max(0, earliest + length + self._transit - self.now))
        while (end := self.now - self._transit) < min(earliest + _CONVERGE_SECONDS, _STREAM_SECONDS):
            if not any(self.lost(end - length, end)):
                return end
            time.sleep(0.1)
        raise UserError(f"a stream was still losing packets after {end - earliest:.0f} s")
