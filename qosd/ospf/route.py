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
    """The path types, with the most preferred first."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class OspfRoute(NamedTuple):
    """A routing table entry. The first four fields rank routes, and the lowest wins."""

    type: RouteType
    type_2_cost: int
    via_backbone: bool
    """An external route whose path to the ASBR uses the backbone is less preferred (RFC 2328 16.4.1)."""
    cost: int
    next_hops: NextHops
    """A prefix that is configured on one of our interfaces has no next hops."""
    vertex: int = 0
    """The vertex at which the route's path through the area ends."""
    area: int = 0


def offer(table: dict[Key, OspfRoute], key: Key, route: OspfRoute) -> None:
    """Keeps the better route. Equal routes merge their next hops if they are external or in one area."""
    current = table.get(key)
    if current is None or route[:4] < current[:4]:
        table[key] = route
    elif route[:4] == current[:4] and (route.area == current.area or route.type >= RouteType.EXTERNAL_1):
        table[key] = current._replace(next_hops=merge(current.next_hops + route.next_hops))


def merge(next_hops: Iterable[NextHop]) -> NextHops:
    """Sorts and deduplicates next hops. An on-link one wins, as the kernel cannot use it in ECMP."""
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
