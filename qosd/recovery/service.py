"""Joins the parts of recovery, and turns the routes that were computed into the ones to use now."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from itertools import chain

from packets.addresses import Prefix
from packets.codepoints import Capability
from packets.qos_lsa import CapabilityTlv, LinkTlv, Tlv
from packets.recovery_messages import FalseDeathReply, FalseDeathRequest, Migration, RecoveryMessage
from qosd.base.driver import Branch, Detour, Forwarding, NextHop, NextHops, Plane, Selector, Steering
from qosd.base.timers import Timer
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.qos.advertising import qos_lsas
from qosd.qos.classes import ClassRoutes, with_holes
from qosd.qos.link_state import FIRST_RECOVERY_ID
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.backups import BackupTable
from qosd.recovery.false_death import FalseDeath
from qosd.recovery.migration import Migrations, RouteKey
from qosd.recovery.narration import Narrator
from qosd.recovery.ordering import OrderedUpdate, Tables
from qosd.recovery.rerouting import Decisions, Rerouter, Trouble
from qosd.recovery.roster import Roster
from qosd.recovery.sleep import Sleepers
from qosd.recovery.watch import Failure, Watch, way_of, way_to

_MIGRATION_STEP = 0.006  # Ample for a router to pass a migration on and change a route.
_STOCK_CONVERGENCE = 1.5  # BIRD runs SPF on a one-second tick.


class Recovery:
    def __init__(
        self,
        ospf: Ospf,
        monitor: LinkMonitor,
        changed: Callable[[], None],
        liveness: Callable[[Neighbor, bool], None],
    ) -> None:
        """`changed` hears that `forwarding` has news, and `liveness` that a neighbour is lost or back."""
        self._ospf, self._monitor = ospf, monitor
        self._changed, self._liveness = changed, liveness
        self.planes: frozenset[Plane] = frozenset()
        self.roster = Roster(ospf.table)
        self.watch = Watch(ospf, monitor.hurry_neighbor, self._failure_began, self._failure_ended)
        self.backups = BackupTable(ospf, self.watch, self._backups_changed)
        self.migrations = Migrations(ospf, self.reconsider)
        self.sleepers = Sleepers(ospf, self._figures, self.reconsider)
        self.ordering = OrderedUpdate(ospf.clock, changed)
        self.decisions = Decisions()
        self._narrator = Narrator(ospf, self.watch)
        self._false_death = FalseDeath(
            ospf, self.watch, self._path_round, self._delay_to, lambda _: self.reconsider()
        )
        self._classes: dict[int, ClassRoutes] = {}
        self._ordinary: Tables = {0: {}}
        self._table = ospf.table
        self._topology_changed = False
        self._trouble: Trouble | None = None
        self._class_tables: Mapping[int, Mapping[Prefix, NextHops]] = {}
        self._classes_basis: object = None
        self._reconsider_timer = Timer(ospf.clock, self._reconsider)

    @property
    def enabled(self) -> bool:
        return self._monitor.settings.recovery.enabled

    @property
    def busy(self) -> bool:
        return (
            self.watch.in_doubt
            or bool(self.ordering.pending)
            or self.backups.busy
            or self._reconsider_timer.running
        )

    # Events.

    def on_adjacency_change(self) -> None:
        self.watch.on_adjacency_change(self.enabled)
        self._advertise()
        self.backups.follow(self.roster)

    def routes_computed(self, classes: list[ClassRoutes]) -> None:
        ospf, before = self._ospf, self._route_basis()
        if ospf.table is not self._table:
            self._topology_changed |= ospf.table.topology.graph.links != self._table.topology.graph.links
            self._table = ospf.table
            self.watch.routes_computed()
            self._ordinary = {
                0: {prefix: each.next_hops for prefix, each in ospf.table.routes.items() if each.next_hops}
            }
        self._classes = {each.traffic_class.dscp: each for each in classes}
        self._ordinary = {0: self._ordinary[0]} | {dscp: each.routes for dscp, each in self._classes.items()}
        if not self.roster.is_current(ospf.table):
            self.roster = Roster(ospf.table, self.roster)
        self.backups.follow(self.roster)
        if self._route_basis() != before:
            self._reconsider()

    def figures_changed(self) -> None:
        """Step 3 of son 2.9."""
        if self.enabled and self._classes and self._find_trouble() != self._trouble:
            self.reconsider()

    def receive(self, sender: Neighbor, message: RecoveryMessage) -> None:
        if not (self.enabled and sender.may_change_forwarding):
            self._ospf.log.counters["dropped.unwanted_extension"] += 1
        elif isinstance(message, FalseDeathRequest | FalseDeathReply):
            self._false_death.receive(sender, message)
        elif isinstance(message, Migration):
            self.migrations.receive(sender, message)
        else:
            self.sleepers.receive(sender, message, set(self._classes))

    def suspect(self, neighbor: Neighbor, reason: str) -> bool:
        """Returns whether a detour carries its traffic."""
        self.watch.suspect(neighbor, reason)
        return way_to(neighbor) in self.backups.first_hops()

    def has_detours(self, neighbors: list[Neighbor]) -> bool:
        """Whether each has one that avoids them all."""
        lost, detours = set(map(way_to, neighbors)), self.backups.first_hops()
        return all(
            way in detours and (detours[way].interface, detours[way].address) not in lost for way in lost
        )

    def reconsider(self) -> None:
        self._reconsider_timer.fire_within(0)

    # The result.

    def forwarding(self) -> Forwarding:
        installed, backups = self.ordering.installed, self.backups.first_hops()
        # Activating a detour must not take longer with more prefixes, so the holes are kept.
        if self._classes_basis != (basis := (dict(installed), self._table)):
            self._classes_basis = basis
            self._class_tables = {
                dscp: with_holes(routes, chain(self._table.routes, self._table.discards))
                for dscp, routes in installed.items()
                if dscp
            }
        return Forwarding(
            best_effort=installed[0],
            classes=self._class_tables,
            steering=tuple(
                Steering(Selector(prefix, dscp=dscp), (Branch(1, backups[way]),))
                for (dscp, prefix), way in self.decisions.detoured.items()
                if way in backups
            ),
            labels=self.backups.transit_labels(self.roster),
            label_sources=self._label_sources(),
            detours={way: Detour(hop, way in self.watch.failures) for way, hop in backups.items()},
        )

    def _label_sources(self) -> dict[int, frozenset[int] | None]:
        """Only a router with a label plane keeps its hosts' flow labels out of our range."""
        sources: dict[int, frozenset[int] | None] = {}
        for interface in self._ospf.interfaces.values() if self.planes else ():
            neighbors = interface.neighbors_from(NeighborState.TWO_WAY)
            able = frozenset(
                each.address for each in neighbors if self.roster.can(each.router_id, Capability.FLOW_LABELS)
            )
            if able:
                sources[interface.id] = None if interface.settings.type == "point-to-point" else able
        return sources

    # Failures.

    def _failure_began(self, failure: Failure) -> None:
        self._ospf.log.counters["recovery.suspicions"] += 1
        self._narrator.suspected(failure, self.backups.entries.get(failure.way))
        self._changed()
        self._liveness(failure.neighbor, False)
        self._false_death.neighbor_lost(failure.neighbor.router_id)
        self._false_death.ask(failure)
        self.reconsider()

    def _failure_ended(self, failure: Failure, back: bool) -> None:
        self._false_death.drop(failure)
        if back:
            self._narrator.back(failure)
            self._liveness(failure.neighbor, True)
        self.backups.follow(self.roster)
        self.reconsider()

    def _path_round(self, failure: Failure) -> tuple[list[int], float] | None:
        suspect = failure.neighbor.router_id
        if self.watch.working(suspect):
            return [self._ospf.router_id, suspect], self._delay_to(failure.neighbor)
        ports = {port for port, _ in self.watch.failures}
        hops = self.roster.way_round(suspect, failure.neighbor.interface.area.id, Capability.RECOVERY, ports)
        return ([hop.router for hop in hops], self.roster.delay(hops)) if hops else None

    def _delay_to(self, neighbor: Neighbor) -> float:
        return self._monitor.figures(neighbor.interface).delay

    def _figures(self, port: int) -> LinkTlv | None:
        interface = self._ospf.interface_with(port)
        return self._monitor.figures(interface) if interface else None

    # Routes.

    def _route_basis(self) -> object:
        """Most news of detours is of far ones, which change none of this."""
        return self._table, self._classes, self.roster.flags, self.roster.crossing

    def _find_trouble(self) -> Trouble:
        watch, dead = self.watch, self.watch.dead_routers()
        backed = self.backups.first_hops() if watch.failures else {}
        lost = {way: 0 for way in watch.failures if way not in backed}
        lost |= {way: router for way, router in watch.ways().items() if router in dead}
        links = (
            [self._monitor.figures(interface) for interface in self._monitor.links()] if self._classes else []
        )
        sleepers = defaultdict(set)
        for router, key in self.sleepers.asleep:
            sleepers[key].add(router)
        return Trouble(
            lost=lost,
            detoured=watch.failures.keys() - lost.keys(),
            starved={
                dscp: {link.interface_id for link in links if not each.admits(link)}
                for dscp, each in self._classes.items()
            },
            sleepers=sleepers,
            busy={(share.dscp, link.interface_id) for link in links for share in link.shares if share.used},
        )

    def _reconsider(self) -> None:
        self._reconsider_timer.stop()
        before, self.decisions = self.decisions, Decisions()
        if self.enabled:
            trouble = self._trouble = self._find_trouble()
            if trouble.lost or trouble.detoured or trouble.sleepers or any(trouble.starved.values()):
                usable = {way: self.backups.entries[way] for way in self.backups.first_hops()}
                rerouter = Rerouter(
                    self._table, self._classes, self.roster, usable, self.watch.ways(), trouble
                )
                self.decisions = rerouter.decide(self._ordinary, self.ordering.installed, before)
        if self.decisions != before:
            names = {dscp: each.traffic_class.name for dscp, each in self._classes.items()}
            self._narrator.decided(before, self.decisions, self._trouble, names)
            self.migrations.own.update(self.decisions.moves)
            self.sleepers.own.update(self.decisions.asleep)
            self._advertise()
        self._aim()
        self._changed()

    def _aim(self) -> None:
        overrides = dict(self.decisions.narrowed)
        waits = dict.fromkeys(overrides, 0.0)
        for key, (_, move) in self.migrations.overrides().items():
            hop = self.migrations.next_hop(move)
            if hop and self._usable(hop) and key[0] in self._ordinary and key[1] in self._ordinary[0]:
                overrides[key] = (hop,)
                # The routers further on must be ready first, or they would send the packets back.
                ahead = move.path[:-2]
                waits[key] = len(ahead) * _MIGRATION_STEP + self.roster.delay(ahead)
        target = dict(self._ordinary)
        for dscp in {dscp for dscp, _ in overrides}:
            target[dscp] = target[dscp] | {
                prefix: hops for (each, prefix), hops in overrides.items() if each == dscp
            }
        orderly = self.enabled and not self.decisions.overwhelmed and self.roster.orderly

        routed = self.ordering.installed[0]
        lengths = cache(lambda: {prefix.length for prefix in routed})

        def wait(key: RouteKey) -> float:
            if key in waits or not self.enabled:
                return waits.get(key, 0.0)
            address, bits = key[1]
            # A packet that no route has taken so far cannot be caught between old routes and new.
            if key[1] not in routed and all(
                Prefix.of(address, n) not in routed for n in lengths() if n < bits
            ):
                return 0.0
            return self._wait(key, orderly)

        # All routers count their steps from the latest change of topology, or from a migration's arrival.
        changed, self._topology_changed = self._topology_changed, False
        self.ordering.aim_at(target, wait, self._meanwhile, lambda key: changed and key not in waits)

    def _meanwhile(self, next_hops: NextHops) -> NextHops:
        """A next hop in doubt is better than none, since the alarm may be false."""
        return tuple(filter(self._usable, next_hops)) or tuple(filter(self._attached, next_hops))

    def _wait(self, key: RouteKey, orderly: bool) -> float:
        (dscp, prefix), installed = key, self.ordering.installed
        old = installed[dscp].get(prefix) or installed[0].get(prefix, ())
        new = self._ordinary[dscp].get(prefix) or self._ordinary[0].get(prefix)
        if not new or [hop[:2] for hop in old] == [hop[:2] for hop in new]:
            return 0.0
        if not orderly:
            # The others converge as they please, so the least that helps is to go last.
            on_detour = any(hop[:2] in self.watch.failures for hop in old) and all(map(self._usable, old))
            return _STOCK_CONVERGENCE if on_detour else 0.0
        vertex = self._table.routes[prefix].vertex
        hops = (
            self._classes[dscp].depth(vertex)
            if prefix in self._ordinary[dscp] and dscp
            else self._table.depth(vertex)
        )
        return hops * self._monitor.settings.recovery.step

    def _usable(self, hop: NextHop) -> bool:
        if self._trouble and self.enabled:
            way = way_of(hop)
            if way in self._trouble.lost or way in self._trouble.detoured:
                return way in self._trouble.detoured
        return self._attached(hop)

    def _attached(self, hop: NextHop) -> bool:
        interface = self._ospf.interface_with(hop.interface)
        return interface is not None and interface.is_active

    # Backups.

    def _backups_changed(self) -> None:
        self._advertise()
        self.reconsider()

    def _advertise(self) -> None:
        flags = Capability.FLOW_LABELS * ("flowlabel" in self.planes)
        flags |= Capability.MPLS * ("mpls" in self.planes)
        if self.enabled:
            flags |= Capability.RECOVERY | (0 if self.decisions.overwhelmed else Capability.ORDERLY)
        tlvs: list[Tlv] = [CapabilityTlv(flags), *self.backups.tlvs()]
        self._ospf.originator.publish("recovery", qos_lsas(self._ospf, tlvs, FIRST_RECOVERY_ID))
