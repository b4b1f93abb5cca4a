"""Ordered FIB updates, which prevent micro-loops (in the spirit of RFC 6976 and RFC 8333).

A router changes a route only after every router on its new path has: it waits one step for each hop of that
path. A packet then follows old routes, which do not loop, until it meets a new one, and from there follows
new ones only. A backup keeps the old routes working meanwhile.

A step includes the link's round trip. The next router hears of a change at most one way later, and if a
further change makes it start its wait again, this router hears of that before its own turn.

With stock routers the area converges at once, but the router next to a single failure stays on its backup
and goes last.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

from qosd.base.driver import NextHop, NextHops
from qosd.base.offers import ClassPrefix, RibInput
from qosd.ospf.instance import Ospf
from qosd.ospf.route import RouteType
from qosd.paths.graph import Link
from qosd.qos.classes import ClassRoutes
from qosd.recovery.backups import Backup, BackupKey
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.convergence import Convergence
from qosd.recovery.detection import Adjacency, adjacency_of
from qosd.recovery.links import AreaPart

_PROCESSING = 0.05  # Ample for a router to flood an LSA, run SPF and write its routes.
_STOCK_CONVERGENCE = 1.5  # BIRD runs SPF on a one-second tick.


@dataclass
class OrderedUpdates:
    """The `UpdateOrder` that recovery offers to the RIB."""

    ospf: Ospf
    rib: RibInput
    capabilities: CapabilityTable
    convergence: Convergence
    classes: dict[int, ClassRoutes]
    down: dict[Adjacency, int]
    """These next hops have failed or are suspected. The values are their router IDs."""
    backups: dict[BackupKey, Backup]
    step: float | None
    """None follows the links' delays."""
    _states: dict[NextHops, Literal["up", "broken"] | BackupKey] = field(default_factory=dict)

    def delay(self, key: ClassPrefix) -> float:
        (dscp, prefix), installed, computed = key, self.rib.installed, self.rib.computed
        old = installed[dscp].get(prefix) or installed[0].get(prefix, ())
        new = computed[dscp].get(prefix) or computed[0].get(prefix)
        if not new or self.convergence.is_exempt(prefix) or _unweighted(old) == _unweighted(new):
            return 0.0
        route = self.capabilities.table.routes[prefix]
        if self.convergence.is_ordered(route.area):
            extra = 0.0
        elif route.area not in self.capabilities.capable_areas and self._may_go_last(old):
            extra = _STOCK_CONVERGENCE
        elif dscp and self._is_calm and self.classes[dscp].moves_by_load(route.vertex):
            extra = 0.0  # No stock router changes a route, so the others can keep their order.
        else:
            return 0.0
        if dscp and (prefix in computed[dscp] or self.classes[dscp].is_traced(route.vertex)):
            return self.classes[dscp].longest(route.vertex, self._step) + extra
        return self._spf_waits[route.vertex] + extra

    def restarts(self, key: ClassPrefix) -> bool:
        """All routers of an area count from its latest change. They know nothing of an ABR's other areas."""
        route, changed = self.capabilities.table.routes[key[1]], self.convergence.changed_areas
        return AreaPart(route.area, summaries=False) in changed or (
            route.type is RouteType.INTER_AREA and AreaPart(route.area, summaries=True) in changed
        )

    def interim_next_hops(self, installed: NextHops) -> NextHops:
        """The last next hops stay even if they are down, since the backups hang on them."""
        backed = (hop for hop in installed if self.delivers((hop,)))
        return tuple(filter(self._is_up, installed)) or tuple(backed) or installed

    def delivers(self, next_hops: NextHops) -> bool:
        return self._state(next_hops) != "broken"

    def all_routes_deliver(self) -> bool:
        return all(
            self.delivers(each) for routes in self.rib.installed.values() for each in set(routes.values())
        )

    def broken_route(self) -> ClassPrefix | None:
        """Returns a route that is waiting to change, although it has lost its next hops and has no backup."""
        computed = self.rib.computed
        for dscp, routes in self.rib.installed.items():
            broken = {each for each in set(routes.values()) if not self.delivers(each)}
            for prefix, old in routes.items() if broken else ():
                new = computed.get(dscp, {}).get(prefix) or computed[0].get(prefix)
                # A new next hop that is only suspected is still better than one that is gone.
                differs = new and not set(map(adjacency_of, new)) <= set(map(adjacency_of, old))
                if old in broken and differs and not self.convergence.is_exempt(prefix):
                    return dscp, prefix
        return None

    def _state(self, next_hops: NextHops) -> Literal["up", "broken"] | BackupKey:
        """Returns the key of the backup that carries the route, if it needs one and has one."""
        if next_hops not in self._states:
            keys = [(adjacency_of(hop), hop.merge_point) for hop in next_hops if hop.merge_point]
            keys += [(adjacency_of(hop), 0) for hop in next_hops]
            ports = {hop.interface for hop in next_hops}
            # The kernel's choice, as in `backups_for`.
            found = sorted(
                filter(self.backups.get, keys),
                key=lambda key: self.backups[key].path[0].interface_id in ports,
            )
            if not next_hops or any(map(self._is_up, next_hops)):
                self._states[next_hops] = "up"
            else:
                self._states[next_hops] = (
                    found[0] if found and self.backups[found[0]].within_hop_limit else "broken"
                )
        return self._states[next_hops]

    def _may_go_last(self, next_hops: NextHops) -> bool:
        """The backup's end must keep its route, or it could send the packets back here."""
        key = self._state(next_hops)
        if isinstance(key, str) or self.capabilities.strict_rpf or self.convergence.requested:
            return False
        adjacency, merge_point = key
        harmless = {self.ospf.router_id, self.down.get(adjacency) if merge_point else None}
        return all(each.lost and {each.router, each.peer} & harmless for each in self.convergence.changes)

    @property
    def _is_calm(self) -> bool:
        return not (self.down or self.convergence.in_incident or self.convergence.requested)

    def _is_up(self, hop: NextHop) -> bool:
        return adjacency_of(hop) not in self.down and self._is_attached(hop)

    def _is_attached(self, hop: NextHop) -> bool:
        interface = self.ospf.interface_with(hop.interface)
        return interface is not None and interface.is_active

    @cached_property
    def _step(self) -> Callable[[Link], float]:
        return partial(_step, self.capabilities, self.step)

    @cached_property
    def _spf_waits(self) -> list[float]:
        return self.capabilities.table.longest(self._step)


def longest_wait(capabilities: CapabilityTable, step: float | None) -> float:
    """Returns the longest time that a best-effort route of this router waits for its turn."""
    return max(capabilities.table.longest(partial(_step, capabilities, step)))


def _step(capabilities: CapabilityTable, configured: float | None, link: Link) -> float:
    if not capabilities.table.topology.graph.hops(link):
        return 0.0
    return _PROCESSING + 2 * capabilities.link_delay(link) if configured is None else configured


def _unweighted(next_hops: NextHops) -> list[tuple[int, int | None, int]]:
    return [(hop.interface, hop.address, hop.merge_point) for hop in next_hops]
