"""What each constraint of a Request means for a link or a path.

Path-wide metrics are added as whole numbers. Sums then do not depend on their order, so every router
sees the same ties, and 0.1 ms + 0.2 ms meets a bound of 0.3 ms.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from qosd.paths.graph import Graph, Link, Path
from qosd.paths.request import Request

Weight = Callable[[Link], int]

LOSS_SCALE = 10**12
_CERTAIN_LOSS = 100 * LOSS_SCALE

# The last hop off a LAN or into a stub is not a physical link, so it need not have a colour.
_LINK_TESTS: dict[str, Callable[[Graph, Link, Any], bool]] = {
    "bandwidth": lambda _, link, least: link.free >= least,
    "link_delay": lambda _, link, most: nanoseconds(link.delay) <= nanoseconds(most),
    "colours": lambda graph, link, wanted: not link.colours.isdisjoint(wanted) or not graph.hops(link),
    "avoid_colours": lambda _, link, unwanted: link.colours.isdisjoint(unwanted),
    "avoid_media": lambda _, link, unwanted: link.medium not in unwanted,
}
LINK_CONSTRAINTS = tuple(_LINK_TESTS)
PATH_BOUNDS = ("delay", "jitter", "loss", "hops", "price")
UNCONSTRAINED = Request()


class Bound(NamedTuple):
    """The sum of `measure` over a path may not exceed `limit`."""

    name: str
    measure: Weight
    limit: int


def nanoseconds(seconds: float) -> int:
    return round(seconds * 1e9)


def additive_loss(loss: float) -> int:
    """Converts loss to -ln(1 - loss), which adds up along a path."""
    return int(-math.log1p(-loss) * LOSS_SCALE) if loss < 1 else _CERTAIN_LOSS


def measure(graph: Graph, name: str) -> Weight:
    """Returns the function that gives a link's contribution to the path-wide metric `name`."""
    measures: dict[str, Weight] = {
        "delay": lambda link: nanoseconds(link.delay),
        "jitter": lambda link: nanoseconds(link.jitter),
        "loss": lambda link: additive_loss(link.loss),
        "hops": graph.hops,
        "price": lambda link: link.price,
    }
    return measures[name]


def asked(request: Request, names: tuple[str, ...]) -> list[str]:
    """Returns the fields among `names` that `request` sets to something other than the default."""
    return [name for name in names if getattr(request, name) != getattr(UNCONSTRAINED, name)]


def path_bounds(graph: Graph, request: Request) -> list[Bound]:
    bounds = []
    for name in asked(request, PATH_BOUNDS):
        limit = getattr(request, name)
        if name == "loss":
            # The extra unit absorbs the logarithm's rounding when a path is exactly at the bound.
            limit = additive_loss(limit) + 1 if limit < 1 else _CERTAIN_LOSS * len(graph)
        elif name in ("delay", "jitter"):
            limit = nanoseconds(limit)
        bounds.append(Bound(name, measure(graph, name), limit))
    return bounds


def link_meets(graph: Graph, link: Link, request: Request, name: str) -> bool:
    return _LINK_TESTS[name](graph, link, getattr(request, name))


def prune(graph: Graph, request: Request) -> Graph:
    """Removes the links that fail a per-link constraint. Without such constraints it returns `graph`."""
    for name in asked(request, LINK_CONSTRAINTS):
        graph = _prune_by(graph, _LINK_TESTS[name], getattr(request, name))
    return graph


def broken(graph: Graph, path: Path, request: Request) -> list[str]:
    """Returns the names of the constraints that `path` violates."""
    on_links = [
        name
        for name in asked(request, LINK_CONSTRAINTS)
        if not all(link_meets(graph, link, request, name) for link in path.links)
    ]
    bounds = path_bounds(graph, request)
    return on_links + [each.name for each in bounds if sum(map(each.measure, path.links)) > each.limit]


def as_long_as(graph: Graph, path: Path, request: Request) -> Request:
    """Sets each path-wide bound of `request` to what `path` has."""
    lengths = {name: graph.hop_count(path) if name == "hops" else getattr(path, name) for name in PATH_BOUNDS}
    return replace(request, **{name: lengths[name] for name in asked(request, PATH_BOUNDS)})


def _prune_by(graph: Graph, test: Callable[[Graph, Link, Any], bool], value: object) -> Graph:
    return graph.where(lambda link: test(graph, link, value))
