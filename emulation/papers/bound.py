"""OSPF and both methods of traffic engineering, in the shipped routers, beside the optimum."""

from typing import NamedTuple

from msgspec.structs import replace

from emulation.papers.baselines import OPTIMUM, OSPF, TUNED, at_load, baselines
from emulation.papers.findings import Bars, Lines, Study, StudyTable, check, claim, curve, estimate
from emulation.papers.optimum import most_carried
from emulation.papers.running import StudyOptions
from emulation.sim.matrix_run import MatrixRun, Sample
from emulation.sim.network import Network
from emulation.topology.matrices import scale_demands
from emulation.topology.model import Topology
from qosd.base.units import format_fraction, format_rate
from qosd.config.lsp import EngineeringSettings
from qosd.qos.load import SAMPLE_INTERVAL

PEAK_TARGET, CARRIED_TARGET = 1.10, 0.95
SECONDS = 30
SETTLED = 5
"""The carried traffic is averaged over this many last seconds."""
XUE, BALANCE = "XUE", "balancing"
FLUID = (
    "Traffic is fluid: a demand splits exactly by weight, as very many small flows would, and a full link "
    "drops the same share of each. Peak use is what is routed over the busiest link, before any loss."
)
TUNING = "The tuned costs come from a local search, with a cost for each direction. Their peak is calculated."

_LOADS = (0.6, 0.8, 1.0, 1.2)


class FluidRun(NamedTuple):
    samples: list[Sample]

    @property
    def settled(self) -> float:
        last = self.samples[-round(SETTLED / SAMPLE_INTERVAL) :]
        return sum(each.carried for each in last) / len(last)

    @property
    def peak(self) -> float:
        return self.samples[-1].peak


def methods(topology: Topology) -> dict[str, EngineeringSettings]:
    """The topology's own settings serve for the method that they name."""
    own, defaults = (
        topology.engineering,
        {XUE: EngineeringSettings(), BALANCE: EngineeringSettings(method="balance")},
    )
    return {
        name: own if own and own.enabled and own.method == each.method else each
        for name, each in defaults.items()
    }


def simulate(job: tuple[Topology, int]) -> FluidRun:
    topology, seed = job
    run = MatrixRun(Network(topology, seed))
    run.offer(topology.demands)
    return FluidRun(run.run(SECONDS if topology.engineering else 1))


def study(topology: Topology, only_load: float | None, options: StudyOptions) -> Study:
    loads = [only_load] if only_load else [1.0] if options.quick else list(_LOADS)
    judged, seeds = only_load or 1.0, options.seeds(quick=3, full=5)
    full = at_load(topology, 1)
    variants = {OSPF: None, **methods(topology)}
    jobs = {
        (name, seed, x): (replace(scale_demands(full, x), engineering=settings), seed)
        for name, settings in variants.items()
        for seed in (seeds if settings else [1])
        for x in loads
    }
    results = options.run(simulate, list(jobs.values()))
    runs = {
        name: [{x: results[jobs[name, seed, x]] for x in loads} for seed in (seeds if settings else [1])]
        for name, settings in variants.items()
    }
    best = {x: most_carried(topology, scale_demands(full, x).demands) for x in loads}
    (tuned,) = baselines(full).peaks[TUNED]

    def ratios(name: str, load: float) -> list[float]:
        return [tuned] if name == TUNED else [each[load].peak / load for each in runs[name]]

    def shares(name: str, load: float) -> list[float]:
        return [each[load].settled / best[load] for each in runs[name]]

    names, labels = [OSPF, TUNED, XUE, BALANCE], [f"load {x:g}" for x in loads]
    peaks = [
        curve(name, zip(*([each * x for each in ratios(name, x)] for x in loads), strict=True))
        for name in names
    ]
    carried = [curve(name, ([run[x].settled for x in loads] for run in each)) for name, each in runs.items()]
    times = [SAMPLE_INTERVAL * (n + 1) for n in range(round(SECONDS / SAMPLE_INTERVAL))]
    over_time = [
        *(curve(name, [[ratios(name, judged)[0] * judged] * len(times)]) for name in (OSPF, TUNED)),
        *(
            curve(name, ([each.peak for each in run[judged].samples] for run in runs[name]))
            for name in (XUE, BALANCE)
        ),
        curve(OPTIMUM, [[judged] * len(times)]),
    ]
    peak_rows = [[f"{x:g}", *(estimate(ratios(name, x)).show("number") for name in names)] for x in loads]
    carried_rows = [
        [f"{x:g}", format_rate(best[x]), *(estimate(shares(name, x)).show("share") for name in runs)]
        for x in loads
    ]
    change_rows = [
        [
            f"{x:g}",
            *(
                estimate(run[x].samples[-1].path_changes for run in runs[name]).show("number")
                for name in (XUE, BALANCE)
            ),
        ]
        for x in loads
    ]
    (ospf,) = shares(OSPF, judged)
    fits = sum(each.rate for each in full.demands) / sum(each.rate for each in topology.demands)
    return Study(
        title=f"{topology.name} against the optimum",
        source="The claims are qosd's own; none of the papers compares with a bound.",
        method=[
            f"{len(topology.demands)} demands, all times {fits:.4g} at load 1, where the best routing fills "
            "the busiest link exactly. The optimum may split a demand over any paths, and refuse traffic at "
            "its source.",
            f"The shipped routers run in virtual time, {len(seeds)} seeds of {SECONDS} s each. A method of "
            "engineering has the topology's settings if they name it, and otherwise its defaults. Carried "
            f"traffic is the mean of the last {SETTLED} s. OSPF needs no seed.",
            FLUID,
            TUNING,
            "XUE does not try to lower the peak until a link is over its threshold.",
            *topology.notes,
        ],
        claims=[
            *(
                claim(
                    f"At load {judged:g}, the peak use of {name} is at most {PEAK_TARGET:.2f} times the "
                    f"optimum's. OSPF has {ratios(OSPF, judged)[0]:.2f}, or {tuned:.2f} with tuned costs.",
                    check(
                        "its peak over the optimum's", ratios(name, judged), "number", "at most", PEAK_TARGET
                    ),
                )
                for name in (BALANCE, XUE)
            ),
            *(
                claim(
                    f"With {name}, the network carries at least {CARRIED_TARGET:.0%} of the optimum, and no "
                    f"less than with OSPF, which carries {format_fraction(ospf)}.",
                    check(
                        "its share of the optimum", shares(name, judged), "share", "at least", CARRIED_TARGET
                    ),
                    check("its lead", (each - ospf for each in shares(name, judged)), "share", "at least"),
                )
                for name in (BALANCE, XUE)
            ),
        ],
        charts=[
            Bars("Peak use of a link", "share", [*peaks, curve(OPTIMUM, [loads])], labels),
            Lines(f"Peak use at load {judged:g}", "share", over_time, times, "seconds"),
            Bars("Carried traffic", "rate", [*carried, curve(OPTIMUM, [best.values()])], labels),
        ],
        tables=[
            StudyTable("Peak use over the optimum's", ["load", *names], peak_rows),
            StudyTable("Carried traffic, as a share of the optimum", ["load", OPTIMUM, *runs], carried_rows),
            StudyTable("Changes of a demand's paths", ["load", XUE, BALANCE], change_rows),
        ],
    )
