"""Writes the scenario that compares routing algorithms on one topology and its demands."""

import os
import statistics
from collections.abc import Sequence
from pathlib import Path

import yaml

from emulation.papers.optimum import lowest_peak
from emulation.report.page import Json
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.base.schema import suggest
from qosd.base.units import format_rate
from qosd.paths.registry import algorithm_names

_DSCP = 3  # It shares best effort's queue, so only the routing differs.
_WITHOUT_A_CLASS: dict[str, Json] = {
    "ospf": {"engineering": {"enabled": False}, "qos": {"measure": False}, "recovery": {"enabled": False}},
    "xue": {"engineering": {"enabled": True, "method": "xue"}},
    "balance": {"engineering": {"enabled": True, "method": "balance"}},
}


def comparison_scenario(
    spec: str,
    demands: Path | None,
    topology: Topology,
    algorithms: Sequence[str],
    seconds: int,
    class_share: float,
) -> str:
    """Returns the scenario's YAML. `topology` is what `spec` and `demands` name."""
    factor = 1 / lowest_peak(topology, topology.demands)
    bandwidth = format_rate(class_share * factor * statistics.fmean(each.rate for each in topology.demands))
    traffic: list[Json] = [{"name": "demands", "demands": factor}]
    if not set(algorithms) <= _WITHOUT_A_CLASS.keys():
        # A class routes around the traffic of others, and would have nothing to avoid if it held all.
        traffic = [{"name": "class", "demands": class_share * factor, "dscp": _DSCP}]
        traffic += [{"name": "best effort", "demands": (1 - class_share) * factor}] if class_share < 1 else []
    source = {"base": os.path.abspath(spec) if os.path.isfile(spec) else spec}
    if demands:
        source["demands"] = os.path.abspath(demands)
    scenario = {
        "name": f"{', '.join(algorithms)} on {topology.name}",
        "description": (
            f"At load 1 the {len(topology.demands):,} demands are multiplied by {factor:.4g}, so that the "
            f"best routing would fill the busiest link exactly. Each run lasts {seconds} s, and is measured "
            "in its second half, so that the algorithms have time to adapt."
        ),
        "topology": source,
        "duration": f"{seconds}s",
        "interval": "1s",
        "warm_up": f"{seconds / 2:g}s",
        "traffic": [item | {"pattern": "poisson"} for item in traffic],
        "variants": [_variant(name, bandwidth) for name in algorithms],
    }
    return yaml.safe_dump(scenario, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)


def _variant(name: str, bandwidth: str) -> Json:
    if name in _WITHOUT_A_CLASS:
        return {"name": name, "classes": [], **_WITHOUT_A_CLASS[name]}
    if name not in algorithm_names():
        known = list(dict.fromkeys([*_WITHOUT_A_CLASS, *algorithm_names()]))
        raise UserError(f"there is no algorithm {name!r}; {suggest(name, known)}")
    traffic_class = {"name": "class", "dscp": _DSCP, "bandwidth": bandwidth, "algorithm": name}
    return {"name": name, "classes": [traffic_class], "engineering": {"enabled": False}}
