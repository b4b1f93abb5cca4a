"""The outage that a failure causes under qosd, FRR and BIRD, from a numbered stream of 1,000 packets/s.

sudo .venv/bin/python benchmarks/failures.py [--daemons qosd frr] [--cases carrier ...] [--json]
"""

import argparse
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from emulation.lab.instruments.player import Player
from emulation.lab.lab import Lab
from emulation.topology.model import Daemon, Link, Router, Topology
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Flow
from qosd.base.errors import UserError
from qosd.cli.output import note, print_json, print_table

# Each is the only shortest path between its ends.
PATHS = (
    ("Palo-Alto", "Salt-Lake-City", "Boulder"),
    ("Seattle", "Urbana-Champaign", "Pittsburgh"),
    ("San-Diego", "Houston", "Washington"),
)
PREFIXES = 10_000
EDGE = "edge"
ADDRESS_BEHIND_EDGE = f"2001:db8:f:{PREFIXES - 1:x}::1"

Failure = Callable[[Lab, str, str], None]
FAILURES: dict[str, Failure] = {
    "carrier, near end": lambda lab, near, far: lab.fail_link(near, far),
    "carrier, far end": lambda lab, near, far: lab.fail_link(far, near),
    "silent link": lambda lab, near, far: lab.fail_link(near, far, silent=True),
    "silent node": lambda lab, near, far: lab.fail_node(near, silent=True),
}
CASES = {
    "plain": list(FAILURES),
    "bfd": ["silent link", "silent node"],
    "prefixes": ["carrier, near end", "carrier, far end"],
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--daemons", nargs="+", choices=("qosd", "frr", "bird"), default=["qosd", "frr", "bird"]
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=1, help="each fails three links or nodes")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    results: dict[str, dict[str, list[float]]] = {}
    for daemon in arguments.daemons:
        for case in arguments.cases:
            try:
                for failure, outage in measure(case, daemon, arguments.rounds):
                    note(f"{daemon}, {case}, {failure}: {outage * 1000:.0f} ms")
                    results.setdefault(f"{failure} ({case})", {}).setdefault(daemon, []).append(outage)
            except UserError as error:
                note(f"{daemon}, {case}: the remaining trials are left out: {error}")
    if arguments.json:
        print_json(results)
    else:
        rows = [
            [name, *(summary(each.get(daemon, [])) for daemon in arguments.daemons)]
            for name, each in results.items()
        ]
        print_table(["OUTAGE IN MS: MEDIAN (WORST)", *arguments.daemons], rows)
    return 0


def summary(outages: list[float]) -> str:
    if not outages:
        return "-"
    return f"{statistics.median(outages) * 1000:.0f} ({max(outages) * 1000:.0f}) of {len(outages)}"


def measure(case: str, daemon: Daemon, rounds: int) -> Iterator[tuple[str, float]]:
    paths = PATHS[:1] * len(PATHS) if case == "prefixes" else PATHS
    with Lab.up(network(case, daemon), f"failures-{daemon}", timeout=180) as lab:
        if case == "prefixes":
            announce_prefixes(lab)
        for failure in CASES[case]:
            for source, near, far in paths * rounds:
                target = EDGE if case == "prefixes" else far
                yield failure, trial(lab, source, target, partial(FAILURES[failure], lab, near, far))
                if "node" in failure:
                    lab.restore_node(near)
                else:
                    lab.restore_link(near, far)


def network(case: str, daemon: Daemon) -> Topology:
    """NSFNET with hello 1 s and dead 4 s. One more router, always BIRD, announces the 10,000 prefixes."""
    base = load_topology("nsfnet")
    routers = tuple(replace(router, daemon=daemon) for router in base.routers)
    links = tuple(replace(link, delay=0.0) for link in base.links)
    if case == "prefixes":
        routers += (Router(name=EDGE, daemon="bird"),)
        links += (Link(ends=(PATHS[0][2], EDGE)),)
    return replace(base, routers=routers, links=links, bfd=case == "bfd", hello=1, dead=4)


def announce_prefixes(lab: Lab) -> None:
    config = Path(lab.log(EDGE).parent, "bird.conf")
    routes = "".join(f"route 2001:db8:f:{number:x}::/64 blackhole;\n" for number in range(PREFIXES))
    exporting = config.read_text().replace("ecmp yes", "ipv6 { export where source = RTS_STATIC; }; ecmp yes")
    config.write_text(f"{exporting}protocol static {{ ipv6; {routes} }}\n")
    lab.run(EDGE, ["ip", "address", "add", ADDRESS_BEHIND_EDGE, "dev", "lo"])
    lab.run(EDGE, ["birdc", "configure"])
    deadline = time.monotonic() + 300
    for router in lab.plan.routers[:-1]:
        while lab.run(router.name, ["ip", "-6", "route"]).stdout.count("2001:db8:f:") < PREFIXES:
            if time.monotonic() > deadline:
                raise UserError(f"{router.name} did not get the {PREFIXES:,} routes")
            time.sleep(1)


def trial(lab: Lab, source: str, target: str, fail: Callable[[], None]) -> float:
    """Every packet lost from the failure until the network has converged counts, as a millisecond."""
    lab.wait_converged(120)
    if lab.plan.node(source).daemon != "qosd":
        time.sleep(4)  # With the wait below, past the 5 s for which FRR and BIRD hold back a second LSA.
    flow = Flow(name="stream", source=source, target=target, rate=800_000, size=100, stop=120)
    with player_for(lab, flow) as player:
        player.start()
        time.sleep(1 + random.random())  # At any phase of the Hellos.
        failed_at = player.now
        fail()
        # Judging convergence takes CPU, so that waits until the stream has been back for a while.
        time.sleep(1.7)
        while player.packets(flow.name).between(player.now - 1.7, player.now - 0.2).lost:
            if player.now > 100:
                raise UserError(f"traffic from {source} to {target} did not come back")
            time.sleep(0.25)
        ended_at = player.now - 0.2
    for problem in player.problems():
        note(f"warning: {problem}")
    if player.packets(flow.name).between(0, failed_at - 0.01).lost:
        note("warning: packets were lost before the failure")
    return player.packets(flow.name).between(failed_at - 0.01, ended_at).lost / 1000


def player_for(lab: Lab, flow: Flow) -> Player:
    """A stream to the edge goes to the last of its prefixes, and not to its loopback."""
    target = Lab.attach(lab.name)
    if flow.target == EDGE:
        target.plan.node(EDGE).address = ADDRESS_BEHIND_EDGE
    return Player(target, [flow])


if __name__ == "__main__":
    try:
        sys.exit(main())
    except UserError as error:
        sys.exit(str(error))
