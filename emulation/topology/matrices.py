"""Reads traffic matrices: a list of demands, a square table, a series of either, or REPETITA's demands."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import replace

from emulation.topology.builder import FormatError, read_number
from emulation.topology.decoding import decode
from emulation.topology.model import Demand, Topology
from emulation.topology.repetita import DEMANDS_START, KILOBIT, read_sections
from emulation.topology.tables import DecimalStyle, NumberedRow, read_rows
from qosd.base.errors import UserError
from qosd.base.schema import read_bytes, suggest
from qosd.base.units import Rate, format_rate

_MOST_LINES, _LONGEST_LINE = 1_000_000, 1_000_000
_MOST_RATE = 10**18
_HEADINGS = {
    **dict.fromkeys(("source", "src", "from", "origin", "ingress"), "source"),
    **dict.fromkeys(("target", "dst", "dest", "destination", "to", "egress"), "target"),
    **dict.fromkeys(("rate", "demand", "bw", "bandwidth", "traffic", "value", "volume"), "rate"),
    **dict.fromkeys(("time", "timestamp", "step", "interval"), "time"),
}
_UNIT = re.compile(r"(?:^|[ _(\[])([kmgt]?(?:bps|bits?(?:/s)?|b/s))[)\]]?$", re.IGNORECASE)
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", re.IGNORECASE | re.ASCII)
_NO_TRAFFIC = ("", "-")
_LIKELY_LOAD = 1e-4  # Of the slowest link. A smaller total suggests that a unit was left out.

_Matrix = Counter[tuple[str, str]]


def with_demands(topology: Topology, path: Path, scale: float = 1.0) -> Topology:
    """Returns the topology with the file's matrices in place of its demands. Raises UserError."""
    try:
        text, notes = decode(read_bytes(path), str(path))
        reader = _MatrixReader([router.name for router in topology.routers], scale)
        matrices = reader.read(text)
        if not any(matrices):
            raise FormatError("the file has no traffic between two routers")
    except FormatError as error:
        raise UserError(f"{path}: {error}") from None
    total: _Matrix = Counter()
    for matrix in matrices:
        total.update(matrix)
    mean = _demands(Counter({pair: rate // len(matrices) or 1 for pair, rate in total.items()}))
    offered = sum(each.rate for each in mean)
    if offered < _LIKELY_LOAD * min((link.bandwidth for link in topology.links), default=0):
        reader.notes.append(f"the demands add up to only {format_rate(offered)}, as bare numbers are bit/s")
    notes += [f"{path.name}: {note}" for note in dict.fromkeys(reader.notes)]
    series = tuple(map(_demands, matrices)) if len(matrices) > 1 else ()
    return replace(topology, demands=mean, demand_series=series, notes=(*topology.notes, *notes))


def scale_demands(topology: Topology, factor: float) -> Topology:
    series = tuple(scaled(each, factor) for each in topology.demand_series)
    return replace(topology, demands=scaled(topology.demands, factor), demand_series=series)


def scaled(demands: Iterable[Demand], factor: float) -> tuple[Demand, ...]:
    """Rounds down, so that demands that are scaled to fit do fit."""
    return tuple(replace(each, rate=int(each.rate * factor + 1e-6)) for each in demands)


def _demands(matrix: _Matrix) -> tuple[Demand, ...]:
    return tuple(Demand(source=source, target=target, rate=rate) for (source, target), rate in matrix.items())


class _MatrixReader:
    def __init__(self, routers: list[str], scale: float) -> None:
        self._routers, self._scale = routers, scale
        self._names = {unicodedata.normalize("NFC", name): name for name in routers}
        self._unit = ""
        self._by_position = False
        self.notes: list[str] = []
        self._style = DecimalStyle("", (), self.notes)

    def read(self, text: str) -> list[_Matrix]:
        first = re.search(r"^[^\S\n]*([^#\s].*)", text, re.MULTILINE)
        if first and DEMANDS_START.match(first[1].rstrip()):
            return [self._repetita(text)]
        rows = read_rows(text, _MOST_LINES, _LONGEST_LINE)
        self._style = DecimalStyle(text, (cell for _, cells in rows for cell in cells), self.notes)
        if not rows:
            raise FormatError("the file is empty")
        count, cells = len(self._routers), rows[0][1]
        headings = [_HEADINGS.get(_UNIT.sub("", _plain(cell)).strip().lower(), "") for cell in cells]
        if {"source", "target"} <= set(headings):
            return self._list_with_headings(rows, headings)
        if len(cells) > 3 and _normal(cells[-2]) in self._names and not cells[-1] and len(rows) > 1:
            rows = [(line, row if row[-1] else row[:-1]) for line, row in rows]  # A separator ends each line.
            cells = rows[0][1]
        if len(cells) > 1 and all(_normal(cell) in self._names for cell in cells[1:]):
            has_corner = len(rows) > 1 and not _NUMBER.fullmatch(cells[0]) and len(rows[1][1]) == len(cells)
            if has_corner or not all(map(_NUMBER.fullmatch, cells)):
                return self._labelled_tables(rows)
        if len(cells) in (count**2, count**2 + 1) and all(map(_is_rate, cells[1:])):
            self.notes.append("each line is read as one matrix, source by source in the routers' order")
            return [self._flat(line, cells, len(rows[0][1])) for line, cells in rows]
        if len(cells) == count and all(map(_is_rate, cells)) and not (count == 3 and len(rows) % 3):
            return self._bare_tables(rows)
        if len(cells) == 3:
            return self._list(rows, ["source", "target", "rate"])
        if len(rows) > 1 and len(cells) > 3 and _normal(rows[1][1][0]) in self._names:
            return self._labelled_tables(rows)  # It names the heading that is no router.
        raise FormatError(
            f"this has {len(cells)} values; for {count} routers, expected SOURCE TARGET RATE, a table row "
            f"of {count}, a whole matrix of {count**2}, or headings that are the routers' names",
            rows[0][0],
        )

    def _repetita(self, text: str) -> _Matrix:
        matrix: _Matrix = Counter()
        for line, (_, source, target, rate) in read_sections(text)["DEMANDS"]:
            ends = self._numbered(source, line), self._numbered(target, line)
            self._add(matrix, ends, KILOBIT * read_number(rate, "a demand", line), line)
        return matrix

    def _list_with_headings(self, rows: list[NumberedRow], headings: list[str]) -> list[_Matrix]:
        line, cells = rows[0]
        if "rate" not in headings and headings.count("") == 1:
            headings[headings.index("")] = "rate"
        for name in ("source", "target", "rate", "time"):
            if headings.count(name) > 1 or (name == "rate" and name not in headings):
                raise FormatError(f"exactly one column must give the {name}", line)
        for cell, heading in zip(cells, headings, strict=True):
            if heading == "rate":
                self._take_unit(cell)
            elif cell and not heading:
                self.notes.append(f"the column {cell!r} is left out")
        return self._list([row for row in rows if row[1] != cells], headings)

    def _list(self, rows: list[NumberedRow], columns: list[str]) -> list[_Matrix]:
        for line, cells in rows:
            _check_width(cells, len(columns), line)
        entries = [(line, dict(zip(columns, cells, strict=True))) for line, cells in rows]
        ends = {entry[key] for _, entry in entries for key in ("source", "target")}
        if all(map(str.isdecimal, ends)) and not any(map(str.isdecimal, self._routers)):
            self._by_position = True
            self.notes.append("the numbers are read as the routers' positions, from 0")
        matrices: dict[str, _Matrix] = {}
        for line, entry in entries:
            pair = self._router(entry["source"], line), self._router(entry["target"], line)
            matrix = matrices.setdefault(entry.get("time", ""), Counter())
            self._add(matrix, pair, self._rate(entry["rate"], line), line)
        in_order = sorted(matrices, key=float) if all(map(_NUMBER.fullmatch, matrices)) else matrices
        return [matrices[time] for time in in_order]

    def _labelled_tables(self, rows: list[NumberedRow]) -> list[_Matrix]:
        """Each repetition of the headings starts the next matrix."""
        line, headings = rows[0]
        has_corner = _normal(headings[0]) not in self._names
        if has_corner:
            self._take_unit(headings[0])
        names = headings[has_corner:]
        targets = [self._router(name, line) for name in names]
        if len(set(targets)) < len(targets):
            raise FormatError("two columns have the same router", line)
        matrices: list[_Matrix] = []
        sources: set[str] = set()
        for line, cells in rows:
            if cells[has_corner:] == names and not (has_corner and _normal(cells[0]) in self._names):
                matrices.append(Counter())
                sources.clear()
                continue
            _check_width(cells, len(targets) + 1, line)
            if (source := self._router(cells[0], line)) in sources:
                raise FormatError(f"{source!r} has two rows; start each matrix with the headings", line)
            sources.add(source)
            for target, cell in zip(targets, cells[1:], strict=True):
                self._add(matrices[-1], (source, target), self._rate(cell, line), line)
        return matrices

    def _bare_tables(self, rows: list[NumberedRow]) -> list[_Matrix]:
        count = len(self._routers)
        if len(rows) % count:
            raise FormatError(f"a table for {count} routers has {count} rows, and this has {len(rows)}")
        self.notes.append("the rows are read as sources and the columns as targets, in the routers' order")
        matrices: list[_Matrix] = [Counter() for _ in range(len(rows) // count)]
        for number, (line, cells) in enumerate(rows):
            _check_width(cells, count, line)
            for target, cell in zip(self._routers, cells, strict=True):
                pair = self._routers[number % count], target
                self._add(matrices[number // count], pair, self._rate(cell, line), line)
        return matrices

    def _flat(self, line: int, cells: list[str], width: int) -> _Matrix:
        """The line may start with its time."""
        _check_width(cells, width, line)
        matrix: _Matrix = Counter()
        pairs = [(source, target) for source in self._routers for target in self._routers]
        for pair, cell in zip(pairs, cells[-len(pairs) :], strict=True):
            self._add(matrix, pair, self._rate(cell, line), line)
        return matrix

    def _take_unit(self, heading: str) -> None:
        if unit := _UNIT.search(_plain(heading)):
            self._unit = unit[1]

    def _router(self, name: str, line: int) -> str:
        if self._by_position:
            return self._numbered(name, line)
        if _normal(name) not in self._names:
            raise FormatError(f"there is no router {name[:100]!r}; {suggest(name, self._routers)}", line)
        return self._names[_normal(name)]

    def _numbered(self, number: str, line: int) -> str:
        count = len(self._routers)
        if not (number.isdecimal() and len(number) < 10 and int(number) < count):
            raise FormatError(f"there is no router {number[:100]}; they count from 0 to {count - 1}", line)
        return self._routers[int(number)]

    def _rate(self, cell: str, line: int) -> float:
        cell = self._style.plain(cell, line)
        try:
            if _NUMBER.fullmatch(cell):
                return float(cell) * (Rate.parse(f"1{self._unit}") if self._unit else 1)
            return 0 if cell in _NO_TRAFFIC else Rate.parse(cell)
        except ValueError as error:
            raise FormatError(str(error), line) from None

    def _add(self, matrix: _Matrix, pair: tuple[str, str], rate: float, line: int) -> None:
        rate *= self._scale
        if not (math.isfinite(rate) and 0 <= rate <= _MOST_RATE):
            raise FormatError(f"a demand cannot be {rate:g} bit/s", line)
        if rate and pair[0] == pair[1]:
            self.notes.append("traffic from a router to itself is left out")
        elif rate:
            matrix[pair] += max(round(rate), 1)


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _plain(heading: str) -> str:
    """East Asian keyboards give full-width brackets, which would hide the unit."""
    return unicodedata.normalize("NFKC", heading)


def _is_rate(cell: str) -> bool:
    return cell in _NO_TRAFFIC or bool(
        re.match(r"-?[\d.,' ]+(e[+-]?\d+)?\s*([kmgt]|b|$)", cell, re.IGNORECASE)
    )


def _check_width(cells: list[str], width: int, line: int) -> None:
    if len(cells) != width:
        raise FormatError(f"this has {len(cells)} values, and should have {width}", line)
