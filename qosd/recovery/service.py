"""Joins the parts of recovery, and makes its offers to the RIB."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from packets.codepoints import Capability
from packets.qos_lsa import CapabilityTlv, LinkTlv, Tlv
from packets.recovery_messages import FalseDeathReply, FalseDeathRequest, Migration, RecoveryMessage
from qosd.base.driver import Branch, Detour, Forwarding, Plane, Selector, Steering
from qosd.base.offers import Override, RibInput
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.qos.advertising import qos_lsas
from qosd.qos.classes import ClassRoutes
from qosd.qos.link_state import FIRST_RECOVERY_ID
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.backups import BackupTable
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.decision_log import DecisionLog
from qosd.recovery.detection import Failure, FailureDetector, adjacency_to
from qosd.recovery.false_death import FalseDeath
from qosd.recovery.migration import Migrations
from qosd.recovery.ordering import HopCountOrder
from qosd.recovery.rerouting import Decisions, LocalFaults, Rerouter
from qosd.recovery.sleep import Sleepers

_MIGRATION_STEP = 0.006  # Ample for a router to pass a migration on and change a route.


class Recovery:
    """Offers detours, overrides and an order of updates to the RIB."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        monitor: LinkMonitor,
        rib: RibInput,
        on_liveness: Callable[[Neighbor, bool], None],
    ) -> None:
        """`on_liveness` is told when a neighbour is lost or back, well before OSPF's dead timer."""
        self._context, self._ospf, self._monitor, self._rib = context, ospf, monitor, rib
        self._on_liveness = on_liveness
        self.planes: frozenset[Plane] = frozenset()
        self.strict_rpf = False
        self.capabilities = CapabilityTable(ospf.table)
        self.detector = FailureDetector(
            context, ospf, monitor.probe_now, self._failure_began, self._failure_ended
        )
        self.backups = BackupTable(context, ospf, self.detector, self._backups_changed)
        self.migrations = Migrations(context, ospf, self.request_decision)
        self.sleepers = Sleepers(context, ospf, self._figures, self.request_decision)
        self.decisions = Decisions()
        self._decision_log = DecisionLog(context, ospf, self.detector)
        self._false_death = FalseDeath(
            context, ospf, self.detector, self._path_round, self._delay_to, lambda _: self.request_decision()
        )
        self._classes: dict[int, ClassRoutes] = {}
        self._table = ospf.table
        self._faults: LocalFaults | None = None
        self._decision_timer = Timer(context.clock, self._decide)

    @property
    def enabled(self) -> bool:
        return self._context.settings.recovery.enabled

    @property
    def busy(self) -> bool:
        return self.detector.has_suspects or self.backups.busy or self._decision_timer.running

    # Events.

    def on_adjacency_change(self) -> None:
        self.detector.on_adjacency_change(self.enabled)
        self._advertise()
        self.backups.on_topology_change(self.capabilities)

    def on_routes_change(self, classes: Iterable[ClassRoutes]) -> None:
        """Follows an SPF run, new class routes, or another router's new detours."""
        table, before = self._ospf.table, self._route_inputs()
        by_dscp = {each.traffic_class.dscp: each for each in classes}
        if not self.capabilities.is_current(table):
            self.capabilities = CapabilityTable(table, self.capabilities)
        elif by_dscp == self._classes:
            return
        if table is not self._table:
            self.detector.on_routes_change()
        self._table, self._classes = table, by_dscp
        self.backups.on_topology_change(self.capabilities)
        if self._route_inputs() != before:
            self._decide()

    def on_link_metrics(self) -> None:
        """Decides again if a link has begun or ceased to meet a class (son 2.9, step 3)."""
        if self.enabled and self._classes and self._find_faults() != self._faults:
            self.request_decision()

    def receive(self, sender: Neighbor, message: RecoveryMessage, _arrived_at: float) -> None:
        if not sender.within_rate_limit():
            return
        if not (self.enabled and sender.may_change_forwarding):
            self._context.log.counters["dropped.unwanted_extension"] += 1
        elif isinstance(message, FalseDeathRequest | FalseDeathReply):
            self._false_death.receive(sender, message)
        elif isinstance(message, Migration):
            self.migrations.receive(sender, message)
        else:
            self.sleepers.receive(sender, message, set(self._classes))

    def suspect(self, neighbor: Neighbor, reason: str) -> bool:
        """Returns whether a detour carries its traffic."""
        self.detector.suspect(neighbor, reason)
        return adjacency_to(neighbor) in self.backups.first_hops()

    def has_detours(self, neighbors: list[Neighbor]) -> bool:
        """Returns whether each neighbour has a detour whose first hop is none of them."""
        lost, detours = set(map(adjacency_to, neighbors)), self.backups.first_hops()
        return all(
            adjacency in detours and (detours[adjacency].interface, detours[adjacency].address) not in lost
            for adjacency in lost
        )

    def request_decision(self) -> None:
        self._decision_timer.fire_within(0)

    # The result.

    def _offer_repairs(self) -> None:
        backups = self.backups.first_hops()
        repairs = Forwarding(
            steering=tuple(
                Steering(Selector(prefix, dscp=dscp), (Branch(1, backups[adjacency]),))
                for (dscp, prefix), adjacency in self.decisions.detoured.items()
                if adjacency in backups
            ),
            labels=self.backups.transit_labels(self.capabilities),
            label_sources=self._label_sources(),
            detours={
                adjacency: Detour(hop, adjacency in self.detector.failures)
                for adjacency, hop in backups.items()
            },
        )
        self._rib.offer_repairs(repairs)

    def _label_sources(self) -> dict[int, frozenset[int] | None]:
        """Only a router with a label plane keeps its hosts' flow labels out of our range."""
        sources: dict[int, frozenset[int] | None] = {}
        for interface in self._ospf.interfaces.values() if self.planes else ():
            neighbors = interface.neighbors_at_least(NeighborState.TWO_WAY)
            able = frozenset(
                each.address
                for each in neighbors
                if self.capabilities.can(each.router_id, Capability.FLOW_LABELS)
            )
            if able:
                sources[interface.id] = None if interface.settings.type == "point-to-point" else able
        return sources

    # Failures.

    def _failure_began(self, failure: Failure) -> None:
        self._context.log.counters["recovery.suspicions"] += 1
        self._decision_log.suspected(failure, self.backups.entries.get(failure.adjacency))
        self._offer_repairs()
        self._on_liveness(failure.neighbor, False)
        self._false_death.neighbor_lost(failure.neighbor.router_id)
        self._false_death.ask(failure)
        self.request_decision()

    def _failure_ended(self, failure: Failure, back: bool) -> None:
        self._false_death.drop(failure)
        if back:
            self._decision_log.back(failure)
            self._on_liveness(failure.neighbor, True)
        self.backups.on_topology_change(self.capabilities)
        self.request_decision()

    def _path_round(self, failure: Failure) -> tuple[list[int], float] | None:
        suspect = failure.neighbor.router_id
        if self.detector.working(suspect):
            return [self._ospf.router_id, suspect], self._delay_to(failure.neighbor)
        ports = {port for port, _ in self.detector.failures}
        hops = self.capabilities.backup_path(
            suspect, failure.neighbor.interface.area.id, Capability.RECOVERY, ports
        )
        return ([hop.router for hop in hops], self.capabilities.delay(hops)) if hops else None

    def _delay_to(self, neighbor: Neighbor) -> float:
        return self._monitor.figures(neighbor.interface).delay

    def _figures(self, port: int) -> LinkTlv | None:
        interface = self._ospf.interface_with(port)
        return self._monitor.figures(interface) if interface else None

    # Routes.

    def _route_inputs(self) -> object:
        """Leaves out distant routers' detours, so that a change to those needs no new decision."""
        return self._table, self._classes, self.capabilities.flags, self.capabilities.crossing

    def _find_faults(self) -> LocalFaults:
        detector, dead = self.detector, self.detector.dead_routers()
        backed = self.backups.first_hops() if detector.failures else {}
        lost = {adjacency: 0 for adjacency in detector.failures if adjacency not in backed}
        lost |= {adjacency: router for adjacency, router in detector.adjacencies().items() if router in dead}
        links = (
            [self._monitor.figures(interface) for interface in self._monitor.links()] if self._classes else []
        )
        sleepers = defaultdict(set)
        for router, key in self.sleepers.asleep:
            sleepers[key].add(router)
        return LocalFaults(
            lost=lost,
            detoured=detector.failures.keys() - lost.keys(),
            starved={
                dscp: {link.interface_id for link in links if not each.admits(link)}
                for dscp, each in self._classes.items()
            },
            sleepers=sleepers,
            busy={(share.dscp, link.interface_id) for link in links for share in link.shares if share.used},
        )

    def _decide(self) -> None:
        self._decision_timer.stop()
        before, self.decisions = self.decisions, Decisions()
        if self.enabled:
            faults = self._faults = self._find_faults()
            if faults.lost or faults.detoured or faults.sleepers or any(faults.starved.values()):
                usable = {
                    adjacency: self.backups.entries[adjacency] for adjacency in self.backups.first_hops()
                }
                rerouter = Rerouter(
                    self._table, self._classes, self.capabilities, usable, self.detector.adjacencies(), faults
                )
                self.decisions = rerouter.decide(self._rib.computed, self._rib.installed, before)
        if self.decisions != before:
            names = {dscp: each.traffic_class.name for dscp, each in self._classes.items()}
            self._decision_log.decided(before, self.decisions, self._faults, names)
            self.migrations.own.update(self.decisions.moves)
            self.sleepers.own.update(self.decisions.asleep)
            self._advertise()
        if self.enabled:
            self._offer_overrides(faults)
        else:
            self._rib.offer_overrides({}, None)
        self._offer_repairs()

    def _offer_overrides(self, faults: LocalFaults) -> None:
        computed = self._rib.computed
        orderly = not self.decisions.over_limit and self.capabilities.orderly
        step = self._context.settings.recovery.step if orderly else None
        order = HopCountOrder(self._ospf, self._rib, self._classes, faults, self.detector.failures, step)
        overrides = {key: Override(next_hops) for key, next_hops in self.decisions.narrowed.items()}
        for key, (_, move) in self.migrations.overrides().items():
            hop = self.migrations.next_hop(move)
            if hop and order.is_usable(hop) and key[0] in computed and key[1] in computed[0]:
                # The routers further on must be ready first, or they would send the packets back.
                ahead = move.path[:-2]
                overrides[key] = Override(
                    (hop,), len(ahead) * _MIGRATION_STEP + self.capabilities.delay(ahead)
                )
        self._rib.offer_overrides(overrides, order)

    # Backups.

    def _backups_changed(self) -> None:
        self._advertise()
        self.request_decision()

    def _advertise(self) -> None:
        flags = Capability.FLOW_LABELS * ("flowlabel" in self.planes)
        flags |= Capability.MPLS * ("mpls" in self.planes)
        if self.enabled:
            flags |= Capability.RECOVERY | (0 if self.decisions.over_limit else Capability.ORDERLY)
        tlvs: list[Tlv] = [CapabilityTlv(flags), *self.backups.tlvs()]
        self._ospf.originator.publish("recovery", qos_lsas(self._ospf, tlvs, FIRST_RECOVERY_ID))
