"""Literal bytes, written out from docs/wire-format.md. Types 13 upwards are in test_path_messages.py."""

import pytest

from packets.addresses import parse_address
from packets.bfd import BfdControl, BfdState
from packets.declarations import TLVS
from packets.errors import MalformedPacket
from packets.extensions import QosState, QosStateAck
from packets.packet import Packet
from packets.qos_lsa import (
    BalancerTlv,
    CapabilityTlv,
    ClassDemand,
    ClassDemandsTlv,
    ClassOverloadTlv,
    ClassQueueTlv,
    ClassRouteTlv,
    ClassShare,
    ClassTlv,
    ClassVersionTlv,
    DemandRate,
    DemandsTlv,
    DetourTlv,
    Hop,
    LinkTlv,
    LoadTlv,
    PlanTlv,
    QosLsa,
    ReservableTlv,
    ReservationTlv,
    SegmentShare,
    SegmentTlv,
    SrlgTlv,
    StubTlv,
    UnknownTlv,
    WeightedHop,
)
from packets.recovery_messages import (
    Destination,
    FalseDeathReply,
    FalseDeathRequest,
    ListedRouter,
    Migration,
    Sleep,
    Wake,
)
from tests.packets.values import A, B, C

# 8 Mbit/s is 1,000,000 bytes/s = 1953.125 * 8**3, so 7,999,488 bit/s is exact: 0xFFFF - (3 << 13 | 1953).
FAST, FAST_HEX = 7_999_488, "985e"
SLOW, SLOW_HEX = 64_000, "e0bf"  # 8000 * 8**0 bytes/s
# 10 ms is 2500 * 4**1 microseconds, and 1 ms is 1000 * 4**0.
TEN_MS, ONE_MS = "29c4", "03e8"
ADDRESS = parse_address("2001:db8:2:3::")
PREFIX_HEX = "40000000 20010db8 00020003 00000000 00000000"
DESTINATIONS = (Destination(64, ADDRESS),)

PACKETS = [
    # The checksums: ~(0x0102 + 0x030a + 0x1122 + 0x3344 + 0x985e + 0x00fa + 0x0064 + 0x0014) = 0x1dbd,
    # and ~(0x0102 + 0x030a + 0x0096 + 0xe0bf + 0x0001 + 0x0010) = 0x1a8d.
    (
        6,
        QosState(258, 3, 10, 0x11223344, FAST, 0.025, 0.1),
        f"0102 03 0a 11223344 {FAST_HEX} 00fa 00000064 0014 1dbd",
    ),
    (7, QosStateAck(258, 3, 10, 0.00015, SLOW, 0.0001), f"0102 03 0a 00000096 {SLOW_HEX} 0001 0010 1a8d"),
    (
        8,
        FalseDeathRequest(7, B, (ListedRouter(A), ListedRouter(B))),
        "00000007 0a000002 00000002 0a000001 0a000002",
    ),
    (9, FalseDeathReply(7, 1, (ListedRouter(C),)), "00000007 01000000 00000001 0a000003"),
    (
        10,
        Migration(A, 3.0, 34, (Hop(B, 101), Hop(C, 0)), DESTINATIONS),
        f"0a000001 00000bb8 22000000 00000002 0a000002 00000065 0a000003 00000000 00000001 {PREFIX_HEX}",
    ),
    (11, Sleep(1.5, 46, DESTINATIONS), f"000005dc 2e000000 00000001 {PREFIX_HEX}"),
    (
        12,
        Wake(34, FAST, 0.01, 0.001, 0.5, DESTINATIONS),
        f"22000000 {FAST_HEX} {TEN_MS} {ONE_MS} 1388 00000001 {PREFIX_HEX}",
    ),
]
TLV_BYTES = {
    LinkTlv(101, SLOW, 0.01, FAST, 0.001, 0.025, 7, frozenset({0, 31}), 1, (ClassShare(34, FAST, SLOW),)): (
        f"0001 0024 00000065 {SLOW_HEX} {TEN_MS} {FAST_HEX} {ONE_MS} 00fa 0007 80000001 01000000"
        f"00000001 22000000 {FAST_HEX} {SLOW_HEX}"
    ),
    StubTlv(101, 64, ADDRESS): f"0002 0018 00000065 {PREFIX_HEX}",
    ClassTlv(34, 0xDEADBEEF): "0003 0008 22000000 deadbeef",
    CapabilityTlv(5): "0004 0004 00000005",
    DetourTlv(0xABCDE, (Hop(B, 101),)): "0005 0010 000abcde 00000001 0a000002 00000065",
    ReservationTlv(101, SLOW, FAST): f"0006 0008 00000065 {SLOW_HEX} {FAST_HEX}",
    ReservableTlv(0.9): "0007 0002 2328 0000",
    SrlgTlv(101, 7): "0008 0008 00000065 00000007",
    ClassVersionTlv(2): "0009 0004 00000002",
    ClassQueueTlv(101, 34, 0.01): f"000a 000a 00000065 22000000 {TEN_MS} 0000",
    ClassDemandsTlv(34, (ClassDemand(64, ADDRESS, SLOW),)): (
        f"000b 001e 22000000 00000001 {PREFIX_HEX} {SLOW_HEX} 0000"
    ),
    ClassOverloadTlv(101, 34, FAST): f"000c 000a 00000065 22000000 {FAST_HEX} 0000",
    ClassRouteTlv(34, 64, ADDRESS, (WeightedHop(A, 101, B, 7),)): (
        f"000d 002c 22000000 {PREFIX_HEX} 00000001 0a000001 00000065 0a000002 07000000"
    ),
    BalancerTlv(True): "0010 0001 01 000000",
    DemandsTlv(34, True, (DemandRate(B, FAST),)): f"0011 000c 22 01 00000001 0a000002 {FAST_HEX}",
    LoadTlv(101, 1 << 32): "0012 000c 00000065 00000001 00000000",
    PlanTlv(7, 2): "0013 0008 00000007 00000002",
    SegmentTlv(0x4010, (Hop(B, 101),), (SegmentShare(C, 34, True, 0.5),)): (
        "0014 001c 00004010 00000001 0a000002 00000065 00000001 0a000003 22 01 1388"
    ),
    UnknownTlv(999, b"abcde"): "03e7 0005 6162636465 000000",
}


