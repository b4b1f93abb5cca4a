"""Keeps our nftables tables as they are wanted: written through libnftables, read over netlink."""

import asyncio
import contextlib
import ctypes
import errno
import socket
from collections.abc import Callable, Iterator, Mapping
from functools import cache

from pyroute2.netlink import NETLINK_NETFILTER

from qosd.base.driver import PacketCount
from qosd.linux.netlink import attribute_list, attributes, exchange, open_socket, pack_attribute, read_queued
from qosd.linux.rpf import RpfRule, find_rpf_rules, may_check_reverse_path
from qosd.linux.ruleset import NftTable, Ruleset, commands

LABEL_TABLE = NftTable("ip6", "qosd")
MPLS_TABLE = NftTable("netdev", "qosd")
ECHO_TABLE = NftTable("netdev", "qosd_echo")
LOAD_TABLE = NftTable("inet", "qosd_load")

NFNLGRP_NFTABLES = 7
NFNL_SUBSYS_NFTABLES = 10
NFT_MSG_GETTABLE, NFT_MSG_GETCHAIN, NFT_MSG_GETRULE, NFT_MSG_DELRULE = 1, 4, 7, 8
NFT_MSG_GETSETELEM = 13
NFT_MSG_GETGEN, NFT_MSG_GETOBJ = 16, 19
NFTA_TABLE_NAME = 1  # Chains, rules, sets and objects name their table under the same number.
NFTA_GEN_ID = 1
NFTA_OBJ_NAME, NFTA_OBJ_DATA = 2, 4
NFTA_SET_ELEM_LIST_SET, NFTA_SET_ELEM_LIST_ELEMENTS = 2, 3
NFTA_SET_ELEM_KEY, NFTA_SET_ELEM_EXPR = 1, 7
NFTA_DATA_VALUE = 1
NFTA_EXPR_DATA = 2
NFTA_COUNTER_BYTES, NFTA_COUNTER_PACKETS = 1, 2

_FAMILIES = {"inet": 1, "netdev": 5, "ip6": 10}  # NFPROTO_INET, NFPROTO_NETDEV and NFPROTO_IPV6
_OUR_TABLES = {
    (_FAMILIES[table.family], f"{table.name}\0".encode()): table
    for table in (LABEL_TABLE, MPLS_TABLE, ECHO_TABLE, LOAD_TABLE)
}
_HEADER_SIZE = 4  # struct nfgenmsg
ETHERNET_HEADER_SIZE = 14
# A change within these limits runs inline. It takes about 1 ms, less than a thread would wait for the GIL.
_SHORT_SCRIPT, _FEW_CHAINS = 4096, 256


def frame_bytes(count: PacketCount) -> int:
    """Adds the Ethernet headers, because nftables counts from the network header on."""
    return count.bytes + ETHERNET_HEADER_SIZE * count.packets


@cache
def load_library() -> ctypes.CDLL:
    return ctypes.CDLL("libnftables.so.1")


def has_foreign_tables() -> bool:
    """Returns False too if the tables cannot be read, or the kernel has no nftables."""
    try:
        with open_socket(NETLINK_NETFILTER) as handle:
            tables = exchange(handle, NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETTABLE, bytes(_HEADER_SIZE))
            return not all(map(_table_in, tables))
    except OSError:
        return False


class _Library:
    """Calls libnftables in process. Running `nft` for each change would cost more than the whole daemon."""

    def __init__(self) -> None:
        self._library = load_library()
        self._library.nft_ctx_new.restype = ctypes.c_void_p
        self._library.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(self._library.nft_ctx_new(0))
        self._library.nft_ctx_buffer_error(self._context)

    def run(self, script: str) -> None:
        failed = self._library.nft_run_cmd_from_buffer(self._context, script.encode())
        errors = self._library.nft_ctx_get_error_buffer(self._context).decode(errors="replace")
        if failed:
            raise OSError(" in: ".join(errors.splitlines()[:2])[:300])


