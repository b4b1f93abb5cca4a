"""The options and the output of a sweep, which `qoslab run` and `qoslab compare` share."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from emulation.cli.options import add_scheduler_option
from qosd.base.errors import UserError
from qosd.cli.output import note, print_json, print_table

if TYPE_CHECKING:
    from emulation.scenario.model import Backend, Scenario

EXPECTATION_FAILED = 3
_MOST_SEEDS = 10_000


def add_sweep_options(parser: argparse.ArgumentParser, meaning_of_loads: str) -> None:
    parser.add_argument("--seeds", type=int, metavar="N", help="repeat with N seeds")
    parser.add_argument("--loads", type=_loads, metavar="A,B,...", help=meaning_of_loads)
    add_scheduler_option(parser)


def checked_seed_count(arguments: argparse.Namespace) -> int:
    count: int = 1 if arguments.seeds is None else arguments.seeds
    if not 1 <= count <= _MOST_SEEDS:
        raise UserError(f"--seeds must be from 1 to {_MOST_SEEDS:,}")
    return count


def run_sweep(scenarios: "Sequence[Scenario]", backend: "Backend", arguments: argparse.Namespace) -> int:
    """Runs one scenario for each seed at each of the loads, and returns the exit status."""
    from emulation.report.tables import sweep_table
    from emulation.scenario.sweeps import sweep_scenario

    out = arguments.out
    swept = sweep_scenario(scenarios, arguments.loads or [1.0], out, backend, note, arguments.scheduler)
    if arguments.json:
        print_json(swept)
    else:
        headings, rows = sweep_table(swept)
        print_table([each.upper() for each in headings], rows)
    note_problems(swept["warnings"], swept["failures"])
    note(f"the report is {out / 'report.html'}, and its figures are in {out / 'figures'}")
    return EXPECTATION_FAILED if swept["failures"] else 0


def note_problems(warnings: list[str], failures: list[str]) -> None:
    for warning in warnings:
        note(f"warning: {warning}")
    for failure in failures:
        note(f"failed: {failure}")


def _loads(text: str) -> list[float]:
    try:
        loads = [float(word) for word in text.split(",")]
    except ValueError:
        loads = []
    if not loads or not all(0.001 <= load <= 1000 for load in loads):
        raise argparse.ArgumentTypeError("give numbers from 0.001 to 1000, such as 0.5,1,1.5")
    return list(dict.fromkeys(loads))
