"""Keeps advertising a neighbour while it restarts gracefully (RFC 3623 3, RFC 5187)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.codepoints import LsType
from packets.lsa_bodies import GraceLsa
from qosd.base.timers import Timer
from qosd.config.ospf import MAX_GRACE_PERIOD
from qosd.ospf.lsdb import LsaEntry
from qosd.ospf.states import InterfaceEvent, NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.neighbor import Neighbor

_TOPOLOGY = frozenset(LsType) - {LsType.LINK, LsType.GRACE, LsType.QOS}


class GrHelper:
    """The helper role of graceful restart, towards one neighbour."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self.active = False
        self.keeps_adjacency = False
        """This is False between two DROthers, where only the next hop from the Hellos is kept."""
        self._end_reason = ""
        self._timer = Timer(neighbor.context.clock, lambda: self.end(self._end_reason))

    @property
    def seconds_left(self) -> float | None:
        return self._timer.deadline - self._neighbor.context.clock.now if self.active else None

    def on_grace_lsa(self, grace: LsaEntry) -> None:
        """Enters, extends or leaves helper mode on a new instance of the Grace-LSA (RFC 3623 3.1)."""
        neighbor = self._neighbor
        if not isinstance(grace.contents, GraceLsa):
            self._end_soon("it has finished")
            return
        left = min(grace.contents.period, MAX_GRACE_PERIOD) - grace.age
        if reason := None if self.active else self._refusal(left):
            neighbor.interface.drop("restart.help_refused", f"{neighbor} restarts without our help: {reason}")
            return
        if not self.active:
            self.keeps_adjacency = neighbor.state is NeighborState.FULL
            neighbor.context.log.counters["restart.helped"] += 1
            neighbor.interface.report(f"{neighbor} restarts gracefully; we help for up to {left} s")
        self.active, self._end_reason = True, "its grace period is over"
        self._timer.start(left)
        neighbor.ospf.on_local_change()

    def on_lsa_flooded(self, entry: LsaEntry) -> None:
        """A topology change ends the help, as the neighbour's frozen routes could loop (RFC 3623 3.2 (3))."""
        if _changes_topology(entry):
            self._end_soon("the topology changed")

    def end(self, reason: str) -> None:
        neighbor = self._neighbor
        if not self.active:
            return
        self.active = self.keeps_adjacency = False
        self._timer.stop()
        neighbor.interface.report(f"{neighbor}: we stop helping it to restart ({reason})")
        neighbor.ospf.on_local_change()
        if neighbor.state is NeighborState.DOWN:
            return
        if neighbor.inactivity_timer.running:
            neighbor.interface.handle(InterfaceEvent.NEIGHBOR_CHANGE, reason)
        else:
            neighbor.handle(NeighborEvent.KILL, reason)

    def _end_soon(self, reason: str) -> None:
        """Defers the end to a timer, because it may delete the neighbour in the middle of flooding."""
        if self.active:
            self._end_reason = reason
            self._timer.start(0)

    def _refusal(self, seconds_left: int) -> str | None:
        neighbor = self._neighbor
        if not neighbor.context.settings.graceful_restart.helper:
            return "helper is switched off"
        if neighbor.ospf.restart.in_progress:
            return "we are restarting too"
        if neighbor.state not in (NeighborState.FULL, NeighborState.TWO_WAY):
            return "it is not Full"
        if seconds_left <= 0:
            return "its grace period is over"
        if any(map(_changes_topology, neighbor.retransmissions.entries())):
            return "it has not acknowledged a change of topology"
        return None


def _changes_topology(entry: LsaEntry) -> bool:
    return entry.changed and entry.key[0] in _TOPOLOGY
