"""What fast detection gains and costs.

sudo .venv/bin/python benchmarks/detection.py outage|grid|cpu|saturation|forwarding [--trials 5]

outage      silent failures in a ring of seven, under qosd and under FRR with BFD at 3 x 50 ms
grid        the same in a grid of 100 routers that carries 20 flows
cpu         the machine's CPU time for that grid, idle and with the flows, with fast detection on and off
saturation  packets lost and adjacencies dropped on full links while every core is busy, on and off
forwarding  the packet rate through one router, under qosd and FRR
"""

import argparse
import itertools
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from detection_wires import Direction, Wires
from msgspec.structs import replace

from emulation.lab.instruments.player import Player
from emulation.lab.lab import Lab
from emulation.topology.native import read_yaml
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Flow
from qosd.base.errors import UserError
from qosd.cli.output import note, print_table

_FRAME_BYTES = 100
_UDP_SEGMENT = 103
_START_SECONDS = 200
_GRID = 'base: "grid:10x10"'
_CASES = "link", "router", "direction"
_VARIANTS = "qosd", "stopped", "frr"
_SHORT_FAILURE = 0.7  # A router that is stopped for so long keeps its neighbours.
_labs = itertools.count()


@contextmanager
def running(text: str, variant: str, *, bfd: bool = True) -> Iterator[Lab]:
    """The variant `frr` runs FRR, `off` runs qosd without fast detection, and any other qosd as it is."""
    topology = read_yaml(f"{{{text}}}", "a benchmark", "detection", load_topology)
    if variant == "frr":
        routers = tuple(replace(each, daemon="frr") for each in topology.routers)
        topology = replace(topology, routers=routers, bfd=bfd)
    topology = replace(topology, recovery=replace(topology.recovery, fast_detection=variant != "off"))
    with Lab.up(topology, f"detection-{os.getpid()}-{next(_labs)}", timeout=_START_SECONDS) as lab:
        yield lab


def stream(number: int, source: str, target: str, seconds: float, packets_a_second: int = 1000) -> Flow:
    rate = 8 * _FRAME_BYTES * packets_a_second
    return Flow(name=str(number), source=source, target=target, rate=rate, size=_FRAME_BYTES, stop=seconds)


def lost_since(player: Player, number: int, start: float) -> int:
    end = player.now - 0.1  # Later packets may still be on their way.
    packets = player.packets(str(number)).between(start, end)
    if len(packets.sent) < 900 * (end - start):
        raise UserError("the stream has ended, or its sender cannot keep up")
    return packets.lost


def grid_flows(names: list[str], seconds: float, packets_a_second: int) -> list[Flow]:
    """Each row has a flow of six hops in each direction. The first ten run from left to right."""
    ends = [(names[10 * row + 2], names[10 * row + 8]) for row in range(10)]
    pairs = ends + [pair[::-1] for pair in ends]
    return [stream(number, *pair, seconds, packets_a_second) for number, pair in enumerate(pairs)]


def directions(lab: Lab, case: str, near: str, far: str) -> list[Direction]:
    """Returns what is cut when the link from `near` to `far` fails, or `far` itself, or that direction."""
    if case == "direction":
        return [(near, far)]
    links = [each.ends for each in lab.plan.topology.links if far in each.ends]
    return [pair for a, b in links if case == "router" or near in (a, b) for pair in ((a, b), (b, a))]


@contextmanager
def stopped(lab: Lab, router: str | None) -> Iterator[None]:
    pids = [pid for each in lab.describe()["routers"] if each["name"] == router for pid in each["pids"]]
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def print_outages(lost: Mapping[tuple[str, str], list[int]]) -> None:
    def cell(case: str, variant: str) -> str:
        return f"{statistics.median(lost[case, variant]):.0f} ({max(lost[case, variant])})"

    print("Median packets lost at 1,000 a second, and the worst in brackets.")
    rows = [[case, *(cell(case, variant) for variant in _VARIANTS)] for case in _CASES]
    print_table(["FAILURE", "QOSD", "QOSD, DAEMON STOPPED", "FRR WITH BFD"], rows)


