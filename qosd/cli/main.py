"""The `qosd` command: one router."""

import argparse
import gc
import os
from collections.abc import Sequence
from pathlib import Path

from packets.addresses import format_id
from qosd.base.errors import UserError
from qosd.base.imports import import_asyncio_without_tls, import_pyroute2_lazily
from qosd.base.schema import to_plain
from qosd.base.units import Rate
from qosd.cli import decode, dissector, doctor, paths, restart
from qosd.cli.database import add_database_options, ask_database, print_contents
from qosd.cli.node_names import NodeNames
from qosd.cli.output import add_command, print_json, run_command, warn_of_missing_unit
from qosd.cli.route_query import add_request_options, print_answer, request_from
from qosd.cli.show import PRINTERS
from qosd.config.settings import DEFAULT_SOCKET, SERVICE_SOCKET
from qosd.config.toml_file import load_config
from qosd.control.client import ask


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(build_parser(), argv)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qosd",
        description="An OSPFv3 router that routes by bandwidth and delay.",
        epilog="example: qosd run r1.toml",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    summary = "run the router in the foreground; SIGTERM withdraws everything, SIGHUP reloads"
    run = add_command(commands, "run", _run, summary, "qosd run r1.toml", with_json=False)
    run.add_argument("config", metavar="CONFIG", type=Path)

    check = add_command(commands, "check", _check, "check a configuration", "qosd check r1.toml")
    check.add_argument("config", metavar="CONFIG", type=Path)

    example = "qosd show neighbors --socket r1.sock\nqosd show database --detail --router 10.0.0.1"
    show = add_command(commands, "show", _show, "show the state of a running router", example)
    show.add_argument("what", choices=PRINTERS)
    add_database_options(show)
    _add_socket_option(show)

    summary = "ask a running router for a path, or why there is none"
    example = "qosd route 10.0.0.6 --bandwidth 4Mbit --delay 50ms\nqosd route 2001:db8::6 --class video"
    route = add_command(commands, "route", _route, summary, example)
    route.add_argument("destination", metavar="DESTINATION", help="a router ID, an address or a prefix")
    route.add_argument("--from", dest="source", metavar="ROUTER_ID", help="start at another router")
    route.add_argument("--class", dest="traffic_class", metavar="NAME", help="route as this class is routed")
    add_request_options(route)
    _add_socket_option(route)

    paths.register(commands, _add_socket_option)
    restart.register(commands, _add_socket_option)
    doctor.register(commands)
    decode.register(commands)
    dissector.register(commands)
    return parser


def _add_socket_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--socket",
        metavar="PATH",
        default=os.environ.get("QOSD_SOCKET") or _usual_socket(),
        help=f"the control socket (default: $QOSD_SOCKET, else {DEFAULT_SOCKET} or {SERVICE_SOCKET})",
    )


def _usual_socket() -> str:
    """Of two, the older was left by a daemon that was killed."""
    present = filter(os.path.exists, (DEFAULT_SOCKET, SERVICE_SOCKET))
    return max(present, key=os.path.getmtime, default=DEFAULT_SOCKET)


def _run(arguments: argparse.Namespace) -> int:
    gc.disable()  # Importing makes no garbage, and looking for some takes a tenth of the start.
    import_asyncio_without_tls()
    import_pyroute2_lazily()
    from qosd.daemon.main import run_daemon  # Netlink and asyncio would slow every other command.

    gc.freeze()
    gc.enable()
    run_daemon(arguments.config)
    return 0


def _check(arguments: argparse.Namespace) -> int:
    settings = load_config(arguments.config)
    for part in (settings.interfaces, settings.classes, settings.paths):
        for each in part:
            if isinstance(each.bandwidth, Rate) and not each.bandwidth.has_unit:
                warn_of_missing_unit(each.bandwidth, f"{arguments.config}: {each.name}: bandwidth: ")
    router_id = format_id(settings.router_id)
    interfaces = [each.name for each in settings.interfaces]
    classes = [each.name for each in settings.classes]
    if arguments.json:
        print_json({"router_id": router_id, "interfaces": interfaces, "classes": classes})
    else:
        listed = f"interfaces {', '.join(interfaces)}; classes {', '.join(classes) or 'none'}"
        print(f"{arguments.config} is valid: router {router_id}; {listed}")
    return 0


def _show(arguments: argparse.Namespace) -> int:
    names = NodeNames()
    if arguments.what == "database":
        answer = ask_database(arguments, names)
    elif arguments.detail or arguments.router or arguments.type:
        raise UserError("--detail, --router and --type go with `show database`")
    else:
        answer = ask(arguments.socket, {"command": "show", "what": arguments.what})
    if arguments.json:
        print_json(answer)
    else:
        (print_contents if arguments.detail else PRINTERS[arguments.what])(names.annotate(answer))
    return 0


def _route(arguments: argparse.Namespace) -> int:
    query = {key: getattr(arguments, key) for key in ("destination", "source", "traffic_class", "algorithm")}
    names = NodeNames()
    query["destination"] = names.resolve(arguments.destination, "router_id", "prefix")
    query["source"] = arguments.source and names.resolve(arguments.source, "router_id")
    request = to_plain(request_from(arguments))
    if arguments.traffic_class and (request or arguments.algorithm != "wsp"):
        raise UserError("--class brings its own algorithm and constraints; give either it or them")
    answer = ask(arguments.socket, {"command": "route", "request": request, **query})
    return print_answer(answer if arguments.json else names.annotate(answer), arguments.json)
