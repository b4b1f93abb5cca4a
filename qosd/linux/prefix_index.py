"""A set of prefixes that finds those inside or round a given one by binary search."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Collection, Iterator

from packets.addresses import Prefix


def key_of(prefix: Prefix) -> int:
    """Returns a number that takes a third of a Prefix's memory, and sorts just before the prefixes inside."""
    return prefix.address << 8 | prefix.length


def prefix_of(key: int) -> Prefix:
    return Prefix(key >> 8, key & 0xFF)


class PrefixIndex:
    """Holds the `key_of` each prefix."""

    def __init__(self, keys: Collection[int] = ()) -> None:
        self._keys = sorted(keys)
        self._lengths = Counter(key & 0xFF for key in keys)

    def add(self, key: int) -> None:
        """The key must be new."""
        insort(self._keys, key)
        self._lengths[key & 0xFF] += 1

    def remove(self, key: int) -> None:
        del self._keys[bisect_left(self._keys, key)]
        self._lengths[key & 0xFF] -= 1

    def covering(self, prefix: Prefix) -> Iterator[Prefix]:
        """Yields the members that cover the prefix, which may include itself, in no order."""
        for length in self._lengths:
            if length <= prefix.length:
                key = prefix.address >> 128 - length << 136 - length | length
                place = bisect_left(self._keys, key)
                if place < len(self._keys) and self._keys[place] == key:
                    yield prefix_of(key)

    def count_inside(self, prefix: Prefix) -> int:
        start, stop = self._span(prefix)
        return stop - start

    def inside(self, prefix: Prefix) -> list[Prefix]:
        """Returns the longer members that the prefix covers."""
        return list(map(prefix_of, self._keys[slice(*self._span(prefix))]))

    def _span(self, prefix: Prefix) -> tuple[int, int]:
        end = prefix.address + (1 << 128 - prefix.length) << 8
        return bisect_left(self._keys, key_of(prefix) + 1), bisect_left(self._keys, end)
