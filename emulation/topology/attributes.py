"""Interprets the attributes of nodes and edges, for every graph format and table alike."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from emulation.topology.builder import FormatError, NodeKind, TopologyBuilder, check_size, read_number
from emulation.topology.model import SLOWEST_LINK, Link
from emulation.topology.speeds import speed_from_label
from qosd.base.units import Delay, Fraction, Rate, missing_unit_warning

FIGURES = ("bandwidth", "delay", "cost", "jitter", "loss")
SCALE_ADVICE = "name this file as the `base` of a YAML file with `scale: 1e6`"

_SYNONYMS = {
    **dict.fromkeys(("linkspeedraw", "bw", "capacity", "speed", "rate"), "bandwidth"),
    **dict.fromkeys(("weight", "metric"), "cost"),
    "latency": "delay",
}
_NAME_AND_UNIT = re.compile(
    r"(.*?)(?:\s*[(\[](.+)[)\]]|[ _]([kmg]?bps|[kmg]bit|[mu]?s|%))?", re.DOTALL | re.I
)
_PLAIN_NUMBER = re.compile(r"(\d{1,20}(\.\d{0,30})?|\.\d{1,30})(e[+-]?\d\d?)?", re.IGNORECASE | re.ASCII)
_LONGEST_NAME = 200  # Matching one takes quadratic time.
_SPEED_IN_WORDS = ("linklabel", "linktype", "linknote", "label", "speed", "capacity")
_STRUCTURE = ("id", "key", "source", "target")
_REPEAT_THE_SPEED = ("linkspeed", "linkspeedunits", "linklabel", "linktype", "linknote")
_KIND_ATTRIBUTES = ("kind", "type", "device_type")
_MOST_COST = 65535
_LEAST_MILLISECONDS = 0.1


class NodeRecord(NamedTuple):
    key: str
    attributes: Mapping[str, str]
    """The names are in lower case."""
    line: int | None = None


class EdgeRecord(NamedTuple):
    ends: tuple[str, str]
    attributes: Mapping[str, str]
    """The names are in lower case."""
    line: int | None = None
    directed: bool = False


@lru_cache(1000)
def name_and_unit(text: str, known: tuple[str, ...] = FIGURES) -> tuple[str, str]:
    """Returns our name for a heading or an attribute, and the unit in one such as "Latency (ms)"."""
    match = _NAME_AND_UNIT.fullmatch(unicodedata.normalize("NFKC", text[:_LONGEST_NAME]))
    assert match
    name = _SYNONYMS.get(match[1].lower(), match[1].lower())
    if name not in known:
        return text.lower(), ""
    return name, "" if name == "cost" else match[2] or match[3] or ""


def with_unit(value: str, unit: str) -> str:
    return value + unit if _PLAIN_NUMBER.fullmatch(value) else value


def from_records(
    nodes: Iterable[NodeRecord],
    edges: Sequence[EdgeRecord],
    graph: Mapping[str, str] | None = None,
    *,
    guess_units: bool = True,
) -> TopologyBuilder:
    """`graph` holds the attributes of the whole graph, where FNSS puts `capacity_unit` and `delay_unit`.

    A table can name its units in its headings, so its reader turns `guess_units` off and gets an error.
    """
    builder = TopologyBuilder()
    check_size(0, len(edges) // 2)
    unread_of_nodes: set[str] = set()
    for node in nodes:
        unread_of_nodes |= _add_node(builder, node)
    units = {
        name_and_unit(name.removesuffix("_unit"))[0]: unit
        for name, unit in (graph or {}).items()
        if name.endswith("_unit")
    }
    unread_of_edges: set[str] = set()
    figures = [_figures(edge, units, unread_of_edges) for edge in edges]
    _settle_units(builder, figures, guess=guess_units)
    for edge, values, cost in zip(edges, figures, _costs(builder, edges, figures), strict=True):
        try:
            link = Link(
                ends=edge.ends,
                cost=cost,
                delay=float(Delay.parse(values.get("delay", 0))),
                jitter=float(Delay.parse(values.get("jitter", 0))),
                loss=float(Fraction.parse(values.get("loss", 0))),
            )
            bandwidth = int(Rate.parse(values.get("bandwidth", 0)))
        except ValueError as error:
            raise FormatError(str(error), edge.line) from None
        builder.add_edge(link, bandwidth, edge.line, directed=edge.directed)
    builder.note_unread("node attributes", unread_of_nodes)
    builder.note_unread("edge attributes", unread_of_edges)
    return builder


def _add_node(builder: TopologyBuilder, node: NodeRecord) -> set[str]:
    """Returns the names of the attributes that it did not use."""
    left = {name: value for name, value in node.attributes.items() if value and name != "id"}

    def take(*names: str) -> str:
        return next((left.pop(name) for name in names if name in left), "")

    place = None
    latitude, longitude = take("latitude", "lat"), take("longitude", "lon", "lng")
    if latitude and longitude:
        place = (
            read_number(latitude, "the latitude", node.line),
            read_number(longitude, "the longitude", node.line),
        )
    kind: NodeKind = "router"
    for name in _KIND_ATTRIBUTES:
        value = left.get(name, "").lower()
        if value in ("host", "lan", "router", "switch"):
            del left[name]
            kind = "host" if value == "host" else "lan" if value == "lan" else kind
    builder.add_node(node.key, take("label", "name"), place, node.line, kind=kind)
    return set(left)


def _figures(edge: EdgeRecord, units: Mapping[str, str], unread: set[str]) -> dict[str, str]:
    """Returns an edge's figures under our names, and adds the names of its other attributes to `unread`."""
    figures: dict[str, str] = {}
    left = {name: value for name, value in edge.attributes.items() if value and name not in _STRUCTURE}
    for given in sorted(left, key=lambda name: (name not in FIGURES, name != "linkspeedraw")):
        name, unit = name_and_unit(given)
        if name in FIGURES and name not in figures:
            value = with_unit(left[given], unit or units.get(name, ""))
            # Under another name than ours, a value that does not fit may mean something else.
            if given == name or _fits(name, value):
                figures[name] = value
                del left[given]
    for name in _SPEED_IN_WORDS:
        if "bandwidth" not in figures and (speed := speed_from_label(left.get(name, ""))):
            figures["bandwidth"] = f"{speed}bit"
            del left[name]
    unread.update(name for name in left if "bandwidth" not in figures or name not in _REPEAT_THE_SPEED)
    return figures


