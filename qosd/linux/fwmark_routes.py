"""Policy routing by fwmark, with which an nftables rule sends a packet to one neighbour."""

import itertools
from collections.abc import Container, Iterable
from typing import NamedTuple

from packets.addresses import DEFAULT_ROUTE
from qosd.base.driver import LabelHop, NextHop
from qosd.linux.local_rule import move_local_rule_back
from qosd.linux.mpls_routes import push_label
from qosd.linux.netlink import Channel, NetlinkRequest
from qosd.linux.numbering import (
    FWMARK_DROP_PRIORITY,
    FWMARK_PRIORITY,
    FWMARK_TABLES,
    METRIC,
    REVERSE_PATH_PRIORITY,
)
from qosd.linux.routes import TableAndMetric, put_route, remove_route
from qosd.linux.rules import Rule, Rules

MARK_MASK = 0x1FFF0000
MARK_FLAG = 0x10000000
"""This bit sends a packet to an fwmark route. The other bits of MARK_MASK select the table."""
MARK_SHIFT = 16
CLEAR_MARK = f"meta mark set meta mark & {~MARK_MASK & 0xFFFFFFFF:#x}"

_TABLES_EXHAUSTED = f"cannot hold more than {len(FWMARK_TABLES)} fwmark routes for labels"
# A table loses its route when the link goes down. Ordinary routing might then loop the labelled packet.
_DROP_UNROUTED = Rule(FWMARK_DROP_PRIORITY, 0, mark=MARK_FLAG, mask=MARK_FLAG)


class _Egress(NamedTuple):
    interface: int
    address: int
    mpls_label: int | None

    @property
    def priority(self) -> int:
        """An egress without a gateway serves only reverse-path checks. No packet is routed with its mark."""
        return FWMARK_PRIORITY if self.address else REVERSE_PATH_PRIORITY


class FwmarkRoutes:
    """Gives each next hop a packet mark, a rule that matches it, and a table with one default route."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._rules = Rules(channel, (REVERSE_PATH_PRIORITY, FWMARK_PRIORITY, FWMARK_DROP_PRIORITY))
        self._rule_order_stale = False
        self._tables: dict[_Egress, int] = {}
        self._routed: set[_Egress] = set()
        self._wanted: set[_Egress] = set()
        self._refused: dict[_Egress, str] = {}
        self._last_table = FWMARK_TABLES[-1]

    def read_back(self) -> None:
        self._rules.read_back()
        self._rule_order_stale = True
        self._routed.clear()  # Writing the routes again is harmless, and cheaper than finding them.

    def add(self, hops: Iterable[LabelHop], up: Container[int]) -> None:
        """Installs routes for `hops`. Earlier routes stay until `remove_unused` is called."""
        self._wanted = set(map(_egress_of, hops))
        if added := self._wanted - self._tables.keys():
            # Tables are reused in rotation, so that a packet marked a moment ago cannot take a new route.
            taken, start = set(self._tables.values()), FWMARK_TABLES.index(self._last_table) + 1
            rotated = itertools.chain(FWMARK_TABLES[start:], FWMARK_TABLES[:start])
            free = (table for table in rotated if table not in taken)
            for egress, self._last_table in zip(added, free, strict=False):
                self._tables[egress] = self._last_table
            if self._wanted - self._tables.keys():
                self._channel.refusals.append(_TABLES_EXHAUSTED)
        routable = {each for each in self._tables if each.interface in up}
        written, earlier = routable - self._routed, len(self._channel.refusals)
        self._channel.send([self._route(each) for each in written])
        self._routed = routable
        self._rules.add(self._needed_rules())
        self._refused = {each: self._refused[each] for each in self._refused.keys() & routable - written}
        if refusals := self._channel.refusals[earlier:]:
            self._refused |= dict.fromkeys(written, refusals[0])
        if self._rule_order_stale or any(each.priority == REVERSE_PATH_PRIORITY for each in added):
            move_local_rule_back(self._channel)
            self._rule_order_stale = False

    def refusal(self, hop: LabelHop) -> str | None:
        """Returns why `hop` has no route, or None. Routes that were written together share one error."""
        egress = _egress_of(hop)
        return self._refused.get(egress) if egress in self._tables else _TABLES_EXHAUSTED

    def remove_unused(self) -> None:
        tables = [self._tables.pop(each) for each in self._tables.keys() - self._wanted]
        self._routed &= self._wanted
        self._rules.keep_only(self._needed_rules())
        locations = (TableAndMetric(table, METRIC) for table in tables)
        self._channel.send([remove_route(self._channel.protocol, each, DEFAULT_ROUTE) for each in locations])

    def statement(self, hop: LabelHop) -> str:
        """Returns the nft statement that marks a packet for `hop`, or clears the mark if it has no table."""
        table = self._tables.get(_egress_of(hop))
        return f"{CLEAR_MARK} | {_mark(table):#x}" if table else CLEAR_MARK

    def _route(self, egress: _Egress) -> NetlinkRequest:
        label = b"" if egress.mpls_label is None else push_label(egress.mpls_label)
        hop = NextHop(egress.interface, egress.address)
        location = TableAndMetric(self._tables[egress], METRIC)
        return put_route(self._channel.protocol, location, DEFAULT_ROUTE, (hop,), label)

    def _needed_rules(self) -> set[Rule]:
        rules = {
            Rule(egress.priority, table, 0, _mark(table), MARK_MASK) for egress, table in self._tables.items()
        }
        return rules | {_DROP_UNROUTED} if rules else rules


def _egress_of(hop: LabelHop) -> _Egress:
    return _Egress(hop.interface, hop.address, hop.label if hop.plane == "mpls" else None)


def _mark(table: int) -> int:
    return MARK_FLAG | table - FWMARK_TABLES.start << MARK_SHIFT
