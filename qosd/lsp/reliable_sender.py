"""Reliable delivery of signalling messages to a neighbour."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from packets.path_messages import PathAck, PathMessage, PathSetup, PathTeardown, Signal
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.neighbor import Neighbor
from qosd.qos.monitor import LinkMonitor

_MAX_TRIES = 9
_FIRST_WAIT = 0.05
_MAX_WAIT = 0.4
_MAX_UNACKED = 16_384

_MessageKey = tuple[Neighbor, int, int, type]


@dataclass(eq=False)
class _Unacked:
    key: _MessageKey
    message: Signal
    after_forwarding: bool
    undelivered: Callable[[], None] | None
    timer: Timer
    tries: int = 0


class ReliableSender:
    """Retransmits each message until it is acknowledged. Receivers may see duplicates and reordering."""

    def __init__(self, context: Context, monitor: LinkMonitor) -> None:
        self._context = context
        self._monitor = monitor
        self._serial = context.random.getrandbits(31)
        self._by_key: dict[_MessageKey, _Unacked] = {}
        self._by_serial: dict[int, _Unacked] = {}

    def send(
        self,
        neighbor: Neighbor,
        message: Signal,
        *,
        after_forwarding: bool = False,
        undelivered: Callable[[], None] | None = None,
    ) -> None:
        """Sends the message, which supersedes any unacknowledged one of its type for the same LSP."""
        key = neighbor, message.head, message.number, type(message)
        self._forget(self._by_key.get(key))
        if isinstance(message, PathTeardown):
            self._forget(self._by_key.get((*key[:3], PathSetup)))
        if len(self._by_serial) >= _MAX_UNACKED:
            why = f"{_MAX_UNACKED:,} messages are unanswered, so the oldest is given up"
            self._context.log.count_fault("paths.undelivered", "signalling", why)
            self._forget(next(iter(self._by_serial.values())))
        self._serial = self._serial % 0xFFFFFFFF + 1
        timer = Timer(self._context.clock, partial(self._transmit, self._serial))
        unacked = _Unacked(key, replace(message, serial=self._serial), after_forwarding, undelivered, timer)
        self._by_key[key] = self._by_serial[self._serial] = unacked
        self._transmit(self._serial)

    def send_once(self, neighbor: Neighbor, message: PathMessage, *, after_forwarding: bool = False) -> None:
        if neighbor.exchanges_extensions:
            neighbor.send_extension(message, after_forwarding=after_forwarding)

    def acknowledge(self, neighbor: Neighbor, message: Signal) -> None:
        if message.serial:
            self.send_once(neighbor, PathAck(message.serial))

    def receive_ack(self, neighbor: Neighbor, ack: PathAck) -> None:
        unacked = self._by_serial.get(ack.serial)
        if unacked and unacked.key[0] is neighbor:
            self._forget(unacked)

    def _transmit(self, serial: int) -> None:
        unacked = self._by_serial[serial]
        neighbor = unacked.key[0]
        if unacked.tries == _MAX_TRIES:
            self._forget(unacked)
            self._context.log.counters["paths.undelivered"] += 1
            if unacked.undelivered:
                unacked.undelivered()
            return
        if unacked.tries:
            self._context.log.counters["paths.retransmissions"] += 1
        self.send_once(neighbor, unacked.message, after_forwarding=unacked.after_forwarding)
        round_trip = 2 * self._monitor.figures(neighbor.interface).delay
        unacked.timer.start(1.25 * round_trip + min(_FIRST_WAIT * 1.5**unacked.tries, _MAX_WAIT))
        unacked.tries += 1

    def _forget(self, unacked: _Unacked | None) -> None:
        if unacked:
            unacked.timer.stop()
            del self._by_key[unacked.key], self._by_serial[unacked.message.serial]
