"""Joins the parts of recovery, and makes its offers to the RIB."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from packets.codepoints import Capability
from packets.lsa import LsaKey
from packets.qos_lsa import CapabilityTlv, LinkTlv, SrlgTlv, Tlv
from packets.recovery_messages import FalseDeathReply, FalseDeathRequest, Migration, RecoveryMessage
from qosd.base.driver import Plane
from qosd.base.offers import Override, RibInput
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.qos.advertising import qos_lsas
from qosd.qos.classes import ClassRoutes
from qosd.qos.link_state import FIRST_RECOVERY_ID
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.backups import SECONDARY, BackupTable
from qosd.recovery.capabilities import UNORDERED_LSA_ID, CapabilityTable
from qosd.recovery.convergence import Convergence
from qosd.recovery.decision_log import DecisionLog
from qosd.recovery.detection import Failure, FailureDetector, adjacency_to
from qosd.recovery.false_death import FalseDeath
from qosd.recovery.migration import Migrations
from qosd.recovery.ordering import OrderedUpdates, longest_wait
from qosd.recovery.repairs import Repairs, label_sources
from qosd.recovery.rerouting import Decisions, LocalFaults, Rerouter
from qosd.recovery.sleep import Sleepers

_FLOODING_TIME = 0.04  # About as long as a failure's LSAs keep the routers of a lab busy.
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
            context,
            ospf,
            rib,
            monitor.probe_now,
            self._failure_began,
            self._failure_ended,
            self.request_decision,
        )
        self.backups = BackupTable(context, ospf, rib, self.detector, self._backups_changed)
        self.convergence = Convergence(context, ospf, rib, self.request_decision)
        self.migrations = Migrations(context, ospf, self.request_decision)
        self.sleepers = Sleepers(context, ospf, self._figures, self.request_decision)
        self.decisions = Decisions()
        self._decision_log = DecisionLog(context, ospf, self.detector)
        self._false_death = FalseDeath(
            context, ospf, self.detector, self._path_round, self._delay_to, lambda _: self.request_decision()
        )
        self._classes: dict[int, ClassRoutes] = {}
        self._table = ospf.table
        self._repairs = Repairs(ospf, self.detector, self.backups, self.convergence)
        self._faults: LocalFaults | None = None
        self._migrations_end = Timer(context.clock, self._decide)
        self._dead: set[int] = set()
        """SPF has found these failed neighbours out of reach, and the ordered update is under way."""
        self._decision_timer = Timer(context.clock, self._decide)
        self._lsa_timer = Timer(context.clock, lambda: self.on_routes_change(self._classes.values()))

    @property
    def enabled(self) -> bool:
        return self._context.settings.recovery.enabled

    @property
    def busy(self) -> bool:
        return (
            self.detector.has_suspects
            or self.backups.busy
            or self.convergence.busy
            or self._decision_timer.running
        )

    # Events.

    def on_adjacency_change(self) -> None:
        self.detector.on_adjacency_change(self.enabled)
        # SPF will find this too, but now the request can leave in one packet with the Router-LSA.
        failures = (self.detector.failures.get(key) for key in self.detector.gone())
        lost = {
            each.neighbor.router_id
            for each in failures
            if each and self._context.clock.now - each.since < _FLOODING_TIME
        }
        if len(lost) > 1 and not self._order().all_routes_deliver():
            self.convergence.request("several neighbours are lost, and so are backups")
        self._advertise()
        self.backups.on_topology_change(self.capabilities)

    def on_routes_change(self, classes: Iterable[ClassRoutes]) -> None:
        """Follows an SPF run, new class routes, or another router's new detours."""
        table, before = self._ospf.table, self._route_inputs()
        by_dscp = {each.traffic_class.dscp: each for each in classes}
        if not self.capabilities.is_current(table):
            links, self.capabilities = self.capabilities.links, CapabilityTable(table, self.capabilities)
            self.convergence.on_lsdb_change(self.capabilities)
            self.detector.on_links_change(links, self.capabilities.links)
        elif by_dscp == self._classes:
            return
        if table is not self._table:
            self.detector.on_routes_change()
            lost = {each.neighbor.router_id for each in self.detector.failures.values()}
            if dead := {each for each in lost if self._table.reaches(each) and not table.reaches(each)}:
                self._dead = dead
                self._migrations_end.start(
                    longest_wait(self.capabilities, self._context.settings.recovery.step)
                )
        self._table, self._classes = table, by_dscp
        self.backups.on_topology_change(self.capabilities)
        if self._route_inputs() != before:
            self._decide()

    def on_qos_lsa(self, key: LsaKey) -> None:
        """A request to converge at once cannot wait for the rate limit of other QoS LSAs."""
        if key[1] == UNORDERED_LSA_ID:
            self._lsa_timer.fire_within(0)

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

    def has_detours(self, neighbors: list[Neighbor]) -> bool:
        """Returns whether each neighbour has a backup whose first hop is none of them."""
        lost = set(map(adjacency_to, neighbors))
        return lost <= self.backups.detours(lost | self.detector.down().keys()).keys()

    def can_avoid(self, neighbor: Neighbor) -> bool:
        """Returns whether the neighbour has a backup, or another path leads to it."""
        adjacency, interface = adjacency_to(neighbor), neighbor.interface
        return any(key[0] == adjacency for key in self.backups.entries) or bool(
            self.capabilities.backup_path(neighbor.router_id, interface.area.id, 0, {interface.id})
        )

    def request_decision(self) -> None:
        self._decision_timer.fire_within(0)

    # The result.

    def _offer_repairs(self) -> None:
        sources = label_sources(self._ospf, self.capabilities) if self.planes else {}
        self._rib.offer_repairs(self._repairs.build(sources, self.decisions.detoured))

    # Failures.

    def _failure_began(self, failure: Failure) -> None:
        self._context.log.counters["recovery.suspicions"] += 1
        usable = self.backups.usable(self.detector.down())
        self._decision_log.suspected(
            failure,
            [
                each
                for key, each in sorted(usable.items())
                if key[0] == failure.adjacency and key[1] != SECONDARY
            ],
        )
        self._offer_repairs()
        self._on_liveness(failure.neighbor, False)
        self._false_death.neighbor_lost(failure.neighbor.router_id)
        # While OSPF floods the failure, the verdict is not urgent and must not compete for the CPU.
        floods = self.convergence.in_incident or not failure.ahead_of_ospf
        self._false_death.ask(failure, _FLOODING_TIME if floods else 0.0)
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
        capabilities = self.capabilities
        return (
            self._table,
            self._classes,
            capabilities.flags,
            capabilities.crossing,
            capabilities.unordered_areas,
        )

    def _find_faults(self) -> LocalFaults:
        detector = self.detector
        backed = {key for key, _ in self.backups.usable(detector.down())} if detector.failures else set()
        # Once OSPF knows of a failure, a migration only hastens the ordered update round a dead router.
        unknown = {
            key
            for key, each in detector.failures.items()
            if each.ahead_of_ospf and self._table.reaches(each.neighbor.router_id)
        }
        dead = {detector.failures[key].neighbor.router_id for key in unknown}
        dead = detector.dead_routers() & (dead | self._dead if self._migrations_end.running else dead)
        lost = dict.fromkeys(unknown - backed - detector.gone(), 0)
        lost |= {key: router for key, router in detector.adjacencies().items() if router in dead}
        links = (
            [self._monitor.figures(interface) for interface in self._monitor.links()] if self._classes else []
        )
        advertised, sleepers = self._monitor.advertised, defaultdict(set)
        for router, key in self.sleepers.asleep:
            sleepers[key].add(router)
        return LocalFaults(
            lost=lost,
            detoured=(detector.failures.keys() & backed) - lost.keys(),
            starved={
                dscp: {link.interface_id for link in links if each.fails_unannounced(link, advertised)}
                for dscp, each in self._classes.items()
            },
            sleepers=sleepers,
            busy={(share.dscp, link.interface_id) for link in links for share in link.shares if share.used},
            transit={key for key in self._monitor.demands.transit if key[0] in self._classes},
        )

    def _decide(self) -> None:
        self._decision_timer.stop()
        before, self.decisions = self.decisions, Decisions()
        if self.enabled:
            faults = self._faults = self._find_faults()
            if faults.lost or faults.detoured or faults.sleepers or any(faults.starved.values()):
                usable = self.backups.usable(self.detector.down())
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
            self._offer_overrides()
        else:
            self._rib.offer_overrides({}, None)
        self._offer_repairs()

    def _order(self) -> OrderedUpdates:
        down, step = self.detector.down(), self._context.settings.recovery.step
        backups = self.backups.usable(down) if down else {}
        return OrderedUpdates(
            self._ospf, self._rib, self.capabilities, self.convergence, self._classes, down, backups, step
        )

    def _offer_overrides(self) -> None:
        computed, order = self._rib.computed, self._order()
        if order.down and (broken := order.broken_route()):
            self.convergence.request(f"no backup carries the traffic to {broken[1]}")
        overrides = {key: Override(next_hops) for key, next_hops in self.decisions.narrowed.items()}
        # A migration was planned for routes that are now changing under it.
        for key, (_, move) in () if self.convergence.requested else self.migrations.overrides().items():
            (dscp, prefix), hop = key, self.migrations.next_hop(move)
            if (
                hop
                and dscp in computed
                and prefix in computed[0]
                and not self.convergence.is_redirected(prefix)
            ):
                # The computed route knows a merge point, if it has the same next hop.
                hop = next((each for each in computed[dscp].get(prefix, ()) if each[:2] == hop[:2]), hop)
                # The routers further on must be ready first, or they would send the packets back.
                ahead = move.path[:-2]
                if not self.capabilities.links.has_path(move.path):
                    continue
                if order.delivers((hop,)):
                    wait = len(ahead) * _MIGRATION_STEP + self.capabilities.delay(ahead)
                    overrides[key] = Override((hop,), wait)
                else:  # The routers before us will follow it, and our own route may lead back to them.
                    self.convergence.request(f"a migration to {prefix} leads to a lost neighbour")
        self._rib.offer_overrides(overrides, order)

    # Backups.

    def _backups_changed(self) -> None:
        self._advertise()
        self.request_decision()

    def _advertise(self) -> None:
        flags = Capability.FLOW_LABELS * ("flowlabel" in self.planes)
        flags |= Capability.MPLS * ("mpls" in self.planes)
        if self.enabled:
            flags |= Capability.RECOVERY | Capability.ORDERLY * (
                not (self.decisions.over_limit or self.strict_rpf)
            )
        risks = [SrlgTlv(each.id, group) for each in self._monitor.links() for group in each.settings.srlg]
        flags |= Capability.STRICT_RPF * self.strict_rpf
        tlvs: list[Tlv] = [CapabilityTlv(flags), *risks, *self.backups.tlvs()]
        self._ospf.originator.publish("recovery", qos_lsas(self._ospf, tlvs, FIRST_RECOVERY_ID))
