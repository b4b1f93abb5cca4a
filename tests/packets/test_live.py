"""One lab is made to send every packet type, and tshark, Scapy and the codec read its capture."""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from emulation.lab.instruments.player import Player
from emulation.traffic.flow import Flow
from packets.capture_file import DamagedCapture, read_frames
from packets.capture_frames import OspfFinder
from packets.codepoints import PacketType
from packets.declarations import DATAGRAMS, short_name
from tests.packets.outside import (
    COMPLAINTS,
    FIELDS,
    UNDER_LOAD,
    assert_same,
    layers,
    net,
    read_by_codec,
    read_by_scapy,
    read_by_tshark,
    tshark,
)
from tests.support.labs import qoslab, running_lab
from tests.support.polling import poll

pytestmark = pytest.mark.namespaces("tshark")

RING = {
    "routers": list("abcde"),
    "links": [
        {"ends": list(ends), "bandwidth": "2Mbit", "srlg": [7]} for ends in ("ab", "bc", "ad", "de", "ec")
    ],
    "hosts": {"h": "c"},
    # From b the other way to c has four hops, so a flood on b-c leaves the class nothing there.
    "classes": [{"name": "video", "dscp": 34, "bandwidth": "1Mbit", "hops": 3}],
    # With updates this rare, only recovery can react.
    "qos": {"policy": "periodic", "period": 600, "reservable": "90%"},
}
CABLES = ["a e0 to b", "b e1 to c", "a e1 to d", "d e1 to e", "e e1 to c"]
SENT = "ospf && !icmpv6"  # An ICMPv6 error may quote a packet.


def wait_for(path, *types):
    found = set()

    def look():
        finder = OspfFinder()
        with path.open("rb") as file, contextlib.suppress(DamagedCapture):  # It is still being written.
            found.update(each.payload[1] for each in map(finder.find, read_frames(file.read)) if each)

    for kind in types:
        poll(lambda kind=kind: kind in found or look() or kind in found, f"a {kind.name}", interval=0.2)


def provoke_every_type(lab, path):
    video = Flow(name="video", source="a", target="c", rate=300_000, dscp=34, stop=30)
    flood = Flow(name="flood", source="b", target="c", rate=2_200_000, stop=30)
    with Player(lab, [video]) as playing:
        playing.start()
        with Player(lab, [flood]) as flooding:
            flooding.start()
            wait_for(path, PacketType.SLEEP)
        wait_for(path, PacketType.WAKE)

    def add(router, name, *options, **how):
        return lab.run(router, ["qosd", "path", "add", name, "--to", lab.address("c"), *options], **how)

    add("a", "plain", "--bandwidth", "100k", "--udp-port", "1")
    add(
        "a", "safe", "--bandwidth", "100k", "--algorithm", "spider", "--delay", "100ms", "--protect", "spider"
    )
    add("b", "greedy", "--bandwidth", "1.2M", "--via", "10.0.0.3")
    too_much = "--bandwidth", "1M", "--via", "10.0.0.2", "--udp-port", "2"
    assert add("a", "refused", *too_much, check=False).returncode
    add("d", "broken", "--bandwidth", "100k", "--via", "10.0.0.1,10.0.0.2")
    lab.run("a", ["qosd", "path", "del", "plain"])
    lab.impair("b", "c", bandwidth=3_000_000)  # A new capacity is advertised at once, with the reservations.
    wait_for(path, PacketType.PATH_REFRESH)
    lab.fail_node("b", silent=True)
    wait_for(path, *set(PacketType) - {PacketType.LINK_STATE_REQUEST})
    lab.restore_node("b")  # Routers that start together have nothing to request.
    wait_for(path, PacketType.LINK_STATE_REQUEST)


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "ring.pcapng"
    with running_lab(RING, "--capture", path) as lab:
        provoke_every_type(lab, path)
    return path


