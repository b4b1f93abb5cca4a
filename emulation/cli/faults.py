"""`qoslab fail`, `restore` and `impair`."""

import argparse

from emulation.cli.options import RATE, add_lab_option, add_link_arguments, quantity
from emulation.cli.status import all_links, print_links
from emulation.lab.lab import Lab
from emulation.plan.conditions import LinkQuality
from emulation.plan.faults import FailureMode, SetLink, SetNode, failure_mode
from emulation.plan.plan import LabPort
from qosd.base.errors import UserError
from qosd.base.units import Delay, Fraction
from qosd.cli.output import Commands, add_command, note, print_json


def register(commands: Commands) -> None:
    fail = _add_group(commands, "fail", "fail a link or a node")
    summary = "cut the links between A and B; on a LAN, A's cable"
    link = add_command(fail, "link", _set_link, summary, "qoslab fail link a b")
    add_link_arguments(link)
    summary = "kill a node's daemon and cut its links"
    node = add_command(fail, "node", _set_node, summary, "qoslab fail node a")
    _add_node_arguments(node)
    for parser in (link, node):
        parser.add_argument("--silent", action="store_true", help="keep the carrier up and drop every packet")
        parser.set_defaults(fails=True, one_way=False)
    link.add_argument("--one-way", action="store_true", help="silently drop only the packets that A sends")

    restore = _add_group(commands, "restore", "undo the failure of a link or a node")
    summary = "mend the links between A and B"
    add_link_arguments(add_command(restore, "link", _set_link, summary, "qoslab restore link a b"))
    summary = "bring back a node and its daemon"
    _add_node_arguments(add_command(restore, "node", _set_node, summary, "qoslab restore node a"))

    summary = "change a link's delay, jitter, loss, bandwidth, cost or queue size"
    example = "qoslab impair a b --delay 10ms --loss 2%\nqoslab impair a b --bandwidth 5Mbit --one-way"
    impair = add_command(commands, "impair", _impair, summary, example)
    add_link_arguments(impair)
    add = impair.add_argument
    add("--delay", type=quantity(Delay.parse), metavar="TIME", help="not the round trip")
    add("--jitter", type=quantity(Delay.parse), metavar="TIME", help="the delay varies by up to this much")
    add("--loss", type=quantity(Fraction.parse), metavar="PERCENT", help="such as 2%%")
    add("--bandwidth", type=RATE, metavar="RATE", help="such as 10Mbit")
    add("--cost", type=int, metavar="N", help="the OSPF cost")
    add("--queue", type=int, metavar="FRAMES", help="what each data queue holds, in full-size frames")
    add("--one-way", action="store_true", help="change only the direction from A to B")


def _add_group(commands: Commands, name: str, summary: str) -> Commands:
    example = f"qoslab {name} link a b\nqoslab {name} node a"
    parser = add_command(commands, name, lambda _: 2, summary, example, with_json=False)
    add_lab_option(parser)
    parser.set_defaults(fails=False)
    return parser.add_subparsers(metavar="link|node", required=True)


def _add_node_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE", help="a router or a host")
    add_lab_option(parser)


def _failure(arguments: argparse.Namespace) -> FailureMode | None:
    return failure_mode(silent=arguments.silent, one_way=arguments.one_way) if arguments.fails else None


def _set_link(arguments: argparse.Namespace) -> int:
    lab = Lab.attach(arguments.lab)
    lab.apply(SetLink(arguments.a, arguments.b, arguments.link, _failure(arguments)))
    ports = lab.plan.ports_towards(arguments.a, arguments.b, arguments.link)
    if arguments.fails and any(lab.plan.segment(port).is_lan for port in ports):
        what = "can no longer send to" if arguments.one_way else "is cut off from"
        note(f"{arguments.a} {what} the LAN; {arguments.b} and the others stay on it")
    return _show(lab, ports, as_json=arguments.json)


def _set_node(arguments: argparse.Namespace) -> int:
    lab = Lab.attach(arguments.lab)
    lab.apply(SetNode(arguments.node, _failure(arguments)))
    return _show(lab, lab.plan.node(arguments.node).ports, as_json=arguments.json)


def _impair(arguments: argparse.Namespace) -> int:
    changes = {name: getattr(arguments, name) for name in LinkQuality.__struct_fields__}
    if all(value is None for value in changes.values()):
        raise UserError("give at least one of --delay, --jitter, --loss, --bandwidth, --cost and --queue")
    lab = Lab.attach(arguments.lab)
    lab.impair(arguments.a, arguments.b, link=arguments.link, one_way=arguments.one_way, **changes)
    ports = lab.plan.ports_towards(arguments.a, arguments.b, arguments.link)
    return _show(lab, ports, as_json=arguments.json)


def _show(lab: Lab, ports: list[LabPort], *, as_json: bool) -> int:
    description, numbers = lab.describe(), {port.link for port in ports}
    links = [link for link in all_links(description) if link["number"] in numbers]
    if as_json:
        print_json({"links": links, "failures": description["failures"]})
    else:
        print_links(links)
    return 0
