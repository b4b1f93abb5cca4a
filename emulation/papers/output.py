"""Runs a study, and leaves its report.html and results.json."""

import contextlib
import importlib.metadata
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec.structs import replace

from emulation.papers.findings import Study
from emulation.papers.running import Options
from emulation.report.study import render_study
from emulation.scenario.model import Json
from emulation.scenario.output import give_to_caller
from qosd.errors import UserError

FORMAT = "qoslab-study"
VERSION = 1

_ONE_SEED = "one seed gives no confidence interval, so each verdict rests on a single run"


def run_study(
    name: str, experiment: Callable[[Options], Study], options: Options, out: Path
) -> tuple[Study, Json]:
    """The folder is tried first, and an earlier run in it stays whole until this one has finished."""
    _prepare(out)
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


def _prepare(out: Path) -> None:
    if os.path.lexists(out) and not out.is_dir():
        raise UserError(f"{out}: this is a file; the results need a folder")
    for missing in reversed([each for each in (out, *out.parents) if not each.exists()]):
        missing.mkdir(exist_ok=True)
        give_to_caller(missing)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((out / "results.json").read_bytes())["format"] == FORMAT:
            return
    for path in (out / "results.json", out / "report.html"):
        if os.path.lexists(path):
            raise UserError(
                f"{path} is not from an earlier study, and would be overwritten; choose another folder"
            )
