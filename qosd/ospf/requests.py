"""Asking for the LSAs that we lack, and answering such requests (RFC 2328 10.7 and 10.9)."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

from packets.lsa import LsaHeader, LsaKey
from packets.messages import REQUEST_ENTRY_SIZE, LinkStateRequest
from qosd.base.timers import Timer
from qosd.ospf.batches import updates
from qosd.ospf.states import NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.neighbor import Neighbor


class RequestList:
    """The link state request list of one neighbour. One request packet is outstanding at a time."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self._wanted: dict[LsaKey, LsaHeader] = {}
        self._outstanding: set[LsaKey] = set()
        self._timer = Timer(neighbor.context.clock, self._send_request)

    def __len__(self) -> int:
        return len(self._wanted)

    def get(self, key: LsaKey) -> LsaHeader | None:
        return self._wanted.get(key)

    def add(self, header: LsaHeader) -> None:
        if len(self._wanted) < self._neighbor.context.settings.max_lsas:
            self._wanted[header.key] = header

    def remove(self, key: LsaKey) -> None:
        del self._wanted[key]
        self._outstanding.discard(key)
        self.proceed()

    def give_up(self, key: LsaKey) -> None:
        """Drops the request for an LSA that we rejected, so the adjacency does not stay in Loading."""
        if key in self._wanted:
            self.remove(key)

    def clear(self) -> None:
        self._wanted.clear()
        self._outstanding.clear()
        self._timer.stop()

    def proceed(self) -> None:
        if not self._wanted:
            self._timer.stop()
            self._neighbor.handle(NeighborEvent.LOADING_DONE)
        elif not self._outstanding:
            self._timer.fire_within(0)

    def _send_request(self) -> None:
        interface = self._neighbor.interface
        keys = tuple(islice(self._wanted, interface.max_payload // REQUEST_ENTRY_SIZE))
        self._outstanding = set(keys)
        self._neighbor.send(LinkStateRequest(keys))
        self._timer.start(interface.settings.retransmit)


def receive_request(neighbor: Neighbor, request: LinkStateRequest) -> None:
    if neighbor.state < NeighborState.EXCHANGE:
        return
    entries = []
    for key in dict.fromkeys(request.keys):
        lsdb = neighbor.interface.lsdb_for(key[0])
        entry = lsdb.get(key) if lsdb is not None else None
        if entry is None:
            neighbor.handle(NeighborEvent.BAD_REQUEST, "it asked for an LSA that we do not have")
            return
        entries.append(entry)
    for update in updates(entries, neighbor.interface.max_payload, neighbor.context.clock.now):
        neighbor.send(update)
