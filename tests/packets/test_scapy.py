"""The Scapy layers: they read what the codec writes, and write what it reads."""

import pytest

from packets.codepoints import LsType
from packets.declarations import all_records, layout_of
from packets.extensions import QosState
from packets.lsa_bodies import NetworkLsa, RouterLink, RouterLsa, decode_body
from packets.messages import DatabaseDescription, Hello, LinkStateAck, LinkStateRequest, LinkStateUpdate
from packets.packet import Packet, checksum_ok
from packets.path_messages import PathRefresh, RouteKey
from packets.pre_resv import Outcome, PreResvAnswer, encode_datagram
from packets.qos_lsa import ClassTlv, QosLsa, ReservableTlv, UnknownTlv
from tests.packets.outside import ADDRESSES, IPV6, frame, layers, net, read_by_codec, read_by_scapy, wire
from tests.packets.values import BODIES, A, lsa, messages
from tests.support.tools import sample


def sniffed(data):
    return net.Ether(bytes(frame(data)))


def rebuilt(layer):
    """Rebuilds a layer from its fields, and leaves lengths, counts and checksums to be computed."""
    values = {
        name: [rebuilt(each) if isinstance(each, net.Packet) else each for each in value]
        if isinstance(value, list)
        else value
        for name, value in layer.fields.items()
        if name not in ("len", "chksum") and not name.endswith("count")
    }
    made = type(layer)(**values)
    return made / rebuilt(layer.payload) if layer.payload else made


def test_every_extension_is_read_and_crafted_as_the_codec_does():
    for message in messages(10):
        packet = sniffed(data := wire(message))
        assert read_by_scapy(packet) == read_by_codec(data) != {}
        assert bytes(IPV6 / rebuilt(packet[layers.OSPFv3_Hdr]))[40:] == data


@pytest.mark.parametrize("kind", all_records())
def test_a_layer_has_usable_defaults_and_names(kind):
    layer = getattr(layers, kind.__name__)()
    assert type(layer)(bytes(layer)).show(dump=True)
    assert not [each.name for part in layout_of(kind) for each in part if hasattr(net.Packet, each.name)]


def test_crafting_takes_real_units():
    probe = layers.QosState(group=1, number=2, last=3, free=64e3, loss=0.025, interval=0.1)
    data = bytes(IPV6 / layers.OSPFv3_Hdr() / probe)[40:]
    assert Packet.decode(data).message == QosState(1, 2, 3, 0, 64_000, 0.025, 0.1)
    assert checksum_ok(data, *ADDRESSES)

    tlvs = [layers.ReservableTlv(share=0.9), layers.UnknownTlv(type=99, value=b"x"), layers.ClassTlv(dscp=34)]
    update = layers.OSPFv3_LSUpd(
        lsalist=[layers.OSPFv3_QoS_LSA(tlvs=tlvs), layers.OSPFv3_Router_LSA(options="Q")]
    )
    qos, router = Packet.decode(bytes(IPV6 / layers.OSPFv3_Hdr() / update)[40:]).message.lsas
    assert decode_body(qos) == QosLsa((ReservableTlv(0.9), UnknownTlv(99, b"x"), ClassTlv(34, 0)))
    assert qos.checksum_ok and decode_body(router).options == 0x800


def test_an_unknown_or_broken_lsa_does_not_swallow_the_rest():
    odd = lsa(0xA00F, b"new!"), lsa(LsType.LINK, b"short"), lsa(LsType.QOS, b"\0\1\0\xff")
    data = wire(LinkStateUpdate((*odd, *(lsa(*each) for each in BODIES.items()))))
    found = sniffed(data).lsalist
    assert [each.type for each in found] == [0xA00F, LsType.LINK, LsType.QOS, *BODIES]
    assert not [each for each in found[3:] if isinstance(each, layers.OSPFv3_Unknown_LSA) or each.payload]
    assert b"".join(map(bytes, found)) == data[20:]


def test_lists_may_be_long():
    many = range(300)
    small = lsa(LsType.NETWORK, NetworkLsa(0, ()))
    headers = (small.header,) * 300
    for message, name in (
        (Hello(1, 1, 0, 1, 4, 0, 0, tuple(many)), "neighbors"),
        (DatabaseDescription(0, 1500, 0, 1, headers), "lsaheaders"),
        (LinkStateRequest((small.header.key,) * 300), "requests"),
        (LinkStateUpdate((small,) * 300), "lsalist"),
        (LinkStateAck(headers), "lsaheaders"),
        (PathRefresh(tuple(RouteKey(A, each) for each in many)), "routes"),
    ):
        assert len(getattr(sniffed(wire(message)), name)) == 300
    big = lsa(LsType.ROUTER, RouterLsa(0, 0, tuple(RouterLink(1, 1, each, 1, A) for each in many)))
    assert len(sniffed(wire(LinkStateUpdate((big,)))).lsalist[0].linklist) == 300


def test_a_trailer_is_not_read_as_lsas():
    packet = sniffed(wire(LinkStateUpdate((lsa(0xA00F, b""),))) + b"trailer")
    assert (len(packet.lsalist), packet[net.Padding].load) == (1, b"trailer")


def test_a_path_request_is_found_in_udp():
    data = bytes(IPV6 / net.UDP() / layers.PreResvAnswer(outcome="refused", request_id=7, text="no"))
    assert data[48:] == encode_datagram(PreResvAnswer(Outcome.REFUSED, 0, 7), "no")
    assert net.IPv6(data)[layers.PreResvAnswer].request_id == 7


@pytest.mark.parametrize("name", ["OSPFv3_broadcast_adjacency.pcap", "OSPFv3_with_AH.pcap"])
def test_real_routers_packets_are_read_to_the_end(name):
    packets = net.rdpcap(str(sample(f"captures/{name}")))
    assert {each[layers.OSPFv3_Hdr].type for each in packets} == {1, 2, 3, 4, 5}
    assert not [each for each in packets if net.Raw in each or layers.OSPFv3_Unknown_LSA in each]
