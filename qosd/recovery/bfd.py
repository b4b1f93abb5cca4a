"""Single-hop BFD in asynchronous mode (RFC 5880, 5881), with a session for each OSPF neighbour."""

from collections.abc import Callable
from typing import NamedTuple

from packets.addresses import format_address
from packets.bfd import BfdControl, BfdState, Diagnostic
from packets.errors import MalformedPacket
from qosd.base.driver import Incoming, Outgoing
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborEvent, NeighborState
from qosd.recovery.detection import Adjacency, adjacency_to

_SLOW = 1_000_000  # 6.8.3: the least transmit interval until the session is up.
# On a machine that is short of CPU, each false alarm makes work that causes the next. So a session that
# has failed is held down, for longer each time.
_FIRST_HOLD = 1.0
_LONGEST_HOLD = 32.0
_TICK = 0.001
_ADMIN_DOWN_PACKETS = 3  # 6.8.16: were the only one lost, the neighbour would take it for a failure.
_HEAD_START = 0.1  # The repair of a protected path goes before OSPF sets every router computing.

Suspect = Callable[[Neighbor, str], bool]
"""Tells recovery, and returns whether OSPF should wait a moment."""


class _Flap(NamedTuple):
    time: float
    hold: float


class BfdSession:
    """Intervals are microseconds. The numbers in comments are sections of RFC 5880."""

    def __init__(self, context: Context, neighbor: Neighbor, suspect: Suspect) -> None:
        self._context, self.neighbor = context, neighbor
        self._suspect = suspect
        self._context = context
        self.interval, self.multiplier = _configured_timers(neighbor)
        self.adjacency = adjacency_to(neighbor)
        self.state = BfdState.DOWN
        self.discriminator = self._context.random.randrange(1, 1 << 32)
        self.detection_time = 0.0
        self.failed = False
        self._diagnostic = Diagnostic.NONE
        self._remote_discriminator = 0
        self._remote_rx = 1
        self._remote_demands = False
        self._polling = False
        self._transmit_timer = Timer(context.clock, self._transmit)
        self._detection_timer = Timer(context.clock, self._expire)
        self._transmit_timer.start(0)

    def receive(self, packet: BfdControl) -> None:
        """Runs the state machine of 6.8.6."""
        self._remote_discriminator, self._remote_rx = packet.my_discriminator, packet.required_rx
        self._remote_demands = packet.demand and packet.state is BfdState.UP
        self._polling &= not packet.final
        self.detection_time = packet.multiplier * max(self.interval, packet.desired_tx) / 1e6  # 6.8.4
        self._detection_timer.start(self.detection_time)
        match self.state, packet.state:
            case BfdState.INIT | BfdState.UP, BfdState.ADMIN_DOWN:
                # That says nothing about the path, so OSPF is not told.
                self._enter(
                    BfdState.DOWN, Diagnostic.NEIGHBOR_SIGNALLED_DOWN, "switched off at the other end"
                )
            case BfdState.DOWN, BfdState.DOWN:
                self._enter(BfdState.INIT, self._diagnostic, "heard")
            case (BfdState.DOWN, BfdState.INIT) | (BfdState.INIT, BfdState.INIT | BfdState.UP):
                self._enter(BfdState.UP, Diagnostic.NONE, "it hears us")
            case BfdState.UP, BfdState.DOWN:
                self._fail(Diagnostic.NEIGHBOR_SIGNALLED_DOWN, "it no longer hears us")
        self._transmit_timer.fire_within(self._transmit_interval())
        if packet.poll:
            self._send(final=True)

    def close(self, *, on_purpose: bool) -> None:
        if on_purpose and self.neighbor.interface.is_active:
            self.state, self._diagnostic = BfdState.ADMIN_DOWN, Diagnostic.ADMINISTRATIVELY_DOWN
            for _ in range(_ADMIN_DOWN_PACKETS):
                self._send(final=False)
        self._transmit_timer.stop()
        self._detection_timer.stop()

    def _desired_tx(self) -> int:
        return self.interval if self.state is BfdState.UP else max(self.interval, _SLOW)

    def _transmit_interval(self) -> float:
        return max(self._desired_tx(), self._remote_rx) / 1e6

    def _transmit(self) -> None:
        """Sends a periodic packet and schedules the next, with jitter (6.8.7)."""
        quiet = self._remote_demands and self.state is BfdState.UP and not self._polling
        if self._remote_rx and not quiet:
            self._send(final=False)
        jitter = self._context.random.uniform(0.75, 0.9 if self.multiplier == 1 else 1.0)
        self._transmit_timer.start(self._transmit_interval() * jitter)

    def _send(self, *, final: bool) -> None:
        discriminators = self.discriminator, self._remote_discriminator
        timers = self._desired_tx(), self.interval
        poll = self._polling and not final
        packet = BfdControl(
            self.state, self._diagnostic, self.multiplier, *discriminators, *timers, poll, final
        )
        source = self.neighbor.interface.link.link_local or 0
        self._context.outbox.append(
            Outgoing(self.adjacency[0], source, self.adjacency[1], packet.encode(), bfd=True)
        )
        self._context.log.counters["sent.bfd.packets"] += 1

    def _expire(self) -> None:
        self._remote_discriminator = 0  # 6.8.1
        reason = f"nothing for {self.detection_time * 1000:g} ms"
        if self.state is BfdState.UP:
            self._fail(Diagnostic.DETECTION_TIME_EXPIRED, reason)
        elif self.state is BfdState.INIT:
            self._enter(BfdState.DOWN, Diagnostic.DETECTION_TIME_EXPIRED, reason)

    def _fail(self, diagnostic: int, reason: str) -> None:
        self.failed = True
        self._enter(BfdState.DOWN, diagnostic, reason)
        reason = f"BFD: {reason}"
        waits = self._suspect(self.neighbor, reason)
        Timer(self._context.clock, lambda: self._end_adjacency(reason)).start(_HEAD_START if waits else 0)

    def _end_adjacency(self, reason: str) -> None:
        if self.neighbor.state > NeighborState.DOWN:
            self.neighbor.handle(NeighborEvent.KILL, reason)

    def _enter(self, state: BfdState, diagnostic: int, reason: str) -> None:
        self.neighbor.interface.report(
            f"BFD with {self.neighbor}: {self.state.name.title()} -> {state.name.title()} ({reason})"
        )
        self.state, self._diagnostic = state, diagnostic
        self._polling = state is BfdState.UP  # 6.8.3: the transmit interval changes.
        self._transmit()


