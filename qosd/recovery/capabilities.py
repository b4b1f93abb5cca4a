"""What the reachable routers say about their part in recovery."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property

from packets.codepoints import Capability, LsType, Options
from packets.lsa import LsaKey
from packets.qos_lsa import CapabilityTlv, DetourTlv, Hop, LinkTlv, QosLsa
from qosd.base.driver import DETOUR_LABELS
from qosd.ospf.routing import RoutingTable
from qosd.paths.dijkstra import shortest_path
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.qos.link_state import FIRST_RECOVERY_ID


class _RecoveryLsa:
    """The capabilities and detours in one recovery LSA."""

    def __init__(self, lsa: QosLsa, own: int) -> None:
        self.lsa = lsa
        self.flags: int | None = None
        self.detours: dict[int, tuple[Hop, ...]] = {}
        for tlv in lsa.tlvs:
            if isinstance(tlv, CapabilityTlv):
                self.flags = tlv.flags
            elif isinstance(tlv, DetourTlv) and tlv.label in DETOUR_LABELS and tlv.path:
                self.detours.setdefault(tlv.label, tlv.path)
        self.crossing = {
            label: path[position:]
            for label, path in self.detours.items()
            for position in range(1, len(path) - 1)
            if path[position].router == own
        }


class CapabilityTable:
    """An immutable view of every reachable router's capabilities and detours."""

    def __init__(self, table: RoutingTable, previous: "CapabilityTable | None" = None) -> None:
        """Reuses the LSAs that `previous` has already parsed."""
        self._table = table
        self._databases = [part.area.lsdb for part in table.topology.areas.values()]
        self._topology = topology = table.topology
        self._lsas = self._recovery_lsas()
        self._reached: dict[int, bool] = (
            previous._reached if previous and previous._table is table else _reached_routers(table)
        )
        self._parsed: dict[LsaKey, _RecoveryLsa] = {}
        self.flags: dict[int, int] = {}
        self.detours: dict[int, tuple[Hop, ...]] = {}
        """The paths by label. If two routers chose the same label, the lower router ID has it."""
        read, own = previous._parsed if previous else {}, topology.router_ids[topology.source]
        crossing_us = []
        for key, lsa in sorted(self._lsas, key=lambda each: each[0][2], reverse=True):
            parsed = read.get(key)
            parsed = self._parsed[key] = parsed if parsed and parsed.lsa is lsa else _RecoveryLsa(lsa, own)
            if self._reached.get(key[2]):
                self.detours |= parsed.detours
                if parsed.flags is not None:
                    self.flags[key[2]] = parsed.flags
                if parsed.crossing:
                    crossing_us.append(parsed)
        self.crossing = {
            label: rest
            for parsed in crossing_us
            for label, rest in parsed.crossing.items()
            if self.detours[label] is parsed.detours[label]
        }
        """By label, the rest of each detour that passes through this router."""

    def is_current(self, table: RoutingTable) -> bool:
        """Returns False after an SPF run or a new recovery LSA. New link metrics do not count."""
        return table is self._table and self._recovery_lsas() == self._lsas

    def can(self, router: int, flags: int) -> bool:
        return self.flags.get(router, 0) & flags == flags

    @cached_property
    def orderly(self) -> bool:
        """Ordered updates are safe only if every router takes part."""
        flag = int(Capability.ORDERLY)  # Arithmetic on the enumeration is ten times slower.
        return all(self.can(each, flag) for each in self._reached)

    def restrict(self, graph: Graph, flags: int, *, ports: set[int], routers: set[int]) -> Graph:
        """Removes these local interfaces and these routers, and transit through routers without `flags`."""
        return graph.where(self._usable(graph, flags, ports, routers))

    def backup_path(self, router: int, area_id: int, flags: int, ports: set[int]) -> tuple[Hop, ...] | None:
        """Returns the shortest path to the router inside the area, over the links that `restrict` keeps."""
        topology = self._topology
        part = topology.areas.get(area_id)
        if part is None or router not in part.routers:
            return None
        usable = self._usable(topology.graph, flags, ports, set())
        path = shortest_path(topology.graph, topology.source, part.routers[router], usable)
        return self.hops(path) if path else None

    def _usable(self, graph: Graph, flags: int, ports: set[int], routers: set[int]) -> Callable[[Link], bool]:
        topology, kinds, flags = self._topology, graph.kinds, int(flags)
        gone, virtual = topology.vertices_of(routers), topology.virtual_links
        # A LAN that we cannot use is no use to a detour either: the fault may be at its other port.
        gone |= {
            link.target
            for link in topology.graph.links[topology.source]
            if link.port in ports and kinds[link.target] is Kind.NETWORK
        }

        def usable(link: Link) -> bool:
            if link.source in gone or link.target in gone or (virtual and link in virtual):
                return False
            if link.source == topology.source:
                return link.port not in ports
            is_hop = kinds[link.source] is Kind.ROUTER and kinds[link.target] is not Kind.STUB
            return not is_hop or self.can(topology.router_ids[link.source], flags)

        return usable

    def delay(self, hops: tuple[Hop, ...]) -> float:
        return sum(map(self._delay, hops))

    def hops(self, path: Path) -> tuple[Hop, ...]:
        """Lists the routers of a path that starts here, each with its outgoing interface."""
        ids, kinds = self._topology.router_ids, self._topology.graph.kinds
        vertices = [self._topology.source, *(link.target for link in path.links)]
        routers = [vertex for vertex in vertices if kinds[vertex] is Kind.ROUTER]
        ports = {link.source: link.port for link in path.links}
        return (*(Hop(ids[vertex], ports[vertex]) for vertex in routers[:-1]), Hop(ids[routers[-1]], 0))

    def _recovery_lsas(self) -> list[tuple[LsaKey, QosLsa]]:
        found = []
        for lsas in (database.live(LsType.QOS, QosLsa) for database in self._databases):
            found += lsas[bisect_left(lsas, FIRST_RECOVERY_ID, key=lambda each: each[0][1]) :]
        return found

    def _delay(self, hop: Hop) -> float:
        for database in self._databases:
            for ls_id in range(FIRST_RECOVERY_ID):
                entry = database.get((LsType.QOS, ls_id, hop.router))
                if not (entry and isinstance(entry.contents, QosLsa)):
                    break
                for tlv in entry.contents.tlvs:
                    if isinstance(tlv, LinkTlv) and tlv.interface_id == hop.interface_id:
                        return tlv.delay
        return 0.0


def _reached_routers(table: RoutingTable) -> dict[int, bool]:
    """Maps each reachable router to its Q-bit, without which its QoS LSAs are stale."""
    lsas, q_bit = table.topology.router_lsas, int(Options.Q)
    return {
        router: router in lsas and bool(lsas[router].options & q_bit)
        for router in table.topology.routers
        if table.reaches(router)
    }
