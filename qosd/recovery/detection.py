"""Notices failed neighbours, often before OSPF does (son 2.4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from qosd.base.driver import NextHop
from qosd.base.offers import RibInput
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState
from qosd.recovery.links import LinkTable

_CHECK_AFTER = 1.5  # In Hello intervals.
_SUSPECT_AFTER = 2
_MARGIN = 0.02  # For a sender whose timer has no jitter and runs a little late.
_OVERLOAD_ALLOWANCE = 2
_CHECKS_PER_HELLO = 20
_MAX_FAILURES = 256
_REMEMBERED = 3.0
_RETURN_CHECK = 0.05

Adjacency = tuple[int, int]
"""An adjacency is named by our interface's ID and the neighbour's address."""


def adjacency_to(neighbor: Neighbor) -> Adjacency:
    return neighbor.interface.id, neighbor.address


def adjacency_of(hop: NextHop) -> Adjacency:
    return hop.interface, hop.address or 0


@dataclass(eq=False)
class Failure:
    adjacency: Adjacency
    neighbor: Neighbor
    since: float
    reason: str
    verdict: Literal["link", "node"] | None = None
    held: bool = False
    """Hearing the neighbour does not end it, since the fault may be in the other direction."""
    ahead_of_ospf: bool = False
    """It began as a suspicion, while OSPF still had the neighbour."""
    forgotten_at: float = math.inf
    """This is infinite until OSPF has dropped the neighbour too."""


class FailureDetector:
    """Suspects a neighbour after two missed Hellos, or when told to, and remembers lost ones for a while."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        rib: RibInput,
        check: Callable[[Neighbor], None],
        began: Callable[[Failure], None],
        ended: Callable[[Failure, bool], None],
        changed: Callable[[], None],
    ) -> None:
        """`check` should provoke an answer. `ended` is told whether the neighbour is back.

        `changed` is called when `down` shrinks for any other reason than an SPF run or the end of a failure.
        """
        self._context = context
        self._ospf, self._rib = ospf, rib
        self._check, self._began, self._ended, self._changed = check, began, ended, changed
        self._watched: dict[Neighbor, tuple[Adjacency, Timer]] = {}
        self._forget_timer = Timer(context.clock, self._forget)
        self.failures: dict[Adjacency, Failure] = {}
        self._unlisted: dict[Adjacency, int] = {}
        """The LSDB has lost the links to these neighbours, whether or not we have missed them."""
        self._returned: dict[Adjacency, int] = {}
        """These are back, but may have restarted. The routes that are leaving them stay on their backups."""
        self._return_timer = Timer(context.clock, self._check_returned)

    def on_adjacency_change(self, enabled: bool) -> None:
        present = [each for each in self._ospf.neighbors() if enabled and each.state >= NeighborState.TWO_WAY]
        old, self._watched = self._watched, {}
        for neighbor in present:
            timer = old.pop(neighbor)[1] if neighbor in old else self._start_watching(neighbor)
            self._watched[neighbor] = adjacency_to(neighbor), timer
        for neighbor, (adjacency, timer) in old.items():
            timer.stop()
            if enabled:
                self._lost(adjacency, neighbor)
        adjacencies = self.watched()
        for failure in list(self.failures.values()):
            returned = failure.forgotten_at < math.inf and failure.adjacency in adjacencies
            if returned or not enabled:
                self._end(failure, back=True)

    def on_links_change(self, before: LinkTable, now: LinkTable) -> None:
        """Learns from the LSDB of failures that this router cannot see for itself, or not yet."""
        own = self._ospf.router_id
        for neighbor, (adjacency, timer) in list(self._watched.items()):
            settings = neighbor.interface.settings
            # Elsewhere the carrier tells of a router's death sooner.
            slow = neighbor.interface.network_type == "broadcast" or settings.bfd
            if slow and adjacency not in self.failures and now.has_missed_a_loss(neighbor.router_id, before):
                self._begin(adjacency, neighbor, "another router has lost it, and it has not said so itself")
                self._check(neighbor)
                timer.start(settings.hello / _CHECKS_PER_HELLO)
        self._returned |= self._unlisted
        self._unlisted = {
            key: router
            for key, router in self.adjacencies().items()
            if router not in now.peers(own, key[0])
            and (key in self._unlisted or router in before.peers(own, key[0]))
        }
        self._keep_returned()

    def down(self) -> dict[Adjacency, int]:
        """Returns the next hops that traffic should avoid, with their router IDs."""
        failed = {key: each.neighbor.router_id for key, each in self.failures.items()}
        return self._returned | self._unlisted | failed

    def gone(self) -> set[Adjacency]:
        """Returns the next hops that OSPF has given up, here or at the other end."""
        return (self.failures.keys() - self.watched()) | self._unlisted.keys()

    def suspect(self, neighbor: Neighbor, reason: str) -> None:
        if neighbor in self._watched and (adjacency := self._watched[neighbor][0]) not in self.failures:
            self._begin(adjacency, neighbor, reason)

    def hold(self, neighbor: Neighbor, reason: str) -> None:
        """Suspects the neighbour until `release`, or until OSPF has dropped it and found it again."""
        self.suspect(neighbor, reason)
        if failure := self.failures.get(adjacency_to(neighbor)):
            failure.held = True

    def is_held(self, adjacency: Adjacency) -> bool:
        return adjacency in self.failures and self.failures[adjacency].held

    def release(self, adjacency: Adjacency) -> None:
        """The suspicion ends at once if the neighbour has been heard since it began."""
        if self.is_held(adjacency):
            self.failures[adjacency].held = False
            for each, timer in self._watched.values():
                if each == adjacency:
                    timer.start(0)

    def postpone_checks(self) -> None:
        """Postpones the check of each neighbour that has been heard since, to save a wake-up."""
        now = self._context.clock.now
        for neighbor, (adjacency, timer) in self._watched.items():
            due = neighbor.heard_at + _CHECK_AFTER * neighbor.interface.settings.hello + _MARGIN
            if due > timer.deadline and adjacency not in self.failures:
                timer.start(due - now)

    def on_routes_change(self) -> None:
        """Shortens the memory of failed routers that SPF no longer reaches."""
        for failure in self.failures.values():
            if failure.forgotten_at < math.inf and not self._ospf.table.reaches(failure.neighbor.router_id):
                failure.forgotten_at = min(failure.forgotten_at, self._context.clock.now + _REMEMBERED)
                self._forget_timer.fire_within(_REMEMBERED)

    @property
    def has_suspects(self) -> bool:
        """This is true while traffic avoids a neighbour that OSPF still has."""
        return any(adjacency in self.failures for adjacency, _ in self._watched.values())

    def dead_routers(self) -> set[int]:
        return {each.neighbor.router_id for each in self.failures.values() if each.verdict == "node"}

    def adjacencies(self) -> dict[Adjacency, int]:
        """Maps every adjacency, working or lately failed, to its router ID."""
        failed = {adjacency: each.neighbor.router_id for adjacency, each in self.failures.items()}
        return failed | {adjacency: neighbor.router_id for neighbor, (adjacency, _) in self._watched.items()}

    def watched(self) -> set[Adjacency]:
        """Returns the adjacencies that OSPF has, suspected or not."""
        return {adjacency for adjacency, _ in self._watched.values()}

    def area_of(self, adjacency: Adjacency) -> int:
        watched = (neighbor for neighbor, (each, _) in self._watched.items() if each == adjacency)
        return (next(watched, None) or self.failures[adjacency].neighbor).interface.area.id

    def working(self, router: int) -> Neighbor | None:
        """Returns an unsuspected neighbour with that router ID."""
        sound = (each for each, (adjacency, _) in self._watched.items() if adjacency not in self.failures)
        return next((each for each in sound if each.router_id == router), None)

    def _keep_returned(self) -> None:
        self._returned = {
            key: each
            for key, each in self._returned.items()
            if key not in self._unlisted and self._is_being_left(key)
        }
        if self._returned:
            self._return_timer.start(_RETURN_CHECK)

    def _check_returned(self) -> None:
        before = self._returned
        self._keep_returned()
        if self._returned != before:
            self._changed()

    def _is_being_left(self, adjacency: Adjacency) -> bool:
        rib = self._rib
        for dscp, prefix in rib.pending:
            old, new = (tables.get(dscp, {}).get(prefix, ()) for tables in (rib.installed, rib.computed))
            if adjacency in map(adjacency_of, old) and adjacency not in map(adjacency_of, new):
                return True
        return False

    def _in_use(self, adjacency: Adjacency) -> bool:
        """A lost neighbour is remembered for as long as a route relies on its backups."""
        routes = (next_hops for table in self._rib.installed.values() for next_hops in set(table.values()))
        return any(adjacency_of(hop) == adjacency for next_hops in routes for hop in next_hops)

    def _start_watching(self, neighbor: Neighbor) -> Timer:
        timer = Timer(self._context.clock, lambda: timer.start(self._check_silence(neighbor)))
        timer.start(neighbor.interface.settings.hello)
        return timer

    def _check_silence(self, neighbor: Neighbor) -> float:
        """Suspects or clears the neighbour, and returns the seconds until the next check."""
        hello, adjacency = neighbor.interface.settings.hello, self._watched[neighbor][0]
        # A router that restarts gracefully is silent, and still forwards.
        silence = 0.0 if neighbor.gr_helper.active else self._context.clock.now - neighbor.heard_at
        failure = self.failures.get(adjacency)
        if failure and failure.held:
            return hello
        if failure and failure.forgotten_at == math.inf and neighbor.heard_at > failure.since:
            self._end(failure, back=True)
        elif failure:
            return hello / _CHECKS_PER_HELLO
        # Short of CPU, we may not have read its packets yet; and in a lab it is as short as we are.
        silence -= _OVERLOAD_ALLOWANCE * self._context.clock.overload_backoff
        if silence < _CHECK_AFTER * hello:
            return _CHECK_AFTER * hello - silence + _MARGIN
        if silence < _SUSPECT_AFTER * hello:
            # On a link that is only lossy, one of these gets through and no traffic need move.
            self._check(neighbor)
            return _SUSPECT_AFTER * hello - silence + _MARGIN
        self._begin(adjacency, neighbor, "two Hellos missed")
        return hello / _CHECKS_PER_HELLO

    def _lost(self, adjacency: Adjacency, neighbor: Neighbor) -> None:
        if adjacency not in self.failures and len(self.failures) >= _MAX_FAILURES:
            neighbor.interface.drop(
                "recovery.too_many_failures", f"{neighbor} is left to OSPF: too many fail"
            )
            return
        failure = self.failures.get(adjacency) or self._begin(adjacency, neighbor, neighbor.state_reason)
        # The others next to a dead router may take up to a dead interval longer to drop it.
        wait = max(neighbor.interface.settings.dead_interval, _REMEMBERED)
        failure.forgotten_at = self._context.clock.now + wait
        self._forget_timer.fire_within(wait)

    def _begin(self, adjacency: Adjacency, neighbor: Neighbor, reason: str) -> Failure:
        failure = self.failures[adjacency] = Failure(
            adjacency, neighbor, self._context.clock.now, reason, ahead_of_ospf=neighbor in self._watched
        )
        neighbor.set_suspected(True)
        self._began(failure)
        return failure

    def _end(self, failure: Failure, *, back: bool) -> None:
        del self.failures[failure.adjacency]
        failure.neighbor.set_suspected(False)
        self._ended(failure, back)

    def _forget(self) -> None:
        now = self._context.clock.now
        for failure in list(self.failures.values()):
            if failure.forgotten_at <= now and self._in_use(failure.adjacency):
                failure.forgotten_at = now + _REMEMBERED
            if failure.forgotten_at <= now:
                self._end(failure, back=False)
            else:
                self._forget_timer.fire_within(failure.forgotten_at - now)
