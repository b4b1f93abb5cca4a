"""Widest-shortest path (qosr 5.2): the fewest hops that carry the request, and of those the widest."""

from msgspec.structs import replace

from qosd.paths.algorithm import Algorithm, FirstHops, path_list
from qosd.paths.constraints import broken
from qosd.paths.graph import Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import best_path, widest_path
from qosd.paths.stored_tables import StoredTables
from qosd.paths.widest_table import WidestTable

_NEARLY = 0.75


class WidestShortest(Algorithm):
    """This is loop-free hop by hop: on any of the equal paths, the next router is one hop nearer."""

    has_tables = True

    def look_up(self, tables: StoredTables, target: int, request: Request) -> Path | None:
        return tables.get(WidestTable).path(target, request.bandwidth)

    def minimises(self, request: Request) -> str:
        return "hops"

    def with_near_ties(self) -> Algorithm:
        return _NearlyWidestShortest(self.name)

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        path = WidestTable(graph, source, Request(hops=request.hops)).path(target)
        if path is None or not broken(graph, path, request):
            return path_list(path)
        shortest = best_path(graph, source, target, request, graph.hops)
        if shortest is None:
            return []
        return path_list(widest_path(graph, source, target, replace(request, hops=graph.hop_count(shortest))))

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        table = WidestTable(graph, source, Request(hops=request.hops))
        return [table.first_hops(vertex) for vertex in range(len(graph))]


class _NearlyWidestShortest(WidestShortest):
    """A trickle of other traffic on one of two equal paths must not put the whole class on the other."""

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        return WidestTable(graph, source, Request(hops=request.hops)).nearly_widest(_NEARLY)
