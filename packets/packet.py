"""A whole OSPFv3 packet: the header of RFC 5340 A.3.1 around a message."""

import struct
from typing import Self, get_args

import msgspec

from packets.checksums import packet_checksum
from packets.codepoints import VERSION
from packets.errors import MalformedPacket
from packets.extensions import Extension
from packets.messages import DatabaseDescription, Hello, LinkStateAck, LinkStateRequest, LinkStateUpdate

_HEADER = struct.Struct("!BBHIIHBx")
PACKET_HEADER_SIZE = _HEADER.size

Message = Hello | DatabaseDescription | LinkStateRequest | LinkStateUpdate | LinkStateAck | Extension
_MESSAGES: dict[int, type[Message]] = {kind.TYPE: kind for kind in get_args(Message)}


class Packet(msgspec.Struct, frozen=True):
    """An OSPFv3 packet: the fields of the common header, and the decoded body."""

    router_id: int
    area: int
    message: Message
    instance: int = 0
    checksum: int = 0
    trailer: bytes = b""
    """The bytes beyond the header's length are link-local signalling or an authentication trailer."""

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Decodes a packet or raises MalformedPacket. Only `checksum_ok` verifies the checksum."""
        code, length, router_id, area, checksum, instance = decode_header(data)
        return cls(router_id, area, decode_message(code, data[:length]), instance, checksum, data[length:])

    def encode(self) -> bytes:
        """Encodes the packet with its checksum field unchanged."""
        return self._encode(self.checksum) + self.trailer

    def encode_between(self, source: int, destination: int) -> bytes:
        """Encodes the packet with the correct checksum for these IPv6 addresses."""
        data = self._encode(0)
        return data[:12] + packet_checksum(data, source, destination).to_bytes(2) + data[14:] + self.trailer

    def _encode(self, checksum: int) -> bytes:
        body = self.message.encode()
        length = PACKET_HEADER_SIZE + len(body)
        code = self.message.TYPE
        return _HEADER.pack(VERSION, code, length, self.router_id, self.area, checksum, self.instance) + body


def decode_header(data: bytes) -> tuple[int, int, int, int, int, int]:
    """Returns the type, length, router ID, area, checksum and instance. Raises MalformedPacket."""
    if len(data) < PACKET_HEADER_SIZE:
        raise MalformedPacket(f"{len(data)} bytes are too few for an OSPF header")
    version, code, length, router_id, area, checksum, instance = _HEADER.unpack_from(data)
    if version != VERSION:
        raise MalformedPacket(f"OSPF version {version}")
    if not PACKET_HEADER_SIZE <= length <= len(data):
        raise MalformedPacket(f"the header claims {length} bytes and {len(data)} arrived")
    if code not in _MESSAGES:
        raise MalformedPacket(f"unknown packet type {code}")
    return code, length, router_id, area, checksum, instance


def decode_message(code: int, packet: bytes) -> Message:
    """Decodes the body of a packet that passed `decode_header` and has no trailer. Raises MalformedPacket."""
    try:
        return _MESSAGES[code].decode(packet[PACKET_HEADER_SIZE:])
    except struct.error:
        raise MalformedPacket(f"packet type {code} cannot be {len(packet)} bytes long") from None


def checksum_ok(data: bytes, source: int, destination: int) -> bool:
    length = int.from_bytes(data[2:4])
    # Senders that leave the checksum to their kernel cover the trailer too.
    return not packet_checksum(data[:length], source, destination) or (
        length < len(data) and not packet_checksum(data, source, destination)
    )