def ring_outages(trials: int) -> None:
    """The variants take turns, and each failure is one router further round the ring."""
    lost: dict[tuple[str, str], list[int]] = defaultdict(list)
    with ExitStack() as resources:
        labs = {name: resources.enter_context(running('base: "ring:7"', name)) for name in ("qosd", "frr")}
        names = [each.name for each in labs["qosd"].plan.routers] * 2
        wires = {name: Wires(lab, itertools.pairwise(names), resources) for name, lab in labs.items()}
        for turn, (_, case, variant) in enumerate(itertools.product(range(trials), _CASES, _VARIANTS)):
            daemon, (near, far, target) = "frr" if variant == "frr" else "qosd", names[turn % 7 :][:3]
            lab = labs[daemon]
            lab.wait_converged()
            with Player(lab, [stream(0, near, target, 10)]) as player:
                player.start()
                time.sleep(1 + random.random() / 20)
                began = player.now
                with stopped(lab, near if variant == "stopped" else None):
                    wires[daemon].cut(directions(lab, case, near, far))
                    time.sleep(_SHORT_FAILURE)
                    lost[case, variant].append(lost_since(player, 0, began))
                    wires[daemon].mend()
            note(f"{variant}, {case}: {lost[case, variant][-1]}")
    print_outages(lost)


def grid_outages(trials: int) -> None:
    """The failures are short, and each is at another place, so that none waits for the one before."""
    lost: dict[tuple[str, str], list[int]] = defaultdict(list)
    places = list(zip(itertools.cycle(_CASES), itertools.product((3, 5, 7), (1, 3, 5, 7, 9, 0, 2, 4, 6, 8))))
    for variants in (_VARIANTS[:2], _VARIANTS[2:]):
        with running(_GRID, variants[0]) as lab, ExitStack() as resources:
            names = [each.name for each in lab.plan.routers]
            failures = [
                (case, row, near, directions(lab, case, near, names[10 * row + column]))
                for case, (column, row) in places[: trials * len(_CASES)]
                for near in [names[10 * row + column - 1]]
            ]
            wires = Wires(lab, [each for *_, cut in failures for each in cut], resources)
            lab.wait_converged(_START_SECONDS)
            player = resources.enter_context(Player(lab, grid_flows(names, 24 * trials, 1000)))
            player.start()
            time.sleep(5.5)
            for variant, (case, row, near, cut) in itertools.product(variants, failures):
                began = player.now
                with stopped(lab, near if variant == "stopped" else None):
                    wires.cut(cut)
                    time.sleep(_SHORT_FAILURE)
                    lost[case, variant].append(lost_since(player, row, began))
                    wires.mend()
                note(f"{variant}, {case}: {lost[case, variant][-1]}")
                time.sleep(3 if variant == "frr" else 1)
    print_outages(lost)


def _cores_used(seconds: float) -> float:
    """Reads the idle time, which unlike the busy times is exact on a tickless kernel."""

    def idle() -> float:
        with open("/proc/uptime", encoding="ascii") as file:
            return float(file.read().split()[1])

    before, start = idle(), time.monotonic()
    time.sleep(seconds)
    return (os.cpu_count() or 1) - (idle() - before) / (time.monotonic() - start)


def cpu() -> None:
    """The flows are slow, so that their own cost hides little. The echoes do not depend on their rate."""
    rows = []
    for variant in ("qosd", "off"):
        start = time.monotonic()
        with running(_GRID, variant) as lab:
            started, names = time.monotonic() - start, [each.name for each in lab.plan.routers]
            time.sleep(20)
            idle = _cores_used(10)
            with Player(lab, grid_flows(names, 60, 20)) as player:
                player.start()
                time.sleep(4)
                busy = _cores_used(10)
                backups = [each for name in names for each in lab.show(name, "backup")["backups"]]
            watched = sum(each["echo"] == "up" for each in backups)
        rows.append([variant, f"{started:.1f} s", f"{idle:.3f}", f"{busy:.3f}", watched])
    print_table(["VARIANT", "START", "CORES, IDLE", "CORES, 20 FLOWS", "NEIGHBOURS WATCHED"], rows)


def _adjacencies_dropped(lab: Lab) -> int:
    return sum(lab.log(each.name).read_text().count("Full -> ") for each in lab.plan.routers)


