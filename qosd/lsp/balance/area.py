"""Balancing in one area: our report, the election, the plan in force, and the planner if we are elected."""

import math
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from packets.addresses import format_id
from packets.codepoints import Capability, Options
from packets.metrics import decode_bandwidth, encode_bandwidth
from packets.qos_lsa import Hop
from qosd.base.units import Rate
from qosd.config.lsp import EngineeringSettings
from qosd.lsp.balance.forwarding import PlanForwarding
from qosd.lsp.balance.lsas import NO_PLAN, PLAN_IDS, REPORT_IDS, AreaLsas, labels_of, pack, publish
from qosd.lsp.balance.measurement import Figures, Report
from qosd.lsp.balance.planner import Planner
from qosd.lsp.balance.problem import ClassLinks, Problem, Solution
from qosd.lsp.signalling import Signalling
from qosd.lsp.te_database import TeDatabase
from qosd.ospf.area import Area
from qosd.paths.constraints import prune
from qosd.paths.graph import Graph, Kind, Link
from qosd.paths.request import Request

_REPORT_INTERVAL = 2.0
_SMALL_AREA_ROUTERS = 50  # Beyond this the interval grows, as every report reaches every router.


class SolverJob(NamedTuple):
    problem: Problem
    done: Callable[[Solution | None], None]
    """It takes None if the solver has failed."""


