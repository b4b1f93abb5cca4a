"""xue sections 4 and 5: table 1's six flows, with and without traffic engineering."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emulation.papers.findings import Bars, Check, Lines, Study, StudyTable, Unit, check, claim, curve
from emulation.papers.optimum import lowest_peak, most_carried
from emulation.papers.running import StudyOptions, distinct, observe, trial_of
from emulation.report.page import Json
from emulation.scenario.analysis import analyse
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Floats

SPF, XUE = "SPF", "XUE"
SECONDS = 15
SETTLED = 5
"""The claims are judged on this many last seconds."""
PAPERS_PATHS = ("0-3-6-9", "2-3-8-9")


class XueRun(NamedTuple):
    """Each array has a value for each second."""

    loss: Floats
    loads: dict[str, Floats]
    rate: Floats
    carried: Floats
    paths: tuple[str, ...]
    warnings: list[str]


def scenario(routing: str, seed: int) -> Json:
    return {
        "topology": {"base": "xue", "engineering": {"enabled": routing == XUE}},
        "seed": seed,
        "duration": f"{SECONDS}s",
        "interval": "1s",
        "traffic": [{"name": "all", "demands": 1}],
    }


def measure(job: tuple[str, int, bool]) -> XueRun:
    routing, seed, namespaces = job
    trial = trial_of(scenario(routing, seed))
    results = analyse(trial, observe(trial, namespaces))
    flows = {(each["source"], each["target"]): each for each in results["flows"]}
    loads = {
        f"{a}-{b}": np.array(link["load"][a])
        for link in results["links"]
        for a, b in (link["ends"], link["ends"][::-1])
    }
    # All that reaches 4 from 0 is for 9.
    offered = loads["0-4"] + flows["4", "9"]["rate"]
    return XueRun(
        loss=np.maximum(1 - loads["4-9"] / offered, 0),
        loads=loads,
        rate=np.array(flows["0", "9"]["series"]["throughput"]),
        carried=np.array(results["traffic"][0]["series"]["throughput"]),
        paths=tuple(
            "-".join(flows[source, "9"]["paths"][-1]["nodes"]) if flows[source, "9"]["paths"] else "none"
            for source in "02"
        ),
        warnings=results["warnings"],
    )


def study(options: StudyOptions) -> Study:
    seeds, topology = options.seeds(quick=5, full=20), load_topology("xue")
    jobs = [(name, seed, options.namespaces) for name in (SPF, XUE) for seed in seeds]
    results = options.run(measure, jobs)
    runs = {name: [results[name, seed, options.namespaces] for seed in seeds] for name in (SPF, XUE)}
    capacity, best = topology.links[0].bandwidth, most_carried(topology, topology.demands)

    def settled(name: str, figure: Callable[[XueRun], Floats]) -> Floats:
        return np.array([figure(run)[-SETTLED:].mean() for run in runs[name]])

    def gain(figure: Callable[[XueRun], Floats]) -> Floats:
        return np.asarray(settled(XUE, figure) - settled(SPF, figure))

    def over_time(caption: str, unit: Unit, figure: Callable[[XueRun], Floats], optimum: float = 0) -> Lines:
        curves = [curve(name, map(figure, each)) for name, each in runs.items()]
        curves += [curve("optimum", [[optimum] * SECONDS])] if optimum else []
        return Lines(caption, unit, curves, [second + 0.5 for second in range(SECONDS)], "seconds")

    def peak(run: XueRun) -> Floats:
        return np.asarray(np.max(list(run.loads.values()), axis=0) / capacity)

    def in_all_seeds(quantity: str, test: Callable[[tuple[str, ...]], bool]) -> Check:
        share = float(np.mean([test(run.paths) for run in runs[XUE]]))
        return check(quantity, [share], "share", "at least", 1)

    links = sorted(
        {link for run in results.values() for link, load in run.loads.items() if load[-1] > capacity / 10}
    )
    paths = Counter((name, *run.paths) for name, each in runs.items() for run in each)
    lowest = lowest_peak(topology, topology.demands)
    link_loads = [
        curve(name, ([run.loads[link][-SETTLED:].mean() for link in links] for run in each))
        for name, each in runs.items()
    ]
    return Study(
        title="xue: traffic engineering by bandwidth and hops",
        source="Xue, Sun and Liu, Traffic Engineering Dynamic Routing Based on Bandwidth and Hops.",
        method=[
            "The paper's map is not available, so the network is a reconstruction: its text gives nine "
            "links. We attach nodes 1, 5 and 7, and choose costs with which SPF takes the paper's routes.",
            f"Table 1's six flows are constant streams of best effort, for {SECONDS} s with {len(seeds)} "
            f"seeds. The claims are judged on the last {SETTLED} s. Engineering has its default settings.",
            "SPF routes 3.3 Mbit/s over link 4-9, but link 0-4 drops 0.4 of it first. The loss on 4-9 is "
            "worked out from the counters of those two links, which blur it by a few tenths of a point.",
            "The paper does not say which flow figure 6 shows. We take Cbr5, from 0 to 9.",
        ],
        claims=[
            claim(
                "XUE greatly lowers the loss on link 4-9 (figure 4).",
                check("loss with SPF", settled(SPF, lambda run: run.loss), "share", "over", 0.1),
                check("loss with XUE", settled(XUE, lambda run: run.loss), "share", "under", 0.01),
            ),
            claim(
                "It lowers the load on link 4-9 (figure 5).",
                check("SPF's load minus XUE's", -gain(lambda run: run.loads["4-9"]), "rate"),
            ),
            claim(
                "It raises the rate of a flow that crossed that link (figure 6).",
                check("XUE's rate minus SPF's", gain(lambda run: run.rate), "rate"),
            ),
            claim(
                "It spreads the load, and raises the network's throughput.",
                check("SPF's peak use minus XUE's", -gain(peak), "share"),
                check("XUE's throughput minus SPF's", gain(lambda run: run.carried), "rate"),
            ),
            claim(
                f"The flows from 0 and 2 move to {' and '.join(PAPERS_PATHS)}, or to the same with 6 and 8 "
                "exchanged (figure 3).",
                in_all_seeds(
                    "seeds where one takes 3-6-9 and the other 3-8-9",
                    lambda paths: {each[2:] for each in paths} == {"3-6-9", "3-8-9"},
                ),
                remark="The two ways from 3 to 9 are equal, and the paper does not say how it breaks the "
                "tie. The table of paths shows which flow took which.",
            ),
        ],
        charts=[
            over_time("Figure 4: loss on link 4-9", "share", lambda run: run.loss),
            over_time("Figure 5: load on link 4-9", "rate", lambda run: run.loads["4-9"]),
            over_time("Figure 6: rate from 0 to 9", "rate", lambda run: run.rate),
            over_time("All carried traffic", "rate", lambda run: run.carried, best),
            Bars("Figures 2 and 3: where the traffic is", "rate", link_loads, links),
            over_time("Peak use of a link", "share", peak, lowest),
        ],
        tables=[
            StudyTable(
                "Paths that the packets took at the end",
                ["routing", "0 to 9", "2 to 9", "seeds"],
                [[*key, str(count)] for key, count in sorted(paths.items())],
            )
        ],
        warnings=distinct(run.warnings for run in results.values()),
    )
