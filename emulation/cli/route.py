"""`qoslab route`: asks a path algorithm about a topology, without building it."""

import argparse

from emulation.cli.topology_choice import load_with_notes
from qosd.base.errors import UserError
from qosd.base.schema import suggest
from qosd.cli.output import Commands, add_command
from qosd.cli.route_query import add_request_options, print_answer, request_from


def register(commands: Commands) -> None:
    summary = "find a path in an idle topology, or explain why there is none"
    example = "qoslab route nsfnet Seattle Princeton --algorithm qos-bf --bandwidth 4Mbit --hops 4"
    parser = add_command(commands, "route", _route, summary, example)
    parser.add_argument("topology", metavar="TOPOLOGY", help="a file, a built-in name or a generator")
    parser.add_argument("source", metavar="SRC", help="a router or a host")
    parser.add_argument("target", metavar="DST", help="a router or a host")
    add_request_options(parser)


def _route(arguments: argparse.Namespace) -> int:
    # Imported here so that the other commands start without them.
    from emulation.topology.graph import add_sender, build_graph
    from qosd.paths.explain import explain

    request = request_from(arguments)
    topology = load_with_notes(arguments.topology)
    graph = build_graph(topology)
    nodes = graph.names[: len(topology.routers) + len(topology.hosts)]
    source, target = (_find(name, nodes, arguments.topology) for name in (arguments.source, arguments.target))
    answer = explain(graph, add_sender(graph, source), target, arguments.algorithm, request)
    return print_answer(answer, arguments.json)


def _find(name: str, nodes: list[str], topology: str) -> int:
    if name in nodes:
        return nodes.index(name)
    raise UserError(f"{topology} has no router or host {name!r}; {suggest(name, nodes)}")
