"""Writes CSV tables, and knows which files in a folder of figures are ours."""

import contextlib
import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

FIGURES = "figures"
FIGURE_INDEX = "index.json"
FIGURE_INDEX_FORMAT = "qoslab-figures"

_FIGURE_SUFFIXES = (".svg", ".pdf", ".csv")
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        writer.writerows(map(_escape_formula, row) for row in rows)


def earlier_figures(out: Path) -> list[Path]:
    """Returns the files that an earlier report saved in `out`/figures, by its index."""
    folder = out / FIGURES
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        index = json.loads((folder / FIGURE_INDEX).read_bytes())
        if index["format"] == FIGURE_INDEX_FORMAT:
            names = {f"{name}{suffix}" for name in index["captions"] for suffix in _FIGURE_SUFFIXES}
            return [path for path in folder.iterdir() if path.name in names or path.name == FIGURE_INDEX]
    return []


def _escape_formula(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value
