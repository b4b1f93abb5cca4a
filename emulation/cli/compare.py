"""`qoslab compare`."""

import argparse
from pathlib import Path

from emulation.cli.sweeping import add_sweep_options, checked_seed_count, run_sweep
from emulation.cli.topology_choice import add_demands_argument, load_with_notes
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command

_MOST_SECONDS = 3600


def register(commands: Commands) -> None:
    summary = "compare routing algorithms on a topology's demands, over seeds and loads, in the simulator"
    example = "qoslab compare sndlib:nobel-us --out results\n"
    example += (
        "qoslab compare Abilene.graph --demands Abilene.0000.demands --algorithms ospf,xue --out results"
    )
    parser = add_command(commands, "compare", _compare, summary, example)
    add = parser.add_argument
    add("topology", metavar="TOPOLOGY", help="a file, or a name such as sndlib:geant")
    add_demands_argument(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="for report.html, figures and sweep.csv")
    meaning = "ospf, xue, balance, or an algorithm for a class; by default %(default)s"
    add("--algorithms", default="ospf,xue,balance", metavar="A,B,...", help=meaning)
    add_sweep_options(parser, "at load 1, the demands just fit the best routing; by default 0.4,0.6,0.8,1")
    meaning = "the part of each demand that a class's algorithm routes; by default %(default)s"
    add("--class-share", type=float, default=0.25, metavar="X", help=meaning)
    add(
        "--seconds",
        type=int,
        default=30,
        metavar="N",
        help="of each run, whose second half is measured; by default %(default)s",
    )
    meaning = "how data is modelled; by default as fluid, which measures no delay"
    add("--sim-model", choices=("packets", "fluid"), default="fluid", help=meaning)
    parser.set_defaults(seeds=3, loads=[0.4, 0.6, 0.8, 1.0])


def _compare(arguments: argparse.Namespace) -> int:
    from emulation.papers.comparison import comparison_scenario
    from emulation.scenario.reader import parse_scenario
    from emulation.scenario.simulator import Simulator

    seeds = range(1, 1 + checked_seed_count(arguments))
    if not 1 <= arguments.seconds <= _MOST_SECONDS:
        raise UserError(f"--seconds must be from 1 to {_MOST_SECONDS:,}")
    if not 0.001 <= arguments.class_share <= 1:
        raise UserError("--class-share must be from 0.001 to 1")
    algorithms = list(dict.fromkeys(word.strip() for word in arguments.algorithms.split(",")))
    topology = load_with_notes(arguments.topology, arguments.demands)
    text = comparison_scenario(
        arguments.topology, arguments.demands, topology, algorithms, arguments.seconds, arguments.class_share
    )
    scenarios = [parse_scenario(text, seed=seed) for seed in seeds]
    return run_sweep(scenarios, Simulator(arguments.sim_model), arguments)
