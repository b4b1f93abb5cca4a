"""`qoslab up`."""

import argparse
import time
from pathlib import Path
from typing import get_args

from msgspec.structs import replace

from emulation.cli.capture import open_wireshark
from emulation.cli.options import add_lab_option, interrupt_on_termination, quantity
from emulation.cli.status import print_status
from emulation.lab.lab import Lab
from emulation.topology.model import Daemon
from qosd.cli.output import Commands, add_command, note
from qosd.errors import UserError
from qosd.units import Seconds


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "up",
        _up,
        "build a lab and return when its routes have converged",
        "qoslab up fish\nqoslab up Abilene.graphml --lab abilene --daemon frr\n"
        "qoslab up fish --capture fish.pcapng",
    )
    parser.add_argument("topology", metavar="TOPOLOGY", help="a file, a built-in name, or such as grid:3x3")
    add_lab_option(parser, "the lab's name (default: the topology's)")
    parser.add_argument("--daemon", choices=get_args(Daemon), help="run this on every router")
    parser.add_argument(
        "--timeout",
        type=quantity(Seconds.parse),
        metavar="TIME",
        help="give up and clean up after this long (default: over a minute, more for a large lab)",
    )
    parser.add_argument("--no-wait", action="store_true", help="return as soon as the daemons are started")
    watch = parser.add_mutually_exclusive_group()
    watch.add_argument(
        "--capture",
        type=Path,
        metavar="FILE",
        help="record every link, from before the routers start to `down`",
    )
    watch.add_argument(
        "--wireshark", action="store_true", help="watch the same live, with the dissector loaded"
    )


def _up(arguments: argparse.Namespace) -> int:
    from emulation.topology.sources import load_topology

    interrupt_on_termination()
    if arguments.capture == Path("-"):
        raise UserError("--capture needs a file; `qoslab capture --all -w -` writes to standard output")
    topology = load_topology(arguments.topology)
    for assumption in topology.notes:
        note(f"note: {assumption}")
    if arguments.daemon:
        routers = tuple(replace(router, daemon=arguments.daemon) for router in topology.routers)
        topology = replace(topology, routers=routers)
    note(f"starting {len(topology.routers)} routers and {len(topology.links)} links")
    started = time.monotonic()
    viewer = open_wireshark() if arguments.wireshark else None
    capture = viewer.stdin if viewer else arguments.capture
    lab = Lab.up(
        topology, arguments.lab, wait=not arguments.no_wait, timeout=arguments.timeout, capture=capture
    )
    note(f"{'started' if arguments.no_wait else 'converged'} in {time.monotonic() - started:.1f} s")
    status = lab.status()
    if viewer and viewer.poll():
        note(f"Wireshark exited with status {viewer.returncode}; without a display, use --capture FILE")
    elif "capture_problem" in status:
        note(f"the capture has ended: {status['capture_problem']}")
    print_status(status, as_json=arguments.json)
    return 0
