"""The whole router, without I/O. A driver passes in events with the time and carries out what comes back."""

import random

from packets.extensions import Extension, QosState, QosStateAck
from qosd.errors import UserError
from qosd.journal import Event, Journal, name_some
from qosd.ospf.instance import Hooks, Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ports import Forwarding, Incoming, LinkStatus, Outgoing, Plane, Traffic
from qosd.qos.advertising import Advertiser
from qosd.qos.classes import ClassRoutes
from qosd.qos.link_state import LinkState
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.bfd import Bfd
from qosd.recovery.service import Recovery
from qosd.settings import Settings
from qosd.timers import Clock, Throttle

_CLASS_BURST = 3
_CLASS_INTERVAL = 0.1


class Router:
    def __init__(self, settings: Settings, now: float, *, seed: int, epoch: float = 0.0) -> None:
        """Times are seconds on any monotonic clock; `epoch` is the Unix time at which it read 0."""
        self.settings = settings
        self.epoch = epoch
        self.clock = Clock(now)
        self.journal = Journal(self.clock)
        self._class_update = Throttle(self.clock, self._route_classes, _CLASS_BURST, _CLASS_INTERVAL)
        hooks = Hooks(
            self._links_changed, self._route_classes, self._class_update.request, self._extension_received
        )
        self.ospf = Ospf(settings.router_id, self.clock, self.journal, random.Random(seed), hooks)
        self.monitor = LinkMonitor(self.ospf, settings, epoch)
        self.advertiser = Advertiser(self.ospf, self.monitor)
        self.bfd = Bfd(self.ospf)
        self.recovery = Recovery(self.ospf, self.monitor, self._publish, self._neighbor_liveness)
        self.classes: dict[str, ClassRoutes] = {}
        self.forwarding = Forwarding()
        """Replaced by a new object whenever it changes."""
        self._links: dict[str, LinkStatus] = {}
        self.ospf.configure(settings)

    # Events in.

    def receive(self, now: float, incoming: Incoming) -> None:
        self.clock.now = now
        (self.bfd if incoming.bfd else self.ospf).receive(incoming)

    def set_links(self, now: float, links: dict[str, LinkStatus]) -> None:
        """All the devices that the system has, by name."""
        self.clock.now = now
        self._links = links
        for name, interface in self.ospf.interfaces.items():
            interface.update_link(links.get(name))

    def set_planes(self, now: float, planes: frozenset[Plane]) -> None:
        """The kinds of label that the system can switch."""
        self.clock.now = now
        if planes != self.recovery.planes:
            self.recovery.planes = planes
            self.ospf.local_change()

    def count_traffic(self, now: float, traffic: dict[int, Traffic]) -> None:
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

    def shut_down(self, now: float) -> None:
        """Says goodbye. Send the packets, apply the forwarding state, and drop the router."""
        self.clock.now = now
        self.ospf.shut_down()
        self.forwarding = Forwarding()

    # Results out.

    def next_deadline(self) -> float:
        return self.clock.next_deadline()

    def take_packets(self) -> list[Outgoing]:
        packets, self.ospf.outbox = self.ospf.outbox, []
        return packets

    def take_events(self) -> list[Event]:
        return self.journal.take_events()

    @property
    def settled(self) -> bool:
        return not (self.ospf.busy() or self.recovery.busy or self._class_update.pending)

    def link_state(self) -> LinkState:
        return LinkState(self.ospf.table.topology, self.ospf.area_database)

    # The wiring between the parts.

    def _links_changed(self) -> None:
        self.monitor.follow_ospf()
        self.bfd.follow_ospf()
        self.recovery.follow_ospf()
        self.advertiser.follow_ospf()

    def _extension_received(self, neighbor: Neighbor, message: Extension, arrived_at: float) -> None:
        if isinstance(message, QosState | QosStateAck):
            self.monitor.receive(neighbor, message, arrived_at)
        else:
            self.recovery.receive(neighbor, message)

    def _neighbor_liveness(self, neighbor: Neighbor, alive: bool) -> None:
        """Recovery has lost a neighbour, well before OSPF's dead timer, or has heard it again."""

    def _route_classes(self) -> None:
        self._class_update.cancel()
        table = self.ospf.table
        before, self.classes = self.classes, {}
        if self.settings.classes:
            self.journal.counters["qos.class_computations"] += 1
            link_state = self.link_state()
            for traffic_class in self.settings.classes:
                routes = self.classes[traffic_class.name] = ClassRoutes(traffic_class, table, link_state)
                if routes.failure:
                    self.journal.complain(
                        "qos.algorithm_failures", f"class {traffic_class.name}", routes.failure
                    )
                self._report_fallbacks(before.get(traffic_class.name), routes)
        self.recovery.routes_computed(list(self.classes.values()))

    def _publish(self) -> None:
        forwarding = self.recovery.forwarding()
        if forwarding.classes != self.forwarding.classes:
            self.journal.counters["qos.class_route_changes"] += 1
        if forwarding != self.forwarding:
            self.forwarding = forwarding

    def _report_fallbacks(self, before: ClassRoutes | None, now: ClassRoutes) -> None:
        old = before.fallbacks if before else set()
        for prefixes, news in (
            (now.fallbacks - old, "no path fits, so best effort carries it to"),
            (old & now.routes.keys(), "a path fits again to"),
        ):
            if prefixes:
                self.journal.record(f"class {now.traffic_class.name}: {news} {name_some(prefixes)}")
