"""A neighbour and its state machine (RFC 2328 10.1 to 10.4)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import format_id
from packets.codepoints import ALL_SPF_ROUTERS, LsType, Options
from packets.extensions import Extension
from packets.lsa_bodies import NetworkLsa
from packets.packet import Message
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.ospf.exchange import Exchange
from qosd.ospf.gr_helper import GrHelper
from qosd.ospf.requests import RequestList
from qosd.ospf.retransmission import RetransmissionList
from qosd.ospf.states import InterfaceEvent, InterfaceState
from qosd.ospf.states import NeighborEvent as Event
from qosd.ospf.states import NeighborState as State

if TYPE_CHECKING:
    from qosd.ospf.interface import Interface

_MAX_EXTENSION_RATE = 2000


class Neighbor:
    """A neighbour with its state machine, database exchange, request list and retransmission list."""

    def __init__(self, interface: Interface, router_id: int) -> None:
        self.interface = interface
        self.context, self.ospf = interface.context, interface.ospf
        self.router_id = router_id
        self.state = State.DOWN
        self.state_since = self.heard_at = self.context.clock.now
        self.state_reason = ""
        # These fields come from the neighbour's Hellos.
        self.address = self.interface_id = self.options = self.priority = self.dr = self.bdr = 0
        self.steady_hello: tuple[int, bytes] | None = None
        """The source and bytes of the last Hello are kept while a repeat would change nothing."""
        self.suspected = False
        self.exchange = Exchange(self)
        self.requests = RequestList(self)
        self.retransmissions = RetransmissionList(self)
        self.gr_helper = GrHelper(self)
        self._rate_limit = TokenBucket(self.context.clock, 1 / _MAX_EXTENSION_RATE, _MAX_EXTENSION_RATE)
        self.inactivity_timer = Timer(self.context.clock, lambda: self.handle(Event.INACTIVITY))

    def __str__(self) -> str:
        return f"neighbour {format_id(self.router_id)} on {self.interface.name}"

    @property
    def has_q_bit(self) -> bool:
        return bool(self.options & Options.Q) and not self.interface.is_virtual

    @property
    def exchanges_extensions(self) -> bool:
        """Extension packets need the Q-bit and state Full, or 2-Way, where two DROthers stay."""
        return self.has_q_bit and self.state in (State.FULL, State.TWO_WAY)

    @property
    def may_change_forwarding(self) -> bool:
        """Only a neighbour that is Full with us or with the link's DR may change our forwarding."""
        if self.state is not State.TWO_WAY:
            return self.exchanges_extensions
        dr = self.interface.neighbors.get(self.interface.dr)
        entry = dr and self.interface.area.lsdb.get((LsType.NETWORK, dr.interface_id, dr.router_id))
        network = entry.contents if entry else None
        return (
            self.exchanges_extensions
            and isinstance(network, NetworkLsa)
            and self.router_id in network.routers
        )

    @property
    def declarations(self) -> tuple[int, bool, bool]:
        """Returns the priority, and whether the neighbour declares itself DR and BDR."""
        return self.priority, self.dr == self.router_id, self.bdr == self.router_id

    def send(self, message: Message) -> None:
        """RFC 2328 8.1: on a point-to-point link everything is multicast."""
        point_to_point = self.interface.state is InterfaceState.POINT_TO_POINT
        self.interface.send(message, ALL_SPF_ROUTERS if point_to_point else self.address)

    def send_extension(
        self, message: Extension, *, after_forwarding: bool = False, dscp: int | None = None
    ) -> None:
        """Unicasts the packet if the neighbour has the Q-bit. A stock router would log an error for it."""
        if self.has_q_bit:
            self.interface.send(message, self.address, after_forwarding=after_forwarding, dscp=dscp)

    def set_suspected(self, suspected: bool) -> None:
        """The BDR floods in place of a DR that is probably dead. Retransmission alone would take a second."""
        self.suspected, interface = suspected, self.interface
        if interface.state is InterfaceState.BACKUP and interface.dr_is_suspected:
            for neighbor in interface.neighbors.values():
                for entry in neighbor.retransmissions.entries() if neighbor is not self else ():
                    interface.flood_queue.add(entry)

    def within_rate_limit(self) -> bool:
        """Charges a probe or a recovery packet to the neighbour, and returns False if it must be dropped."""
        if not (allowed := self._rate_limit.take()):
            self.interface.drop("dropped.too_fast", f"{self} sends extension packets too fast")
        return allowed

    def restart_inactivity_timer(self) -> None:
        """Overload extends the dead interval, as we read packets late and a lab's routers send them late."""
        clock = self.context.clock
        self.inactivity_timer.start(
            self.interface.settings.dead_interval + 3 * clock.overload_backoff - (clock.now - self.heard_at)
        )

    def handle(self, event: Event, reason: str | None = None) -> None:
        """Runs the neighbour state machine (RFC 2328 10.3)."""
        reason = reason or event.value
        match self.state, event:
            case _, Event.ONE_WAY_RECEIVED | Event.INACTIVITY if self.gr_helper.active:
                pass  # RFC 3623 3
            case state, Event.HELLO_RECEIVED:
                self.restart_inactivity_timer()
                self._enter(max(state, State.INIT), reason)
            case (State.INIT, Event.TWO_WAY_RECEIVED) | (State.TWO_WAY, Event.ADJACENCY_OK):
                self._reset_to(State.EXSTART if self._should_be_adjacent() else State.TWO_WAY, reason)
            case state, Event.ADJACENCY_OK if state >= State.EXSTART and not self._should_be_adjacent():
                self._reset_to(State.TWO_WAY, reason)
            case State.EXSTART, Event.NEGOTIATION_DONE:
                self._enter(State.EXCHANGE, reason)
            case State.EXCHANGE, Event.EXCHANGE_DONE:
                self._enter(State.LOADING if self.requests else State.FULL, reason)
            case State.LOADING, Event.LOADING_DONE:
                self._enter(State.FULL, reason)
            case state, Event.SEQUENCE_MISMATCH | Event.BAD_REQUEST if state >= State.EXSTART:
                self.context.log.counters["ospf.exchange_restarts"] += 1
                self._reset_to(State.EXSTART, reason)
            case state, Event.ONE_WAY_RECEIVED if state >= State.TWO_WAY:
                self._reset_to(State.INIT, reason)
            case _, Event.INACTIVITY | Event.KILL:
                self.inactivity_timer.stop()
                del self.interface.neighbors[self.router_id]
                self._reset_to(State.DOWN, reason)
                self.gr_helper.end(reason)

    def _should_be_adjacent(self) -> bool:
        """RFC 2328 10.4."""
        interface = self.interface
        return (
            interface.state is InterfaceState.POINT_TO_POINT
            or interface.is_dr_or_bdr
            or self.router_id in (interface.dr, interface.bdr)
        )

    def _reset_to(self, state: State, reason: str) -> None:
        self.exchange.stop()
        self.requests.clear()
        self.retransmissions.clear()
        if state is State.EXSTART:
            self.exchange.start()
        self._enter(state, reason)

    def _enter(self, state: State, reason: str) -> None:
        old, self.state = self.state, state
        if old is state:
            return
        self.state_since, self.state_reason, self.steady_hello = self.context.clock.now, reason, None
        self.interface.report(f"{self}: {old.label} -> {state.label} ({reason})")
        if self.exchanges_extensions:
            self.interface.authenticator.raise_replay_floor(self)
        two_way_changed = (old >= State.TWO_WAY) != (state >= State.TWO_WAY)
        if two_way_changed or State.FULL in (old, state):
            self.ospf.on_local_change()
        if two_way_changed:
            self.interface.handle(InterfaceEvent.NEIGHBOR_CHANGE, f"{self} is {state.label}")
