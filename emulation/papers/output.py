"""Runs a study, and leaves its report.html, results.json and figures."""

import importlib.metadata
import json
from collections.abc import Callable
from pathlib import Path

import msgspec
from msgspec.structs import replace

from emulation.papers.findings import Study
from emulation.papers.report import render_study
from emulation.papers.running import StudyOptions
from emulation.report.gallery import Gallery
from emulation.report.page import Json
from emulation.scenario.folders import check_replaceable, make_folder, staged

FORMAT = "qoslab-study"
VERSION = 1

_ONE_SEED = "one seed gives no confidence interval, so each verdict rests on a single run"


def run_study(
    name: str, experiment: Callable[[StudyOptions], Study], options: StudyOptions, out: Path
) -> tuple[Study, Json]:
    """The folder is checked first, and an earlier run in it stays whole until this one has finished."""
    make_folder(out)
    check_replaceable([out / "results.json", out / "report.html"], FORMAT, "study")
    with staged(out) as staging:
        study = experiment(options)
        if options.one_seed:
            study = replace(study, warnings=[*study.warnings, _ONE_SEED])
        version = importlib.metadata.version("ospf-qosd")
        backend = "namespaces" if options.namespaces else "simulation"
        about = {"name": name, "qoslab": version, "backend": backend, "quick": options.quick}
        data = {"format": FORMAT, "version": VERSION, **about, **msgspec.to_builtins(study)}
        (staging / "results.json").write_text(json.dumps(data) + "\n", encoding="utf-8")
        report = render_study(study, provenance(data), Gallery(staging))
        (staging / "report.html").write_text(report, encoding="utf-8")
    return study, data


def provenance(data: Json) -> str:
    """Says what made the study whose results.json holds `data`."""
    return f"qoslab {data['qoslab']}, {'quick' if data['quick'] else 'full'} run, in {data['backend']}."
