"""Keeps the nexthop objects through which protected routes switch to their detours.

All routes that have the same next hops share a *way*, so making a detour active changes no route. When a
link loses carrier, the kernel removes the link's nexthop objects, and what follows depends on the way:

- An ordinary way takes its routes with it, one by one, which uncovers a backup route behind each.
- A crowded way is a resilient group in which the detour weighs too little to get any traffic until it is
  the last member. That takes the same time for any number of routes, but shows in `ip route`.
"""

from collections.abc import Container, Hashable, Iterable, Mapping
from typing import NamedTuple

from qosd.base.driver import Detour, NextHops
from qosd.linux.neighbors import gateway_of, is_alias
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import (
    MAX_WEIGHT,
    Gateway,
    Group,
    Nexthop,
    put_nexthop,
    read_nexthops,
    remove_nexthop,
)
from qosd.linux.numbering import NEXTHOP_IDS


class Way(NamedTuple):
    hops: NextHops
    crowded: bool

    @property
    def gateways(self) -> dict[Gateway, int]:
        """With their weights."""
        return {Gateway(hop.interface, hop.address or 0): hop.weight for hop in self.hops}


class Detours:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._installed: dict[int, Nexthop] = {}
        self._ids: dict[Hashable, int] = {}
        self._ways: set[Way] = set()
        self._up: Container[int] = ()
        self._active: set[Gateway] = set()
        self._held: set[Gateway] = set()
        self._standby: dict[Gateway, Gateway] = {}
        """The first hop of each next hop's detour, if that can be used."""

    @property
    def protected(self) -> frozenset[Gateway]:
        return frozenset(self._standby)

    @property
    def aliases_in_use(self) -> set[Gateway]:
        return {
            each for each in self._installed.values() if isinstance(each, Gateway) and is_alias(each.address)
        }

    def read_back(self) -> None:
        self._installed = read_nexthops()

    def switch(
        self, detours: Mapping[tuple[int, int], Detour], up: Container[int], aliases: set[Gateway]
    ) -> None:
        """Points each way where it should go now. `aliases` are those that are ready for use."""
        in_use = {next_hop: self._standby[next_hop] for next_hop in self._active}
        self._up, self._standby, self._active = up, {}, set()
        for next_hop, detour in detours.items():
            gateway = gateway_of(detour.hop)
            if gateway.interface in up and (detour.hop.label is None or gateway in aliases):
                self._standby[Gateway(*next_hop)] = gateway
                if detour.active:
                    self._active.add(Gateway(*next_hop))
        # The wish that ends a detour may also move its routes, and until they have moved they need it.
        held = {key: each for key, each in in_use.items() if key not in self._active and each.interface in up}
        self._standby |= held
        self._active |= held.keys()
        self._held = set(held)
        self._remove_bypassed_members()
        self._install(self._ways)

    def release(self) -> bool:
        """Lets the next `switch` end the detours that are no longer wanted. Says whether there are any."""
        held, self._held = self._held, set()
        self._active -= held
        return bool(held)

    def open(self, way: Way) -> tuple[int | None, int | None]:
        """The nexthop IDs for the way's routes and for their backup routes; None for no such route."""
        if way not in self._ways:
            self._ways.add(way)
            self._install([way])
        wanted = self._nexthops_of(way)
        first, backup = self._ids.get((way, "first")), self._ids.get((way, "backup"))
        return first if first in wanted else None, backup if backup in wanted else None

    def keep_only(self, ways: set[Way]) -> None:
        """Call it once no route uses any other."""
        self._ways &= ways
        kept = {identity for way in ways for identity in self._nexthops_of(way)}
        # A way that has just lost its last hop still has routes, until the next round.
        kept |= {
            identity
            for way in ways
            for role in ("first", "backup")
            if (identity := self._ids.get((way, role)))
        }
        for identity in list(kept):
            if isinstance(group := self._installed.get(identity), Group):
                kept |= {member for member, _ in group.members}
        self._channel.send([remove_nexthop(identity) for identity in self._installed.keys() - kept])
        self._installed = {identity: each for identity, each in self._installed.items() if identity in kept}
        self._ids = {key: identity for key, identity in self._ids.items() if identity in kept}

    def _usable(self, gateway: Gateway) -> bool:
        return gateway.interface in self._up and gateway not in self._active

    def _remove_bypassed_members(self) -> None:
        """As the kernel does on carrier loss. Replacing a group would make it announce every route."""
        for gateway, identity in self._ids.items():
            if not isinstance(gateway, Gateway) or self._usable(gateway) or identity not in self._installed:
                continue
            shrunk = {
                key: group._replace(members=tuple(each for each in group.members if each[0] != identity))
                for key, group in self._installed.items()
                if isinstance(group, Group)
            }
            if all(group.members for group in shrunk.values()):  # An emptied group would lose its routes.
                self._channel.send([remove_nexthop(identity)])
                del self._installed[identity]
                self._installed |= shrunk

    def _install(self, ways: Iterable[Way]) -> None:
        wanted: dict[int, Nexthop] = {}
        for way in ways:
            wanted |= self._nexthops_of(way)
        self._channel.send(
            [put_nexthop(*each) for each in wanted.items() if self._installed.get(each[0]) != each[1]]
        )
        self._installed |= wanted

    def _nexthops_of(self, way: Way) -> dict[int, Nexthop]:
        """By ID; members come before their group."""
        weights = way.gateways
        interfaces = {gateway.interface for gateway in weights}
        detours = [self._standby[gateway] for gateway in weights if gateway in self._standby]
        standby = min(detours, key=lambda gateway: gateway.interface in interfaces, default=None)
        if way.crowded:
            heaviest = max(weights.values())
            weights = {gateway: weight * MAX_WEIGHT // heaviest for gateway, weight in weights.items()}
        members = {gateway: weight for gateway, weight in weights.items() if self._usable(gateway)}
        if standby and (way.crowded or not members):
            members.setdefault(standby, 1)
        if not members:
            return {}
        nexthops: dict[int, Nexthop] = {}
        if way.crowded or len(way.hops) > 1:
            ids = {
                gateway: self._id(gateway if gateway in weights else (gateway, "detour"))
                for gateway in members
            }
            nexthops |= {identity: gateway for gateway, identity in ids.items()}
            weighted = tuple((ids[gateway], weight) for gateway, weight in members.items())
            nexthops[self._id((way, "first"))] = Group(weighted, way.crowded)
        else:
            nexthops[self._id((way, "first"))] = next(iter(members))
        if standby and not way.crowded:
            nexthops[self._id((way, "backup"))] = standby
        return nexthops

    def _id(self, key: Hashable) -> int:
        if key not in self._ids:
            taken = {*self._ids.values(), *self._installed}
            self._ids[key] = next(identity for identity in NEXTHOP_IDS if identity not in taken)
        return self._ids[key]
