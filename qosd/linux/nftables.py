"""Keeps our nftables tables as they are wanted: written through libnftables, read over netlink."""

import asyncio
import contextlib
import ctypes
import errno
import socket
from collections.abc import Callable, Iterator, Mapping
from functools import cache

from qosd.base.driver import PacketCount
from qosd.linux.netlink import ask, attribute_list, attributes, pack_attribute, waiting
from qosd.linux.ruleset import Ruleset, Table, commands

LABEL_TABLE = Table("ip6", "qosd")
MPLS_TABLE = Table("netdev", "qosd")
LOAD_TABLE = Table("inet", "qosd_load")

_FAMILIES = {"inet": 1, "netdev": 5, "ip6": 10}
_OUR_TABLES = {
    (_FAMILIES[table.family], f"{table.name}\0".encode()): table
    for table in (LABEL_TABLE, MPLS_TABLE, LOAD_TABLE)
}
_NETFILTER, _EVENTS = 12, 1 << 6
_GET_TABLE, _GET_ELEMENTS, _GET_GENERATION, _GET_OBJECT = (10 << 8 | kind for kind in (1, 13, 16, 19))
_HEADER_SIZE = 4
_TABLE, _NAME, _ELEMENTS, _OBJECT_DATA, _GENERATION = 1, 2, 3, 4, 1
_ELEMENT_KEY, _ELEMENT_EXPRESSION, _VALUE, _EXPRESSION_DATA = 1, 7, 1, 2
_BYTES, _PACKETS = 1, 2
_ETHERNET_HEADER = 14
# Such a change takes about a millisecond. A thread would wait longer than that for the interpreter's lock.
_SHORT_SCRIPT, _FEW_CHAINS = 4096, 256


def frame_bytes(tally: PacketCount) -> int:
    """nftables counts from the network header on."""
    return tally.bytes + _ETHERNET_HEADER * tally.packets


@cache
def load_library() -> ctypes.CDLL:
    return ctypes.CDLL("libnftables.so.1")


