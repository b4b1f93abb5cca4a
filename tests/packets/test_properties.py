"""Values survive the wire, and no bytes raise anything but MalformedPacket."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packets.addresses import Prefix
from packets.bfd import BfdControl
from packets.codepoints import LsType, PacketType
from packets.declarations import all_records
from packets.errors import MalformedPacket
from packets.lsa_bodies import ExternalLsa, IntraAreaPrefixLsa, PrefixEntry, decode_body
from packets.messages import LinkStateUpdate
from packets.packet import Packet
from tests.packets.outside import wire
from tests.packets.values import BODIES, draw, lsa, messages

seeded = settings(derandomize=True, database=None, deadline=None)
GOOD = [wire(each) for each in (*messages(1), LinkStateUpdate(tuple(lsa(*each) for each in BODIES.items())))]


def bits(count):
    return st.integers(0, 2**count - 1)


def entries(metrics):
    return st.builds(PrefixEntry, st.builds(Prefix.of, bits(128), st.integers(0, 128)), bits(8), metrics)


def decode_all(data):
    with contextlib.suppress(MalformedPacket):
        packet = Packet.decode(data)
        assert Packet.decode(packet.encode()) == packet
        for each in getattr(packet.message, "lsas", ()):
            with contextlib.suppress(MalformedPacket):
                decode_body(each)


@pytest.mark.parametrize("kind", all_records())
@settings(seeded, max_examples=15)
@given(source=st.randoms(use_true_random=True))
def test_a_record_round_trips(kind, source):
    value = draw(kind, source)
    assert kind.decode(value.encode()) == value


@seeded
@given(
    st.lists(entries(bits(16)), max_size=4), entries(st.just(0)), st.none() | bits(128), st.none() | bits(32)
)
def test_prefixes_of_any_length_round_trip(listed, single, forwarding_address, tag):
    for ls_type, body in (
        (LsType.INTRA_AREA_PREFIX, IntraAreaPrefixLsa((0x2001, 1, 2), tuple(listed))),
        (LsType.AS_EXTERNAL, ExternalLsa(True, 1, single, forwarding_address, tag)),
    ):
        assert decode_body(lsa(ls_type, body)) == body


@settings(seeded, max_examples=300)
@given(st.binary(max_size=120))
def test_any_bytes_as_any_body(body):
    decode_all(body)
    for code in PacketType:
        decode_all(bytes([3, code]) + (16 + len(body)).to_bytes(2) + bytes(12) + body)
    for ls_type in LsType:
        decode_all(wire(LinkStateUpdate((lsa(ls_type, body),))))
    with contextlib.suppress(MalformedPacket):
        BfdControl.decode(body)


@pytest.mark.parametrize("data", GOOD, ids=lambda data: str(data[1]))
def test_a_good_packet_cut_or_changed_anywhere(data):
    for place in range(len(data)):
        decode_all(data[:2] + place.to_bytes(2) + data[4:place])
        for byte in (0, 1, 129, 255):
            decode_all(data[:place] + bytes([byte]) + data[place + 1 :])
        with pytest.raises(MalformedPacket):
            Packet.decode(data[:place])
