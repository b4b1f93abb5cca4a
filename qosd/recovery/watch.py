"""Which next hops are in doubt (son 2.4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from qosd.base.driver import NextHop
from qosd.base.timers import Timer
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState

_CHECK_AFTER = 1.5  # In Hello intervals.
_SUSPECT_AFTER = 2
_MARGIN = 0.02  # For a sender whose timer has no jitter and runs a little late.
_BENEFIT_OF_DOUBT = 2
_LOOKS_PER_HELLO = 20
_MOST_FAILURES = 256
_START_UP = 1.5
_REMEMBERED = 3.0  # Longer than ordering.py takes.

Way = tuple[int, int]
"""A next hop: our interface's ID, and the neighbour's address."""


def way_to(neighbor: Neighbor) -> Way:
    return neighbor.interface.id, neighbor.address


def way_of(hop: NextHop) -> Way:
    return hop.interface, hop.address or 0


@dataclass(eq=False)
class Failure:
    way: Way
    neighbor: Neighbor
    since: float
    reason: str
    verdict: Literal["link", "node"] | None = None
    forgotten_at: float = math.inf
    """Set once OSPF has dropped the neighbour too."""


class Watch:
    def __init__(
        self,
        ospf: Ospf,
        check: Callable[[Neighbor], None],
        began: Callable[[Failure], None],
        ended: Callable[[Failure, bool], None],
    ) -> None:
        """`check` should provoke an answer. `ended` is told whether the neighbour is back."""
        self._ospf = ospf
        self._check, self._began, self._ended = check, began, ended
        self._watched: dict[Neighbor, tuple[Way, Timer]] = {}
        self._forget_timer = Timer(ospf.clock, self._forget)
        self.failures: dict[Way, Failure] = {}

    def on_adjacency_change(self, enabled: bool) -> None:
        present = [each for each in self._ospf.neighbors() if enabled and each.state >= NeighborState.TWO_WAY]
        old, self._watched = self._watched, {}
        for neighbor in present:
            timer = old.pop(neighbor)[1] if neighbor in old else self._start_watching(neighbor)
            self._watched[neighbor] = way_to(neighbor), timer
        for neighbor, (way, timer) in old.items():
            timer.stop()
            if enabled:
                self._lost(way, neighbor)
        ways = {way for way, _ in self._watched.values()}
        for failure in list(self.failures.values()):
            returned = failure.forgotten_at < math.inf and failure.way in ways
            if not enabled or (returned and failure.verdict != "node"):
                self._end(failure, back=True)
            elif returned:
                # A router that has just started needs a moment before it can carry others' traffic.
                failure.forgotten_at = min(failure.forgotten_at, self._ospf.clock.now + _START_UP)
                self._forget_timer.fire_within(_START_UP)

    def suspect(self, neighbor: Neighbor, reason: str) -> None:
        if neighbor in self._watched and (way := self._watched[neighbor][0]) not in self.failures:
            self._begin(way, neighbor, reason)

    def spare_timers(self) -> None:
        """Puts off the look at each neighbour that has been heard since, which would wake the router."""
        now = self._ospf.clock.now
        for neighbor, (way, timer) in self._watched.items():
            due = neighbor.heard_at + _CHECK_AFTER * neighbor.interface.settings.hello + _MARGIN
            if due > timer.deadline and way not in self.failures:
                timer.start(due - now)

    def routes_computed(self) -> None:
        """Once a failed router is out of reach, ordinary routing is about to catch up."""
        for failure in self.failures.values():
            if failure.forgotten_at < math.inf and not self._ospf.table.reaches(failure.neighbor.router_id):
                failure.forgotten_at = min(failure.forgotten_at, self._ospf.clock.now + _REMEMBERED)
                self._forget_timer.fire_within(_REMEMBERED)

    @property
    def in_doubt(self) -> bool:
        """Whether a neighbour that OSPF believes in is being avoided."""
        return any(way in self.failures for way, _ in self._watched.values())

    def dead_routers(self) -> set[int]:
        return {each.neighbor.router_id for each in self.failures.values() if each.verdict == "node"}

    def ways(self) -> dict[Way, int]:
        """The router at the end of every next hop, whether it works or has lately failed."""
        failed = {way: each.neighbor.router_id for way, each in self.failures.items()}
        return failed | {way: neighbor.router_id for neighbor, (way, _) in self._watched.items()}

    def area_of(self, way: Way) -> int:
        """For one of `ways`."""
        watched = (neighbor for neighbor, (each, _) in self._watched.items() if each == way)
        return (next(watched, None) or self.failures[way].neighbor).interface.area.id

    def working(self, router: int) -> Neighbor | None:
        """A neighbour with that ID which is in no doubt."""
        sound = (each for each, (way, _) in self._watched.items() if way not in self.failures)
        return next((each for each in sound if each.router_id == router), None)

    def _start_watching(self, neighbor: Neighbor) -> Timer:
        timer = Timer(self._ospf.clock, lambda: timer.start(self._look_at(neighbor)))
        timer.start(neighbor.interface.settings.hello)
        return timer

    def _look_at(self, neighbor: Neighbor) -> float:
        """Returns when to look again."""
        hello, way = neighbor.interface.settings.hello, self._watched[neighbor][0]
        # A router that restarts gracefully is silent, and still forwards.
        silence = 0.0 if neighbor.gr_helper.active else self._ospf.clock.now - neighbor.heard_at
        failure = self.failures.get(way)
        if failure and failure.forgotten_at == math.inf and neighbor.heard_at > failure.since:
            self._end(failure, back=True)
        elif failure:
            return hello / _LOOKS_PER_HELLO
        # Short of CPU, we may not have read its packets yet; and in a lab it is as short as we are.
        silence -= _BENEFIT_OF_DOUBT * self._ospf.clock.overload_backoff
        if silence < _CHECK_AFTER * hello:
            return _CHECK_AFTER * hello - silence + _MARGIN
        if silence < _SUSPECT_AFTER * hello:
            # On a link that is only lossy, one of these gets through and no traffic need move.
            self._check(neighbor)
            return _SUSPECT_AFTER * hello - silence + _MARGIN
        self._begin(way, neighbor, "two Hellos missed")
        return hello / _LOOKS_PER_HELLO

    def _lost(self, way: Way, neighbor: Neighbor) -> None:
        if way not in self.failures and len(self.failures) >= _MOST_FAILURES:
            neighbor.interface.drop(
                "recovery.too_many_failures", f"{neighbor} is left to OSPF: too many fail"
            )
            return
        failure = self.failures.get(way) or self._begin(way, neighbor, neighbor.state_reason)
        # The others next to a dead router may take up to a dead interval longer to drop it.
        wait = max(neighbor.interface.settings.dead_interval, _REMEMBERED)
        failure.forgotten_at = self._ospf.clock.now + wait
        self._forget_timer.fire_within(wait)

    def _begin(self, way: Way, neighbor: Neighbor, reason: str) -> Failure:
        failure = self.failures[way] = Failure(way, neighbor, self._ospf.clock.now, reason)
        self._began(failure)
        return failure

    def _end(self, failure: Failure, *, back: bool) -> None:
        del self.failures[failure.way]
        self._ended(failure, back)

    def _forget(self) -> None:
        now = self._ospf.clock.now
        for failure in list(self.failures.values()):
            if failure.forgotten_at <= now:
                self._end(failure, back=any(way == failure.way for way, _ in self._watched.values()))
            else:
                self._forget_timer.fire_within(failure.forgotten_at - now)
