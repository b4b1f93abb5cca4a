"""Brings the kernel's routes and rules in line with the routes that the router wants.

The long jobs are generators that pause every millisecond or so, for their caller to see to other things.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, NextHops
from qosd.linux.detours import Detours, Way
from qosd.linux.netlink import BATCH, Channel
from qosd.linux.numbering import (
    BACKUP_METRIC,
    BACKUP_PRIORITY,
    BACKUP_TABLE,
    CLASS_BASE,
    CLASS_TABLES,
    EXIT_TABLES,
    MAIN_TABLE,
    METRIC,
    PROTOCOL,
)
from qosd.linux.routes import (
    DISCARD,
    Route,
    Rule,
    Rules,
    Shelf,
    Target,
    in_order,
    put_route,
    read_routes,
    remove_route,
)
from qosd.qos.classes import holes

T = TypeVar("T")

CROWD = 500
"""With more routes than this, an interface's ways become crowded. They stay so until half are left."""

_COMPARED_AT_ONCE = 2000
_MAIN_BACKUPS = Shelf(BACKUP_TABLE, BACKUP_METRIC)

_Tables = dict[int, Mapping[Prefix, NextHops]]
_Shelves = defaultdict[Shelf, dict[Prefix, Target]]


def is_our_route(route: Route) -> bool:
    table, metric = route.shelf
    ours = table in (MAIN_TABLE, BACKUP_TABLE) or table in CLASS_TABLES or table in EXIT_TABLES
    return ours and route.protocol == PROTOCOL and metric in (METRIC, BACKUP_METRIC)


