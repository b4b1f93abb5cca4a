"""Renders the figures of one report for its page, and saves each as SVG, PDF and CSV."""

import functools
import io
import itertools
import json
import re
import threading
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

import matplotlib.style
from matplotlib import font_manager
from matplotlib.figure import Figure

from emulation.report.files import FIGURE_INDEX, FIGURE_INDEX_FORMAT, FIGURES, write_csv
from emulation.report.page import Markup, tag

COLUMN = 3.5
"""A column of a two-column paper is this many inches wide."""
INK = "#1c2430"

_STYLE: dict[str, Any] = {
    "font.size": 8,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "text.parse_math": False,  # A name with dollar signs stays text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 9),
    "grid.color": "#dde1e6",
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.fonttype": "none",
    "svg.hashsalt": "qoslab",  # The same results give the same files.
}
_FONTS_FOR_OTHER_SCRIPTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "Arial Unicode MS")
_LONGEST_NAME = 60
_STYLE_LOCK = threading.Lock()  # matplotlib's settings are global, and a Dask worker may run several threads.


class Drawing(Protocol):
    """A drawing is a chart or a map."""

    def draw(self) -> Figure: ...

    def data(self) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
        """Returns the headings and rows of what is drawn."""


class Gallery:
    """Collects the figures of a report. They are saved in `out`/figures, unless `out` is None."""

    def __init__(self, out: Path | None = None) -> None:
        self._folder = out and out / FIGURES
        self._captions: dict[str, str] = {}

    def add(self, caption: str, drawing: Drawing, name: str = "") -> Markup:
        """Returns the figure for the page. Its files are called after `name`, or else the caption."""
        name = self._unused(name or caption)
        self._captions[name] = caption
        with _STYLE_LOCK, matplotlib.style.context(["default", _style()]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # A browser has fonts of its own.
            figure = drawing.draw()
            if engine := figure.get_layout_engine():
                engine.execute(figure)  # Once for both formats, as it takes longer than either.
                figure.set_layout_engine(None)
            svg = io.StringIO()
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
            if self._folder:
                self._save(self._folder / name, figure, svg.getvalue(), drawing)
        inline = Markup(svg.getvalue()[svg.getvalue().index("<svg") :])
        file = [tag("small", f"{FIGURES}/{name}.pdf", class_="aside")] if self._folder else []
        width = "wide" if figure.get_figwidth() > 1.5 * COLUMN else None
        return tag("figure", tag("figcaption", caption), file, inline, class_=width)

    def _save(self, stem: Path, figure: Figure, svg: str, drawing: Drawing) -> None:
        stem.parent.mkdir(exist_ok=True)
        stem.with_suffix(".svg").write_text(svg, encoding="utf-8")
        figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        write_csv(stem.with_suffix(".csv"), *drawing.data())
        index = {"format": FIGURE_INDEX_FORMAT, "captions": self._captions}
        (stem.parent / FIGURE_INDEX).write_text(json.dumps(index, indent=1) + "\n", encoding="utf-8")

    def _unused(self, name: str) -> str:
        """Returns a file name that LaTeX and every file system take."""
        stem = "-".join(re.findall("[a-z0-9]+", name.lower()))[:_LONGEST_NAME].rstrip("-") or "figure"
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        return next(each for each in names if each not in self._captions)


@functools.cache
def _style() -> dict[str, Any]:
    installed = set(font_manager.fontManager.get_font_names())
    fallbacks = [font for font in _FONTS_FOR_OTHER_SCRIPTS if font in installed]
    return _STYLE | {"font.family": ["DejaVu Sans", *fallbacks, "sans-serif"]}
