"""Measures the traffic that enters here, by egress, and the load of our links, for this router's report."""

import math
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Mapping
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

from packets.addresses import Prefix
from packets.qos_lsa import BalancerTlv, DemandRate, DemandsTlv, LoadTlv, Tlv
from qosd.base.driver import LabelCounters
from qosd.lsp.balance.problem import DemandKey
from qosd.lsp.path_table import PathTable
from qosd.ospf.route import RouteType, longest_match
from qosd.ospf.routing import RoutingTable
from qosd.paths.graph import Kind, Link
from qosd.qos.load import RateMeter

MAX_PREFIXES = 1024

_MOST_MORE_SPECIFICS = 32  # Each needs a steering rule of its own, to exempt it.
_MOST_CACHED_ADDRESSES = 8192
_CHANGE = 0.02
_NEGLIGIBLE_USE = 0.001  # This is a share of our slowest link.
_DEMANDS_PER_TLV = 160

Figures = Mapping[DemandKey | int, float]
"""Rates by demand, and loads by interface ID."""


class Destination(NamedTuple):
    area: int
    egress: int
    whole_path: bool
    more_specifics: tuple[Prefix, ...]

    def key(self, ingress: int, dscp: int) -> DemandKey:
        return DemandKey(ingress, self.egress, dscp, self.whole_path or bool(dscp))


class Destinations:
    """Says where the traffic for each prefix of one routing table leaves the area."""

    def __init__(self, table: RoutingTable) -> None:
        self._table = table
        self._prefixes: dict[int, Prefix | None] = {}
        self._found: dict[Prefix, Destination | None] = {}

    def prefix_of(self, address: int) -> Prefix | None:
        if address not in self._prefixes:
            if len(self._prefixes) > _MOST_CACHED_ADDRESSES:
                self._prefixes.clear()
            self._prefixes[address] = longest_match(self._table.routes, Prefix(address, 128))
        return self._prefixes[address]

    def of(self, prefix: Prefix) -> Destination | None:
        """Returns None if the prefix's traffic cannot be balanced."""
        if prefix not in self._found:
            self._found[prefix] = self._find(prefix)
        return self._found[prefix]

    def _find(self, prefix: Prefix) -> Destination | None:
        topology, route = self._table.topology, self._table.routes.get(prefix)
        if route is None or not route.next_hops:
            return None
        start = bisect_right(self._sorted, prefix)
        inside = tuple(takewhile(prefix.covers, self._sorted[start : start + _MOST_MORE_SPECIFICS + 1]))
        exits = self._exits(route.vertex)
        egress = min(exits, key=lambda each: (self._table.tree.distance[each] + exits[each], each))
        if egress == topology.source or len(inside) > _MOST_MORE_SPECIFICS:
            return None
        whole_path = len(exits) > 1 or route.type >= RouteType.EXTERNAL_1
        return Destination(
            topology.area_graph_of(egress).area.id, topology.router_ids[egress], whole_path, inside
        )

    def _exits(self, vertex: int) -> dict[int, int]:
        """Returns the routers that the vertex is attached to, each with its cost to the vertex."""
        if self._table.topology.graph.kinds[vertex] is Kind.ROUTER:
            return {vertex: 0}
        arriving = self._arriving[vertex]
        return {
            router: cost + link.cost for link in arriving for router, cost in self._exits(link.source).items()
        }

    @cached_property
    def _sorted(self) -> list[Prefix]:
        return sorted([*self._table.routes, *self._table.discards])

    @cached_property
    def _arriving(self) -> list[list[Link]]:
        return self._table.topology.graph.arriving()


class DemandMeter:
    """Turns the counters by destination address into rates by DSCP and prefix."""

    def __init__(self, path_table: PathTable) -> None:
        self._path_table = path_table
        self._all = RateMeter()
        self._classes: dict[int, RateMeter] = {}

    def rates(
        self, now: float, traffic: LabelCounters, dscps: list[int], destinations: Destinations
    ) -> Counter[tuple[int, Prefix]]:
        """The traffic of named paths is left out."""
        self._classes = {dscp: self._classes.get(dscp) or RateMeter() for dscp in dscps}
        rates: Counter[tuple[int, Prefix]] = Counter()
        for dscp, meter in ((0, self._all), *self._classes.items()):
            meter.add(now, traffic.class_demands.get(dscp, {}) if dscp else traffic.demands)
            for address, rate in meter.rates.items():
                if prefix := destinations.prefix_of(address):
                    rates[dscp, prefix] += rate
                    if dscp:
                        rates[0, prefix] -= rate
        for path in self._path_table.paths.values():
            selector, left = path.settings.selector, path.tunnel.rate()
            if prefix := destinations.prefix_of(selector.destination.address):
                for dscp in [selector.dscp] if selector.dscp in dscps else [0, *dscps]:
                    taken = min(left, max(rates[dscp, prefix], 0))
                    rates[dscp, prefix] -= taken
                    left -= taken
        return +rates


class Report:
    """Averages one area's figures, and says when they have moved far enough to be flooded again."""

    def __init__(self) -> None:
        self.figures: Figures = {}
        """These are the figures as last reported."""
        self._samples: deque[tuple[float, Figures]] = deque()
        self._reported_at = -math.inf

    def add(self, now: float, sample: Figures, interval: float, slowest_link: int) -> bool:
        """Returns True if `figures` has changed. A sample spans a second, and the mean `interval`."""
        samples = self._samples
        samples.append((now, sample))
        while now - samples[0][0] > interval - 0.75:
            samples.popleft()
        if now - self._reported_at < interval - 0.25:
            return False
        mean: dict[DemandKey | int, float] = {}
        for _, figures in samples:
            for key, rate in figures.items():
                mean[key] = mean.get(key, 0) + rate / len(samples)
        pairs = ((mean.get(key, 0), self.figures.get(key, 0)) for key in mean.keys() | self.figures.keys())
        floor = _NEGLIGIBLE_USE * slowest_link
        moved = any(abs(new - old) > max(_CHANGE * old, floor) for new, old in pairs)
        has_new_link = any(isinstance(key, int) and key not in self.figures for key in sample)
        if not (moved or has_new_link):
            return False
        self.figures, self._reported_at = mean, now
        return True

    def tlvs(self, *, can_plan: bool) -> list[Tlv]:
        tlvs: list[Tlv] = [BalancerTlv(can_plan)]
        demands: dict[tuple[int, bool], list[DemandRate]] = {}
        for key, rate in self.figures.items():
            if isinstance(key, int):
                tlvs.append(LoadTlv(key, round(rate)))
            else:
                demands.setdefault((key.dscp, key.whole_path), []).append(DemandRate(key.egress, round(rate)))
        for (dscp, whole_path), listed in demands.items():
            for first in range(0, len(listed), _DEMANDS_PER_TLV):
                tlvs.append(DemandsTlv(dscp, whole_path, tuple(listed[first : first + _DEMANDS_PER_TLV])))
        return tlvs
