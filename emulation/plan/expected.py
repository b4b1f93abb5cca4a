"""Works out, independently of any daemon, the neighbours and best-effort routes that routers should have."""

import heapq
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from emulation.plan.conditions import Conditions
from emulation.plan.plan import LabPlan, LabPort, Node
from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.codepoints import BACKBONE, MAX_LINK_METRIC

ExpectedNextHop = tuple[str, str]
"""An interface name and a link-local address."""


class ExpectedRoute(NamedTuple):
    name: str
    prefix: str
    next_hops: set[ExpectedNextHop] | None
    """An empty set means that there must be no route.

    None accepts any route that covers the prefix, because beyond the area the choice depends on ranges,
    defaults and the daemon's own rules.
    """


class ExpectedState:
    """Runs SPF over the links that work, to say what a converged lab must look like."""

    def __init__(self, plan: LabPlan, conditions: Conditions, with_carrier: set[LabPort]) -> None:
        self._plan = plan
        self._with_carrier = with_carrier
        self.routers = [router for router in plan.routers if router.key not in conditions.failed_nodes]
        self.neighbors: dict[LabPort, list[LabPort]] = {}
        """Each working port maps to the other ports that receive its frames."""
        self.one_way: set[int] = set()
        """On these links a router still hears a neighbour that cannot hear it, which stays in state Init."""
        self._edges: dict[tuple[str, int], list[tuple[int, LabPort, LabPort]]] = {
            (router.key, area): [] for router in self.routers for area in router.areas
        }
        for segment in plan.segments:
            mute = [conditions.quality_from(port).loss == 1 for port in segment.ports]
            if any(mute) and not all(mute):
                self.one_way.add(segment.number)
            if segment.to_host or any(mute):
                continue
            area = segment.link.area
            cables = [cable for cable in segment.cables if not conditions.deaf_ends(cable)]
            self.one_way |= {
                segment.number for each in segment.cables if len(conditions.deaf_ends(each)) == 1
            }
            working = [
                port
                for cable in cables
                for port in cable
                if port in with_carrier and (port.node, area) in self._edges
            ]
            for port in working:
                self.neighbors[port] = [other for other in working if other != port]
                if self.adjacencies_needed(port):
                    router = plan.nodes[port.node]
                    cost = MAX_LINK_METRIC if router.stub_router else conditions.quality_from(port).cost
                    self._edges[port.node, area] += [(cost, port, far) for far in self.neighbors[port]]
        self.next_hops = cache(self._next_hops)
        self._backbone_of = cache(self._backbone_routers)

    def adjacencies_needed(self, port: LabPort) -> int:
        """Returns how many Full neighbours a port needs. On a LAN they are the DR and BDR (RFC 2328 10.4)."""
        others = self.neighbors.get(port, [])
        if self._plan.segment(port).link.type == "point-to-point":
            return len(others)
        eligible = sum(self._plan.nodes[each.node].priority > 0 for each in (port, *others))
        return min(2, eligible, len(others))

    def routes(self, router: Node) -> Iterator[ExpectedRoute]:
        plan = self._plan
        places = [(other.name, other.address, other) for other in plan.routers]
        for host in plan.hosts:
            segment = plan.segment(host.ports[0])
            gateway = segment.ports[0]
            if host.name in plan.outside or not segment.prefix or gateway.node == router.key:
                continue
            # No Hello crosses a host's link, so only carrier loss withdraws its prefix.
            if gateway in self._with_carrier:
                places.append((host.name, segment.prefix, plan.nodes[gateway.node]))
            else:
                yield ExpectedRoute(host.name, segment.prefix, set())
        exact = not plan.topology.virtual_links
        for name, prefix, owner in (place for place in places if place[2] is not router):
            area = owner.areas[0]
            hops = self.next_hops(router.key, area).get(owner.key)
            if hops:
                yield ExpectedRoute(name, prefix, hops if exact else None)
            elif self._backbone_connects(router, owner, area) and not self._in_hidden_range(area, prefix):
                yield ExpectedRoute(name, prefix, None)
            elif not plan.several_areas or (owner.key, area) not in self._edges:
                yield ExpectedRoute(name, prefix, set())
        yield from self._external_routes(router)

    def _next_hops(self, start: str, area: int) -> dict[str, set[ExpectedNextHop]]:
        """Returns the next hops to each router that `start` reaches inside the area, itself included."""
        if (start, area) not in self._edges:
            return {}
        distances = {start: 0}
        hops: dict[str, set[ExpectedNextHop]] = {start: set()}
        queue = [(0, start)]
        while queue:
            distance, key = heapq.heappop(queue)
            router = self._plan.nodes[key]
            # As a stub router BIRD clears its R-bit, so it is not crossed even as a last resort.
            closed = key != start and router.stub_router and router.daemon == "bird"
            if distance > distances[key] or closed:
                continue
            for cost, near, far in self._edges[key, area]:
                through = {(near.name, far.link_local)} if key == start else hops[key]
                if far.node not in distances or distance + cost < distances[far.node]:
                    distances[far.node], hops[far.node] = distance + cost, set(through)
                    heapq.heappush(queue, (distance + cost, far.node))
                elif distance + cost == distances[far.node]:
                    hops[far.node] |= through
        return hops

    def _backbone_routers(self, start: str, area: int) -> set[str]:
        """Returns the backbone routers that `start` reaches from its area, counting virtual links."""
        plan, found = self._plan, set[str]()
        waiting = [key for key in self.next_hops(start, area) if BACKBONE in plan.nodes[key].areas]
        ends = [
            (plan.node(each.ends[0]), plan.node(each.ends[1]), each.area)
            for each in plan.topology.virtual_links
        ]
        virtual = [(a.key, b.key) for a, b, transit in ends if b.key in self.next_hops(a.key, transit)]
        waiting += [end for a, b in virtual for end in (a, b) if end in self.next_hops(start, area)]
        while waiting:
            if (key := waiting.pop()) not in found:
                found.add(key)
                waiting += self.next_hops(key, BACKBONE).keys() - found
                waiting += [b if a == key else a for a, b in virtual if key in (a, b)]
        return found

    def _backbone_connects(self, router: Node, owner: Node, area: int) -> bool:
        if not self._plan.several_areas:
            return False
        near = BACKBONE if BACKBONE in router.areas else router.areas[0]
        return not self._backbone_of(router.key, near).isdisjoint(self._backbone_of(owner.key, area))

    def _in_hidden_range(self, area: int, prefix: str) -> bool:
        ranges = (
            text for each in self._plan.topology.areas if each.id == area for text in each.hidden_ranges
        )
        return any(text.prefix.covers(Prefix.parse(prefix)) for text in ranges)

    def _external_routes(self, router: Node) -> Iterator[ExpectedRoute]:
        """Only the first and the last prefix of each list are checked."""
        plan, topology = self._plan, self._plan.topology
        special = {each.id for each in topology.areas if each.type != "normal"}
        own = {
            text.prefix for each in topology.externals if each.router == router.name for text in each.prefixes
        }
        for external in topology.externals:
            owner = plan.node(external.router)
            area = next((each for each in owner.areas if each not in special), owner.areas[0])
            reached = owner.key in self.next_hops(router.key, area) or self._backbone_connects(
                router, owner, area
            )
            if owner is router or not reached:
                continue
            listed = [text.prefix for text in external.prefixes[:1] + external.prefixes[-1:]]
            if external.source == "connected":
                links = (plan.segment(port) for port in owner.ports if port in self._with_carrier)
                outside = [
                    Prefix.parse(each.prefix)
                    for each in links
                    if each.prefix and each.link.ends[1] in plan.outside
                ]
                listed = [
                    each for each in outside if not listed or any(prefix.covers(each) for prefix in listed)
                ]
            for prefix in listed if external.source != "static" else ():
                if prefix not in own and not (prefix == DEFAULT_ROUTE and area in special):
                    yield ExpectedRoute(f"{prefix} behind {owner.name}", str(prefix), None)
