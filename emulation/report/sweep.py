"""The report of a sweep. It is drawn from sweep.json alone."""

from collections.abc import Iterator

from emulation.report.charts import BarChart, LineChart, Series
from emulation.report.confidence import CONFIDENCE, mean_and_margin
from emulation.report.gallery import Gallery
from emulation.report.page import Json, Markup, aside, folded, grid, page, table, tag
from emulation.report.tables import estimate_cell, heading, sweep_measures, sweep_table
from emulation.report.units import UNITS, show

_CHARTS = {
    "throughput": ("throughput", 0),
    "loss": ("loss", 0.01),
    "delay": ("mean delay", 0.001),
    "delay_p99": ("99th percentile of delay", 0.001),
    "outage": ("longest outage", 0.001),
    "peak_use": ("peak link use", 1),
}
"""Each chart has a quantity, and a value that its y axis reaches at least."""
_MOST_CHARTED = 12


def render_sweep(swept: Json, gallery: Gallery) -> str:
    title = swept.get("name", "Sweep")
    return page(title, [tag("h1", title), *_head(swept), *_charts(swept, gallery), *_tables(swept)])


def _head(swept: Json) -> Iterator[Markup]:
    seeds, loads = swept["seeds"], ", ".join(f"{load:g}" for load in swept["loads"])
    made = f"qoslab {swept['qoslab']}, in {swept['backend']}. " if "qoslab" in swept else ""
    intervals = f"Whiskers and \u00b1 give {CONFIDENCE:.0%} confidence intervals over the seeds."
    if len(seeds) == 1:
        yield aside(f"{made}Loads {loads}. One seed, {seeds[0]}, which gives no confidence intervals.")
    else:
        yield aside(f"{made}Loads {loads}. Seeds {seeds[0]} to {seeds[-1]}. {intervals}")
    yield tag("p", swept.get("description", ""))
    yield from (tag("p", f"{warning}.", class_="warning") for warning in swept["warnings"])
    if failures := swept["failures"]:
        yield tag("p", f"Expectations that failed: {len(failures)}.", class_="bad")
        yield folded("The failed expectations", tag("ul", (tag("li", each) for each in failures)))


def _charts(swept: Json, gallery: Gallery) -> Iterator[Markup]:
    flows = _names(swept, "flow")
    for flow in flows[:_MOST_CHARTED]:
        yield tag("h2", f"Traffic: {flow}")
        keys = [key for key in _CHARTS if key != "peak_use" or len(flows) == 1]
        yield grid(figure for key in keys for figure in _chart(swept, flow, key, gallery))
    if len(flows) > _MOST_CHARTED:
        yield aside(f"{len(flows) - _MOST_CHARTED} more flows are not drawn; sweep.csv has them all.")
    if len(flows) > 1 and (peaks := list(_chart(swept, flows[0], "peak_use", gallery))):
        yield tag("h2", "Use of the links")
        yield grid(peaks)


def _chart(swept: Json, flow: str, key: str, gallery: Gallery) -> Iterator[Markup]:
    """Each variant has a line over the loads, or a bar at a single load. What no run measured is skipped."""
    found = {(row["variant"], row["load"]): row.get(key) for row in swept["summary"] if row["flow"] == flow}
    if not any(found.values()):
        return
    (quantity, least_top), variants, loads = _CHARTS[key], _names(swept, "variant"), sorted(swept["loads"])
    chart: BarChart | LineChart
    if len(loads) == 1:
        bars = _series("", [found[variant, loads[0]] for variant in variants])
        chart = BarChart(series=[bars], quantity=quantity, unit=UNITS[key], categories=variants)
    else:
        lines = [_series(variant, [found[variant, load] for load in loads]) for variant in variants]
        chart = LineChart(
            series=lines, quantity=quantity, unit=UNITS[key], xs=loads, x_label="load", least_top=least_top
        )
    yield gallery.add(quantity.capitalize(), chart, key if key == "peak_use" else f"{flow} {key}")


def _series(label: str, estimates: list[Json | None]) -> Series:
    def shifted(sign: int) -> list[float | None]:
        return [each["mean"] + sign * (each["margin"] or 0) if each else None for each in estimates]

    has_intervals = any(each and each["margin"] is not None for each in estimates)
    return Series(label, shifted(0), shifted(-1), shifted(1)) if has_intervals else Series(label, shifted(0))


def _tables(swept: Json) -> Iterator[Markup]:
    yield tag("h2", "Means")
    yield table(*sweep_table(swept))
    baseline, *others = _names(swept, "variant") or [""]
    if others and len(swept["seeds"]) > 1:
        yield tag("h2", f"Differences from {baseline}")
        yield aside(
            "Each run is compared with the one that had the same seed, and so the same traffic and failures. "
            "A difference is bold if its interval excludes 0."
        )
        measures = sweep_measures(swept)
        headings = ["flow", "variant", "load", *map(heading, measures)]
        yield table(headings, _differences(swept, baseline, measures))
    if "scenario" in swept:
        yield folded("The scenario's file", tag("pre", swept["scenario"]))
        yield from (aside(f"Assumed on reading: {note}.") for note in swept["notes"])


def _differences(swept: Json, baseline: str, measures: list[str]) -> Iterator[list[str | None]]:
    runs = {(run["flow"], run["variant"], run["load"], run["seed"]): run for run in swept["runs"]}
    for row in swept["summary"]:
        flow, variant, load = row["flow"], row["variant"], row["load"]
        if variant != baseline:
            pairs = [(runs[flow, variant, load, n], runs[flow, baseline, load, n]) for n in swept["seeds"]]
            yield [flow, variant, f"{load:g}", *(_difference(key, pairs) for key in measures)]


def _difference(key: str, pairs: list[tuple[Json, Json]]) -> str | None:
    found = mean_and_margin([a[key] - b[key] for a, b in pairs if None not in (a[key], b[key])])
    cell = estimate_cell(key, found)
    if not (found and cell and found["margin"] is not None):
        return cell
    is_visible = show(found["mean"], UNITS[key]) != show(0, UNITS[key])
    return tag("b", cell) if is_visible and abs(found["mean"]) > found["margin"] else cell


def _names(swept: Json, key: str) -> list[str]:
    """Returns the flows or the variants, in the scenario's order."""
    return list(dict.fromkeys(run[key] for run in swept["runs"]))
