"""What every path algorithm offers, and when one may drive a traffic class.

A class is forwarded hop by hop: each router decides alone, and knows nothing of the way that a packet has
come. That is safe when all prune the same links, and then follow a metric that every hop strictly lowers.
A path-wide bound survives only if it is on that very metric, since otherwise a later router may spend again
what an earlier one has already used.
"""

from typing import ClassVar, NamedTuple

from qosd.base.errors import UserError
from qosd.paths.constraints import PATH_BOUNDS, Weight, asked, broken, prune
from qosd.paths.dijkstra import lightest_paths
from qosd.paths.graph import FirstHop, Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import SearchLimitError, best_path

FirstHops = list[tuple[FirstHop, ...]]
"""For each vertex, how all its equal paths leave the source."""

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


class Answer(NamedTuple):
    paths: list[Path]
    cut_short: bool = False
    """The exact search reached its work limit, so the paths are H_MCOP's."""


class Algorithm:
    """A subclass overrides `weight`, or else `search` and `spread`. All three get the pruned graph."""

    options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, name: str) -> None:
        self.name = name

    def paths(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        """Paths that meet `request`: none, one, or several that share its bandwidth."""
        return self.answer(graph, source, target, request).paths

    def answer(self, graph: Graph, source: int, target: int, request: Request) -> Answer:
        if mistake := self.foreign_option(request):
            raise UserError(mistake)
        if source == target:
            return Answer([Path(())])
        each_path = self.per_path(request)
        graph = prune(graph, each_path)
        try:
            return Answer(self.search(graph, source, target, request))
        except SearchLimitError:
            from qosd.paths.h_mcop import h_mcop

            return Answer(listed(h_mcop(prune(graph, request), source, target, request)), cut_short=True)

    def class_refusal(self, request: Request) -> str | None:
        """Why routers cannot forward by this algorithm hop by hop; None when they can."""
        if mistake := self.foreign_option(request):
            return mistake
        for bound in asked(request, PATH_BOUNDS):
            if bound != self.minimises(request):
                return (
                    f"{self.name} cannot keep a class within a bound on {bound}: each router chooses afresh, "
                    f"without knowing how much of it a packet has used; use {_KEEPS_BOUND[bound]}"
                    f"; {EXPLICIT_INSTEAD}"
                )
        return None

    def first_hops(self, graph: Graph, source: int, request: Request) -> FirstHops:
        """A class's routes at `source`. A vertex to which nothing fits has none."""
        if refusal := self.class_refusal(request):
            raise UserError(refusal)
        return self.spread(prune(graph, self.per_path(request)), source, request)

    def per_path(self, request: Request) -> Request:
        """What this algorithm demands of each single path, given `request`."""
        return request

    def minimises(self, request: Request) -> str | None:
        """The path-wide metric, if any, that this algorithm keeps least before all else."""
        return None

    def weight(self, graph: Graph, request: Request) -> Weight:
        """What a path should have least of. It must be positive on every hop."""
        return graph.hops

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        return listed(best_path(graph, source, target, request, self.weight(graph, request)))

    def spread(self, graph: Graph, source: int, request: Request) -> FirstHops:
        tree = lightest_paths(graph, source, self.weight(graph, request))
        if not asked(request, PATH_BOUNDS):
            return tree.first_hops
        # The bound is on the metric that is minimised, so one of the equal paths speaks for all.
        return [
            hops if (path := tree.path(vertex)) and not broken(graph, path, request) else ()
            for vertex, hops in enumerate(tree.first_hops)
        ]

    def foreign_option(self, request: Request) -> str | None:
        for option in asked(request, tuple(OPTIONS)):
            if option not in self.options:
                return f"{option} is an option of {OPTIONS[option]}, and means nothing to {self.name}"
        return None


def listed(path: Path | None) -> list[Path]:
    return [] if path is None else [path]
