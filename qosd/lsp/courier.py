"""Carries signalling to a neighbour, and repeats it until it is acknowledged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from packets.path_messages import PathAck, PathMessage, PathSetup, PathTeardown, Signal
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.neighbor import Neighbor
from qosd.qos.monitor import LinkMonitor

_TRIES = 9
_FIRST_WAIT = 0.05
_LONGEST_WAIT = 0.4
_MOST_UNANSWERED = 16_384

_Subject = tuple[Neighbor, int, int, type]


@dataclass(eq=False)
class _Parcel:
    subject: _Subject
    message: Signal
    after_forwarding: bool
    undelivered: Callable[[], None] | None
    timer: Timer
    tries: int = 0


class Courier:
    """Messages may still arrive twice or out of order; whoever takes them must not mind."""

    def __init__(self, context: Context, monitor: LinkMonitor) -> None:
        self._context = context
        self._monitor = monitor
        self._serial = context.random.getrandbits(31)
        self._by_subject: dict[_Subject, _Parcel] = {}
        self._by_serial: dict[int, _Parcel] = {}

    def send(
        self,
        neighbor: Neighbor,
        message: Signal,
        *,
        after_forwarding: bool = False,
        undelivered: Callable[[], None] | None = None,
    ) -> None:
        """It takes the place of an earlier message of its type about the same route."""
        subject = neighbor, message.head, message.number, type(message)
        self._drop(self._by_subject.get(subject))
        if isinstance(message, PathTeardown):
            self._drop(self._by_subject.get((*subject[:3], PathSetup)))
        if len(self._by_serial) >= _MOST_UNANSWERED:
            why = f"{_MOST_UNANSWERED:,} messages are unanswered, so the oldest is given up"
            self._context.log.count_fault("paths.undelivered", "signalling", why)
            self._drop(next(iter(self._by_serial.values())))
        self._serial = self._serial % 0xFFFFFFFF + 1
        timer = Timer(self._context.clock, partial(self._try, self._serial))
        parcel = _Parcel(subject, replace(message, serial=self._serial), after_forwarding, undelivered, timer)
        self._by_subject[subject] = self._by_serial[self._serial] = parcel
        self._try(self._serial)

    def send_once(self, neighbor: Neighbor, message: PathMessage, *, after_forwarding: bool = False) -> None:
        if neighbor.exchanges_extensions:
            neighbor.send_extension(message, after_forwarding=after_forwarding)

    def acknowledge(self, neighbor: Neighbor, message: Signal) -> None:
        if message.serial:
            self.send_once(neighbor, PathAck(message.serial))

    def receive_ack(self, neighbor: Neighbor, ack: PathAck) -> None:
        parcel = self._by_serial.get(ack.serial)
        if parcel and parcel.subject[0] is neighbor:
            self._drop(parcel)

    def _try(self, serial: int) -> None:
        parcel = self._by_serial[serial]
        neighbor = parcel.subject[0]
        if parcel.tries == _TRIES:
            self._drop(parcel)
            self._context.log.counters["paths.undelivered"] += 1
            if parcel.undelivered:
                parcel.undelivered()
            return
        if parcel.tries:
            self._context.log.counters["paths.retransmissions"] += 1
        self.send_once(neighbor, parcel.message, after_forwarding=parcel.after_forwarding)
        round_trip = 2 * self._monitor.figures(neighbor.interface).delay
        parcel.timer.start(1.25 * round_trip + min(_FIRST_WAIT * 1.5**parcel.tries, _LONGEST_WAIT))
        parcel.tries += 1

    def _drop(self, parcel: _Parcel | None) -> None:
        if parcel:
            parcel.timer.stop()
            del self._by_subject[parcel.subject], self._by_serial[parcel.message.serial]
