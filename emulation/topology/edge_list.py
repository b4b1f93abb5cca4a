"""Reads a plain edge list or a table saved from a spreadsheet, with one link on each line."""

import csv
import re
import unicodedata
from collections.abc import Iterator

from emulation.topology.attributes import add_edge
from emulation.topology.builder import FormatError, TopologyBuilder
from qosd.base.schema import suggest

_COLUMNS = ["source", "target", "bandwidth", "delay", "cost", "jitter", "loss"]
_SYNONYMS = {
    **dict.fromkeys(("from", "src", "node1", "node a"), "source"),
    **dict.fromkeys(("to", "dst", "dest", "destination", "node2", "node b"), "target"),
    **dict.fromkeys(("bw", "capacity", "speed", "rate"), "bandwidth"),
    **dict.fromkeys(("weight", "metric"), "cost"),
    "latency": "delay",
}
_HEADING = re.compile(
    r"(.*?)(?:\s*[(\[](.+)[)\]]|[ _]([kmg]?bps|[kmg]bit|[mu]?s))?", re.DOTALL | re.IGNORECASE
)
_LONGEST_HEADING = 200  # Matching one takes quadratic time.
_BARE_NUMBER = re.compile(r"[\d.,]+(e[+-]?\d+)?", re.IGNORECASE)

_NumberedRow = tuple[int, list[str]]


def read_edge_list(text: str) -> TopologyBuilder:
    builder = TopologyBuilder()
    rows = list(_rows(text))
    columns = [(name, "") for name in _COLUMNS]
    for position, (line, cells) in enumerate(rows):
        headings = [_heading(cell) for cell in cells]
        if {"source", "target"} <= {name for name, _ in headings}:
            columns, rows = headings, rows[position + 1 :]
            _check_headings(builder, [name for name, _ in headings if name], line)
            if position:
                builder.notes.append(f"lines above the headings, left out: {position}")
            break
        if len({name for name, _ in headings} & set(_COLUMNS)) > 1:
            raise FormatError("the headings must include 'source' and 'target'", line)
    for line, cells in rows:
        if [_heading(cell) for cell in cells] == columns:
            continue  # Joined exports repeat the headings.
        if any(cells[len(columns) :]):
            raise FormatError(f"this has {len(cells)} values for {len(columns)} columns", line)
        values = {
            name: cell if name in ("source", "target") else _quantity(cell, unit)
            for (name, unit), cell in zip(columns, cells, strict=False)
        }
        ends = (values.get("source", ""), values.get("target", ""))
        if not all(ends):
            raise FormatError("expected two routers, as in: a b 10Mbit 5ms", line)
        for end in ends:
            if not builder.has_node(end):
                builder.add_node(end)
        add_edge(builder, ends, {name: values[name] for name in _COLUMNS if name in values}, line)
    return builder


def _rows(text: str) -> Iterator[_NumberedRow]:
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not re.match(r"\s*#|sep=.$", line)
    ]
    # The separator that most lines have; a comma can also be part of a name or a number, so it comes last.
    unquoted = [re.sub(r'"[^"]*"', '""', line.strip()) for _, line in lines]
    separator = next((s for s in "\t;|," if 2 * sum(s in line for line in unquoted) > len(lines)), " ")
    for number, line in lines:
        if separator == " ":
            line = " ".join(line.partition(" #")[0].split())
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise FormatError(str(error), number) from None
        if line.count('"') % 2:
            raise FormatError("a quotation does not end on this line", number)
        cells = [cell.strip() for cell in cells if cell != "{}"]  # networkx ends its lines with {}.
        if any(cells):
            yield number, cells


def _heading(cell: str) -> tuple[str, str]:
    """Returns the column's name, and the unit of a heading such as "Delay (ms)"."""
    match = _HEADING.fullmatch(unicodedata.normalize("NFKC", cell)[:_LONGEST_HEADING])
    assert match
    name = match[1].lower()
    name = _SYNONYMS.get(name, name)
    return name, (match[2] or match[3] or "") if name in ("bandwidth", "delay", "jitter", "loss") else ""


def _quantity(cell: str, unit: str) -> str:
    cell = re.sub(r"^(\d+),(\d\d?)(?!\d)", r"\1.\2", cell)  # A decimal comma; 1,500 could be either.
    return cell + unit if _BARE_NUMBER.fullmatch(cell) else cell


def _check_headings(builder: TopologyBuilder, names: list[str], line: int) -> None:
    for position, name in enumerate(names):
        if name not in _COLUMNS:
            builder.notes.append(f"the column {name!r} is left out; {suggest(name, _COLUMNS)}")
        elif name in names[:position]:
            raise FormatError(f"two columns give the {name}", line)
