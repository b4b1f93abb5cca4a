"""Keeps the nexthop objects through which protected routes switch to their detours.

All routes with the same next hops share one nexthop object, so activating a detour changes no route. When a
link loses carrier, the kernel deletes the link's nexthop objects. Fast reroute then works in one of two ways:

- With a plain nexthop object, the kernel deletes its routes one by one, and a backup route replaces each.
- In a resilient group, the detour weighs too little to get any traffic until it is the last member. That
  takes the same time for any number of routes, but the detour shows in `ip route`.
"""

from collections.abc import Container, Hashable, Iterable, Mapping
from itertools import product
from typing import NamedTuple

from qosd.base.driver import Detour, NextHops
from qosd.linux import nexthops
from qosd.linux.neighbors import gateway_of, is_alias
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import MAX_WEIGHT, Gateway, Nexthop, NexthopGroup
from qosd.linux.numbering import NEXTHOP_IDS


class NexthopKey(NamedTuple):
    """Routes with equal keys share their nexthop objects."""

    hops: NextHops
    resilient: bool

    @property
    def gateways(self) -> dict[Gateway, int]:
        """Maps each gateway to its weight."""
        return {Gateway(hop.interface, hop.address or 0): hop.weight for hop in self.hops}


class ProtectedNexthops:
    """Installs the nexthop objects of protected routes, and points them at primary next hops or detours."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._installed: dict[int, Nexthop] = {}
        self._ids: dict[Hashable, int] = {}
        self._nexthop_keys: set[NexthopKey] = set()
        self._up: Container[int] = ()
        self._active: set[Gateway] = set()
        self._draining: set[Gateway] = set()
        self._standby: dict[Gateway, Gateway] = {}
        """Maps each protected next hop to the first hop of its detour, if that is usable."""

    @property
    def protected(self) -> frozenset[Gateway]:
        return frozenset(self._standby)

    @property
    def aliases_in_use(self) -> set[Gateway]:
        gateways = (each for each in self._installed.values() if isinstance(each, Gateway))
        return {each for each in gateways if is_alias(each.address)}

    def read_back(self) -> None:
        self._installed = nexthops.read_nexthops()

    def switch(
        self, detours: Mapping[tuple[int, int], Detour], up: Container[int], aliases: set[Gateway]
    ) -> None:
        """Updates all nexthop objects for these detours and links.

        `aliases` are the aliases ready for use.
        """
        in_use = {next_hop: self._standby[next_hop] for next_hop in self._active}
        self._up, self._standby, self._active = up, {}, set()
        for next_hop, detour in detours.items():
            gateway = gateway_of(detour.hop)
            if gateway.interface in up and (detour.hop.label is None or gateway in aliases):
                self._standby[Gateway(*next_hop)] = gateway
                if detour.active:
                    self._active.add(Gateway(*next_hop))
        # The update that ends a detour may also move its routes, which need it until they have moved.
        draining = {
            hop: each for hop, each in in_use.items() if hop not in self._active and each.interface in up
        }
        self._standby |= draining
        self._active |= draining.keys()
        self._draining = set(draining)
        self._remove_bypassed_members()
        self._install(self._nexthop_keys)

    def release_drained(self) -> bool:
        """Lets the next `switch` end the detours that are no longer wanted. Returns True if there are any."""
        draining, self._draining = self._draining, set()
        self._active -= draining
        return bool(draining)

    def acquire(self, key: NexthopKey) -> tuple[int | None, int | None]:
        """Installs the key's objects, and returns the IDs for primary and backup routes.

        None means no route.
        """
        if key not in self._nexthop_keys:
            self._nexthop_keys.add(key)
            self._install([key])
        wanted = self._nexthops_of(key)
        primary, backup = self._ids.get((key, "primary")), self._ids.get((key, "backup"))
        return primary if primary in wanted else None, backup if backup in wanted else None

    def keep_only(self, keys: set[NexthopKey]) -> None:
        """Deletes the objects of all other keys. Call it only when no route uses them."""
        self._nexthop_keys &= keys
        kept = {nhid for key in keys for nhid in self._nexthops_of(key)}
        # A key that has just lost its last next hop still has routes until the next update.
        kept |= {self._ids[name] for name in product(keys, ("primary", "backup")) if name in self._ids}
        for nhid in list(kept):
            if isinstance(group := self._installed.get(nhid), NexthopGroup):
                kept |= {member for member, _ in group.members}
        self._channel.send([nexthops.remove_nexthop(nhid) for nhid in self._installed.keys() - kept])
        self._installed = {nhid: each for nhid, each in self._installed.items() if nhid in kept}
        self._ids = {name: nhid for name, nhid in self._ids.items() if nhid in kept}

    def _usable(self, gateway: Gateway) -> bool:
        return gateway.interface in self._up and gateway not in self._active

    def _remove_bypassed_members(self) -> None:
        """Deletes unusable group members, as the kernel does on carrier loss.

        Replacing the group instead would make the kernel send a notification for every route.
        """
        for gateway, nhid in self._ids.items():
            if not isinstance(gateway, Gateway) or self._usable(gateway) or nhid not in self._installed:
                continue
            shrunk = {
                group_id: group._replace(members=tuple(each for each in group.members if each[0] != nhid))
                for group_id, group in self._installed.items()
                if isinstance(group, NexthopGroup)
            }
            if all(group.members for group in shrunk.values()):  # An emptied group would lose its routes.
                self._channel.send([nexthops.remove_nexthop(nhid)])
                del self._installed[nhid]
                self._installed |= shrunk

    def _install(self, keys: Iterable[NexthopKey]) -> None:
        wanted: dict[int, Nexthop] = {}
        for key in keys:
            wanted |= self._nexthops_of(key)
        outdated = [nhid for nhid, nexthop in wanted.items() if self._installed.get(nhid) != nexthop]
        self._channel.send([nexthops.put_nexthop(nhid, wanted[nhid]) for nhid in outdated])
        self._installed |= wanted

    def _nexthops_of(self, key: NexthopKey) -> dict[int, Nexthop]:
        """Returns the objects that `key` needs, by ID. Members come before their group."""
        weights = key.gateways
        interfaces = {gateway.interface for gateway in weights}
        detours = [self._standby[gateway] for gateway in weights if gateway in self._standby]
        standby = min(detours, key=lambda gateway: gateway.interface in interfaces, default=None)
        if key.resilient:
            heaviest = max(weights.values())
            weights = {gateway: weight * MAX_WEIGHT // heaviest for gateway, weight in weights.items()}
        members = {gateway: weight for gateway, weight in weights.items() if self._usable(gateway)}
        if standby and (key.resilient or not members):
            members.setdefault(standby, 1)
        if not members:
            return {}
        objects: dict[int, Nexthop] = {}
        if key.resilient or len(key.hops) > 1:
            ids = {each: self._id(each if each in weights else (each, "detour")) for each in members}
            objects |= {nhid: gateway for gateway, nhid in ids.items()}
            weighted = tuple((ids[gateway], weight) for gateway, weight in members.items())
            objects[self._id((key, "primary"))] = NexthopGroup(weighted, key.resilient)
        else:
            objects[self._id((key, "primary"))] = next(iter(members))
        if standby and not key.resilient:
            objects[self._id((key, "backup"))] = standby
        return objects

    def _id(self, name: Hashable) -> int:
        if name not in self._ids:
            taken = {*self._ids.values(), *self._installed}
            self._ids[name] = next(nhid for nhid in NEXTHOP_IDS if nhid not in taken)
        return self._ids[name]
