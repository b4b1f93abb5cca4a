"""The bandwidth that explicit paths hold on this router's links, and how much of it they use."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from qosd.base.driver import PacketCount
from qosd.qos.load import RateMeter

PathId = tuple[int, int]
"""A path is identified by its ingress router and that router's number for it."""


class Claim(NamedTuple):
    """The bandwidth that one LSP of a path reserves on one link."""

    path: PathId
    group: int
    bandwidth: int
    guaranteed: bool
    label: int
    """The counter of this label measures the LSP's traffic."""


class Reservations:
    """The reservations on each port, and the measured rate of each label."""

    def __init__(self) -> None:
        self._claims: dict[int, dict[PathId, dict[Hashable, Claim]]] = {}
        self._meter = RateMeter()
        self.label_counts: Mapping[int, PacketCount] = {}

    def count(self, now: float, tallies: Mapping[int, PacketCount]) -> None:
        # A route that is no longer steered onto loses its counter before it is torn down.
        claims = (claim for port in self._claims for claims in self._paths(port, None) for claim in claims)
        last_seen = {
            each.label: self.label_counts[each.label] for each in claims if each.label in self.label_counts
        }
        self.label_counts = {**last_seen, **tallies}
        self._meter.add(now, {label: tally.bytes for label, tally in tallies.items()})

    def rate(self, label: int) -> int:
        return self._meter.rates.get(label, 0)

    def add(self, port: int, owner: Hashable, claim: Claim) -> None:
        self._claims.setdefault(port, {}).setdefault(claim.path, {})[owner] = claim

    def remove(self, port: int, owner: Hashable, path: PathId) -> None:
        paths = self._claims.get(port, {})
        if paths.get(path, {}).pop(owner, None) and not paths[path]:
            del paths[path]
            if not paths:
                del self._claims[port]

    def ports(self) -> list[int]:
        return list(self._claims)

    def held(self, port: int, path: PathId | None = None) -> int:
        return sum(map(_held, self._paths(port, path)))

    def guaranteed(self, port: int, path: PathId | None = None) -> int:
        return sum(_held(each for each in claims if each.guaranteed) for claims in self._paths(port, path))

    def used(self, port: int, path: PathId | None = None) -> int:
        return sum(map(self._used, self._paths(port, path)))

    def unused(self, port: int) -> int:
        """Returns the reserved bandwidth that is not part of the measured load."""
        return sum(max(_held(claims) - self._used(claims), 0) for claims in self._paths(port, None))

    def held_by_group(self, port: int, path: PathId, group: int) -> int:
        return sum(
            each.bandwidth for claims in self._paths(port, path) for each in claims if each.group == group
        )

    def _paths(self, port: int, path: PathId | None) -> list[Iterable[Claim]]:
        paths = self._claims.get(port, {})
        if path is None:
            return [claims.values() for claims in paths.values()]
        return [paths[path].values()] if path in paths else []

    def _used(self, claims: Iterable[Claim]) -> int:
        return sum(map(self.rate, {each.label for each in claims}))


def _held(claims: Iterable[Claim]) -> int:
    """Only one group of a path carries its traffic at a time, so the largest is enough for all."""
    groups: Counter[int] = Counter()
    for claim in claims:
        groups[claim.group] += claim.bandwidth
    return max(groups.values(), default=0)
