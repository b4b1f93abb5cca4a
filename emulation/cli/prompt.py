"""`qoslab cli`."""

import argparse
import sys

from emulation.cli.options import add_lab_option
from emulation.lab.lab import Lab
from qosd.cli.output import Commands, add_command


def register(commands: Commands) -> None:
    summary = "open Mininet's prompt on a running lab; leaving it leaves the lab up"
    example = "qoslab cli\necho pingall | qoslab cli"
    add_lab_option(add_command(commands, "cli", _prompt, summary, example, with_json=False))


def _prompt(arguments: argparse.Namespace) -> int:
    from emulation.mininet.prompt import run_prompt

    accepted = run_prompt(Lab.attach(arguments.lab))
    return 0 if accepted or sys.stdin.isatty() else 1
