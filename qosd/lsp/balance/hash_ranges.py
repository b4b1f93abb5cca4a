"""Divides the range of the flow hash among a demand's paths, so that a new split moves the fewest flows."""

from itertools import groupby
from typing import TypeVar

Owner = TypeVar("Owner")
_MOST_RANGES = 48


def reassign(ranges: list[tuple[Owner, int]], wanted: dict[Owner, int]) -> list[tuple[Owner, int]]:
    """Takes consecutive ranges as owners and widths, and gives each owner its wanted total.

    Only what an owner has too much changes hands. It gives up its narrowest ranges first, which keeps the
    list short. The totals before and after must be equal.
    """
    kept, short = [0] * len(ranges), dict(wanted)
    for position in sorted(range(len(ranges)), key=lambda each: -ranges[each][1]):
        owner, width = ranges[position]
        kept[position] = min(width, short.get(owner, 0))
        short[owner] = short.get(owner, 0) - kept[position]
    takers = [owner for owner, missing in short.items() if missing]
    pieces = []
    for (owner, width), staying in zip(ranges, kept, strict=True):
        pieces.append((owner, staying))
        free = width - staying
        while free:
            taken = min(free, short[takers[0]])
            pieces.append((takers[0], taken))
            free -= taken
            short[takers[0]] -= taken
            if not short[takers[0]]:
                del takers[0]
    runs = groupby((piece for piece in pieces if piece[1]), key=lambda piece: piece[0])
    joined = [(owner, sum(width for _, width in run)) for owner, run in runs]
    # Each range is a rule that packets pass, so a very long list is started afresh.
    return joined if len(joined) <= _MOST_RANGES else [each for each in wanted.items() if each[1]]
