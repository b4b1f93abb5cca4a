"""Pre_Resv (ccpf definition 2.2) and its answer. Each is one UDP datagram: a record, and then UTF-8 text."""

from enum import IntEnum
from typing import Annotated, Final, TypeVar

from packets.errors import MalformedPacket
from packets.layout import U8, U16, U32, Address, BitRate, Flag, Record, choice

PORT: Final = 62676
NO_PRICE: Final = 0xFFFFFFFF
MOST_TEXT: Final = 1000


class ServiceType(IntEnum):
    """IntServ's numbers (RFC 2215, 2212 and 2211). The paper has the last two the other way round."""

    BEST_EFFORT = 1
    GUARANTEED = 2
    CONTROLLED_LOAD = 5


class Outcome(IntEnum):
    GRANTED = 0
    REFUSED = 1
    RELEASED = 2


class PreResv(Record, frozen=True):
    """Asks for a path from the server to the client. The text is the optional URL."""

    service: Annotated[ServiceType, choice(ServiceType)]
    low_delay: Flag
    lifetime: U16
    """Seconds; 0 gives the path up."""
    request_id: U32
    server: Address
    client: Address
    server_port: U16
    client_port: U16
    """Either port may be 0, for any."""
    price: U32
    bandwidth: BitRate
    protocol: U8


class PreResvAnswer(Record, frozen=True):
    """The text is the route, or the reason for a refusal."""

    outcome: Annotated[Outcome, choice(Outcome, "Bx")]
    lifetime: U16
    request_id: U32


PreResvBody = TypeVar("PreResvBody", PreResv, PreResvAnswer)

MAGIC_PREFIXES: dict[type, bytes] = {PreResv: b"PRq\x01", PreResvAnswer: b"PRa\x01"}


def encode_datagram(body: PreResv | PreResvAnswer, text: str = "") -> bytes:
    return MAGIC_PREFIXES[type(body)] + body.encode() + text.encode(errors="replace")[:MOST_TEXT]


def decode_datagram(kind: type[PreResvBody], data: bytes) -> tuple[PreResvBody, str]:
    magic = MAGIC_PREFIXES[kind]
    if not data.startswith(magic):
        raise MalformedPacket(f"this is no {kind.__name__} of version 1")
    body = kind.decode(data[len(magic) :])
    return body, data[len(magic) + len(body.encode()) :][:MOST_TEXT].decode(errors="replace")
