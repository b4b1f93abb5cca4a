"""The bodies of the private packet types. They go only to neighbours that show the Q-bit."""

from typing import ClassVar

from packets.codepoints import PacketType
from packets.layout import U8, U16, U32, Bandwidth, Loss, Microseconds, Milliseconds, SealedRecord
from packets.path_messages import PathMessage
from packets.recovery_messages import RecoveryMessage


class QosState(SealedRecord, frozen=True):
    """A probe that measures one link (son figure 1)."""

    TYPE: ClassVar = PacketType.QOS_STATE
    group: U16
    number: U8
    """From 1 to `last`."""
    last: U8
    sent_at: U32
    """The low 32 bits of the milliseconds since 1970."""
    free: Bandwidth
    """This much bandwidth is free on the sender's interface."""
    loss: Loss
    """This share of the receiver's probes did not reach the sender."""
    interval: Milliseconds
    """The next probe leaves within this time."""


class QosStateAck(SealedRecord, frozen=True):
    """The reply to one probe (son figure 2)."""

    TYPE: ClassVar = PacketType.QOS_STATE_ACK
    group: U16
    number: U8
    last: U8
    processing_time: Microseconds
    free: Bandwidth
    loss: Loss


Extension = QosState | QosStateAck | RecoveryMessage | PathMessage
