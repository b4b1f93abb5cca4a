"""Synchronises the kernel's routes and rules (the FIB) with the routes that the router wants.

Long jobs are generators that yield about every millisecond, so that the caller can do other work.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import TypeVar

from packets.addresses import Prefix
from qosd.base.driver import Forwarding, NextHops
from qosd.config.settings import KernelSettings
from qosd.linux.foreign_routes import MAX_EXCEPTIONS, ForeignRoutes
from qosd.linux.netlink import BATCH, Channel
from qosd.linux.numbering import (
    BACKUP_METRIC,
    BACKUP_PRIORITY,
    BACKUP_TABLE,
    CLASS_BASE,
    CLASS_TABLES,
    FWMARK_TABLES,
    METRIC,
    RT_TABLE_MAIN,
)
from qosd.linux.prefix_index import PrefixIndex, key_of
from qosd.linux.protected_nexthops import ProtectedNexthops
from qosd.linux.routes import (
    DISCARD,
    TableAndMetric,
    Target,
    is_our_route,
    normalised,
    put_route,
    read_routes,
    remove_route,
)
from qosd.linux.rules import Rule, Rules

T = TypeVar("T")

RESILIENT_ABOVE = 500
"""An interface with more routes than this uses resilient groups, until only half as many are left."""

_COMPARED_AT_ONCE = 2000
_MAIN_BACKUPS = TableAndMetric(BACKUP_TABLE, BACKUP_METRIC)

_Tables = dict[int, Mapping[Prefix, NextHops]]
_Routes = defaultdict[TableAndMetric, dict[Prefix, Target]]


class Fib:
    """Remembers the best-effort, class and backup routes that are installed, and writes only differences."""

    def __init__(
        self, channel: Channel, nexthops: ProtectedNexthops, foreign: ForeignRoutes, settings: KernelSettings
    ) -> None:
        self._foreign, self._settings = foreign, settings
        self._channel = channel
        self._nexthops = nexthops
        self._rules = Rules(channel, {*CLASS_TABLES, BACKUP_PRIORITY})
        self._installed: _Routes = defaultdict(dict)
        self._tables: _Tables = {}
        self._indexes: dict[int, PrefixIndex] = {}
        """Each table is indexed when a foreign route first changes."""
        self.crowded: set[Prefix] = set()
        """Classes leave these prefixes to best effort, because too many foreign routes lie inside."""
        self._resilient: set[int] = set()
        self._last_inputs: object = None

    def read_back(self, *, with_fwmark_routes: bool = False) -> Iterator[None]:
        """Reads our routes and rules from the kernel, including those that an earlier process left.

        With `with_fwmark_routes` it reads those too, and the next `apply` removes them.
        """
        self._installed, self._last_inputs = defaultdict(dict), None
        self._rules.read_back()
        for routes in _batched(read_routes(protocol=self._settings.protocol), BATCH):
            for route in routes:
                wanted = with_fwmark_routes or route.location.table not in FWMARK_TABLES
                if wanted and is_our_route(route, self._settings):
                    self._installed[route.location][route.prefix] = route.target
            yield

    def remove_fwmark_routes(self) -> Iterator[None]:
        """Removes the fwmark routes that `read_back` found, and no others."""
        kept = {key: routes for key, routes in self._installed.items() if key.table not in FWMARK_TABLES}
        yield from self._remove_all_but(kept)
        self._installed = defaultdict(dict, kept)

    def note_foreign_changes(self, prefixes: list[Prefix] | None) -> bool:
        """Returns True if `apply` must run again because of these foreign routes. None stands for all."""
        if prefixes is not None and not any(map(self._overlaps, prefixes)):
            return False
        self._last_inputs = None
        return True

    def _overlaps(self, foreign: Prefix) -> bool:
        if not self._indexes:
            self._indexes = {
                table: PrefixIndex(list(map(key_of, each))) for table, each in self._tables.items()
            }
        for table, index in self._indexes.items():
            if table == RT_TABLE_MAIN:  # It decides in which table the backups go.
                if foreign in self._tables[table] or index.count_inside(foreign):
                    return True
            elif any(not self._stays_crowded(each) for each in index.covering(foreign)):
                return True
        return False

    def _stays_crowded(self, prefix: Prefix) -> bool:
        return prefix in self.crowded and self._foreign.index.count_inside(prefix) > MAX_EXCEPTIONS

    def apply(self, forwarding: Forwarding, up: frozenset[int]) -> Iterator[None]:
        """Installs the routes and rules of `forwarding`.

        After a refusal, call `read_back` before retrying.
        """
        tables: _Tables = {CLASS_BASE + dscp: routes for dscp, routes in forwarding.classes.items()}
        tables[RT_TABLE_MAIN] = forwarding.best_effort
        inputs = tables, up, self._nexthops.ready_backups, forwarding.discards
        if inputs != self._last_inputs:  # Containers compare their members by identity first.
            self._last_inputs, self._tables, self._indexes = inputs, tables, {}
            wanted: _Routes = defaultdict(dict)
            wanted[self._primaries_of(RT_TABLE_MAIN)] = dict.fromkeys(forwarding.discards, DISCARD)
            yield from self._plan(tables, up, wanted)
            rules = {Rule(table, table, table - CLASS_BASE) for table in tables if table != RT_TABLE_MAIN}
            rules |= {Rule(BACKUP_PRIORITY, BACKUP_TABLE)} if _MAIN_BACKUPS in wanted else set()
            # Make-before-break: a prefix that is replaced by a shorter one is never without a route.
            yield from self._add(wanted)
            self._rules.add(rules)
            self._rules.keep_only(rules)
            yield from self._remove_all_but(wanted)
            self._installed = wanted
        self._nexthops.remove_unused()

    def _plan(self, tables: _Tables, up: frozenset[int], wanted: _Routes) -> Iterator[None]:
        route_counts: Counter[NextHops] = Counter()
        for routes in tables.values():
            for batch in _batched(routes.values(), _COMPARED_AT_ONCE):
                route_counts.update(batch)
                yield
        targets = self._choose_targets(route_counts, up)
        covers = {*tables[RT_TABLE_MAIN], *wanted[self._primaries_of(RT_TABLE_MAIN)]}
        lengths = {prefix.length for prefix in covers}

        def backup_location(table: int, prefix: Prefix) -> TableAndMetric:
            """Keeps a backup out of the main table, unless another route there would match first."""
            if table != RT_TABLE_MAIN:
                return TableAndMetric(table, BACKUP_METRIC)
            shorter = (Prefix.of(prefix.address, length) for length in lengths if length < prefix.length)
            if covers.isdisjoint(shorter) and not any(self._foreign.index.covering(prefix)):
                return _MAIN_BACKUPS
            return TableAndMetric(table, self._settings.backup_metric)

        self.crowded = set()
        for table, routes in tables.items():
            primaries = wanted[self._primaries_of(table)]
            for entries in _batched(routes.items(), _COMPARED_AT_ONCE):
                for prefix, hops in entries:
                    primary, backup = targets[hops]
                    if (
                        table != RT_TABLE_MAIN
                        and hops
                        and not self._add_exceptions(prefix, routes, primaries)
                    ):
                        primary = backup = None
                    if primary or table != RT_TABLE_MAIN:
                        primaries[prefix] = primary or ()
                    if backup:
                        wanted[backup_location(table, prefix)][prefix] = backup
                yield

    def _primaries_of(self, table: int) -> TableAndMetric:
        return TableAndMetric(table, self._settings.metric if table == RT_TABLE_MAIN else METRIC)

    def _add_exceptions(self, prefix: Prefix, routes: Container[Prefix], table: dict[Prefix, Target]) -> bool:
        """Throws the foreign routes inside a class's route to the main table, or it would capture them.

        Returns False if the whole prefix must be thrown.
        """
        inside = self._foreign.inside(prefix)
        if inside is None:
            self.crowded.add(prefix)
            return False
        table |= {each: () for each in inside if each not in routes}
        return not self._foreign.wins(prefix)

    def _choose_targets(
        self, route_counts: Counter[NextHops], up: frozenset[int]
    ) -> dict[NextHops, tuple[Target | None, int | None]]:
        """Returns the targets of the primary and the backup routes for each set of next hops."""
        load: Counter[int] = Counter()
        for hops, count in route_counts.items():
            load.update({hop.interface: count for hop in hops})
        limits = dict.fromkeys(self._resilient, RESILIENT_ABOVE // 2)
        self._resilient = {link for link, count in load.items() if count > limits.get(link, RESILIENT_ABOVE)}
        protected = self._nexthops.assign(route_counts, self._resilient)
        return {
            hops: protected.get(hops) or (normalised(tuple(hop for hop in hops if hop.interface in up)), None)
            for hops in route_counts
        }

    def _add(self, wanted: _Routes) -> Iterator[None]:
        for location, routes in wanted.items():
            installed = self._installed[location]
            for entries in _batched(routes.items(), _COMPARED_AT_ONCE):
                changed = [entry for entry in entries if installed.get(entry[0]) != entry[1]]
                for batch in _batched(changed, BATCH):
                    self._channel.send(
                        [put_route(self._settings.protocol, location, *entry) for entry in batch]
                    )
                    yield
                yield

    def _remove_all_but(self, wanted: Mapping[TableAndMetric, dict[Prefix, Target]]) -> Iterator[None]:
        for location, installed in self._installed.items():
            for prefixes in _batched(installed.keys() - wanted.get(location, {}).keys(), BATCH):
                self._channel.send(
                    [remove_route(self._settings.protocol, location, each) for each in prefixes]
                )
                yield


def _batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, size)):
        yield batch
