"""`qosd path`, `qosd request`, and the tables of `qosd show paths`."""

import argparse
from collections.abc import Callable
from typing import Any, get_args

from packets.codepoints import TCP, UDP
from packets.pre_resv import PORT
from qosd.base.errors import UserError
from qosd.base.schema import SchemaError, convert, to_plain
from qosd.base.units import Rate, Seconds, format_rate, format_time
from qosd.cli.node_names import NodeNames
from qosd.cli.output import Commands, add_command, print_json, print_table
from qosd.cli.route_query import add_request_options, comma_list, number, request_from
from qosd.config.lsp import Merge, PathSettings, Protect
from qosd.control.client import ask
from qosd.paths.request import Request, Service

Json = dict[str, Any]

_PROTOCOLS = {"tcp": TCP, "udp": UDP, "icmpv6": 58}


def register(commands: Commands, add_socket_option: Callable[[argparse.ArgumentParser], None]) -> None:
    summary = "add, change or delete an explicit path that starts at this router"
    example = "qosd path add video --to 2001:db8:2:3::/64 --bandwidth 4Mbit --udp-port 5004"
    group = add_command(commands, "path", _add, summary, f"{example}\nqosd path del video", with_json=False)
    actions = group.add_subparsers(required=True, metavar="ACTION")

    summary = "set a path up, or change the one of that name; returns once it carries traffic"
    example += "\nqosd path add safe --to 2001:db8::e --bandwidth 30Mbit --algorithm spider --protect spider"
    add = add_command(actions, "add", _add, summary, example)
    add.add_argument("name", metavar="NAME")
    _add_path_options(add)
    add_request_options(add)
    add_socket_option(add)

    delete = add_command(actions, "del", _delete, "tear a path down", "qosd path del video")
    delete.add_argument("name", metavar="NAME")
    add_socket_option(delete)
    _register_request(commands)


def print_paths(answer: Json) -> None:
    _print_own(answer["paths"])
    if transit := answer["transit"]:
        print()
        keys = "ingress", "role", "state", "in_label", "out_label", "interface", "packets"
        headings = [key.upper().replace("_", " ") for key in keys]
        rows = ((_nodes(each), format_rate(each["bandwidth"]), *map(each.get, keys)) for each in transit)
        print_table(("THROUGH OR TO HERE", "BANDWIDTH", *headings), rows)
    if reservations := answer["reservations"]:
        print()
        rates = "reserved", "guaranteed", "used"
        rows = ((each["interface"], *(format_rate(each[key]) for key in rates)) for each in reservations)
        print_table(("LINK", *map(str.upper, rates)), rows)


def _add_path_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("which traffic").add_argument
    add("--to", required=True, metavar="PREFIX", help="an IPv6 address or prefix; not an external one")
    add("--source", metavar="PREFIX")
    add("--dscp", metavar="N|NAME", help="like 34, AF41 or EF")
    add("--protocol", metavar="NAME|N", type=_protocol, help=f"{', '.join(_PROTOCOLS)} or a number")
    add("--udp-port", metavar="N", type=number, help="the destination port")
    add("--tcp-port", metavar="N", type=number, help="the destination port")
    add("--source-port", metavar="N", type=number)

    add = parser.add_argument_group("the path").add_argument
    add("--via", metavar="ROUTER_ID,...", help="every router on the way, in order", **comma_list(str))
    add("--protect", choices=get_args(Protect), help="what happens when it fails (default none)")
    add("--merge", choices=get_args(Merge), help="where a spiders' repair rejoins the path (default next)")
    add("--backup-via", metavar="ROUTER_ID,...", help="the backup of makam or haskin", **comma_list(str))
    meaning = "do not mark it EF, and admit it only into bandwidth that is free"
    add("--no-guarantee", dest="guaranteed", action="store_false", help=meaning)


