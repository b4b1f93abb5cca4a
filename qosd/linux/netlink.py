"""Netlink sockets and framing, and the encoder for what pyroute2 is too slow for or does not know."""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyroute2.netlink import (
    NETLINK_GET_STRICT_CHK,
    NLA_F_NESTED,
    NLA_F_NET_BYTEORDER,
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_DUMP_INTR,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
    SOL_NETLINK,
)

from qosd.config.settings import RTPROT_OSPF

BATCH = 128
"""The most requests in one write. An error for each still fits in the default receive buffer."""

NETLINK_CAP_ACK = 10
NLA_TYPE_MASK = ~(NLA_F_NESTED | NLA_F_NET_BYTEORDER)
MAX_ERRNO = 4095

_DUMP_TRIES = 10
HEADER = struct.Struct("=IHHII")  # struct nlmsghdr
_ATTRIBUTE = struct.Struct("=HH")  # struct nlattr
_ERROR_CODE = struct.Struct("=i")
_ALREADY_GONE = (errno.ESRCH, errno.ENOENT, errno.ENODEV)
_U32 = struct.Struct("=I")


class MalformedReply(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EBADMSG, "the kernel's netlink message cannot be read")


class Attributes(dict[int, bytes]):
    """The attributes of one message, by type. Indexing an absent one raises MalformedReply."""

    def __missing__(self, kind: int) -> bytes:
        raise MalformedReply

    def u32(self, kind: int) -> int:
        return u32(self.get(kind))

    def big_endian(self, kind: int) -> int:
        """Reads an IPv6 address or an nftables counter. An absent attribute counts as 0."""
        return int.from_bytes(self.get(kind, b""))


class NetlinkMessage(NamedTuple):
    type: int
    sequence: int
    payload: bytes
    flags: int


class NetlinkRequest(NamedTuple):
    type: int
    flags: int
    """A request without NLM_F_CREATE is a removal."""
    payload: bytes
    kind: str
    subject: object
    """An error message names the object by `kind` and `subject`."""


class Channel:
    """The rtnetlink socket for changes. The kernel has made or refused them when the write returns."""

    def __init__(self, protocol: int = RTPROT_OSPF) -> None:
        self.protocol = protocol
        """Routes, rules and nexthop objects carry this number, to show that they are ours."""
        self._socket = open_socket()
        self._socket.setsockopt(SOL_NETLINK, NETLINK_CAP_ACK, 1)
        self._socket.bind((0, 0))
        self.port: int = self._socket.getsockname()[0]
        self._interrupted = False
        self.refusals: list[str] = []
        """Error messages collect here until the owner reports and clears them."""

    def close(self) -> None:
        self._socket.close()

    def send(self, requests: Sequence[NetlinkRequest]) -> None:
        for request, code in self.attempt(requests):
            if request.flags & NLM_F_CREATE or code not in _ALREADY_GONE:
                verb = "install" if request.flags & NLM_F_CREATE else "remove"
                self.refusals.append(f"cannot {verb} {request.kind} {request.subject}: {os.strerror(code)}")

    def attempt(self, requests: Sequence[NetlinkRequest]) -> list[tuple[NetlinkRequest, int]]:
        """Returns the requests that failed, each with its errno."""
        failures = []
        if self._interrupted:  # Errors left from an interrupted call would be blamed on this one.
            with contextlib.suppress(OSError):
                list(read_queued(self._socket))
        self._interrupted = True
        for start in range(0, len(requests), BATCH):
            numbered = enumerate(requests[start : start + BATCH], start)
            messages = [_pack(each.type, each.flags, each.payload, n) for n, each in numbered]
            self._socket.send(b"".join(messages))
            for reply in read_queued(self._socket):
                if reply.sequence >= len(requests):
                    raise MalformedReply
                failures.append((requests[reply.sequence], _error_code(reply.payload)))
        self._interrupted = False
        return failures


def open_socket(protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)


def query(kind: int, payload: bytes, *, filtered: bool = False) -> Iterator[bytes]:
    """Dumps routing state on a socket of its own, so the result may be read slowly or abandoned.

    With `filtered`, the kernel leaves out what does not match the request.
    """
    with open_socket() as handle:
        if filtered:
            handle.setsockopt(SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1)
        yield from exchange(handle, kind, payload)


