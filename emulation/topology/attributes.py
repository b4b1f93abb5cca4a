"""Interprets the lower-case attributes of nodes and edges, for GraphML, GML and CSV alike."""

from collections.abc import Mapping

from emulation.topology.builder import FormatError, TopologyBuilder, read_number
from emulation.topology.model import Link
from emulation.topology.speeds import speed_from_label
from qosd.base.units import Delay, Fraction, Rate

_SPEED_IN_WORDS = ("linklabel", "linktype", "linknote", "label")


def add_node(builder: TopologyBuilder, key: str, attributes: Mapping[str, str], line: int) -> None:
    place = None
    if attributes.get("latitude") and attributes.get("longitude"):
        place = (
            read_number(attributes["latitude"], "the latitude", line),
            read_number(attributes["longitude"], "the longitude", line),
        )
    builder.add_node(key, attributes.get("label") or attributes.get("name", ""), place, line)


def add_edge(
    builder: TopologyBuilder,
    ends: tuple[str, str],
    attributes: Mapping[str, str],
    line: int,
    *,
    directed: bool = False,
) -> None:
    try:
        link = Link(
            ends=ends,
            cost=_cost(attributes.get("cost")),
            delay=float(Delay.parse(attributes.get("delay") or 0)),
            jitter=float(Delay.parse(attributes.get("jitter") or 0)),
            loss=float(Fraction.parse(attributes.get("loss") or 0)),
        )
        bandwidth = _bandwidth(attributes)
    except ValueError as error:
        raise FormatError(str(error), line) from None
    builder.add_edge(link, bandwidth, line, directed=directed)


def _cost(text: str | None) -> int:
    if not text:
        return Link(ends=()).cost
    whole = text.removesuffix(".0")
    if not whole.isdecimal() or not 1 <= int(whole) <= 65535:
        raise ValueError(f"a cost is a whole number from 1 to 65535, not {text!r}")
    return int(whole)


def _bandwidth(attributes: Mapping[str, str]) -> int | None:
    if exact := attributes.get("bandwidth") or attributes.get("linkspeedraw"):
        return int(Rate.parse(exact))
    return next(filter(None, (speed_from_label(attributes.get(key, "")) for key in _SPEED_IN_WORDS)), None)
