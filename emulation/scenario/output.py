"""Writes the files of a run: results.json, report.html, the figures and the CSV tables."""

import contextlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from emulation.report.files import write_csv
from emulation.report.page import Json
from emulation.scenario.analysis import DELAY_PERCENTILES
from emulation.scenario.folders import check_absent, make_folder, staged
from emulation.scenario.results import FORMAT, Results
from emulation.traffic.measures import MEASURES

_FIGURES = ("sent", "lost", *MEASURES, "outage", *DELAY_PERCENTILES)
_HEADINGS = {
    "flows.csv": ("flow", "source", "target", *_FIGURES),
    "series.csv": ("flow", "time", *MEASURES),
    "links.csv": ("link", "source", "target", "time", "load"),
    "control.csv": ("type", "packets", "bytes"),
    "events.csv": ("time", "router", "event"),
}
_FILES = ("results.json", "report.html", *_HEADINGS)


@contextlib.contextmanager
def staging_folder(out: Path | None) -> Iterator[Path]:
    """Yields the folder that a run writes in. Without `out`, its files are discarded at the end."""
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
        return
    make_folder(out)
    with staged(out, _earlier_captures(out)) as staging:
        yield staging


def write_results(results: Results, folder: Path, *, figure_files: bool = True) -> None:
    # matplotlib takes half a second to import, which a run without files need not spend.
    from emulation.report.gallery import Gallery
    from emulation.report.scenario import render_report

    (folder / "results.json").write_text(json.dumps(results.data) + "\n", encoding="utf-8")
    report = render_report(results.data, Gallery(folder if figure_files else None))
    (folder / "report.html").write_text(report, encoding="utf-8")
    for name, headings in _HEADINGS.items():
        rows = ((each["name"], *row) for each in results.data["variants"] for row in _rows(name, each))
        write_csv(folder / name, ("variant", *headings), rows)


def _rows(name: str, variant: Json) -> Iterator[Sequence[object]]:
    times = variant["edges"][:-1]
    match name:
        case "flows.csv":
            for flow in variant["flows"]:
                figures = (flow["summary"][key] for key in _FIGURES)
                yield flow["name"], flow["source"], flow["target"], *figures
        case "series.csv":
            for flow in variant["flows"]:
                for row in zip(times, *(flow["series"][key] for key in MEASURES), strict=True):
                    yield flow["name"], *row
        case "links.csv":
            for link in variant["links"]:
                for node, loads in link["load"].items():
                    others = " ".join(end for end in link["ends"] if end != node)
                    for time, load in zip(times, loads, strict=True):
                        yield link["number"], node, others, time, load
        case "control.csv":
            for kind, totals in variant["control"]["types"].items():
                yield kind, totals["packets"], totals["bytes"]
        case "events.csv":
            events = [(each["started"], "", each["text"]) for each in variant["events"]]
            events += [(each["time"], each["router"], each["message"]) for each in variant["router_events"]]
            yield from ((round(time, 6), router, text) for time, router, text in sorted(events))


def _earlier_captures(out: Path) -> list[Path]:
    """Returns the captures of the run that this one replaces.

    It refuses a folder in which anything else would be overwritten.
    """
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads((out / "results.json").read_bytes())
        if earlier["format"] == FORMAT:
            names = {name for variant in earlier["variants"] for name in variant["captures"]}
            return [path for path in out.glob("capture-*.pcapng") if path.name in names]
    check_absent([*(out / name for name in _FILES), *out.glob("capture-*.*-*.pcapng")], "run")
    return []
