"""An OSPF interface and its state machine (RFC 2328 9, RFC 5340 4.1.2)."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING

from packets.addresses import Prefix
from packets.codepoints import ALL_D_ROUTERS, ALL_SPF_ROUTERS, LsType, Options, Scope
from packets.messages import Hello
from packets.packet import PACKET_HEADER_SIZE, Message, Packet
from packets.trailer import TRAILER_SIZE
from qosd.base.driver import LinkStatus, Outgoing
from qosd.base.timers import Timer
from qosd.config.settings import InterfaceSettings, LinkType
from qosd.context import Context
from qosd.ospf.authentication import Authenticator
from qosd.ospf.election import Candidate, elect
from qosd.ospf.flooding import FloodQueue
from qosd.ospf.hello import HelloSender
from qosd.ospf.lsdb import Lsdb, scope_of
from qosd.ospf.states import InterfaceEvent as Event
from qosd.ospf.states import InterfaceState as State
from qosd.ospf.states import NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.area import Area
    from qosd.ospf.instance import Ospf
    from qosd.ospf.neighbor import Neighbor

_IPV6_HEADER_SIZE = 40
_hello_bytes = lru_cache(1024)(Packet.encode_between)
_ABSENT = LinkStatus(index=0, up=False)


class Interface:
    """An interface with its neighbours, its link-scope LSDB and its state machine."""

    is_virtual = False

    def __init__(self, context: Context, ospf: Ospf, settings: InterfaceSettings, area: Area) -> None:
        self.context, self.ospf = context, ospf
        self.area = area
        self.external_routing = area.external_routing and not self.is_virtual
        self.settings = settings
        self.name = settings.name
        self.link = _ABSENT
        self.state = State.DOWN
        self.dr = self.bdr = 0
        self.neighbors: dict[int, Neighbor] = {}
        self.lsdb = Lsdb(Scope.LINK)
        self.flood_queue = FloodQueue(self)
        self.hellos = HelloSender(self)
        self.authenticator = Authenticator(self)
        self._drop_reason, self._dropped_at = "", -math.inf
        self._wait_timer = Timer(context.clock, lambda: self.handle(Event.WAIT_TIMER, "wait timer"))

    @property
    def id(self) -> int:
        return self.link.index

    @property
    def cost(self) -> int:
        return self.settings.cost

    @property
    def network_type(self) -> LinkType:
        """Unless it is configured, the device's flags choose it, as in FRR and BIRD."""
        return self.settings.type or ("point-to-point" if self.link.point_to_point else "broadcast")

    @property
    def options(self) -> int:
        """These options go into Hellos and Database Descriptions."""
        return self.area.options | (Options.AT if self.authenticator.key_ids else 0)

    @property
    def is_active(self) -> bool:
        """An active interface sends and receives OSPF packets."""
        return self.state not in (State.DOWN, State.LOOPBACK, State.PASSIVE)

    @property
    def dr_is_suspected(self) -> bool:
        return self.dr in self.neighbors and self.neighbors[self.dr].suspected

    @property
    def is_dr_or_bdr(self) -> bool:
        return self.state in (State.DR, State.BACKUP)

    @property
    def prefixes(self) -> list[Prefix]:
        """Returns the prefixes to advertise. A loopback gives host routes (RFC 5340 4.4.3.9)."""
        if self.state is State.DOWN:
            return []
        host = self.state is State.LOOPBACK
        return sorted({Prefix.of(address, 128 if host else bits) for address, bits in self.link.addresses})

    @property
    def max_payload(self) -> int:
        """The size of the largest message that needs no fragments."""
        trailer = TRAILER_SIZE if self.authenticator.key_ids else 0
        return self.mtu - _IPV6_HEADER_SIZE - PACKET_HEADER_SIZE - trailer

    @property
    def mtu(self) -> int:
        return min(self.link.mtu, 0xFFFF)

    @property
    def flooding_address(self) -> int:
        """A DROther floods to the DR and the BDR only (RFC 2328 13.3 (5) and 13.5)."""
        return ALL_D_ROUTERS if self.state is State.DR_OTHER else ALL_SPF_ROUTERS

    @property
    def down_reason(self) -> str | None:
        """Returns the reason that the interface cannot be up, or None if it can."""
        if self.link is _ABSENT:
            return "no such device"
        if not self.link.up:
            return "link down"
        if self.link.link_local is None and not (self.settings.passive or self.link.loopback):
            return "waiting for a link-local address"
        return None

    @property
    def recent_drop_reason(self) -> str | None:
        """Returns the reason for the last dropped packet, until a dead interval has passed."""
        recent = self.context.clock.now - self._dropped_at < self.settings.dead_interval
        return self._drop_reason if recent else None

    def neighbors_at_least(self, state: NeighborState) -> list[Neighbor]:
        return [neighbor for neighbor in self.neighbors.values() if neighbor.state >= state]

    def adjacent(self) -> list[Neighbor]:
        """Returns the neighbours that our LSAs list: the Full ones, and those that restart gracefully."""
        return [
            each
            for each in self.neighbors.values()
            if each.state is NeighborState.FULL or each.gr_helper.keeps_adjacency
        ]

    def lsdbs(self) -> list[Lsdb]:
        return [self.lsdb, self.area.lsdb, *([self.ospf.as_lsdb] if self.external_routing else [])]

    def lsdb_for(self, ls_type: int) -> Lsdb | None:
        """Returns the LSDB for an LSA that arrives here, or None if its type is not allowed here."""
        scope = scope_of(ls_type)
        if scope is Scope.AREA:
            return self.area.lsdb if ls_type != LsType.NSSA or self.area.is_nssa else None
        if scope is Scope.AS:
            return self.ospf.as_lsdb if self.external_routing else None
        return self.lsdb if scope is Scope.LINK else None

    def device_and_address(self, destination: int) -> tuple[int, int]:
        """Returns the device index and the address to send to."""
        return self.link.index, destination

    def send(
        self, message: Message, destination: int, *, after_forwarding: bool = False, dscp: int | None = None
    ) -> None:
        source, (device, destination) = self.link.link_local or 0, self.device_and_address(destination)
        packet = Packet(self.ospf.router_id, self.area.id, message, self.settings.instance)
        if self.authenticator.key_ids:
            data = self.authenticator.sign(packet.encode(), source)
        else:
            data = (_hello_bytes if isinstance(message, Hello) else Packet.encode_between)(
                packet, source, destination
            )
        if data:
            self.context.outbox.append(
                Outgoing(device, source, destination, data, after_forwarding, dscp=dscp)
            )
            self.ospf.count_packet("sent", message.TYPE, len(data))

    def report(self, message: str) -> None:
        """Logs an event at a limited rate, so that neighbours cannot fill the log."""
        self.context.log.record_rate_limited(self.name, message)

    def drop(self, counter: str, reason: str) -> None:
        self._drop_reason, self._dropped_at = reason, self.context.clock.now
        self.context.log.count_fault(counter, self.name, reason)

    def update_link(self, link: LinkStatus | None) -> None:
        old, self.link = self.link, link or _ABSENT
        if old == self.link or (self.state is State.DOWN and self.down_reason and old.index == self.id):
            return
        if self.down_reason:
            self.handle(Event.DOWN, self.down_reason)
        elif old.index != self.id:
            self.handle(Event.DOWN, "the device was replaced")
        elif self.is_active and old.link_local != self.link.link_local:
            self.hellos.send_soon()
        if not self.down_reason:
            self.handle(Event.UP, "link up")
        if old.mtu != self.link.mtu:
            # Only a new exchange shows both ends whether they still agree.
            for neighbor in self.neighbors_at_least(NeighborState.EXSTART):
                neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, f"the MTU is now {self.link.mtu}")
        self.ospf.on_local_change()

    def handle(self, event: Event, reason: str) -> None:
        """Runs the interface state machine (RFC 2328 9.3)."""
        match self.state, event:
            case State.DOWN, Event.UP:
                first = self._first_state()
                self._enter(first, reason)
                if self.is_active:
                    self.hellos.send_soon()
                if first is State.WAITING:
                    self._wait_timer.start(self.settings.dead_interval)
            case State.WAITING, Event.WAIT_TIMER | Event.BACKUP_SEEN:
                self._wait_timer.stop()
                self._elect(reason)
            case State.DR_OTHER | State.BACKUP | State.DR, Event.NEIGHBOR_CHANGE:
                self._elect(reason)
            case state, Event.DOWN if state is not State.DOWN:
                self._enter(State.DOWN, reason)
                self._reset(reason)

    def _first_state(self) -> State:
        if self.link.loopback:
            return State.LOOPBACK
        if self.settings.passive:
            return State.PASSIVE
        if self.network_type == "point-to-point":
            return State.POINT_TO_POINT
        return State.WAITING if self.settings.priority else State.DR_OTHER

    def _enter(self, state: State, reason: str) -> None:
        if state is not self.state:
            self.report(f"interface {self.name}: {self.state} -> {state} ({reason})")
            self.state = state
            self.ospf.on_local_change()

    def _reset(self, reason: str) -> None:
        for neighbor in list(self.neighbors.values()):
            neighbor.handle(NeighborEvent.KILL, reason)
        self.dr = self.bdr = 0
        self._wait_timer.stop()
        self.hellos.stop()
        self.flood_queue.clear()
        self.ospf.originator.forget(self.lsdb)
        self.lsdb = Lsdb(Scope.LINK)

    def _elect(self, reason: str) -> None:
        own = self.ospf.router_id
        neighbors = self.neighbors_at_least(NeighborState.TWO_WAY)
        before, first = (self.dr, self.bdr), self.state is State.WAITING
        self.dr, self.bdr = elect(
            Candidate(self.settings.priority, own, *before),
            [Candidate(each.priority, each.router_id, each.dr, each.bdr) for each in neighbors],
        )
        role = State.DR if self.dr == own else State.BACKUP if self.bdr == own else State.DR_OTHER
        self._enter(role, reason)
        if first or (self.dr, self.bdr) != before:  # 9.4 (7)
            self.hellos.send_soon()
            self.ospf.on_local_change()
            for neighbor in neighbors:
                neighbor.handle(NeighborEvent.ADJACENCY_OK)