@pytest.mark.parametrize(("code", "message", "text"), PACKETS)
def test_an_extension_packet(code, message, text):
    body = bytes.fromhex(text)
    data = bytes.fromhex(f"03 {code:02x} {16 + len(body):04x} 0a000001 00000005 1234 09 00") + body
    packet = Packet(A, 5, message, instance=9, checksum=0x1234)
    assert (packet.encode(), Packet.decode(data)) == (data, packet)


def test_the_qos_lsa():
    assert {type(tlv) for tlv in TLV_BYTES} == {*TLVS.values(), UnknownTlv}
    for tlv, text in TLV_BYTES.items():
        assert QosLsa((tlv,)).encode() == bytes.fromhex(text)
    assert QosLsa.decode(bytes.fromhex("".join(TLV_BYTES.values()))) == QosLsa(tuple(TLV_BYTES))


def test_a_later_version_may_add_fields():
    assert QosLsa.decode(bytes.fromhex("0004 0008 00000005 11111111")) == QosLsa((CapabilityTlv(5),))


def test_a_probe_with_any_byte_changed_is_refused():
    data = bytes.fromhex(PACKETS[0][2])
    for place in range(len(data)):
        with pytest.raises(MalformedPacket):
            QosState.decode(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])


def test_bfd():
    data = bytes.fromhex("21 e0 03 18 00000011 00000022 0000c350 000186a0 00000000")
    control = BfdControl(BfdState.UP, 1, 3, 0x11, 0x22, 50_000, 100_000, poll=True)
    assert (control.encode(), BfdControl.decode(data)) == (data, control)
    assert BfdControl(BfdState.DOWN, 0, 3, 1, 0, 1, 1, final=True, demand=True).encode()[1] == 0x52


@pytest.mark.parametrize(
    "start",
    [
        "40 c0 03 18 00000011 00000022",  # version 2
        "20 c0 03 19 00000011 00000022",  # longer than the datagram
        "20 c0 00 18 00000011 00000022",  # no multiplier
        "20 c1 03 18 00000011 00000022",  # multipoint
        "20 c4 03 18 00000011 00000022",  # authenticated
        "20 c0 03 18 00000000 00000022",
        "20 c0 03 18 00000011 00000000",  # up, to nobody
    ],
)
def test_bfd_discards_what_rfc_5880_says(start):
    with pytest.raises(MalformedPacket):
        BfdControl.decode(bytes.fromhex(start) + bytes(12))
