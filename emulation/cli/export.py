"""`qoslab export`."""

import argparse
from pathlib import Path

from emulation.cli.topology_choice import add_topology_arguments, chosen_topology
from qosd.cli.output import Commands, add_command, note, print_json, print_table


def register(commands: Commands) -> None:
    summary = "write a lab as a containerlab topology, with its routers' configurations and a Dockerfile"
    example = "qoslab export fish --out fish\ndocker build -t qoslab-node fish/image\n"
    example += "containerlab deploy -t fish/fish.clab.yml"
    parser = add_command(commands, "export", _export, summary, example)
    add_topology_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="a new or empty folder")
    parser.add_argument(
        "--image",
        default="qoslab-node",
        metavar="NAME",
        help="what you will tag the image (default: %(default)s)",
    )


def _export(arguments: argparse.Namespace) -> int:
    from emulation.containerlab.export import container_names, export_lab
    from emulation.plan.plan import LabPlan

    plan = LabPlan(chosen_topology(arguments))
    file = export_lab(plan, arguments.out, arguments.image)
    note(f"wrote {file}; build {arguments.out / 'image'} as {arguments.image}, then deploy it")
    names = container_names(plan)
    nodes = [
        {
            "name": node.name,
            "node": names[key],
            "runs": node.daemon or node.kind,
            "address": node.address or None,
        }
        for key, node in plan.nodes.items()
    ]
    if arguments.json:
        print_json({"topology": str(file), "image": arguments.image, "nodes": nodes})
    else:
        print_table(["Name", "In containerlab", "Runs", "Address"], [list(node.values()) for node in nodes])
    return 0
