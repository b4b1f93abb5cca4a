"""Finds a path algorithm by name: a built-in one, or one that another package provides."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from qosd.base.errors import UserError
from qosd.base.schema import suggest
from qosd.paths.algorithm import Algorithm

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "qosd.algorithms"

_BUILT_IN = {
    "spf": ("spf", "ShortestPath"),
    "wsp": ("wsp", "WidestShortest"),
    "swp": ("swp", "ShortestWidest"),
    "ccpf": ("ccpf", "Ccpf"),
    "rfc2676-classes": ("rfc2676_classes", "QuantisedClasses"),
    "qos-bf": ("qos_bf", "QosBellmanFord"),
    "hybrid": ("hybrid", "Hybrid"),
    "h-mcop": ("h_mcop", "HMcop"),
    "xue": ("xue", "Xue"),
    "spider": ("spider", "MostIdle"),
}


def algorithm_names() -> list[str]:
    return [*_BUILT_IN, *sorted({entry.name for entry in _entry_points()} - _BUILT_IN.keys())]


@cache
def find_algorithm(name: str) -> Algorithm:
    if name in _BUILT_IN:
        module, kind = _BUILT_IN[name]
        algorithm: Algorithm = getattr(import_module(f"qosd.paths.{module}"), kind)(name)
        return algorithm
    entries = {entry.value: entry for entry in _entry_points() if entry.name == name}
    if not entries:
        raise UserError(f"there is no algorithm {name!r}; {suggest(name, algorithm_names())}")
    if len(entries) > 1:
        raise UserError(f"the plug-ins {' and '.join(sorted(entries))} are both named {name!r}; remove one")
    from qosd.paths.plugin import load_plugin

    return load_plugin(*entries.values())


def _entry_points() -> "list[EntryPoint]":
    from importlib.metadata import entry_points  # Slow to import, and most routers never need it.

    return list(entry_points(group=ENTRY_POINT_GROUP))
