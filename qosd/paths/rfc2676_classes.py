"""RFC 2676 appendix C: a fewest-hops tree for each of a few quantised bandwidths."""

from msgspec.structs import replace

from qosd.base.units import Rate
from qosd.paths.algorithm import Algorithm, FirstHops, listed
from qosd.paths.constraints import prune
from qosd.paths.dijkstra import lightest_paths
from qosd.paths.graph import Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import best_path


class QuantisedClasses(Algorithm):
    """A higher class's path is taken when it has no more hops, so every hop still leads one nearer."""

    options = ("bands",)

    def per_path(self, request: Request) -> Request:
        return replace(request, bandwidth=_classes(request)[-1])

    def minimises(self, request: Request) -> str:
        return "hops"

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        requests = (replace(request, bandwidth=each) for each in _classes(request))
        paths = (best_path(graph, source, target, each, graph.hops) for each in requests)
        return listed(min(filter(None, paths), key=graph.hop_count, default=None))

    def spread(self, graph: Graph, source: int, request: Request) -> FirstHops:
        graphs = (prune(graph, Request(bandwidth=each)) for each in _classes(request))
        trees = [lightest_paths(each, source, graph.hops) for each in graphs]
        first_hops: FirstHops = []
        for vertex, hops in enumerate(trees[-1].distance):
            widest = next(tree for tree in trees if tree.distance[vertex] == hops)
            first_hops.append(widest.first_hops[vertex] if hops <= (request.hops or hops) else ())
        return first_hops


def _classes(request: Request) -> list[Rate]:
    """The classes that can carry `request`, highest first. Above them all, it is a class of its own."""
    enough = {each for each in request.bands if each >= request.bandwidth}
    return sorted(enough, reverse=True) or [request.bandwidth]
