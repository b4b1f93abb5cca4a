"""Finds where a backup can rejoin a route without crossing the next router (RFC 4090's merge point).

It is the next-next hop. If the route cannot go on without the next router, it is another exit of the prefix.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING

from packets.addresses import Prefix
from qosd.base.driver import NextHops
from qosd.paths.graph import Kind

if TYPE_CHECKING:
    from qosd.ospf.routing import RoutingTable


class MergePoints:
    """Sets `NextHop.merge_point` for the routes of one table. Routers are vertices of its graph here."""

    def __init__(self, table: RoutingTable) -> None:
        self._table, self._topology, self._graph = table, table.topology, table.topology.graph
        self._first_routers: dict[int, tuple[int, ...]] = {table.topology.source: ()}
        self._reachable: dict[int, set[int]] = {}
        self.other_exits: set[int] = set()
        """These router IDs serve as merge points because they are exits, and lie on no route."""

    def ospf_routes(self) -> dict[Prefix, NextHops]:
        """Returns the table's routes, with their merge points."""
        known: dict[object, NextHops] = {}
        routes, external_exits = {}, self._table.externals.exits
        for prefix, route in self._table.routes.items():
            # Thousands of external prefixes share one route object.
            key = (id(route), external_exits[prefix]) if prefix in external_exits else id(route)
            if key not in known:
                routers = self._spf_routers(route.vertex)
                known[key] = self.added_to(route.next_hops, routers, self.exits(prefix))
            routes[prefix] = known[key]
        return routes

    def added_to(self, next_hops: NextHops, routers: tuple[int, ...], exits: Collection[int]) -> NextHops:
        """`routers` are the first two of one of the route's paths."""
        if not routers or self.protect_each_other(next_hops):
            return next_hops
        ids, (neighbor, *beyond) = self._topology.router_ids, routers
        if exits and not (reachable := self.reachable_without(neighbor)).intersection(beyond):
            beyond = sorted(reachable.intersection(exits), key=self._table.tree.distance.__getitem__)
            self.other_exits.update(ids[each] for each in beyond[:1])
        return tuple(
            hop._replace(merge_point=ids[beyond[0]])
            if beyond and self._routers.get(hop[:2]) == ids[neighbor]
            else hop
            for hop in next_hops
        )

    def protect_each_other(self, next_hops: NextHops) -> bool:
        """Equal-cost next hops need no bypass, unless they share their interface or their router."""
        return (
            len(next_hops) > 1
            and len({hop.interface for hop in next_hops}) > 1
            and len({self._routers.get(hop[:2]) for hop in next_hops}) > 1
        )

    def exits(self, prefix: Prefix) -> Collection[int]:
        """Returns the routers that deliver the prefix themselves, if there are several."""
        route = self._table.internal.get(prefix)
        return (
            self._stub_exits.get(route.vertex, ()) if route else self._table.externals.exits.get(prefix, ())
        )

    def reachable_without(self, router: int) -> set[int]:
        if router not in self._reachable:
            seen, stack = {router, self._topology.source}, [self._topology.source]
            while stack:
                found = {link.target for link in self._graph.links[stack.pop()]} - seen
                seen |= found
                stack += found
            self._reachable[router] = seen - {router, self._topology.source}
        return self._reachable[router]

    def _spf_routers(self, vertex: int) -> tuple[int, ...]:
        known, unknown = self._first_routers, []
        while vertex not in known and (link := self._table.tree.last_link[vertex]):
            unknown.append(vertex)
            vertex = link.source
        routers = known.get(vertex, ())
        for vertex in reversed(unknown):
            if len(routers) < 2 and self._graph.kinds[vertex] is Kind.ROUTER:
                routers += (vertex,)
            known[vertex] = routers
        return routers

    @cached_property
    def _routers(self) -> dict[tuple[int, int | None], int]:
        interfaces = self._table.interfaces.values()
        return self._table.unheard | {
            (each.id, far.address): far.router_id for each in interfaces for far in each.neighbors.values()
        }

    @cached_property
    def _stub_exits(self) -> dict[int, list[int]]:
        exits: dict[int, list[int]] = {}
        kinds, stub = self._graph.kinds, Kind.STUB
        for vertex, links in enumerate(self._graph.links):
            for link in links:
                if kinds[link.target] is stub:
                    members = (each.target for each in links if kinds[each.target] is Kind.ROUTER)
                    exits.setdefault(link.target, []).extend(
                        members if kinds[vertex] is Kind.NETWORK else [vertex]
                    )
        return {vertex: routers for vertex, routers in exits.items() if len(routers) > 1}
