"""A series of traffic matrices, sped up, through the shipped routers and beside the optimum."""

import statistics

import numpy as np
from msgspec.structs import replace

from emulation.papers.baselines import OPTIMUM, OSPF, TUNED, at_load, baselines, matrices_of
from emulation.papers.bound import BALANCE, FLUID, PEAK_TARGET, TUNING, XUE, methods
from emulation.papers.findings import Lines, Study, StudyTable, check, claim, curve
from emulation.papers.running import StudyOptions
from emulation.sim.matrix_run import MatrixRun, Sample
from emulation.sim.network import Network
from emulation.topology.model import Topology
from qosd.base.units import format_fraction

SECONDS_A_MATRIX = 15

_QUICK_MATRICES = 24


def simulate(job: tuple[Topology, int]) -> list[list[Sample]]:
    topology, seed = job
    run, samples = MatrixRun(Network(topology, seed)), []
    for matrix in matrices_of(topology):
        run.offer(matrix)
        samples.append(run.run(SECONDS_A_MATRIX))
    return samples


def study(topology: Topology, load: float | None, options: StudyOptions) -> Study:
    if options.quick:
        every = -(-len(topology.demand_series) // _QUICK_MATRICES)
        topology = replace(topology, demand_series=topology.demand_series[::every])
    topology = at_load(topology, load) if load else topology
    seeds, calculated = options.seeds(quick=1, full=1), baselines(topology).peaks
    jobs = {
        name: [(replace(topology, engineering=each), seed) for seed in seeds]
        for name, each in methods(topology).items()
    }
    results = options.run(simulate, [job for each in jobs.values() for job in each])
    runs = {name: [results[job] for job in each] for name, each in jobs.items()}
    peaks = {name: np.array([calculated[name]]) for name in (OSPF, TUNED)}
    peaks |= {name: np.array([[each[-1].peak for each in run] for run in runs[name]]) for name in runs}
    ratios = {name: each / calculated[OPTIMUM] for name, each in peaks.items()}
    rows = []
    for name, ratio in ratios.items():
        throughout, changes = peaks[name], 0.0
        if name in runs:
            throughout = np.array(
                [[statistics.mean(each.peak for each in step) for step in run] for run in runs[name]]
            )
            changes = statistics.mean(run[-1][-1].path_changes for run in runs[name])
        figures = (
            np.median(ratio),
            np.percentile(ratio, 95),
            ratio.max(),
            (throughout / calculated[OPTIMUM]).mean(),
        )
        rows.append(
            [name, format_fraction(peaks[name].max()), *map("{:.2f}".format, figures), f"{changes:,.0f}"]
        )
    headings = [
        "routing",
        "highest peak",
        "median",
        "95th percentile",
        "worst",
        "mean throughout",
        "path changes",
    ]
    numbers: list[float] = [*range(1, len(calculated[OPTIMUM]) + 1)]
    curves = [*(curve(name, each) for name, each in peaks.items()), curve(OPTIMUM, [calculated[OPTIMUM]])]
    return Study(
        title=f"{topology.name} against the optimum, over {len(numbers)} matrices",
        source="The claims are qosd's own; none of the papers compares with a bound.",
        method=[
            f"The shipped routers run in virtual time, and each matrix lasts {SECONDS_A_MATRIX} s. Peaks "
            "are taken at the end of each. The mean throughout also counts the seconds before the routers "
            "have reacted.",
            f"For the busiest matrix, the optimum's peak use is {format_fraction(max(calculated[OPTIMUM]))}.",
            FLUID,
            f"{TUNING} They are tuned once, to the mean of the whole series.",
            *topology.notes,
        ],
        claims=[
            claim(
                f"For every matrix, the peak use of {name} is at most {PEAK_TARGET:.2f} times the optimum's.",
                check(
                    "its worst peak over the optimum's",
                    ratios[name].max(axis=1),
                    "number",
                    "at most",
                    PEAK_TARGET,
                ),
            )
            for name in (BALANCE, XUE)
        ],
        charts=[
            Lines("Peak use of a link", "share", curves, numbers, "matrix"),
            Lines(
                "Peak use over the optimum's",
                "number",
                [curve(*each) for each in ratios.items()],
                numbers,
                "matrix",
            ),
        ],
        tables=[StudyTable("Peak use, and its ratio to the optimum's", headings, rows)],
    )
