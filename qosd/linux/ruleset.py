"""An nftables table as a value, and the commands that turn one such value into another."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qosd.base.driver import PacketCount


class NftTable(NamedTuple):
    family: str
    name: str

    def __str__(self) -> str:
        return f"{self.family} {self.name}"


class NftSet(NamedTuple):
    """An nftables set or map. `kind` is "set" or "map"."""

    kind: str
    declaration: str
    members: Mapping[str, str] = {}
    """A map's members have values. Those of a set have empty strings."""


@dataclass
class Ruleset:
    """The contents of one table. A set's declaration and a chain's hook must not change under one name."""

    counters: set[str] = field(default_factory=set)
    sets: dict[str, NftSet] = field(default_factory=dict)
    chains: dict[str, list[str]] = field(default_factory=dict)
    hooks: dict[str, str] = field(default_factory=dict)
    """Each base chain has its hook declaration here."""


def commands(table: NftTable, old: Ruleset, new: Ruleset, totals: Mapping[str, PacketCount]) -> Iterator[str]:
    """Yields the nft commands that turn `old` into `new`.

    New counters start from `totals`. An object is added before, and deleted after, whatever refers to it.
    """
    for name in new.counters - old.counters:
        start = totals.get(name, PacketCount(0, 0))
        yield f"add counter {table} {name} {{ packets {start.packets} bytes {start.bytes}; }}"
    for name in new.chains.keys() - old.chains.keys():
        yield f"add chain {table} {name}" + (f" {{ {new.hooks[name]}; }}" if name in new.hooks else "")
    for name, elements in new.sets.items():
        if name not in old.sets:
            yield f"add {elements.kind} {table} {name} {{ {elements.declaration}; }}"
        before = old.sets[name].members if name in old.sets else {}
        yield from _diff_members(table, name, before, elements.members)
    for name, rules in new.chains.items():
        if rules != old.chains.get(name):
            if name in old.chains:
                yield f"flush chain {table} {name}"
            yield from (f"add rule {table} {name} {rule}" for rule in rules)
    gone = old.chains.keys() - new.chains.keys()
    yield from (f"flush chain {table} {name}" for name in gone)
    yield from (f"delete {old.sets[name].kind} {table} {name}" for name in old.sets.keys() - new.sets.keys())
    yield from (f"delete chain {table} {name}" for name in gone)
    yield from (f"delete counter {table} {name}" for name in old.counters - new.counters)


def _diff_members(
    table: NftTable, name: str, old: Mapping[str, str], new: Mapping[str, str]
) -> Iterator[str]:
    if gone := [key for key, value in old.items() if new.get(key) != value]:
        yield f"delete element {table} {name} {{ {', '.join(gone)} }}"
    if added := [f"{key} : {value}" if value else key for key, value in new.items() if old.get(key) != value]:
        yield f"add element {table} {name} {{ {', '.join(added)} }}"
