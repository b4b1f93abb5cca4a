"""Signs what we send and checks what arrives, extension packets included (RFC 7166)."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from packets.codepoints import PacketType
from packets.trailer import SigningKey, announces_trailer, find_trailer
from qosd.config.ospf import KeySettings

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface
    from qosd.ospf.neighbor import Neighbor

_REORDERING = 64  # Extension packets of one type take different queues, so they may overtake each other.

Refusal = tuple[str, str]
"""A counter, and what is wrong with the packet."""


class _Key(NamedTuple):
    signer: SigningKey
    send_from: float
    send_until: float
    accept_from: float
    accept_until: float


class KeyChain:
    def __init__(self, ospf: Ospf, sequence: int) -> None:
        """`sequence` must exceed all that an earlier run has sent."""
        self._ospf = ospf
        self.sequence = sequence
        self._keys: dict[int, _Key] = {}

    def configure(self, keys: Sequence[KeySettings]) -> None:
        self._keys = {
            each.id: _Key(SigningKey(each.id, each.secret.encode()), *each.sending, *each.accepting)
            for each in keys
        }

    def ids(self, wanted: tuple[int, ...] | None) -> tuple[int, ...]:
        return tuple(self._keys) if wanted is None else wanted

    def for_sending(self, ids: tuple[int, ...]) -> SigningKey | None:
        """The key that came into use last; of several, the first listed."""
        now = self._ospf.unix_time
        current = [key for key in map(self._keys.__getitem__, ids) if key.send_from <= now < key.send_until]
        return max(current, key=lambda key: key.send_from).signer if current else None

    def for_receiving(self, key_id: int) -> SigningKey | None:
        key = self._keys[key_id]
        return key.signer if key.accept_from <= self._ospf.unix_time < key.accept_until else None

    def next_sequence(self) -> int:
        self.sequence += 1
        return self.sequence


class _Marks:
    """The sequence numbers that one router has used with one key, so a new key ends any lock-out."""

    def __init__(self, extension_floor: int) -> None:
        self.highest, self.extension_floor = -1, extension_floor
        self.accepted_at = 0.0
        self.keeps_counting = False
        """Across its restarts, as qosd does."""
        self._recent: defaultdict[int, list[int]] = defaultdict(list)

    def accept(self, code: int, sequence: int) -> bool:
        """4.6: each type of packet is counted apart."""
        recent, extension = self._recent[code], code > PacketType.LINK_STATE_ACK
        room = _REORDERING if extension else 1
        if sequence in recent or (len(recent) == room and sequence < recent[0]):
            return False
        if extension and sequence <= self.extension_floor:
            return False
        bisect.insort(recent, sequence)
        del recent[:-room]
        self.highest = max(self.highest, sequence)
        return True


class Authenticator:
    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._chain = interface.ospf.key_chain
        self._marks: dict[tuple[int, int], _Marks] = {}
        self.key_ids: tuple[int, ...] = ()
        """Empty when authentication is off."""

    @property
    def sending_key(self) -> SigningKey | None:
        return self._chain.for_sending(self.key_ids)

    def sign(self, packet: bytes, source: int) -> bytes | None:
        if key := self.sending_key:
            return key.sign(packet, self._chain.next_sequence(), source)
        # RFC 7166 3: never without a trailer.
        self._interface.drop("auth.unsent_packets", "no key may be used for sending now, so nothing is sent")
        return None

    def check(self, data: bytes, source: int, router_id: int) -> Refusal | None:
        if not self.key_ids:
            unexpected = announces_trailer(data)
            return ("auth_unexpected", "is authenticated, and we have no key here") if unexpected else None
        trailer = find_trailer(data)
        if trailer is None:
            return "auth_missing", "has no HMAC-SHA-256 authentication trailer"
        key = self._chain.for_receiving(trailer.key_id) if trailer.key_id in self.key_ids else None
        if key is None:
            return "auth_unknown_key", f"uses key {trailer.key_id}, which is not accepted here now"
        if not key.verify(data, source):
            return "auth_wrong_digest", f"does not match our key {trailer.key_id}"
        now, marks = self._interface.ospf.clock.now, self._marks.get((router_id, key.id))
        if marks is None or self._may_count_afresh(router_id, marks):
            floor = max((each.extension_floor for each in self._marks_of(router_id)), default=-1)
            marks = self._marks[router_id, key.id] = _Marks(floor if self._is_neighbor(router_id) else -1)
            marks.keeps_counting = self._is_neighbor(router_id) and floor >= 0
        if not marks.accept(data[1], trailer.sequence):
            return "auth_replay", "repeats an earlier packet"
        marks.accepted_at = now
        return None

    def neighbor_trusted(self, neighbor: Neighbor) -> None:
        """Shuts out recorded extension packets of a type that we have not seen since we started."""
        used = self._marks_of(neighbor.router_id)
        latest = max(used, key=lambda marks: marks.accepted_at, default=None)
        for marks in used:
            marks.extension_floor = max(marks.highest, latest.highest if latest else -1)
            marks.keeps_counting = True

    def _marks_of(self, router_id: int) -> list[_Marks]:
        return [self._marks[router_id, each] for each in self.key_ids if (router_id, each) in self._marks]

    def _is_neighbor(self, router_id: int) -> bool:
        return router_id in self._interface.neighbors

    def _may_count_afresh(self, router_id: int, marks: _Marks) -> bool:
        """Stock routers do after a restart."""
        silence = self._interface.ospf.clock.now - marks.accepted_at
        gone = not self._is_neighbor(router_id) and silence >= self._interface.settings.dead_interval
        return gone and not marks.keeps_counting
