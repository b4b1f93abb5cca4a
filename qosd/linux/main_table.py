"""Follows the kernel's connected and static routes, for a router that redistributes them."""

import asyncio
import socket
import struct
from collections.abc import Callable

from packets.addresses import Prefix
from qosd.base.log import EventLog
from qosd.config.ospf import RouteSource
from qosd.linux.netlink import NETLINK_GET_STRICT_CHK, SOL_NETLINK, exchange, open_socket, read_queued, unpack
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.routes import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE, parse_route

RTPROT_KERNEL, RTPROT_BOOT, RTPROT_STATIC = 2, 3, 4
RTMGRP_LINK, RTMGRP_IPV6_ROUTE = 0x1, 0x400
RTNH_F_LINKDOWN = 16

_SOURCES: dict[int, RouteSource]
_SOURCES = {RTPROT_KERNEL: "connected", RTPROT_BOOT: "static", RTPROT_STATIC: "static"}
_HEADER = struct.Struct("=B3xBB2xI")
"""struct rtmsg: family, table, protocol and flags."""
_ROUTES_AT_ONCE = 200
_PAUSE = 0.1


class MainTable:
    """Calls `on_routes` with all connected and static routes, at the start and whenever they may change."""

    def __init__(self, log: EventLog, on_routes: Callable[[dict[Prefix, RouteSource]], None]) -> None:
        self._log, self._on_routes = log, on_routes
        self._events = open_socket()
        self._events.bind((0, RTMGRP_LINK | RTMGRP_IPV6_ROUTE))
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
            for kind, _, payload, _ in read_queued(self._events):
                # Link events count too: carrier loss sets RTNH_F_LINKDOWN without a route event.
                if kind not in (RTM_NEWROUTE, RTM_DELROUTE) or unpack(_HEADER, payload)[2] in _SOURCES:
                    self._stale.set()
        except OSError:  # Events were lost.
            self._stale.set()

    async def _follow(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            try:
                self._on_routes(await _read())
            except OSError as error:
                message = f"{error}; reading the routes again"
                self._log.count_fault("kernel.netlink_errors", "netlink", message)
                self._stale.set()
            await asyncio.sleep(_PAUSE)


async def _read() -> dict[Prefix, RouteSource]:
    found: dict[Prefix, RouteSource] = {}
    with open_socket() as handle:
        handle.setsockopt(SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1)  # Then the kernel filters the dump.
        for protocol, source in _SOURCES.items():
            request = _HEADER.pack(socket.AF_INET6, RT_TABLE_MAIN, protocol, 0)
            for count, payload in enumerate(exchange(handle, RTM_GETROUTE, request), 1):
                prefix = parse_route(payload).prefix
                if prefix.routable and not _HEADER.unpack_from(payload)[3] & RTNH_F_LINKDOWN:
                    found.setdefault(prefix, source)
                if count % _ROUTES_AT_ONCE == 0:
                    await asyncio.sleep(0)
    return found
