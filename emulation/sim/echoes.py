"""Models the kernel's BFD Echo watch by when it raises and ends its alarms, with no event for each echo."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from emulation.sim.nodes import LinkEnd, Machine
from qosd.base.driver import ECHO_HOLD, ECHO_IDLE_AFTER, EchoSession, EchoState
from qosd.qos.load import SAMPLE_INTERVAL


@dataclass(eq=False)
class _Watch:
    out: LinkEnd
    peer: LinkEnd
    session: EchoSession
    answered: bool = False
    broken_since: float | None = None
    down_until: float = -math.inf

    @property
    def loss(self) -> float:
        """This share of the echoes does not return."""
        if not (self.out.works and self.peer.works):
            return 1.0
        return 1 - (1 - self.out.outgoing.loss) * (1 - self.peer.outgoing.loss)

    def state(self, now: float) -> EchoState:
        return "down" if now < self.down_until else "up" if self.answered else "unanswered"


class EchoModel:
    """The router learns of an alarm at once, which stands for the kernel's own switch to the backups."""

    def __init__(
        self, seed: int, at: Callable[[float, Callable[[], None]], None], follow: Callable[[Machine], None]
    ) -> None:
        self.watch_idle_links = False
        """Set this where the traffic is worked out afterwards, so that no counter shows it."""
        self._random = random.Random(f"echoes {seed}")
        self._at, self._follow = at, follow
        self._watches: dict[Machine, dict[tuple[int, int], _Watch]] = {}
        self._traffic: dict[LinkEnd, tuple[int, float]] = {}

    def sample(self, now: float, machine: Machine) -> None:
        """Starts and stops the machine's watches by its traffic, and draws the alarms that loss raises."""
        before, watches = self._watches.pop(machine, {}), {}
        for key, session in machine.router.echoes.sessions.items() if machine.router else ():
            out = machine.ends[key[0]]
            busy = self._is_busy(now, out) or session.pinned or self.watch_idle_links
            if busy and (peer := out.peer(key[1])):
                watch = watches[key] = before.get(key) or _Watch(out, peer, session)
                watch.session = session
                self._follow_cabling(now, watch)
                self._draw_false_alarm(now, watch)
        if watches:
            self._watches[machine] = watches
        if watches or before:
            self._report(now, machine)

    def on_cabling_change(self, now: float, end: LinkEnd) -> None:
        for watch in self._watches.get(end.machine, {}).values():
            self._follow_cabling(now, watch)

    def forget(self, machine: Machine) -> None:
        self._watches.pop(machine, None)

    def _is_busy(self, now: float, out: LinkEnd) -> bool:
        """On a LAN, traffic for one neighbour has them all watched."""
        offered, last = self._traffic.get(out, (0, -math.inf))
        if out.offered and (total := out.offered.total()) != offered:
            self._traffic[out] = total, (last := now)
        return now - last < ECHO_IDLE_AFTER

    def _follow_cabling(self, now: float, watch: _Watch) -> None:
        session = watch.session
        if watch.loss < 1:
            watch.answered, watch.broken_since = True, None
        elif watch.broken_since is None:
            watch.broken_since = now
            due = now + session.detection_time - session.interval * self._random.random()
            self._at(due, partial(self._alarm_if_still_broken, due, watch, now))
        elif now > watch.broken_since + session.patience:
            watch.answered = False
        if watch.answered and watch.down_until == math.inf and watch.loss < 1:
            self._end_alarm_at(now + ECHO_HOLD, watch)
        elif not watch.answered:
            watch.down_until = -math.inf

    def _alarm_if_still_broken(self, now: float, watch: _Watch, since: float) -> None:
        if watch.broken_since == since and watch.answered:
            watch.down_until = math.inf
            self._report(now, watch.out.machine)

    def _draw_false_alarm(self, now: float, watch: _Watch) -> None:
        """Each echo may end a run of losses that raises or renews the alarm, which is a Poisson process."""
        rate = watch.loss**watch.session.multiplier / watch.session.interval
        if rate and watch.loss < 1 and (wait := self._random.expovariate(rate)) < SAMPLE_INTERVAL:
            self._at(now + wait, partial(self._false_alarm, now + wait, watch))

    def _false_alarm(self, now: float, watch: _Watch) -> None:
        if watch.down_until < math.inf:
            self._end_alarm_at(now + ECHO_HOLD, watch)
            self._report(now, watch.out.machine)

    def _end_alarm_at(self, time: float, watch: _Watch) -> None:
        watch.down_until = time
        self._at(time, partial(self._report, time, watch.out.machine))

    def _report(self, now: float, machine: Machine) -> None:
        states = {key: watch.state(now) for key, watch in self._watches.get(machine, {}).items()}
        if machine.router and states != machine.router.echoes.states:
            machine.router.set_echo_states(now, states)
            self._follow(machine)
