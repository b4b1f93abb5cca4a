"""An exit is a packet mark, a rule and a table with one route: the way from nftables to one neighbour."""

import itertools
from collections.abc import Container, Iterable
from typing import NamedTuple

from packets.addresses import Prefix
from qosd.base.driver import LabelHop, NextHop
from qosd.linux.mpls_routes import push_label
from qosd.linux.netlink import Channel, Request
from qosd.linux.numbering import (
    DEAD_EXIT_PRIORITY,
    EXIT_PRIORITY,
    EXIT_TABLES,
    MARK_EXIT,
    MARK_MASK,
    MARK_SHIFT,
    METRIC,
)
from qosd.linux.routes import Rule, Rules, Shelf, put_route, remove_route

CLEAR_MARK = f"meta mark set meta mark & {~MARK_MASK & 0xFFFFFFFF:#x}"

_NO_ROOM = f"cannot hold more than {len(EXIT_TABLES)} exits for labels"
_EVERYWHERE = Prefix(0, 0)
# An exit loses its route with its link. Ordinary routing might send the packet back, label and all.
_DROP_THE_REST = Rule(DEAD_EXIT_PRIORITY, 0, mark=MARK_EXIT, mask=MARK_EXIT)


class _Exit(NamedTuple):
    interface: int
    address: int
    mpls_label: int | None


class Exits:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._rules = Rules(channel, (EXIT_PRIORITY, DEAD_EXIT_PRIORITY))
        self._tables: dict[_Exit, int] = {}
        self._routed: set[_Exit] = set()
        self._wanted: set[_Exit] = set()
        self._refused: dict[_Exit, str] = {}
        self._last_table = EXIT_TABLES[-1]

    def read_back(self) -> None:
        self._rules.read_back()
        self._routed.clear()  # Writing the routes again is harmless, and cheaper than finding them.

    def open(self, hops: Iterable[LabelHop], up: Container[int]) -> None:
        """The exits that were open stay so until `close_others`."""
        self._wanted = set(map(_exit_of, hops))
        if added := self._wanted - self._tables.keys():
            # In rotation, so that a packet that was marked a moment ago cannot take a new exit.
            taken, start = set(self._tables.values()), EXIT_TABLES.index(self._last_table) + 1
            free = (
                each
                for each in itertools.chain(EXIT_TABLES[start:], EXIT_TABLES[:start])
                if each not in taken
            )
            for way_out, self._last_table in zip(added, free, strict=False):
                self._tables[way_out] = self._last_table
            if self._wanted - self._tables.keys():
                self._channel.refusals.append(_NO_ROOM)
        routable = {each for each in self._tables if each.interface in up}
        written, earlier = routable - self._routed, len(self._channel.refusals)
        self._channel.send([self._route(each) for each in written])
        self._routed = routable
        self._rules.add(self._needed_rules())
        self._refused = {each: self._refused[each] for each in self._refused.keys() & routable - written}
        if refusals := self._channel.refusals[earlier:]:
            self._refused |= dict.fromkeys(written, refusals[0])

    def refusal(self, hop: LabelHop) -> str | None:
        """Why its exit is not open. Exits that were written together share a refusal."""
        way_out = _exit_of(hop)
        return self._refused.get(way_out) if way_out in self._tables else _NO_ROOM

    def close_others(self) -> None:
        tables = [self._tables.pop(each) for each in self._tables.keys() - self._wanted]
        self._routed &= self._wanted
        self._rules.keep_only(self._needed_rules())
        self._channel.send([remove_route(Shelf(table, METRIC), _EVERYWHERE) for table in tables])

    def statement(self, hop: LabelHop) -> str:
        """Sends a packet to this hop, or by ordinary routing if there was no room for its exit."""
        table = self._tables.get(_exit_of(hop))
        return f"{CLEAR_MARK} | {_mark(table):#x}" if table else CLEAR_MARK

    def _route(self, way_out: _Exit) -> Request:
        label = b"" if way_out.mpls_label is None else push_label(way_out.mpls_label)
        hop = NextHop(way_out.interface, way_out.address)
        return put_route(Shelf(self._tables[way_out], METRIC), _EVERYWHERE, (hop,), label)

    def _needed_rules(self) -> set[Rule]:
        rules = {Rule(EXIT_PRIORITY, table, 0, _mark(table), MARK_MASK) for table in self._tables.values()}
        return rules | {_DROP_THE_REST} if rules else rules


def _exit_of(hop: LabelHop) -> _Exit:
    return _Exit(hop.interface, hop.address, hop.label if hop.plane == "mpls" else None)


def _mark(table: int) -> int:
    return MARK_EXIT | table - EXIT_TABLES.start << MARK_SHIFT
