"""Answers path requests from stored tables, and renews those by time or by updates (RFC 2676 2.3)."""

from collections.abc import Callable

from packets.lsa import LsaKey
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.paths.graph import Graph, Path
from qosd.paths.registry import find_algorithm
from qosd.paths.request import Request
from qosd.paths.stored_tables import StoredTables
from qosd.qos.link_state import FIGURE_IDS, FIRST_RECOVERY_ID

_KEPT_UNUSED = 300.0


class Precomputation:
    """A router that gets no requests keeps no tables, and pays nothing for them."""

    def __init__(self, context: Context, ospf: Ospf, build_graph: Callable[[], Graph]) -> None:
        self._context, self._ospf, self._build_graph = context, ospf, build_graph
        self._tables: StoredTables | None = None
        self._topology_changed = False
        self._updates = 0
        self._used_at = context.clock.now
        self._timer = Timer(context.clock, self._period_over)

    def tables(self) -> StoredTables:
        """Returns the stored tables, which are renewed first if they have missed too much."""
        self._used_at = self._context.clock.now
        outdated = self._topology_changed or self._updates >= self._context.settings.qos.table_updates
        return self._tables if self._tables and not outdated else self._renew(None)

    def path(self, algorithm_name: str, target: int, request: Request) -> Path | None:
        """Returns None if the request has to be computed on demand."""
        algorithm = find_algorithm(algorithm_name)
        if not algorithm.has_tables:
            return None
        path = algorithm.stored_path(self.tables(), target, request)
        self._context.log.counters["qos.table_answers" if path else "qos.table_misses"] += 1
        return path

    def on_qos_lsa(self, key: LsaKey) -> None:
        if self._tables and (key[1] in FIGURE_IDS or key[1] >= FIRST_RECOVERY_ID):
            self._updates += 1
            self._timer.fire_within(self._context.settings.qos.table_period)

    def on_routes_change(self) -> None:
        if self._tables:
            self._topology_changed = True
            self._timer.fire_within(self._context.settings.qos.table_period)

    def _period_over(self) -> None:
        if self._context.clock.now > self._used_at + _KEPT_UNUSED:
            self._tables = None
        else:
            self._renew(self._tables)

    def _renew(self, predecessor: StoredTables | None) -> StoredTables:
        self._timer.stop()
        self._context.log.counters["qos.table_renewals"] += 1
        self._topology_changed, self._updates = False, 0
        self._tables = StoredTables(self._build_graph(), self._ospf.table.topology.source, predecessor)
        return self._tables
