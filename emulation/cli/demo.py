"""`qoslab demo`."""

import argparse
import functools
from pathlib import Path

from emulation.cli.options import add_lab_option, interrupt_on_termination
from qosd.cli.output import Commands, add_command, note, print_json


def register(commands: Commands) -> None:
    summary = "show QoS routing and the recovery from a failure, and leave a capture in this folder"
    parser = add_command(commands, "demo", _demo, summary, "sudo qoslab demo")
    add_lab_option(parser, "the lab's name while it runs")


def _demo(arguments: argparse.Namespace) -> int:
    from emulation.cli.tour import run_demo
    from emulation.lab.directory import require_root

    require_root()
    interrupt_on_termination()
    say = note if arguments.json else functools.partial(print, flush=True)
    figures = run_demo(Path(), say, arguments.lab)
    if arguments.json:
        print_json(figures)
    return 0
