"""What the reachable routers say about their part in recovery."""

from functools import cached_property
from operator import itemgetter

from packets.codepoints import Capability, LsType, Options
from packets.qos_lsa import CapabilityTlv, DetourTlv, Hop, LinkTlv, QosLsa
from qosd.ospf.database import Database
from qosd.ospf.routing import RoutingTable
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.ports import DETOUR_LABELS
from qosd.qos.link_state import FIRST_RECOVERY_ID


class Roster:
    def __init__(self, table: RoutingTable, database: Database) -> None:
        self._table = table
        self._database = database
        self._topology = table.topology
        self._lsas = self._recovery_lsas()
        self.flags: dict[int, int] = {}
        self.detours: dict[int, tuple[Hop, ...]] = {}
        """By label. When two routers chose the same one, the lower router ID has it."""
        for router, lsa in sorted(self._lsas, key=itemgetter(0)):
            if not self._believes(router):
                continue
            for tlv in lsa.tlvs:
                if isinstance(tlv, CapabilityTlv):
                    self.flags[router] = tlv.flags
                elif isinstance(tlv, DetourTlv) and tlv.label in DETOUR_LABELS and tlv.path:
                    self.detours.setdefault(tlv.label, tlv.path)

    def is_current(self, table: RoutingTable) -> bool:
        """New link figures, which are most of what is flooded, change nothing here."""
        return table is self._table and self._recovery_lsas() == self._lsas

    @cached_property
    def crossing(self) -> dict[int, tuple[Hop, ...]]:
        """By label, the rest of each detour that passes through this router."""
        own = self._topology.router_ids[self._topology.source]
        return {
            label: path[position:]
            for label, path in self.detours.items()
            for position in range(1, len(path) - 1)
            if path[position].router == own
        }

    def can(self, router: int, flags: int) -> bool:
        return self.flags.get(router, 0) & flags == flags

    @cached_property
    def orderly(self) -> bool:
        """Whether every router waits its turn to change a route."""
        return all(
            self.can(each, Capability.ORDERLY) for each in self._topology.routers if self._table.reaches(each)
        )

    def restrict(self, graph: Graph, flags: int, *, ports: set[int], routers: set[int]) -> Graph:
        """Without these interfaces of ours and these routers, and crossing only routers that have `flags`."""
        topology, kinds = self._topology, graph.kinds
        gone = {topology.routers[each] for each in routers if each in topology.routers}
        unable = {vertex for router, vertex in topology.routers.items() if not self.can(router, flags)}
        # A LAN that we cannot use is no use to a detour either: the fault may be at its other port.
        gone |= {
            link.target
            for link in topology.graph.links[topology.source]
            if link.port in ports and kinds[link.target] is Kind.NETWORK
        }

        def usable(link: Link) -> bool:
            if link.source in gone or link.target in gone:
                return False
            if link.source == topology.source:
                return link.port not in ports
            return link.source not in unable or kinds[link.target] is Kind.STUB

        return graph.where(usable)

    def delay(self, hops: tuple[Hop, ...]) -> float:
        return sum(map(self._delay, hops))

    def hops(self, path: Path) -> tuple[Hop, ...]:
        """The routers of a path from this one, each with its way on."""
        ids, kinds = self._topology.router_ids, self._topology.graph.kinds
        vertices = [self._topology.source, *(link.target for link in path.links)]
        routers = [vertex for vertex in vertices if kinds[vertex] is Kind.ROUTER]
        ports = {link.source: link.port for link in path.links}
        return (*(Hop(ids[vertex], ports[vertex]) for vertex in routers[:-1]), Hop(ids[routers[-1]], 0))

    def _recovery_lsas(self) -> list[tuple[int, QosLsa]]:
        lsas = self._database.live(LsType.QOS, QosLsa)
        return [(router, lsa) for (_, ls_id, router), lsa in lsas if ls_id >= FIRST_RECOVERY_ID]

    def _believes(self, router: int) -> bool:
        router_lsa = self._topology.first_lsas.get(router)
        return bool(router_lsa and router_lsa.options & Options.Q and self._table.reaches(router))

    def _delay(self, hop: Hop) -> float:
        for ls_id in range(FIRST_RECOVERY_ID):
            entry = self._database.get((LsType.QOS, ls_id, hop.router))
            if not (entry and isinstance(entry.contents, QosLsa)):
                break
            for tlv in entry.contents.tlvs:
                if isinstance(tlv, LinkTlv) and tlv.interface_id == hop.interface_id:
                    return tlv.delay
        return 0.0
