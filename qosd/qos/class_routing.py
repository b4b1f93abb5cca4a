"""Keeps the routes of all traffic classes up to date, and offers them to the RIB."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from packets.lsa import LsaKey
from qosd.base.log import summarize_prefixes
from qosd.base.offers import RibInput
from qosd.base.token_bucket import Throttle
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.qos.classes import ClassRoutes
from qosd.qos.link_state import DEMAND_IDS, FIRST_RECOVERY_ID, ROUTE_IDS, LinkState, figure_lsas

if TYPE_CHECKING:
    from qosd.qos.coordinator import Coordinator

_BURST = 3
_INTERVAL = 0.1
_INTERVAL_PER_ROUTER = 0.001


class ClassRouting:
    """Computes the classes at once after SPF, and at a limited rate after a new QoS LSA."""

    def __init__(self, context: Context, ospf: Ospf, rib: RibInput, updated: Callable[[], None]) -> None:
        self._context, self._ospf, self._rib, self._updated = context, ospf, rib, updated
        self.classes: dict[str, ClassRoutes] = {}
        """The key is the class's name. Each computation replaces the dictionary."""
        self.throttle = Throttle(context.clock, self._update, _BURST, _INTERVAL)
        # Ordered updates count from the computation, so a coordinator's routes must not wait behind figures.
        self._spreading_throttle = Throttle(context.clock, self._update, _BURST, _INTERVAL)
        self._inputs: object = None
        self._coordinator: Coordinator | None = None

    def on_routes_change(self) -> None:
        routers = len(self._ospf.table.topology.routers)
        self.throttle.bucket.interval = max(_INTERVAL, _INTERVAL_PER_ROUTER * routers)
        self.throttle.cancel()
        self._update()

    def on_qos_lsa(self, key: LsaKey) -> None:
        if key[1] in DEMAND_IDS:
            self._request_review()
        elif key[1] in ROUTE_IDS:
            self._spreading_throttle.request()
        elif self._context.settings.classes or key[1] >= FIRST_RECOVERY_ID:
            self.throttle.request()

    def _update(self) -> None:
        table, classes = self._ospf.table, self._context.settings.classes
        lsas = classes and (figure_lsas(table.topology), figure_lsas(table.topology, ROUTE_IDS))
        if self._inputs != (inputs := (table, classes, lsas)):
            self._inputs, before, self.classes = inputs, self.classes, {}
            if classes:
                self._context.log.counters["qos.class_computations"] += 1
                link_state = LinkState(table.topology)
                for each in classes:
                    self.classes[each.name] = ClassRoutes(
                        each,
                        table,
                        link_state,
                        protected=self._context.settings.recovery.enabled,
                        before=before.get(each.name),
                    )
                    self._log_changes(before.get(each.name), self.classes[each.name])
            tables = {each.traffic_class.dscp: each.routes for each in self.classes.values()}
            self._rib.offer_classes(tables, [key for each in self.classes.values() for key in each.respread])
            self._request_review()
        self._updated()

    def _request_review(self) -> None:
        if self.classes and not self._coordinator:
            from qosd.qos.coordinator import Coordinator  # A router without classes starts without it.

            self._coordinator = Coordinator(self._context, self._ospf, lambda: self.classes)
        if self._coordinator:
            self._coordinator.request()

    def _log_changes(self, before: ClassRoutes | None, now: ClassRoutes) -> None:
        log, place = self._context.log, f"class {now.traffic_class.name}"
        if now.failure:
            log.count_fault("qos.algorithm_failures", place, now.failure, "error")
        old, missed = (before.fallbacks, before.nearest) if before else (set(), set())
        for prefixes, news in (
            (now.fallbacks - old, "no path fits, so best effort carries it to"),
            (now.nearest - missed, "no path fits, so the nearest miss carries it to"),
            (((old | missed) & now.routes.keys()) - now.nearest, "a path fits again to"),
        ):
            if prefixes:
                log.record(f"{place}: {news} {summarize_prefixes(prefixes)}")
