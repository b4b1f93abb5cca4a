"""Reads the numbered networks of traffic engineering research: REPETITA's, and CFR-RL's list of arcs."""

import re
from collections.abc import Iterator

from emulation.topology.builder import FormatError, TopologyBuilder, read_number
from emulation.topology.model import Link
from emulation.topology.tables import NumberedRow

KILOBIT = 1000
GRAPH_START = re.compile(r"NODES\s+\d+$")
DEMANDS_START = re.compile(r"DEMANDS\s+\d+$")
ARC_LIST_START = re.compile(r"Node_num:\s*(\d{1,9})\s+Edge_num:\s*(\d{1,9})$")

_COLUMNS = {"NODES": "label x y", "EDGES": "label src dest weight bw delay", "DEMANDS": "label src dest bw"}


def read_repetita(text: str) -> TopologyBuilder:
    builder = TopologyBuilder()
    sections = read_sections(text)
    if "EDGES" not in sections:
        raise FormatError("the line 'EDGES N' is missing")
    for number, (line, (label, x, y)) in enumerate(sections["NODES"]):
        place = read_number(y, "y", line), read_number(x, "x", line)
        builder.add_node(str(number), label, place if any(place) else None, line)
    _add_arcs(builder, [(line, words[1:]) for line, words in sections["EDGES"]])
    for line, (_, source, target, rate) in sections.get("DEMANDS", ()):
        builder.add_demand(source, target, KILOBIT * read_number(rate, "a demand", line), line)
    return builder


def read_arc_list(text: str) -> TopologyBuilder:
    builder = TopologyBuilder()
    (line, first), *rows = _rows(text)
    counts = ARC_LIST_START.match(" ".join(first))
    assert counts
    for number in range(int(counts[1])):
        builder.add_node(str(number))
    rows = [(line, words) for line, words in rows if words[0] != "Link_index"]
    _check_rows(rows, "index source destination cost kbit/s", int(counts[2]), line)
    _add_arcs(builder, [(line, [*words[1:], "0"]) for line, words in rows])
    return builder


def read_sections(text: str) -> dict[str, list[NumberedRow]]:
    """Returns the rows of each section of a REPETITA file, with their line numbers."""
    sections: dict[str, list[NumberedRow]] = {}
    announced: dict[str, tuple[int, int]] = {}
    name = ""
    for line, words in _rows(text):
        if len(words) == 2 and words[0] in _COLUMNS and re.fullmatch(r"[0-9]{1,9}", words[1]):
            name = words[0]
            if name in sections:
                raise FormatError(f"{name} is given twice", line)
            sections[name], announced[name] = [], (int(words[1]), line)
        elif not name:
            raise FormatError("expected NODES, EDGES or DEMANDS, and their number", line)
        elif " ".join(words) != _COLUMNS[name]:
            sections[name].append((line, words))
    for name, rows in sections.items():
        _check_rows(rows, _COLUMNS[name], *announced[name])
    return sections


def _rows(text: str) -> Iterator[NumberedRow]:
    for number, line in enumerate(text.split("\n"), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            yield number, words


def _check_rows(rows: list[NumberedRow], columns: str, count: int, count_line: int) -> None:
    for line, words in rows:
        if len(words) != len(columns.split()):
            raise FormatError(f"expected {columns}", line)
    if len(rows) != count:
        raise FormatError(f"{count:,} rows are announced here, and {len(rows):,} follow", count_line)


def _add_arcs(builder: TopologyBuilder, arcs: list[NumberedRow]) -> None:
    for line, words in arcs:
        link = _link(words, line)
        builder.add_edge(link, link.bandwidth, line, directed=True)


def _link(words: list[str], line: int) -> Link:
    source, target, weight, bandwidth, delay = words
    cost, microseconds = read_number(weight, "a weight", line), read_number(delay, "a delay", line)
    if not (1 <= cost <= 65535 and cost.is_integer()):
        raise FormatError(f"a weight is a whole number from 1 to 65535, not {weight!r}", line)
    if not 0 <= microseconds <= 10**8:
        raise FormatError(f"a delay is from 0 to 100,000,000 microseconds, not {delay!r}", line)
    if not 1 <= (kilobits := read_number(bandwidth, "a bandwidth", line)) <= 10**11:
        raise FormatError(f"{bandwidth} kbit/s is not between 1kbit and 100Tbit", line)
    return Link(
        ends=(source, target), cost=int(cost), bandwidth=round(KILOBIT * kilobits), delay=microseconds / 1e6
    )