class Nftables:
    """Applies rulesets as differences, and reads their counters."""

    def __init__(self, on_external_change: Callable[[], None], on_rpf_change: Callable[[], None]) -> None:
        """`on_external_change` is called when another program changes our tables.

        `apply` then rebuilds them. `on_rpf_change` is called when `read_rpf_rules` may have a new result.
        """
        self._on_external_change = on_external_change
        self._on_rpf_change = on_rpf_change
        self._has_rpf_candidates = False
        self._writing = asyncio.Lock()
        self._installed: dict[NftTable, Ruleset] = {}
        self._totals: dict[NftTable, dict[str, PacketCount]] = {}
        self._library: _Library | None = None
        self._events: socket.socket | None = None
        self._queries: socket.socket | None = None
        try:
            present = [_table_in(payload) for payload in self._query(NFT_MSG_GETTABLE, bytes(_HEADER_SIZE))]
            self._library = _Library()  # After the query: libnftables exits if there is no netfilter.
        except OSError:
            present = []
        self._stale = {table for table in present if table}
        """The contents of these tables are unknown, so `apply` rebuilds them."""

    @property
    def available(self) -> bool:
        return self._library is not None

    def watch(self) -> None:
        """Starts to follow other programs' changes, and reports any rules that they already have."""
        with contextlib.suppress(OSError):  # A kernel without nftables has no rules.
            self._subscribe()
            if not all(map(_table_in, self._query(NFT_MSG_GETTABLE, bytes(_HEADER_SIZE)))):
                self._on_rpf_change()

    def read_rpf_rules(self) -> frozenset[RpfRule]:
        """Returns the strict reverse-path filters in other programs' tables. Raises OSError."""
        generation, everything = self._generation(), bytes(_HEADER_SIZE)
        rules = self._query(NFT_MSG_GETRULE, everything)
        self._has_rpf_candidates = any(map(may_check_reverse_path, rules))
        found: frozenset[RpfRule] = frozenset()
        if self._has_rpf_candidates:
            tables, chains = (self._query(kind, everything) for kind in (NFT_MSG_GETTABLE, NFT_MSG_GETCHAIN))
            found = frozenset(find_rpf_rules(tables, chains, rules))
        if self._generation() != generation:  # A dump that a change interrupts may omit rules.
            self._on_rpf_change()
        return found

    def close(self) -> None:
        if self._queries:
            self._queries.close()
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()
            self._events = None

    async def apply(self, wanted: Mapping[NftTable, Ruleset | None]) -> None:
        """Changes these tables in one transaction; None removes one. Raises OSError."""
        async with self._writing:
            self._check_events()
            try:
                await self._change(wanted)
            except OSError:  # Our copy was stale. For example, deleting a device deletes its chain.
                self._stale |= wanted.keys() & self._installed.keys()
                await self._change(wanted)

    def read_counters(self, table: NftTable) -> dict[str, PacketCount]:
        """Returns the table's named counters. They never decrease, even when the table is rebuilt."""
        if table not in self._installed or not self._installed[table].counters:
            return {}
        totals = self._totals.setdefault(table, {})
        with contextlib.suppress(OSError):
            for payload in self._query(NFT_MSG_GETOBJ, _pack_table(table)):
                found = attributes(payload, _HEADER_SIZE)
                name = found[NFTA_OBJ_NAME][:-1].decode(errors="replace")
                if name in self._installed[table].counters:
                    totals[name] = _parse_counter(found[NFTA_OBJ_DATA])
        return totals

    def read_set(self, table: NftTable, name: str) -> Iterator[tuple[bytes, PacketCount]]:
        """Yields each key of a set with its counter, which is zero if it has none. Raises OSError."""
        request = _pack_table(table) + pack_attribute(NFTA_SET_ELEM_LIST_SET, f"{name}\0".encode())
        for payload in self._query(NFT_MSG_GETSETELEM, request):
            elements = attributes(payload, _HEADER_SIZE).get(NFTA_SET_ELEM_LIST_ELEMENTS, b"")
            for _, element in attribute_list(elements):
                found = attributes(element)
                counter = attributes(found.get(NFTA_SET_ELEM_EXPR, b"")).get(NFTA_EXPR_DATA, b"")
                yield attributes(found[NFTA_SET_ELEM_KEY])[NFTA_DATA_VALUE], _parse_counter(counter)

    async def _change(self, wanted: Mapping[NftTable, Ruleset | None]) -> None:
        rebuilt = self._stale & wanted.keys()
        if lines := [line for table, ruleset in wanted.items() for line in self._commands(table, ruleset)]:
            await self._run("\n".join(lines), rebuilt)
        for table, ruleset in wanted.items():
            totals = self._totals.pop(table, {})
            if ruleset:
                self._installed[table] = ruleset
                self._totals[table] = {name: totals[name] for name in totals.keys() & ruleset.counters}
            else:
                self._installed.pop(table, None)

    def _commands(self, table: NftTable, new: Ruleset | None) -> Iterator[str]:
        old, totals = self._installed.get(table), {}
        if table in self._stale or bool(old) != bool(new):
            old, totals = None, self.read_counters(table)
            # Adding a table that exists is no error, so this deletes it whether it was there or not.
            yield f"add table {table}\ndelete table {table}"
            if new:
                yield f"add table {table}"
        if new:
            yield from commands(table, old or Ruleset(), new, totals)

    async def _run(self, script: str, rebuilt: set[NftTable]) -> None:
        if self._library is None:
            raise OSError("nftables is not installed")
        loop = asyncio.get_running_loop()
        events = self._subscribe()
        loop.remove_reader(events)
        expected = self._generation()
        self._check_events()
        try:
            # Hooking a device can sleep for longer than BFD waits.
            if (
                len(script) <= _SHORT_SCRIPT
                and self._chain_count() <= _FEW_CHAINS
                and " hook egress " not in script
            ):
                self._library.run(script)
            else:
                await asyncio.to_thread(self._library.run, script)
            self._stale -= rebuilt
            expected += 1
        finally:
            # Ours was the only transaction if the kernel has counted no other.
            touched = self._touched_tables()
            if touched and self._generation() > expected:
                self._stale |= touched
                self._on_external_change()
            loop.add_reader(events, self._check_events)

    def _subscribe(self) -> socket.socket:
        if self._events is None:
            events = open_socket(NETLINK_NETFILTER)
            events.bind((0, 1 << NFNLGRP_NFTABLES - 1))
            asyncio.get_running_loop().add_reader(events, self._check_events)
            self._events = events
        return self._events

    def _chain_count(self) -> int:
        return sum(len(each.chains) for each in self._installed.values())

    def _check_events(self) -> None:
        if touched := self._touched_tables():
            self._stale |= touched
            self._on_external_change()

    def _touched_tables(self) -> set[NftTable]:
        touched: set[NftTable] = set()
        while self._events:
            try:
                for event in read_queued(self._events):
                    if table := _table_in(event.payload):
                        touched.add(table)
                    elif event.type & 0xFF <= NFT_MSG_DELRULE and (  # It is about a table, chain or rule.
                        self._has_rpf_candidates or may_check_reverse_path(event.payload)
                    ):
                        self._on_rpf_change()
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                touched |= self._installed.keys()
                self._on_rpf_change()
        return touched

    def _generation(self) -> int:
        payload = next(iter(self._query(NFT_MSG_GETGEN, bytes(_HEADER_SIZE), dump=False)), b"")
        return int.from_bytes(attributes(payload, _HEADER_SIZE)[NFTA_GEN_ID])

    def _query(self, kind: int, payload: bytes, *, dump: bool = True) -> list[bytes]:
        # The socket stays open: closing it blocks until the kernel has freed recently deleted objects.
        self._queries = self._queries or open_socket(NETLINK_NETFILTER)
        return list(exchange(self._queries, NFNL_SUBSYS_NFTABLES << 8 | kind, payload, dump=dump))


def _pack_table(table: NftTable) -> bytes:
    header = bytes([_FAMILIES[table.family], 0, 0, 0])
    return header + pack_attribute(NFTA_TABLE_NAME, f"{table.name}\0".encode())


def _table_in(payload: bytes) -> NftTable | None:
    """Returns the table that an nftables message of any type refers to, if the table is ours."""
    name = attributes(payload, _HEADER_SIZE).get(NFTA_TABLE_NAME, b"")
    return _OUR_TABLES.get((int.from_bytes(payload[:1]), name))


def _parse_counter(counter: bytes) -> PacketCount:
    found = attributes(counter)
    return PacketCount(found.big_endian(NFTA_COUNTER_PACKETS), found.big_endian(NFTA_COUNTER_BYTES))
