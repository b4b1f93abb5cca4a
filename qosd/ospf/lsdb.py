"""The link state database of one flooding scope: a link, an area, or the AS (RFC 5340 4.4.2)."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

from packets.codepoints import MAX_AGE, U_BIT, Scope
from packets.lsa import Lsa, LsaHeader, LsaKey
from packets.lsa_bodies import is_known
from qosd.ospf.decoded import DecodedLsa

_MAX_AGE_DIFF = 900
_TRANSMIT_DELAY = 1
_DO_NOT_AGE = 0x8000
_SIGN = 0x80000000
_NEVER = -math.inf

Body = TypeVar("Body")


class LsaEntry:
    """One instance of an LSA, as installed."""

    __slots__ = (
        "age",
        "changed",
        "contents",
        "decoded",
        "installed_at",
        "key",
        "lsdb",
        "received",
        "sent_back_at",
    )

    def __init__(self, lsdb: "Lsdb", decoded: DecodedLsa, age: int, now: float, *, received: bool) -> None:
        self.lsdb = lsdb
        self.decoded = decoded
        self.key = decoded.key
        self.age = age
        """This is the age at `installed_at`. `header` gives the current age."""
        self.contents = decoded.contents if age < MAX_AGE else None
        """The contents are None when the type is unknown or the LSA is being flushed."""
        self.installed_at = now
        self.received = received
        self.changed = True
        """A refresh of the previous instance does not count as a change."""
        self.sent_back_at = _NEVER
        """The time at which the LSA was last sent back to a neighbour with an older instance."""

    @property
    def lsa(self) -> Lsa:
        """The age in this LSA's header is stale. `header` gives the current age."""
        return self.decoded.lsa

    @property
    def flushed(self) -> bool:
        return self.age == MAX_AGE

    @property
    def expires_at(self) -> float:
        return self.installed_at + MAX_AGE - self.age

    def header(self, now: float, extra_age: int = 0) -> LsaHeader:
        age = self.age + int(now - self.installed_at) + extra_age
        return self.decoded.lsa.header.aged(age if age < MAX_AGE else MAX_AGE)

    def is_instance(self, header: LsaHeader) -> bool:
        own = self.decoded.lsa.header
        return own.sequence == header.sequence and own.checksum == header.checksum

    def compare_header(self, header: LsaHeader, now: float) -> int:
        """Returns a positive number if `header` is more recent than this entry, and 0 if it is the same."""
        own = self.decoded.lsa.header
        if own.sequence != header.sequence:
            return (header.sequence ^ _SIGN) - (own.sequence ^ _SIGN)
        young = header.age < _MAX_AGE_DIFF and self.age + now - self.installed_at < _MAX_AGE_DIFF
        return 0 if young and own.checksum == header.checksum else compare(header, self.header(now))

    def for_sending(self, now: float) -> Lsa:
        """Returns the LSA with InfTransDelay added to its age (RFC 2328 13.3 (5))."""
        return Lsa(self.header(now, _TRANSMIT_DELAY), self.decoded.lsa.body)


class Lsdb:
    """The LSAs of one flooding scope, indexed by type and key."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._by_type: dict[int, dict[LsaKey, LsaEntry]] = {}
        self._live: dict[int, list[tuple[LsaKey, Any]]] = {}
        self._versions: defaultdict[int, int] = defaultdict(int)
        self._count = self.size = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[LsaEntry]:
        for entries in self._by_type.values():
            yield from entries.values()

    def get(self, key: LsaKey) -> LsaEntry | None:
        entries = self._by_type.get(key[0])
        return entries.get(key) if entries else None

    def put(self, entry: LsaEntry) -> None:
        key = entry.key
        entries = self._by_type.setdefault(key[0], {})
        old, entries[key] = entries.get(key), entry
        self._count += old is None
        self.size += entry.decoded.lsa.header.length - (old.decoded.lsa.header.length if old else 0)
        entry.changed = entry.contents != (old.contents if old else None)  # RFC 2328 13.2
        if entry.changed:
            self._live.pop(key[0], None)
            self._versions[key[0]] += 1

    def remove(self, key: LsaKey) -> None:
        """Only flushed LSAs are removed, so the version and the cached contents stay valid."""
        self._count -= 1
        self.size -= self._by_type[key[0]].pop(key).lsa.header.length

    def of_type(self, ls_type: int) -> Iterable[LsaEntry]:
        return self._by_type.get(ls_type, {}).values()

    def version(self, ls_type: int) -> int:
        """The version rises whenever the contents of an LSA of that type change."""
        return self._versions[ls_type]

    def live(self, ls_type: int, kind: type[Body]) -> list[tuple[LsaKey, Body]]:
        """Returns the contents of that type's LSAs, in an order that is the same on every router.

        The same list object is returned until one of them changes.
        """
        if ls_type not in self._live:
            entries = self._by_type.get(ls_type, {})
            self._live[ls_type] = [
                (key, body) for key in sorted(entries) if isinstance(body := entries[key].contents, kind)
            ]
        return self._live[ls_type]


@lru_cache(64)
def scope_of(ls_type: int) -> Scope:
    """RFC 5340 4.5.1 (3) and 4.5.2: an unknown type without the U-bit stays on its link."""
    scope = Scope(ls_type >> 13 & 3)
    return scope if scope is Scope.RESERVED or ls_type & U_BIT or is_known(ls_type) else Scope.LINK


def age_of(header: LsaHeader) -> int:
    return header.age if header.age <= MAX_AGE else min(header.age & ~_DO_NOT_AGE, MAX_AGE)


def compare(first: LsaHeader, second: LsaHeader) -> int:
    """Returns a positive number if `first` is more recent, and 0 if both are the same (RFC 2328 13.1)."""
    if first.sequence != second.sequence:
        return (first.sequence ^ _SIGN) - (second.sequence ^ _SIGN)
    if first.checksum != second.checksum:
        return first.checksum - second.checksum
    first_age, second_age = age_of(first), age_of(second)
    if MAX_AGE in (first_age, second_age):
        return first_age - second_age
    return second_age - first_age if abs(first_age - second_age) > _MAX_AGE_DIFF else 0
