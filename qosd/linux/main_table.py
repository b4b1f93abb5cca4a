"""Follows the kernel's connected and static routes, for a router that announces them."""

import asyncio
import socket
import struct
from collections.abc import Callable

from packets.addresses import Prefix
from qosd.base.log import EventLog
from qosd.config.ospf import RouteSource
from qosd.linux.netlink import ask, unpack, waiting
from qosd.linux.numbering import MAIN_TABLE
from qosd.linux.routes import DEL_ROUTE, GET_ROUTE, NEW_ROUTE, parse_route

_SOURCES: dict[int, RouteSource] = {2: "connected", 3: "static", 4: "static"}  # kernel, boot, static
_HEADER = struct.Struct("=B3xBB2xI")
"""Family, table, protocol and flags."""
_SOL_NETLINK, _STRICT_CHECK = 270, 12
_LINKS_AND_IPV6_ROUTES = 1 << 0 | 1 << 10
_LINK_DOWN = 16
_ROUTES_AT_ONCE = 200
_PAUSE = 0.1


class MainTable:
    def __init__(self, log: EventLog, on_routes: Callable[[dict[Prefix, RouteSource]], None]) -> None:
        self._log, self._on_routes = log, on_routes
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._events.bind((0, _LINKS_AND_IPV6_ROUTES))
        self._stale = asyncio.Event()
        self._stale.set()
        asyncio.get_running_loop().add_reader(self._events, self._read_events)
        self._task = asyncio.create_task(self._follow())

    def close(self) -> None:
        self._task.cancel()
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()

    def _read_events(self) -> None:
        try:
            for kind, _, payload, _ in waiting(self._events):
                # A lost carrier marks its routes, and no event says so.
                if kind not in (NEW_ROUTE, DEL_ROUTE) or unpack(_HEADER, payload)[2] in _SOURCES:
                    self._stale.set()
        except OSError:  # Events were lost.
            self._stale.set()

    async def _follow(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            try:
                self._on_routes(await _read())
            except OSError as error:
                self._log.count_fault(
                    "kernel.netlink_errors", "netlink", f"{error}; reading the routes again"
                )
                self._stale.set()
            await asyncio.sleep(_PAUSE)


async def _read() -> dict[Prefix, RouteSource]:
    found: dict[Prefix, RouteSource] = {}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as handle:
        handle.setsockopt(_SOL_NETLINK, _STRICT_CHECK, 1)  # Then the kernel filters the dump.
        for protocol, source in _SOURCES.items():
            request = _HEADER.pack(socket.AF_INET6, MAIN_TABLE, protocol, 0)
            for count, payload in enumerate(ask(handle, GET_ROUTE, request), 1):
                prefix = parse_route(payload).prefix
                if prefix.routable and not _HEADER.unpack_from(payload)[3] & _LINK_DOWN:
                    found.setdefault(prefix, source)
                if count % _ROUTES_AT_ONCE == 0:
                    await asyncio.sleep(0)
    return found
