"""Decides which backups the kernel can use now, and keeps those in use until they are replaced."""

from collections.abc import Container, Iterator, Mapping

from qosd.base.driver import Detour, LabelHop, NextHops, backups_for
from qosd.linux.neighbors import gateway_of
from qosd.linux.nexthops import Gateway

Detours = Mapping[tuple[int, int], Detour]


def backup_hops(detours: Detours, up: Container[int]) -> Iterator[LabelHop]:
    """Yields the first hop of each link detour and bypass that leaves by a working interface."""
    for detour in detours.values():
        hops = detour.hop, detour.secondary, *detour.bypasses.values()
        yield from (hop for hop in hops if hop and hop.interface in up)


class ReadyBackups:
    """Holds the backups whose interface is up and whose alias is in place."""

    def __init__(self) -> None:
        self.detours: dict[tuple[int, int], Detour] = {}
        self.draining = False
        """A backup that is no longer wanted stays, because routes that have yet to move may be using it."""

    def standby(self, hops: NextHops) -> Gateway | None:
        """Returns the gateway that takes over when all of `hops` are gone."""
        return next(map(gateway_of, backups_for(hops, self.detours)), None)

    def is_active(self, next_hop: Gateway) -> bool:
        return next_hop in self.detours and self.detours[next_hop].active

    def update(
        self, wanted: Detours, up: Container[int], aliases: set[Gateway], in_use: set[Gateway], *, drain: bool
    ) -> None:
        """`aliases` are ready for the wanted backups, and `in_use` are those that nexthop objects hold.

        With `drain`, a failed next hop keeps the backups that `wanted` withdraws, because the same update
        may move the routes that use them.
        """
        before, self.detours, self.draining = self.detours, {}, False
        remaining = aliases | in_use

        def is_ready(hop: LabelHop, among: set[Gateway]) -> bool:
            return hop.interface in up and (hop.label is None or gateway_of(hop) in among)

        def choose(new: LabelHop | None, old: LabelHop | None) -> LabelHop | None:
            if new and is_ready(new, aliases):
                return new
            if not (old and is_ready(old, remaining)):
                return None
            if new and new.interface in up:  # Make-before-break: the new one's alias is on its way.
                return old
            self.draining |= drain
            return old if drain else None

        for next_hop in wanted.keys() | before.keys():
            new, old = wanted.get(next_hop, _NO_DETOUR), before.get(next_hop, _NO_DETOUR)
            if not (new.active or old.active or next_hop[0] not in up):
                old = _NO_DETOUR
            ending = drain and old.active and not new.active
            self.draining |= ending
            bypasses = {
                merge_point: hop
                for merge_point in new.bypasses.keys() | old.bypasses.keys()
                if (hop := choose(new.bypasses.get(merge_point), old.bypasses.get(merge_point)))
            }
            detour = Detour(choose(new.hop, old.hop), new.active or ending, bypasses)
            if next_hop in wanted or detour != _NO_DETOUR:
                self.detours[next_hop] = detour


_NO_DETOUR = Detour(None)
