"""QoSstate and its ack: the delay, jitter and loss towards one neighbour (son 2.2)."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise

from packets.extensions import QosState, QosStateAck
from qosd.base.timers import Timer
from qosd.ospf.neighbor import Neighbor
from qosd.qos.loss import LossWindow

_GROUP_SIZE = 5
_GROUPS_KEPT = 9
_MIN_GROUPS = 3
_MIN_GROUPS_FOR_MEDIAN = 5
_MIN_SPACING = 0.02
_MAX_GAP = 5.0
SMALL_AREA_ROUTERS = 50
"""In a larger area, a steady link gets single probes at the maximum gap after a few groups."""
_STEADY_GAP = 3.0
_OVERLOAD_PAUSE = 1.0
_SPREAD_PER_ROUTER = 0.1
_PROBE_BITS = 8 * 90
_LINK_SHARE = 0.01  # Probes take at most this much of a slow link.
_ACK_TIMEOUT = 3.0
_MAX_UNANSWERED = 200
_MAX_LATENESS = 1.0  # A probe that takes this much longer than the one before is as good as lost.
_STAMP_MASK = 0xFFFFFFFF
_GROUP_NUMBERS = 1 << 16


class ProbeReceiver:
    """Counts the neighbour's probes that never came, or that the link held up.

    It goes by their numbers and times, and not by a timer: a busy router at either end is no lossy link.
    """

    def __init__(self) -> None:
        self.loss = LossWindow()
        self._latest: int | None = None
        self._sent_at = 0
        self._arrived_at = 0.0

    def receive(self, probe: QosState, arrived_at: float) -> bool:
        """Returns True if the probe reveals a loss."""
        numbers = _GROUP_NUMBERS * max(probe.last, 1)
        position = (probe.group * probe.last + probe.number) % numbers
        step = (
            1 if self._latest is None else (position - self._latest + numbers // 2) % numbers - numbers // 2
        )
        if -_GROUP_SIZE * _GROUPS_KEPT < step <= 0:
            self.loss.mark_arrived(-step)
            return False
        waited = arrived_at - self._arrived_at
        # More than could have been sent since the last one means that the neighbour started again.
        plausible = self._latest is not None and 0 < step <= (waited + _MAX_LATENESS) / _MIN_SPACING
        late = plausible and waited - (probe.sent_at - self._sent_at & _STAMP_MASK) / 1000 > _MAX_LATENESS
        lost = step - 1 + late if plausible else 0
        self.loss.add(lost=lost, arrived=int(not late))
        self._latest, self._sent_at, self._arrived_at = position, probe.sent_at, arrived_at
        return lost > 0


class DelayMeter:
    """Averages each group, and takes the median of the latest groups to shed scheduling spikes."""

    def __init__(self) -> None:
        self.delay: float | None = None
        self.jitter = 0.0
        self._group: list[float] = []
        self._delays: deque[float] = deque(maxlen=_GROUPS_KEPT)
        self._jitters: deque[float] = deque(maxlen=_GROUPS_KEPT)

    def is_outlier(self, delay: float) -> bool:
        return (
            self.delay is not None and abs(delay - self.delay) > 0.0005 + 0.05 * self.delay + 2 * self.jitter
        )

    def add(self, delay: float) -> bool:
        """Returns True if the sample completes a group that does not fit the figures so far."""
        self._group.append(delay)
        if len(self._group) < _GROUP_SIZE:
            return False
        group, self._group = self._group, []
        mean = math.fsum(group) / len(group)
        jitter = math.fsum(abs(later - earlier) for earlier, later in pairwise(group)) / (len(group) - 1)
        outlier = self.delay is not None and (
            self.is_outlier(mean) or abs(jitter - self.jitter) > 0.0005 + 2 * min(jitter, self.jitter)
        )
        self._delays.append(mean)
        self._jitters.append(jitter)
        if len(self._delays) >= _MIN_GROUPS:
            # A spike only ever adds, and each wrong figure costs the whole area two floods.
            pick = _median if len(self._delays) >= _MIN_GROUPS_FOR_MEDIAN else min
            self.delay, self.jitter = pick(self._delays), pick(self._jitters)
        return outlier


class ProbeSession:
    """Sends probes to one neighbour, answers its probes, and keeps the measured figures."""

    def __init__(self, neighbor: Neighbor, epoch: float, bandwidths: Callable[[], tuple[int, int]]) -> None:
        """`bandwidths` gives the interface's capacity and what is free of it."""
        self.neighbor = neighbor
        self.timing = DelayMeter()
        self.incoming = ProbeReceiver()
        self.loss_out: float | None = None
        self.free_in: int | None = None
        self.gap = 0.0
        """The pause between groups. It doubles while all is steady."""
        self._clock, self._random = neighbor.context.clock, neighbor.context.random
        self._epoch = epoch
        self._bandwidths = bandwidths
        self._group = self._random.randrange(_GROUP_NUMBERS)
        self._number = 0
        self._steady = self._urgent = False
        self._unanswered: dict[tuple[int, int], float] = {}
        self._answered_up_to = -math.inf
        self._round_trips = LossWindow()
        self._timer = Timer(self._clock, self._send)

    def set_sending(self, sending: bool) -> None:
        if not sending:
            self._timer.stop()
        elif not self._timer.running:
            self.gap = 0.0
            self._timer.start(0)

    def stop(self) -> None:
        self._timer.stop()

    def probe_now(self) -> None:
        self.gap, self._urgent = 0.0, True
        self._probe_soon()

    @property
    def figures(self) -> tuple[float | None, float, float | None]:
        return self.timing.delay, self.timing.jitter, self.loss_out

    def send_queue_probe(self, dscp: int, number: int, interval: float) -> None:
        """Sends a probe that waits in a class's queue. It belongs to no group, so its `last` is 0."""
        self.neighbor.send_extension(self._probe(dscp, number, 0, interval), dscp=dscp)

    def receive(self, message: QosState | QosStateAck, arrived_at: float) -> None:
        self.free_in, self.loss_out = message.free, message.loss
        if isinstance(message, QosState):
            if message.last and self.incoming.receive(message, arrived_at) and self._steady:
                self.probe_now()
            numbers = message.group, message.number, message.last
            processing_time = max(self._clock.now - arrived_at, 0.0)
            self.neighbor.send_extension(
                QosStateAck(*numbers, processing_time, self._bandwidths()[1], self.incoming.loss.rate)
            )
        elif (sent_at := self._unanswered.pop((message.group, message.number), None)) is not None:
            self._answered_up_to = sent_at
            self._round_trips.add(lost=0, arrived=1)
            # Under overload, we may have been descheduled between reading the clock and sending.
            if not self._clock.overload_backoff:
                self._add_delay(max(arrived_at - sent_at - message.processing_time, 0.0) / 2)

    def _add_delay(self, delay: float) -> None:
        if self.timing.add(delay) or (self._steady and self.timing.is_outlier(delay)):
            # One quick group after another follows a change until it ends, and a spike costs only one.
            self._steady = False
            self._probe_soon()

    def _probe_soon(self) -> None:
        if self._timer.running:
            self._timer.fire_within(self.spacing())

    def spacing(self) -> float:
        return max(_MIN_SPACING, _PROBE_BITS / (_LINK_SHARE * self._bandwidths()[0]))

    def _count_unanswered(self) -> None:
        """Only an answer to a later probe tells a lossy link from a busy or dead neighbour."""
        limit = min(self._answered_up_to, self._clock.now - _ACK_TIMEOUT)
        for key in [key for key, sent_at in self._unanswered.items() if sent_at < limit]:
            del self._unanswered[key]
            self._round_trips.add(lost=1, arrived=0)
            self.gap = 0.0
        if len(self._unanswered) > _MAX_UNANSWERED:
            del self._unanswered[next(iter(self._unanswered))]

    def _send(self) -> None:
        now = self._clock.now
        if self._clock.overload_backoff and not self._urgent:  # The delay would be ignored.
            # In a lab all routers recover together, and must not all start probing then.
            routers = len(self.neighbor.ospf.table.topology.routers)
            spread = self._random.random() * _SPREAD_PER_ROUTER * routers
            self._timer.start(self._clock.overload_backoff + _OVERLOAD_PAUSE + spread)
            return
        self._urgent = False
        self._count_unanswered()
        if self._number == _GROUP_SIZE:
            self._group, self._number = (self._group + 1) % _GROUP_NUMBERS, 0
        self._number += 1
        interval = self._plan_next()
        self._unanswered[self._group, self._number] = now
        self.neighbor.send_extension(self._probe(self._group, self._number, _GROUP_SIZE, interval))

    def _probe(self, group: int, number: int, last: int, interval: float) -> QosState:
        stamp = int((self._epoch + self._clock.now) * 1000) & _STAMP_MASK
        return QosState(group, number, last, stamp, self._bandwidths()[1], self.incoming.loss.rate, interval)

    def _plan_next(self) -> float:
        """Returns the time within which the next probe leaves."""
        interval = self.spacing()
        if self._number == _GROUP_SIZE:
            large = len(self.neighbor.ospf.table.topology.routers) > SMALL_AREA_ROUTERS
            longer = min(max(self.gap * (4 if large else 2), 0.2 if large else 0.1), _MAX_GAP)
            self.gap = 0.0 if self._round_trips.uncertain else longer
            self._steady = large and self.gap >= _STEADY_GAP
        if self._steady and self.gap:
            interval = max(interval, _MAX_GAP)
            self._timer.start_coalesced(interval, self._random.uniform(0.9, 1.0))
            return interval
        if self._number == _GROUP_SIZE:
            interval = max(interval, self.gap * self._random.uniform(0.9, 1.0))
        self._timer.start(interval)
        return interval


def _median(values: deque[float]) -> float:
    return sorted(values)[(len(values) - 1) // 2]