class Bfd:
    """Keeps a session with each neighbour on the interfaces that have `bfd = true`."""

    def __init__(self, context: Context, ospf: Ospf, suspect: Suspect) -> None:
        self._context = context
        self._ospf, self._suspect = ospf, suspect
        self.sessions: dict[Adjacency, BfdSession] = {}
        self._flaps: dict[Adjacency, _Flap] = {}
        self.hold_timer = Timer(context.clock, self.on_adjacency_change)

    def on_adjacency_change(self) -> None:
        now = self._context.clock.now
        wanted = {
            adjacency_to(each): each
            for each in self._ospf.neighbors()
            if each.interface.settings.bfd
            and each.state >= NeighborState.TWO_WAY
            and not each.gr_helper.active
        }
        for adjacency, session in list(self.sessions.items()):
            same_timers = (session.interval, session.multiplier) == _configured_timers(session.neighbor)
            if wanted.get(adjacency) is not session.neighbor or not same_timers:
                self.sessions.pop(adjacency).close(on_purpose=session.state is BfdState.UP)
                if session.failed:
                    last = self._flaps.get(adjacency)
                    self._flaps[adjacency] = _Flap(
                        now, min(2 * last.hold, _LONGEST_HOLD) if last else _FIRST_HOLD
                    )
        self._flaps = {
            adjacency: each for adjacency, each in self._flaps.items() if now - each.time < 2 * _LONGEST_HOLD
        }
        for adjacency, neighbor in wanted.items():
            flap = self._flaps.get(adjacency)
            if flap and now < flap.time + flap.hold:
                self.hold_timer.fire_within(flap.time + flap.hold - now + _TICK)
            elif adjacency not in self.sessions:
                self.sessions[adjacency] = BfdSession(self._context, neighbor, self._suspect)

    def receive(self, incoming: Incoming) -> None:
        """The driver has checked the hop limit (RFC 5881 5)."""
        interface = self._ospf.interface_with(incoming.interface)
        if interface is None:
            return
        try:
            packet = BfdControl.decode(incoming.data)
        except MalformedPacket as error:
            interface.drop("dropped.malformed", f"from {format_address(incoming.source)}: {error}")
            return
        # 6.8.6: by the discriminator, and by the address only until the neighbour knows that.
        session = self.sessions.get((incoming.interface, incoming.source))
        if packet.your_discriminator and not (session and session.discriminator == packet.your_discriminator):
            ours = (each for adjacency, each in self.sessions.items() if adjacency[0] == incoming.interface)
            session = next((each for each in ours if each.discriminator == packet.your_discriminator), None)
        self._context.log.counters["received.bfd.packets" if session else "dropped.bfd_unknown_session"] += 1
        if session:
            session.receive(packet)


def _configured_timers(neighbor: Neighbor) -> tuple[int, int]:
    """Returns the interval in microseconds, and the multiplier."""
    settings = neighbor.interface.settings
    return round(settings.bfd_interval * 1e6), settings.bfd_multiplier
