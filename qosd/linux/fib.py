"""Brings the kernel's routes and rules in line with the forwarding state that the router wants."""

import errno
from socket import AF_INET6
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from packets.addresses import Prefix, format_address, parse_address
from qosd.ports import Forwarding, NextHop, NextHops

PROTOCOL = 188  # "ospf"
METRIC = 1100
"""With the protocol, it marks a route as ours. Connected (256) and static (1024) routes come first."""
CLASS_BASE = 20000
"""A class's table and the priority of its rule are both this plus its DSCP."""

_MAIN_TABLE = 254
_THROW = 9
_ALREADY_GONE = (errno.ESRCH, errno.ENOENT)

_RouteKey = tuple[int, Prefix]


class Fib:
    def __init__(self, netlink: AsyncIPRoute) -> None:
        self._netlink = netlink
        self._routes: dict[_RouteKey, NextHops] = {}
        self._rules: set[int] = set()
        self.port = -1
        """The ID of our netlink socket, as events name it."""

    async def read_back(self) -> None:
        """Learns what the kernel holds of ours, whether this process or an earlier one put it there."""
        routes: dict[_RouteKey, NextHops] = {}
        async for route in await self._netlink.route("dump", family=AF_INET6, proto=PROTOCOL):
            table = route.get("RTA_TABLE")
            if route.get("RTA_PRIORITY") == METRIC and (table == _MAIN_TABLE or _dscp_of(table)):
                prefix = Prefix(parse_address(route.get("RTA_DST") or "::"), route["dst_len"])
                routes[table, prefix] = _read_next_hops(route)
        rules = set()
        async for rule in await self._netlink.rule("dump", family=AF_INET6):
            self.port = rule["header"]["pid"]
            table = rule.get("FRA_TABLE")
            if rule.get("FRA_PROTOCOL") == PROTOCOL and rule.get("FRA_PRIORITY") == table and _dscp_of(table):
                rules.add(_dscp_of(table))
        self._routes, self._rules = routes, rules

    async def apply(self, forwarding: Forwarding) -> list[str]:
        """Returns what the kernel refused; call `read_back` before trying again."""
        wanted = {(_MAIN_TABLE, prefix): hops for prefix, hops in forwarding.best_effort.items()}
        for dscp, routes in forwarding.classes.items():
            wanted |= {(CLASS_BASE + dscp, prefix): hops for prefix, hops in routes.items()}
        refusals: list[str] = []
        # New before old, so that a prefix that is being replaced by a shorter one is never without a route.
        for key, next_hops in wanted.items():
            if self._routes.get(key) != next_hops:
                await self._change(refusals, "route", "replace", _route(key) | _write_next_hops(next_hops))
        for key in self._routes.keys() - wanted.keys():
            await self._change(refusals, "route", "del", _route(key))
        for dscp in self._rules ^ forwarding.classes.keys():
            await self._change(refusals, "rule", "del" if dscp in self._rules else "add", _rule(dscp))
        self._routes, self._rules = wanted, set(forwarding.classes)
        return refusals

    async def _change(self, refusals: list[str], kind: str, verb: str, fields: dict[str, Any]) -> None:
        try:
            await getattr(self._netlink, kind)(verb, family=AF_INET6, **fields)
        except NetlinkError as error:
            if verb != "del" or error.code not in _ALREADY_GONE:
                subject = fields.get("dst", "") or f"for DSCP {_dscp_of(fields['table'])}"
                refusals.append(f"cannot {verb} {kind} {subject}: {error.args[1]}")


def _dscp_of(table: int | None) -> int:
    """0 when the table is not one of our classes'."""
    return table - CLASS_BASE if table and CLASS_BASE < table < CLASS_BASE + 64 else 0


def _route(key: _RouteKey) -> dict[str, Any]:
    table, prefix = key
    return {"table": table, "dst": str(prefix), "proto": PROTOCOL, "priority": METRIC}


def _rule(dscp: int) -> dict[str, Any]:
    return {"tos": dscp << 2, "table": CLASS_BASE + dscp, "priority": CLASS_BASE + dscp, "protocol": PROTOCOL}


def _write_next_hops(next_hops: NextHops) -> dict[str, Any]:
    def way(hop: NextHop) -> dict[str, Any]:
        return {"oif": hop.interface} | ({"gateway": format_address(hop.address)} if hop.address else {})

    match next_hops:
        case ():
            return {"type": "throw"}
        case (only,):
            return way(only)
        case _:
            return {"multipath": [way(hop) | {"hops": hop.weight - 1} for hop in next_hops]}


def _read_next_hops(route: Any) -> NextHops:
    def gateway(message: Any) -> int | None:
        text = message.get("RTA_GATEWAY")
        return parse_address(text) if text else None

    if route["type"] == _THROW:
        return ()
    if multipath := route.get("RTA_MULTIPATH"):
        return tuple(sorted(NextHop(hop["oif"], gateway(hop), hop["hops"] + 1) for hop in multipath))
    return (NextHop(route.get("RTA_OIF"), gateway(route)),)
