"""The Lua plug-in in tshark, on packets that the codec wrote."""

import random
import subprocess
import sys

import pytest

from packets.codepoints import LsType
from packets.declarations import DATAGRAMS, all_records, short_name
from packets.lsa_bodies import RouterLsa
from packets.messages import DatabaseDescription, Hello, LinkStateUpdate
from packets.pre_resv import PORT, encode_datagram
from packets.qos_lsa import QosLsa
from tests.packets.outside import (
    COMPLAINTS,
    ETHERNET,
    FIELDS,
    IPV6,
    assert_same,
    frame,
    net,
    read_by_codec,
    read_by_tshark,
    tshark,
    values_of,
    wire,
    write,
)
from tests.packets.test_layouts import PACKETS, TLV_BYTES
from tests.packets.values import BODIES, draw, lsa, messages
from tests.support.wireshark import as_a_user, as_root

QOS_UPDATE = LinkStateUpdate((lsa(LsType.QOS, QosLsa(tuple(TLV_BYTES))),))


def capture(folder, packets):
    return write(folder / "x.pcap", map(frame, packets))


def test_every_field_of_every_record_has_the_codecs_value(tmp_path):
    """It fails for a wire type that dissector.lua cannot show."""
    assert len({short_name(kind) for kind in all_records()}) == len(all_records())
    packets = [wire(each) for each in messages(20)]
    requests = [draw(kind, random.Random(seed)) for kind in DATAGRAMS.values() for seed in range(5)]
    datagrams = [
        ETHERNET / IPV6 / net.UDP(sport=PORT, dport=PORT) / encode_datagram(r, "é") for r in requests
    ]
    path = write(tmp_path / "x.pcap", [*map(frame, packets), *datagrams])
    shown = read_by_tshark(path)
    expected = [*map(read_by_codec, packets), *(values_of([each]) for each in requests)]
    for pair in zip(shown, expected, strict=True):
        assert_same(*pair)
    assert set().union(*shown) == FIELDS
    assert tshark(path, "-Y", COMPLAINTS) == ""


def test_the_info_column_and_filters(tmp_path):
    hello, stock_hello = (Hello(1, 1, options, 1, 4, 0, 0, ()) for options in (0x813, 0x13))
    routers = [LinkStateUpdate((lsa(LsType.ROUTER, RouterLsa(0, each, ())),)) for each in (0x813, 0x13)]
    description = DatabaseDescription(0x813, 1500, 7, 1, ())
    path = capture(
        tmp_path, map(wire, [hello, stock_hello, description, *routers, QOS_UPDATE, PACKETS[4][1]])
    )
    assert tshark(path, "-o", 'gui.column.format:"Info","%i"').splitlines() == [
        "Hello Packet [Q]",
        "Hello Packet",
        "DB Description [Q]",
        "LS Update",
        "LS Update",
        "LS Update, QoS LSA 10.0.0.1 (free 64 kbit/s)",
        "Migration: origin=10.0.0.1, lifetime=3 s, dscp=34, path=10.0.0.2 10.0.0.3, "
        "destinations=2001:db8:2:3::/64",
    ]
    for wanted, frames in {
        "qosd": "1 3 4 6 7",
        "qosd.q": "1 3 4",
        "qosd.link.free < 100000 && qosd.link.delay == 0.01 && qosd.lsa.router == 10.0.0.1": "6",
        'qosd.type == "Migration" && qosd.destination.address == 2001:db8::/32': "7",
    }.items():
        assert tshark(path, "-Y", wanted, "-Tfields", "-eframe.number").split() == frames.split()


def test_wiresharks_own_dissection_is_unchanged(tmp_path):
    standard = LinkStateUpdate(tuple(lsa(*each) for each in BODIES.items()))
    path = capture(tmp_path, map(wire, [standard, QOS_UPDATE, Hello(1, 1, 0x813, 1, 4, 0, 0, (5,))]))
    ours, theirs = (tshark(path, "-Tjson", "-Jospf", plugin=each) for each in (True, False))
    trees = [[line.rstrip(",") for line in text.splitlines() if '"ospf.' in line] for text in (ours, theirs)]
    assert trees[0] == trees[1] and len(trees[0]) > 200


def test_a_fragmented_update_is_read_whole(tmp_path):
    data = wire(LinkStateUpdate(QOS_UPDATE.lsas * 20))
    fragments = net.fragment6(IPV6 / net.IPv6ExtHdrFragment(nh=89) / net.Raw(data), 1280)
    *firsts, last = read_by_tshark(write(tmp_path / "x.pcap", [ETHERNET / each for each in fragments]))
    assert firsts == [{}] * (len(fragments) - 1) and len(fragments) > 2
    assert_same(last, read_by_codec(data))


def test_damage_is_called_malformed_and_never_breaks_the_plugin(tmp_path):
    packets = [wire(each) for each in messages(1)]
    cut = [data[:2] + n.to_bytes(2) + data[4:n] for data in packets[:-1] for n in range(16, len(data))]
    changed = [data[:n] + b"\xff" + data[n + 1 :] for data in packets for n in range(len(data))]
    path = capture(tmp_path, cut + changed)
    assert tshark(path, "-Y", "_ws.lua.error") == ""
    marked = tshark(path, "-Y", "qosd.malformed", "-Tfields", "-eframe.number").split()
    assert set(map(int, marked)) >= set(range(1, len(cut) + 1))


def test_labelled_data_packets_are_marked(tmp_path):
    flows = [
        (0xF0010, "2001:db8::2"),
        (0xF8001, "2001:db8::2"),
        (0x70010, "2001:db8::2"),
        (0xF0010, "fe80::2"),
    ]
    frames = [
        ETHERNET / net.IPv6(src="2001:db8::1", dst=to, fl=flow) / net.UDP(dport=9) for flow, to in flows
    ]
    path = write(tmp_path / "x.pcap", frames)
    shown = tshark(path, "-Y", "qosd_label", "-Tfields", "-eqosd_label.kind", "-eqosd_label.value")
    assert shown.split() == ["path", "16", "detour", "32769"]
    assert "[detour label 32769]" in tshark(path)
    assert tshark(path, "-Y", "qosd") == ""


def test_a_short_snap_length_is_not_called_malformed(tmp_path):
    path, short = capture(tmp_path, map(wire, messages(2))), tmp_path / "short.pcap"
    assert "[cut off" not in tshark(path)
    for size in (72, 86, 130):
        subprocess.run(["editcap", "-s", str(size), path, short], check=True)
        assert tshark(short, "-Y", "qosd.malformed || _ws.lua.error") == ""


def test_once_installed_it_loads_by_itself_and_may_be_named_too(tmp_path):
    command = [sys.executable, "-m", "qosd", "dissector"]
    subprocess.run([*as_a_user(tmp_path), *command, "--install"], check=True)
    installed = tmp_path / ".local/lib/wireshark/plugins/qosd.lua"
    assert installed.read_bytes() == subprocess.check_output(command)
    path = capture(tmp_path, [wire(QOS_UPDATE)])
    for also_named in (False, True):
        assert tshark(path, "-Tfields", "-eqosd.link.free", plugin=also_named) == "64000\n"


@pytest.mark.namespaces("tshark")
def test_once_installed_it_loads_for_root_too(tmp_path):
    script = '"$0" -m qosd dissector --install && tshark -nr "$1" -Tfields -eqosd.link.free'
    command = [*as_root(tmp_path), "sh", "-c", script, sys.executable, capture(tmp_path, [wire(QOS_UPDATE)])]
    assert subprocess.check_output(command) == b"64000\n"
