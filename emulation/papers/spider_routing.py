"""spider 4.1: the path that S-DQRA, SPF, WSP and SWP each set up from 0 to 13."""

import random
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from emulation.papers.findings import Bars, Study, StudyTable, Unit, check, claim, curve, show
from emulation.papers.running import StudyOptions, distinct, observe, trial_of
from emulation.report.page import Json
from emulation.scenario.events import PathCommand
from emulation.topology.sources import load_topology
from qosd.base.errors import UserError

SPIDER = "S-DQRA"
ALGORITHMS = {"SPF": "spf", "WSP": "wsp", "SWP": "swp", SPIDER: "spider"}
TABLE_SEED = 0
"""This seed stands for the background load that agrees with table 1."""


class Choice(NamedTuple):
    setup: float
    path: str
    bottleneck: float
    idle: float

    @property
    def nodes(self) -> int:
        return self.path.count("-") + 1


TABLE_1 = {
    "SPF": Choice(0.08072, "0-1-10-12-13", 30e6, 0.425),
    "WSP": Choice(0.0826, "0-3-8-14-13", 35e6, 0.375),
    "SWP": Choice(0.09644, "0-1-4-11-10-12-13", 45e6, 0.458),
    SPIDER: Choice(0.08588, "0-2-5-6-9-13", 40e6, 0.69),
}

# Mbit/s free along each of those paths. Every other link has too little for the request.
_FREE = {
    "SPF": (45, 30, 45, 50),
    "WSP": (35, 35, 40, 40),
    "SWP": (45, 45, 45, 45, 45, 50),
    SPIDER: (80, 75, 40, 75, 75),
}
_ELSEWHERE = 20
_SPARE = 0.1  # Mbit/s, since advertised bandwidth is rounded down.
_LOADING_STEP = 0.08
_LOADED_BY = 8.0
_TURN = 2.5  # Long enough for the last path's release to be advertised.


def background(seed: int) -> dict[frozenset[str], int]:
    """Returns the Mbit/s that are free on each link."""
    links = [frozenset(link.ends) for link in load_topology("kl").links]
    if seed != TABLE_SEED:
        chance = random.Random(seed)
        return {link: chance.randint(31, 90) for link in links}
    return dict.fromkeys(links, _ELSEWHERE) | {
        link: free
        for name, row in TABLE_1.items()
        for link, free in zip(_links(row.path), _FREE[name], strict=True)
    }


def _links(path: str) -> list[frozenset[str]]:
    return list(map(frozenset, pairwise(path.split("-"))))


def scenario(seed: int) -> Json:
    loads = [
        {
            "name": f"load to {b}",
            "router": a,
            "to": b,
            "via": [b],
            "udp_port": 9,
            "bandwidth": f"{100 - free - _SPARE:.1f}Mbit",
        }
        for link, free in background(seed).items()
        for a, b in (sorted(link), sorted(link, reverse=True))
    ]
    timeline = [{"at": f"{n * _LOADING_STEP:.2f}s", "request": load} for n, load in enumerate(loads)]
    traffic = []
    for turn, (name, algorithm) in enumerate(ALGORITHMS.items()):
        start, port = _LOADED_BY + turn * _TURN, 5000 + turn
        request = {"name": name, "router": "0", "to": "13", "bandwidth": "30Mbit", "delay": "100ms"}
        timeline += [
            {"at": f"{start}s", "request": request | {"algorithm": algorithm, "udp_port": port}},
            {"at": f"{start + 1.2}s", "remove": name},
        ]
        when = {"start": f"{start + 0.7}s", "stop": f"{start + 1}s"}
        traffic.append({"name": name, "source": "0", "target": "13", "rate": "400kbit", "port": port, **when})
    # Five paths tie on hops; these costs make the paper's the shortest.
    cheaper = [{"ends": ends, "cost": 9} for ends in (["1", "10"], ["10", "12"])]
    return {
        "topology": {
            "base": "kl",
            "links": cheaper,
            "qos": {"reservable": "100%"},
            "recovery": {"enabled": False},
        },
        "seed": seed,
        "duration": f"{_LOADED_BY + len(ALGORITHMS) * _TURN - 1}s",
        "timeline": timeline,
        "traffic": traffic,
    }


