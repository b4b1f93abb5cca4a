"""Serves the control socket, to its owner alone."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import msgspec

from qosd.control.client import socket_address
from qosd.errors import UserError

_TIMEOUT = 30.0

Executor = Callable[[Any], Awaitable[dict[str, Any]]]


@contextlib.asynccontextmanager
async def control_server(path: str, execute: Executor) -> AsyncIterator[None]:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A client that leaves, stalls, or sends an endless line loses only its own answer.
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            writer.write(msgspec.json.encode(await _reply(reader, execute)) + b"\n")
            async with asyncio.timeout(_TIMEOUT):
                await writer.drain()

    server = await asyncio.start_unix_server(serve, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        Path(path).unlink(missing_ok=True)


async def _reply(reader: asyncio.StreamReader, execute: Executor) -> dict[str, Any]:
    try:
        async with asyncio.timeout(_TIMEOUT):
            request = msgspec.json.decode(await reader.readline())
    except (ValueError, RecursionError, msgspec.DecodeError):
        return {"error": "a request is one line of JSON, of at most 64 KiB"}
    try:
        return {"answer": await execute(request)}
    except UserError as error:
        return {"error": str(error)}


def _bind(path: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    # The mask makes the socket private from its first moment; a chmod would come too late.
    old_mask = os.umask(0o177)
    try:
        with socket_address(path) as address:
            _remove_leftover(path, address)
            listener.bind(address)
    except OSError as error:
        raise UserError(f"cannot make the control socket {path}: {error.strerror or error}") from None
    finally:
        os.umask(old_mask)
    return listener


def _remove_leftover(path: str, address: str) -> None:
    if not os.path.lexists(path):
        return
    if not Path(path).is_socket():
        raise UserError(f"the control socket {path} would replace a file; choose another control_socket")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(address) == 0:
            raise UserError(f"the control socket {path} is in use; choose another control_socket")
    os.unlink(path)
