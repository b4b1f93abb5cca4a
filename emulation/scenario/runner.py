"""Runs every variant of a scenario on a backend."""

import datetime
import functools
import importlib.metadata
import os
import platform
from pathlib import Path

from emulation.report.page import Json
from emulation.scenario.analysis import analyse
from emulation.scenario.model import Backend, Progress, Scenario
from emulation.scenario.output import staging_folder, write_results
from emulation.scenario.pitfalls import pitfalls
from emulation.scenario.reader import load_scenario
from emulation.scenario.results import FORMAT, VERSION, Results
from emulation.scenario.termination import unwinding_on_termination


def run_scenario(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    sim: bool = False,
    backend: Backend | None = None,
    progress: Progress = lambda _: None,
) -> Results:
    """Runs a scenario and writes its files in `out`.

    It runs in namespaces, unless `sim` chooses the simulator or a `backend` is given.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if backend is None and sim:
        from emulation.scenario.simulator import Simulator

        backend = Simulator()
    elif backend is None:
        from emulation.scenario.namespaces import Namespaces

        backend = Namespaces()
    for trial in scenario.trials:
        backend.check(trial)
    with unwinding_on_termination(), staging_folder(None if out is None else Path(out)) as folder:
        results = run_variants(scenario, backend, folder, progress)
        if out is not None:
            write_results(results, folder)
    return results


def run_variants(scenario: Scenario, backend: Backend, folder: Path, progress: Progress) -> Results:
    """Runs trials that the backend has checked. Only their captures are written, in `folder`."""
    started = datetime.datetime.now(datetime.UTC)
    variants: list[Json] = []
    for number, trial in enumerate(scenario.trials, 1):
        tell = functools.partial(_tell, progress, f"[{number}/{len(scenario.trials)}] {trial.name}")
        variant = analyse(trial, backend.run(trial, folder, tell))
        variant["warnings"] += pitfalls(trial, scenario.trials, variant, variants)
        variants.append(variant)
    models = " and ".join(sorted({variant["model"] for variant in variants} - {None}))
    return Results(
        {
            "format": FORMAT,
            "version": VERSION,
            "name": scenario.name,
            "description": scenario.description,
            "passed": all(each["held"] for variant in variants for each in variant["expectations"]),
            "seed": scenario.seed,
            "qoslab": importlib.metadata.version("ospf-qosd"),
            "backend": f"{backend.name} ({models})" if models else backend.name,
            "started": started.isoformat(timespec="seconds"),
            "machine": f"{platform.system()} {platform.release()}, {os.cpu_count()} CPUs",
            "notes": list(scenario.notes),
            "scenario": scenario.text,
            "variants": variants,
        }
    )


def _tell(progress: Progress, variant: str, news: str) -> None:
    progress(f"{variant}: {news}")
