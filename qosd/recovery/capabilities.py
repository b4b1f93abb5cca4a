"""What the reachable routers say about their part in recovery."""

from bisect import bisect_left
from collections.abc import Callable, Container
from functools import cached_property

from packets.codepoints import Capability, LsType, Options
from packets.lsa import LsaKey
from packets.qos_lsa import CapabilityTlv, DetourTlv, Hop, LinkTlv, QosLsa, SrlgTlv
from qosd.base.driver import DETOUR_LABELS
from qosd.ospf.routing import RoutingTable
from qosd.paths.dijkstra import shortest_path
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.qos.link_state import FIRST_RECOVERY_ID, figure_lsas
from qosd.recovery.links import LinkTable

UNORDERED_LSA_ID = FIRST_RECOVERY_ID + 0x8000
"""While a router has a QoS LSA with this ID, its area converges without order."""


class _RecoveryLsa:
    """The capabilities and detours in one recovery LSA."""

    def __init__(self, lsa: QosLsa, own: int) -> None:
        self.lsa = lsa
        self.flags: int | None = None
        self.detours: dict[int, tuple[Hop, ...]] = {}
        self.risks = [tlv for tlv in lsa.tlvs if isinstance(tlv, SrlgTlv)]
        for tlv in lsa.tlvs:
            if isinstance(tlv, CapabilityTlv):
                self.flags = tlv.flags
            elif isinstance(tlv, DetourTlv) and tlv.label in DETOUR_LABELS and tlv.path:
                self.detours.setdefault(tlv.label, tlv.path)
        self.crossing = {
            label: (path, position)
            for label, path in self.detours.items()
            for position in range(1, len(path) - 1)
            if path[position].router == own
        }


