"""Listens at every port of a lab for control packets, and for the few data packets marked for tracing.

It reads no daemon's state and no routing table, so FRR, classes, ECMP and labels all look alike.
"""

import contextlib
import ctypes
import functools
import itertools
import socket
import struct
from typing import Self

from emulation.lab.instruments.periodic import Periodic
from emulation.lab.instruments.worker import STAMP, TRACED
from emulation.lab.lab import Lab
from emulation.lab.sockets import allow_files, close_taps, open_tap, waiting_frames
from emulation.plan.plan import LabPort
from emulation.traffic.records import control_name
from packets.bfd import BFD_PORT
from packets.codepoints import IP_PROTOCOL, UDP

_FRAGMENT = 44
_NEXT_HEADER, _PAYLOAD = 20, 54
_COLLECT_SECONDS = 0.05

# Classic BPF: operation, lines to skip if true and if false, operand.
_WORD, _HALF, _BYTE, _WORD_AT_X, _LENGTH = 0x20, 0x28, 0x30, 0x40, 0x80
_SUBTRACT, _TO_X, _EQUALS, _KEEP = 0x14, 0x07, 0x15, 0x06
_PACKET_TYPE = 0xFFFFF004
_FILTER = (
    (_WORD, 0, 0, _PACKET_TYPE),
    (_EQUALS, 0, 5, socket.PACKET_HOST),  # Arriving: is it traced?
    (_LENGTH, 0, 0, 0),
    (_SUBTRACT, 0, 0, 4),
    (_TO_X, 0, 0, 0),
    (_WORD_AT_X, 0, 0, 0),
    (_EQUALS, 11, 12, TRACED),
    (_EQUALS, 0, 11, socket.PACKET_OUTGOING),  # Leaving: is it OSPF, a fragment of it, or BFD?
    (_HALF, 0, 0, 12),
    (_EQUALS, 0, 9, 0x86DD),
    (_BYTE, 0, 0, _NEXT_HEADER),
    (_EQUALS, 6, 0, IP_PROTOCOL),
    (_EQUALS, 0, 2, _FRAGMENT),
    (_BYTE, 0, 0, _PAYLOAD),
    (_EQUALS, 3, 4, IP_PROTOCOL),
    (_EQUALS, 0, 3, UDP),
    (_HALF, 0, 0, _PAYLOAD + 2),
    (_EQUALS, 0, 1, BFD_PORT),
    (_KEEP, 0, 0, 65535),
    (_KEEP, 0, 0, 0),
)


class Wiretap:
    """Records control frames and traced packets for as long as its `with` block lasts."""

    def __init__(self, lab: Lab) -> None:
        self.control: list[tuple[float, str, int]] = []
        """Holds the Unix time, the type and the Ethernet bytes of each control frame that a node sent."""
        self._lab = lab
        self._taps: dict[socket.socket, LabPort] = {}
        self._sightings: dict[int, list[tuple[int, int, float, str]]] = {}
        self._fragmented: dict[bytes, str] = {}
        self._thread = Periodic(_COLLECT_SECONDS, self._collect)

    def __enter__(self) -> Self:
        self._taps = open_taps(self._lab)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.stop()
        close_taps(self._taps)

    def traced_packets(self, flow: int) -> list[tuple[int, int, list[str]]]:
        """Returns the number, the stamp and the nodes reached, for each traced packet of the flow."""
        packets = itertools.groupby(sorted(self._sightings.get(flow, [])), key=lambda seen: seen[:2])
        return [
            (number, stamp, [node for node, _ in itertools.groupby(seen[3] for seen in sightings)])
            for (stamp, number), sightings in packets
        ]

    def _collect(self) -> None:
        for tap, port in self._taps.items():
            for nanoseconds, direction, frame in waiting_frames(tap, 65535):
                self._record(nanoseconds / 1e9, port, direction, frame)

    def _record(self, moment: float, port: LabPort, direction: int, frame: bytes) -> None:
        if direction == socket.PACKET_OUTGOING:
            self.control.append((moment, self._control_type(frame.ljust(_PAYLOAD + 10)), len(frame)))
        else:
            flow, number, stamp, _ = STAMP.unpack_from(frame, -STAMP.size)
            node = self._lab.plan.nodes[port.node].name
            self._sightings.setdefault(flow, []).append((stamp, number, moment, node))

    def _control_type(self, frame: bytes) -> str:
        if frame[_NEXT_HEADER] == UDP:
            return "bfd"
        if frame[_NEXT_HEADER] != _FRAGMENT:
            return control_name(frame[_PAYLOAD + 1])
        sender = frame[6:12]
        if int.from_bytes(frame[_PAYLOAD + 2 : _PAYLOAD + 4]) >> 3 == 0:
            self._fragmented[sender] = control_name(frame[_PAYLOAD + 9])
        return self._fragmented.get(sender, "fragment")


def open_taps(lab: Lab) -> dict[socket.socket, LabPort]:
    """Opens a tap at each port of each router and host. It passes only control frames and traced packets."""
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in _FILTER))
    description = struct.pack("HP", len(_FILTER), ctypes.addressof(program))
    allow_files(sum(len(node.ports) + 1 for node in lab.plan.nodes.values()))
    taps = {}
    with contextlib.ExitStack() as opened:
        for node in lab.plan.routers + lab.plan.hosts:
            for port in node.ports:
                tap = lab.call(node.name, functools.partial(open_tap, port.name, bpf=description))
                taps[opened.enter_context(tap)] = port
        opened.pop_all()
    return taps
