"""The tables that algorithms compute ahead of any request, for one source and one state of the links."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from qosd.paths.graph import Graph

T = TypeVar("T")

_MAX_TABLES = 8  # Each choice of CCPF's bands has a table, and whoever asks chooses them.


class StoredTables:
    """Builds a table when it is first asked for. A successor builds the same ones at once."""

    def __init__(self, graph: Graph, source: int, predecessor: "StoredTables | None" = None) -> None:
        self.graph, self.source = graph, source
        self._tables: dict[tuple[Callable[..., Any], tuple[Hashable, ...]], object] = {}
        for build, options in predecessor._tables if predecessor else ():
            self.get(build, *options)

    def get(self, build: Callable[..., T], *options: Hashable) -> T:
        """Returns `build(graph, source, *options)`."""
        if (build, options) not in self._tables:
            if len(self._tables) == _MAX_TABLES:
                del self._tables[next(iter(self._tables))]
            self._tables[build, options] = build(self.graph, self.source, *options)
        return cast("T", self._tables[build, options])
