"""`qosd decode`: capture files, the frames in them, and both views of each packet."""

import argparse
import contextlib
import gzip
import io
import json
import struct

from packets.addresses import parse_address
from packets.packet import Packet
from qosd.base.errors import UserError
from qosd.cli import decode
from tests.fuzz.scratch import as_file
from tests.fuzz.target import Target
from tests.fuzz.wire import sample_messages

_ADDRESSES = parse_address("fe80::1"), parse_address("ff02::5")
_FRAMINGS = {
    1: bytes(12) + b"\x81\x00\x00\x05\x86\xdd",
    101: b"",
    107: b"\x18\x41\x03\x8e",
    113: bytes(14) + b"\x86\xdd",
    276: b"\x86\xdd" + bytes(18),
}
_PARSER = argparse.ArgumentParser()
decode.register(_PARSER.add_subparsers())


def _decode(data):
    with as_file(data, "input") as path:
        assert all(line.isprintable() for line in _printed(str(path)))
        for line in _printed(str(path), "--json"):
            json.dumps(json.loads(line), allow_nan=False)


def _printed(*words):
    arguments, output = _PARSER.parse_args(["decode", *words]), io.StringIO()
    quiet = contextlib.redirect_stderr(io.StringIO())
    with contextlib.redirect_stdout(output), quiet, contextlib.suppress(UserError):
        arguments.handler(arguments)
    return output.getvalue().split("\n")[:-1]


def _ipv6(protocol, payload):
    addresses = b"".join(each.to_bytes(16) for each in _ADDRESSES)
    return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 1) + addresses + payload


def _pcap(order, link_type, packets):
    frames = [_FRAMINGS[link_type] + each for each in packets]
    records = (struct.pack(order + "4I", 1, 2, len(each), len(each)) + each for each in frames)
    return struct.pack(order + "IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link_type) + b"".join(records)


def _pcapng(order, packet):
    def block(kind, layout, *values, tail=b""):
        body = struct.pack(order + layout, *values) + tail + bytes(-len(tail) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    size = len(packet)
    return (
        block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)
        + block(1, "H6x HH4s HHB3x HHq", 101, 2, 4, b"eth0", 9, 1, 9, 14, 8, 1000)
        + block(6, "5I", 0, 1, 2, size, size, tail=packet)
        + block(2, "H2x4I", 0, 1, 2, size, size, tail=packet)
        + block(3, "I", size, tail=packet)
    )


def _seeds():
    packets = [Packet(router_id=1, area=0, message=m).encode_between(*_ADDRESSES) for m in sample_messages()]
    hello = packets[0]
    wrapped = [
        _ipv6(0, b"\x33\x00" + bytes(6) + b"\x59\x01" + bytes(10) + hello),
        _ipv6(44, struct.pack("!BxHI", 89, 1, 7) + hello[:16]),
        _ipv6(44, struct.pack("!BxHI", 89, 16, 7) + hello[16:]),
        _ipv6(50, hello),
    ]
    return [
        *(_pcap("<", 101, [_ipv6(89, each)]) for each in packets),
        *(_pcap(">", link_type, wrapped) for link_type in _FRAMINGS),
        *(_pcapng(order, _ipv6(89, hello)) for order in "<>"),
        gzip.compress(_pcap("<", 1, wrapped), mtime=0),
    ]


CAPTURE = Target(_decode, _seeds)
