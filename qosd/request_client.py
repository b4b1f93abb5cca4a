"""For applications: asks the first router for a path, with Pre_Resv.

grant = await request_path("2001:db8:2:1::1", "2001:db8:2:3::2", 2_000_000, port=5004)
"""

import asyncio
import contextlib
import secrets
import socket
from typing import Any, NamedTuple

import asyncio_dgram

from packets.addresses import parse_address
from packets.errors import MalformedPacket
from packets.pre_resv import (
    MOST_TEXT,
    NO_PRICE,
    PORT,
    Outcome,
    PreResv,
    PreResvAnswer,
    ServiceType,
    decode_datagram,
    encode_datagram,
)
from qosd.base.errors import UserError
from qosd.paths.request import Service

_REPEAT_AFTER = 0.5


class Grant(NamedTuple):
    """The router's answer to a request that it has accepted."""

    lifetime: int
    """The path lasts this many seconds. Ask again before then to keep it."""
    nodes: list[str]
    """The router IDs on the way."""


async def request_path(
    router: str,
    to: str,
    bandwidth: int,
    *,
    port: int = 0,
    source_port: int = 0,
    tcp: bool = False,
    service: Service = "guaranteed",
    price: int | None = None,
    url: str = "",
    lifetime: int = 60,
    router_port: int = PORT,
    timeout: float = 5.0,
) -> Grant:
    """A path for what this host sends to `to`. A `lifetime` of 0 gives it up. Raises UserError."""
    for name, value, most in (
        ("the port", port, 65535),
        ("the source port", source_port, 65535),
        ("the router's port", router_port, 65535),
        ("the lifetime", lifetime, 65535),
        ("the price", price or 0, NO_PRICE - 1),
        ("the bandwidth", bandwidth, 10**14),
        ("the URL's length", len(url.encode(errors="replace")), MOST_TEXT),
    ):
        if not 0 <= value <= most:
            raise UserError(f"{name} must be from 0 to {most}, not {value}")
    client, destination = _resolve(to, 9), _resolve(router, router_port)
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.connect(client)  # Sends nothing; the kernel picks the address that the traffic will have.
            server = probe.getsockname()[0]
        request = PreResv(
            ServiceType[service.removesuffix("-low-delay").upper().replace("-", "_")],
            service.endswith("-low-delay"),
            lifetime,
            secrets.randbits(32),
            parse_address(server),
            parse_address(client[0]),
            source_port,
            port,
            NO_PRICE if price is None else price,
            bandwidth,
            socket.IPPROTO_TCP if tcp else socket.IPPROTO_UDP,
        )
        async with asyncio.timeout(timeout):
            answer, text = await _exchange(request, url, server, destination)
    except TimeoutError:
        raise UserError(
            f"no answer from {router}; does its [pre_resv] name the interface to this host?"
        ) from None
    except OSError as error:
        raise UserError(f"cannot ask {router} for a path to {to}: {error.strerror}") from None
    if answer.outcome is Outcome.REFUSED:
        raise UserError("refused: " + "".join(filter(str.isprintable, text)))
    return Grant(answer.lifetime, text.split(" > ") if text else [])


async def _exchange(request: PreResv, url: str, server: str, router: Any) -> tuple[PreResvAnswer, str]:
    # Not connected: the router answers from its address on our link, which need not be the one asked.
    with contextlib.closing(await asyncio_dgram.bind((server, 0))) as stream:
        while True:
            await stream.send(encode_datagram(request, url), router)
            with contextlib.suppress(TimeoutError, MalformedPacket):
                async with asyncio.timeout(_REPEAT_AFTER):
                    answer, text = decode_datagram(PreResvAnswer, (await stream.recv())[0])
                if answer.request_id == request.request_id:
                    return answer, text


def _resolve(host: str, port: int) -> Any:
    try:
        return socket.getaddrinfo(host, port, socket.AF_INET6, socket.SOCK_DGRAM)[0][4]
    except (OSError, ValueError):
        raise UserError(f"{host!r} is not an IPv6 address, or the name of one") from None
