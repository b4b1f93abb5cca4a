"""The client's side of the control socket."""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from typing import Any

from qosd.base.errors import UserError

_MAX_SOCKET_PATH = 107


def ask(path: str | os.PathLike[str], request: dict[str, Any], timeout: float = 30.0) -> dict[str, Any]:
    """Returns the router's answer. Raises UserError when it refuses or cannot be reached."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, socket_address(os.fspath(path)) as address:
            connection.settimeout(timeout)
            connection.connect(address)
            with contextlib.suppress(BrokenPipeError):  # It refused at once, and has said why.
                connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as reader:
                line = reader.readline()
    except (FileNotFoundError, ConnectionRefusedError):
        raise UserError(f"no qosd is listening at {path}") from None
    except PermissionError:
        raise UserError(f"{path}: only the user who runs qosd may ask it") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}") from None
    try:
        reply = json.loads(line)
        if "error" in reply:
            raise UserError(reply["error"])
        return dict(reply["answer"])
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path}: what listens there did not answer as qosd does") from None


@contextlib.contextmanager
def socket_address(path: str) -> Iterator[str]:
    """Yields an address for the socket at `path`, even if the path is too long for sun_path."""
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield path
        return
    folder, name = os.path.split(path)
    handle = os.open(folder or ".", os.O_PATH)
    try:
        yield f"/proc/self/fd/{handle}/{name}"
    finally:
        os.close(handle)