def saturation(seconds: float) -> None:
    """The two labs run side by side. TCP fills both directions of every link, beside an EF stream."""
    with ExitStack() as resources:
        ring = 'base: "ring:5", defaults: {bandwidth: 10Mbit}'
        labs = {variant: resources.enter_context(running(ring, variant)) for variant in ("qosd", "off")}
        earlier = {variant: _adjacencies_dropped(lab) for variant, lab in labs.items()}
        for _ in range(os.cpu_count() or 1):
            resources.callback(resources.enter_context(subprocess.Popen(["sha256sum", "/dev/zero"])).kill)
        players, senders = {}, {}
        for variant, lab in labs.items():
            names = [each.name for each in lab.plan.routers]
            pairs = list(zip(names, names[1:] + names[:1], strict=True))
            for name in names:
                server = lab.popen(name, ["iperf3", "--server", "--one-off"], stdout=subprocess.DEVNULL)
                resources.callback(resources.enter_context(server).kill)
            time.sleep(2)
            options = f"--bidir --json --interval 0 --time {seconds:.0f}".split()
            senders[variant] = [
                lab.popen(a, ["iperf3", "--client", lab.address(b), *options], stdout=subprocess.PIPE)
                for a, b in pairs
            ]
            players[variant] = resources.enter_context(
                Player(lab, [replace(stream(0, names[0], names[2], seconds), dscp=46)])
            )
            players[variant].start()
        rows = []
        for variant, lab in labs.items():
            ends = [json.loads(each.communicate()[0])["end"] for each in senders[variant]]
            rate = statistics.mean(each["sum_received"]["bits_per_second"] for each in ends)
            packets = players[variant].packets("0").between(0, seconds - 1)
            names = [each.name for each in lab.plan.routers]
            alarms = sum(
                lab.show(each, "counters")["counters"].get("recovery.echo_alarms", 0) for each in names
            )
            dropped = _adjacencies_dropped(lab) - earlier[variant]
            rows.append([variant, len(packets.sent), packets.lost, f"{rate / 1e6:.2f}", alarms, dropped])
    print_table(["VARIANT", "SENT", "LOST", "TCP MBIT/S", "ALARMS", "ADJACENCIES DROPPED"], rows)


def forwarding(trials: int) -> None:
    """One thread sends small UDP packets, and the kernel forwards them in its time, so the costs add up."""
    network = 'base: "ring:7", hosts: {source: r1, after1: r1, after4: r4}'
    with ExitStack() as resources:
        labs = [resources.enter_context(running(network, name, bfd=False)) for name in ("qosd", "off", "frr")]
        rows = []
        for burst, routers in itertools.product((1, 60), (1, 4)):
            rounds = [
                [packet_rate(lab, f"after{routers}", burst) for lab in labs] for _ in range(4 * trials + 1)
            ][1:]
            ratios = [f"{statistics.median(each[n] / each[2] for each in rounds):.2f}" for n in (0, 1)]
            rows.append([burst, routers, f"{statistics.median(each[2] for each in rounds):,.0f}", *ratios])
    print_table(
        ["PACKETS A CALL", "ROUTERS", "FRR, PACKETS/S", "QOSD OVER FRR", "WITHOUT FAST DETECTION"], rows
    )


def packet_rate(lab: Lab, target: str, burst: int, seconds: float = 0.1) -> float:
    """Returns the packets that arrive for each second of the sender's CPU time.

    One system call sends `burst` packets. The more it sends, the less the sender's own work hides.
    """

    def arrived() -> int:
        return int(lab.run(target, ["cat", "/sys/class/net/e0/statistics/rx_packets"]).stdout)

    def udp_socket() -> socket.socket:
        return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)

    with lab.call("source", udp_socket) as sender, lab.call(target, udp_socket) as receiver:
        receiver.bind(("::", 0))
        sender.connect((lab.address(target), receiver.getsockname()[1]))
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, 64)
        data, before, start = bytes(burst * 64), arrived(), time.thread_time()
        while (spent := time.thread_time() - start) < seconds:
            sender.send(data)
    return (arrived() - before) / spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measurement", choices=["outage", "grid", "cpu", "saturation", "forwarding"])
    parser.add_argument(
        "--trials",
        type=int,
        choices=range(1, 11),
        metavar="N",
        default=5,
        help="for each figure (default: 5)",
    )
    parser.add_argument("--seconds", type=float, default=600, help="of saturation (default: 600)")
    arguments = parser.parse_args()
    match arguments.measurement:
        case "cpu":
            cpu()
        case "saturation":
            saturation(arguments.seconds)
        case "forwarding":
            forwarding(arguments.trials)
        case "grid":
            grid_outages(arguments.trials)
        case _:
            ring_outages(arguments.trials)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(str(error))
