"""One entry of the routing table, and how entries compare (RFC 2328 11)."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple, TypeVar

from packets.addresses import Prefix
from packets.codepoints import BACKBONE, LS_INFINITY, PrefixOptions
from packets.lsa_bodies import PrefixEntry
from qosd.base.driver import NextHop, NextHops

Key = TypeVar("Key")


class RouteType(IntEnum):
    """In order of preference."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class OspfRoute(NamedTuple):
    """The first four fields rank routes; the lowest wins."""

    type: RouteType
    type_2_cost: int
    by_backbone: bool
    """Only of an external route: its way out crosses the backbone, which is second best (16.4.1)."""
    cost: int
    next_hops: NextHops
    """Empty for a prefix that is configured on one of our interfaces."""
    vertex: int = 0
    """Where its path through the area ends."""
    area: int = 0


def offer(table: dict[Key, OspfRoute], key: Key, route: OspfRoute) -> None:
    """Equal routes share the traffic, but only external ones across areas."""
    held = table.get(key)
    if held is None or route[:4] < held[:4]:
        table[key] = route
    elif route[:4] == held[:4] and (route.area == held.area or route.type >= RouteType.EXTERNAL_1):
        table[key] = held._replace(next_hops=merge(held.next_hops + route.next_hops))


def merge(next_hops: Iterable[NextHop]) -> NextHops:
    """One sorted set. The kernel cannot share load with a next hop that has no address, so that one wins."""
    unique = set(next_hops)
    on_link = [hop for hop in unique if hop.address is None]
    return (min(on_link)._replace(weight=1),) if on_link else tuple(sorted(unique))


def crosses_backbone(route: OspfRoute) -> bool:
    """RFC 2328 16.4.1."""
    return route.type is not RouteType.INTRA_AREA or route.area == BACKBONE


def usable(entry: PrefixEntry, metric: int) -> bool:
    return metric < LS_INFINITY and entry.prefix.routable and not entry.options & PrefixOptions.NO_UNICAST


def longest_match(table: Mapping[Prefix, object], wanted: Prefix) -> Prefix | None:
    if wanted in table:
        return wanted
    lengths = sorted({prefix.length for prefix in table}) if len(table) < 1000 else range(128)
    candidates = (Prefix.of(wanted.address, length) for length in reversed(lengths) if length < wanted.length)
    return next((prefix for prefix in candidates if prefix in table), None)
