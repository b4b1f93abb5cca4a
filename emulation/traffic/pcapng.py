"""Writes Ethernet frames as pcapng, for the lab and the simulator alike."""

import struct
from collections.abc import Iterable
from typing import IO

SNAP_LENGTH = 65536

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_BYTE_ORDER_MAGIC = 0x1A2B3C4D
_ETHERNET = 1
_END_OF_OPTIONS, _NAME, _RESOLUTION = 0, 2, 9
_NANOSECONDS = b"\x09"


class PcapngWriter:
    """Writes one pcapng section of Ethernet frames, with times in nanoseconds."""

    def __init__(self, file: IO[bytes], interfaces: Iterable[str]) -> None:
        """Writes the header. The interfaces are numbered from 0."""
        self._file = file
        self._block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER_MAGIC, 1, 0, -1))
        for name in interfaces:
            options = _option(_NAME, name.encode()[:1000]) + _option(_RESOLUTION, _NANOSECONDS)
            head = struct.pack("<HHI", _ETHERNET, 0, SNAP_LENGTH)
            self._block(_INTERFACE, head + options + _option(_END_OF_OPTIONS, b""))

    def write(self, nanoseconds: int, interface: int, frame: bytes) -> None:
        head = struct.pack("<5I", interface, *divmod(nanoseconds, 2**32), len(frame), len(frame))
        self._block(_PACKET, head + frame)

    def _block(self, kind: int, body: bytes) -> None:
        body = _padded(body)
        length = struct.pack("<I", len(body) + 12)
        self._file.write(struct.pack("<I", kind) + length + body + length)


def _option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
