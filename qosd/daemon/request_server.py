"""Listens for Pre_Resv on the interfaces that the operator allows, and on no others."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Any

import asyncio_dgram

from packets.addresses import parse_address
from qosd.base.driver import LinkStatus
from qosd.base.log import EventLog
from qosd.config.lsp import RequestSettings
from qosd.lsp.leases import Reply

Handler = Callable[[str, int, bytes, Reply], None]
"""Takes the interface, the sender's address, the datagram, and the way to answer it."""


class RequestServer:
    """Keeps one UDP socket for each allowed interface, and passes its datagrams to the handler."""

    def __init__(self, log: EventLog, handle: Handler) -> None:
        self._log = log
        self._handle = handle
        self._listeners: dict[tuple[str, int, int], asyncio.Task[None]] = {}
        """The key is the interface's name, its index, and the port."""
        self._sending: set[asyncio.Task[None]] = set()

    def configure(self, settings: RequestSettings | None, links: dict[str, LinkStatus]) -> None:
        wanted = set()
        if settings:
            wanted = {
                (name, links[name].index, settings.port) for name in settings.interfaces if name in links
            }
        for key, task in list(self._listeners.items()):
            if key not in wanted or task.done():
                self._listeners.pop(key).cancel()
        for name, index, port in wanted - self._listeners.keys():
            self._listeners[name, index, port] = asyncio.create_task(self._listen(name, port))

    async def _listen(self, interface: str, port: int) -> None:
        listener = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        try:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            listener.bind(("::", port))
        except OSError as error:
            listener.close()
            problem = f"cannot listen for Pre_Resv on UDP port {port}: {error.strerror}"
            self._log.count_fault("requests.listen_errors", interface, problem)
            return
        with contextlib.closing(await asyncio_dgram.from_socket(listener)) as stream:
            while True:
                with contextlib.suppress(OSError):  # An earlier answer could not be sent.
                    data, sender = await stream.recv()
                    assert isinstance(sender, tuple)
                    address = parse_address(sender[0].partition("%")[0])
                    self._handle(interface, address, data, self._reply_to(stream, sender))

    def _reply_to(self, stream: Any, sender: Any) -> Reply:
        async def send(data: bytes) -> None:
            with contextlib.suppress(OSError, asyncio_dgram.TransportClosed):  # The client asks again.
                await stream.send(data, sender)

        def reply(data: bytes) -> None:
            task = asyncio.create_task(send(data))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

        return reply
