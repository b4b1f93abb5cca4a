"""`qoslab status`."""

import argparse
from typing import Any

from emulation.cli.options import SECONDS, add_lab_option
from emulation.lab.lab import Lab
from emulation.plan.faults import IMPAIRMENT_STYLES
from qosd.base.units import format_rate
from qosd.cli.output import Commands, add_command, print_json, print_table


def register(commands: Commands) -> None:
    summary = "show a lab's nodes and links, and whether it has converged"
    example = "qoslab status\nqoslab status --wait --timeout 20s --json"
    parser = add_command(commands, "status", _status, summary, example)
    add_lab_option(parser)
    parser.add_argument("--wait", action="store_true", help="first wait until the lab has converged")
    parser.add_argument("--timeout", type=SECONDS, metavar="TIME", help="wait, and fail after this long")


def _status(arguments: argparse.Namespace) -> int:
    lab = Lab.attach(arguments.lab)
    if arguments.wait or arguments.timeout is not None:
        status = lab.wait_converged(arguments.timeout)
    else:
        status = lab.status()
    print_status(status, as_json=arguments.json)
    return 0


def print_status(status: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        print_json(status)
        return
    print(f"lab {status['lab']}: {'converged' if status['converged'] else 'not converged'}")
    for problem in status["problems"]:
        print(f"  {problem}")
    if "capture_problem" in status:
        print(f"the capture has ended: {status['capture_problem']}")
    print()
    where = {"Server": "server"} if "servers" in status else {}
    columns = {"Router": "name", "Daemon": "daemon", "State": "state", "Router ID": "router_id"}
    _print_nodes(status["routers"], columns | {"Loopback": "loopback"} | where)
    if status["hosts"]:
        print()
        columns = {"Host": "name", "Router": "router", "State": "state", "Address": "address"}
        _print_nodes(status["hosts"], columns | where)
    print()
    print_links(all_links(status))
    if where:
        crossing = [str(link["number"]) for link in status["links"] if len(link["servers"]) > 1]
        print(f"\nlinks between servers: {', '.join(crossing) or 'none'}")


def _print_nodes(nodes: list[dict[str, Any]], columns: dict[str, str]) -> None:
    print_table(list(columns), [[node[key] for key in columns.values()] for node in nodes])


def all_links(status: dict[str, Any]) -> list[dict[str, Any]]:
    return [*status["links"], *(host["link"] for host in status["hosts"])]


def print_links(links: list[dict[str, Any]]) -> None:
    rows = []
    for link in links:
        ends = " - ".join(
            f"{end} ({name})" for end, name in zip(link["ends"], link["interfaces"], strict=True)
        )
        rows.append([link["number"], ends, link["state"], *_figures(link)])
        rows += [[" ", f"  from {end}", " ", *_figures(own)] for end, own in link.get("from", {}).items()]
    print_table(["Link", "Ends", "State", "Cost", "Bandwidth", "Delay", "Jitter", "Loss", "Queue"], rows)


def _figures(link: dict[str, Any]) -> list[object]:
    impairments = (style(link[key]) if link[key] else None for key, style in IMPAIRMENT_STYLES.items())
    return [link["cost"], link["bandwidth"] and format_rate(link["bandwidth"]), *impairments, link["queue"]]
