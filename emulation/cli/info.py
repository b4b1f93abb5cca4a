"""`qoslab info`: what a topology holds, without building it."""

import argparse
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from emulation.cli.topology_choice import add_demand_arguments, load_with_notes
from emulation.plan.faults import IMPAIRMENT_STYLES
from emulation.topology.export import export_topology
from emulation.topology.model import Topology
from emulation.topology.sources import SPEC_HELP
from qosd.base.schema import to_plain
from qosd.base.units import format_rate, format_time
from qosd.cli.output import Commands, add_command, note, print_json, print_table


def register(commands: Commands) -> None:
    summary = "describe a topology and say what was assumed in reading it"
    example = (
        "qoslab info nsfnet\nqoslab info Geant2012.graphml --full\nqoslab info zoo:Abilene --export map.svg"
    )
    parser = add_command(commands, "info", _info, summary, example)
    parser.add_argument("topology", metavar="TOPOLOGY", help=SPEC_HELP)
    add_demand_arguments(parser)
    parser.add_argument("--full", action="store_true", help="also list the routers and links")
    parser.add_argument("--export", type=Path, metavar="FILE", help="write a new .graphml, .dot or .svg file")


def _info(arguments: argparse.Namespace) -> int:
    topology = load_with_notes(arguments.topology, arguments.demands, arguments.demand_scale)
    if arguments.export:
        export_topology(topology, arguments.export)
        note(f"wrote {arguments.export}")
    counts = {
        "routers": len(topology.routers),
        "links": len(topology.links),
        "hosts": len(topology.hosts),
        "classes": len(topology.classes),
        "demands": len(topology.demands),
        **({"matrices": len(topology.demand_series)} if topology.demand_series else {}),
        "islands": _count_islands(topology),
    }
    if arguments.json:
        print_json(counts | ({"topology": to_plain(topology)} if arguments.full else {}))
        return 0
    daemons = Counter(router.daemon for router in topology.routers)
    rows = [
        *counts.items(),
        ("daemons", ", ".join(f"{count} {daemon}" for daemon, count in daemons.most_common())),
        ("bandwidth", _span([link.bandwidth for link in topology.links], format_rate)),
        ("delay", _span([link.delay for link in topology.links], format_time)),
    ]
    print_table(("topology", topology.name), rows)
    if arguments.full:
        _print_parts(topology)
    return 0


def _print_parts(topology: Topology) -> None:
    routers, links = [], []
    for router in topology.routers:
        hosts = ", ".join(host.name for host in topology.hosts if host.router == router.name)
        routers.append((router.name, router.daemon, router.latitude, router.longitude, hosts))
    for link in topology.links:
        impairments = (style(getattr(link, key)) for key, style in IMPAIRMENT_STYLES.items())
        links.append(
            (" -- ".join(link.ends), link.type, format_rate(link.bandwidth), link.cost, *impairments)
        )
    print()
    print_table(("ROUTER", "DAEMON", "LATITUDE", "LONGITUDE", "HOSTS"), routers)
    print()
    print_table(("LINK", "TYPE", "BANDWIDTH", "COST", "DELAY", "JITTER", "LOSS"), links)


def _span(values: Sequence[float], write: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(map(write, (min(values), max(values))))) if values else ""


def _count_islands(topology: Topology) -> int:
    neighbours: dict[str, list[str]] = {router.name: [] for router in topology.routers}
    for link in topology.links:
        for end in link.ends:
            neighbours[end] += link.ends
    islands = 0
    while neighbours:
        islands += 1
        _, frontier = neighbours.popitem()
        while frontier:
            frontier += neighbours.pop(frontier.pop(), ())
    return islands
