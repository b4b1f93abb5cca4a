"""Shortest-widest path (a baseline of spider): the widest bottleneck, and of those the fewest hops."""

from qosd.paths.algorithm import Algorithm, FirstHops, path_list
from qosd.paths.constraints import broken
from qosd.paths.graph import Graph, Path
from qosd.paths.request import Request
from qosd.paths.search import widest_path
from qosd.paths.stored_tables import StoredTables
from qosd.paths.widest_table import WidestTable


class ShortestWidest(Algorithm):
    """This is loop-free hop by hop: the next router has a wider path, or one as wide with fewer hops.

    It may take that wider path however long it is, so a bound on hops does not hold.
    """

    has_tables = True

    def look_up(self, tables: StoredTables, target: int, request: Request) -> Path | None:
        return _widest(tables.get(WidestTable), target)

    def search(self, graph: Graph, source: int, target: int, request: Request) -> list[Path]:
        path = _widest(WidestTable(graph, source, Request(hops=request.hops)), target)
        if path is None or not broken(graph, path, request):
            return path_list(path)
        return path_list(widest_path(graph, source, target, request))

    def search_all(self, graph: Graph, source: int, request: Request) -> FirstHops:
        table = WidestTable(graph, source)
        return [rows[-1][2] if rows else () for rows in map(table.rows, range(len(graph)))]


def _widest(table: WidestTable, target: int) -> Path | None:
    rows = table.rows(target)
    return table.path(target, rows[-1][1]) if rows else None
