"""The outage that each kind of failure causes under qosd, qosd with recovery off, FRR and BIRD.

sudo .venv/bin/python benchmarks/failures.py [--variants qosd frr] [--cases router ...] [--trials 5] [--json]

Numbered streams carry 1,000 packets a second, so each lost packet is a millisecond. A trial's outage is all
that its worst stream loses, from the failure until after the network has converged.
"""

import argparse
import statistics
import sys

from failure_cases import CASES
from failure_trials import VARIANTS, measure

from qosd.base.errors import UserError
from qosd.cli.output import print_json

Outages = dict[str, dict[str, list[float]]]
"""Maps a case and a variant to the outage of each trial, in seconds."""

GROUPS = {
    "plain": ["near", "far", "silent-link", "silent-router"],
    "bfd": ["bfd-link", "bfd-router"],
    "prefixes": ["prefixes-near", "prefixes-far"],
}


def main() -> int:
    arguments = parse_arguments()
    cases = list(dict.fromkeys(case for name in arguments.cases for case in GROUPS.get(name, [name])))
    variants = list(dict.fromkeys(arguments.variants))
    outages: Outages = {case: {variant: [] for variant in variants} for case in cases}
    try:
        for result in measure(cases, variants, arguments.trials):
            outages[result.case][result.variant].append(result.outage)
    finally:  # An interrupted run still shows what it has measured.
        if arguments.json:
            print_json(outages)
        else:
            print_markdown(outages, variants, arguments.trials)
    return 0


def parse_arguments() -> argparse.Namespace:
    names = {name: case.title for name, case in CASES.items()}
    names |= {name: ", ".join(cases) for name, cases in GROUPS.items()}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:15}{text}" for name, text in names.items()),
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument(
        "--variants", "--daemons", nargs="+", choices=VARIANTS, default=["qosd", "off", "frr"]
    )
    parser.add_argument("--cases", nargs="+", choices=names, default=list(CASES), metavar="CASE")
    parser.add_argument(
        "--trials", type=int, default=5, help="failures for each case and variant (default: 5)"
    )
    parser.add_argument("--json", action="store_true", help="print every trial's outage, in seconds")
    arguments = parser.parse_args()
    if arguments.trials < 1:
        parser.error("--trials must be at least 1")
    return arguments


def print_markdown(outages: Outages, variants: list[str], trials: int) -> None:
    print(f"Each cell gives the median outage in ms and, in brackets, the worst. Trials: {trials}.\n")
    rows = [["failure", *(VARIANTS[name].title for name in variants)], ["---"] * (1 + len(variants))]
    for case, found in outages.items():
        rows.append([CASES[case].title, *(summary(found[name], trials) for name in variants)])
    for row in rows:
        print(f"| {' | '.join(row)} |")


def summary(outages: list[float], trials: int) -> str:
    if not outages:
        return "no result"
    text = f"{statistics.median(outages) * 1000:,.0f} ({max(outages) * 1000:,.0f})"
    return text if len(outages) == trials else f"{text}, {len(outages)} of {trials} trials"


if __name__ == "__main__":
    try:
        sys.exit(main())
    except UserError as error:
        sys.exit(str(error))
