"""Keeps the nexthop objects through which protected routes switch to their detours.

All routes with the same next hops and the same standby share one nexthop object, so activating a detour
changes no route. When a link loses carrier, the kernel deletes the link's nexthop objects. Fast reroute then
works in one of two ways:

- With a plain nexthop object, the kernel deletes its routes one by one, and a backup route replaces each.
- In a resilient group, the detour weighs too little to get any traffic until it is the last member. That
  takes the same time for any number of routes, but the detour shows in `ip route`.
"""

from collections.abc import Container, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import chain, product, repeat

from qosd.base.driver import NextHops
from qosd.linux import nexthops
from qosd.linux.backups import Detours, ReadyBackups
from qosd.linux.neighbors import is_alias
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import MAX_WEIGHT, Gateway, Nexthop, NexthopGroup
from qosd.linux.numbering import NEXTHOP_IDS
from qosd.linux.routes import normalised

NexthopIds = tuple[int | None, int | None]
"""The primary route uses the first ID, and the backup route the second. None means no route."""


@dataclass(eq=False)
class _PathList:
    """The next hops and the standby that some routes share, as in BGP's prefix independent convergence."""

    hops: NextHops
    """They have no merge points."""
    resilient: bool
    standby: Gateway | None
    users: set[NextHops] = field(default_factory=set)
    """These are the next hops of its routes, with their merge points."""

    @property
    def gateways(self) -> dict[Gateway, int]:
        """Maps each gateway to its weight."""
        return {Gateway(hop.interface, hop.address or 0): hop.weight for hop in self.hops}


