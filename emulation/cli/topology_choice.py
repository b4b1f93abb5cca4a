"""Loads the topology that a command line names."""

import argparse
import os
from pathlib import Path
from typing import get_args

from msgspec.structs import replace

from emulation.topology.model import Daemon, Topology
from qosd.cli.output import note


def add_topology_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", metavar="TOPOLOGY", help="a file, a built-in name, or such as grid:3x3")
    parser.add_argument("--daemon", choices=get_args(Daemon), help="run this on every router")


def add_demands_argument(parser: argparse.ArgumentParser) -> None:
    meaning = "a traffic matrix, or a series of them, instead of the topology's own"
    parser.add_argument("--demands", type=_path, metavar="FILE", help=meaning)


def add_demand_arguments(parser: argparse.ArgumentParser) -> None:
    add_demands_argument(parser)
    parser.add_argument("--demand-scale", type=_factor, metavar="X", help="multiply every demand by this")


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _factor(text: str) -> float:
    try:
        if 0 < (factor := float(text)) <= 1e12:
            return factor
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("give a number over 0 and up to 1e12")


def load_with_notes(spec: str, demands: Path | None = None, demand_scale: float | None = None) -> Topology:
    """Loads a topology, and tells the user what was assumed in reading it."""
    from emulation.topology.matrices import scale_demands, with_demands
    from emulation.topology.sources import load_topology

    topology = load_topology(spec)
    if demands:
        topology = with_demands(topology, demands, demand_scale or 1)
    elif demand_scale:
        topology = scale_demands(topology, demand_scale)
    for assumption in topology.notes:
        note(f"note: {assumption}")
    return topology


def chosen_topology(arguments: argparse.Namespace) -> Topology:
    topology = load_with_notes(arguments.topology)
    if not arguments.daemon:
        return topology
    routers = tuple(replace(each, daemon=arguments.daemon) for each in topology.routers)
    return replace(topology, routers=routers)
