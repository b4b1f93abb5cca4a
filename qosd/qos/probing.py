"""QoSstate and its ack: the delay, jitter and loss towards one neighbour (son 2.2)."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise

from packets.extensions import QosState, QosStateAck
from qosd.ospf.neighbor import Neighbor
from qosd.qos.loss import LossWindow
from qosd.timers import Timer

_GROUP_SIZE = 5
_GROUPS_KEPT = 9
_MIN_SPACING = 0.02
_LONGEST_GAP = 5.0
_PROBE_BITS = 8 * 90
_LINK_SHARE = 0.01  # Probes take at most this much of a slow link.
_ACK_TIMEOUT = 3.0
_GRACE = 1.0  # On top of the announced interval, for a busy sender.
_GROUP_NUMBERS = 1 << 16


class ProbeReceiver:
    """Counts the neighbour's probes that never came, or came too late."""

    def __init__(self, neighbor: Neighbor) -> None:
        self.loss = LossWindow()
        self._clock = neighbor.ospf.clock
        self._latest: int | None = None
        self._latest_at = 0.0
        self._given_up: int | None = None
        self._timer = Timer(self._clock, self._give_up)

    def receive(self, probe: QosState) -> None:
        numbers = _GROUP_NUMBERS * max(probe.last, 1)
        position = (probe.group * probe.last + probe.number) % numbers
        step = (
            1 if self._latest is None else (position - self._latest + numbers // 2) % numbers - numbers // 2
        )
        if -_GROUP_SIZE * _GROUPS_KEPT < step <= 0:
            if position != self._given_up:
                self.loss.pardon(-step)
            return
        # More than could have been sent since the last one means that the neighbour started again.
        plausible = 0 < step <= (self._clock.now - self._latest_at + _GRACE) / _MIN_SPACING
        self.loss.add(lost=step - 1 if plausible else 0, arrived=1)
        self._latest, self._latest_at = position, self._clock.now
        self._timer.start(probe.interval + _GRACE)

    def stop(self) -> None:
        self._timer.stop()

    def _give_up(self) -> None:
        if self._latest is not None:
            self._given_up = self._latest = self._latest + 1
            self.loss.add(lost=1, arrived=0)


class DelayMeter:
    """Averages each group, and takes the median of the latest groups to shed scheduling spikes."""

    def __init__(self) -> None:
        self.delay: float | None = None
        self.jitter = 0.0
        self._group: list[float] = []
        self._delays: deque[float] = deque(maxlen=_GROUPS_KEPT)
        self._jitters: deque[float] = deque(maxlen=_GROUPS_KEPT)

    def add(self, delay: float) -> bool:
        """True when this completes a group that does not fit the figures so far."""
        self._group.append(delay)
        if len(self._group) < _GROUP_SIZE:
            return False
        group, self._group = self._group, []
        mean = math.fsum(group) / len(group)
        jitter = math.fsum(abs(later - earlier) for earlier, later in pairwise(group)) / (len(group) - 1)
        surprise = self.delay is not None and (
            abs(mean - self.delay) > 0.0005 + 0.05 * self.delay + 2 * self.jitter
            or abs(jitter - self.jitter) > 0.0005 + 2 * min(jitter, self.jitter)
        )
        self._delays.append(mean)
        self._jitters.append(jitter)
        self.delay, self.jitter = _median(self._delays), _median(self._jitters)
        return surprise


class ProbeSession:
    """Both directions of probing with one neighbour, and its row of the neighbour table."""

    def __init__(self, neighbor: Neighbor, epoch: float, bandwidths: Callable[[], tuple[int, int]]) -> None:
        """`bandwidths` gives the interface's capacity and what is free of it."""
        self.neighbor = neighbor
        self.timing = DelayMeter()
        self.incoming = ProbeReceiver(neighbor)
        self.loss_out: float | None = None
        self.free_in: int | None = None
        self.gap = 0.0
        """The pause between groups. It doubles while all is steady."""
        self._clock = neighbor.ospf.clock
        self._epoch = epoch
        self._bandwidths = bandwidths
        self._group = neighbor.ospf.random.randrange(_GROUP_NUMBERS)
        self._number = 0
        self._unanswered: dict[tuple[int, int], float] = {}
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
        self.incoming.stop()

    def hurry(self) -> None:
        self.gap = 0.0
        if self._timer.running:
            self._timer.fire_within(self._spacing())

    def receive(self, message: QosState | QosStateAck, arrived_at: float) -> None:
        self.free_in, self.loss_out = message.free, message.loss
        if isinstance(message, QosState):
            self.incoming.receive(message)
            numbers = message.group, message.number, message.last
            processing_time = max(self._clock.now - arrived_at, 0.0)
            self.neighbor.send_extension(
                QosStateAck(*numbers, processing_time, self._bandwidths()[1], self.incoming.loss.rate)
            )
        elif (sent_at := self._unanswered.pop((message.group, message.number), None)) is not None:
            self._round_trips.add(lost=0, arrived=1)
            if self.timing.add(max(arrived_at - sent_at - message.processing_time, 0.0) / 2):
                self.hurry()

    def _spacing(self) -> float:
        return max(_MIN_SPACING, _PROBE_BITS / (_LINK_SHARE * self._bandwidths()[0]))

    def _send(self) -> None:
        now = self._clock.now
        overdue = [key for key, sent_at in self._unanswered.items() if now - sent_at > _ACK_TIMEOUT]
        for key in overdue:
            del self._unanswered[key]
            self._round_trips.add(lost=1, arrived=0)
        if 0 < len(overdue) < _GROUP_SIZE:
            # A lossy link is worth a closer look; a dead one is not.
            self.gap = 0.0
        if self._number == _GROUP_SIZE:
            self._group, self._number = (self._group + 1) % _GROUP_NUMBERS, 0
        self._number += 1
        interval = self._spacing()
        if self._number == _GROUP_SIZE:
            self.gap = 0.0 if self._round_trips.uncertain else min(max(2 * self.gap, 0.1), _LONGEST_GAP)
            interval = max(interval, self.gap * self.neighbor.ospf.random.uniform(0.9, 1.0))
        self._unanswered[self._group, self._number] = now
        stamp = int((self._epoch + now) * 1000) & 0xFFFFFFFF
        figures = self._bandwidths()[1], self.incoming.loss.rate
        self.neighbor.send_extension(
            QosState(self._group, self._number, _GROUP_SIZE, stamp, *figures, interval)
        )
        self._timer.start(interval)


def _median(values: deque[float]) -> float:
    return sorted(values)[(len(values) - 1) // 2]
