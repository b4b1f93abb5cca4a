"""RFC 2676 appendix C: a fewest-hops tree for each of a few quantised bandwidths."""

from msgspec.structs import replace

from qosd.base.units import Rate
from qosd.paths.algorithm import Algorithm, FirstHops, path_list
from qosd.paths.constraints import prune
from qosd.paths.dijkstra import lightest_paths
from qosd.paths.graph import Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import best_path


class QuantisedClasses(Algorithm):
    """Takes a higher class's path only if it has no more hops, which keeps forwarding loop-free."""

    options = ("bands",)

    def per_path(self, request: Request) -> Request:
        return replace(request, bandwidth=_classes(request)[-1])

    def minimises(self, request: Request) -> str:
        return "hops"

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        requests = (replace(request, bandwidth=each) for each in _classes(request))
        paths = (best_path(graph, source, target, each, graph.hops) for each in requests)
        return path_list(min(filter(None, paths), key=graph.hop_count, default=None))

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        graphs = (prune(graph, Request(bandwidth=each)) for each in _classes(request))
        trees = [lightest_paths(each, source, graph.hops) for each in graphs]
        first_hops: FirstHops = []
        for vertex, hops in enumerate(trees[-1].distance):
            widest = next(tree for tree in trees if tree.distance[vertex] == hops)
            first_hops.append(widest.first_hops[vertex] if hops <= (request.hops or hops) else ())
        return first_hops


def _classes(request: Request) -> list[Rate]:
    """Returns the classes that can carry `request`, highest first. A rate above them all is its own class."""
    enough = {each for each in request.bands if each >= request.bandwidth}
    return sorted(enough, reverse=True) or [request.bandwidth]
