"""Long lists in an answer, made a few rows at a time so that the router keeps running meanwhile."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

_ROWS_PER_PIECE = 200


class Rows:
    """A list in an answer whose rows are computed as they are read."""

    def __init__(self, rows: Iterator[dict[str, Any]]) -> None:
        self._rows = rows

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self._rows


def expand_rows(answer: dict[str, Any]) -> dict[str, Any]:
    return {key: list(value) if isinstance(value, Rows) else value for key, value in answer.items()}


def encode_in_pieces(answer: dict[str, Any]) -> Iterator[bytes]:
    """Yields the answer's JSON, a few rows at a time."""
    piece = b"{"
    for position, (key, value) in enumerate(answer.items()):
        piece += b"," * bool(position) + msgspec.json.encode(key) + b":"
        if not isinstance(value, Rows):
            piece += msgspec.json.encode(value)
            continue
        separator = b""
        piece += b"["
        while some := list(islice(value, _ROWS_PER_PIECE)):
            yield piece + separator + msgspec.json.encode(some)[1:-1]
            piece, separator = b"", b","
        piece += b"]"
    yield piece + b"}"