class CapabilityTable:
    """An immutable view of every reachable router's capabilities, detours, links and delays."""

    def __init__(self, table: RoutingTable, previous: "CapabilityTable | None" = None) -> None:
        """Reuses the LSAs that `previous` has already parsed."""
        self.table = table
        self._lsdbs = [area.area.lsdb for area in table.topology.areas.values()]
        self._topology = topology = table.topology
        self._lsas = self._recovery_lsas()
        self._reached: dict[int, bool] = (
            previous._reached if previous and previous.table is table else _reached_routers(table)
        )
        self.links: LinkTable = (
            previous.links if previous and previous.table is table else LinkTable(topology)
        )
        self.risk_groups: dict[int, set[tuple[int, int]]] = {}
        """Each shared risk group has its links, by router ID and interface ID."""
        self._parsed: dict[LsaKey, _RecoveryLsa] = {}
        self._delays_read: tuple[object, dict[tuple[int, int], float]] = None, {}
        self.flags: dict[int, int] = {}
        self.detours: dict[int, tuple[Hop, ...]] = {}
        """The paths by label. If two routers chose the same label, the lower router ID has it."""
        read, own = previous._parsed if previous else {}, topology.router_ids[topology.source]
        crossing_us = []
        for key, lsa in sorted(self._lsas, key=lambda each: each[0][2], reverse=True):
            parsed = read.get(key)
            parsed = self._parsed[key] = parsed if parsed and parsed.lsa is lsa else _RecoveryLsa(lsa, own)
            if self._reached.get(key[2]) and key[1] != UNORDERED_LSA_ID:
                for tlv in parsed.risks:
                    self.risk_groups.setdefault(tlv.group, set()).add((key[2], tlv.interface_id))
                self.detours |= parsed.detours
                if parsed.flags is not None:
                    self.flags[key[2]] = parsed.flags
                if parsed.crossing:
                    crossing_us.append(parsed)
        self.crossing = {
            label: place
            for parsed in crossing_us
            for label, place in parsed.crossing.items()
            if self.detours[label] is parsed.detours[label]
        }
        """Each label whose detour passes through this router has that path, and our position on it."""

    def is_current(self, table: RoutingTable) -> bool:
        """Returns False after an SPF run or a new recovery LSA. New link metrics do not count."""
        return table is self.table and self._recovery_lsas() == self._lsas

    def can(self, router: int, flags: int) -> bool:
        return self.flags.get(router, 0) & flags == flags

    @cached_property
    def capable_areas(self) -> set[int]:
        """In these areas every router takes part in ordered updates."""
        # A qosd router that has no flags is starting or stopping, and not everybody sees that moment.
        others = {
            each
            for each, q_bit in self._reached.items()
            if not (q_bit and self.flags.get(each, -1) & Capability.ORDERLY)
        }
        return {area_id for area_id, area in self._topology.areas.items() if others.isdisjoint(area.routers)}

    @cached_property
    def unordered_areas(self) -> set[int]:
        """In these areas some router asks all to converge at once."""
        keys = [key for key, _ in self._lsas if key[1] == UNORDERED_LSA_ID and self._reached.get(key[2])]
        areas = self._topology.areas.items()
        return {
            area_id
            for area_id, each in areas
            for key in keys
            if (entry := each.area.lsdb.get(key)) and entry.contents
        }

    @property
    def ordered_areas(self) -> set[int]:
        return self.capable_areas - self.unordered_areas

    @cached_property
    def strict_rpf(self) -> bool:
        return any(flags & Capability.STRICT_RPF for flags in self.flags.values())

    @property
    def own_flags_without_order(self) -> int:
        return self.flags.get(self._topology.router_ids[self._topology.source], 0) & ~Capability.ORDERLY

    def restrict(self, graph: Graph, flags: int, *, ports: set[int], routers: set[int]) -> Graph:
        """Removes these local interfaces and these routers, and transit through routers without `flags`."""
        return graph.where(self.usable(flags, ports, routers))

    def backup_path(self, router: int, area_id: int, flags: int, ports: set[int]) -> tuple[Hop, ...] | None:
        """Returns the shortest path to the router inside the area, over the links that `restrict` keeps."""
        topology = self._topology
        area = topology.areas.get(area_id)
        if area is None or router not in area.routers:
            return None
        usable = self.usable(flags, ports, set())
        path = shortest_path(topology.graph, topology.source, area.routers[router], usable)
        return self.hops(path) if path else None

    def usable(
        self, flags: int, ports: set[int], routers: set[int], risky: Container[tuple[int, int]] = ()
    ) -> Callable[[Link], bool]:
        """Returns the filter of `restrict`. It also drops `risky` links, by router and interface ID."""
        topology, kinds = self._topology, self._topology.graph.kinds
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
            if (
                risky
                and kinds[link.source] is Kind.ROUTER
                and (topology.router_ids[link.source], link.port) in risky
            ):
                return False
            if link.source == topology.source:
                return link.port not in ports
            is_hop = kinds[link.source] is Kind.ROUTER and kinds[link.target] is not Kind.STUB
            return not is_hop or self.can(topology.router_ids[link.source], flags)

        return usable

    def delay(self, hops: tuple[Hop, ...]) -> float:
        return sum(self._delays.get((hop.router, hop.interface_id), 0.0) for hop in hops)

    def link_delay(self, link: Link) -> float:
        """Returns the advertised delay of a link of the graph. A LAN's counts on the way in."""
        ids = self._topology.router_ids
        return self._delays.get((ids[link.source], link.port), 0.0) if link.source < len(ids) else 0.0

    @property
    def radius(self) -> float:
        """This is the longest time that a packet takes from here to any router."""
        return max(self.table.longest(self.link_delay))

    def sharing_risk_with(self, port: int) -> set[tuple[int, int]]:
        own = self._topology.router_ids[self._topology.source], port
        return {link for links in self.risk_groups.values() if own in links for link in links}

    def hops(self, path: Path) -> tuple[Hop, ...]:
        """Lists the routers of a path that starts here, each with its outgoing interface."""
        ids, kinds = self._topology.router_ids, self._topology.graph.kinds
        vertices = [self._topology.source, *(link.target for link in path.links)]
        routers = [vertex for vertex in vertices if kinds[vertex] is Kind.ROUTER]
        ports = {link.source: link.port for link in path.links}
        return (*(Hop(ids[vertex], ports[vertex]) for vertex in routers[:-1]), Hop(ids[routers[-1]], 0))

    def _recovery_lsas(self) -> list[tuple[LsaKey, QosLsa]]:
        found = []
        for lsas in (lsdb.live(LsType.QOS, QosLsa) for lsdb in self._lsdbs):
            found += lsas[bisect_left(lsas, FIRST_RECOVERY_ID, key=lambda each: each[0][1]) :]
        return found

    @property
    def _delays(self) -> dict[tuple[int, int], float]:
        versions = [each.version(LsType.QOS) for each in self._lsdbs]
        if versions != self._delays_read[0]:
            tlvs = ((key[2], tlv) for key, lsa in figure_lsas(self._topology) for tlv in lsa.tlvs)
            self._delays_read = (
                versions,
                {(router, tlv.interface_id): tlv.delay for router, tlv in tlvs if isinstance(tlv, LinkTlv)},
            )
        return self._delays_read[1]


def _reached_routers(table: RoutingTable) -> dict[int, bool]:
    """Maps each reachable router to its Q-bit, without which its QoS LSAs are stale."""
    lsas, q_bit = table.topology.router_lsas, int(Options.Q)
    return {
        router: router in lsas and bool(lsas[router].options & q_bit)
        for router in table.topology.routers
        if table.reaches(router)
    }