class _Library:
    """A process for each change would cost more than the rest of the daemon."""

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
    """One task at a time may call `apply`."""

    def __init__(self, on_damage: Callable[[], None]) -> None:
        """`on_damage` is called when somebody else has changed a table of ours; `apply` then rebuilds it."""
        self._on_damage = on_damage
        self._installed: dict[Table, Ruleset] = {}
        self._totals: dict[Table, dict[str, PacketCount]] = {}
        self._library: _Library | None = None
        self._events: socket.socket | None = None
        self._queries: socket.socket | None = None
        try:
            present = [_table_in(payload) for payload in self._ask(_GET_TABLE, bytes(_HEADER_SIZE))]
            self._library = _Library()  # Only now: it ends the process on a kernel without netfilter.
        except OSError:
            present = []
        self._unknown = {table for table in present if table}
        """Tables that may hold anything."""

    @property
    def available(self) -> bool:
        return self._library is not None

    def close(self) -> None:
        if self._queries:
            self._queries.close()
        if self._events:
            asyncio.get_running_loop().remove_reader(self._events)
            self._events.close()
            self._events = None

    async def apply(self, wanted: Mapping[Table, Ruleset | None]) -> None:
        """Changes these tables in one transaction; None removes one. Raises OSError."""
        self._check_events()
        try:
            await self._change(wanted)
        except OSError:  # They were not as we thought: a chain goes with its device, for one.
            self._unknown |= wanted.keys() & self._installed.keys()
            await self._change(wanted)

    def read_counters(self, table: Table) -> dict[str, PacketCount]:
        """They never run backwards, even when the table has to be rebuilt."""
        if table not in self._installed or not self._installed[table].counters:
            return {}
        totals = self._totals.setdefault(table, {})
        with contextlib.suppress(OSError):
            for payload in self._ask(_GET_OBJECT, _name_table(table)):
                found = attributes(payload, _HEADER_SIZE)
                if (name := found[_NAME][:-1].decode(errors="replace")) in self._installed[table].counters:
                    totals[name] = _tally(found[_OBJECT_DATA])
        return totals

    def read_set(self, table: Table, name: str) -> Iterator[tuple[bytes, PacketCount]]:
        """Each key, with its counter if it has one. Raises OSError."""
        request = _name_table(table) + pack_attribute(_NAME, f"{name}\0".encode())
        for payload in self._ask(_GET_ELEMENTS, request):
            for _, element in attribute_list(attributes(payload, _HEADER_SIZE).get(_ELEMENTS, b"")):
                found = attributes(element)
                counter = attributes(found.get(_ELEMENT_EXPRESSION, b"")).get(_EXPRESSION_DATA, b"")
                yield attributes(found[_ELEMENT_KEY])[_VALUE], _tally(counter)

    async def _change(self, wanted: Mapping[Table, Ruleset | None]) -> None:
        rebuilt = self._unknown & wanted.keys()
        if lines := [line for table, ruleset in wanted.items() for line in self._commands(table, ruleset)]:
            await self._run("\n".join(lines), rebuilt)
        for table, ruleset in wanted.items():
            totals = self._totals.pop(table, {})
            if ruleset:
                self._installed[table] = ruleset
                self._totals[table] = {name: totals[name] for name in totals.keys() & ruleset.counters}
            else:
                self._installed.pop(table, None)

    def _commands(self, table: Table, new: Ruleset | None) -> Iterator[str]:
        old, totals = self._installed.get(table), {}
        if table in self._unknown or bool(old) != bool(new):
            old, totals = None, self.read_counters(table)
            # Adding a table that exists is no error, so this deletes it whether it was there or not.
            yield f"add table {table}\ndelete table {table}"
            if new:
                yield f"add table {table}"
        if new:
            yield from commands(table, old or Ruleset(), new, totals)

    async def _run(self, script: str, rebuilt: set[Table]) -> None:
        if self._library is None:
            raise OSError("nftables is not installed")
        loop = asyncio.get_running_loop()
        if self._events is None:
            self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
            self._events.bind((0, _EVENTS))
        loop.remove_reader(self._events)
        expected = self._generation()
        self._check_events()
        try:
            if len(script) <= _SHORT_SCRIPT and self._chains() <= _FEW_CHAINS:
                self._library.run(script)
            else:
                await asyncio.to_thread(self._library.run, script)
            self._unknown -= rebuilt
            expected += 1
        finally:
            # Ours was the only transaction if the kernel has counted no other.
            touched = self._touched_tables()
            if touched and self._generation() > expected:
                self._unknown |= touched
                self._on_damage()
            loop.add_reader(self._events, self._check_events)

    def _chains(self) -> int:
        return sum(len(each.chains) for each in self._installed.values())

    def _check_events(self) -> None:
        if touched := self._touched_tables():
            self._unknown |= touched
            self._on_damage()

    def _touched_tables(self) -> set[Table]:
        touched: set[Table] = set()
        while self._events:
            try:
                touched.update(filter(None, (_table_in(event.payload) for event in waiting(self._events))))
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                touched |= self._installed.keys()
        return touched

    def _generation(self) -> int:
        payload = next(iter(self._ask(_GET_GENERATION, bytes(_HEADER_SIZE), dump=False)), b"")
        return int.from_bytes(attributes(payload, _HEADER_SIZE)[_GENERATION])

    def _ask(self, kind: int, payload: bytes, *, dump: bool = True) -> list[bytes]:
        # It stays open: closing one blocks until the kernel has freed all that was lately deleted.
        self._queries = self._queries or socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
        return list(ask(self._queries, kind, payload, dump=dump))


def _name_table(table: Table) -> bytes:
    return bytes([_FAMILIES[table.family], 0, 0, 0]) + pack_attribute(_TABLE, f"{table.name}\0".encode())


def _table_in(payload: bytes) -> Table | None:
    """The table of ours that a message of any kind is about."""
    return _OUR_TABLES.get((int.from_bytes(payload[:1]), attributes(payload, _HEADER_SIZE).get(_TABLE, b"")))


def _tally(counter: bytes) -> PacketCount:
    found = attributes(counter)
    return PacketCount(int.from_bytes(found.get(_PACKETS, b"")), int.from_bytes(found.get(_BYTES, b"")))
