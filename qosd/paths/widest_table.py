"""The pre-computed QoS routing table: destinations by hop counts, with the widest bandwidth of each.

This is the Bellman-Ford of qosr section 5 and RFC 2676 appendix A, except that it follows each first hop
separately. With one entry per vertex, the narrower of two paths to a router is forgotten, although both are
equal for whatever lies behind a still narrower link.
"""

from collections import defaultdict
from functools import cached_property
from itertools import count

from qosd.paths.constraints import UNCONSTRAINED, prune
from qosd.paths.graph import UNLIMITED, FirstHop, Graph, Kind, Link, Path
from qosd.paths.request import Request

WidestRow = tuple[int, int, tuple[FirstHop, ...]]
"""A row holds a hop count, the widest bandwidth within it, and the first hops of all such paths."""

_Widths = dict[int, int]
_Branch = tuple[tuple[FirstHop, ...], _Widths]
"""A branch holds first hops, and their bandwidth to each vertex where they beat all shorter paths."""


class WidestTable:
    """Holds the widest bandwidth from one source to each vertex, for each hop count.

    Links that fail a per-link constraint of `request` are pruned first. Its `hops` is the paper's H.
    """

    def __init__(self, graph: Graph, source: int, request: Request = UNCONSTRAINED) -> None:
        self._graph = graph = prune(graph, request)
        self._source = source
        self._rows: list[list[WidestRow]] = [[] for _ in range(len(graph))]
        self._widest = [-1] * len(graph)
        self._columns: list[tuple[int, list[_Branch]]] = []
        self._record(0, [((), {source: UNLIMITED})])
        self._to_stubs: dict[int, list[Link]] = {}
        self._onward = list(graph.links)
        self._networks = {vertex for vertex, kind in enumerate(graph.kinds) if kind is Kind.NETWORK}
        if Kind.STUB in graph.kinds:
            self._set_stubs_aside()
        self._add_stubs(self._add_routers_and_networks(request.hops))

    def rows(self, vertex: int) -> list[WidestRow]:
        """Returns a row for each hop count at which the bandwidth to `vertex` improves."""
        return self._rows[vertex]

    def first_hops(self, vertex: int, bandwidth: int = 0) -> tuple[FirstHop, ...]:
        """Returns the first hops of all widest-shortest paths with `bandwidth` (HR-NextHop, qosr 5.8)."""
        row = self._row(vertex, bandwidth)
        return row[2] if row else ()

    def nearly_widest(self, share: float) -> list[tuple[FirstHop, ...]]:
        """Returns each vertex's first hops on the shortest paths that have `share` of the best width."""
        found: list[tuple[FirstHop, ...]] = [()] * len(self._rows)
        for hops, branches in self._columns:
            for first, widths in branches:
                for vertex, width in widths.items():
                    fewest, widest, _ = self._rows[vertex][0]
                    if hops == fewest and width >= share * widest:
                        found[vertex] += first
        return found

    def path(self, vertex: int, bandwidth: int = 0) -> Path | None:
        """Traces one widest-shortest path back from `vertex` (ER-Path, qosr 5.8; RFC 2676 appendix D)."""
        row = self._row(vertex, bandwidth)
        if row is None:
            return None
        hops, width, _ = row
        links: list[Link] = []
        while vertex != self._source:
            link = next(link for link in self._arriving[vertex] if self._ends_path(link, hops, width))
            links.append(link)
            vertex, hops = link.source, hops - self._graph.hops(link)
        return Path(tuple(reversed(links)))

    def _row(self, vertex: int, bandwidth: int) -> WidestRow | None:
        return next((row for row in self._rows[vertex] if row[1] >= bandwidth), None)

    @cached_property
    def _arriving(self) -> list[list[Link]]:
        return self._graph.arriving()

    def _ends_path(self, link: Link, hops: int, width: int) -> bool:
        before = self._row(link.source, width)
        return link.free >= width and before is not None and before[0] + self._graph.hops(link) == hops

    def _set_stubs_aside(self) -> None:
        stubs = {vertex for vertex, kind in enumerate(self._graph.kinds) if kind is Kind.STUB}
        for vertex, leaving in enumerate(self._graph.links):
            if to_stubs := [link for link in leaving if link.target in stubs]:
                self._to_stubs[vertex] = to_stubs
                self._onward[vertex] = [link for link in leaving if link.target not in stubs]

    def _add_routers_and_networks(self, most_hops: int | None) -> list[list[_Branch]]:
        """Fills the table one hop count at a time, and returns the branches of each."""
        starting = self._first_branches()
        columns: list[list[_Branch]] = []
        branches: list[_Branch] = []
        for hops in count() if most_hops is None else range(most_hops + 1):
            extended = [(first, self._one_hop_on(widths)) for first, widths in branches]
            branches = [branch for branch in extended if branch[1]] + starting.pop(hops, [])
            if not branches and not starting:
                break
            self._record(hops, branches)
            columns.append(branches)
        return columns

    def _first_branches(self) -> dict[int, list[_Branch]]:
        """Returns the branches that leave the source, by hop count. Parallel links of one width share one."""
        alike: defaultdict[tuple[int, int, int], list[FirstHop]] = defaultdict(list)
        for link in self._onward[self._source]:
            hops, onto_lan = self._graph.hops(link), link.target in self._networks
            alike[hops, link.target, link.free].append(FirstHop(link, None if onto_lan else link.target))
            for off_lan in self._onward[link.target] if onto_lan else ():
                router = off_lan.target
                alike[hops, router, min(link.free, off_lan.free)].append(FirstHop(link, router))
        first_branches: dict[int, list[_Branch]] = {}
        for (hops, vertex, width), first in alike.items():
            if vertex != self._source:
                first_branches.setdefault(hops, []).append((tuple(first), {vertex: width}))
        return first_branches

    def _one_hop_on(self, widths: _Widths) -> _Widths:
        networks, reached = self._networks, _Widths()
        if not networks:
            return self._relax(widths, self._onward, reached)
        self._relax({v: width for v, width in widths.items() if v not in networks}, self._onward, reached)
        # qosr 5.5 (1): leaving a transit network is no further hop, so it belongs to the same round.
        return self._relax({v: width for v, width in reached.items() if v in networks}, self._onward, reached)

    def _relax(
        self, widths: _Widths, links: list[list[Link]] | dict[int, list[Link]], out: _Widths
    ) -> _Widths:
        widest = self._widest
        for vertex, width in widths.items():
            for link in links[vertex]:
                target = link.target
                if width > widest[target] < link.free:
                    narrowed = link.free if link.free < width else width
                    if target not in out or narrowed > out[target]:
                        out[target] = narrowed
        return out

    def _add_stubs(self, columns: list[list[_Branch]]) -> None:
        """qosr 5.5 (2): a stub inherits from the routers and networks that it hangs off."""
        to_stubs = self._to_stubs
        own = to_stubs.get(self._source, [])
        self._record(0, [((FirstHop(link, None),), {link.target: link.free}) for link in own])
        for hops, branches in enumerate(columns if to_stubs else ()):
            attached = [
                (first, {v: w for v, w in widths.items() if v in to_stubs}) for first, widths in branches
            ]
            self._record(hops, [(first, self._relax(widths, to_stubs, {})) for first, widths in attached])

    def _record(self, hops: int, branches: list[_Branch]) -> None:
        widest, table = self._widest, self._rows
        self._columns.append((hops, branches))
        for first, widths in branches:
            for vertex, width in widths.items():
                if width < widest[vertex]:
                    continue
                rows = table[vertex]
                if not rows or rows[-1][0] != hops:
                    rows.append((hops, width, first))
                else:
                    rows[-1] = (hops, width, first if width > widest[vertex] else rows[-1][2] + first)
                widest[vertex] = width
