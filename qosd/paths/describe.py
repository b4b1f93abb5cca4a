"""Paths, links and the values of constraints, as JSON and as words. Rates are bit/s, times seconds."""

from typing import Any

from qosd.base.units import format_fraction, format_rate, format_time
from qosd.paths.graph import UNLIMITED, Graph, Kind, Link, Path

Json = dict[str, Any]

_LINK_FIELDS = {
    "bandwidth": "free",
    "link_delay": "delay",
    "avoid_colours": "colours",
    "avoid_media": "medium",
}


def describe_path(graph: Graph, source: int, path: Path) -> Json:
    vertices = [source, *(link.target for link in path.links)]
    return {
        "nodes": [graph.names[vertex] for vertex in vertices if graph.kinds[vertex] is Kind.ROUTER],
        "bandwidth": None if path.bandwidth >= UNLIMITED else int(path.bandwidth),
        "hops": graph.hop_count(path),
        "cost": path.cost,
        "delay": plain(path.delay),
        "jitter": plain(path.jitter),
        "loss": plain(path.loss),
        "price": path.price,
    }


def describe_link(graph: Graph, link: Link, constraint: str, bound: object) -> Json:
    value = (
        graph.hops(link) if constraint == "hops" else getattr(link, _LINK_FIELDS.get(constraint, constraint))
    )
    return {
        "ends": [graph.names[link.source], graph.names[link.target]],
        "constraint": constraint,
        "value": plain(value),
        "bound": plain(bound),
    }


def plain(value: object) -> Any:
    """Converts `value` to built-in types, and rounds away floating-point noise."""
    if isinstance(value, frozenset | tuple):
        return sorted(map(plain, value))
    if isinstance(value, float):
        return round(float(value), 12)
    return int(value) if isinstance(value, int) else str(value)


def in_words(constraint: str, value: Any) -> str:
    """Formats a JSON value of `constraint` with its unit."""
    if constraint == "bandwidth":
        return "unlimited" if value is None else format_rate(value)
    if constraint in ("delay", "jitter", "link_delay"):
        return format_time(value)
    if constraint == "loss":
        return format_fraction(value)
    if isinstance(value, list):
        return " or ".join(map(str, value)) or "none"
    return str(value)


def demand(constraint: str, bound: Any) -> str:
    """Phrases a constraint so that it can follow "no path has"."""
    return {
        "bandwidth": "{} free",
        "link_delay": "a delay of at most {} on every link",
        "colours": "colour {} on every link",
        "avoid_colours": "only links without colour {}",
        "avoid_media": "only links that are not {}",
        "delay": "a delay of at most {}",
        "jitter": "jitter of at most {}",
        "loss": "a loss of at most {}",
        "hops": "a hop count of at most {}",
        "price": "a price of at most {}",
    }[constraint].format(in_words(constraint, bound))
