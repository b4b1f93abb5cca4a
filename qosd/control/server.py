"""Serves the control socket, to its owner alone."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from qosd.base.errors import UserError
from qosd.control.client import socket_address
from qosd.control.rows import encode_in_pieces

MAX_CLIENTS = 256

_TIMEOUT = 30.0
_TOO_MANY_CLIENTS = f"the router is already serving {MAX_CLIENTS} requests; try again"

Executor = Callable[[Any], Awaitable[dict[str, Any]]]


@contextlib.asynccontextmanager
async def control_server(path: str, execute: Executor) -> AsyncIterator[None]:
    clients = 0

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        nonlocal clients
        clients += 1
        try:
            # A client that leaves, stalls, or sends an endless line loses only its own answer.
            with contextlib.suppress(OSError, asyncio.CancelledError):
                reply = await _reply(reader, execute) if clients <= MAX_CLIENTS else _error(_TOO_MANY_CLIENTS)
                for piece in reply:
                    writer.write(piece)
                    async with asyncio.timeout(_TIMEOUT):
                        await writer.drain()
                    await asyncio.sleep(0)
                writer.close()
                async with asyncio.timeout(_TIMEOUT):
                    await writer.wait_closed()
        finally:
            clients -= 1
            # Python 3.11 fails to abort a transport that has just finished closing.
            if writer.transport.get_write_buffer_size() or not writer.is_closing():
                writer.transport.abort()

    server = await asyncio.start_unix_server(serve, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        Path(path).unlink(missing_ok=True)


async def _reply(reader: asyncio.StreamReader, execute: Executor) -> Iterable[bytes]:
    try:
        async with asyncio.timeout(_TIMEOUT):
            request = msgspec.json.decode(await reader.readline())
    except (ValueError, RecursionError, msgspec.DecodeError):
        return _error("a request is one line of JSON, of at most 64 KiB")
    try:
        return chain([b'{"answer":'], encode_in_pieces(await execute(request)), [b"}\n"])
    except UserError as error:
        return _error(str(error))


def _error(message: str) -> list[bytes]:
    return [msgspec.json.encode({"error": message.encode(errors="replace").decode()}) + b"\n"]


def _bind(path: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    # The mask makes the socket private from its first moment; a chmod would come too late.
    old_mask = os.umask(0o177)
    try:
        with socket_address(path) as address:
            _remove_stale_socket(path, address)
            listener.bind(address)
    except OSError as error:
        raise UserError(f"cannot make the control socket {path}: {error.strerror or error}") from None
    finally:
        os.umask(old_mask)
    return listener


def _remove_stale_socket(path: str, address: str) -> None:
    if not os.path.lexists(path):
        return
    if not Path(path).is_socket():
        raise UserError(f"the control socket {path} would replace a file; choose another control_socket")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(address) == 0:
            raise UserError(f"the control socket {path} is in use; choose another control_socket")
    os.unlink(path)