def measure(job: tuple[int, bool]) -> tuple[dict[str, Choice], list[str]]:
    seed, namespaces = job
    seen, free = observe(trial_of(scenario(seed)), namespaces), background(seed)
    choices = {}
    for (_, action), started, finished, refusal in seen.outcomes:
        if isinstance(action, PathCommand) and action.adds:
            name = action.request["name"]
            if name not in ALGORITHMS and not refusal:
                continue
            if refusal or not seen.paths[name]:
                raise UserError(f"with seed {seed}, {name} carried nothing: {refusal or 'no packet arrived'}")
            path = "-".join(seen.paths[name][-1].nodes)
            rooms = [free[link] for link in _links(path)]
            choices[name] = Choice(finished - started, path, min(rooms) * 1e6, fmean(rooms) / 100)
    return choices, seen.warnings


def study(options: StudyOptions) -> Study:
    seeds = options.seeds(quick=4, full=20)
    results = options.run(measure, [(seed, options.namespaces) for seed in (TABLE_SEED, *seeds)])
    table, *drawn = (choices for choices, _ in results.values())

    def lead(field: str, a: str, b: str) -> list[float]:
        return [getattr(each[a], field) - getattr(each[b], field) for each in drawn]

    def bars(caption: str, field: str, unit: Unit) -> Bars:
        sets = {"paper": [TABLE_1], "table 1's load": [table], "random loads": drawn}
        curves = [
            curve(label, ([getattr(each[name], field) for name in ALGORITHMS] for each in choices))
            for label, choices in sets.items()
        ]
        return Bars(f"Tables 1 and 2: {caption}", unit, curves, list(ALGORITHMS))

    same = sum(table[name].path == row.path for name, row in TABLE_1.items())
    headings = ["algorithm", "from", "set-up", "path", "nodes", "bottleneck", "mean idle ratio"]
    rows = []
    for name in ALGORITHMS:
        for origin, row in (("paper", TABLE_1[name]), ("measured", table[name])):
            room = show(row.bottleneck, "rate"), show(row.idle, "share")
            rows.append([name, origin, show(row.setup, "time"), row.path, str(row.nodes), *room])
    return Study(
        title="S-DQRA",
        source="Section 4.1.",
        method=[
            "Routing: router 0 asks for 30 Mbit/s to 13 within 100 ms, by each algorithm in turn. The path "
            "is the one that packets then take. Set-up time runs from the request until it can carry them.",
            "Table 1's background load is not given. We reserve one that agrees with the table's "
            f"bottlenecks and idle ratios, leave {_ELSEWHERE} Mbit/s on all other links, and lower two "
            "costs so that SPF takes the paper's path. That shows only that the table is consistent, so "
            f"the rankings are judged on {len(seeds)} random loads that leave 31 to 90 Mbit/s on each link.",
            "The paper counts nodes as hops, and so do the table and the chart here.",
        ],
        claims=[
            claim(
                "The four algorithms take the paths of table 1.",
                check("paths that are the same, under our load", [same], "number", "at least", len(TABLE_1)),
                remark="Our load was chosen to agree with the table, so this shows only that such a load "
                "exists.",
                evidence=False,
            ),
            claim(
                "S-DQRA's path has the highest mean idle ratio (table 2).",
                *(
                    check(f"its lead over {name}", lead("idle", SPIDER, name), "share")
                    for name in ("SPF", "WSP", "SWP")
                ),
                remark="A spider walks at most two hops more than the shortest path; SWP has no such limit.",
            ),
            claim(
                "SWP's path is the widest, and S-DQRA's is wider than WSP's and SPF's (table 2).",
                check("SWP's minus S-DQRA's", lead("bottleneck", "SWP", SPIDER), "rate", "at least"),
                *(
                    check(f"S-DQRA's minus {name}'s", lead("bottleneck", SPIDER, name), "rate")
                    for name in ("WSP", "SPF")
                ),
                remark="The highest mean says little about the narrowest link.",
            ),
            claim(
                "S-DQRA sets its path up later than SPF and WSP, but sooner than SWP (table 2).",
                *(
                    check(f"S-DQRA's time minus {name}'s", lead("setup", SPIDER, name), "time")
                    for name in ("SPF", "WSP")
                ),
                check("SWP's time minus S-DQRA's", lead("setup", "SWP", SPIDER), "time"),
                remark="The ingress waits twice the delay bound for its spiders, and then signals. The "
                "paper's 86 ms is less than one round trip over its own five links of 10 ms.",
            ),
        ],
        charts=[
            bars("mean idle ratio", "idle", "share"),
            bars("set-up time", "setup", "time"),
            bars("bottleneck", "bottleneck", "rate"),
            bars("nodes on the path", "nodes", "number"),
        ],
        tables=[StudyTable("Table 1", headings, rows)],
        warnings=distinct(warnings for _, warnings in results.values()),
    )
