"""`qosd restart`: requests a graceful restart, and waits until it has ended."""

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any

from qosd.base.errors import UserError
from qosd.cli.output import add_command, print_json
from qosd.control.client import ask

_POLL_INTERVAL = 0.1
_START_TIMEOUT = 30


def register(commands: Any, add_socket_option: Callable[[argparse.ArgumentParser], None]) -> None:
    summary = "restart a running router gracefully: its routes stay, and no packet is lost"
    restart = add_command(commands, "restart", _restart, summary, "qosd restart --socket r1.sock")
    restart.add_argument(
        "--exit", action="store_true", help="only stop; start it again yourself within the grace period"
    )
    add_socket_option(restart)


def _restart(arguments: argparse.Namespace) -> int:
    answer = ask(arguments.socket, {"command": "restart", "exit": arguments.exit})
    if arguments.exit:
        text = f"The router has stopped and its routes stay. Start it within {answer['period']:g} s."
        _wait_for_exit(arguments.socket)
    else:
        _wait_for_return(arguments.socket, answer["period"] + _START_TIMEOUT)
        text = f"The router has restarted. Adjacencies kept: {answer['adjacencies']}."
    print_json(answer) if arguments.json else print(text)
    return 0


def _wait_for_exit(socket: str) -> None:
    deadline = time.monotonic() + _START_TIMEOUT
    while time.monotonic() < deadline:
        try:
            ask(socket, {"command": "show", "what": "summary"})
        except UserError as error:
            if "stopping" not in str(error):
                return
        time.sleep(_POLL_INTERVAL)
    raise UserError("the router has not stopped; see its log")


def _wait_for_return(socket: str, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        state = "starting"
        with contextlib.suppress(UserError):
            state = ask(socket, {"command": "show", "what": "summary"})["graceful_restart"]
        if state == "given up":
            raise UserError("the router is running again, but not gracefully; `qosd show events` says why")
        if state in (None, "completed"):
            return
        time.sleep(_POLL_INTERVAL)
    raise UserError("the router has not come back; see its log")
