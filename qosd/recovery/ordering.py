"""Ordered FIB updates, which prevent micro-loops (in the spirit of RFC 6976).

A router changes a route only after every router on its new path has: it waits one step for each
hop of that path. A packet then follows old routes, which do not loop, until it meets a new one,
and from there follows new ones only. A detour or a migration keeps the old routes working meanwhile.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from packets.addresses import Prefix
from qosd.base.driver import NextHop, NextHops
from qosd.base.offers import ClassPrefix, RibInput
from qosd.ospf.instance import Ospf
from qosd.qos.classes import ClassRoutes
from qosd.recovery.detection import Adjacency, adjacency_of
from qosd.recovery.rerouting import LocalFaults

_STOCK_CONVERGENCE = 1.5  # BIRD runs SPF on a one-second tick.


@dataclass
class HopCountOrder:
    """The `UpdateOrder` that recovery offers to the RIB."""

    ospf: Ospf
    rib: RibInput
    classes: dict[int, ClassRoutes]
    faults: LocalFaults
    failed: Collection[Adjacency]
    step: float | None
    """None if some router in the area does not order its updates."""

    def delay(self, key: ClassPrefix) -> float:
        (dscp, prefix), installed, computed = key, self.rib.installed, self.rib.computed
        old = installed[dscp].get(prefix) or installed[0].get(prefix, ())
        new = computed[dscp].get(prefix) or computed[0].get(prefix)
        if not (new and self._is_routed(prefix)) or [hop[:2] for hop in old] == [hop[:2] for hop in new]:
            return 0.0
        if self.step is None:
            # The others converge as they please, so the least that helps is to go last.
            on_detour = any(hop[:2] in self.failed for hop in old) and all(map(self.is_usable, old))
            return _STOCK_CONVERGENCE if on_detour else 0.0
        routes = self.classes[dscp] if dscp and prefix in computed[dscp] else self.ospf.table
        return routes.depth(self.ospf.table.routes[prefix].vertex) * self.step

    def interim_next_hops(self, installed: NextHops) -> NextHops:
        """A suspected next hop is better than none, since the alarm may be false."""
        return tuple(filter(self.is_usable, installed)) or tuple(filter(self._is_attached, installed))

    def is_usable(self, hop: NextHop) -> bool:
        adjacency = adjacency_of(hop)
        return adjacency in self.faults.detoured or (
            adjacency not in self.faults.lost and self._is_attached(hop)
        )

    def _is_attached(self, hop: NextHop) -> bool:
        interface = self.ospf.interface_with(hop.interface)
        return interface is not None and interface.is_active

    def _is_routed(self, prefix: Prefix) -> bool:
        """A packet that no route has taken so far cannot be caught between old routes and new."""
        routed = self.rib.installed[0]
        return prefix in routed or any(
            Prefix.of(prefix.address, n) in routed for n in self._lengths if n < prefix.length
        )

    @cached_property
    def _lengths(self) -> set[int]:
        return {prefix.length for prefix in self.rib.installed[0]}
