"""Opens the stored results of a run, a sweep or a study, to draw them again or to quote them."""

import json
from collections.abc import Sequence
from pathlib import Path

import msgspec
from msgspec.structs import replace

from emulation.papers import output
from emulation.papers.findings import Study, claim
from emulation.papers.markdown import with_results
from emulation.papers.report import render_study
from emulation.report.gallery import Gallery
from emulation.report.page import Json
from emulation.report.scenario import render_report
from emulation.report.sweep import render_sweep
from emulation.scenario import results, sweeps
from emulation.scenario.folders import check_absent, staged
from qosd.base.errors import UserError

_VERSIONS = {module.FORMAT: module.VERSION for module in (results, sweeps, output)}


def redraw(folder: Path, link_labels: Sequence[str]) -> Path:
    """Replaces the folder's report and figures, and returns the report's path."""
    file, data = _open(folder)
    if data["format"] == sweeps.FORMAT and "name" not in data:  # It is from before sweeps had a report.
        check_absent([folder / "report.html"], "sweep")
    with staged(folder) as staging:
        gallery = Gallery(staging)
        try:
            if data["format"] == results.FORMAT:
                report = render_report(data, gallery, link_labels)
            elif data["format"] == sweeps.FORMAT:
                report = render_sweep(data, gallery)
            else:
                report = render_study(*_study(file, data), gallery)
        except (LookupError, TypeError, ValueError) as error:
            raise _damaged(file, error) from None
        (staging / "report.html").write_text(report, encoding="utf-8")
    return folder / "report.html"


def update_page(page: Path, folders: Sequence[Path]) -> None:
    """Rewrites the section that is named after each folder. After an error, the page is as it was."""
    try:
        text = page.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        raise UserError(f"{page}: this is not UTF-8 text") from None
    for folder in folders:
        file, data = _open(folder)
        if data["format"] != output.FORMAT:
            raise UserError(f"{file}: these are not the results of `qoslab paper` or `qoslab optimum`")
        study, provenance = _study(file, data)
        try:
            text = with_results(text, folder.resolve().name, study, provenance)
        except UserError as error:
            raise UserError(f"{page}: {error}") from None
    page.write_text(text, encoding="utf-8")


def _open(folder: Path) -> tuple[Path, Json]:
    file = next((each for each in (folder / "results.json", folder / "sweep.json") if each.is_file()), None)
    if file is None:
        raise UserError(f"{folder}: there is no results.json or sweep.json in such a folder")
    try:
        data = json.loads(file.read_bytes())
        is_newer = data["version"] > _VERSIONS[data["format"]]
    except (KeyError, TypeError, ValueError):
        raise UserError(f"{file}: these are not results of qoslab") from None
    if is_newer:
        raise UserError(f"{file}: these results are from a newer version of qoslab")
    return file, data


def _study(file: Path, data: Json) -> tuple[Study, str]:
    """Judges the claims again, as results from before "undecided" was a verdict lack it."""
    try:
        study, provenance = msgspec.convert(data, Study), output.provenance(data)
    except (KeyError, msgspec.ValidationError) as error:
        raise _damaged(file, error) from None
    claims = [replace(each, verdict=claim(each.text, *each.checks).verdict) for each in study.claims]
    return replace(study, claims=claims), provenance


def _damaged(file: Path, error: Exception) -> UserError:
    return UserError(f"{file}: the results are incomplete or damaged ({type(error).__name__}: {error})")
