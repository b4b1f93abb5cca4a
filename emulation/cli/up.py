"""`qoslab up`."""

import argparse
import time
from pathlib import Path

from emulation.cli.capture import open_wireshark
from emulation.cli.options import add_lab_option, interrupt_on_termination, quantity
from emulation.cli.status import print_status
from emulation.cli.topology_choice import add_topology_arguments, chosen_topology
from emulation.lab.cluster.ssh import Cluster
from emulation.lab.lab import NO_EARLY_CAPTURE, Lab
from qosd.base.errors import UserError
from qosd.base.units import Seconds
from qosd.cli.output import Commands, add_command, note


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "up",
        _up,
        "build a lab and return when its routes have converged",
        "qoslab up fish\nqoslab up Abilene.graphml --lab abilene --daemon frr\n"
        "qoslab up fish --capture fish.pcapng\nqoslab up grid:20x20 --servers a,b",
    )
    add_topology_arguments(parser)
    add_lab_option(parser, "the lab's name (default: the topology's)")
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
    servers = parser.add_argument_group("several machines")
    servers.add_argument(
        "--servers",
        metavar="A,B",
        help="spread the lab over these ssh destinations; NAME=ADDRESS says where the others reach one",
    )
    servers.add_argument("--ssh-config", type=Path, metavar="FILE", help="give ssh this instead of your own")
    servers.add_argument(
        "--remote-qoslab", metavar="PATH", help="qoslab on the servers (default: on their PATH, or as here)"
    )


def _up(arguments: argparse.Namespace) -> int:
    interrupt_on_termination()
    if arguments.capture == Path("-"):
        raise UserError("--capture needs a file; `qoslab capture --all -w -` writes to standard output")
    cluster = _cluster(arguments)
    topology = chosen_topology(arguments)
    note(f"starting {len(topology.routers)} routers and {len(topology.links)} links")
    started = time.monotonic()
    viewer = open_wireshark() if arguments.wireshark else None
    capture = viewer.stdin if viewer else arguments.capture
    lab = Lab.up(
        topology,
        arguments.lab,
        wait=not arguments.no_wait,
        timeout=arguments.timeout,
        capture=capture,
        cluster=cluster,
    )
    note(f"{'started' if arguments.no_wait else 'converged'} in {time.monotonic() - started:.1f} s")
    status = lab.status()
    if viewer and viewer.poll():
        note(f"Wireshark exited with status {viewer.returncode}; without a display, use --capture FILE")
    elif "capture_problem" in status:
        note(f"the capture has ended: {status['capture_problem']}")
    print_status(status, as_json=arguments.json)
    return 0


def _cluster(arguments: argparse.Namespace) -> Cluster | None:
    if arguments.servers is None:
        if arguments.ssh_config or arguments.remote_qoslab:
            raise UserError("--ssh-config and --remote-qoslab go with --servers")
        return None
    if arguments.wireshark:  # Said before its window opens.
        raise UserError(NO_EARLY_CAPTURE)
    return Cluster.parse(arguments.servers, arguments.ssh_config, arguments.remote_qoslab)
