"""Runs a study, and leaves its report.html and results.json."""

import importlib.metadata
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec.structs import replace

from emulation.papers.findings import Study
from emulation.papers.report import render_study
from emulation.papers.running import Options
from emulation.report.page import Json
from emulation.scenario.folders import check_replaceable, give_to_caller, make_folder

FORMAT = "qoslab-study"
VERSION = 1

_ONE_SEED = "one seed gives no confidence interval, so each verdict rests on a single run"


def run_study(
    name: str, experiment: Callable[[Options], Study], options: Options, out: Path
) -> tuple[Study, Json]:
    """The folder is tried first, and an earlier run in it stays whole until this one has finished."""
    make_folder(out)
    check_replaceable([out / "results.json", out / "report.html"], FORMAT, "study")
    with tempfile.TemporaryDirectory(prefix=".running-", dir=out) as staging:
        study = experiment(options)
        if options.one_seed:
            study = replace(study, warnings=[*study.warnings, _ONE_SEED])
        version = importlib.metadata.version("ospf-qosd")
        backend = "namespaces" if options.namespaces else "simulation"
        about = {"name": name, "qoslab": version, "backend": backend, "quick": options.quick}
        data = {"format": FORMAT, "version": VERSION, **about, **msgspec.to_builtins(study)}
        provenance = f"qoslab {version}, {'quick' if options.quick else 'full'} run, in {backend}."
        files = {"results.json": json.dumps(data) + "\n", "report.html": render_study(study, provenance)}
        for file, text in files.items():
            Path(staging, file).write_text(text, encoding="utf-8")
        for file in files:
            give_to_caller(Path(staging, file).replace(out / file))
    return study, data
