"""An area as arrays: its links, its reported traffic, and the load that a plan would put on each link.

An *arc* leads from one router to another. A *port* is the interface that it leaves by, which the arcs into a
LAN share. Loads, capacities and prices belong to ports.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from packets.qos_lsa import DemandsTlv, Hop, LoadTlv, QosLsa
from qosd.lsp.balance.problem import WHOLE, DemandKey, Plan, Problem, Segment
from qosd.paths.graph import UNLIMITED, Link

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]

_MOST_HOPS = 48  # This leaves room for a backup within the usual hop limit of 64.


class Outcome(NamedTuple):
    peak: float
    excess: float
    """The links are offered this many bit/s beyond their capacity, in all."""
    length: float
    """This is the sum of load times OSPF cost."""


class ShortestPaths:
    """The lightest paths between all routers, over some arcs. Of parallel arcs the lightest is used."""

    def __init__(self, arcs: list[Link], weights: Floats, routers: int) -> None:
        order = np.argsort(-weights, kind="stable").tolist()
        chosen = {(arcs[n].source, arcs[n].target): n for n in order}
        self._arcs = {ends: arcs[n] for ends, n in chosen.items()}
        ends = np.array(list(chosen), dtype=np.int32).reshape(-1, 2).T
        graph = sparse.csr_array((weights[list(chosen.values())], tuple(ends)), shape=(routers, routers))
        self.distance: Floats
        self.distance, self._previous = dijkstra(graph, return_predecessors=True)

    def arcs(self, source: int, target: int) -> list[Link]:
        found, previous = [], self._previous[source]
        while target != source:
            found.append(self._arcs[previous.item(target), target])
            target = found[-1].source
        return found[::-1]

    def hop_counts(self) -> Ints:
        rows = np.arange(len(self._previous))[:, None]
        at, counts = self._previous, np.zeros(self._previous.shape, dtype=np.int64)
        while (on_the_way := at >= 0).any():
            counts += on_the_way
            at = np.where(on_the_way, self._previous[rows, np.maximum(at, 0)], -1)
        return counts


class AreaModel:
    """Routers are numbered by their position in the problem, and ports in order of appearance."""

    def __init__(self, problem: Problem) -> None:
        self.routers = ids = problem.routers
        self.position = {router: n for n, router in enumerate(ids)}
        by_port = {(ids[link.source], link.port): link for link in problem.links}
        self.ports = {port: n for n, port in enumerate(by_port)}
        self.cost: Floats = np.array([link.cost for link in by_port.values()], dtype=np.float64)
        self.capacity: Floats = np.full(len(by_port), np.inf)
        """It is infinite for a port whose router does not report."""
        self.measured: Floats = np.zeros(len(by_port))
        self.rates: dict[DemandKey, float] = {}
        for router, bodies in problem.reports.items():
            for tlv in (tlv for body in bodies for tlv in QosLsa.decode(body).tlvs):
                if isinstance(tlv, DemandsTlv):
                    for each in tlv.demands:
                        if each.rate and each.egress != router and each.egress in self.position:
                            self.rates[DemandKey(router, each.egress, tlv.dscp, tlv.whole_path)] = each.rate
                elif isinstance(tlv, LoadTlv):
                    link = by_port.get((router, tlv.interface_id))
                    if link and 0 < link.capacity < UNLIMITED:
                        self.capacity[self.port(link)] = link.capacity
                        self.measured[self.port(link)] = tlv.load
        self._members = set() if problem.strict_rpf else set(problem.reports)
        self._colours = problem.settings.colours
        self.most_hops = problem.settings.hops or _MOST_HOPS
        self.arcs = self.usable(problem.links)
        """Segments may use these."""
        self._by_hops = self.by_hops(self.arcs)
        self._route_by_ospf(problem)
        self.rates = {key: rate for key, rate in self.rates.items() if self._reaches[self.ends(key)[::-1]]}

    def port(self, arc: Link) -> int:
        return self.ports[self.routers[arc.source], arc.port]

    def ends(self, key: DemandKey) -> tuple[int, int]:
        return self.position[key.ingress], self.position[key.egress]

    def usable(self, arcs: Iterable[Link]) -> list[Link]:
        return [
            arc
            for arc in arcs
            if self.capacity[self.port(arc)] < np.inf
            and self.routers[arc.target] in self._members
            and not (self._colours and arc.colours.isdisjoint(self._colours))
        ]

    def by_hops(self, arcs: list[Link]) -> dict[tuple[Hop, int], Link]:
        """Indexes arcs by the hop that leaves on them, and the next router."""
        return {(Hop(self.routers[arc.source], arc.port), self.routers[arc.target]): arc for arc in arcs}

    def segment(self, arcs: list[Link]) -> Segment:
        hops = (Hop(self.routers[arc.source], arc.port) for arc in arcs)
        return (*hops, Hop(self.routers[arcs[-1].target], 0))

    def may_release(self, source: int, target: int) -> NDArray[np.bool_]:
        """Marks the routers at which a segment may hand the demand to ordinary routing.

        Links that nobody reports must get the same traffic as from the ingress, or none. So they are never
        worse off, and traffic that comes back from a stock router is always nearer to its egress.
        """
        exits = self._exits[target]
        allowed: NDArray[np.bool_] = self._reaches[target] & ((exits == 0) | (exits == exits[source]))
        return allowed

    def is_valid(self, key: DemandKey, segment: Segment) -> bool:
        if not all((hop, onward.router) in self._by_hops for hop, onward in pairwise(segment)):
            return False
        (source, target), release = self.ends(key), self.position[segment[-1].router]
        if len(segment) - 1 + self.ospf_hops[target, release] > self.most_hops:
            return False
        return release == target or (not key.whole_path and self.may_release(source, target)[release])

    def shares(self, key: DemandKey, segment: Segment) -> Floats:
        """Returns each port's share of what takes the segment. The empty segment is ordinary routing."""
        release = self.position[segment[-1].router if segment else key.ingress]
        row = self.position[key.egress] * len(self.routers) + release
        entries = slice(*self.ospf.indptr[row : row + 2])
        shares = np.zeros(len(self.ports))
        shares[self.ospf.indices[entries]] = self.ospf.data[entries]
        for hop in segment[:-1]:
            shares[self.ports[hop.router, hop.interface_id]] += 1
        return shares

    def loads(self, plan: Plan) -> Floats:
        """The plan must have only valid segments, and only demands that are in `rates`."""
        routed = np.zeros(self.ospf.shape[0])
        loads = np.zeros(len(self.ports))
        count = len(self.routers)
        for key, rate in self.rates.items():
            source, target = self.ends(key)
            routed[target * count + source] += rate
            for segment, parts in plan.get(key, {}).items():
                moved = rate * parts / WHOLE
                routed[target * count + source] -= moved
                routed[target * count + self.position[segment[-1].router]] += moved
                for hop in segment[:-1]:
                    loads[self.ports[hop.router, hop.interface_id]] += moved
        loads += self.ospf.T @ routed
        return loads

    def outcome(self, loads: Floats) -> Outcome:
        peak = (loads / self.capacity).max(initial=0)
        return Outcome(
            float(peak), float(np.maximum(loads - self.capacity, 0).sum()), float(loads @ self.cost)
        )

    def _route_by_ospf(self, problem: Problem) -> None:
        """Works out where ECMP takes each router's traffic for each egress, as far as a stock router."""
        count, links = len(self.routers), problem.links
        costs = np.array([link.cost for link in links], dtype=np.float64)
        distance = ShortestPaths(links, costs, count).distance
        leaving: list[list[tuple[int, int, int]]] = [[] for _ in range(count)]
        for link in links:
            leaving[link.source].append((link.target, link.cost, self.port(link)))
        stock = [router not in problem.label_switching for router in self.routers]
        # Sums of these marks tell apart the ways in which traffic can cross ports that nobody reports.
        marks = np.random.default_rng(0).uniform(1, 2, len(self.ports))
        blocks = []
        self._reaches = np.isfinite(distance.T)
        self._exits: Floats = np.zeros((count, count))
        self.ospf_hops: Ints = np.zeros((count, count), dtype=np.int64)
        for target in range(count):
            shares, left = np.zeros((count, len(self.ports))), distance[:, target].tolist()
            unknown, hops = np.isinf(self.capacity), [0] * count
            for router in sorted(range(count), key=left.__getitem__)[1 : self._reaches[target].sum()]:
                onward = [
                    (far, port) for far, cost, port in leaving[router] if cost + left[far] == left[router]
                ]
                for far, port in onward:
                    shares[router, port] += 1
                    hops[router] = max(hops[router], hops[far] + 1)
                    if not stock[far]:
                        shares[router] += shares[far]
                    elif far != target:
                        unknown[port] = True
                shares[router] /= len(onward)
            self._exits[target], self.ospf_hops[target] = (shares @ (marks * unknown)).round(9), hops
            blocks.append(sparse.csr_array(shares))
        self.ospf = sparse.vstack(blocks, format="csr")
        """The row `egress * routers + router` has each port's share of that router's traffic."""
