"""What the reachable routers say about their part in recovery."""

from packets.codepoints import Capability, LsType, Options
from packets.qos_lsa import CapabilityTlv, DetourTlv, Hop, LinkTlv, QosLsa
from qosd.ospf.database import Database
from qosd.ospf.routing import RoutingTable
from qosd.paths.graph import Graph, Kind, Link, Path
from qosd.ports import DETOUR_LABELS


class Roster:
    def __init__(self, table: RoutingTable, database: Database) -> None:
        self._table = table
        self._topology = topology = table.topology
        self.flags: dict[int, int] = {}
        self._delays: dict[Hop, float] = {}
        self.detours: dict[int, tuple[Hop, ...]] = {}
        """By label. When two routers chose the same one, the lower router ID has it."""
        for (_, _, router), lsa in sorted(database.live(LsType.QOS, QosLsa), key=lambda each: each[0][2]):
            router_lsa = topology.first_lsas.get(router)
            if not (router_lsa and router_lsa.options & Options.Q and table.reaches(router)):
                continue
            for tlv in lsa.tlvs:
                if isinstance(tlv, CapabilityTlv):
                    self.flags[router] = tlv.flags
                elif isinstance(tlv, LinkTlv):
                    self._delays[Hop(router, tlv.interface_id)] = tlv.delay
                elif isinstance(tlv, DetourTlv) and tlv.label in DETOUR_LABELS and tlv.path:
                    self.detours.setdefault(tlv.label, tlv.path)

    def can(self, router: int, flags: int) -> bool:
        return self.flags.get(router, 0) & flags == flags

    @property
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
        return sum(self._delays.get(hop, 0.0) for hop in hops)

    def hops(self, path: Path) -> tuple[Hop, ...]:
        """The routers of a path from this one, each with its way on."""
        ids, kinds = self._topology.router_ids, self._topology.graph.kinds
        vertices = [self._topology.source, *(link.target for link in path.links)]
        routers = [vertex for vertex in vertices if kinds[vertex] is Kind.ROUTER]
        ports = {link.source: link.port for link in path.links}
        return (*(Hop(ids[vertex], ports[vertex]) for vertex in routers[:-1]), Hop(ids[routers[-1]], 0))
