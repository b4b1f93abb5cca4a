"""The QoS LSA: what a router with the Q-bit says about its links, beside its Router-LSA."""

import struct
from typing import Self

import msgspec

from packets.codepoints import QosTlvType
from packets.errors import MalformedPacket
from packets.layout import (
    U8,
    U16,
    U32,
    Address,
    Bandwidth,
    BitRate,
    BitSet,
    Delay,
    Flag,
    Loss,
    PaddedU8,
    Record,
    RouterId,
)

USUAL_RESERVABLE = 0.95

_TLV = struct.Struct("!HH")


class ClassShare(Record, frozen=True):
    dscp: PaddedU8
    available: Bandwidth
    """The class could have this much: the free bandwidth, plus what it and the classes below it use."""
    used: Bandwidth


class LinkTlv(Record, frozen=True):
    """Advertises the QoS metrics of one interface's outgoing direction."""

    interface_id: U32
    free: Bandwidth
    delay: Delay
    capacity: Bandwidth
    jitter: Delay
    loss: Loss
    price: U16
    colours: BitSet
    medium: PaddedU8
    shares: tuple[ClassShare, ...]


class StubTlv(Record, frozen=True):
    """Says which interface, and so which LinkTlv, a prefix of this router lies behind."""

    interface_id: U32
    length: PaddedU8
    address: Address


class ClassTlv(Record, frozen=True):
    """A class that this router routes. Routers whose digests differ do not forward it to each other."""

    dscp: PaddedU8
    digest: U32


class CapabilityTlv(Record, frozen=True):
    flags: U32


class Hop(Record, frozen=True):
    router: RouterId
    interface_id: U32
    """The path leaves that router by this interface. It is 0 at the last hop."""


class DetourTlv(Record, frozen=True):
    """Advertises a fast-reroute detour around one of this router's links.

    Its routers forward by its label.
    """

    label: U32
    path: tuple[Hop, ...]


class ReservationTlv(Record, frozen=True):
    """Advertises the bandwidth that LSPs hold on a link, if any. The LinkTlv's `free` excludes it."""

    interface_id: U32
    guaranteed: Bandwidth
    idle: Bandwidth
    """The capacity less the measured load alone."""


class ReservableTlv(Record, frozen=True):
    """Advertises the share of each link that LSPs may reserve. Without this TLV it is USUAL_RESERVABLE."""

    share: Loss


class SrlgTlv(Record, frozen=True):
    """Says that one of this router's links belongs to a shared risk link group (RFC 4202 2.3)."""

    interface_id: U32
    group: U32


class ClassVersionTlv(Record, frozen=True):
    """The version of the rules by which this router routes classes. Without this TLV it is 1."""

    version: U32


class ClassQueueTlv(Record, frozen=True):
    """A class's packets wait this long in the queue of a link, on top of the link's delay."""

    interface_id: U32
    dscp: PaddedU8
    delay: Delay


class ClassDemand(Record, frozen=True):
    length: PaddedU8
    address: Address
    rate: Bandwidth


class ClassDemandsTlv(Record, frozen=True):
    """Advertises the traffic of a class that enters class routing at this router, by destination."""

    dscp: PaddedU8
    demands: tuple[ClassDemand, ...]


class ClassOverloadTlv(Record, frozen=True):
    """Says that a link is offered more than it can send, and how much of that belongs to a class."""

    interface_id: U32
    dscp: PaddedU8
    used: Bandwidth


class WeightedHop(Record, frozen=True):
    router: RouterId
    interface_id: U32
    neighbor: RouterId
    weight: PaddedU8


class ClassRouteTlv(Record, frozen=True):
    """Gives the next hops that spread a class's traffic to one prefix. Without any, it follows SPF."""

    dscp: PaddedU8
    length: PaddedU8
    address: Address
    hops: tuple[WeightedHop, ...]


class BalancerTlv(Record, frozen=True):
    """Starts the report of a router that takes part in balancing."""

    can_plan: Flag


class DemandRate(Record, frozen=True):
    egress: RouterId
    rate: Bandwidth


