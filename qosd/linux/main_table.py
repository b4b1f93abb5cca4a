"""Follows the kernel's connected and static routes, for a router that redistributes them."""

import asyncio
from collections.abc import Callable, Collection

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE, RTMGRP_IPV6_ROUTE, RTMGRP_LINK, rt_proto

from packets.addresses import Prefix
from qosd.base.log import EventLog
from qosd.config.ospf import RouteSource
from qosd.linux.netlink import open_socket, read_queued
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.routes import KernelRoute, parse_route, read_routes

_SOURCES: dict[int, RouteSource]
_SOURCES = {rt_proto["kernel"]: "connected", rt_proto["boot"]: "static", rt_proto["static"]: "static"}
_ROUTES_AT_ONCE = 200
_PAUSE = 0.1


class MainTable:
    """Calls `on_routes` with the routes of the wanted sources, at the start and whenever they may change."""

    def __init__(self, log: EventLog, on_routes: Callable[[dict[Prefix, RouteSource]], None]) -> None:
        self._log, self._on_routes = log, on_routes
        self._events = open_socket()
        self._events.bind((0, RTMGRP_LINK | RTMGRP_IPV6_ROUTE))
        self._stale = asyncio.Event()
        self._protocols: list[int] = []
        asyncio.get_running_loop().add_reader(self._events, self._read_events)
        self._task = asyncio.create_task(self._follow())

    def set_sources(self, sources: Collection[RouteSource | None]) -> None:
        self._protocols = [protocol for protocol, source in _SOURCES.items() if source in sources]
        self._stale.set()

    def close(self) -> None:
        self._task.cancel()
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()

    def _read_events(self) -> None:
        try:
            for kind, _, payload, _ in read_queued(self._events):
                # Link events count too: carrier loss sets RTNH_F_LINKDOWN without a route event.
                if kind not in (RTM_NEWROUTE, RTM_DELROUTE) or self._is_wanted(parse_route(payload)):
                    self._stale.set()
        except OSError:  # Events were lost.
            self._stale.set()

    def _is_wanted(self, route: KernelRoute) -> bool:
        return route.location.table == RT_TABLE_MAIN and route.protocol in self._protocols

    async def _follow(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            try:
                self._on_routes(await _read(self._protocols))
            except OSError as error:
                message = f"{error}; reading the routes again"
                self._log.count_fault("kernel.netlink_errors", "netlink", message)
                self._stale.set()
            await asyncio.sleep(_PAUSE)


async def _read(protocols: list[int]) -> dict[Prefix, RouteSource]:
    found: dict[Prefix, RouteSource] = {}
    for protocol in protocols:
        for count, route in enumerate(read_routes(table=RT_TABLE_MAIN, protocol=protocol), 1):
            if route.prefix.routable and _takes_traffic(route):
                found.setdefault(route.prefix, _SOURCES[protocol])
            if count % _ROUTES_AT_ONCE == 0:
                await asyncio.sleep(0)
    return found


def _takes_traffic(route: KernelRoute) -> bool:
    """A `throw` route takes nothing, and one with a source would attract other sources' packets.

    A discard route counts, as it is the usual way to announce an aggregate.
    """
    return route.target != () and route.source is None and not route.link_down
