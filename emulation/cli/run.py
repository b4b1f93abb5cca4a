"""`qoslab run`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from emulation.cli.options import add_lab_option, interrupt_on_termination
from qosd.cli.output import Commands, add_command, note, print_json, print_table
from qosd.errors import UserError

if TYPE_CHECKING:
    from emulation.scenario.model import Scenario

EXPECTATION_FAILED = 3


def register(commands: Commands) -> None:
    parser = add_command(
        commands,
        "run",
        _run,
        f"run a scenario and write its report; the status is {EXPECTATION_FAILED} if an expectation fails",
        "qoslab run fish --out results\nqoslab run mine.yaml --check",
    )
    parser.add_argument("scenario", metavar="SCENARIO", help="a file, or a built-in name: fish, nobel-us")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument(
        "--out", type=Path, metavar="DIR", help="for report.html, results.json, CSV and captures"
    )
    goal.add_argument("--check", action="store_true", help="only read it, and list its flows and events")
    parser.add_argument("--seed", type=int, metavar="N", help="instead of the scenario's own")
    add_lab_option(parser, "the lab's name while it runs")


def _run(arguments: argparse.Namespace) -> int:
    from emulation.report.tables import summary_table
    from emulation.scenario.reader import load_scenario

    if arguments.seed is not None and arguments.seed < 0:
        raise UserError("--seed must be 0 or more")
    scenario = load_scenario(arguments.scenario, seed=arguments.seed)
    for assumption in scenario.notes:
        note(f"note: {assumption}")
    if arguments.check:
        _print_schedule(scenario, arguments.json)
        return 0

    from emulation.scenario.namespaces import Namespaces
    from emulation.scenario.runner import run_scenario

    interrupt_on_termination()
    results = run_scenario(scenario, arguments.out, backend=Namespaces(arguments.lab), progress=note)
    if arguments.json:
        print_json(results.data)
    else:
        headings, rows = summary_table(results.data)
        print_table([each.upper() for each in headings], rows)
    for warning in results.warnings:
        note(f"warning: {warning}")
    for failure in results.failures:
        note(f"failed: {failure}")
    if total := sum(len(variant["expectations"]) for variant in results.data["variants"]):
        note(f"{total - len(results.failures)} of {total} expectations held")
    note(f"the report is {arguments.out / 'report.html'}")
    return EXPECTATION_FAILED if results.failures else 0


def _print_schedule(scenario: "Scenario", as_json: bool) -> None:
    rows = []
    for trial in scenario.trials:
        steps = [(flow.start, f"flow {flow.name}: {flow}") for flow in trial.flows]
        steps += [(event.time, str(event)) for event in trial.events]
        rows += [(trial.name, *step) for step in sorted(steps, key=lambda step: step[0])]
        rows.append((trial.name, trial.duration, "the run ends"))
    if as_json:
        print_json({"schedule": [dict(zip(("variant", "time", "event"), row, strict=True)) for row in rows]})
    else:
        print_table(["VARIANT", "TIME", "EVENT"], [(name, f"{time:g} s", text) for name, time, text in rows])
