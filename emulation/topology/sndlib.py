"""Reads SNDlib networks with their demands, in the native text format and in XML."""

import re
from collections.abc import Iterator

from emulation.topology.builder import FormatError, TopologyBuilder, read_number
from emulation.topology.model import Link
from emulation.topology.xml_tree import Element

MEGABIT = 10**6
NO_UNIT = "the file names no unit, so capacities and demands are read as Mbit/s"
_UNITS = {"BITPERSEC": 1, "KBITPERSEC": 10**3, "MBITPERSEC": MEGABIT, "GBITPERSEC": 10**9}
_SECTION = re.compile(r"([A-Z_]+)\s*\((\s*\))?")


def read_sndlib_text(text: str) -> TopologyBuilder:
    builder = TopologyBuilder()
    rows = list(_rows(text))
    units = [words[-1] for section, _, words in rows if section == "META" and words[:2] == ["unit", "="]]
    unit = _unit(builder, units[0] if units else "")
    for section, line, words in rows:
        match section, words:
            case "NODES", [name]:
                builder.add_node(name, line=line)
            case "NODES", [name, "(", x, y, ")"]:
                builder.add_node(name, place=_place(x.rstrip(","), y, line), line=line)
            case "LINKS", [_, "(", source, target, ")", capacity, *_]:
                builder.add_edge(
                    Link(ends=(source, target)), unit * read_number(capacity, "a capacity", line), line
                )
            case "DEMANDS", [_, "(", source, target, ")", _, value, *_]:
                builder.add_demand(source, target, unit * read_number(value, "a demand", line), line)
            case "NODES", _:
                raise FormatError("expected NAME ( LONGITUDE LATITUDE )", line)
            case "LINKS", _:
                raise FormatError("expected NAME ( SOURCE TARGET ) CAPACITY ...", line)
            case "DEMANDS", _:
                raise FormatError("expected NAME ( SOURCE TARGET ) ROUTING_UNIT VALUE ...", line)
    return builder


def read_sndlib_xml(root: Element) -> TopologyBuilder:
    builder = TopologyBuilder()
    unit = _unit(builder, root.text_at("meta/unit"))
    for nodes in root.find("networkStructure/nodes"):
        on_earth = nodes.attributes.get("coordinatesType") != "pixel"
        for node in nodes.find("node"):
            x, y = node.text_at("coordinates/x"), node.text_at("coordinates/y")
            place = _place(x, y, node.line) if on_earth and x and y else None
            builder.add_node(node.attributes.get("id", ""), place=place, line=node.line)
    for link in root.find("networkStructure/links/link"):
        capacity = read_number(link.text_at("preInstalledModule/capacity") or "0", "a capacity", link.line)
        builder.add_edge(
            Link(ends=(link.text_at("source"), link.text_at("target"))), unit * capacity, link.line
        )
    for demand in root.find("demands/demand"):
        value = read_number(demand.text_at("demandValue"), "a demand", demand.line)
        builder.add_demand(demand.text_at("source"), demand.text_at("target"), unit * value, demand.line)
    return builder


def _rows(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """Yields the section, line number and words of each line inside a section."""
    section, opened, depth = "", 0, 0
    for line, whole in enumerate(text.split("\n"), 1):
        content = re.sub(r"(^|\s)#.*", "", whole).strip()
        if not content or content.startswith("?"):
            continue
        if not depth:
            if not (start := _SECTION.fullmatch(content)):
                raise FormatError(f"expected a section such as 'NODES (', found {content[:40]!r}", line)
            section, opened, depth = start[1], line, 0 if start[2] else 1
        elif content == ")" and depth == 1:
            depth = 0
        elif section == "ADMISSIBLE_PATHS":  # The one section whose entries span lines.
            depth += content.count("(") - content.count(")")
        elif section not in ("META", "NODES", "LINKS", "DEMANDS"):
            raise FormatError(f"{section} is not a section of an SNDlib network", opened)
        else:
            yield section, line, re.findall(r"[()=]|[^\s()=]+", content)
    if depth:
        raise FormatError(f"this '{section} (' is never closed", opened)


def _place(x: str, y: str, line: int) -> tuple[float, float]:
    return read_number(y, "the latitude", line), read_number(x, "the longitude", line)


def _unit(builder: TopologyBuilder, name: str) -> int:
    if name.upper() not in _UNITS:
        builder.notes.append(f"the unit {name!r} is not known and is read as Mbit/s" if name else NO_UNIT)
    return _UNITS.get(name.upper(), MEGABIT)