class ProtectedNexthops:
    """Installs the nexthop objects of protected routes, and points them at primary next hops or backups."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._installed: dict[int, Nexthop] = {}
        self._ids: dict[Hashable, int] = {}
        self._next_ids = chain.from_iterable(repeat(NEXTHOP_IDS))
        self._path_lists: list[_PathList] = []
        self._assigned: dict[NextHops, _PathList] = {}
        self._with_backup_routes: set[_PathList] = set()
        self._up: Container[int] = ()
        self._backups = ReadyBackups()

    @property
    def ready_backups(self) -> object:
        """Routes must be assigned again when this value changes. Activating a detour does not change it."""
        return {next_hop: (each.hop, each.bypasses) for next_hop, each in self._backups.detours.items()}

    @property
    def draining(self) -> bool:
        """Returns True if withdrawn backups wait for a `switch` without `drain`."""
        return self._backups.draining

    @property
    def aliases_in_use(self) -> set[Gateway]:
        gateways = (each for each in self._installed.values() if isinstance(each, Gateway))
        return {each for each in gateways if is_alias(each.address)}

    def read_back(self) -> None:
        self._installed = nexthops.read_nexthops()

    def switch(
        self, detours: Detours, up: Container[int], aliases: set[Gateway], *, drain: bool = True
    ) -> None:
        """Updates all nexthop objects for these detours and links. `aliases` are those ready for use."""
        self._up = up
        self._backups.update(detours, up, aliases, self.aliases_in_use, drain=drain)
        for path_list in self._path_lists:
            path_list.standby = self._common_standby(path_list)
            self._renumber_lost_objects(path_list)
        self._remove_bypassed_members()
        self._install(self._path_lists)

    def assign(self, routes: Iterable[NextHops], resilient: set[int]) -> dict[NextHops, NexthopIds]:
        """Installs objects for those of these next hops that are protected, and returns their IDs.

        Next hops on the interfaces in `resilient` get resilient groups.
        """
        shared = {(each.hops, each.resilient, each.standby): each for each in reversed(self._path_lists)}
        self._assigned = {}
        for hops in routes:
            if not all(hop.address for hop in hops):
                continue
            standby = self._backups.standby(hops)
            # Without a standby, a group still lets equal-cost next hops take over from a suspected one.
            if standby or (len(hops) > 1 and any(hop[:2] in self._backups.detours for hop in hops)):
                key = normalised(hops), any(hop.interface in resilient for hop in hops), standby
                if key not in shared:
                    shared[key] = _PathList(*key)
                    self._path_lists.append(shared[key])
                shared[key].users.add(hops)
                self._assigned[hops] = shared[key]
        used = dict.fromkeys(self._assigned.values())
        wanted = self._install(used)
        self._with_backup_routes = {each for each in used if each.standby}

        def id_of(path_list: _PathList, role: str) -> int | None:
            nhid = self._ids.get((path_list, role))
            return nhid if nhid in wanted else None

        return {
            hops: (id_of(each, "primary"), id_of(each, "backup")) for hops, each in self._assigned.items()
        }

    def remove_unused(self) -> None:
        """Deletes the objects that the last `assign` did not return. Call it once the routes have moved."""
        for path_list in self._path_lists:
            path_list.users = {hops for hops in path_list.users if self._assigned.get(hops) is path_list}
        used = self._path_lists = [each for each in self._path_lists if each.users]
        kept = {nhid for each in used for nhid in self._nexthops_of(each)}
        # A path list that has just lost its last next hop still has routes until the next update.
        kept |= {
            self._ids[path_list, role]
            for path_list, role in product(used, ("primary", "backup"))
            if (path_list, role) in self._ids and (role == "primary" or path_list in self._with_backup_routes)
        }
        for nhid in list(kept):
            if isinstance(group := self._installed.get(nhid), NexthopGroup):
                kept |= {member for member, _ in group.members}
        self._channel.send([nexthops.remove_nexthop(nhid) for nhid in self._installed.keys() - kept])
        self._installed = {nhid: each for nhid, each in self._installed.items() if nhid in kept}
        self._ids = {name: nhid for name, nhid in self._ids.items() if nhid in kept}

    def _usable(self, gateway: Gateway) -> bool:
        return gateway.interface in self._up and not self._backups.is_active(gateway)

    def _common_standby(self, path_list: _PathList) -> Gateway | None:
        """If its routes now need different standbys, the old one stays until `assign` has parted them."""
        standbys = {self._backups.standby(hops) for hops in path_list.users}
        if len(standbys) == 1:
            return standbys.pop()
        if path_list.standby and path_list.standby.interface in self._up:
            return path_list.standby
        return self._backups.standby(path_list.hops) or min(filter(None, standbys), default=None)

    def _renumber_lost_objects(self, path_list: _PathList) -> None:
        """The kernel deletes routes with their object. A new ID has them written again, ahead of the audit.

        Primary routes can wait for the audit while their backup routes carry the traffic.
        """
        backup = self._ids.get((path_list, "backup"))
        if backup is None or self._is_lost(backup):
            for name in product([path_list], ("primary", "backup")):
                if name in self._ids and self._is_lost(self._ids[name]):
                    del self._ids[name]

    def _is_lost(self, nhid: int) -> bool:
        nexthop = self._installed.get(nhid)
        if isinstance(nexthop, NexthopGroup):
            return all(self._is_lost(member) for member, _ in nexthop.members)
        return nexthop is not None and nexthop.interface not in self._up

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

    def _install(self, path_lists: Iterable[_PathList]) -> dict[int, Nexthop]:
        wanted: dict[int, Nexthop] = {}
        for path_list in path_lists:
            wanted |= self._nexthops_of(path_list)
        outdated = [nhid for nhid, nexthop in wanted.items() if self._installed.get(nhid) != nexthop]
        protocol = self._channel.protocol
        self._channel.send([nexthops.put_nexthop(protocol, nhid, wanted[nhid]) for nhid in outdated])
        self._installed |= wanted
        return wanted

    def _nexthops_of(self, path_list: _PathList) -> dict[int, Nexthop]:
        """Returns the objects that the path list needs, by ID. Members come before their group."""
        weights, standby = path_list.gateways, path_list.standby
        if path_list.resilient:
            heaviest = max(weights.values())
            weights = {gateway: weight * MAX_WEIGHT // heaviest for gateway, weight in weights.items()}
        members = {gateway: weight for gateway, weight in weights.items() if self._usable(gateway)}
        if standby and (path_list.resilient or not members):
            members.setdefault(standby, 1)
        if not members:  # With nothing to stand in, a suspected next hop is better than none.
            members = {
                gateway: weight for gateway, weight in weights.items() if gateway.interface in self._up
            }
        if not members:
            return {}
        objects: dict[int, Nexthop] = {}
        if path_list.resilient or len(path_list.hops) > 1:
            ids = {each: self._id(each if each in weights else (each, "detour")) for each in members}
            objects |= {nhid: gateway for gateway, nhid in ids.items()}
            weighted = tuple((ids[gateway], weight) for gateway, weight in members.items())
            objects[self._id((path_list, "primary"))] = NexthopGroup(weighted, path_list.resilient)
        else:
            objects[self._id((path_list, "primary"))] = next(iter(members))
        if standby and not path_list.resilient:
            objects[self._id((path_list, "backup"))] = standby
        return objects

    def _id(self, name: Hashable) -> int:
        if name not in self._ids:
            # IDs are reused in rotation, so that a route's old ID is not mistaken for a new object's.
            self._ids[name] = next(nhid for nhid in self._next_ids if nhid not in self._installed)
        return self._ids[name]
