"""`qoslab up`."""

import argparse
import time
from pathlib import Path

from emulation.cli.capture import open_wireshark
from emulation.cli.options import SECONDS, add_lab_option, interrupt_on_termination
from emulation.cli.status import print_status
from emulation.cli.topology_choice import add_topology_arguments, chosen_topology
from emulation.lab.cluster.ssh import Cluster
from emulation.lab.lab import NO_EARLY_CAPTURE, Lab
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note


def register(commands: Commands) -> None:
    summary = "build a lab and return when its routes have converged"
    example = "qoslab up fish\nqoslab up Abilene.graphml --lab abilene --daemon frr\n"
    example += "qoslab up fish --capture fish.pcapng\nqoslab up grid:20x20 --servers a,b"
    parser = add_command(commands, "up", _up, summary, example)
    add_topology_arguments(parser)
    add_lab_option(parser, "the lab's name (default: the topology's)")
    meaning = "give up and clean up after this long (default: over a minute, more for a large lab)"
    parser.add_argument("--timeout", type=SECONDS, metavar="TIME", help=meaning)
    parser.add_argument("--no-wait", action="store_true", help="return as soon as the daemons are started")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--capture",
        type=Path,
        metavar="FILE",
        help="record every link, from before the routers start to `down`",
    )
    add("--wireshark", action="store_true", help="watch the same live, with the dissector loaded")
    add = parser.add_argument_group("several machines").add_argument
    meaning = "spread the lab over these ssh destinations; NAME=ADDRESS says where the others reach one"
    add("--servers", metavar="A,B", help=meaning)
    add("--ssh-config", type=Path, metavar="FILE", help="give ssh this instead of your own")
    add("--remote-qoslab", metavar="PATH", help="qoslab on the servers (default: on their PATH, or as here)")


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
    wait = not arguments.no_wait
    lab = Lab.up(
        topology, arguments.lab, wait=wait, timeout=arguments.timeout, capture=capture, cluster=cluster
    )
    note(f"{'converged' if wait else 'started'} in {time.monotonic() - started:.1f} s")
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
