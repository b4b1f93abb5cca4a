"""`qoslab traffic`."""

import argparse
import contextlib
from typing import Any

from emulation.cli.options import RATE, SECONDS, add_lab_option, interrupt_on_termination, quantity
from qosd.base.errors import UserError
from qosd.base.units import Dscp, format_fraction, format_rate, format_time
from qosd.cli.output import Commands, add_command, note, print_json, print_table

_LINGER_SECONDS = 1.0


def register(commands: Commands) -> None:
    summary = "send numbered UDP packets through a running lab, and report their path, loss, delay and outage"
    example = "qoslab traffic h1 h6 --rate 3Mbit --dscp 34 --seconds 10"
    parser = add_command(commands, "traffic", _traffic, summary, example)
    parser.add_argument("source", metavar="SRC", help="a router or a host")
    parser.add_argument("target", metavar="DST", help="a router or a host")
    parser.add_argument("--rate", type=RATE, default="1Mbit", help="default: 1Mbit")
    parser.add_argument("--seconds", type=SECONDS, default="5", metavar="N", help="default: 5")
    parser.add_argument("--size", type=int, default=1000, help="bytes in an Ethernet frame (default: 1000)")
    parser.add_argument(
        "--dscp", type=quantity(Dscp.parse), default=0, help="like 34, AF41 or EF (default: 0)"
    )
    parser.add_argument("--port", type=int, default=0, help="UDP port at DST (default: any)")
    parser.add_argument("--pattern", choices=("constant", "poisson"), default="constant")
    add_lab_option(parser)


def _traffic(arguments: argparse.Namespace) -> int:
    from emulation.lab.instruments.player import Player
    from emulation.lab.instruments.wiretap import Wiretap
    from emulation.lab.lab import Lab
    from emulation.traffic.flow import LARGEST_FRAME, SMALLEST_FRAME, Flow
    from emulation.traffic.measures import summarise

    for key, least, most in (("size", SMALLEST_FRAME, LARGEST_FRAME), ("port", 0, 65535)):
        if not least <= getattr(arguments, key) <= most:
            raise UserError(f"--{key} must be from {least} to {most}")
    if not (arguments.rate and arguments.seconds):
        raise UserError("--rate and --seconds must be more than 0")
    if arguments.source == arguments.target:
        raise UserError("SRC and DST must differ")
    keys = ("source", "target", "rate", "size", "dscp", "port", "pattern")
    flow = Flow(name="flow", stop=arguments.seconds, **{key: getattr(arguments, key) for key in keys})
    lab = Lab.attach(arguments.lab)
    lab.require_one_machine("`qoslab traffic`")
    interrupt_on_termination()
    with Wiretap(lab) as wiretap, Player(lab, [flow]) as player:
        note(f"sending for {format_time(flow.stop)}; Ctrl-C stops")
        player.start()
        with contextlib.suppress(KeyboardInterrupt):
            player.finish(_LINGER_SECONDS)
        # What left just before a Ctrl-C has had no time to arrive.
        stop = min(flow.stop, max(player.now - _LINGER_SECONDS / 2, 0.001))
    figures = summarise([(flow, player.packets("flow"))], 0, stop)
    paths = list(dict.fromkeys(sample.nodes for sample in player.paths("flow", wiretap)))
    for problem in player.problems():
        note(f"warning: {problem}")
    if arguments.json:
        print_json({**figures, "paths": paths, "warnings": player.problems()})
    else:
        _print(figures, paths)
    return 0


def _print(figures: dict[str, Any], paths: list[tuple[str, ...]]) -> None:
    styles: dict[str, Any] = {"sent": str, "lost": str, "loss": format_fraction, "throughput": format_rate}
    styles |= dict.fromkeys(("delay", "jitter", "outage"), format_time)
    row = [None if figures[key] is None else style(figures[key]) for key, style in styles.items()]
    print_table([key.upper() for key in styles], [row])
    for path in paths:
        print("path:", " > ".join(path))
