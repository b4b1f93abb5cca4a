"""The Database Description exchange (RFC 2328 10.6 and 10.8)."""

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

_INITIAL_FLAGS = Flags.INIT | Flags.MORE | Flags.MASTER
_SEQUENCE_MASK = 0xFFFFFFFF
_MISSED_DESCRIPTIONS = 4
_USUAL_RETRANSMIT = 5.0
"""The master's RxmtInterval is not in any packet, so assume at least that of RFC 2328 C.3."""


class Exchange:
    """Negotiates master and slave with one neighbour, and exchanges LSA headers with it."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self._context = neighbor.context
        self._master = True
        self._sequence = self._context.random.getrandbits(31)
        self._summary: deque[LsaEntry] = deque()
        self._last_sent: DatabaseDescription | None = None
        self._last_received: tuple[int, int, int] | None = None
        self._timer = Timer(self._context.clock, self._transmit)
        self._master_silence = Timer(self._context.clock, self._give_up_on_master)
        self.mtu_problem: str | None = None

    def start(self) -> None:
        self._master = True
        self._sequence = self._sequence + 1 & _SEQUENCE_MASK
        self._prepare(_INITIAL_FLAGS, ())
        # The timer sends it after the Hello that tells the neighbour that we hear it.
        self._timer.start(0)

    def stop(self) -> None:
        self._timer.stop()
        self._master_silence.stop()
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
            elif mismatch := self._sequence_mismatch(description):
                neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, mismatch)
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
        initial = description.flags & _INITIAL_FLAGS == _INITIAL_FLAGS and not description.headers
        if neighbor.router_id > self._context.router_id:
            if not initial:
                return
            self._master = False
            self._timer.stop()
        elif initial:
            # The neighbour has just reached ExStart and ignored our first packet, so resend it now.
            self._transmit()
            return
        elif description.flags & (Flags.INIT | Flags.MASTER) or description.sequence != self._sequence:
            return
        neighbor.handle(NeighborEvent.NEGOTIATION_DONE)
        for lsdb in neighbor.interface.lsdbs():
            for entry in lsdb:
                if entry.flushed:  # RFC 2328 14
                    neighbor.retransmissions.add(entry)
                else:
                    self._summary.append(entry)
        self._accept(description)

    def _sequence_mismatch(self, description: DatabaseDescription) -> str | None:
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
            lsdb = neighbor.interface.lsdb_for(header.type)
            if lsdb is None and header.type == LsType.AS_EXTERNAL and not neighbor.interface.is_virtual:
                neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, "it described an AS-external-LSA")
                return
            if lsdb is not None:
                entry = lsdb.get(header.key)
                if entry is None or entry.compare_header(header, self._context.clock.now) > 0:
                    neighbor.requests.add(header)
        if self._master:
            self._sequence = self._sequence + 1 & _SEQUENCE_MASK
        else:
            self._sequence = description.sequence
            self._send_next()
        if not (description.flags & Flags.MORE or (self._last_sent and self._last_sent.flags & Flags.MORE)):
            self._timer.stop()
            neighbor.handle(NeighborEvent.EXCHANGE_DONE)
        elif self._master:
            self._send_next()
        neighbor.requests.proceed()

    def _send_next(self) -> None:
        limit = (self._neighbor.interface.max_payload - DESCRIPTION_FIXED_SIZE) // LSA_HEADER_SIZE
        headers: list[LsaHeader] = []
        while self._summary and len(headers) < limit:
            listed = self._summary.popleft()
            if current := listed.lsdb.get(listed.key):
                headers.append(current.header(self._context.clock.now))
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
        retransmit = self._neighbor.interface.settings.retransmit
        if self._master:
            self._timer.start(retransmit)
        else:
            self._master_silence.start(_MISSED_DESCRIPTIONS * max(retransmit, _USUAL_RETRANSMIT))

    def _give_up_on_master(self) -> None:
        # A late copy of the master's first packet starts an exchange that the master has already
        # finished. A slave only ever answers (RFC 2328 10.8), so it would wait for ever.
        if self._neighbor.state is NeighborState.EXCHANGE:
            self._neighbor.handle(NeighborEvent.SEQUENCE_MISMATCH, "it has stopped describing its database")


def _identity(description: DatabaseDescription) -> tuple[int, int, int]:
    """Two descriptions in a row that agree in these are duplicates."""
    return description.flags, description.options, description.sequence
