"""Measures how long a class waits in a link's queue, with probes that carry the class's DSCP."""

from collections import deque
from collections.abc import Callable

from packets.extensions import QosStateAck
from qosd.base.timers import Timer
from qosd.config.settings import TrafficClass
from qosd.qos.damping import Damper
from qosd.qos.probing import ProbeSession

_SPACING = 0.2
_SAMPLES = 5
_NUMBERS = 256
_NOISE = 0.002


def depends_on_delay(traffic_class: TrafficClass) -> bool:
    weighs_delay = traffic_class.algorithm == "hybrid" and traffic_class.weights.delay > 0
    return weighs_delay or traffic_class.algorithm == "qos-bf" or traffic_class.link_delay is not None


class QueueMeter:
    """Probes one neighbour for one class. The answers return in the control queue, so the wait is one-way."""

    def __init__(self, session: ProbeSession, dscp: int, worsened: Callable[[], None]) -> None:
        self._session, self._dscp, self._worsened = session, dscp, worsened
        self._clock = session.neighbor.context.clock
        self._damper = Damper()
        self._waits = deque([0.0] * _SAMPLES, maxlen=_SAMPLES)
        self._number = 0
        self._sent_at: dict[int, float] = {}
        self._timer = Timer(self._clock, self._send)

    @property
    def delay(self) -> float:
        return self._damper.value

    def set_sending(self, sending: bool) -> None:
        """Call it at every sample of the load. A link that is not probed counts as having no queue."""
        if not sending:
            self._timer.stop()
            self._add(0.0)
        elif not self._timer.running:
            self._timer.start(0)

    def receive(self, ack: QosStateAck, arrived_at: float) -> None:
        sent_at, timing = self._sent_at.pop(ack.number, None), self._session.timing
        if sent_at is not None and timing.delay is not None and not self._clock.overload_backoff:
            wait = arrived_at - sent_at - ack.processing_time - 2 * timing.delay
            self._add(wait if wait > _NOISE + 4 * timing.jitter else 0.0)

    def _add(self, wait: float) -> None:
        self._waits.append(wait)
        before = self.delay
        margin = max(_NOISE, 0.1 * before)
        self._damper.update(self._clock.now, sorted(self._waits)[_SAMPLES // 2], rise=margin, fall=3 * margin)
        if self.delay > before:
            self._session.probe_now()  # The link itself may have become slower.
            self._worsened()

    def _send(self) -> None:
        self._number = (self._number + 1) % _NUMBERS
        self._sent_at[self._number] = self._clock.now
        # The other probes may need all of their share of a slow link.
        interval = max(_SPACING, 4 * self._session.spacing())
        self._session.send_queue_probe(self._dscp, self._number, interval)
        self._timer.start(interval)
