"""Exchanges requests and replies with the agent on each server."""

import contextlib
import os
import select
import subprocess
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from emulation.lab import messages
from emulation.lab.cluster.requests import GREETING_MARK, AgentReply, AgentRequest, Greeting
from emulation.lab.cluster.ssh import NO_QOSLAB, Cluster, Server
from qosd.base.errors import UserError

_GREETING_SECONDS = 60
_GOODBYE_SECONDS = 45


class Connection:
    """A connection is an ssh session with one agent. Its errors name the server."""

    def __init__(self, cluster: Cluster, server: Server, words: Sequence[str]) -> None:
        self.server = server
        self._qoslab = cluster.qoslab
        self._unread = bytearray()
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        # In a session of its own, so that Ctrl-C leaves it there for the clean-up.
        self._ssh = subprocess.Popen(
            cluster.command(server, words),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            start_new_session=True,
        )
        assert self._ssh.stdin and self._ssh.stdout
        self._input, self._output = self._ssh.stdin, self._ssh.stdout
        self._greeted = False

    def greeting(self) -> Greeting:
        deadline = time.monotonic() + _GREETING_SECONDS
        while GREETING_MARK not in (line := self._line(deadline)):
            pass
        self._greeted = True
        greeting: Greeting = self._decode(line.partition(GREETING_MARK)[2], Greeting)
        return greeting

    def send(self, request: AgentRequest) -> None:
        with contextlib.suppress(BrokenPipeError):  # `receive` will say why.
            self._input.write(messages.encode(request) + b"\n")
            self._input.flush()

    def receive(self, kind: Any) -> Any:
        """Waits for a reply without a deadline.

        The agent's own waits are bounded, and ssh notices a server that has gone.
        """
        reply: AgentReply = self._decode(self._line(None), AgentReply)
        if reply.error is not None:
            raise self.server.error(reply.error)
        return self._decode(bytes(reply.answer), kind)

    def hang_up(self) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._input.close()
        self._output.close()

    def wait(self) -> None:
        """Waits until the agent has cleaned up. Call `hang_up` first."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._ssh.wait(_GOODBYE_SECONDS if self._greeted else 0)
        self._ssh.terminate()
        self._ssh.wait()
        self._stderr.close()

    def _line(self, deadline: float | None) -> bytes:
        poller = select.poll()
        poller.register(self._output, select.POLLIN)
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            if deadline and not poller.poll(max(0, deadline - time.monotonic()) * 1000):
                raise self.server.error(f"qoslab did not answer within {_GREETING_SECONDS} s")
            if not (more := os.read(self._output.fileno(), 1 << 20)):
                raise self._why_ended()
            searched = len(self._unread)
            self._unread += more
        line = bytes(self._unread[:end])
        del self._unread[: end + 1]
        return line

    def _decode(self, data: bytes, kind: Any) -> Any:
        try:
            return messages.decode(data, kind)
        except msgspec.DecodeError as error:
            raise self.server.error(f"its qoslab is not the same as this one ({error})") from None

    def _why_ended(self) -> UserError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._ssh.wait(_GOODBYE_SECONDS)
        if self._ssh.returncode == NO_QOSLAB:
            return self.server.error(
                f"cannot find {self._qoslab!r} there; install qoslab, or give its path with --remote-qoslab"
            )
        self._stderr.seek(0)
        lines = self._stderr.read().decode(errors="replace").strip().splitlines()
        cause = lines[-1].strip() if lines else f"it ended with status {self._ssh.returncode}"
        return self.server.error(
            f"{'the connection was lost' if self._greeted else 'cannot start qoslab'}: {cause}"
        )


class Agents:
    """Holds connections by server number, and lets the servers work on their requests in parallel."""

    def __init__(self, connections: dict[int, Connection]) -> None:
        self._connections = connections
        self.close = weakref.finalize(self, close_all, list(connections.values()))
        try:
            self.greetings = {number: each.greeting() for number, each in connections.items()}
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        return self.close.alive

    def ask(self, requests: Mapping[int, AgentRequest], kind: Any) -> dict[int, Any]:
        """Reads every reply before it raises the first error, so that none is left for the next request."""
        answers, errors = {}, []
        try:
            for number, request in requests.items():
                self._connections[number].send(request)
            for number in requests:
                try:
                    answers[number] = self._connections[number].receive(kind)
                except UserError as error:
                    errors.append(error)
        except BaseException:
            self.close()
            raise
        if errors:
            raise errors[0]
        return answers

    def ask_all(self, request: AgentRequest, kind: Any) -> dict[int, Any]:
        return self.ask(dict.fromkeys(self._connections, request), kind)


def close_all(connections: Sequence[Connection]) -> None:
    for each in connections:
        each.hang_up()
    for each in connections:
        each.wait()