def _register_request(commands: Commands) -> None:
    summary = "on a host: ask its first router for a path, with Pre_Resv"
    example = "qosd request --router 2001:db8:2:1::1 --to 2001:db8:2:3::2 --port 5004 --bandwidth 2Mbit"
    add = add_command(commands, "request", _request, summary, example).add_argument
    add("--router", required=True, metavar="ADDRESS", help="the first router")
    add("--router-port", metavar="N", type=int, default=PORT, help=f"default {PORT}")
    add("--to", required=True, metavar="ADDRESS", help="the client, to which this host will send")
    add("--port", metavar="N", type=int, default=0, help="the client's port (default any)")
    add("--source-port", metavar="N", type=int, default=0, help="default any")
    add("--tcp", action="store_true", help="the traffic is TCP, not UDP")
    add("--bandwidth", metavar="RATE", default="0", help="like 2Mbit")
    add("--service", choices=get_args(Service), default="guaranteed", help="default guaranteed")
    add("--price", metavar="N", type=int, help="the most for the sum of the links' prices")
    add("--url", default="", help="what is being sent; the router logs it")
    meaning = "ask again within this time to keep it (default 60s)"
    add("--lifetime", metavar="TIME", default="60s", help=meaning)
    add("--release", action="store_true", help="give the path up")


def _add(arguments: argparse.Namespace) -> int:
    own_keys = [key for key in PathSettings.__struct_fields__ if key not in Request.__struct_fields__]
    given = {key: value for key in own_keys if (value := getattr(arguments, key)) is not None}
    given |= to_plain(request_from(arguments))
    names = NodeNames()
    given |= {key: names.resolve(given[key], "prefix") for key in given.keys() & {"to", "source"}}
    for key in given.keys() & {"via", "backup_via"}:
        given[key] = [names.resolve(each, "router_id") for each in given[key]]
    try:
        convert(given, PathSettings)
    except SchemaError as error:
        options = [f"--{step.replace('_', '-')}" for step in error.place[:1] if isinstance(step, str)]
        raise UserError(": ".join([*options, error.cause])) from None
    answer = ask(arguments.socket, {"command": "path-add", **given}, timeout=120)
    print_json(answer) if arguments.json else _print_own([names.annotate(answer)])
    return 0


def _delete(arguments: argparse.Namespace) -> int:
    answer = ask(arguments.socket, {"command": "path-del", "name": arguments.name})
    print_json(answer) if arguments.json else print(f"Path {answer['name']} is deleted.")
    return 0


def _request(arguments: argparse.Namespace) -> int:
    import asyncio  # It would slow every other command.

    from qosd.request_client import request_path

    try:
        bandwidth, lifetime = Rate.parse(arguments.bandwidth), Seconds.parse(arguments.lifetime)
    except ValueError as error:
        raise UserError(str(error)) from None
    if not (bandwidth or arguments.release or arguments.service == "best-effort"):
        raise UserError(f"{arguments.service} service needs a --bandwidth")
    same = "port", "source_port", "tcp", "service", "price", "url", "router_port"
    options = {key: getattr(arguments, key) for key in same}
    options["lifetime"] = 0 if arguments.release else max(round(lifetime), 1)
    names = NodeNames()
    router, to = (names.resolve(each, "address") for each in (arguments.router, arguments.to))
    grant = asyncio.run(request_path(router, to, bandwidth, **options))
    if arguments.json:
        print_json(grant._asdict())
    elif arguments.release:
        print("The path is given up.")
    else:
        print_table(
            ("GRANTED FOR", "ROUTE"),
            [(format_time(grant.lifetime), " > ".join(names.annotate(list(grant.nodes))))],
        )
    return 0


def _print_own(paths: list[Json]) -> None:
    rows: list[tuple[object, ...]] = []
    for path in paths:
        first, *others = [*path["routes"], *filter(None, [path["backup"]])] or [None]
        head = path["name"], path["state"], path["to"], path["protect"], path["packets"]
        rows.append((*head, *_route_cells(first, path["bandwidth"]), path["problem"]))
        rows += [(*[" "] * len(head), *_route_cells(each, path["bandwidth"]), " ") for each in others]
    print_table(("PATH", "STATE", "TO", "PROTECT", "PACKETS", "BANDWIDTH", "PLANE", "ROUTE", "PROBLEM"), rows)


def _route_cells(route: Json | None, bandwidth: int) -> tuple[object, ...]:
    if route is None:
        return format_rate(bandwidth), None, None
    role = " (backup)" if route["role"] == "backup" else ""
    return format_rate(route["bandwidth"]), route["plane"], _nodes(route) + role


def _nodes(route: Json) -> str:
    return " > ".join(route["nodes"])


def _protocol(text: str) -> object:
    return _PROTOCOLS.get(text.lower()) or number(text)
