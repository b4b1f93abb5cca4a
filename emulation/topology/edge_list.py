"""Reads a plain edge list or a table saved from a spreadsheet, with one link on each line."""

import re

from emulation.topology.attributes import (
    FIGURES,
    EdgeRecord,
    NodeRecord,
    from_records,
    name_and_unit,
    with_unit,
)
from emulation.topology.builder import MAX_LINKS, FormatError, TopologyBuilder
from emulation.topology.tables import DecimalStyle, NumberedRow, read_rows
from qosd.base.schema import suggest

_ENDS = ("source", "target")
_COLUMNS = [*_ENDS, *FIGURES]
_NOUN = r"(?:router|node|switch|site|city|device|vertex|pop|end|endpoint|side|host|id|name)"
_END_HEADINGS = {
    end: re.compile(rf"(?:{_NOUN}[ _-]?)?(?:{words})(?:[ _-]?{_NOUN})*|{_NOUN}[ _-]?(?:{marks})|{letters}")
    for end, words, marks, letters in (
        ("source", "source|src|from|origin|start", "a|1|u|i", "u|i|a[ _-]end"),
        ("target", "target|dst|dest|destination|to", "b|z|2|v|j", "v|j|[bz][ _-]end"),
    )
}
_MOST_TITLE_LINES = 100
_MOST_ROWS = 2 * MAX_LINKS + _MOST_TITLE_LINES
_INDEXED_LINK = re.compile(r"(\S+) (\S+) \d+ ([012])")

_Column = tuple[str, str]
"""A column has a name and a unit."""


def read_edge_list(text: str) -> TopologyBuilder:
    notes: list[str] = []
    rows = _indexed_links(text, notes) or read_rows(text, _MOST_ROWS)
    columns, rows = _split_headings(rows, notes)
    figures = [position for position, (name, _) in enumerate(columns) if name in FIGURES]
    style = DecimalStyle(text, (cells[n] for _, cells in rows for n in figures if n < len(cells)), notes)
    edges = []
    for line, cells in rows:
        if any(cells[len(columns) :]):
            raise FormatError(f"this has {len(cells)} values for {len(columns)} columns", line)
        values = {
            name: cell if name in _ENDS else with_unit(style.plain(cell, line), unit)
            for (name, unit), cell in zip(columns, cells, strict=False)
            if name in _COLUMNS
        }
        ends = (values.get("source", ""), values.get("target", ""))
        if not all(ends):
            raise FormatError("expected two routers, as in: a b 10Mbit 5ms", line)
        # A list does not say whether it is directed, and many give each link once in each direction.
        edges.append(EdgeRecord(ends, values, line, directed=True))
    names = dict.fromkeys(end for edge in edges for end in edge.ends)
    if len(edges) > 2 and set(edges[0].ends).isdisjoint(end for edge in edges[1:] for end in edge.ends):
        notes.append(
            f"no other line names the routers of line {edges[0].line}; "
            "if it is a heading, call its columns source and target"
        )
    builder = from_records((NodeRecord(name, {}) for name in names), edges, guess_units=False)
    builder.notes[:0] = notes
    return builder


def _indexed_links(text: str, notes: list[str]) -> list[NumberedRow]:
    """Reads Yin Zhang's list for Abilene, `A,B INDEX TYPE`, in which only type 0 joins two routers."""
    if not re.search(r'^"?\*"?[,;\t]|link_index', text, re.MULTILINE):
        return []
    lines = (" ".join(re.sub('[,;"]', " ", line[:200]).split()) for line in text.split("\n", _MOST_ROWS))
    found = [
        (number, match) for number, line in enumerate(lines, 1) if (match := _INDEXED_LINK.fullmatch(line))
    ]
    rows = [(number, [match[1], match[2]]) for number, match in found if match[3] == "0"]
    if rows and (outer := len(found) - len(rows)):
        notes.append(f"inbound and outbound links, left out: {outer}")
    return rows


def _split_headings(rows: list[NumberedRow], notes: list[str]) -> tuple[list[_Column], list[NumberedRow]]:
    """Returns the columns, and the rows that hold links."""
    for position, (line, cells) in enumerate(rows[:_MOST_TITLE_LINES]):
        columns = [_column(cell) for cell in cells]
        names = [name for name, _ in columns]
        if not set(_ENDS) <= set(names):
            if set(names[2:]) & set(FIGURES) and not set(names[:2]) & set(_COLUMNS):
                notes.append(f"the columns {cells[0]!r} and {cells[1]!r} are read as source and target")
                columns[:2] = [(end, "") for end in _ENDS]
            elif len(set(names) & set(_COLUMNS)) > 1:
                raise FormatError("the headings must include 'source' and 'target'", line)
            else:
                continue
        # Joined exports repeat the headings.
        lowered = [cell.lower() for cell in cells]
        below = [row for row in rows[position + 1 :] if [cell.lower() for cell in row[1]] != lowered]
        if _names_routers(cells, below):
            continue
        _check_headings([name for name, _ in columns if name], line, notes)
        if position:
            notes.append(f"lines above the headings, left out: {position}")
        return columns, below
    return [(name, "") for name in _COLUMNS], rows


def _column(cell: str) -> _Column:
    name, unit = name_and_unit(cell)
    return next((end for end, pattern in _END_HEADINGS.items() if pattern.fullmatch(name[:50])), name), unit


def _names_routers(cells: list[str], below: list[NumberedRow]) -> bool:
    """`node1,node2` is a link if a later line names one of them too, or if it goes on with figures."""
    if {cell.lower() for cell in cells} >= set(_ENDS) or any(_column(cell)[0] in FIGURES for cell in cells):
        return False
    has_figures = any(cell[:1].isdigit() for cell in cells[2:])
    return has_figures or not set(cells[:2]).isdisjoint(cell for _, row in below for cell in row[:2])


def _check_headings(names: list[str], line: int, notes: list[str]) -> None:
    for position, name in enumerate(names):
        if name not in _COLUMNS:
            notes.append(f"the column {name[:50]!r} is left out; {suggest(name[:50], _COLUMNS)}")
        elif name in names[:position]:
            raise FormatError(f"two columns give the {name}", line)
