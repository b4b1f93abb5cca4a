"""Reads a CSV trace of a link's bandwidth, delay, loss and state over time."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from emulation.plan.conditions import LinkQuality
from emulation.plan.faults import FailureMode, parse_link_changes
from emulation.topology.attributes import name_and_unit, with_unit
from emulation.topology.builder import FormatError
from emulation.topology.decoding import decode
from emulation.topology.tables import DecimalStyle, NumberedRow, read_rows
from qosd.base.errors import UserError
from qosd.base.schema import read_bytes, suggest
from qosd.base.units import Rate, Seconds, missing_unit_warning

_MOST_ROWS = 100_000
_COLUMNS = ["time", "state", *LinkQuality.__struct_fields__]
_SYNONYMS = {"t": "time", "at": "time", "seconds": "time", "status": "state", "throughput": "bandwidth"}
_STATES: dict[str, FailureMode | None] = {
    **dict.fromkeys(("up", "1", "true"), None),
    **dict.fromkeys(("down", "0", "false"), "carrier"),
    "silent": "silent",
}


class TraceRow(NamedTuple):
    time: float
    changes: dict[str, int | float]
    """These figures differ from those of the row before."""
    failure: FailureMode | None


def read_trace(path: Path, notes: list[str]) -> list[TraceRow]:
    """Raises UserError, and adds what it assumed to `notes`."""
    try:
        text, assumed = decode(read_bytes(path), str(path))
        columns, rows = _split_headings(read_rows(text, _MOST_ROWS), assumed)
        style = DecimalStyle(text, (cell for _, cells in rows for cell in cells), assumed)
        trace = list(_follow(((line, _values(columns, cells, style, line)) for line, cells in rows), assumed))
    except FormatError as error:
        raise UserError(f"{path}: {error}") from None
    notes += [f"{path.name}: {note}" for note in assumed]
    return trace


def _split_headings(
    rows: list[NumberedRow], notes: list[str]
) -> tuple[list[tuple[str, str]], list[NumberedRow]]:
    for position, (line, cells) in enumerate(rows[:-1]):
        columns = [name_and_unit(cell, (*_COLUMNS, *_SYNONYMS)) for cell in cells]
        columns = [(_SYNONYMS.get(name, name), unit) for name, unit in columns]
        names = [name for name, _ in columns if name in _COLUMNS]
        if "time" in names and len(names) > 1:
            if len(set(names)) < len(names):
                raise FormatError("two columns give the same figure", line)
            notes += [
                f"the column {name[:50]!r} is left out; {suggest(name[:50], _COLUMNS)}"
                for name, _ in columns
                if name and name not in _COLUMNS
            ]
            return columns, [row for row in rows[position + 1 :] if row[1] != cells]
    raise FormatError(f"a trace needs rows under the heading time and some of {', '.join(_COLUMNS[1:])}")


def _values(
    columns: list[tuple[str, str]], cells: list[str], style: DecimalStyle, line: int
) -> dict[str, str]:
    if any(cells[len(columns) :]):
        raise FormatError(f"this has {len(cells)} values for {len(columns)} columns", line)
    return {
        name: with_unit(style.plain(cell, line), unit)
        for (name, unit), cell in zip(columns, cells, strict=False)
        if cell and name in _COLUMNS
    }


def _follow(rows: Iterator[tuple[int, dict[str, str]]], notes: list[str]) -> Iterator[TraceRow]:
    figures: dict[str, int | float] = {}
    state: FailureMode | None = None
    latest, stalled, warned = 0.0, False, False
    for line, values in rows:
        try:
            time = float(Seconds.parse(values.pop("time", "")))
            if time < latest:
                raise ValueError("the times must not go back")
            if word := values.pop("state", "").lower():
                if word not in _STATES:
                    raise ValueError(f"a state is up, down or silent, not {word!r}")
                state = _STATES[word]
            if not warned and (warning := missing_unit_warning(values.get("bandwidth"))):
                notes.append(f"line {line}: {warning}")
                warned = True
            # Traces of radio links have moments without any bandwidth.
            if "bandwidth" in values and (stalled := not Rate.parse(values["bandwidth"])):
                del values["bandwidth"]
            given = parse_link_changes(values)
            LinkQuality(**given).check("the link")  # type: ignore[arg-type]
        except (ValueError, UserError) as error:
            raise FormatError(str(error), line) from None
        changes = {name: value for name, value in given.items() if figures.get(name) != value}
        figures, latest = figures | given, time
        yield TraceRow(time, changes, state or ("silent" if stalled else None))
