"""The present figures of this router's own links."""

from collections.abc import Callable
from functools import partial

from packets.extensions import QosState, QosStateAck
from packets.qos_lsa import ClassQueueTlv, ClassShare, LinkTlv, ReservationTlv
from qosd.base.driver import InterfaceCounters
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.interface import Interface
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import InterfaceState, NeighborState
from qosd.paths.graph import Medium
from qosd.qos.class_shares import ClassShares
from qosd.qos.demands import DemandMeter
from qosd.qos.load import SAMPLE_INTERVAL, LoadMeter
from qosd.qos.probing import SMALL_AREA_ROUTERS, ProbeSession
from qosd.qos.queue_probing import QueueMeter, depends_on_delay
from qosd.qos.reservations import Reservations

MEDIA = tuple(Medium)
"""A medium's position here is its code on the wire."""

_IDLE_INTERVAL = 2.0
_UNKNOWN_SPEED = 1_000_000_000
_MAY_QUEUE = 0.7  # From this use on, a link's queue is probed even for a class that is not on it.


class LinkMonitor:
    """Combines load meters, probe sessions and reservations into each link's current figures."""

    def __init__(self, context: Context, ospf: Ospf) -> None:
        self._context, self._ospf = context, ospf
        self._epoch = context.epoch
        self.sessions: dict[Neighbor, ProbeSession] = {}
        self.reservations = Reservations()
        self.figures_dirty = True
        """This is set when the figures may have changed. The advertiser clears it after checking them."""
        self._idle = False
        self._meters: dict[int, LoadMeter] = {}
        self._capacities: dict[int, int] = {}
        self.advertised: dict[int, LinkTlv] = {}
        """The advertiser keeps the figures that it last flooded here."""
        self.demands = DemandMeter()
        self.class_alarm = False
        """This is set when a link fails a class that it carries. The advertiser clears it."""
        self.alarm_handlers: list[Callable[[], None]] = []
        self.shares: dict[int, ClassShares] = {}
        """The key is the interface's ID. Without classes there are none."""
        self._queues: dict[tuple[Neighbor, int], QueueMeter] = {}

    @property
    def sample_interval(self) -> float:
        """An idle router of a large area samples less often, unless classes or TE need a quick reaction."""
        large = len(self._ospf.table.topology.routers) > SMALL_AREA_ROUTERS
        steering = self._context.settings.classes or self._context.settings.engineering
        return _IDLE_INTERVAL if self._idle and large and not steering else SAMPLE_INTERVAL

    def links(self) -> list[Interface]:
        unmeasured = InterfaceState.DOWN, InterfaceState.LOOPBACK
        return [each for each in self._ospf.interfaces.values() if each.state not in unmeasured]

    def on_adjacency_change(self) -> None:
        """Measures the links and neighbours that there are now."""
        measure = self._context.settings.qos.measure
        self._meters = {link.id: self.meter(link) for link in self.links() if measure}
        self._capacities = {link.id: self.capacity(link) for link in self.links()}
        self.figures_dirty = True
        old, self.sessions = self.sessions, {}
        for neighbor in self._ospf.neighbors():
            # Probes are answered from 2-Way on, since the two ends do not reach Full together.
            if neighbor.has_q_bit and neighbor.state >= NeighborState.TWO_WAY:
                bandwidths = partial(self._bandwidths, neighbor.interface)
                session = old.pop(neighbor, None) or ProbeSession(neighbor, self._epoch, bandwidths)
                session.set_sending(
                    measure and neighbor.state is NeighborState.FULL and not neighbor.gr_helper.active
                )
                self.sessions[neighbor] = session
        for session in old.values():
            session.stop()
        self._follow_classes()

    def count(self, traffic: dict[int, InterfaceCounters]) -> None:
        for index, meter in self._meters.items():
            if index in traffic:
                meter.add(self._context.clock.now, traffic[index])
        idle = all(meter.is_idle(self._capacities[index]) for index, meter in self._meters.items())
        idle = idle and all(each.at_rest for each in self.shares.values())
        was_idle, self._idle = self._idle, idle and not self.reservations.ports()
        if not (was_idle and self._idle):
            self.figures_dirty = True
            self._update_shares()
        for (neighbor, dscp), queue in self._queues.items():
            meter, before = self.meter(neighbor.interface), queue.delay
            busy = meter.load > _MAY_QUEUE * self.capacity(neighbor.interface)
            queue.set_sending(busy or meter.used_by(dscp) > 0)
            self.figures_dirty |= queue.delay != before

    def receive(self, neighbor: Neighbor, message: QosState | QosStateAck, arrived_at: float) -> None:
        if neighbor.within_rate_limit() and (session := self.sessions.get(neighbor)):
            before = session.figures
            if message.last or isinstance(message, QosState):
                session.receive(message, arrived_at)
            elif queue := self._queues.get((neighbor, message.group)):
                queue.receive(message, arrived_at)
                self.figures_dirty = True
            self.figures_dirty |= session.figures != before

    def queues(self) -> list[ClassQueueTlv]:
        """Returns the waits that are not 0. On a LAN, the longest counts."""
        waits: dict[tuple[int, int], float] = {}
        for (neighbor, dscp), queue in self._queues.items():
            key = neighbor.interface.id, dscp
            waits[key] = max(waits.get(key, 0.0), queue.delay)
        return [ClassQueueTlv(*key, wait) for key, wait in sorted(waits.items()) if wait]

    def probe_now(self, neighbor: Neighbor) -> None:
        if session := self.sessions.get(neighbor):
            session.probe_now()

    def meter(self, interface: Interface) -> LoadMeter:
        return self._meters.get(interface.id) or LoadMeter()

    def figures(self, interface: Interface) -> LinkTlv:
        """A LAN is as slow and as lossy as the way to its worst neighbour."""
        settings, meter = interface.settings, self.meter(interface)
        capacity, free = self._bandwidths(interface)
        adjacent = interface.adjacent() if self._context.settings.qos.measure else []
        measured = [self.sessions[each] for each in adjacent if each in self.sessions]
        delays = [each.timing.delay for each in measured if each.timing.delay is not None]
        return LinkTlv(
            interface_id=interface.id,
            free=free,
            delay=max(delays, default=settings.delay),
            capacity=capacity,
            jitter=max((each.timing.jitter for each in measured), default=0.0),
            loss=max((each.loss_out or 0.0 for each in measured), default=0.0),
            price=settings.price,
            colours=frozenset(settings.colours),
            medium=MEDIA.index(settings.medium),
            shares=tuple(
                ClassShare(
                    each.dscp,
                    shares.available(each.dscp) if (shares := self.shares.get(interface.id)) else capacity,
                    meter.used_by(each.dscp),
                )
                for each in self._context.settings.classes
            ),
        )

    def capacity(self, interface: Interface) -> int:
        return interface.settings.bandwidth or interface.link.speed or _UNKNOWN_SPEED

    def reservable(self, interface: Interface) -> int:
        return round(self._context.settings.qos.reservable * self.capacity(interface))

    def reserved(self) -> dict[int, ReservationTlv]:
        ports = self.reservations.ports()
        return {
            link.id: ReservationTlv(
                link.id, self.reservations.guaranteed(link.id), self.meter(link).free(self.capacity(link))
            )
            for link in (self.links() if ports else ())
            if link.id in ports
        }

    def _bandwidths(self, interface: Interface) -> tuple[int, int]:
        """Returns the capacity and the free bandwidth. Used reservations are already part of the load."""
        capacity = self.capacity(interface)
        return capacity, max(self.meter(interface).free(capacity) - self.reservations.unused(interface.id), 0)

    def _follow_classes(self) -> None:
        """Keeps what is known of each link and class, unless their settings have changed."""
        classes, old_shares, old_queues = self._context.settings.classes, self.shares, self._queues
        self.shares, self._queues = {}, {}
        for port, capacity in self._capacities.items() if classes else ():
            old = old_shares.get(port)
            same = old and (old.classes, old.capacity) == (classes, capacity) and port in self._meters
            self.shares[port] = old if old and same else ClassShares(classes, capacity)
        for dscp in (each.dscp for each in classes if depends_on_delay(each)):
            for neighbor, session in self.sessions.items() if self._meters else ():
                worsened = partial(self._on_longer_queue, neighbor.interface, dscp)
                key = neighbor, dscp
                self._queues[key] = (
                    old_queues.pop(key) if key in old_queues else QueueMeter(session, dscp, worsened)
                )
        for queue in old_queues.values():
            queue.set_sending(False)
        self._update_available()

    def _update_shares(self) -> None:
        for port, shares in self.shares.items():
            shares.count(self._meters.get(port) or LoadMeter())
        self._update_available()

    def _update_available(self) -> None:
        for interface in self.links() if self.shares else ():
            if not (shares := self.shares.get(interface.id)):
                continue
            meter, reserved = self.meter(interface), self.reservations.unused(interface.id)
            starved, alarm = shares.update(self._context.clock.now, meter, reserved)
            self.class_alarm |= alarm
            for neighbor in interface.neighbors.values() if starved else ():  # son 2.2
                self.probe_now(neighbor)

    def _on_longer_queue(self, interface: Interface, dscp: int) -> None:
        self.figures_dirty = True
        self.class_alarm |= self.meter(interface).used_by(dscp) > 0
        for handler in self.alarm_handlers:
            handler()