class DemandsTlv(Record, frozen=True):
    """Reports the traffic that enters the area at this router, by the router at which it leaves."""

    dscp: U8
    whole_path: Flag
    """Routing from another router might not lead to the same egress, so a segment must reach it."""
    demands: tuple[DemandRate, ...]


class LoadTlv(Record, frozen=True):
    """Reports what one of this router's links is offered, averaged over the same time as the demands."""

    interface_id: U32
    load: BitRate


class PlanTlv(Record, frozen=True):
    """Starts each LSA of a balancing plan."""

    serial: U32
    parts: U32
    """The plan has this many LSAs."""


class SegmentShare(Record, frozen=True):
    egress: RouterId
    dscp: U8
    whole_path: Flag
    share: Loss


class SegmentTlv(Record, frozen=True):
    """An explicit path of a balancing plan, and the shares of its first router's demands that take it."""

    label: U32
    path: tuple[Hop, ...]
    shares: tuple[SegmentShare, ...]


class UnknownTlv(msgspec.Struct, frozen=True):
    type: int
    value: bytes

    def encode(self) -> bytes:
        return self.value


KnownTlv = (
    LinkTlv
    | StubTlv
    | ClassTlv
    | CapabilityTlv
    | DetourTlv
    | ReservationTlv
    | ReservableTlv
    | SrlgTlv
    | ClassVersionTlv
    | ClassQueueTlv
    | ClassDemandsTlv
    | ClassOverloadTlv
    | ClassRouteTlv
    | BalancerTlv
    | DemandsTlv
    | LoadTlv
    | PlanTlv
    | SegmentTlv
)
Tlv = KnownTlv | UnknownTlv

TLV_KINDS: dict[int, type[KnownTlv]] = {
    QosTlvType.LINK: LinkTlv,
    QosTlvType.STUB: StubTlv,
    QosTlvType.CLASS: ClassTlv,
    QosTlvType.CAPABILITY: CapabilityTlv,
    QosTlvType.DETOUR: DetourTlv,
    QosTlvType.RESERVATION: ReservationTlv,
    QosTlvType.RESERVABLE: ReservableTlv,
    QosTlvType.SRLG: SrlgTlv,
    QosTlvType.CLASS_VERSION: ClassVersionTlv,
    QosTlvType.CLASS_QUEUE: ClassQueueTlv,
    QosTlvType.CLASS_DEMANDS: ClassDemandsTlv,
    QosTlvType.CLASS_OVERLOAD: ClassOverloadTlv,
    QosTlvType.CLASS_ROUTE: ClassRouteTlv,
    QosTlvType.BALANCER: BalancerTlv,
    QosTlvType.DEMANDS: DemandsTlv,
    QosTlvType.LOAD: LoadTlv,
    QosTlvType.PLAN: PlanTlv,
    QosTlvType.SEGMENT: SegmentTlv,
}
_TYPES: dict[type[Tlv], int] = {kind: code for code, kind in TLV_KINDS.items()}


class QosLsa(msgspec.Struct, frozen=True):
    """The body of a QoS LSA is a sequence of TLVs. Unknown ones are kept as bytes."""

    tlvs: tuple[Tlv, ...]

    @classmethod
    def decode(cls, body: bytes) -> Self:
        tlvs: list[Tlv] = []
        offset = 0
        while offset < len(body):
            start = offset + _TLV.size
            if start > len(body):
                raise MalformedPacket("a TLV header is cut short")
            code, length = _TLV.unpack_from(body, offset)
            value = body[start : start + length]
            if len(value) < length:
                raise MalformedPacket(f"TLV {code} claims {length} bytes and {len(value)} are left")
            tlvs.append(TLV_KINDS[code].decode(value) if code in TLV_KINDS else UnknownTlv(code, value))
            offset = start + length + -length % 4
        return cls(tuple(tlvs))

    def encode(self) -> bytes:
        return b"".join(map(encode_tlv, self.tlvs))


def encode_tlv(tlv: Tlv) -> bytes:
    value = tlv.encode()
    code = tlv.type if isinstance(tlv, UnknownTlv) else _TYPES[type(tlv)]
    return _TLV.pack(code, len(value)) + value + bytes(-len(value) % 4)