@pytest.fixture(scope="module")
def captured_balancing(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "balancing.pcapng"
    topology = {"routers": ["a", "b"], "links": [["a", "b"]], "engineering": {"method": "balance"}}
    topology |= {"classes": [{"name": "video", "dscp": 34}]}
    video = Flow(name="video", source="a", target="b", rate=300_000, dscp=34, stop=30)
    with running_lab(topology, "--capture", path) as lab, Player(lab, [video]) as playing:
        playing.start()
        poll(lambda: lab.show("a", "balance")["areas"][0]["segments"], "a plan", timeout=30, interval=0.2)
    return path


def read_by_all(captured):
    shown = read_by_tshark(captured, "-Y", SENT)
    sniffed = [
        each for each in net.rdpcap(str(captured)) if isinstance(each.payload.payload, layers.OSPFv3_Hdr)
    ]
    for by_tshark, packet in zip(shown, sniffed, strict=True):
        by_codec = read_by_codec(packet[layers.OSPFv3_Hdr].original)
        assert read_by_scapy(packet) == by_codec
        assert_same(by_tshark, by_codec)
    assert tshark(captured, "-Y", COMPLAINTS) == ""
    return shown


def test_tshark_scapy_and_the_codec_agree_on_every_field(captured, captured_balancing):
    shown = [*read_by_all(captured), *read_by_all(captured_balancing)]
    elsewhere = {short_name(kind) for kind in (*DATAGRAMS.values(), *UNDER_LOAD)}
    assert {name for name in FIELDS if name.split(".")[1] not in elsewhere} - set().union(*shown) == set()
    assert "Path notice" in tshark(captured, "-Y", 'qosd.path_notice.cause == "no bandwidth"')


def test_stock_tshark_finds_them_well_formed_and_decode_agrees(captured):
    assert tshark(captured, "-Y", "_ws.malformed || _ws.expert.severity == error", plugin=False) == ""
    text = tshark(captured, "-Y", SENT, "-O", "ospf", plugin=False)
    listed = tshark(captured, "-Y", SENT, "-Tfields", "-eframe.number", "-eospf.msg", plugin=False)
    printed = subprocess.check_output([sys.executable, "-m", "qosd", "decode", captured, "--json"])
    packets = [json.loads(line) for line in printed.splitlines()]
    assert [f"{each['frame']}\t{each['type']}" for each in packets] == listed.splitlines()
    assert text.count("[correct]") == len(packets)
    assert all(each["checksum_ok"] for packet in packets for each in (packet, *packet["lsas"]))

    # The capture began before the routers: each link opens with a Hello that has heard nobody.
    firsts = {}
    for packet in packets:
        firsts.setdefault(packet["interface"], packet)
    assert set(firsts) >= set(CABLES)
    assert all(each["type"] == 1 and not each["fields"]["neighbors"] for each in firsts.values())


def test_wireshark_gets_the_whole_lab_and_the_plugin_as_the_calling_user(monkeypatch):
    """tshark stands in for the window, and is given the same script and stream."""
    links = [{"ends": ["a", "b"]}, {"ends": ["b", "c", "d"]}]
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        (folder / "wireshark").write_text(
            f"#!/bin/sh\ncd {folder}; exec > $$ 2> /dev/null\n"
            'tshark "$1" "$2" -r - -Y qosd.q -Tfields -e frame.interface_name; mv $$ $$.shown\n'
        )
        (folder / "wireshark").chmod(0o755)
        monkeypatch.setenv("PATH", str(folder), prepend=":")
        monkeypatch.setenv("SUDO_UID", "65534")
        monkeypatch.setenv("SUDO_GID", "65534")
        with running_lab({"routers": list("abcd"), "links": links, "dead": 2}, "--wireshark") as lab:
            qoslab("capture", "--all", "--wireshark", "--seconds", "1.5", lab=lab)
            refused = qoslab("capture", "a", "-w", folder / "x", lab=lab, check=False)
            assert "two ends" in refused.stderr
        poll(lambda: len(list(folder.glob("*.shown"))) == 2, "both viewers to finish")
        for shown in folder.glob("*.shown"):
            names = set(shown.read_text().splitlines())
            assert names == {"a e0 to b", "b e1 to c, d", "c e0 to b, d", "d e0 to b, c"}
            assert shown.stat().st_uid == 65534
