"""Repeats a scenario in the simulator over seeds and loads, and sums the runs up."""

import dataclasses
import json
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from emulation.report.confidence import student_t
from emulation.report.page import Json
from emulation.scenario.folders import check_replaceable
from emulation.scenario.model import Progress, Scenario
from emulation.scenario.output import write_csv
from emulation.scenario.runner import run_scenario
from emulation.scenario.simulator import Model, Simulator
from emulation.sim.sweep import sweep
from emulation.traffic.measures import MEASURES, STYLES

_FORMAT = "qoslab-sweep"
_FIGURES = (*MEASURES, "outage")
_KEYS = ("flow", "variant", "load")
_SHOWN = ("throughput", "loss", "delay", "outage")


class _Job(NamedTuple):
    read: Callable[..., Scenario]
    seed: int
    load: float
    out: Path
    model: Model | None


def sweep_scenario(
    read: Callable[..., Scenario],
    seeds: Sequence[int],
    loads: Sequence[float],
    out: Path,
    model: Model | None,
    progress: Progress,
) -> Json:
    """Writes sweep.json, sweep.csv and a folder for each run, and returns the content of sweep.json.

    `read(seed=...)` loads the scenario in each process.
    """
    check_replaceable([out / "sweep.json", out / "sweep.csv"], _FORMAT, "sweep")
    runs = sweep(_run, [_Job(read, seed, load, out, model) for load in loads for seed in seeds], progress)
    rows = [row for run in runs for row in run["rows"]]
    groups: dict[tuple[object, ...], list[Json]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in _KEYS), []).append(row)
    swept = {
        "format": _FORMAT,
        "version": 1,
        "seeds": list(seeds),
        "loads": list(loads),
        **{
            key: list(dict.fromkeys(text for run in runs for text in run[key]))
            for key in ("warnings", "failures")
        },
        "summary": [
            dict(zip(_KEYS, key, strict=True))
            | {figure: _estimate([row[figure] for row in groups[key]]) for figure in _FIGURES}
            for key in sorted(groups)
        ],
        "runs": rows,
    }
    (out / "sweep.json").write_text(json.dumps(swept) + "\n", encoding="utf-8")
    headings = (*_KEYS, "seed", *_FIGURES)
    write_csv(out / "sweep.csv", headings, ([row[key] for key in headings] for row in rows))
    return swept


def sweep_table(swept: Json) -> tuple[list[str], list[list[str | None]]]:
    rows = [
        [row["flow"], row["variant"], f"{row['load']:g}", *(_cell(figure, row[figure]) for figure in _SHOWN)]
        for row in swept["summary"]
    ]
    return [heading.upper() for heading in (*_KEYS, *_SHOWN)], rows


def _cell(figure: str, estimate: Json | None) -> str | None:
    if estimate is None:
        return None
    mean, margin, style = estimate["mean"], estimate["margin"], STYLES[figure]
    return style(mean) if margin is None else f"{style(mean)} ± {style(margin)}"


def _run(job: _Job) -> Json:
    scenario = _scaled(job.read(seed=job.seed), job.load)
    folder = job.out / f"load-{job.load:g}-seed-{job.seed}"
    results = run_scenario(scenario, folder, backend=Simulator(job.model))
    return {
        "rows": [
            {"flow": item["name"], "variant": variant["name"], "load": job.load, "seed": job.seed}
            | {figure: item["summary"][figure] for figure in _FIGURES}
            for variant in results.data["variants"]
            for item in variant["traffic"]
        ],
        "warnings": results.warnings,
        "failures": [f"seed {job.seed}: {failure}" for failure in results.failures],
    }


def _scaled(scenario: Scenario, load: float) -> Scenario:
    """Expectations were written for the file's own rates, so they are judged at a load of 1 alone."""
    if load == 1:
        return scenario
    trials = []
    for trial in scenario.trials:
        traffic = {
            name: tuple(replace(flow, rate=max(1, round(flow.rate * load))) for flow in flows)
            for name, flows in trial.traffic.items()
        }
        trials.append(dataclasses.replace(trial, traffic=traffic, expectations=()))
    return dataclasses.replace(scenario, name=f"{scenario.name}, load {load:g}", trials=tuple(trials))


def _estimate(figures: list[float | None]) -> Json | None:
    """Returns the mean, and half the width of its confidence interval."""
    values = [value for value in figures if value is not None]
    if len(values) < 2:
        return {"mean": values[0], "margin": None} if values else None
    error = statistics.stdev(values) / math.sqrt(len(values))
    return {"mean": statistics.fmean(values), "margin": student_t(len(values)) * error}
