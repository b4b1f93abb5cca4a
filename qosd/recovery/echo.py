"""Fast detection: chooses how to watch each neighbour with BFD Echo packets, and acts on the alarms.

The kernel sends the echoes while a neighbour is sent traffic, and moves that traffic when none returns.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from packets.bfd import ECHO_FRAME_SIZE
from qosd.base.driver import EchoSession, EchoState
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.qos.monitor import LinkMonitor
from qosd.recovery.detection import Adjacency, FailureDetector, adjacency_to
from qosd.recovery.log import log

_LINK_SHARE = 0.02
_NEARLY_AS_FAST = 1.2
_TOLERATED_LOSS = 0.1  # Of round trips. A link that loses more is meant to raise alarms.
_FALSE_ALARM_CHANCE = 2e-6  # For each echo, which at 200 a second is less than twice an hour.
_JITTER_SPAN = 8  # Round trips differ by up to this many times the measured jitter of one direction.
_MOST_JITTER_ALLOWANCE = 0.1
_FORGIVEN_AFTER = 60.0
_LONGEST_HOLD = 31.0


@dataclass
class _Dampening:
    timer: Timer
    hold: float = 0.0
    """Traffic keeps away for this long after the kernel's own alarm has ended."""
    forgiven_at: float = -math.inf


class EchoMonitor:
    """Offers an EchoSession for each neighbour, and keeps traffic off one that flaps."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        monitor: LinkMonitor,
        detector: FailureDetector,
        has_another_way: Callable[[Neighbor], bool],
    ) -> None:
        self._context, self._ospf, self._monitor, self._detector = context, ospf, monitor, detector
        self._has_another_way = has_another_way
        self.sessions: dict[Adjacency, EchoSession] = {}
        """It is replaced by a new object whenever it changes."""
        self.states: Mapping[Adjacency, EchoState] = {}
        """The driver has left out the neighbours that are idle."""
        self._neighbors: dict[Adjacency, Neighbor] = {}
        self._dampening: dict[Adjacency, _Dampening] = {}

    def on_adjacency_change(self) -> None:
        settings, now = self._context.settings.recovery, self._context.clock.now
        self._neighbors = {
            adjacency_to(each): each
            for each in self._ospf.neighbors()
            if settings.enabled and settings.fast_detection and each.state >= NeighborState.TWO_WAY
        }
        self._dampening = {
            key: each for key, each in self._dampening.items() if key in self.states or now < each.forgiven_at
        }
        self._plan()

    def on_link_metrics(self) -> None:
        if self.states:
            self._plan()

    def set_states(self, states: Mapping[Adjacency, EchoState]) -> None:
        before, self.states = self.states, states
        for adjacency in sorted(before.keys() | states.keys()):
            was_down, is_down = (each.get(adjacency) == "down" for each in (before, states))
            if is_down and not was_down:
                self._on_alarm(adjacency)
            elif was_down and not is_down and (dampening := self._dampening.get(adjacency)):
                dampening.forgiven_at = self._context.clock.now + dampening.hold + _FORGIVEN_AFTER
                dampening.timer.start(dampening.hold)
        self._plan()

    def _on_alarm(self, adjacency: Adjacency) -> None:
        if (neighbor := self._neighbors.get(adjacency)) is None:
            return
        self._context.log.counters["recovery.echo_alarms"] += 1
        if adjacency not in self._dampening:
            timer = Timer(self._context.clock, partial(self._release, adjacency))
            self._dampening[adjacency] = _Dampening(timer)
        dampening = self._dampening[adjacency]
        dampening.timer.stop()
        repeated = self._context.clock.now < dampening.forgiven_at
        dampening.hold = min(2 * dampening.hold + 1, _LONGEST_HOLD) if repeated else 0.0
        if self._detector.is_held(adjacency):
            log(self._context, f"{neighbor} is avoided for longer (its echoes have stopped again)")
        elif self._has_another_way(neighbor):
            self._detector.hold(neighbor, "its echoes have stopped")

    def _release(self, adjacency: Adjacency) -> None:
        self._detector.release(adjacency)
        self._plan()

    def _plan(self) -> None:
        intervals = {key: self._shortest_interval(each) for key, each in self._neighbors.items()}
        # One clock serves all sessions. It runs a little slower if that spares a link every second beat.
        fastest = min(intervals.values(), default=0.0)
        beat = max((each for each in intervals.values() if each <= _NEARLY_AS_FAST * fastest), default=0.0)
        sessions = {}
        for adjacency, neighbor in self._neighbors.items():
            interval = beat * math.ceil(round(intervals[adjacency] / beat, 6))
            session = EchoSession(
                interval=interval,
                multiplier=self._multiplier(neighbor, interval),
                patience=2 * neighbor.interface.settings.dead_interval,
                pinned=self._detector.is_held(adjacency),
            )
            if session.detection_time < 2 * neighbor.interface.settings.hello:  # Else Hellos are faster.
                sessions[adjacency] = session
        if sessions != self.sessions:
            self.sessions = sessions

    def _shortest_interval(self, neighbor: Neighbor) -> float:
        """A link carries our echoes to each neighbour on it, and returns each neighbour's."""
        streams = 2 * len(neighbor.interface.neighbors)
        affordable = (
            streams * 8 * ECHO_FRAME_SIZE / (_LINK_SHARE * self._monitor.capacity(neighbor.interface))
        )
        return max(float(self._context.settings.recovery.echo_interval), affordable)

    def _multiplier(self, neighbor: Neighbor, interval: float) -> int:
        """Allows for the loss and the jitter that the probes have measured."""
        multiplier = self._context.settings.recovery.echo_multiplier
        if (probes := self._monitor.sessions.get(neighbor)) is None:
            return multiplier
        if loss := min((probes.loss_out or 0.0) + (probes.incoming.loss.rate or 0.0), _TOLERATED_LOSS):
            multiplier = max(multiplier, math.ceil(math.log(_FALSE_ALARM_CHANCE, loss)))
        return multiplier + int(min(_JITTER_SPAN * probes.timing.jitter, _MOST_JITTER_ALLOWANCE) / interval)
