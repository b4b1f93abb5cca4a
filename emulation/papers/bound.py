"""SPF and the default traffic engineering, in the shipped routers, beside the optimum."""

from collections import Counter
from typing import NamedTuple

from msgspec.structs import replace

from emulation.papers.findings import Bars, Lines, Study, StudyTable, check, claim, curve, estimate
from emulation.papers.optimum import lowest_peak, most_carried, scaled
from emulation.papers.running import StudyOptions
from emulation.sim.fluid import forwarding_paths
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd
from emulation.topology.model import Topology
from qosd.base.units import format_rate
from qosd.config.lsp import EngineeringSettings

TARGET = 0.95
SECONDS = 30
SETTLED = 5
"""The carried traffic is averaged over this many last seconds."""

_LOADS = (0.6, 0.8, 1.0, 1.2)
_START_UP = 2  # For the first measured figures to be advertised.
_SPF_SECONDS = 1


class FluidRun(NamedTuple):
    carried: list[float]
    """The network carried this many bit/s as the traffic started, and after each second."""
    peak: float
    moves: int

    @property
    def settled(self) -> float:
        return sum(self.carried[-SETTLED:]) / len(self.carried[-SETTLED:])


def simulate(job: tuple[Topology, int]) -> FluidRun:
    topology, seed = job
    network = Network(topology, seed)
    network.converge()
    network.run(_START_UP)
    flows = [network.offer(each.source, each.target, each.rate) for each in topology.demands]
    carried = []
    for second in range(1 + (SECONDS if topology.engineering else _SPF_SECONDS)):
        network.run(1 if second else 0.5)
        carried.append(sum(flow.delivered for flow in flows))
    routed: Counter[LinkEnd] = Counter()
    for flow in flows:
        for path in forwarding_paths(flow.origin, flow.datagram):
            routed.update({leg.step.out: round(flow.rate * path.share) for leg in path.legs if leg.step.out})
    peak = max(rate / end.wire.bandwidth for end, rate in routed.items() if end.wire.bandwidth)
    moves = sum(each.log.counters["paths.engineering_moves"] for each in network.routers().values())
    return FluidRun(carried, peak, moves)


def study(topology: Topology, only_load: float | None, options: StudyOptions) -> Study:
    loads = [only_load] if only_load else [1.0] if options.quick else list(_LOADS)
    judged, seeds = only_load or 1.0, options.seeds(quick=3, full=5)
    fits = 1 / lowest_peak(topology, topology.demands)
    settings = topology.engineering or EngineeringSettings()
    plain = {
        x: replace(topology, demands=scaled(topology.demands, x * fits), engineering=None) for x in loads
    }
    engineered = {x: replace(plain[x], engineering=settings) for x in loads}
    jobs = [(plain[x], 1) for x in loads] + [(engineered[x], seed) for x in loads for seed in seeds]
    results = options.run(simulate, jobs)
    best = {x: most_carried(topology, plain[x].demands) for x in loads}
    runs = {
        "SPF": [{x: results[plain[x], 1] for x in loads}],
        "engineering": [{x: results[engineered[x], seed] for x in loads} for seed in seeds],
    }

    def shares(name: str, load: float) -> list[float]:
        return [each[load].settled / best[load] for each in runs[name]]

    carried = [curve(name, ([run[x].settled for x in loads] for run in each)) for name, each in runs.items()]
    carried.append(curve("optimum", [best.values()]))
    peaks = [curve(name, ([run[x].peak for x in loads] for run in each)) for name, each in runs.items()]
    peaks.append(curve("optimum", [loads]))
    labels, (spf,) = [f"load {x:g}" for x in loads], shares("SPF", judged)
    progress = ([rate / best[judged] for rate in run[judged].carried] for run in runs["engineering"])
    over_time = [
        curve("SPF", [[spf] * (SECONDS + 1)]),
        curve("engineering", progress),
        curve("optimum", [[1.0] * (SECONDS + 1)]),
    ]
    seconds: list[float] = [*range(SECONDS + 1)]
    reached = shares("engineering", judged)
    rows = []
    for x in loads:
        cells = (estimate(shares(name, x)).show("share") for name in runs)
        moves = estimate(run[x].moves for run in runs["engineering"]).show("number")
        rows.append([f"{x:g}", format_rate(best[x]), *cells, moves])
    return Study(
        title=f"{topology.name} against the optimum",
        source="The claims are qosd's own; none of the papers compares with a bound.",
        method=[
            f"{len(topology.demands)} demands, all times {fits:.4g} at load 1, where the best routing fills "
            "the busiest link exactly. The optimum may split a demand over any paths, and refuse traffic at "
            "its source.",
            f"The shipped routers run in virtual time, {len(seeds)} seeds of {SECONDS} s each, with "
            f"{'its own' if topology.engineering else 'the default'} engineering settings. Carried "
            f"traffic is the mean of the last {SETTLED} s.",
            "Traffic is fluid: a demand splits exactly by weight, as very many small flows would, and a full "
            "link drops the same share of each. SPF shares equally among equal next hops and needs no seed.",
            "Peak use is what is routed over the busiest link, before any loss. Engineering does not try to "
            "lower it until a link is over the threshold.",
            *topology.notes,
        ],
        claims=[
            claim(
                f"At load {judged:g}, engineering carries at least {TARGET:.0%} of the optimum.",
                check("its share of the optimum", reached, "share", "at least", TARGET),
            ),
            claim(
                f"It carries no less than SPF, which carries {spf:.1%}.",
                check("its lead", (each - spf for each in reached), "share", "at least"),
            ),
        ],
        charts=[
            Bars("Carried traffic", "rate", carried, labels),
            Bars("Peak use of a link", "share", peaks, labels),
            Lines(f"Share of the optimum at load {judged:g}", "share", over_time, seconds, "seconds"),
        ],
        tables=[StudyTable("Share of the optimum", ["load", "optimum", "SPF", "engineering", "moves"], rows)],
    )
