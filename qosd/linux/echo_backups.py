"""Works out, by destination, where the packets for one next hop go while its echoes are missing.

nftables sees a packet only after its route has been chosen, and cannot see that route's backup.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, LabelHop, NextHops, backups_for

Backups = tuple[LabelHop, ...]
"""The first of these whose own echoes return is used."""


class AddressRange(NamedTuple):
    first: int
    last: int
    backups: Backups


def backup_ranges(
    forwarding: Forwarding, next_hop: tuple[int, int], connected: Iterable[Prefix]
) -> dict[int, list[AddressRange]]:
    """Returns disjoint ranges by DSCP. A class that has the same ones as best effort (0) is left out."""

    @cache
    def backups_of(hops: NextHops) -> Backups:
        if all(hop[:2] != next_hop for hop in hops):
            return ()
        others = (hop for hop in hops if hop[:2] != next_hop)
        equal_cost = [LabelHop(hop.interface, hop.address, None) for hop in others if hop.address]
        return tuple(dict.fromkeys([*equal_cost, *backups_for(hops, forwarding.detours)]))

    best_effort = {prefix: backups_of(hops) for prefix, hops in forwarding.best_effort.items()}
    best_effort |= dict.fromkeys(connected, ())
    ranges = {0: _merged(_flattened(best_effort))}
    for dscp, routes in forwarding.classes.items():
        table = best_effort | {prefix: backups_of(hops) for prefix, hops in routes.items() if hops}
        if table != best_effort:
            ranges[dscp] = _merged(_flattened(table))
    return ranges


def _flattened(table: Mapping[Prefix, Backups]) -> Iterator[AddressRange]:
    """Yields ranges in order, each with the value of its longest match. Some are empty."""
    enclosing: list[tuple[int, Backups]] = [(1 << 128, ())]
    position = 0
    for (address, length), backups in [*sorted(table.items()), ((1 << 128, 128), ())]:
        while len(enclosing) > 1 and enclosing[-1][0] <= address:
            end, value = enclosing.pop()
            yield AddressRange(position, end - 1, value)
            position = end
        yield AddressRange(position, address - 1, enclosing[-1][1])
        position = address
        enclosing.append((address + (1 << 128 - length), backups))


def _merged(ranges: Iterable[AddressRange]) -> list[AddressRange]:
    merged: list[AddressRange] = []
    for each in ranges:
        if not each.backups or each.first > each.last:
            continue
        if merged and merged[-1].backups == each.backups and merged[-1].last + 1 == each.first:
            merged[-1] = merged[-1]._replace(last=each.last)
        else:
            merged.append(each)
    return merged
