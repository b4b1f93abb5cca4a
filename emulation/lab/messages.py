"""What a Lab and its supervisor say to each other: one order and one report for each connection, in JSON."""

import socket
from typing import Any

import msgspec

from emulation.plan.conditions import Conditions
from emulation.plan.faults import Fault


class GetReport(msgspec.Struct, tag=True):
    pass


Order = GetReport | Fault


class Report(msgspec.Struct):
    conditions: Conditions
    pids: dict[str, list[int]]
    """Of each running daemon, by node key."""
    deaths: dict[str, str]
    """How each daemon ended that the lab did not end itself."""
    impairer: str
    impairer_problem: str | None
    refusal: str | None = None
    """Why the order was not carried out."""
    capture_problem: str | None = None
    """Why the capture that began with the lab has ended."""


def encode(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=_plain)


def _plain(unit: Any) -> object:
    return next(kind for kind in (str, int, float) if isinstance(unit, kind))(unit)


def decode(data: bytes, kind: Any) -> Any:
    return msgspec.json.decode(data, type=kind, dec_hook=lambda unit, number: unit(number))


def send(connection: socket.socket, message: Order | Report) -> None:
    connection.sendall(encode(message))
    connection.shutdown(socket.SHUT_WR)


def receive(connection: socket.socket, kind: Any) -> Any:
    data = b"".join(iter(lambda: connection.recv(65536), b""))
    if not data:
        raise ConnectionResetError("the connection was closed")
    return decode(data, kind)
