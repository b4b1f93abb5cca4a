"""How the simulator's time and memory grow, from a cold start until every router has settled.

python benchmarks/simulator.py [TOPOLOGY...]
"""

import argparse
import math
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from emulation import load_topology
from emulation.sim.network import Network
from packets.addresses import Prefix
from qosd.cli.output import note, print_table

GRIDS = ("grid:5x5", "grid:5x10", "grid:10x10", "grid:10x20")


class Figures(NamedTuple):
    routers: int
    links: int
    virtual_seconds: float
    cpu_seconds: float
    megabytes: float


def measure(spec: str) -> Figures:
    topology = load_topology(spec)
    started = time.process_time()
    network = Network(topology)
    network.converge()
    seconds = time.process_time() - started
    machines = [machine for machine in network.machines.values() if machine.router]
    loopbacks = {Prefix(machine.address, 128) for machine in machines}
    for machine in machines:
        if len(loopbacks - machine.forwarding.best_effort.keys()) != 1:
            raise SystemExit(f"{spec}: {machine.name} has not got a route to every other router")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Figures(len(machines), len(topology.links), network.now, seconds, peak / 1e6)


def growth(before: Figures | None, after: Figures, figure: str) -> str | None:
    """Returns the exponent with which the figure grew with the number of routers."""
    if before is None or before.routers == after.routers:
        return None
    ratio = getattr(after, figure) / getattr(before, figure)
    return f"n^{math.log(ratio, after.routers / before.routers):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("topologies", nargs="*", default=GRIDS, metavar="TOPOLOGY")
    rows, before = [], None
    for spec in parser.parse_args().topologies:
        with ProcessPoolExecutor(1) as pool:  # A process each, so that each has its own peak of memory.
            now = pool.submit(measure, spec).result()
        note(f"{spec}: {now.cpu_seconds:.1f} s, {now.megabytes:.0f} MB")
        times = f"{now.virtual_seconds:.1f} s", f"{now.cpu_seconds:.1f} s", growth(before, now, "cpu_seconds")
        memory = f"{now.megabytes:.0f} MB", growth(before, now, "megabytes")
        rows.append((spec, now.routers, now.links, *times, *memory))
        before = now
    print_table(("TOPOLOGY", "ROUTERS", "LINKS", "VIRTUAL", "CPU", "GROWTH", "MEMORY", "GROWTH"), rows)


if __name__ == "__main__":
    main()
