"""How full the links were, worked out from one variant of results.json."""

import numpy as np

from emulation.report.page import Json
from emulation.traffic.flow import Floats


def link_use(variant: Json) -> dict[tuple[int, str], Floats]:
    """Maps a link's number and a sender on it to the share of its bandwidth used in each interval."""
    uses = {}
    for link in variant["links"]:
        for node, loads in link["load"].items():
            if capacity := link.get("capacity", {}).get(node) or link["bandwidth"]:
                # A shaper's burst can put a little more than its rate into a short interval.
                uses[link["number"], node] = np.minimum(np.divide(loads, capacity), 1)
    return uses


def peak_use(variant: Json) -> Floats:
    """Returns the use of the busiest link in each interval."""
    return np.asarray(np.max([np.zeros(len(variant["edges"]) - 1), *link_use(variant).values()], axis=0))


def mean_peak_use(variant: Json) -> float:
    return mean_after_warm_up(variant, peak_use(variant))


def mean_after_warm_up(variant: Json, series: Floats) -> float:
    seconds = np.diff(np.maximum(variant["edges"], variant.get("warm_up", 0)))
    return round(float(np.average(series, weights=seconds)), 6)
