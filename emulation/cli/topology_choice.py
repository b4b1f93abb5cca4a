"""Loads the topology that a command line names."""

import argparse
from typing import get_args

from msgspec.structs import replace

from emulation.topology.model import Daemon, Topology
from qosd.cli.output import note


def add_topology_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", metavar="TOPOLOGY", help="a file, a built-in name, or such as grid:3x3")
    parser.add_argument("--daemon", choices=get_args(Daemon), help="run this on every router")


def load_with_notes(spec: str) -> Topology:
    """Loads a topology, and tells the user what was assumed in reading it."""
    from emulation.topology.sources import load_topology

    topology = load_topology(spec)
    for assumption in topology.notes:
        note(f"note: {assumption}")
    return topology


def chosen_topology(arguments: argparse.Namespace) -> Topology:
    topology = load_with_notes(arguments.topology)
    if not arguments.daemon:
        return topology
    routers = tuple(replace(each, daemon=arguments.daemon) for each in topology.routers)
    return replace(topology, routers=routers)
