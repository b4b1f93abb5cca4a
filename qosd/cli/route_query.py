"""The options and the output that `qosd route` and `qoslab route` share."""

import argparse
from collections.abc import Callable
from typing import Any, get_args

from qosd.base.errors import UserError
from qosd.base.schema import SchemaError, convert
from qosd.cli.output import note, print_json, print_table, printable, warn_of_missing_unit
from qosd.paths.describe import Json, in_words
from qosd.paths.graph import Medium
from qosd.paths.request import Request, Service

_METRICS = ("bandwidth", "hops", "cost", "delay", "jitter", "loss", "price")


def add_request_options(parser: argparse.ArgumentParser) -> None:
    """Adds --algorithm, and an option for each field of Request."""
    names = "spf, wsp (the default), swp, ccpf, rfc2676-classes, qos-bf, hybrid, h-mcop, xue, spider"
    parser.add_argument("--algorithm", default="wsp", metavar="NAME", help=f"{names}, or a plug-in")
    add = parser.add_argument_group("constraints on every link").add_argument
    add("--bandwidth", metavar="RATE", help="the least free bandwidth, like 4Mbit")
    add("--link-delay", metavar="TIME", help="the most delay, like 50ms")
    add("--colours", metavar="N,...", help="a link must have one of these", **comma_list(number))
    add("--avoid-colours", metavar="N,...", help="a link must have none of these", **comma_list(number))
    add("--avoid-media", metavar="MEDIUM,...", help=f"any of {', '.join(Medium)}", **comma_list(str))

    add = parser.add_argument_group("bounds on the whole path").add_argument
    add("--delay", metavar="TIME", help="like 100ms")
    add("--jitter", metavar="TIME", help="like 5ms")
    add("--loss", metavar="PERCENT", help="like 1%%")
    add("--hops", metavar="N", type=number, help="a LAN is one hop")
    add("--price", metavar="N", type=number, help="the sum of the links' prices")

    add = parser.add_argument_group("options of particular algorithms").add_argument
    meaning = "ccpf, rfc2676-classes: where each band starts (default 64kbit,1.5Mbit,4Mbit)"
    add("--bands", metavar="RATE,...", help=meaning, **comma_list(str))
    add("--service", metavar="TYPE", help=f"ccpf: {', '.join(get_args(Service))} (default: the first)")
    meaning = "hybrid: of delay, loss, bandwidth, hops and price (default 1 each)"
    add("--weights", metavar="METRIC=N,...", help=meaning, **comma_list(_named_number))
    add("--max-paths", metavar="N", type=number, help="xue: split the bandwidth over up to N paths")
    add("--path-bandwidth", metavar="RATE", help="xue: the least that each of them must carry")


def request_from(arguments: argparse.Namespace) -> Request:
    given = {
        key: value for key in Request.__struct_fields__ if (value := getattr(arguments, key)) is not None
    }
    warn_of_missing_unit(given.get("bandwidth"))
    if "weights" in given:
        given["weights"] = dict(given["weights"])
    try:
        return convert(given, Request)
    except SchemaError as error:
        option, *keys = (step for step in error.place if isinstance(step, str))
        raise UserError(": ".join([f"--{option.replace('_', '-')}", *keys, error.cause])) from None


def print_answer(answer: Json, as_json: bool) -> int:
    """Prints what `explain` returned. The result is the exit status."""
    if "note" in answer:
        note(answer["note"])
    if not answer["paths"]:
        note(printable(answer["reason"]))
    if as_json:
        print_json(answer)
    elif answer["paths"]:
        print_table(("PATH", *map(str.upper, _METRICS)), map(_path_row, answer["paths"]))
    elif answer["links"]:
        print_table(("LINK", "CONSTRAINT", "HAS", "BOUND"), map(_link_row, answer["links"]))
    return 0 if answer["paths"] else 1


def _path_row(path: Json) -> list[str]:
    return [" > ".join(path["nodes"]), *(in_words(metric, path[metric]) for metric in _METRICS)]


def _link_row(link: Json) -> list[str]:
    name = link["constraint"]
    has = in_words(name, link["value"]).replace(" or ", ", ")
    return [" > ".join(link["ends"]), name, has, in_words(name, link["bound"])]


def comma_list(item: Callable[[str], object]) -> dict[str, Any]:
    """Returns argparse settings for a repeatable option that takes comma-separated values."""
    return {"action": "extend", "type": lambda text: [item(each.strip()) for each in text.split(",")]}


def number(text: str) -> object:
    """Returns the number that `text` spells, or else the text, for the schema to report."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _named_number(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} needs a metric and a number, like delay=2")
    return name.strip(), number(value)
