"""`qoslab paper` and `qoslab optimum`."""

import argparse
import importlib
import math
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from emulation.cli.options import add_scheduler_option, interrupt_on_termination
from emulation.cli.topology_choice import add_demand_arguments, load_with_notes
from emulation.papers import IN_NAMESPACES, PAPERS
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.base.units import format_fraction, format_rate
from qosd.cli.output import Commands, add_command, note, print_json, print_table

if TYPE_CHECKING:
    from emulation.papers.findings import Study
    from emulation.papers.running import StudyOptions

_MOST_SEEDS = 1000
_MOST_SECONDS = 600


def register(commands: Commands) -> None:
    summary = "repeat a paper's experiment, and say which of its claims hold"
    example = "qoslab paper xue --out results --quick\n"
    example += "sudo qoslab paper spider --out results --quick --namespaces"
    paper = add_command(commands, "paper", _paper, summary, example)
    paper.add_argument("name", choices=PAPERS, metavar="PAPER", help=", ".join(PAPERS))
    _add_study_options(paper, required=True)
    paper.add_argument(
        "--namespaces", action="store_true", help=f"in real labs, as root; for {', '.join(IN_NAMESPACES)}"
    )
    paper.add_argument("--seconds", type=int, metavar="N", help="of each of qosr's loads; the paper has 180")
    summary = "find the lowest peak link use for a topology's demands, beside OSPF's"
    example = "qoslab optimum xue\nqoslab optimum sndlib:nobel-us --out results    also XUE and balancing"
    optimum = add_command(commands, "optimum", _optimum, summary, example)
    optimum.add_argument("topology", metavar="TOPOLOGY", help="one that has demands")
    add_demand_arguments(optimum)
    meaning = "scale the demands to X times what just fits; with --out, 1 and three loads around it otherwise"
    optimum.add_argument("--load", type=float, metavar="X", help=meaning)
    _add_study_options(optimum, required=False)


def _add_study_options(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "--out", type=Path, required=required, metavar="DIR", help="for report.html, results.json and figures"
    )
    parser.add_argument("--quick", action="store_true", help="fewer seeds and cases")
    parser.add_argument("--seeds", type=int, metavar="N", help="how many, instead of the usual number")
    add_scheduler_option(parser)
    parser.set_defaults(namespaces=False, seconds=None)


def _paper(arguments: argparse.Namespace) -> int:
    if arguments.namespaces and arguments.name not in IN_NAMESPACES:
        raise UserError(f"{arguments.name} does not run in namespaces; {', '.join(IN_NAMESPACES)} do")
    if arguments.namespaces and arguments.scheduler:
        raise UserError("--scheduler is for simulations, and does not go with --namespaces")
    seconds = arguments.seconds
    if seconds is not None and not (arguments.name == "qosr" and 1 <= seconds <= _MOST_SECONDS):
        raise UserError(f"--seconds is for qosr, and must be from 1 to {_MOST_SECONDS}")
    module = importlib.import_module(f"emulation.papers.{arguments.name}")
    return _run(arguments, arguments.name, module.study)


def _optimum(arguments: argparse.Namespace) -> int:
    from emulation.papers import bound, bound_series
    from emulation.papers.baselines import at_load

    load = arguments.load
    if load is not None and not (math.isfinite(load) and 0.01 <= load <= 100):
        raise UserError("--load must be from 0.01 to 100")
    topology = load_with_notes(arguments.topology, arguments.demands, arguments.demand_scale)
    if arguments.out:
        study = bound_series.study if topology.demand_series else bound.study
        return _run(arguments, "optimum", partial(study, topology, load))
    if arguments.quick or arguments.seeds is not None or arguments.scheduler:
        raise UserError("--quick, --seeds and --scheduler are for the simulations that --out runs")
    _print_optimum(at_load(topology, load) if load else topology, arguments.json)
    return 0


def _print_optimum(topology: Topology, as_json: bool) -> None:
    from emulation.papers.baselines import OPTIMUM, OSPF, TUNED, baselines
    from emulation.papers.optimum import most_carried

    peaks, costs = baselines(topology)
    demands, keys = topology.demands, {"peak": OPTIMUM, "ospf_peak": OSPF, "tuned_peak": TUNED}
    offered, carried = sum(each.rate for each in demands), round(most_carried(topology, demands))
    if as_json:
        answer: dict[str, object] = {key: max(peaks[name]) for key, name in keys.items()}
        answer |= {"demands": len(demands), "offered": offered, "carried": carried}
        answer["tuned_costs"] = [
            {"ends": link.ends, "costs": [costs[position, end] for end in link.ends]}
            for position, link in enumerate(topology.links)
        ]
        if topology.demand_series:
            answer["series"] = {key: peaks[name] for key, name in keys.items()}
        print_json(answer)
        return
    rows = []
    for name, found in peaks.items():
        ratios = [peak / best for peak, best in zip(found, peaks[OPTIMUM], strict=True)]
        summary = (statistics.median(ratios), max(ratios)) if topology.demand_series else ratios
        use = format_fraction(max(found)) if max(found) < 10 else f"{max(found):,.0%}"
        rows.append((name, use, *map("{:.2f}".format, summary)))
    over = ["OVER THE OPTIMUM, MEDIAN", "WORST"] if topology.demand_series else ["OVER THE OPTIMUM"]
    print_table(["ROUTING", "PEAK USE", *over], rows)
    print()
    print_table(
        ["DEMANDS", "OFFERED", "MOST CARRIED"], [(len(demands), format_rate(offered), format_rate(carried))]
    )


def _run(arguments: argparse.Namespace, name: str, experiment: "Callable[[StudyOptions], Study]") -> int:
    from emulation.papers.output import run_study
    from emulation.papers.running import StudyOptions

    if arguments.seeds is not None and not 1 <= arguments.seeds <= _MOST_SEEDS:
        raise UserError(f"--seeds must be from 1 to {_MOST_SEEDS:,}")
    interrupt_on_termination()
    options = StudyOptions(
        arguments.quick, arguments.namespaces, arguments.seeds, arguments.seconds, note, arguments.scheduler
    )
    study, data = run_study(name, experiment, options, arguments.out)
    if arguments.json:
        print_json(data)
    else:
        for each in (*study.evidence, *study.code_checks):
            print(f"{'' if each.evidence else 'CHECK OF OUR CODE '}{each.outcome.upper()}: {each.text}")
            for part in each.checks:
                print(f"    {part.quantity}: {part.measured.show(part.unit)}; needed {part.needed}")
        print(study.tally)
    for warning in study.warnings:
        note(f"warning: {warning}")
    note(f"the report is {arguments.out / 'report.html'}")
    return 0
