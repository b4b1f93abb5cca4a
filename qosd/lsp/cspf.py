"""Constrained shortest path first (CSPF): computes a path's explicit routes from the TE database."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

from qosd.base.errors import PluginError, UserError
from qosd.base.log import EventLog
from qosd.base.units import format_rate
from qosd.config.lsp import MAX_HOPS, PathSettings
from qosd.lsp.te_database import ExplicitRoute, LinkId, Refusals, TeDatabase, links_of
from qosd.paths.constraints import broken
from qosd.paths.describe import demand, plain
from qosd.paths.explain import explain
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.paths.registry import find_algorithm
from qosd.qos.link_state import NO_VIRTUAL_LINKS


class Cspf:
    """One computation for one path. Its methods raise UserError with the reason when nothing fits."""

    def __init__(
        self,
        ted: TeDatabase,
        path: PathSettings,
        held: Mapping[LinkId, int],
        refusals: Refusals,
        log: EventLog,
    ) -> None:
        """`held` is the bandwidth that the path has already reserved on each link, and may reuse."""
        self.ted = ted
        self.path = path
        self.request = path.request
        self.egress = ted.egress(path.selector.destination)
        self._held = held
        self._refusals = refusals
        self._log = log

    def graphs(self) -> Iterator[Graph]:
        """Yields ever more optimistic graphs. Load steers the choice, but only a hop's refusal is final."""
        ted, held = self.ted, self._held
        yield ted.available_graph(held, self._refusals)
        if self.path.guaranteed:
            yield ted.graph(lambda link: ted.unreserved(link, held.get(ted.link_id(link), 0)), self._refusals)
        yield ted.graph(ted.reservable, self._refusals)

    def routes(self) -> tuple[ExplicitRoute, ...]:
        if routes := self._stored_routes() or self._search(lambda _: True):
            return routes
        raise UserError(self.explain_no_route())

    def explain_no_route(self) -> str:
        *_, graph = self.graphs()
        algorithm = "wsp" if self.path.algorithm == "spider" else self.path.algorithm
        answer = explain(graph, self.ted.source, self.egress, algorithm, self.request)
        reason = str(answer.get("reason", f"No path has fewer than {MAX_HOPS} hops."))
        reason += NO_VIRTUAL_LINKS if self.ted.topology.virtual_links else ""
        left_out = [
            graph.names[each]
            for each in self.ted.topology.area_graph_of(self.egress).routers.values()
            if not self.ted.planes(each)
        ]
        return reason + (f" These routers take no explicit paths: {', '.join(left_out)}." if left_out else "")

    def along(self, via: tuple[int, ...]) -> ExplicitRoute:
        ted = self.ted
        listed = [ted.vertex(router, self.egress) for router in via]
        vertices = [ted.source, *(each for each in listed if each != ted.source)]
        if vertices[-1] not in ted.attached(self.path.selector.destination):
            vertices.append(self.egress)
        names = ted.topology.graph.names
        if len(set(vertices)) < len(vertices):
            raise UserError(f"the hops lead on past {names[self.egress]}, where the path ends")
        for vertex in vertices:
            if not ted.planes(vertex):
                raise UserError(f"{names[vertex]} does not take explicit paths")
        for graph in self.graphs():
            path = Path(tuple(link for a, b in pairwise(vertices) for link in _widest_step(graph, a, b)))
            if not (faults := broken(graph, path, self.request)):
                return ted.route(path, self.request.bandwidth)
        lacks = " or ".join(demand(name, plain(getattr(self.request, name))) for name in faults)
        most = f"; it can give {format_rate(path.bandwidth)}" if "bandwidth" in faults else ""
        raise UserError(f"{' > '.join(names[each] for each in vertices)} does not have {lacks}{most}")

    def backup(self, working: ExplicitRoute, *, listed: bool) -> ExplicitRoute:
        """Returns a route that is node-disjoint from `working` if possible, and otherwise link-disjoint."""
        taken = set(links_of(working.hops))
        if listed and self.path.backup_via:
            route = self.along(self.path.backup_via)
            if taken.intersection(links_of(route.hops)):
                raise UserError("backup_via shares a link with the working route")
            return route
        ted, base = self.ted, self.ted.topology.graph
        vertices = [ted.vertex(hop.router, self.egress) for hop in working.hops]
        used = [link for each in vertices for link in base.links[each] if ted.link_id(link) in taken]
        lans = {link.target for link in used if base.kinds[link.target] is Kind.NETWORK}
        forwards = {(link.source, link.target, link.port) for link in used}
        backwards = {(link.target, link.source) for link in used}

        def avoiding(excluded: set[int]) -> Callable[[Link], bool]:
            return lambda link: (
                link.target not in excluded
                and (link.source, link.target, link.port) not in forwards
                and (link.source, link.target) not in backwards
            )

        for excluded in (lans.union(vertices[1:-1]), lans):
            if routes := self._search(avoiding(excluded)):
                return routes[0]
        raise UserError("no backup route fits that shares no link with the working route")

    def _stored_routes(self) -> tuple[ExplicitRoute, ...]:
        """The stored tables know nothing of a path's own reservations, or of the links that refused it."""
        ted, request = self.ted, self.request
        if self._refusals or any(self._held.values()):
            return ()
        path = ted.precomputation.path(self.path.algorithm, self.egress, request)
        fits = path and ted.topology.graph.hop_count(path) < MAX_HOPS
        return ted.split_bandwidth([path], request.bandwidth) if path and fits else ()

    def _search(self, keep: Callable[[Link], bool]) -> tuple[ExplicitRoute, ...]:
        algorithm, request, source = self.path.algorithm, self.request, self.ted.source
        for graph in self.graphs():
            try:
                paths = find_algorithm(algorithm).paths(graph.where(keep), source, self.egress, request)
            except PluginError as error:
                self._log.count_fault("paths.algorithm_failures", "explicit paths", error.with_cause, "error")
                raise
            if paths and all(graph.hop_count(each) < MAX_HOPS for each in paths):
                return self.ted.split_bandwidth(paths, request.bandwidth)
        return ()


def _widest_step(graph: Graph, a: int, b: int) -> tuple[Link, ...]:
    """Returns the widest link or LAN crossing between two adjacent routers."""
    steps: list[tuple[Link, ...]] = [(link,) for link in graph.links[a] if link.target == b]
    for link in graph.links[a]:
        if graph.kinds[link.target] is Kind.NETWORK:
            steps += [(link, off) for off in graph.links[link.target] if off.target == b]
    if not steps:
        raise UserError(f"no working link leads from {graph.names[a]} to {graph.names[b]}")
    return max(steps, key=lambda step: step[0].free)
