"""What a large lab costs under qosd, FRR and BIRD: time to converge, memory and idle CPU.

sudo .venv/bin/python benchmarks/scale.py [--daemons qosd frr] [--cases grid externals class large] [--json]

grid       the topology as `qoslab up` starts it, with measurement and recovery on
externals  one router announces 10,000 static routes, then 100,000, and another installs them
class      the grid with one traffic class, under qosd alone
large      250 qosd routers converge, hold every adjacency, and recover from a failure
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

from emulation.lab.lab import Lab
from emulation.lab.launcher import START_VARIABLE
from emulation.topology.model import Daemon, External, Link, Router, Topology
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError
from qosd.base.units import Rate
from qosd.cli.output import note, print_json, print_table
from qosd.config.settings import TrafficClass

Figures = dict[str, float]

DAEMONS: dict[str, tuple[Daemon, str]] = {
    "qosd": ("qosd", "fork"),
    "qosd-exec": ("qosd", "exec"),
    "frr": ("frr", "fork"),
    "bird": ("bird", "fork"),
}
REFERENCE = "frr"
PATIENCE = 600
EXTERNALS_PATIENCE = 90
SETTLE = 15  # Probes and backups have reached their idle pace by then, and so have FRR's timers.
VIDEO = TrafficClass(name="video", dscp=34, bandwidth=Rate(4_000_000))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--daemons", nargs="+", choices=DAEMONS, default=list(DAEMONS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["grid", "externals"])
    parser.add_argument("--topology", default="grid:10x10", help="of the cases grid and class")
    parser.add_argument("--idle", type=float, default=20, help="seconds over which idle CPU is measured")
    parser.add_argument(
        "--routes", type=int, nargs="+", default=[10_000, 100_000], help="of the case externals"
    )
    parser.add_argument("--large", default="grid:10x25", help="the topology of the case large")
    parser.add_argument("--hello", type=int, default=2, help="its Hello interval; four make a dead one")
    parser.add_argument("--hold", type=float, default=300, help="seconds for which it must hold")
    parser.add_argument("--runs", type=int, default=1, help="the daemons take turns; the medians are shown")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    samples: dict[str, dict[str, dict[str, list[float]]]] = {}
    failed = False
    for case in options.cases:
        measure, daemons = CASES[case]
        for daemon in [each for each in options.daemons if each in daemons] * options.runs:
            figures = samples.setdefault(case, {}).setdefault(daemon, {})
            try:
                for name, value in measure(daemon, options):
                    note(f"{case}, {daemon}, {name}: {value:.3g}")
                    figures.setdefault(name, []).append(value)
            except UserError as error:
                note(f"{case}, {daemon}: {error}")
                failed = True
    results = {
        case: {daemon: medians(figures) for daemon, figures in by_daemon.items()}
        for case, by_daemon in samples.items()
    }
    if options.json:
        print_json(results)
    else:
        for case, by_daemon in results.items():
            print_case(case, by_daemon)
    return int(failed)


def medians(samples: dict[str, list[float]]) -> Figures:
    return {name: statistics.median(values) for name, values in samples.items()}


def print_case(case: str, by_daemon: dict[str, Figures]) -> None:
    def cell(daemon: str, name: str) -> str | None:
        if (value := by_daemon[daemon].get(name)) is None:
            return None
        reference = by_daemon.get(REFERENCE, {}).get(name)
        return f"{value:.3g}" + (f" ({value / reference:.2f}x)" if reference and daemon != REFERENCE else "")

    names = dict.fromkeys(name for figures in by_daemon.values() for name in figures)
    print_table(
        [case.upper(), *by_daemon], [[name, *(cell(each, name) for each in by_daemon)] for name in names]
    )


# The cases. Each yields its figures as it gets them.

Measured = Iterator[tuple[str, float]]


def measure_grid(
    daemon: str, options: argparse.Namespace, classes: tuple[TrafficClass, ...] = ()
) -> Measured:
    topology = load_topology(options.topology)
    with started(replace(topology, classes=classes or topology.classes), daemon) as (lab, figures):
        yield from figures.items()
        if options.idle:
            time.sleep(SETTLE)
            yield from at_rest(lab, options.idle)


def measure_class(daemon: str, options: argparse.Namespace) -> Measured:
    return measure_grid(daemon, options, (VIDEO,))


def measure_externals(daemon: str, options: argparse.Namespace) -> Measured:
    """Times are counted from the start of both daemons, when the routes are already in the first kernel."""
    topology = Topology(
        name="externals",
        routers=(Router(name="a"), Router(name="b")),
        links=(Link(ends=("a", "b")),),
        externals=(External(router="a", source="static"),),
    )
    for count in options.routes:
        with started(topology, daemon) as (lab, _):
            goal = kernel_routes(lab, "b") + count
            for name in "ab":
                lab.fail_node(name)
            prefixes = (f"2001:db8:{0x100 + (n >> 16):x}:{n & 0xFFFF:x}::/64" for n in range(count))
            script = "".join(f"route add unreachable {prefix}\n" for prefix in prefixes)
            lab.run("a", ["ip", "-6", "-batch", "-"], input=script, check=True)
            begun = time.monotonic()
            for name in "ab":
                lab.restore_node(name)
            while (held := kernel_routes(lab, "b")) < goal:
                if time.monotonic() - begun > EXTERNALS_PATIENCE:
                    raise UserError(f"{goal - held:,} of {count:,} are missing after {EXTERNALS_PATIENCE} s")
                time.sleep(0.02)
            yield f"s to {count:,} routes", time.monotonic() - begun
            yield f"PSS with {count:,}, MB a router", sum(map(pss_bytes, daemon_pids(lab))) / 1e6 / 2


def measure_large(daemon: str, options: argparse.Namespace) -> Measured:
    topology = replace(load_topology(options.large), hello=options.hello, dead=4 * options.hello)
    with started(topology, daemon) as (lab, figures):
        yield from figures.items()
        before = adjacencies_lost(lab)
        yield "adjacencies lost while starting", before
        yield from at_rest(lab, options.hold)
        yield "adjacencies lost while holding", (lost := adjacencies_lost(lab) - before)
        ends = topology.links[len(topology.links) // 2].ends
        failed_at = time.monotonic()
        lab.fail_link(*ends[:2])
        lab.wait_converged(PATIENCE)
        yield "s to converge after a failure", time.monotonic() - failed_at
        if lost:
            raise UserError(f"{lost} adjacencies did not hold")


CASES: dict[str, tuple[Callable[[str, argparse.Namespace], Measured], tuple[str, ...]]] = {
    "grid": (measure_grid, tuple(DAEMONS)),
    "externals": (measure_externals, ("qosd-exec", "frr", "bird")),
    "class": (measure_class, ("qosd", "qosd-exec")),
    "large": (measure_large, ("qosd",)),
}


# The instruments, which are the same for every daemon.


@contextmanager
def started(topology: Topology, daemon: str) -> Iterator[tuple[Lab, Figures]]:
    """Starts a lab, and times it as `qoslab up` does: until every kernel has the right routes."""
    kind, os.environ[START_VARIABLE] = DAEMONS[daemon]
    topology = replace(topology, routers=tuple(replace(each, daemon=kind) for each in topology.routers))
    begun = time.monotonic()
    with Lab.up(topology, f"scale-{os.getpid()}", timeout=PATIENCE) as lab:
        seconds = time.monotonic() - begun
        used = cpu_seconds(daemon_pids(lab)) / len(topology.routers)
        yield lab, {"s to converge": seconds, "CPU s a router to converge": used}


def at_rest(lab: Lab, seconds: float) -> Measured:
    pids, routers = daemon_pids(lab), len(lab.plan.routers)
    begun, before = time.monotonic(), cpu_seconds(pids)
    time.sleep(seconds)
    yield (
        "idle CPU, ms/s a router",
        1000 * (cpu_seconds(pids) - before) / (time.monotonic() - begun) / routers,
    )
    yield "PSS, MB a router", sum(map(pss_bytes, pids)) / 1e6 / routers


def daemon_pids(lab: Lab) -> list[int]:
    routers = lab.describe()["routers"]
    if dead := [each["name"] for each in routers if not each["pids"]]:
        raise UserError(f"the daemons of {', '.join(dead)} have died")
    return [pid for each in routers for pid in each["pids"]]


def cpu_seconds(pids: list[int]) -> float:
    """Adds the user and system time of all threads. The clock ID is what clock_getcpuclockid(3) gives."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def pss_bytes(pid: int) -> int:
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def kernel_routes(lab: Lab, node: str) -> int:
    """Reads the kernel's route count, since listing the routes would take longer than installing them."""
    figures = lab.call(node, Path("/proc/thread-self/net/rt6_stats").read_text)
    return int(figures.split()[3], 16)


def adjacencies_lost(lab: Lab) -> int:
    """Counts lost adjacencies in the routers' logs, once at each end."""
    return sum(lab.log(each.name).read_text().count(": Full -> ") for each in lab.plan.routers)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except UserError as error:
        sys.exit(str(error))
