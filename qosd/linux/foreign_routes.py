"""Follows other programs' routes in the main table, which may be a whole BGP table.

They are read once and then kept up to date from events, so that neither their number nor their changes
cost anything while they do not overlap our own routes.
"""

import asyncio
import errno
import socket
import time
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_NEWROUTE, RTMGRP_IPV6_ROUTE

from packets.addresses import Prefix
from qosd.base.driver import NextHop
from qosd.config.settings import KernelSettings
from qosd.linux.filters import pass_foreign_routes
from qosd.linux.netlink import NetlinkMessage, open_socket, pack_address, read_queued
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.prefix_index import PrefixIndex, key_of, prefix_of
from qosd.linux.routes import DISCARD, ROUTE_HEADER, RTA_DST, dump_routes, is_our_route, parse_route

MAX_EXCEPTIONS = 256
"""A class's route or a steering rule with more foreign routes than this inside is left to best effort."""

_FEW_ROUTES = 2000
_SLICE = 0.001
_PAUSE = 0.2
_RECEIVE_BUFFER = 1 << 20
# In the kernel's messages the destination is the second attribute, after the table.
_DESTINATION_HEADER = pack_address(RTA_DST, 0)[:4]
_DESTINATION = slice(ROUTE_HEADER.size + 12, ROUTE_HEADER.size + 28)


class _Path(NamedTuple):
    """The kernel adds and deletes the next hops of an IPv6 route one by one."""

    metric: int
    source: Prefix | None
    via: NextHop | int


_Paths = frozenset[_Path]


class ForeignRoutes:
    def __init__(self, settings: KernelSettings, on_change: Callable[[list[Prefix] | None], None]) -> None:
        """`on_change` gets the prefixes whose routes have changed, or None if any may have."""
        self._settings, self._on_change = settings, on_change
        self._paths: dict[int, _Paths] = {}
        self.index = PrefixIndex()
        self._events = open_socket()
        self._events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        pass_foreign_routes(self._events, settings)
        self._events.bind((0, RTMGRP_IPV6_ROUTE))
        self._stale, self._overflowed = asyncio.Event(), False
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Returns once the routes have been read."""
        await self._read_all()
        self._task = asyncio.create_task(self._follow())

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()

    def audit(self) -> None:
        """Reads a small table again. Some sysctls silence the events of routes that go with their link."""
        if len(self._paths) <= _FEW_ROUTES:
            self._stale.set()

    def wins(self, prefix: Prefix) -> bool:
        """Returns True if the kernel prefers a foreign route to ours for this very prefix, for any source."""
        paths = self._paths.get(key_of(prefix), ())
        return any(each.metric < self._settings.metric or each.source for each in paths)

    def is_on_link(self, prefix: Prefix, interface: int) -> bool:
        return any(each.via == NextHop(interface, None) for each in self._paths.get(key_of(prefix), ()))

    def inside(self, prefix: Prefix) -> list[Prefix] | None:
        """Returns the longer prefixes that this one covers, or None if they are more than MAX_EXCEPTIONS."""
        if prefix.length == 128:
            return []
        return self.index.inside(prefix) if self.index.count_inside(prefix) <= MAX_EXCEPTIONS else None

    async def _follow(self) -> None:
        while await self._stale.wait():
            # While a table is loaded faster than we can follow, each reading would be out of date at once.
            while self._overflowed:
                await asyncio.sleep(_PAUSE)
                self._take_events()
            self._stale.clear()
            try:
                await self._read_all()
            except OSError:
                self._stale.set()
                await asyncio.sleep(_PAUSE)

    async def _read_all(self) -> None:
        """Events wait in their socket meanwhile. One that the dump already shows changes nothing."""
        loop = asyncio.get_running_loop()
        loop.remove_reader(self._events)
        self._take_events()
        found: dict[int, _Paths] = {}
        pause_at = time.thread_time() + _SLICE
        for count, payload in enumerate(dump_routes(table=RT_TABLE_MAIN)):
            key, paths = self._parse(payload)
            if paths:
                found[key] = found[key] | paths if key in found else paths
            if count % 64 == 63 and time.thread_time() > pause_at:
                await asyncio.sleep(0)
                pause_at = time.thread_time() + _SLICE
        loop.add_reader(self._events, self._read_events)
        if found != self._paths:
            self._paths, self.index = found, PrefixIndex(found)
            self._on_change(None)

    def _take_events(self) -> list[NetlinkMessage]:
        """Empties the socket, and notes whether events were lost."""
        self._overflowed = False
        while True:
            try:
                return list(read_queued(self._events))
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._overflowed = True

    def _read_events(self) -> None:
        events = self._take_events()
        if self._overflowed:
            asyncio.get_running_loop().remove_reader(self._events)
            self._stale.set()
        elif changed := {key for event in events if (key := self._apply(event)) is not None}:
            self._on_change([prefix_of(key) for key in changed])

    def _apply(self, event: NetlinkMessage) -> int | None:
        """Returns the key of the event's prefix, unless it has changed nothing."""
        key, paths = self._parse(event.payload)
        before = self._paths.get(key, frozenset())
        if event.type != RTM_NEWROUTE:
            after = before - paths
        else:
            replaced = {each[:2] for each in paths if event.flags & NLM_F_REPLACE}
            after = paths.union(kept) if (kept := [p for p in before if p[:2] not in replaced]) else paths
        if after == before:
            return None
        if not after:
            del self._paths[key]
            self.index.remove(key)
            return key
        if not before:
            self.index.add(key)
        self._paths[key] = after
        return key

    def _parse(self, payload: bytes) -> tuple[int, _Paths]:
        """Most routes differ only in their destination, so the rest is parsed once and shared."""
        start, stop = _DESTINATION.start, _DESTINATION.stop
        if payload[start - 4 : start] != _DESTINATION_HEADER:
            return key_of(parse_route(payload).prefix), _paths_of(payload, self._settings)
        key = int.from_bytes(payload[start:stop]) << 8 | payload[1]
        return key, _paths_of(payload[: start - 4] + payload[stop:], self._settings)


@lru_cache(1024)
def _paths_of(payload: bytes, settings: KernelSettings) -> _Paths:
    route = parse_route(payload)
    if is_our_route(route, settings):
        return frozenset()
    metric, target = route.location.metric, route.target
    if isinstance(target, int):
        return frozenset([_Path(metric, route.source, target)])
    return frozenset(_Path(metric, route.source, NextHop(*hop[:2])) for hop in target or DISCARD)
