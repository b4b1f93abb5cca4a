"""The lab: topology files, networks of routers in namespaces, and scenarios to run on them.

These names are the public API. Each is imported when first used, so that `qoslab exec` starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulation.lab.lab import Lab
    from emulation.scenario.reader import load_scenario, parse_scenario
    from emulation.scenario.results import Results
    from emulation.scenario.runner import run_scenario
    from emulation.topology.sources import load_topology
    from qosd.base.errors import UserError

__all__ = ["Lab", "Results", "UserError", "load_scenario", "load_topology", "parse_scenario", "run_scenario"]

_HOMES = {
    "Lab": "emulation.lab.lab",
    "Results": "emulation.scenario.results",
    "UserError": "qosd.base.errors",
    "load_scenario": "emulation.scenario.reader",
    "load_topology": "emulation.topology.sources",
    "parse_scenario": "emulation.scenario.reader",
    "run_scenario": "emulation.scenario.runner",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