def _fits(name: str, value: str) -> bool:
    if _PLAIN_NUMBER.fullmatch(value):
        return True
    try:
        (Rate if name == "bandwidth" else Fraction if name == "loss" else Delay).parse(value)
    except ValueError:
        return False
    return name != "cost"


def _bare_numbers(figures: list[dict[str, str]], name: str) -> Iterator[float]:
    for values in figures:
        if _PLAIN_NUMBER.fullmatch(values.get(name, "")):
            yield from filter(None, [float(values[name])])


def _settle_units(builder: TopologyBuilder, figures: list[dict[str, str]], *, guess: bool) -> None:
    """Gives all bare numbers of one kind the same unit, and says which."""
    assumed = {}
    slowest = min(_bare_numbers(figures, "bandwidth"), default=math.inf)
    if guess and slowest < SLOWEST_LINK:
        assumed["bandwidth"] = "Mbit/s"
    elif warning := missing_unit_warning(f"{slowest:.15g}"):
        builder.notes.append(f"the speed {warning}, or {SCALE_ADVICE}")
    for name in ("delay", "jitter"):
        if guess and (longest := max(_bare_numbers(figures, name), default=0)):
            assumed[name] = "s" if longest < _LEAST_MILLISECONDS else "ms"
    for name, unit in assumed.items():
        builder.notes.append(f"the {name} has no unit, and is read as {unit}")
        for values in figures:
            if name in values:
                values[name] = with_unit(values[name], unit)


def _costs(builder: TopologyBuilder, edges: Sequence[EdgeRecord], figures: list[dict[str, str]]) -> list[int]:
    """Scales weights that are no OSPF costs by one factor, which keeps the shortest paths."""
    weights = []
    for edge, values in zip(edges, figures, strict=True):
        weights.append(read_number(values["cost"], "a cost", edge.line) if "cost" in values else None)
        if (weights[-1] or 0) < 0:
            raise FormatError(f"a cost cannot be negative, as {values['cost']} is", edge.line)
    usual = Link(ends=()).cost
    positive = {weight for weight in weights if weight}
    if not positive:
        if 0 in weights:
            builder.notes.append(f"every cost is 0, which OSPF does not allow, so each link gets {usual}")
        return [usual] * len(weights)
    largest = max(positive)
    for factor in (1, 2, 10, 100, 1000):
        products = [weight * factor for weight in positive]
        if all(each <= _MOST_COST and math.isclose(each, round(each)) for each in products):
            top = round(largest * factor)
            if factor > 1:
                builder.notes.append(f"the costs are multiplied by {factor}, as OSPF needs whole numbers")
            break
    else:
        top = _MOST_COST
        builder.notes.append(f"the costs are scaled so that {largest:g} becomes {top}, and are rounded")
    if 0 in weights:
        builder.notes.append(f"links with a cost of 0, given 1: {weights.count(0)}")
    return [usual if weight is None else max(1, round(weight / largest * top)) for weight in weights]
