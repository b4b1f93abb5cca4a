"""Tables of results that the terminal and the report share."""

from emulation.report.page import Json
from emulation.traffic.measures import STYLES

_COLUMNS = ("throughput", "loss", "delay", "jitter", "reordering", "outage")

HeadingsAndRows = tuple[list[str], list[list[str | None]]]


def summary_table(results: Json, items: str = "traffic") -> HeadingsAndRows:
    """Returns a row for each variant of each item of traffic, or of each flow if `items` is "flows"."""
    rows: dict[str, list[list[str | None]]] = {}
    for variant in results["variants"]:
        for item in variant[items]:
            figures = [
                None if (value := item["summary"][key]) is None else STYLES[key](value) for key in _COLUMNS
            ]
            rows.setdefault(item["name"], []).append([item["name"], variant["name"], *figures])
    return ["flow", "variant", *_COLUMNS], [row for group in rows.values() for row in group]
