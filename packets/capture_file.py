"""The frames of a pcap or pcapng file, in either byte order. The caller does the reading."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

Read = Callable[[int], bytes]
"""A reader returns the requested number of bytes, or fewer at the end of the file."""

# The byte order, the ticks in a second and the size of a record's header.
_PCAP = {
    magic.to_bytes(4, "big" if order == ">" else "little"): (order, ticks, size)
    for magic, ticks, size in ((0xA1B2C3D4, 10**6, 16), (0xA1B23C4D, 10**9, 16), (0xA1B2CD34, 10**6, 24))
    for order in "<>"
}
_SECTION_HEADER = b"\x0a\x0d\x0d\x0a"
_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_IF_NAME, _IF_TSRESOL, _IF_TSOFFSET = 2, 9, 14
_MAX_BLOCK_SIZE = 1 << 27


class NotACapture(ValueError):
    pass


class DamagedCapture(ValueError):
    """The file is corrupt or truncated. The frames read before this error are valid."""


class CaptureInterface(NamedTuple):
    number: int
    link_type: int
    name: str = ""
    ticks: int = 10**6
    time_offset: int = 0


class Frame(NamedTuple):
    number: int
    """Frames are numbered from 1, as in Wireshark."""
    time: float | None
    interface: CaptureInterface
    data: bytes


def read_frames(read: Read) -> Iterator[Frame]:
    magic = read(4)
    if magic == _SECTION_HEADER:
        return _read_pcapng(read)
    if magic in _PCAP:
        return _read_pcap(read, *_PCAP[magic])
    raise NotACapture("it is neither pcap nor pcapng" if magic else "it is empty")


def _read_exactly(read: Read, size: int) -> bytes:
    if not 0 <= size <= _MAX_BLOCK_SIZE:
        raise DamagedCapture("a record has an impossible length")
    if len(data := read(size)) < size:
        raise DamagedCapture("the file is cut short")
    return data


def _read_pcap(read: Read, order: str, ticks: int, header_size: int) -> Iterator[Frame]:
    (link_type,) = struct.unpack(order + "16xI", _read_exactly(read, 20))
    interface = CaptureInterface(0, link_type & 0xFFFF)  # The rest describes the frame check sequence.
    number = 0
    while first := read(1):
        header = first + _read_exactly(read, header_size - 1)
        seconds, fraction, size = struct.unpack_from(order + "III", header)
        number += 1
        yield Frame(number, seconds + fraction / ticks, interface, _read_exactly(read, size))


def _read_pcapng(read: Read) -> Iterator[Frame]:
    interfaces: list[CaptureInterface] = []
    number = 0
    for order, kind, body in _blocks(read):
        try:
            if kind == int.from_bytes(_SECTION_HEADER):
                interfaces = []
            elif kind == _INTERFACE:
                interfaces.append(_interface(len(interfaces), order, body))
            elif kind == _SIMPLE_PACKET:
                number += 1
                (size,) = struct.unpack_from(order + "I", body)
                yield Frame(number, None, interfaces[0], body[4 : 4 + size])
            elif kind in (_ENHANCED_PACKET, _OLD_PACKET):
                number += 1
                layout = "IIII" if kind == _ENHANCED_PACKET else "H2xIII"
                index, high, low, size = struct.unpack_from(order + layout, body)
                interface = interfaces[index]
                time = (high << 32 | low) / interface.ticks + interface.time_offset
                yield Frame(number, time, interface, body[20 : 20 + size])
        except struct.error:
            raise DamagedCapture(f"a block of type {kind} is too short") from None
        except IndexError:
            raise DamagedCapture("a frame names an interface that the file does not describe") from None


def _blocks(read: Read) -> Iterator[tuple[str, int, bytes]]:
    start, order = _SECTION_HEADER, "<"
    while start:
        head = start + _read_exactly(read, 12 - len(start))
        if head[:4] == _SECTION_HEADER:
            if head[8:] not in _ORDERS:
                raise DamagedCapture("a section has no byte order")
            order = _ORDERS[head[8:]]
        kind, size = struct.unpack_from(order + "II", head)
        block = head + _read_exactly(read, size - len(head))
        if block[-4:] != head[4:8]:
            raise DamagedCapture("a block's two lengths differ")
        yield order, kind, block[8:-4]
        start = read(4)


def _interface(number: int, order: str, body: bytes) -> CaptureInterface:
    (link_type,) = struct.unpack_from(order + "H", body)
    options, offset = {}, 8
    while offset + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, offset)
        options[code] = body[offset + 4 : offset + 4 + size]
        offset += 4 + size + -size % 4
    (resolution,) = struct.unpack("B", options.get(_IF_TSRESOL, b"\x06"))
    (time_offset,) = struct.unpack(order + "q", options.get(_IF_TSOFFSET, bytes(8)))
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    name = options.get(_IF_NAME, b"").rstrip(b"\0").decode(errors="replace")
    return CaptureInterface(number, link_type, name, ticks, time_offset)