class Fib:
    def __init__(self, channel: Channel, detours: Detours) -> None:
        self._channel = channel
        self._detours = detours
        self._rules = Rules(channel, {*CLASS_TABLES, BACKUP_PRIORITY})
        self._installed: _Shelves = defaultdict(dict)
        self._foreign: set[Prefix] = set()
        """The prefixes of other people's routes in the main table."""
        self._crowded: set[int] = set()
        self._ways: set[Way] = set()
        self._planned_for: object = None

    def read_back(self, *, with_exits: bool = False) -> Iterator[None]:
        """Learns what the kernel holds of ours, whether this process or an earlier one put it there.

        Routes of the label plane's exits, if they are read, are removed by the next `apply`.
        """
        self._installed, self._foreign, self._planned_for = defaultdict(dict), set(), None
        self._rules.read_back()
        for routes in _slices(read_routes(), BATCH):
            for route in routes:
                if not is_our_route(route):
                    self.notice(route)
                elif with_exits or route.shelf.table not in EXIT_TABLES:
                    self._installed[route.shelf][route.prefix] = route.target
            yield

    def remove_exits(self) -> Iterator[None]:
        """Removes the exits' routes that `read_back` found, and no others."""
        kept = {shelf: routes for shelf, routes in self._installed.items() if shelf.table not in EXIT_TABLES}
        yield from self._remove_all_but(kept)
        self._installed = defaultdict(dict, kept)

    def notice(self, foreign: Route) -> bool:
        """Whether somebody else's route calls for `apply`."""
        if foreign.shelf.table != MAIN_TABLE or foreign.prefix in self._foreign:
            return False
        self._foreign.add(foreign.prefix)
        uncovers = any(foreign.prefix.covers(prefix) for prefix in self._installed.get(_MAIN_BACKUPS, ()))
        classes = (routes for shelf, routes in self._installed.items() if shelf.table in CLASS_TABLES)
        if not (uncovers or any(holes(routes, [foreign.prefix]) for routes in classes)):
            return False
        self._planned_for = None
        return True

    def apply(self, forwarding: Forwarding, up: frozenset[int]) -> Iterator[None]:
        """After a refusal, call `read_back` before trying again."""
        tables: _Tables = {CLASS_BASE + dscp: routes for dscp, routes in forwarding.classes.items()}
        tables[MAIN_TABLE] = forwarding.best_effort
        inputs = tables, up, self._detours.protected, forwarding.discards
        if inputs != self._planned_for:  # Containers compare their members by identity first.
            self._planned_for = inputs
            wanted: _Shelves = defaultdict(dict)
            wanted[Shelf(MAIN_TABLE, METRIC)] = dict.fromkeys(forwarding.discards, DISCARD)
            yield from self._plan(tables, up, wanted)
            rules = {Rule(table, table, table - CLASS_BASE) for table in tables if table != MAIN_TABLE}
            rules |= {Rule(BACKUP_PRIORITY, BACKUP_TABLE)} if _MAIN_BACKUPS in wanted else set()
            # New before old, so that a prefix that gives way to a shorter one is never without a route.
            yield from self._add(wanted)
            self._rules.add(rules)
            self._rules.keep_only(rules)
            yield from self._remove_all_but(wanted)
            self._installed = wanted
        self._detours.keep_only(self._ways)

    def _plan(self, tables: _Tables, up: frozenset[int], wanted: _Shelves) -> Iterator[None]:
        users: Counter[NextHops] = Counter()
        for routes in tables.values():
            for some in _slices(routes.values(), _COMPARED_AT_ONCE):
                users.update(some)
                yield
        targets = self._choose_targets(users, up)
        covers = self._foreign.union(tables[MAIN_TABLE], wanted[Shelf(MAIN_TABLE, METRIC)])
        lengths = {prefix.length for prefix in covers}

        def backup_shelf(table: int, prefix: Prefix) -> Shelf:
            """Out of the main table's sight, unless another route there would take the packet first."""
            if table == MAIN_TABLE and prefix not in self._foreign:
                shorter = (Prefix.of(prefix.address, length) for length in lengths if length < prefix.length)
                if covers.isdisjoint(shorter):
                    return _MAIN_BACKUPS
            return Shelf(table, BACKUP_METRIC)

        for table, routes in tables.items():
            shelf = wanted[Shelf(table, METRIC)]
            if table != MAIN_TABLE:
                # A class's range or default must not capture what the machine routes by other means.
                shelf |= dict.fromkeys(holes(routes, self._foreign), ())
            for entries in _slices(routes.items(), _COMPARED_AT_ONCE):
                for prefix, hops in entries:
                    first, backup = targets[hops]
                    if first or table != MAIN_TABLE:
                        shelf[prefix] = first or ()
                    if backup:
                        wanted[backup_shelf(table, prefix)][prefix] = backup
                yield

    def _choose_targets(
        self, users: Counter[NextHops], up: frozenset[int]
    ) -> dict[NextHops, tuple[Target | None, int | None]]:
        """For each set of next hops, where its routes and their backup routes point."""
        load: Counter[int] = Counter()
        for hops, count in users.items():
            load.update({hop.interface: count for hop in hops})
        self._crowded = {
            index
            for index, count in load.items()
            if count > (CROWD // 2 if index in self._crowded else CROWD)
        }
        protected = self._detours.protected
        self._ways = set()
        targets: dict[NextHops, tuple[Target | None, int | None]] = {}
        for hops in users:
            way = Way(hops, any(hop.interface in self._crowded for hop in hops))
            if all(hop.address for hop in hops) and not protected.isdisjoint(way.gateways):
                self._ways.add(way)
                targets[hops] = self._detours.open(way)
            else:
                targets[hops] = in_order(tuple(hop for hop in hops if hop.interface in up)), None
        return targets

    def _add(self, wanted: _Shelves) -> Iterator[None]:
        for shelf, routes in wanted.items():
            installed = self._installed[shelf]
            for entries in _slices(routes.items(), _COMPARED_AT_ONCE):
                changed = [entry for entry in entries if installed.get(entry[0]) != entry[1]]
                for batch in _slices(changed, BATCH):
                    self._channel.send([put_route(shelf, *entry) for entry in batch])
                    yield
                yield

    def _remove_all_but(self, wanted: Mapping[Shelf, dict[Prefix, Target]]) -> Iterator[None]:
        for shelf, installed in self._installed.items():
            for prefixes in _slices(installed.keys() - wanted.get(shelf, {}).keys(), BATCH):
                self._channel.send([remove_route(shelf, prefix) for prefix in prefixes])
                yield


def _slices(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while some := list(itertools.islice(iterator, size)):
        yield some
