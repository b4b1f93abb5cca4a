"""The neighbours and best-effort routes that routers should have, worked out apart from any daemon."""

import heapq
from collections.abc import Iterator

from emulation.lab.conditions import Conditions
from emulation.lab.plan import Node, Plan, Port

NextHop = tuple[str, str]
"""An interface name and a link-local address."""


class Expected:
    def __init__(self, plan: Plan, conditions: Conditions, with_carrier: set[Port]) -> None:
        self._plan = plan
        self._with_carrier = with_carrier
        self.routers = [router for router in plan.routers if router.key not in conditions.failed_nodes]
        self.neighbors: dict[Port, list[Port]] = {}
        """For each working port, the other ports that hear it."""
        self._edges: dict[str, list[tuple[int, Port, Port]]] = {router.key: [] for router in self.routers}
        for segment in plan.segments:
            if segment.to_host or conditions.qualities[segment.number].loss == 1:
                continue
            cables = [cable for cable in segment.cables if not conditions.is_silent(cable)]
            working = [
                port
                for cable in cables
                for port in cable
                if port in with_carrier and port.node in self._edges
            ]
            for port in working:
                self.neighbors[port] = [other for other in working if other != port]
                if self.adjacencies_needed(port):
                    self._edges[port.node] += [(segment.link.cost, port, far) for far in self.neighbors[port]]

    def adjacencies_needed(self, port: Port) -> int:
        """The fewest Full neighbours of a working port: on a LAN, the DR and its backup (RFC 2328 10.4)."""
        others = self.neighbors.get(port, [])
        if self._plan.segment(port).link.type == "point-to-point":
            return len(others)
        eligible = sum(self._plan.nodes[each.node].priority > 0 for each in (port, *others))
        return min(2, eligible, len(others))

    def next_hops(self, router: Node) -> dict[str, set[NextHop]]:
        """By the key of each router that it can reach, itself included."""
        distances = {router.key: 0}
        hops: dict[str, set[NextHop]] = {router.key: set()}
        queue = [(0, router.key)]
        while queue:
            distance, key = heapq.heappop(queue)
            if distance > distances[key]:
                continue
            for cost, near, far in self._edges[key]:
                through = {(near.name, far.link_local)} if key == router.key else hops[key]
                if far.node not in distances or distance + cost < distances[far.node]:
                    distances[far.node], hops[far.node] = distance + cost, set(through)
                    heapq.heappush(queue, (distance + cost, far.node))
                elif distance + cost == distances[far.node]:
                    hops[far.node] |= through
        return hops

    def routes(self, router: Node) -> Iterator[tuple[Node, str, set[NextHop]]]:
        """Each other node, its prefix and the next hops to it: none where there must be no route."""
        hops = self.next_hops(router)
        for other in self._plan.routers:
            if other is not router:
                yield other, other.address, hops.get(other.key, set())
        for host in self._plan.hosts:
            segment = self._plan.segment(host.ports[0])
            gateway = segment.ports[0]
            if segment.prefix and gateway.node != router.key:
                # No Hello crosses a host's link, so only carrier loss withdraws its prefix.
                advertised = gateway in self._with_carrier
                yield host, segment.prefix, hops.get(gateway.node, set()) if advertised else set()
