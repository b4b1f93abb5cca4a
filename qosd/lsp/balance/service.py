"""Balancing as the router sees it: counters and LSAs in, and labels, steering and solver jobs out."""

import math
from collections.abc import Callable

from packets.addresses import DEFAULT_ROUTE, Prefix
from packets.lsa import LsaKey
from qosd.base.driver import Branch, LabelCounters, LabelHop, Selector, Steering
from qosd.base.timers import Timer
from qosd.config.lsp import EngineeringSettings
from qosd.lsp.balance.area import AreaBalancer, SolverJob
from qosd.lsp.balance.forwarding import Addresses
from qosd.lsp.balance.lsas import PLAN_IDS, REPORT_IDS
from qosd.lsp.balance.measurement import MAX_PREFIXES, DemandMeter, Destinations
from qosd.lsp.balance.problem import DemandKey, Problem, Solution
from qosd.lsp.path_table import PathTable
from qosd.lsp.signalling import Signalling
from qosd.lsp.te_database import TeDatabase

_SAMPLE_INTERVAL = 0.4  # The driver may read the counters more often, for `show` or a change of steering.
_PLAN_READ_DELAY, _REPORT_READ_DELAY = 0.02, 0.4
_PAUSE_AFTER_FAILURE = 60.0
_ROUTED = (Branch(1, None),)


class Balancing:
    """Runs an AreaBalancer for each of the router's areas, while the method is `balance`."""

    def __init__(self, signalling: Signalling, path_table: PathTable, ted: Callable[[], TeDatabase]) -> None:
        self._signalling, self._context, self._ospf = signalling, signalling.context, signalling.ospf
        self._ted = ted
        self.settings: EngineeringSettings | None = None
        self.areas: dict[int, AreaBalancer] = {}
        self._meter = DemandMeter(path_table)
        self._destinations = Destinations(self._ospf.table)
        self._prefixes: dict[Prefix, None] = {}
        """These have had traffic, the most recent last. Only they get steering rules."""
        self._sampled_at = self._failed_at = -math.inf
        self._read_timer = Timer(self._context.clock, self._read_lsas)
        self._running: SolverJob | None = None

    def configure(self, settings: EngineeringSettings | None) -> None:
        self.settings = settings
        self.on_routes_change()
        for each in self.areas.values():
            if each.planner:
                each.planner.on_reports()

    def on_routes_change(self) -> None:
        able = self.settings and "flowlabel" in self._signalling.planes
        wanted = self._ospf.areas if able else {}
        for area_id, each in list(self.areas.items()):
            if wanted.get(area_id) is not each.area:
                self.areas.pop(area_id).stop()
                self._signalling.on_change()
        for area_id, area in wanted.items():
            if area_id not in self.areas:
                self.areas[area_id] = AreaBalancer(self._signalling, area, self._ted)
            self.areas[area_id].on_routes_change()
            self._signalling.on_change()
        self._destinations = Destinations(self._ospf.table)

    def on_qos_lsa(self, key: LsaKey) -> None:
        if not self.areas:
            return
        if key[1] in PLAN_IDS or key[1] in REPORT_IDS:
            self._read_timer.fire_within(_PLAN_READ_DELAY if key[1] in PLAN_IDS else _REPORT_READ_DELAY)
        else:
            for each in self.areas.values():
                if each.planner:
                    each.planner.on_reports()  # A link's capacity or delay may have changed.

    def count(self, traffic: LabelCounters) -> None:
        now = self._context.clock.now
        if not self.settings or now - self._sampled_at < _SAMPLE_INTERVAL:
            return
        self._sampled_at = now
        if not self.areas:
            self.on_routes_change()  # The kernel's label planes may have become known.
        demands, monitor = self._demands(traffic), self._signalling.monitor
        for area_id, each in self.areas.items():
            links = [link for link in each.area.interfaces if link.is_active and not link.is_virtual]
            sample: dict[DemandKey | int, float] = {
                link.id: monitor.meter(link).load + monitor.reservations.unused(link.id) for link in links
            }
            sample.update(demands.get(area_id, {}).items())
            slowest = min(map(monitor.capacity, links), default=0)
            each.measure(sample, slowest, can_plan=now > self._failed_at + _PAUSE_AFTER_FAILURE)

    def take_problem(self) -> Problem | None:
        """Returns nothing while an earlier problem awaits `finish`."""
        if self._running or not self.settings:
            return None
        jobs = (each.take_job(self.settings) for each in self.areas.values())
        self._running = next(filter(None, jobs), None)
        return self._running.problem if self._running else None

    def finish(self, result: Solution | str) -> None:
        """Takes the job's solution, or the reason why there is none. Another router then takes over."""
        job, self._running = self._running, None
        if isinstance(result, str):
            self._failed_at = self._context.clock.now
            self._context.log.count_fault(
                "balance.solver_failures", "balancing", f"the solver failed: {result}"
            )
        else:
            self._context.log.counters["balance.solutions"] += 1
        if job:
            job.done(None if isinstance(result, str) else result)

    def labels(self) -> dict[int, LabelHop | None]:
        labels: dict[int, LabelHop | None] = {}
        for each in self.areas.values():
            own = each.forwarding.labels(each.arcs, self._addresses())
            # If two areas have chosen the same label, neither can have it.
            labels |= own | dict.fromkeys(labels.keys() & own.keys())
        return labels

    def steering(self) -> list[Steering]:
        rules: list[Steering] = []
        if self.areas:
            for each in self._context.settings.classes:
                rules += self._rules(each.dscp)
            if best_effort := self._rules(0):
                selectors = (
                    Selector(DEFAULT_ROUTE, dscp=each.dscp) for each in self._context.settings.classes
                )
                rules += [*(Steering(each, _ROUTED, entering_only=True) for each in selectors), *best_effort]
        return rules

    def _rules(self, dscp: int) -> list[Steering]:
        branches: dict[Prefix, tuple[Branch, ...]] = {}
        addresses = self._addresses()
        for prefix in self._prefixes:
            if (destination := self._destinations.of(prefix)) and (each := self.areas.get(destination.area)):
                key = destination.key(self._context.router_id, dscp)
                if found := each.forwarding.branches(key, each.arcs, addresses):
                    branches[prefix] = found
                    for inside in destination.more_specifics:
                        branches.setdefault(inside, _ROUTED)
        return [
            Steering(Selector(prefix, dscp=dscp or None), branches[prefix], entering_only=True)
            for prefix in sorted(branches, key=lambda each: (-each.length, each))
        ]

    def _demands(self, traffic: LabelCounters) -> dict[int, dict[DemandKey, float]]:
        """Returns the rates by area and demand, and notes the prefixes that have traffic."""
        context, demands = self._context, dict[int, dict[DemandKey, float]]()
        dscps = [each.dscp for each in context.settings.classes]
        for (dscp, prefix), rate in self._meter.rates(
            context.clock.now, traffic, dscps, self._destinations
        ).items():
            if destination := self._destinations.of(prefix):
                rates, key = (
                    demands.setdefault(destination.area, {}),
                    destination.key(context.router_id, dscp),
                )
                rates[key] = rates.get(key, 0) + rate
                if prefix not in self._prefixes:
                    self._signalling.on_change()
                self._prefixes[prefix] = self._prefixes.pop(prefix, None)
        while len(self._prefixes) > MAX_PREFIXES:
            del self._prefixes[next(iter(self._prefixes))]
        return demands

    def _addresses(self) -> Addresses:
        return {(each.interface.id, each.router_id): each.address for each in self._signalling.peers()}

    def _read_lsas(self) -> None:
        for each in self.areas.values():
            each.read_lsas()
