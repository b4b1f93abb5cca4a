"""Signs what we send and checks what arrives, extension packets included (RFC 7166)."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from packets.codepoints import PacketType
from packets.trailer import SigningKey, announces_trailer, find_trailer
from qosd.config.ospf import KeySettings
from qosd.context import Context

if TYPE_CHECKING:
    from qosd.ospf.interface import Interface
    from qosd.ospf.neighbor import Neighbor

_REORDER_WINDOW = 64  # Extension packets of one type take different queues, so they may overtake each other.

DropReason = tuple[str, str]
"""The name of a counter, and a text that says what is wrong with the packet."""


class _Key(NamedTuple):
    signer: SigningKey
    send_from: float
    send_until: float
    accept_from: float
    accept_until: float


class KeyChain:
    """Holds the configured keys with their lifetimes, and the router's sequence number."""

    def __init__(self, context: Context, sequence: int) -> None:
        """`sequence` must exceed all that an earlier run has sent."""
        self._context = context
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
        """Returns the valid key whose lifetime began last. A tie goes to the first one listed."""
        now = self._context.unix_time
        current = [key for key in map(self._keys.__getitem__, ids) if key.send_from <= now < key.send_until]
        return max(current, key=lambda key: key.send_from).signer if current else None

    def for_receiving(self, key_id: int) -> SigningKey | None:
        key = self._keys[key_id]
        return key.signer if key.accept_from <= self._context.unix_time < key.accept_until else None

    def next_sequence(self) -> int:
        self.sequence += 1
        return self.sequence


class _ReplayState:
    """The sequence numbers seen from one router with one key. A new key starts with a clean state."""

    def __init__(self, extension_floor: int) -> None:
        self.highest, self.extension_floor = -1, extension_floor
        self.accepted_at = 0.0
        self.survives_restart = False
        """True if the sender's numbers keep rising across its restarts, as qosd's do."""
        self._recent: defaultdict[int, list[int]] = defaultdict(list)

    def accept(self, code: int, sequence: int) -> bool:
        """Returns False for a replay. Each packet type has its own sequence (RFC 7166 4.6)."""
        recent, extension = self._recent[code], code > PacketType.LINK_STATE_ACK
        window = _REORDER_WINDOW if extension else 1
        if sequence in recent or (len(recent) == window and sequence < recent[0]):
            return False
        if extension and sequence <= self.extension_floor:
            return False
        bisect.insort(recent, sequence)
        del recent[:-window]
        self.highest = max(self.highest, sequence)
        return True


class Authenticator:
    """Signs and verifies the packets of one interface, and rejects replays."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._chain = interface.ospf.key_chain
        self._replay_states: dict[tuple[int, int], _ReplayState] = {}
        self.key_ids: tuple[int, ...] = ()
        """The tuple is empty when authentication is off."""

    @property
    def sending_key(self) -> SigningKey | None:
        return self._chain.for_sending(self.key_ids)

    def sign(self, packet: bytes, source: int) -> bytes | None:
        if key := self.sending_key:
            return key.sign(packet, self._chain.next_sequence(), source)
        # RFC 7166 3: never without a trailer.
        self._interface.drop("auth.unsent_packets", "no key may be used for sending now, so nothing is sent")
        return None

    def check(self, data: bytes, source: int, router_id: int) -> DropReason | None:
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
        now, state = self._interface.context.clock.now, self._replay_states.get((router_id, key.id))
        if state is None or self._may_reset_sequence(router_id, state):
            floor = max((each.extension_floor for each in self._replay_states_of(router_id)), default=-1)
            state = self._replay_states[router_id, key.id] = _ReplayState(
                floor if self._is_neighbor(router_id) else -1
            )
            state.survives_restart = self._is_neighbor(router_id) and floor >= 0
        if not state.accept(data[1], trailer.sequence):
            return "auth_replay", "repeats an earlier packet"
        state.accepted_at = now
        return None

    def raise_replay_floor(self, neighbor: Neighbor) -> None:
        """Rejects all older extension packets from now on, even of a type that we have not seen yet."""
        used = self._replay_states_of(neighbor.router_id)
        latest = max(used, key=lambda state: state.accepted_at, default=None)
        for state in used:
            state.extension_floor = max(state.highest, latest.highest if latest else -1)
            state.survives_restart = True

    def _replay_states_of(self, router_id: int) -> list[_ReplayState]:
        return [
            self._replay_states[router_id, each]
            for each in self.key_ids
            if (router_id, each) in self._replay_states
        ]

    def _is_neighbor(self, router_id: int) -> bool:
        return router_id in self._interface.neighbors

    def _may_reset_sequence(self, router_id: int, state: _ReplayState) -> bool:
        """Stock routers reset their sequence number when they restart."""
        silence = self._interface.context.clock.now - state.accepted_at
        gone = not self._is_neighbor(router_id) and silence >= self._interface.settings.dead_interval
        return gone and not state.survives_restart
