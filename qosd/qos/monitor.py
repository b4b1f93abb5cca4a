"""The present figures of this router's own links."""

from functools import partial

from packets.extensions import QosState, QosStateAck
from packets.qos_lsa import ClassShare, LinkTlv, ReservationTlv
from qosd.base.driver import InterfaceCounters
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.interface import Interface
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import InterfaceState, NeighborState
from qosd.paths.graph import Medium
from qosd.qos.load import SAMPLE_INTERVAL, LoadMeter
from qosd.qos.probing import SMALL_AREA_ROUTERS, ProbeSession
from qosd.qos.reservations import Reservations

MEDIA = tuple(Medium)
"""A medium's position here is its code on the wire."""

_IDLE_INTERVAL = 2.0
_UNKNOWN_SPEED = 1_000_000_000
_NOISE_OF_CAPACITY = 0.03
_NOISE_OF_VALUE = 0.1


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
        self._available: dict[tuple[int, int], int] = {}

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
        self._update_available()

    def count(self, traffic: dict[int, InterfaceCounters]) -> None:
        for index, meter in self._meters.items():
            if index in traffic:
                meter.add(self._context.clock.now, traffic[index])
        idle = all(meter.is_idle(self._capacities[index]) for index, meter in self._meters.items())
        was_idle, self._idle = self._idle, idle and not self.reservations.ports()
        if not (was_idle and self._idle):
            self.figures_dirty = True
            self._update_available()

    def receive(self, neighbor: Neighbor, message: QosState | QosStateAck, arrived_at: float) -> None:
        if neighbor.within_rate_limit() and (session := self.sessions.get(neighbor)):
            before = session.figures
            session.receive(message, arrived_at)
            self.figures_dirty |= session.figures != before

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
                    self._available.get((interface.id, each.dscp), capacity),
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

    def _update_available(self) -> None:
        """A class ignores itself and every class with a lower DSCP, so no two classes chase each other."""
        classes = self._context.settings.classes
        before, self._available = self._available, {}
        for interface in self.links():
            capacity, meter = self.capacity(interface), self.meter(interface)
            reserved = self.reservations.unused(interface.id)
            for each in classes:
                now = meter.available(capacity, {other.dscp for other in classes if other.dscp <= each.dscp})
                now = max(now - reserved, 0)
                previous = before.get((interface.id, each.dscp), now)
                # Without this, every update that a class's own move causes could move it again.
                noise = min(_NOISE_OF_CAPACITY * capacity, _NOISE_OF_VALUE * previous)
                steady = now != capacity and abs(now - previous) <= noise
                self._available[interface.id, each.dscp] = previous if steady else now
                if not steady and now < each.bandwidth <= previous:  # son 2.2: a starved class
                    for neighbor in interface.neighbors.values():
                        self.probe_now(neighbor)