class AreaBalancer:
    def __init__(self, signalling: Signalling, area: Area, ted: Callable[[], TeDatabase]) -> None:
        self._signalling, self._context, self._ospf = signalling, signalling.context, signalling.ospf
        self.area, self._ted = area, ted
        self.report = Report()
        self.forwarding = PlanForwarding(signalling)
        self.planner: Planner | None = None
        self.lsas = AreaLsas(area, set())
        self.arcs: set[tuple[Hop, int]] = set()
        """These are the links between routers that balance."""
        self._routers: dict[int, int] = {}
        """Each reachable router has its vertex."""
        self._links: list[Link] = []
        self._can_plan: bool | None = None

    @property
    def interval(self) -> float:
        return _REPORT_INTERVAL * max(len(self._routers) / _SMALL_AREA_ROUTERS, 1)

    def stop(self) -> None:
        self.forwarding.stop()
        self.planner = None
        for ids in (REPORT_IDS, PLAN_IDS):
            publish(self._ospf, self.area, ids, [])

    def on_routes_change(self) -> None:
        table = self._ospf.table
        if area_graph := table.topology.areas.get(self.area.id):
            before = list(self._routers), self._links
            distance = table.tree.distance
            self._routers = {
                router: at for router, at in area_graph.routers.items() if distance[at] < math.inf
            }
            self._links = self._between_routers(table.topology.graph)
            if before != (list(self._routers), self._links):
                self.read_lsas(topology_changed=True)

    def read_lsas(self, *, topology_changed: bool = False) -> None:
        own, lsas = self._context.router_id, self._ospf.table.topology.router_lsas
        # Without the Q-bit, a router's LSAs are left over from before a stock router took its ID.
        reached = {each for each in self._routers if each in lsas and lsas[each].options & Options.Q}
        before, self.lsas = self.lsas, AreaLsas(self.area, reached)
        members, ids = self.lsas.members, list(self._routers)
        if topology_changed := topology_changed or members.keys() != before.members.keys():
            arcs = ((Hop(ids[link.source], link.port), ids[link.target]) for link in self._links)
            self.arcs = {(hop, far) for hop, far in arcs if hop.router in members and far in members}
            self._signalling.on_change()
        # A plan outlives its planner until the next one has spoken, unless there can be no next one.
        plan = self.lsas.plan or (self.forwarding.plan if self.lsas.planner else NO_PLAN)
        if (plan.planner, plan.bodies) != (self.forwarding.plan.planner, self.forwarding.plan.bodies):
            self.forwarding.adopt(plan)
        if self.lsas.planner != own:
            self.planner = None
            if plan.planner != own or plan is NO_PLAN:
                publish(self._ospf, self.area, PLAN_IDS, [])
            return
        if self.planner is None:
            self._context.log.record(f"balancing: this router now plans for area {format_id(self.area.id)}")
            self.planner = Planner(
                self._context, lambda bodies: publish(self._ospf, self.area, PLAN_IDS, bodies)
            )
        self.planner.interval = self.interval
        if topology_changed or before.planner != own:
            self.planner.on_topology_change()
        elif self.lsas.reports != before.reports or plan.planner != own:
            self.planner.on_reports()

    def measure(self, sample: Figures, slowest_link: int, *, can_plan: bool) -> None:
        changed = self.report.add(self._context.clock.now, sample, self.interval, slowest_link)
        if changed or can_plan != self._can_plan:
            self._can_plan = can_plan
            self._context.log.counters["balance.reports"] += 1
            publish(self._ospf, self.area, REPORT_IDS, pack(self.report.tlvs(can_plan=can_plan)))

    def take_job(self, settings: EngineeringSettings) -> SolverJob | None:
        planner = self.planner
        if not (planner and (question := planner.question(self.measured_peak))):
            return None
        link_state = self._ted().link_state
        flags = {router: link_state.capabilities.get(at, 0) for router, at in self._routers.items()}
        problem = Problem(
            routers=list(self._routers),
            links=self._measured_links(),
            classes={
                each.dscp: self._class_links(link_state.graph(each), each)
                for each in self._context.settings.classes
            },
            label_switching={router for router in flags if flags[router] & Capability.FLOW_LABELS},
            strict_rpf=any(each & Capability.STRICT_RPF for each in flags.values()),
            reports=self.lsas.reports,
            settings=settings,
            labels=labels_of(self.area.id),
            serial=self.forwarding.plan.serial % 0xFFFFFFFF + 1,
            plan=self.forwarding.plan.bodies,
            **question._asdict(),
        )

        def done(solution: Solution | None) -> None:
            if planner is self.planner and solution:
                ours = self.lsas.plan and self.lsas.plan.planner == self._context.router_id
                planner.on_solution(solution, self.measured_peak(), must_publish=not ours)
            elif planner is self.planner:
                self.planner = None

        return SolverJob(problem, done)

    def measured_peak(self) -> float:
        ids, loads = list(self._routers), self.lsas.loads()
        links = (link for link in self._measured_links() if link.capacity)
        return max(
            (loads.get((ids[link.source], link.port), 0) / link.capacity for link in links), default=0.0
        )

    def _measured_links(self) -> list[Link]:
        """A link that has no advertised figures keeps its unlimited capacity."""
        measured = self._between_routers(self._ted().link_state.graph())
        known = {(link.source, link.target, link.port): link for link in measured}
        return [known.get((link.source, link.target, link.port), link) for link in self._links]

    def _class_links(self, graph: Graph, bounds: Request) -> ClassLinks:
        """The free bandwidth is the plan's own doing, so a class's `bandwidth` is held against capacity."""
        least = decode_bandwidth(encode_bandwidth(bounds.bandwidth))
        links = self._between_routers(prune(graph, replace(bounds, bandwidth=Rate(0))))
        return ClassLinks(bounds, [link for link in links if link.capacity >= least])

    def _between_routers(self, graph: Graph) -> list[Link]:
        """Numbers the links' ends as `_routers` orders them, and joins the two halves of a hop over a LAN."""
        position = {vertex: n for n, vertex in enumerate(self._routers.values())}
        return [
            replace(link, source=position[vertex], target=position[far])
            for vertex in position
            for link in graph.links[vertex]
            for far in (
                [each.target for each in graph.links[link.target]]
                if graph.kinds[link.target] is Kind.NETWORK
                else [link.target]
            )
            if far in position and far != vertex
        ]
