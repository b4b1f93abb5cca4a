"""Repeats a scenario over seeds and loads, and sums the runs up."""

import dataclasses
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from emulation.report.confidence import mean_and_margin
from emulation.report.files import write_csv
from emulation.report.gallery import Gallery
from emulation.report.page import Json
from emulation.report.sweep import render_sweep
from emulation.scenario.analysis import DELAY_PERCENTILES
from emulation.scenario.folders import check_replaceable, make_folder, staged
from emulation.scenario.model import Backend, Progress, Scenario
from emulation.scenario.output import staging_folder, write_results
from emulation.scenario.runner import run_variants
from emulation.scenario.simulator import Simulator
from emulation.scenario.termination import unwinding_on_termination
from emulation.sim.sweep import as_finished
from emulation.traffic.measures import MEASURES
from qosd.base.errors import UserError

FORMAT = "qoslab-sweep"
VERSION = 1

_FLOW_FIGURES = (*MEASURES, "outage", *DELAY_PERCENTILES)
_FIGURES = (*_FLOW_FIGURES, "peak_use")
_KEYS = ("flow", "variant", "load")


class _Job(NamedTuple):
    scenario: Scenario
    load: float
    backend: Backend


class _Run(NamedTuple):
    about: Json
    rows: list[Json]
    warnings: list[tuple[str, str]]
    """Each warning follows the name of its variant."""
    failures: list[str]


def sweep_scenario(
    scenarios: Sequence[Scenario],
    loads: Sequence[float],
    out: Path,
    backend: Backend,
    progress: Progress,
    scheduler: str | None = None,
) -> Json:
    """Runs one scenario for each seed at every load, and returns the content of sweep.json.

    It writes that file, sweep.csv, the report with its figures, and a folder for each run.
    """
    heaviest = [trial for each in scenarios for trial in _scaled(each, max(loads)).trials]
    if isinstance(backend, Simulator):
        backend = backend.with_one_model(heaviest)
    for trial in heaviest:
        backend.check(trial)
    make_folder(out)
    check_replaceable([out / "sweep.json", out / "sweep.csv", out / "report.html"], FORMAT, "sweep")
    jobs = [_Job(scenario, load, backend) for load in loads for scenario in scenarios]
    runs = {}
    with staged(out) as staging:
        for position, (run, files) in _finished(jobs, progress, scheduler):
            runs[position], job = run, jobs[position]
            with staging_folder(out / f"load-{job.load:g}-seed-{job.scenario.seed}") as folder:
                for name, content in files.items():
                    (folder / name).write_bytes(content)
        swept = _summed_up(scenarios, loads, jobs, [runs[position] for position in range(len(jobs))])
        (staging / "sweep.json").write_text(json.dumps(swept) + "\n", encoding="utf-8")
        headings = (*_KEYS, "seed", *_FIGURES)
        write_csv(staging / "sweep.csv", headings, ([row[key] for key in headings] for row in swept["runs"]))
        (staging / "report.html").write_text(render_sweep(swept, Gallery(staging)), encoding="utf-8")
    return swept


def _finished(
    jobs: list[_Job], progress: Progress, scheduler: str | None
) -> Iterator[tuple[int, tuple[_Run, dict[str, bytes]]]]:
    if isinstance(jobs[0].backend, Simulator):
        yield from as_finished(_run, jobs, progress, scheduler)
        return
    # Labs run one at a time, or they would disturb each other's timing.
    for position, job in enumerate(jobs):
        progress(f"run {position + 1} of {len(jobs)}: load {job.load:g}, seed {job.scenario.seed}")
        yield position, _run(job)


def _run(job: _Job) -> tuple[_Run, dict[str, bytes]]:
    """Also returns the run's files, as a worker on another machine cannot write them where they belong."""
    seed = job.scenario.seed
    with unwinding_on_termination(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            results = run_variants(_scaled(job.scenario, job.load), job.backend, folder, lambda _: None)
        except UserError as error:
            raise UserError(f"load {job.load:g}, seed {seed}: {error}") from None
        write_results(results, folder, figure_files=False)
        files = {file.name: file.read_bytes() for file in folder.iterdir()}
    rows = [
        {"flow": item["name"], "variant": variant["name"], "load": job.load, "seed": seed}
        | {figure: item["summary"][figure] for figure in _FLOW_FIGURES}
        | {"peak_use": variant["peak_use"]}
        for variant in results.data["variants"]
        for item in variant["traffic"]
    ]
    warnings = [(each["name"], text) for each in results.data["variants"] for text in each["warnings"]]
    about = {key: results.data[key] for key in ("qoslab", "backend")}
    return _Run(about, rows, warnings, [f"seed {seed}: {each}" for each in results.failures]), files


def _summed_up(
    scenarios: Sequence[Scenario], loads: Sequence[float], jobs: list[_Job], runs: list[_Run]
) -> Json:
    first, rows = scenarios[0], [row for run in runs for row in run.rows]
    groups: dict[tuple[object, ...], list[Json]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in _KEYS), []).append(row)
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": first.name,
        "description": first.description,
        **runs[0].about,
        "notes": list(first.notes),
        "scenario": first.text,
        "seeds": [each.seed for each in scenarios],
        "loads": list(loads),
        "warnings": _warnings(jobs, runs),
        "failures": [failure for run in runs for failure in run.failures],
        "summary": [
            dict(zip(_KEYS, key, strict=True))
            | {figure: mean_and_margin([row[figure] for row in groups[key]]) for figure in _FIGURES}
            for key in sorted(groups)
        ],
        "runs": rows,
    }


def _warnings(jobs: list[_Job], runs: list[_Run]) -> list[str]:
    """Returns each warning once, with its variants, and with the runs that had it unless all did."""
    loads: dict[tuple[str, str], list[float]] = {}
    for job, run in zip(jobs, runs, strict=True):
        for warning in dict.fromkeys(run.warnings):
            loads.setdefault(warning, []).append(job.load)
    variants: dict[str, list[str]] = {}
    for (variant, text), found in loads.items():
        listed = ", ".join(f"{load:g}" for load in sorted(set(found)))
        where = f" (in {len(found)} of {len(runs)} runs, at load {listed})" if len(found) < len(runs) else ""
        variants.setdefault(text + where, []).append(variant)
    return [f"{', '.join(names)}: {text}" for text, names in variants.items()]


def _scaled(scenario: Scenario, load: float) -> Scenario:
    """Expectations were written for the file's own rates, so they are judged at a load of 1 alone."""
    if load == 1:
        return scenario
    trials = []
    for trial in scenario.trials:
        # A TCP flow without a limit has a rate of 0, and keeps it.
        traffic = {
            name: tuple(replace(flow, rate=flow.rate and max(1, round(flow.rate * load))) for flow in flows)
            for name, flows in trial.traffic.items()
        }
        trials.append(dataclasses.replace(trial, traffic=traffic, expectations=()))
    return dataclasses.replace(scenario, name=f"{scenario.name}, load {load:g}", trials=tuple(trials))