def consistent_dump(kind: int, payload: bytes) -> list[bytes]:
    """Repeats a dump until no change interrupts it, because an interrupted dump may omit objects."""
    for _ in range(_DUMP_TRIES):
        with open_socket() as handle:
            messages = list(_replies(handle, kind, NLM_F_DUMP, payload))
        if not any(each.flags & NLM_F_DUMP_INTR for each in messages):
            return [each.payload for each in messages[:-1]]
    raise OSError(errno.EAGAIN, "the kernel's state keeps changing while it is read")


def exchange(handle: socket.socket, kind: int, payload: bytes, *, dump: bool = True) -> Iterator[bytes]:
    """Sends one request, and lazily yields the payloads of the reply. Raises OSError."""
    messages = _replies(handle, kind, NLM_F_DUMP if dump else NLM_F_ACK, payload)
    return (each.payload for each in messages if each.type not in (NLMSG_DONE, NLMSG_ERROR))


def _replies(handle: socket.socket, kind: int, flags: int, payload: bytes) -> Iterator[NetlinkMessage]:
    """Yields the messages of a reply, including the NLMSG_DONE or NLMSG_ERROR that ends it."""
    handle.send(_pack(kind, flags, payload, 0))
    while True:
        for message in _messages(handle.recv(0x10000)):
            last = message.type in (NLMSG_DONE, NLMSG_ERROR)
            if last and (code := _error_code(message.payload)):
                raise OSError(code, os.strerror(code))
            yield message
            if last:
                return


def read_queued(handle: socket.socket) -> Iterator[NetlinkMessage]:
    """Yields the queued messages without blocking. Raises OSError with ENOBUFS if some were lost."""
    while True:
        try:
            data = handle.recv(0x10000, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        yield from _messages(data)


def pack_attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def pack_address(kind: int, address: int) -> bytes:
    return pack_attribute(kind, address.to_bytes(16))


def pack_u16(kind: int, value: int) -> bytes:
    return pack_attribute(kind, struct.pack("=H", value))


def pack_u32(kind: int, value: int) -> bytes:
    return pack_attribute(kind, _U32.pack(value))


def unpack(layout: struct.Struct, data: bytes, offset: int = 0) -> tuple[Any, ...]:
    try:
        return layout.unpack_from(data, offset)
    except struct.error:
        raise MalformedReply from None


def unpack_sized(layout: struct.Struct, data: bytes, offset: int = 0) -> tuple[Any, ...]:
    """Unpacks a header whose first field is a length. One that is too short would loop the parser."""
    fields = unpack(layout, data, offset)
    if fields[0] < layout.size:
        raise MalformedReply
    return fields


def u32(value: bytes | None) -> int:
    """Decodes a 32-bit attribute in host byte order. An absent attribute counts as 0."""
    return unpack(_U32, value)[0] if value else 0


def attribute_list(data: bytes, offset: int = 0) -> list[tuple[int, bytes]]:
    found = []
    while offset < len(data):
        length, kind = unpack_sized(_ATTRIBUTE, data, offset)
        found.append((kind & NLA_TYPE_MASK, data[offset + 4 : offset + length]))
        offset += length + 3 & ~3
    return found


def attributes(data: bytes, offset: int = 0) -> Attributes:
    return Attributes(attribute_list(data, offset))


def _pack(kind: int, flags: int, payload: bytes, sequence: int) -> bytes:
    return HEADER.pack(HEADER.size + len(payload), kind, NLM_F_REQUEST | flags, sequence, 0) + payload


def _messages(data: bytes) -> Iterator[NetlinkMessage]:
    offset = 0
    while offset < len(data):
        length, kind, flags, sequence, _ = unpack_sized(HEADER, data, offset)
        yield NetlinkMessage(kind, sequence, data[offset + HEADER.size : offset + length], flags)
        offset += length + 3 & ~3


def _error_code(payload: bytes) -> int:
    code = -int(unpack(_ERROR_CODE, payload)[0])
    if code > MAX_ERRNO:
        raise MalformedReply
    return code
