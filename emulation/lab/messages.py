"""A Lab sends its supervisor one order on each connection, and gets one report back, both in JSON."""

import socket
from typing import Any

import msgspec

from emulation.plan.conditions import Conditions
from emulation.plan.faults import Fault


class GetReport(msgspec.Struct, tag=True):
    pass


Order = GetReport | Fault


class Report(msgspec.Struct):
    """The supervisor answers every order with the lab's present state."""

    conditions: Conditions
    pids: dict[str, list[int]]
    """Maps node keys to the pids of each running daemon."""
    deaths: dict[str, str]
    """Maps node keys to the cause of each daemon's end, where the lab did not end it."""
    impairer: str
    impairer_problem: str | None
    refusal: str | None = None
    """If the order was not carried out, this says why."""
    capture_problem: str | None = None
    """If the capture that began with the lab has ended, this says why."""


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
