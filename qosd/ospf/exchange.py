"""Describing the two databases to each other (RFC 2328 10.6 and 10.8)."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from packets.codepoints import DescriptionFlags as Flags
from packets.codepoints import LsType
from packets.lsa import LSA_HEADER_SIZE, LsaHeader
from packets.messages import DESCRIPTION_FIXED_SIZE, DatabaseDescription
from qosd.base.timers import Timer
from qosd.ospf.lsdb import LsaEntry
from qosd.ospf.states import NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.neighbor import Neighbor

_OPENING = Flags.INIT | Flags.MORE | Flags.MASTER
_SEQUENCE_MASK = 0xFFFFFFFF


class Exchange:
    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self._ospf = neighbor.ospf
        self._master = True
        self._sequence = self._ospf.random.getrandbits(31)
        self._summary: deque[LsaEntry] = deque()
        self._last_sent: DatabaseDescription | None = None
        self._last_received: tuple[int, int, int] | None = None
        self._timer = Timer(self._ospf.clock, self._transmit)
        self.mtu_problem: str | None = None

    def start(self) -> None:
        self._master = True
        self._sequence = self._sequence + 1 & _SEQUENCE_MASK
        self._prepare(_OPENING, ())
        # Through the timer, so that it follows the Hello which tells the neighbour that we hear it.
        self._timer.start(0)

    def stop(self) -> None:
        self._timer.stop()
        self._summary.clear()
        self._last_sent = self._last_received = None

    def receive(self, description: DatabaseDescription) -> None:
        neighbor = self._neighbor
        if not self._mtu_acceptable(description.mtu):
            return
        if neighbor.state is NeighborState.INIT:
            neighbor.handle(NeighborEvent.TWO_WAY_RECEIVED)
        if neighbor.state is NeighborState.EXSTART:
            self._negotiate(description)
        elif neighbor.state >= NeighborState.EXCHANGE:
            if _identity(description) == self._last_received:
                if not self._master:
                    self._transmit()
            elif fault := self._fault(description):
                neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, fault)
            else:
                self._accept(description)

    def _mtu_acceptable(self, theirs: int) -> bool:
        ours = self._neighbor.interface.mtu
        self.mtu_problem = None
        if self._neighbor.interface.is_virtual:
            return True
        if theirs not in (0, ours):
            # Only the end with the smaller MTU refuses, but both can say why they are stuck.
            self.mtu_problem = f"MTU mismatch: it has {theirs}, we have {ours}"
            self._neighbor.interface.drop("ospf.mtu_mismatches", f"{self._neighbor}: {self.mtu_problem}")
        return theirs <= ours

    def _negotiate(self, description: DatabaseDescription) -> None:
        neighbor = self._neighbor
        opening = description.flags & _OPENING == _OPENING and not description.headers
        if neighbor.router_id > self._ospf.router_id:
            if not opening:
                return
            self._master = False
            self._timer.stop()
        elif opening:
            # It has only now reached ExStart, so it ignored our opening; spare it the wait.
            self._transmit()
            return
        elif description.flags & (Flags.INIT | Flags.MASTER) or description.sequence != self._sequence:
            return
        neighbor.handle(NeighborEvent.NEGOTIATION_DONE)
        for database in neighbor.interface.lsdbs():
            for entry in database:
                if entry.flushed:  # RFC 2328 14
                    neighbor.retransmissions.add(entry)
                else:
                    self._summary.append(entry)
        self._accept(description)

    def _fault(self, description: DatabaseDescription) -> str | None:
        if description.flags & Flags.INIT:
            return "it restarted the exchange"
        if self._neighbor.state is not NeighborState.EXCHANGE:
            return "a new database description after the exchange"
        if bool(description.flags & Flags.MASTER) == self._master:
            return "it changed between master and slave"
        if self._last_received and description.options != self._last_received[1]:
            return "its options changed"
        expected = self._sequence if self._master else self._sequence + 1 & _SEQUENCE_MASK
        if description.sequence != expected:
            return f"database description {description.sequence} arrived in place of {expected}"
        return None

    def _accept(self, description: DatabaseDescription) -> None:
        neighbor = self._neighbor
        self._last_received = _identity(description)
        for header in description.headers:
            database = neighbor.interface.lsdb_for(header.type)
            if database is None and header.type == LsType.AS_EXTERNAL and not neighbor.interface.is_virtual:
                neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, "it described an AS-external-LSA")
                return
            if database is not None:
                entry = database.get(header.key)
                if entry is None or entry.outdone_by(header, self._ospf.clock.now) > 0:
                    neighbor.requests.add(header)
        more_to_hear = description.flags & Flags.MORE
        if self._master:
            self._sequence = self._sequence + 1 & _SEQUENCE_MASK
            done = not (more_to_hear or self._more_to_say())
            if not done:
                self._describe_more()
        else:
            self._sequence = description.sequence
            self._describe_more()
            done = not (more_to_hear or self._more_to_say())
        if done:
            self._timer.stop()
            neighbor.handle(NeighborEvent.EXCHANGE_DONE)
        neighbor.requests.proceed()

    def _more_to_say(self) -> bool:
        return self._last_sent is not None and bool(self._last_sent.flags & Flags.MORE)

    def _describe_more(self) -> None:
        limit = (self._neighbor.interface.max_payload - DESCRIPTION_FIXED_SIZE) // LSA_HEADER_SIZE
        headers: list[LsaHeader] = []
        while self._summary and len(headers) < limit:
            listed = self._summary.popleft()
            if current := listed.lsdb.get(listed.key):
                headers.append(current.header(self._ospf.clock.now))
        flags = (Flags.MASTER if self._master else 0) | (Flags.MORE if self._summary else 0)
        self._prepare(flags, tuple(headers))
        self._transmit()

    def _prepare(self, flags: int, headers: tuple[LsaHeader, ...]) -> None:
        interface = self._neighbor.interface
        mtu = 0 if interface.is_virtual else interface.mtu
        self._last_sent = DatabaseDescription(interface.options, mtu, flags, self._sequence, headers)

    def _transmit(self) -> None:
        if self._last_sent:
            self._neighbor.send(self._last_sent)
        if self._master:
            self._timer.start(self._neighbor.interface.settings.retransmit)


def _identity(description: DatabaseDescription) -> tuple[int, int, int]:
    """Two descriptions in a row that agree in these are duplicates."""
    return description.flags, description.options, description.sequence
