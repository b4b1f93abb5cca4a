"""The whole router, without I/O. A driver passes in events with the time and carries out what comes back."""

import random
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from packets.addresses import Prefix
from packets.extensions import Extension, QosState, QosStateAck
from packets.recovery_messages import RecoveryMessage
from qosd.base.driver import (
    Forwarding,
    Incoming,
    InterfaceCounters,
    LabelCounters,
    LinkStatus,
    Outgoing,
    PersistentState,
    Plane,
    RestartState,
)
from qosd.base.errors import UserError
from qosd.base.log import EventLog, LogEvent, summarize_prefixes
from qosd.base.timers import Clock, Throttle
from qosd.config.ospf import RouteSource
from qosd.config.settings import Settings
from qosd.lsp.leases import Reply
from qosd.lsp.service import ExplicitPaths
from qosd.ospf.instance import Hooks, Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.qos.advertising import Advertiser
from qosd.qos.classes import ClassRoutes
from qosd.qos.link_state import FIRST_RECOVERY_ID, LinkState, figure_lsas
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.bfd import Bfd
from qosd.recovery.service import Recovery

_HEAD_START_OF_REPAIRS = 0.15
_CLASS_BURST = 3
_CLASS_INTERVAL = 0.1
_CLASS_INTERVAL_PER_ROUTER = 0.001


