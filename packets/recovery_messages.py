"""Packet types 8 to 12. The paper's figures are lost, so the layouts follow its lists of fields."""

from typing import ClassVar

from packets.codepoints import PacketType
from packets.layout import U32, Address, Bandwidth, Delay, Loss, Milliseconds, PaddedU8, Record, RouterId
from packets.qos_lsa import Hop


class ListedRouter(Record, frozen=True):
    router: RouterId


class Destination(Record, frozen=True):
    length: PaddedU8
    address: Address


class FalseDeathRequest(Record, frozen=True):
    """Asks a silent neighbour, over another path, whether it is alive (son 2.4)."""

    TYPE: ClassVar = PacketType.FALSE_DEATH_REQUEST
    number: U32
    suspect: RouterId
    path: tuple[ListedRouter, ...]
    """From the router that asks to the suspect."""


class FalseDeathReply(Record, frozen=True):
    TYPE: ClassVar = PacketType.FALSE_DEATH_REPLY
    number: U32
    node_failed: PaddedU8
    """0: only the link failed."""
    path: tuple[ListedRouter, ...]
    """From the suspect to the router that asked."""


class Migration(Record, frozen=True):
    """Asks the routers on `path` to forward traffic for `destinations` along it (son 2.6)."""

    TYPE: ClassVar = PacketType.MIGRATION
    origin: RouterId
    lifetime: Milliseconds
    """0 ends the migration."""
    dscp: PaddedU8
    """0 for best effort."""
    path: tuple[Hop, ...]
    """From the receiver on."""
    destinations: tuple[Destination, ...]


class Sleep(Record, frozen=True):
    """Asks a neighbour to stop sending traffic for `destinations` through the sender (son 2.7)."""

    TYPE: ClassVar = PacketType.SLEEP
    lifetime: Milliseconds
    dscp: PaddedU8
    destinations: tuple[Destination, ...]


class Wake(Record, frozen=True):
    """Ends a Sleep. The metrics are those of the link that has recovered."""

    TYPE: ClassVar = PacketType.WAKE
    dscp: PaddedU8
    free: Bandwidth
    delay: Delay
    jitter: Delay
    loss: Loss
    destinations: tuple[Destination, ...]


RecoveryMessage = FalseDeathRequest | FalseDeathReply | Migration | Sleep | Wake
