"""QoS-BF, as ccpf section 3 describes it: least delay under bounds on bandwidth and hops, by Bellman-Ford."""

from qosd.paths.algorithm import Algorithm, path_list
from qosd.paths.constraints import Weight, broken, measure, nanoseconds
from qosd.paths.dijkstra import then_hops
from qosd.paths.graph import Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import PartialPath, path_of

_Reached = dict[int, tuple[int, PartialPath]]


class QosBellmanFord(Algorithm):
    """Finds the least-delay path. A class has no hop bound, so it uses Dijkstra, which keeps equal paths."""

    def minimises(self, request: Request) -> str:
        return "delay"

    def weight(self, graph: Graph, request: Request) -> Weight:
        return then_hops(graph, measure(graph, "delay"))

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        best = fastest_within(graph, source, request.hops or len(graph))
        path = path_of(best[target][1]) if target in best else None
        if path is None or not broken(graph, path, request):
            return path_list(path)
        return super().search(graph, source, target, request)


def fastest_within(graph: Graph, source: int, most_hops: int) -> _Reached:
    """Returns the least delay in nanoseconds to each vertex within `most_hops`, with its path."""
    best: _Reached = {source: (0, None)}

    def relax(changed: _Reached, hops: int) -> _Reached:
        improved: _Reached = {}
        for vertex, (delay, partial) in changed.items():
            for link in graph.links[vertex]:
                total = delay + nanoseconds(link.delay)
                if (link.target not in best or total < best[link.target][0]) and graph.hops(link) == hops:
                    best[link.target] = improved[link.target] = (total, (link, partial))
        return improved

    changed = dict(best)
    for hops in range(most_hops + 1):
        if hops and not (changed := relax(changed, 1)):
            break
        latest = changed
        while latest := relax(latest, 0):
            changed |= latest
    return best