class Router:
    def __init__(
        self,
        settings: Settings,
        now: float,
        *,
        seed: int,
        epoch: float = 0.0,
        memory: PersistentState | None = None,
    ) -> None:
        """Times are seconds on any monotonic clock; `epoch` is the Unix time at which it read 0."""
        self.settings = settings
        self.epoch = epoch
        self.clock = Clock(now)
        self.log = EventLog(self.clock)
        self._class_update = Throttle(self.clock, self._route_classes, _CLASS_BURST, _CLASS_INTERVAL)
        hooks = Hooks(
            self._links_changed, self._routes_changed, self._qos_lsa_changed, self._extension_received
        )
        memory = memory or PersistentState(sequence=round((epoch + now) * 1e9))
        self.ospf = Ospf(settings, self.clock, self.log, random.Random(seed), hooks, epoch, memory)
        self._holding = self.ospf.restart.in_progress
        self.monitor = LinkMonitor(self.ospf, settings, epoch)
        self.advertiser = Advertiser(self.ospf, self.monitor)
        self.recovery = Recovery(self.ospf, self.monitor, self._publish, self._neighbor_liveness)
        self.bfd = Bfd(self.ospf, self.recovery.suspect)
        self.classes: dict[str, ClassRoutes] = {}
        self._classes_basis: object = None
        self.paths = ExplicitPaths(self.ospf, self.monitor, self.link_state)
        self._routed = self._forwarding = Forwarding()
        self._links: dict[str, LinkStatus] = {}
        self.paths.configure(settings)

    # Events in.

    def receive(self, now: float, incoming: Incoming) -> None:
        self.clock.now = now
        (self.bfd if incoming.bfd else self.ospf).receive(incoming)

    def receive_waiting(self, now: float, packets: list[Incoming]) -> None:
        """Those that the driver let wait: `steady_hellos`, and answers to probes."""
        for incoming in packets:
            self.receive(now, incoming)
        self.recovery.watch.spare_timers()

    def set_links(self, now: float, links: dict[str, LinkStatus]) -> None:
        """All the devices that the system has, by name."""
        self.clock.now = now
        self._links = links
        protected = self.paths.protection.neighbors()
        for name, interface in self.ospf.interfaces.items():
            interface.update_link(links.get(name))
        lost = [each for each in protected if each.state is NeighborState.DOWN]
        if lost and self.recovery.has_detours(lost):
            # The detours carry all other traffic meanwhile, and flooding would keep every router busy.
            self.ospf.hold_back(_HEAD_START_OF_REPAIRS)
        self.paths.protection.on_adjacency_change()

    def set_kernel_routes(self, now: float, routes: Mapping[Prefix, RouteSource]) -> None:
        """What an [[external]] with a `source` chooses from."""
        self.clock.now = now
        self.ospf.redistribution.set_kernel_routes(routes)

    def set_planes(self, now: float, planes: frozenset[Plane]) -> None:
        """The kinds of label that the system can switch."""
        self.clock.now = now
        if planes != self.recovery.planes:
            self.recovery.planes = self.paths.signalling.planes = planes
            self.ospf.local_change()

    def count_path_traffic(self, now: float, traffic: LabelCounters) -> None:
        """Just before each `count_traffic`. It may be empty unless `paths.counting`."""
        self.clock.now = now
        self.paths.count(traffic)
        if not self.settings.qos.measure:
            self.advertiser.consider()  # No `count_traffic` follows, and reservations still change.

    def labels_refused(self, now: float, reasons: dict[int, str]) -> None:
        """New labels that the kernel did not take. Before any packet or answer that waited for them."""
        self.clock.now = now
        self.paths.labels_refused(reasons)

    def receive_request(self, now: float, interface: str, sender: int, data: bytes, reply: Reply) -> None:
        """An application's UDP datagram. The reply should wait until the forwarding state is in place."""
        self.clock.now = now
        self.paths.leases.receive(interface, sender, data, reply)

    def count_traffic(self, now: float, traffic: dict[int, InterfaceCounters]) -> None:
        """By interface index, every `qos.load.SAMPLE_INTERVAL`."""
        self.clock.now = now
        self.monitor.count(traffic)
        self.advertiser.consider()
        self.recovery.figures_changed()

    def handle_timer(self, now: float) -> None:
        """Runs one due timer, so that its packets can leave before the next one computes."""
        self.clock.now = now
        self.clock.fire_next()

    def reconfigure(self, now: float, settings: Settings) -> None:
        if settings.router_id != self.settings.router_id:
            raise UserError("router_id cannot change while the router runs")
        self.clock.now = now
        self.settings = self.monitor.settings = settings
        self.ospf.configure(settings)
        self.set_links(now, self._links)
        self.paths.configure(settings)

    def shut_down(self, now: float) -> None:
        """Says goodbye. Send the packets, apply the forwarding state, and drop the router."""
        self.clock.now = now
        self.paths.shut_down()
        self.ospf.shut_down()
        self._forwarding, self.paths.signalling.changed = Forwarding(), False

    def prepare_restart(self, now: float, ready: Callable[[RestartState | UserError], None]) -> None:
        """Once `ready` has a RestartState, call `step_aside`, and start a router with that in its memory."""
        self.clock.now = now
        self.ospf.restart.prepare(ready)

    def step_aside(self, now: float) -> None:
        """Like `shut_down`, for a graceful restart: OSPF's neighbours notice nothing, and the routes stay."""
        self.clock.now = now
        self.paths.shut_down()
        for session in self.bfd.sessions.values():
            session.close(on_purpose=True)

    # Results out.

    @property
    def holding(self) -> bool:
        """After a graceful restart: whether the old routes must stay, since `forwarding` is not whole yet."""
        if self._holding:
            ospf, turns = self.ospf, self.recovery.ordering.pending
            self._holding = ospf.restart.in_progress or ospf.computing or bool(turns)
        return self._holding

    @property
    def forwarding(self) -> Forwarding:
        """Replaced by a new object whenever it changes."""
        if self.paths.signalling.changed:
            self.paths.signalling.changed = False
            routed, engineering = self._routed, self.paths.engineering
            forwarding = replace(
                routed,
                steering=(*self.paths.directory.steering(), *routed.steering, *engineering.steering()),
                labels={**routed.labels, **self.paths.labels()},
                count_demands=engineering.settings.enabled,
            )
            if forwarding != self._forwarding:
                self._forwarding = forwarding
        return self._forwarding

    def steady_hellos(self) -> frozenset[bytes]:
        """These need not be passed in until just before the next timer or other packet."""
        return frozenset(each.steady_hello[1] for each in self.ospf.neighbors() if each.steady_hello)

    def sender_of(self, incoming: Incoming) -> Neighbor | int:
        """Going by the header alone. Strangers on one interface count as one."""
        interface = self.ospf.interface_with(incoming.interface)
        neighbor = interface and interface.neighbors.get(int.from_bytes(incoming.data[4:8]))
        return neighbor if neighbor and neighbor.address == incoming.source else incoming.interface

    def next_deadline(self) -> float:
        return self.clock.next_deadline()

    def take_packets(self) -> list[Outgoing]:
        packets, self.ospf.outbox = self.ospf.outbox, []
        return packets

    def take_events(self) -> list[LogEvent]:
        return self.log.take_events()

    @property
    def settled(self) -> bool:
        waiting = self._class_update.pending or self.bfd.hold_timer.running
        return not (waiting or self.recovery.busy or self.ospf.busy())

    def link_state(self) -> LinkState:
        return LinkState(self.ospf.table.topology)

    # The wiring between the parts.

    def _links_changed(self) -> None:
        self.monitor.on_adjacency_change()
        self.bfd.on_adjacency_change()
        self.recovery.on_adjacency_change()
        self.paths.links_changed()
        self.advertiser.on_adjacency_change()

    def _routes_changed(self) -> None:
        routers = len(self.ospf.table.topology.routers)
        self._class_update.interval = max(_CLASS_INTERVAL, _CLASS_INTERVAL_PER_ROUTER * routers)
        self._route_classes()
        self.paths.routes_changed()

    def _qos_lsa_changed(self, ls_id: int) -> None:
        if self.settings.classes or ls_id >= FIRST_RECOVERY_ID:
            self._class_update.request()
        self.paths.link_state_changed()

    def _extension_received(self, neighbor: Neighbor, message: Extension, arrived_at: float) -> None:
        if not isinstance(message, QosState | QosStateAck | RecoveryMessage):
            self.paths.receive(neighbor, message, arrived_at)
        elif not neighbor.extension_rate_limit.take():
            neighbor.interface.drop("dropped.too_fast", f"{neighbor} sends extension packets too fast")
        elif isinstance(message, RecoveryMessage):
            self.recovery.receive(neighbor, message)
        else:
            self.monitor.receive(neighbor, message, arrived_at)

    def _neighbor_liveness(self, neighbor: Neighbor, alive: bool) -> None:
        """Recovery has lost a neighbour, well before OSPF's dead timer, or has heard it again."""
        protection = self.paths.protection
        (protection.neighbor_alive if alive else protection.neighbor_lost)(neighbor)

    def _route_classes(self) -> None:
        self._class_update.cancel()
        table, classes = self.ospf.table, self.settings.classes
        basis = table, classes, classes and figure_lsas(table.topology)
        if basis != self._classes_basis:
            self._classes_basis = basis
            self._compute_classes()
        elif self.recovery.roster.is_current(table):
            return
        self.recovery.routes_computed(list(self.classes.values()))

    def _compute_classes(self) -> None:
        table = self.ospf.table
        before, self.classes = self.classes, {}
        if self.settings.classes:
            self.log.counters["qos.class_computations"] += 1
            link_state = self.link_state()
            for traffic_class in self.settings.classes:
                routes = self.classes[traffic_class.name] = ClassRoutes(traffic_class, table, link_state)
                if routes.failure:
                    self.log.count_fault(
                        "qos.algorithm_failures", f"class {traffic_class.name}", routes.failure
                    )
                self._report_fallbacks(before.get(traffic_class.name), routes)

    def _publish(self) -> None:
        forwarding = replace(self.recovery.forwarding(), discards=self.ospf.table.discards)
        if forwarding.classes != self._routed.classes:
            self.log.counters["qos.class_route_changes"] += 1
        if forwarding != self._routed:
            self._routed, self.paths.signalling.changed = forwarding, True

    def _report_fallbacks(self, before: ClassRoutes | None, now: ClassRoutes) -> None:
        old = before.fallbacks if before else set()
        for prefixes, news in (
            (now.fallbacks - old, "no path fits, so best effort carries it to"),
            (old & now.routes.keys(), "a path fits again to"),
        ):
            if prefixes:
                self.log.record(f"class {now.traffic_class.name}: {news} {summarize_prefixes(prefixes)}")
