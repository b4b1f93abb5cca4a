"""Scapy and tshark, and the three readings of a capture in one form, so that they can be compared."""

import json
import subprocess
from collections import defaultdict
from ipaddress import ip_address

import pytest
from scapy.config import conf

conf.route_autoload = conf.route6_autoload = False

from scapy import all as net  # noqa: E402
from scapy.contrib import ospf as stock  # noqa: E402, F401

from packets import qos_lsa  # noqa: E402
from packets import scapy as layers  # noqa: E402
from packets.declarations import all_records, layout_of, short_name  # noqa: E402
from packets.dissector import lua_plugin  # noqa: E402
from packets.layout import Record  # noqa: E402
from packets.lsa_bodies import decode_body  # noqa: E402
from packets.messages import LinkStateUpdate  # noqa: E402
from packets.packet import Packet  # noqa: E402
from packets.qos_lsa import QosLsa  # noqa: E402
from tests.support.tools import require_tools  # noqa: E402
from tests.support.wireshark import as_a_user  # noqa: E402

SOURCE, DESTINATION = "fe80::1", "fe80::2"
ADDRESSES = int(ip_address(SOURCE)), int(ip_address(DESTINATION))
ETHERNET = net.Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
IPV6 = net.IPv6(src=SOURCE, dst=DESTINATION)
UNDER_LOAD = (
    qos_lsa.ClassQueueTlv,
    qos_lsa.ClassDemandsTlv,
    qos_lsa.ClassDemand,
    qos_lsa.ClassOverloadTlv,
    qos_lsa.ClassRouteTlv,
    qos_lsa.WeightedHop,
)
"""Only a class under load causes these, so tests/qosd/qos/test_in_namespaces.py looks for them."""
FIELDS = {f"qosd.{short_name(kind)}.{name}" for kind in all_records() for name in kind.__struct_fields__}
COMPLAINTS = "_ws.malformed || _ws.lua.error || _ws.expert.severity == error"


def wire(message):
    return Packet(0x0A000001, 0, message).encode_between(*ADDRESSES)


def frame(data):
    return ETHERNET / net.IPv6(src=SOURCE, dst=DESTINATION, nh=89) / net.Raw(data)


def write(path, frames, link_type=1, **options):
    with net.RawPcapWriter(str(path), linktype=link_type, **options) as writer:
        for each in frames:
            writer.write(bytes(each))
    return path


def tshark(path, *options, plugin=True):
    require_tools("tshark")
    if plugin:
        (script := path.parent / "qosd.lua").write_text(lua_plugin())
        options = ("-X", f"lua_script:{script}", *options)
    environment = {"PATH": "/usr/bin:/bin:/usr/local/bin"}
    command = [*as_a_user(path.parent), "tshark", "-nr", path, *options]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0 and "Lua" not in done.stderr, done.stderr
    return done.stdout


def read_by_tshark(path, *options):
    """Returns, for each frame, the values of each field that it has."""
    shown = json.loads(tshark(path, "-Tjson", *(f"-e{name}" for name in FIELDS), *options))
    return [
        {name: [_number(text) for text in texts] for name, texts in each["_source"]["layers"].items()}
        for each in shown
    ]


def read_by_codec(data):
    message = Packet.decode(data).message
    if not isinstance(message, LinkStateUpdate):
        return values_of([message] if isinstance(message, Record) else [])
    bodies = [body for body in map(decode_body, message.lsas) if isinstance(body, QosLsa)]
    return values_of([tlv for body in bodies for tlv in body.tlvs if isinstance(tlv, Record)])


def read_by_scapy(packet):
    message = packet[layers.OSPFv3_Hdr].payload
    if isinstance(message, layers.OSPFv3_LSUpd):
        return values_of([tlv for lsa in message.lsalist for tlv in lsa.fields.get("tlvs", [])])
    return values_of([message])


def values_of(records, found=None):
    """Accepts the codec's records or Scapy's layers, which share their names."""
    found = defaultdict(list) if found is None else found
    for record in records:
        if kind := _KINDS.get(type(record).__name__):
            scalars, lists = layout_of(kind)
            for each in scalars:
                found[f"qosd.{short_name(kind)}.{each.name}"].append(_number(getattr(record, each.name)))
            for each in lists:
                found[f"qosd.{short_name(kind)}.{each.name}"].append(len(getattr(record, each.name)))
                values_of(getattr(record, each.name), found)
    return dict(found)


def assert_same(shown, expected):
    """tshark prints 15 digits of a fraction; whole numbers must be exact."""
    assert shown == {
        name: [pytest.approx(each, rel=1e-12) if isinstance(each, float) else each for each in values]
        for name, values in expected.items()
    }


def _number(value):
    if isinstance(value, frozenset):
        return sum(1 << bit for bit in value)
    if not isinstance(value, str):
        return value
    if ":" in value or value.count(".") == 3:
        return int(ip_address(value))
    return int(value) if value.isdecimal() else float(value)


_KINDS = {kind.__name__: kind for kind in all_records()}
