"""Splits a table into cells, whichever separator and decimal mark its spreadsheet chose."""

import csv
import io
import re
from collections.abc import Iterable

from emulation.topology.builder import FormatError

NumberedRow = tuple[int, list[str]]

_LONGEST_LINE = 200_000
_MOST_CELLS = 3_000_000
_DECIMAL_COMMA = re.compile(r"(0,\d+|[\d.]*\d,(\d\d?|\d{4,})|\d{1,3}(\.\d{3})+,\d+)(?![\d.,])")
_DECIMAL_POINT = re.compile(r"(0?\.\d+|[\d,]*\d\.(\d\d?|\d{4,})|\d{1,3}(,\d{3})+\.\d+|\d{4,}\.\d+)(?![\d.,])")
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}([{mark}]\d{{3}})+(?![\d{mark}])") for mark in ".,"}


def read_rows(text: str, most: int, longest_line: int = _LONGEST_LINE) -> list[NumberedRow]:
    """Returns the cells of each line that is neither empty nor a comment."""
    lines = []
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > longest_line:
            raise FormatError(f"a line may hold at most {longest_line:,} characters", number)
        if line.strip() and not re.match(r"\s*#|sep=.$", line):
            lines.append((number, line.strip(" \n")))
        if len(lines) > most:
            raise FormatError(f"the table may have at most {most:,} lines")
    # The separator that most lines have; a comma can also be part of a name or a number, so it comes last.
    unquoted = [re.sub(r'"[^"]*"', '""', line.strip()) for _, line in lines]
    separator = next((s for s in "\t;|," if 2 * sum(s in line for line in unquoted) > len(lines)), " ")
    if separator != " " and text.count(separator) > _MOST_CELLS:
        raise FormatError(f"the table may have at most {_MOST_CELLS:,} cells")
    rows = []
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
            rows.append((number, cells))
    return rows


class DecimalStyle:
    """Tells from a table's other numbers whether 1.000 and 1,000 mean one or a thousand."""

    def __init__(self, text: str, numbers: Iterable[str], notes: list[str]) -> None:
        numbers = set(numbers)
        commas, points = (any(map(mark.match, numbers)) for mark in (_DECIMAL_COMMA, _DECIMAL_POINT))
        self._decimal = "," if commas and not points else "." if points and not commas else None
        # Spreadsheets separate with semicolons or tabs where the comma is the decimal mark.
        self._mixed = commas and points
        self._warn = ";" in text or "\t" in text
        self._notes = notes

    def plain(self, cell: str, line: int) -> str:
        """Returns the cell with a decimal point, and with nothing between thousands."""
        cell = re.sub(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3}(?!\d))", "", cell)
        if self._decimal:
            thousands = "." if self._decimal == "," else ","
            if grouped := _GROUPED[thousands].match(cell):
                cell = grouped[0].replace(thousands, "") + cell[grouped.end() :]
            return cell.replace(self._decimal, ".")
        grouped = _GROUPED["."].match(cell)
        if grouped and self._mixed:
            raise FormatError(
                f"{grouped[0]} is ambiguous, as the table has both decimal commas and points", line
            )
        if grouped and self._warn:
            self._warn = False
            self._notes.append(
                f"line {line}: the point in {grouped[0]} is read as a decimal point; "
                "if it separates thousands, leave it out"
            )
        return cell.replace(",", ".") if _DECIMAL_COMMA.match(cell) else cell
