"""Reads Rocketfuel's inferred link weights and latencies (Mahajan, Spring, Wetherall and Anderson, 2002)."""

import re
from pathlib import Path

from emulation.topology.attributes import EdgeRecord, NodeRecord, from_records
from emulation.topology.builder import MAX_LINKS, FormatError, TopologyBuilder, read_number
from emulation.topology.decoding import decode
from qosd.base.schema import read_bytes

FILE_NAME = re.compile(r"(weights|latencies)(?=.*\.intra)", re.IGNORECASE)

_Arcs = dict[tuple[str, str], tuple[str, int]]
"""Maps the ends of each arc to its figure and its line."""


def read_rocketfuel(text: str, path: Path) -> TopologyBuilder:
    """`text` is that of either file. The other is read too if it lies beside `path`."""
    has_weights = "weights" in path.name.lower()
    other_name = FILE_NAME.sub("latencies" if has_weights else "weights", path.name)
    other = path.with_name(other_name.upper() if path.name.isupper() else other_name)
    arcs, others, notes = _arcs(text), {}, []
    if not other.is_file():
        notes.append(
            f"there is no {other.name} beside it, so links have no {'delay' if has_weights else 'weight'}"
        )
    else:
        try:
            other_text, notes = decode(read_bytes(other), str(other))
            others = _arcs(other_text)
        except FormatError as error:
            raise FormatError(f"{other.name}: {error}") from None
        if unmatched := len(arcs.keys() ^ others.keys()):
            notes.append(f"arcs that are in only one of {path.name} and {other.name}: {unmatched}")
    weights, latencies = (arcs, others) if has_weights else (others, arcs)
    edges = []
    for ends, (_, line) in arcs.items():
        figures = {"cost": weights[ends][0]} if ends in weights else {}
        figures |= {"delay": f"{latencies[ends][0]}ms"} if ends in latencies else {}
        edges.append(EdgeRecord(ends, figures, line, directed=True))
    names = dict.fromkeys(end for ends in arcs for end in ends)
    builder = from_records((NodeRecord(name, {}) for name in names), edges)
    builder.notes += notes
    return builder


def _arcs(text: str) -> _Arcs:
    arcs: _Arcs = {}
    for line, content in enumerate(text.split("\n", 4 * MAX_LINKS), 1):
        match content.split(maxsplit=3):
            case [first, *_] if first.startswith("#"):
                pass
            case [source, target, figure]:
                figure = re.sub(r"^(\d+),(\d\d?)$", r"\1.\2", figure)
                read_number(figure, "the last column", line)
                arcs[source, target] = figure, line
            case [_, *_]:
                raise FormatError("a line of Rocketfuel's has two routers and a number", line)
    return arcs
