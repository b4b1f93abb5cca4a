"""Algorithms from other packages: the two decorators that make one, and the checks on what it returns."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import EntryPoint

from qosd.base.errors import PluginError
from qosd.paths.algorithm import EXPLICIT_INSTEAD, OPTIONS, Algorithm, FirstHops
from qosd.paths.constraints import Weight, broken
from qosd.paths.dijkstra import then_hops
from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request

WeightFunction = Callable[[Link, Request], float]
SearchFunction = Callable[[Graph, int, int, Request], Path | None]

_WEIGHT_SCALE = 10**15


@dataclass(frozen=True)
class Plugin:
    """An entry point must name one of these. `make` builds the algorithm from its name."""

    make: Callable[[str], Algorithm]


def by_weight(function: WeightFunction) -> Plugin:
    """Makes an algorithm of a link's weight: 0 or more, or math.inf to avoid it. It can drive a class."""
    return Plugin(lambda name: _ByWeight(name, function))


def by_search(function: SearchFunction) -> Plugin:
    """Makes an algorithm of a function from (pruned graph, source, target, request) to a Path or None."""
    return Plugin(lambda name: _BySearch(name, function))


def load_plugin(entry: EntryPoint) -> Algorithm:
    with _as_plugin_error(entry.name, f"could not be loaded from {entry.value}"):
        plugin = entry.load()
    if not isinstance(plugin, Plugin):
        raise PluginError(
            f"the plug-in {entry.name!r} is no algorithm; "
            f"decorate {entry.value} with by_weight or by_search from qosd.paths.plugin"
        )
    return plugin.make(entry.name)


class _ByWeight(Algorithm):
    options = tuple(OPTIONS)

    def __init__(self, name: str, function: WeightFunction) -> None:
        super().__init__(name)
        self._function = function

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        return super().search(self._usable(graph, request), source, target, request)

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        return super().search_all(self._usable(graph, request), source, request)

    def weight(self, graph: Graph, request: Request) -> Weight:
        def as_integer(link: Link) -> int:
            numerator, denominator = self._link_weight(link, request).as_integer_ratio()
            return (2 * numerator * _WEIGHT_SCALE + denominator) // (2 * denominator)

        return then_hops(graph, as_integer)

    def _usable(self, graph: Graph, request: Request) -> Graph:
        return graph.where(lambda link: self._link_weight(link, request) < math.inf)

    def _link_weight(self, link: Link, request: Request) -> float:
        with _as_plugin_error(self.name, "failed"):
            weight = float(self._function(link, request))
        if not weight >= 0:
            raise PluginError(
                f"the plug-in {self.name!r} gave a link the weight {weight}; it must be 0 or more"
            )
        return weight


class _BySearch(Algorithm):
    options = tuple(OPTIONS)

    def __init__(self, name: str, function: SearchFunction) -> None:
        super().__init__(name)
        self._function = function

    def class_refusal(self, request: Request) -> str | None:
        return (
            f"the plug-in {self.name!r} searches for whole paths, on which routers may disagree and loop; "
            f"to drive a class, give it a link weight with by_weight; {EXPLICIT_INSTEAD}"
        )

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        with _as_plugin_error(self.name, "failed"):
            # A copy, so that the plug-in may remove links as it works.
            path = self._function(graph.where(lambda _: True), source, target, request)
            fault = None if path is None else _path_error(graph, source, target, request, path)
        if fault:
            raise PluginError(f"the plug-in {self.name!r} returned {fault}")
        return [] if path is None else [Path(tuple(path.links))]


def _path_error(graph: Graph, source: int, target: int, request: Request, path: object) -> str | None:
    if not isinstance(path, Path):
        return f"a {type(path).__name__}, which is neither a Path nor None"
    vertices = [source]
    for link in path.links:
        if link not in graph.links[vertices[-1]]:
            return f"a path whose link {len(vertices)} is no usable link from {graph.names[vertices[-1]]}"
        vertices.append(link.target)
    if vertices[-1] != target:
        return f"a path that ends at {graph.names[vertices[-1]]}, not at {graph.names[target]}"
    if len(set(vertices)) < len(vertices):
        return "a path with a loop"
    if constraints := broken(graph, path, request):
        return f"a path that breaks the bound on {' and '.join(constraints)}"
    return None


@contextmanager
def _as_plugin_error(name: str, what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise PluginError(f"the plug-in {name!r} {what}: {type(error).__name__}: {error}") from error
