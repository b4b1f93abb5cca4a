"""Packet types 13 to 20 and Pre_Resv, against bytes written out from the layouts in docs/paths.md."""

import pytest

from packets.errors import MalformedPacket
from packets.packet import Packet
from packets.path_messages import (
    Cause,
    Constraint,
    LabelPlane,
    Metric,
    PathAck,
    PathConfirm,
    PathNotice,
    PathRefresh,
    PathSetup,
    PathTeardown,
    Role,
    RouteHop,
    RouteKey,
    Scheme,
    Spider,
    SpiderKind,
    SpiderReturn,
    Strand,
)
from packets.pre_resv import Outcome, PreResv, PreResvAnswer, ServiceType, decode_datagram, encode_datagram
from packets.qos_lsa import ReservableTlv, ReservationTlv, encode_tlv

A, B = 0x0A000001, 0x0A000002
DELAY = (Constraint(Metric.DELAY, 100_000),)
STRAND = Strand(A, 101, 8 * 1024**3, 8 * 200 * 1024**2, 0.001, 0.000016, 0.02, 3)
STRAND_BYTES = "0a000001 00000065 2fff 46ff 03e8 0010 00c8 0003"  # The bandwidths are RFC 2676's examples.
KINDS = Role.REPAIR, LabelPlane.MPLS, Scheme.SPIDER_EGRESS

CASES = [
    (
        13,
        PathSetup(
            1, A, 2, B, 3, 4, 30_000_000, *KINDS, True, 17, 5, (RouteHop(A, 101, 256), RouteHop(B, 0)), DELAY
        ),
        "00000001 0a000001 00000002 0a000002 00000003 00000004 0000000001c9c380 02 01 04 01 00000011 00000005"
        "00000002 0a000001 00000065 0000000000000100 0a000002 00000000 0000000000000000"
        "00000001 05000000 000186a0",
    ),
    (14, PathConfirm(1, A, 2, 0x1234), "00000001 0a000001 00000002 00001234"),
    (
        15,
        PathNotice(1, A, 2, Cause.NO_BANDWIDTH, B, 101, 500_000),
        "00000001 0a000001 00000002 01000000 0a000002 00000065 000000000007a120",
    ),
    (16, PathTeardown(1, A, 2), "00000001 0a000001 00000002"),
    (17, PathAck(0xFFFFFFFE), "fffffffe"),
    (18, PathRefresh((RouteKey(A, 2), RouteKey(B, 3))), "00000002 0a000001 00000002 0a000002 00000003"),
    (
        19,
        Spider(A, 2, 3, A, B, SpiderKind.MOTHER, False, True, 6, 30_000_000, 0.2, 4, (STRAND,), DELAY),
        "0a000001 00000002 00000003 0a000001 0a000002 02 00 01 06 0000000001c9c380 00030d40 00000004"
        f"00000001 {STRAND_BYTES} 00000001 05000000 000186a0",
    ),
    (
        20,
        SpiderReturn(A, 2, B, SpiderKind.CHILD, (STRAND,)),
        f"0a000001 00000002 0a000002 03000000 00000001 {STRAND_BYTES}",
    ),
]


@pytest.mark.parametrize(("code", "message", "text"), CASES)
def test_the_documented_bytes(code, message, text):
    body = bytes.fromhex(text)
    data = bytes([3, code]) + (16 + len(body)).to_bytes(2) + A.to_bytes(4) + bytes(8) + body
    assert Packet(A, 0, message).encode() == data
    assert Packet.decode(data).message == message
    for length in range(len(body)):
        with pytest.raises(MalformedPacket):
            type(message).decode(body[:length])


def test_an_unknown_choice_is_malformed():
    with pytest.raises(MalformedPacket, match="99 is no Cause"):
        PathNotice.decode(bytes(12) + b"\x63" + bytes(19))


def test_the_tlvs():
    assert encode_tlv(ReservationTlv(101, 8 * 1024**3, 0)) == bytes.fromhex("0006 0008 00000065 2fff ffff")
    assert encode_tlv(ReservableTlv(0.5)) == bytes.fromhex("0007 0002 1388 0000")


def test_pre_resv_and_its_answer():
    request = PreResv(ServiceType.CONTROLLED_LOAD, True, 60, 7, 1, 2, 554, 5004, 9, 2_000_000, 17)
    fields = f"05 01 003c 00000007 {1:032x} {2:032x} 022a 138c 00000009 00000000001e8480 11"
    answer = PreResvAnswer(Outcome.REFUSED, 0, 7)
    for body, data in (
        (request, bytes.fromhex(f"50527101 {fields} 2fc3a9")),
        (answer, bytes.fromhex("50526101 01 00 0000 00000007 2fc3a9")),
    ):
        assert encode_datagram(body, "/é") == data
        assert decode_datagram(type(body), data) == (body, "/é")
    with pytest.raises(MalformedPacket):
        decode_datagram(PreResv, encode_datagram(answer) + bytes(60))
