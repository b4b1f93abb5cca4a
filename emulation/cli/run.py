"""`qoslab run`."""

import argparse
import functools
from pathlib import Path
from typing import TYPE_CHECKING

from emulation.cli.options import add_lab_option, interrupt_on_termination
from emulation.cli.sweeping import (
    EXPECTATION_FAILED,
    add_sweep_options,
    checked_seed_count,
    note_problems,
    run_sweep,
)
from emulation.cli.topology_choice import add_demand_arguments
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note, print_json, print_table
from topologies import built_in

if TYPE_CHECKING:
    from emulation.scenario.model import Backend, Scenario


def register(commands: Commands) -> None:
    summary = (
        f"run a scenario and write its report; the status is {EXPECTATION_FAILED} if an expectation fails"
    )
    example = "qoslab run fish --out results\nqoslab run fish --sim --out results\n"
    example += "qoslab run fish --sim --seeds 10 --loads 0.5,1,1.5 --out sweep\nqoslab run mine.yaml --check"
    parser = add_command(commands, "run", _run, summary, example)
    names = ", ".join(built_in("scenarios"))
    parser.add_argument("scenario", metavar="SCENARIO", help=f"a file, or a built-in name: {names}")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--out", type=Path, metavar="DIR", help="for report.html, results.json, figures, CSV and captures")
    add("--check", action="store_true", help="only read it, and list its flows and events")
    parser.add_argument("--seed", type=int, metavar="N", help="instead of the scenario's own")
    add_demand_arguments(parser)
    add_lab_option(parser, "the lab's name while it runs")
    add = parser.add_argument_group("in virtual time, without root").add_argument
    add("--sim", action="store_true", help="run in the simulator")
    meaning = "how data is modelled; by default as packets, unless there are millions"
    add("--sim-model", choices=("packets", "fluid"), help=meaning)
    add_sweep_options(parser, "repeat with every flow's rate times each of these")


def _run(arguments: argparse.Namespace) -> int:
    from emulation.report.tables import summary_table
    from emulation.scenario.pitfalls import setup_pitfalls
    from emulation.scenario.reader import load_scenario

    if arguments.seed is not None and arguments.seed < 0:
        raise UserError("--seed must be 0 or more")
    sweeping = arguments.seeds is not None or arguments.loads is not None
    if (arguments.sim_model or arguments.scheduler) and not arguments.sim:
        raise UserError("--sim-model and --scheduler need --sim")
    if arguments.scheduler and not sweeping:
        raise UserError("--scheduler is for a sweep; add --seeds or --loads")
    seed_count = checked_seed_count(arguments)
    load = functools.partial(
        load_scenario, arguments.scenario, demands=arguments.demands, demand_scale=arguments.demand_scale
    )
    scenario = load(seed=arguments.seed)
    for assumption in scenario.notes:
        note(f"note: {assumption}")
    if arguments.check:
        _print_schedule(scenario, arguments.json)
        for trial in scenario.trials:
            note_problems([f"{trial.name}: {each}" for each in setup_pitfalls(trial, scenario.trials)], [])
        return 0

    if sweeping:
        others = (load(seed=scenario.seed + step) for step in range(1, seed_count))
        return run_sweep([scenario, *others], _backend(arguments), arguments)

    from emulation.scenario.runner import run_scenario

    results = run_scenario(scenario, arguments.out, backend=_backend(arguments), progress=note)
    if arguments.json:
        print_json(results.data)
    else:
        headings, rows = summary_table(results.data)
        print_table([each.upper() for each in headings], rows)
    note_problems(results.warnings, results.failures)
    if total := sum(len(variant["expectations"]) for variant in results.data["variants"]):
        note(f"{total - len(results.failures)} of {total} expectations held")
    note(f"the report is {arguments.out / 'report.html'}")
    return EXPECTATION_FAILED if results.failures else 0


def _backend(arguments: argparse.Namespace) -> "Backend":
    if arguments.sim:
        from emulation.scenario.simulator import Simulator

        return Simulator(arguments.sim_model)
    from emulation.scenario.namespaces import Namespaces

    interrupt_on_termination()
    return Namespaces(arguments.lab)


def _print_schedule(scenario: "Scenario", as_json: bool) -> None:
    rows = []
    for trial in scenario.trials:
        steps = [(flow.start, f"flow {flow.name}: {flow}") for flow in trial.flows]
        steps += [(time, str(action)) for time, action in trial.events]
        rows += [(trial.name, *step) for step in sorted(steps, key=lambda step: step[0])]
        rows.append((trial.name, trial.duration, "the run ends"))
    if as_json:
        print_json({"schedule": [dict(zip(("variant", "time", "event"), row, strict=True)) for row in rows]})
    else:
        print_table(["VARIANT", "TIME", "EVENT"], [(name, f"{time:g} s", text) for name, time, text in rows])
