"""Tables of results that the terminal and the report share."""

from emulation.report.link_use import mean_peak_use
from emulation.report.page import Json
from emulation.report.units import UNITS, show

_COLUMNS = ("throughput", "loss", "delay", "delay_p99", "jitter", "reordering", "outage")
_SWEEP_COLUMNS = ("throughput", "loss", "delay", "delay_p99", "outage", "peak_use")

HeadingsAndRows = tuple[list[str], list[list[str | None]]]


def summary_table(results: Json, items: str = "traffic") -> HeadingsAndRows:
    """Returns a row for each variant of each item of traffic, or of each flow if `items` is "flows"."""
    rows: dict[str, list[list[str | None]]] = {}
    for variant in results["variants"]:
        for item in variant[items]:
            figures = [
                None if (value := item["summary"].get(key)) is None else show(value, UNITS[key])
                for key in _COLUMNS
            ]
            rows.setdefault(item["name"], []).append([item["name"], variant["name"], *figures])
    return ["flow", "variant", *map(heading, _COLUMNS)], [row for group in rows.values() for row in group]


def network_table(results: Json) -> HeadingsAndRows:
    """Returns a row for each variant, with the figures that belong to no one flow."""
    rows: list[list[str | None]] = []
    for variant in results["variants"]:
        control = sum(totals["bytes"] for totals in variant["control"]["types"].values())
        rows.append([variant["name"], show(mean_peak_use(variant), "share"), show(control, "bytes")])
    return ["variant", "peak link use", "control traffic"], rows


def sweep_table(swept: Json) -> HeadingsAndRows:
    measures = sweep_measures(swept)
    rows = [
        [row["flow"], row["variant"], f"{row['load']:g}", *(estimate_cell(key, row[key]) for key in measures)]
        for row in swept["summary"]
    ]
    return ["flow", "variant", "load", *map(heading, measures)], rows


def sweep_measures(swept: Json) -> list[str]:
    """Returns the measures that a sweep's tables show, without those that no run has."""
    return [key for key in _SWEEP_COLUMNS if any(row.get(key) for row in swept["summary"])]


def estimate_cell(measure: str, estimate: Json | None) -> str | None:
    if estimate is None:
        return None
    mean, margin, unit = estimate["mean"], estimate["margin"], UNITS[measure]
    return show(mean, unit) if margin is None else f"{show(mean, unit)} ± {show(margin, unit)}"


def heading(measure: str) -> str:
    return measure.replace("_", " ")
