"""Computes the paths of backups: round a link, or round the next router too (RFC 4090's facility backup).

A backup is labelled all the way to a router that lies further along the route. So a packet gets nearer with
each repair, and cannot loop however many failures it meets.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

from packets.codepoints import Capability
from packets.qos_lsa import Hop
from qosd.ospf.routing import RoutingTable
from qosd.paths.dijkstra import by_cost, lightest_paths_to, longest_along, shortest_path, shortest_paths
from qosd.paths.graph import Kind, Link, Path
from qosd.recovery.capabilities import CapabilityTable

CARRIES_LABELS = Capability.RECOVERY | Capability.FLOW_LABELS

HOP_LIMIT = 62  # Hosts send with 64, and their own links take two.
COUNTED_HOPS = 8
"""A backup's later hops leave the hop limit alone (RFC 3443's pipe model). Its first ones end any loop."""
_LONGEST_BACKUP = 2 * HOP_LIMIT  # Round the largest ring that packets can cross. It fits into one LSA.
_MAX_DIAMETER_SEARCHES = 50
_MAX_LINK_COST = 0xFFFF


class BackupPath(NamedTuple):
    hops: tuple[Hop, ...]
    """It ends at the target, or at a stock router whose own routes lead there."""
    whole: tuple[Hop, ...]
    """This goes on to the target in either case."""
    within_hop_limit: bool
    """If false, some packets that come from afar would expire on it."""


class BackupPaths:
    """Searches the graph of one SPF run."""

    def __init__(self, table: RoutingTable, capabilities: CapabilityTable, failed_ports: set[int]) -> None:
        self._table, self._capabilities, self._failed_ports = table, capabilities, failed_ports
        self._topology, self._graph = table.topology, table.topology.graph
        self._distances_to = cache(self._find_distances_to)
        self._eccentricity = cache(self._find_eccentricity)

    def find(self, area_id: int, port: int, neighbor: int, merge_point: int) -> BackupPath | None:
        """Without a merge point, the path leads to the neighbour itself."""
        routers = self._topology.areas[area_id].routers if area_id in self._topology.areas else {}
        target, avoided = routers.get(merge_point or neighbor), {neighbor} if merge_point else set()
        if target is None:
            return None
        shared_risk = self._capabilities.sharing_risk_with(port)
        lan, failed = self._lan_behind(port), self._failed_ports
        allowed = partial(self._capabilities.usable, CARRIES_LABELS, routers=avoided)
        filters = [
            allowed(failed | {port}, risky=risky) for risky in [shared_risk] * bool(shared_risk) + [set()]
        ]
        if lan is not None:
            # A backup that crosses the LAN again still covers the loss of one cable: ours, or else theirs.
            across, source, far = allowed(failed), self._topology.source, routers.get(neighbor)
            filters.append(lambda link: (link.source, link.target) != (source, lan) and across(link))
            filters.append(lambda link: (link.source, link.target) != (lan, far) and across(link))
        for usable in filters:
            path, onward = shortest_path(self._graph, self._topology.source, target, usable), Path(())
            if path is None and neighbor in routers:
                path, onward = self._to_a_stock_router(usable, port, routers[neighbor], target)
            if path and (labelled := self._graph.hop_count(path)) <= _LONGEST_BACKUP:
                counted = min(labelled, COUNTED_HOPS) + self._graph.hop_count(onward)
                fits = self._has_hops_to_spare(counted - (2 if merge_point else 1))
                # Without the bypass, link protection may still fit.
                hops, whole = self._capabilities.hops, Path(path.links + onward.links)
                return BackupPath(hops(path), hops(whole), fits) if fits or not merge_point else None
        return None

    def find_secondary(self, area_id: int, port: int, primary: BackupPath) -> BackupPath | None:
        """Returns the detour that shares the fewest links and routers with `primary`, if there is another."""
        routers, ids = self._topology.areas[area_id].routers, self._topology.router_ids
        ports = {(routers[hop.router], hop.interface_id) for hop in primary.whole[:-1]}
        transit, cost = {routers[hop.router] for hop in primary.whole[1:-1]}, by_cost(self._graph)
        penalty = _MAX_LINK_COST * len(self._graph) * len(ids)

        def weight(link: Link) -> int:
            return cost(link) + penalty * (((link.source, link.port) in ports) + (link.target in transit))

        usable = self._capabilities.usable(CARRIES_LABELS, self._failed_ports | {port}, set())
        path = shortest_path(
            self._graph, self._topology.source, routers[primary.whole[-1].router], usable, weight
        )
        if (
            path is None
            or (hops := self._capabilities.hops(path)) == primary.whole
            or len(hops) > _LONGEST_BACKUP
        ):
            return None
        return BackupPath(hops, hops, self._has_hops_to_spare(min(len(hops) - 1, COUNTED_HOPS) - 1))

    def _to_a_stock_router(
        self, usable: Callable[[Link], bool], port: int, neighbor: int, target: int
    ) -> tuple[Path | None, Path]:
        """Returns the path to the best stock router in RFC 7490's Q-space, and its own on to the target."""
        ids, source, lan = self._topology.router_ids, self._topology.source, self._lan_behind(port)
        stock = [
            each for each, router in enumerate(ids) if not self._capabilities.can(router, CARRIES_LABELS)
        ]
        if not stock:
            return None, Path(())
        tree, to_target = shortest_paths(self._graph.where(usable), source), self._distances_to(target)

        def avoids(vertex: int, failed: int, goal: int) -> bool:
            to_goal = self._distances_to(goal)
            return to_goal[vertex] < self._distances_to(failed)[vertex] + to_goal[failed]

        # If the target is a prefix's other exit, the stock router's own route may lead to the neighbour.
        may_go_to_neighbor = target == neighbor or ids[target] in self._table.merge_points.other_exits
        found = [
            (tree.distance[each] + to_target[each], each)
            for each in stock
            if tree.distance[each] < math.inf
            and (target == neighbor or avoids(each, neighbor, target))
            and (not may_go_to_neighbor or avoids(each, source if lan is None else lan, neighbor))
        ]
        if not found:
            return None, Path(())
        release = min(found)[1]
        onward = shortest_path(self._graph, release, target, lambda _: True)
        return tree.path(release), onward or Path(())

    def _has_hops_to_spare(self, extra: int) -> bool:
        """Returns whether every shortest path that can come through this router may grow by so many hops."""
        limit, depths = HOP_LIMIT - extra, self._depths
        radius = max(depths)
        sources = [each for each in range(len(self._topology.router_ids)) if depths[each] + radius > limit]
        return len(sources) <= _MAX_DIAMETER_SEARCHES and all(
            self._eccentricity(each) <= limit for each in sources
        )

    def _lan_behind(self, port: int) -> int | None:
        targets = (link.target for link in self._graph.links[self._topology.source] if link.port == port)
        return next((each for each in targets if self._graph.kinds[each] is Kind.NETWORK), None)

    @cached_property
    def _depths(self) -> list[float]:
        return self._table.longest(self._graph.hops)

    def _find_eccentricity(self, vertex: int) -> float:
        distance = shortest_paths(self._graph, vertex).distance
        return max(longest_along(self._graph, distance, _cost, self._graph.hops))

    def _find_distances_to(self, vertex: int) -> list[float]:
        return lightest_paths_to(self._graph.arriving(), vertex, _cost)[0]


def _cost(link: Link) -> int:
    return link.cost
