"""The interface of a path algorithm, and the rule for when one may route a traffic class.

A class is forwarded hop by hop: each router decides alone, and does not know where a packet has been. That is
loop-free when all routers prune the same links, and then follow a metric that every hop strictly lowers. A
path-wide bound holds only if it is on that metric, because otherwise a later router may spend again what an
earlier one has already used.
"""

from typing import ClassVar, NamedTuple

from qosd.base.errors import UserError
from qosd.paths.constraints import PATH_BOUNDS, Weight, asked, broken, prune
from qosd.paths.dijkstra import lightest_paths
from qosd.paths.graph import FirstHop, Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import SearchLimitError, best_path
from qosd.paths.stored_tables import StoredTables

FirstHops = list[tuple[FirstHop, ...]]
"""The list gives, for each vertex, the first hops of all its equal-cost paths."""

OPTIONS = {
    "bands": "ccpf and rfc2676-classes",
    "service": "ccpf",
    "weights": "hybrid",
    "max_paths": "xue",
    "path_bandwidth": "xue",
}
EXPLICIT_INSTEAD = "or ask for an explicit path, with [[path]] or qosd path add"
_KEEPS_BOUND = {
    "delay": "qos-bf with no other path-wide bound, or link_delay",
    "hops": "wsp with no other path-wide bound",
    "loss": "hybrid with every weight but loss set to 0 and no other path-wide bound",
    "price": "hybrid with every weight but price set to 0 and no other path-wide bound",
    "jitter": "avoid_colours or avoid_media to keep off the links that have jitter",
}


class SearchResult(NamedTuple):
    paths: list[Path]
    cut_short: bool = False
    """True means that the exact search reached its work limit, and the paths are H_MCOP's."""


class Algorithm:
    """The base of all path algorithms: constrained SPF (CSPF), by default on hop count.

    A subclass overrides `weight`, or else `search` and `search_all`. All three receive the graph without the
    links that fail a per-link constraint.
    """

    options: ClassVar[tuple[str, ...]] = ()
    has_tables: ClassVar[bool] = False
    """An algorithm that can answer from pre-computed tables sets this, and overrides `look_up`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def paths(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        """Returns the paths that meet `request`: none, one, or several that share its bandwidth."""
        return self.answer(graph, source, target, request).paths

    def answer(self, graph: Graph, source: int, target: int, request: Request) -> SearchResult:
        if error := self.option_error(request):
            raise UserError(error)
        if source == target:
            return SearchResult([Path(())])
        each_path = self.per_path(request)
        graph = prune(graph, each_path)
        try:
            return SearchResult(self.search(graph, source, target, request))
        except SearchLimitError:
            from qosd.paths.h_mcop import h_mcop

            fallback = h_mcop(prune(graph, request), source, target, request)
            return SearchResult(path_list(fallback), cut_short=True)

    def stored_path(self, tables: StoredTables, target: int, request: Request) -> Path | None:
        """Returns a path as good as `paths` would, or None if the tables cannot tell.

        They are built over all links, so their best path is the best of those that fit, if it fits itself.
        """
        if target == tables.source or self.option_error(request):
            return None
        path = self.look_up(tables, target, request)
        return path if path and not broken(tables.graph, path, self.per_path(request)) else None

    def look_up(self, tables: StoredTables, target: int, request: Request) -> Path | None:
        return None

    def class_refusal(self, request: Request) -> str | None:
        """Returns why routers cannot forward by this algorithm hop by hop, or None if they can."""
        if error := self.option_error(request):
            return error
        for bound in asked(request, PATH_BOUNDS):
            if bound != self.minimises(request):
                return (
                    f"{self.name} cannot keep a class within a bound on {bound}: each router chooses afresh, "
                    f"without knowing how much of it a packet has used; use {_KEEPS_BOUND[bound]}"
                    f"; {EXPLICIT_INSTEAD}"
                )
        return None

    def first_hops(self, graph: Graph, source: int, request: Request) -> FirstHops:
        """Computes a class's routes at `source`. A vertex without a feasible path gets no first hops."""
        if refusal := self.class_refusal(request):
            raise UserError(refusal)
        return self.search_all(prune(graph, self.per_path(request)), source, request)

    def with_near_ties(self) -> "Algorithm":
        """Returns a variant whose `first_hops` also has the paths that are nearly as good, if any."""
        return self

    def per_path(self, request: Request) -> Request:
        """Returns the constraints that this algorithm puts on each single path, given `request`."""
        return request

    def minimises(self, request: Request) -> str | None:
        """Returns the path-wide metric that this algorithm minimises first, if there is one."""
        return None

    def weight(self, graph: Graph, request: Request) -> Weight:
        """Returns the link weight whose sum is minimised. It must be positive on every hop."""
        return graph.hops

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        return path_list(best_path(graph, source, target, request, self.weight(graph, request)))

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        """Returns the first hops to every vertex, for hop-by-hop forwarding."""
        tree = lightest_paths(graph, source, self.weight(graph, request))
        if not asked(request, PATH_BOUNDS):
            return tree.first_hops
        # The bound is on the metric that is minimised, so it is enough to check one of the equal paths.
        return [
            hops if (path := tree.path(vertex)) and not broken(graph, path, request) else ()
            for vertex, hops in enumerate(tree.first_hops)
        ]

    def option_error(self, request: Request) -> str | None:
        """Returns an error message if `request` sets an option of another algorithm."""
        for option in asked(request, tuple(OPTIONS)):
            if option not in self.options:
                return f"{option} is an option of {OPTIONS[option]}, and means nothing to {self.name}"
        return None


def path_list(path: Path | None) -> list[Path]:
    return [] if path is None else [path]
