"""Compares recovery with plain convergence over generated networks and events.

python -m tests.qosd.recovery.judge --networks 200 --nsfnet     2,000 generated cases, and NSFNET's
python -m tests.qosd.recovery.judge --shrink 17.3 dropped       case 3 of network 17, made small
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

from qosd.cli.output import print_table
from tests.qosd.recovery.judge.cases import generated, nsfnet_failures
from tests.qosd.recovery.judge.shrink import describe, shrink
from tests.qosd.recovery.judge.trial import TOLERANCE, is_single_failure, judge

LIMITS = {"lost": TOLERANCE, "dropped": TOLERANCE, "looped": 0, "unprotected": 0}
_NSFNET_PARTS = 4


def cases_of(name):
    """A name is a seed, or `nsfnet` or `wan` with a slash and the number of a part."""
    kind, _, part = name.partition("/")
    if not part:
        return generated(int(name))
    site, events = nsfnet_failures(distances=kind == "wan")
    return site, events[int(part) :: _NSFNET_PARTS]


def group_of(site, events):
    if len(events) == 1:
        return "one failure, carrier lost" if is_single_failure(site, events) else "any other one event"
    return "events at once" if events[0].time == events[-1].time else "events apart"


def run(name):
    site, event_sets = cases_of(name)
    try:
        verdicts = list(judge(site, event_sets))
    except Exception as error:
        raise AssertionError(f"network {name}") from error
    return [(f"{name}.{n}", site, *each) for n, each in enumerate(zip(event_sets, verdicts, strict=True))]


def report(results):
    groups = defaultdict(list)
    for name, site, events, verdict in results:
        groups["NSFNET" if site.family == "nsfnet" else "generated", group_of(site, events)].append(verdict)
        for key, limit in LIMITS.items():
            excess = getattr(verdict, key)
            if excess.packets > limit and (key != "unprotected" or is_single_failure(site, events)):
                size, story = len(site.topology.routers), "; ".join(map(str, events))
                print(f"{name} {key} +{excess.packets} ms, {site.family} of {size}: {story}")
                print(f"    {excess.story}", flush=True)

    def cell(verdicts, key):
        figures = [getattr(each, key).packets for each in verdicts]
        return f"{sum(each > LIMITS[key] for each in figures)} ({max(figures)} ms)"

    rows = [
        [
            *group,
            len(verdicts),
            *(cell(verdicts, key) if key != "unprotected" or "carrier" in group[1] else "" for key in LIMITS),
            *(sum(each.totals[side] for each in verdicts) for side in (0, 1)),
        ]
        for group, verdicts in sorted(groups.items())
    ]
    print_table(["NETWORKS", "EVENTS", "CASES", *map(str.upper, LIMITS), "ALL LOST: ON", "OFF"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="single networks, by their seeds")
    parser.add_argument(
        "--networks", type=int, default=0, help="so many generated networks, of ten cases each"
    )
    parser.add_argument("--first", type=int, default=0, help="the seed of the first of them")
    parser.add_argument("--most-routers", type=int, default=100, help="leaves out larger networks")
    parser.add_argument("--nsfnet", action="store_true", help="all single and double failures, twice")
    parser.add_argument("--shrink", nargs=2, metavar=("CASE", "FIGURE"))
    arguments = parser.parse_args()
    if arguments.shrink:
        (name, number), key = arguments.shrink[0].split("."), arguments.shrink[1]
        site, event_sets = cases_of(name)

        def excess(site, events):
            return getattr(next(judge(site, [events])), key)

        small = shrink(site, event_sets[int(number)], lambda *case: excess(*case).packets > LIMITS[key])
        print(describe(*small), f"    {excess(*small).story}", sep="\n")
        return
    seeds = range(arguments.first, arguments.first + arguments.networks)
    names = [
        str(each) for each in seeds if len(generated(each)[0].topology.routers) <= arguments.most_routers
    ]
    names += [
        f"{kind}/{part}" for kind in ("nsfnet", "wan") for part in range(_NSFNET_PARTS) if arguments.nsfnet
    ]
    with ProcessPoolExecutor() as pool:
        report(each for results in pool.map(run, names + arguments.names) for each in results)


if __name__ == "__main__":
    main()
