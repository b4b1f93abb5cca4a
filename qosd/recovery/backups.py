"""The backup table: for each neighbour, a labelled detour that stands in for the link (son 2.5).

One entry serves every prefix and class behind the link, and a label gets past the neighbours that
would send a plain packet straight back. The routers on a detour learn it from its owner's QoS LSA.
"""

from typing import NamedTuple

from packets.codepoints import Capability
from packets.qos_lsa import DetourTlv, Hop
from qosd.ospf.instance import Ospf
from qosd.paths.dijkstra import shortest_paths
from qosd.ports import DETOUR_LABELS, LabelHop
from qosd.recovery.roster import Roster
from qosd.recovery.watch import Watch, Way

_MAX_HOPS = 128


class Backup(NamedTuple):
    label: int
    path: tuple[Hop, ...]


class BackupTable:
    def __init__(self, ospf: Ospf, watch: Watch) -> None:
        self._ospf, self._watch = ospf, watch
        self.entries: dict[Way, Backup] = {}
        self._retired: list[Backup] = []

    def compute(self, roster: Roster, *, labels_work: bool) -> None:
        """A replaced detour stays advertised until the next time, for the packets that are on it."""
        topology, watch = self._ospf.table.topology, self._watch
        ways = watch.ways() if labels_work else {}
        failed_ports = {port for port, _ in watch.failures if not self._is_lan(port)}
        flags = Capability.RECOVERY | Capability.FLOW_LABELS
        old, self.entries = self.entries, {}
        for port in sorted({port for port, _ in ways}):
            graph = roster.restrict(topology.graph, flags, ports=failed_ports | {port}, routers=set())
            tree = shortest_paths(graph, topology.source)
            for way, router in ways.items():
                path = way[0] == port and router in topology.routers and tree.path(topology.routers[router])
                if path and len(hops := roster.hops(path)) <= _MAX_HOPS:
                    self.entries[way] = self._labelled(hops, old.get(way), roster)
                elif way[0] == port and way in old and way in watch.failures:
                    self.entries[way] = old[way]
        self._retired = [each for way, each in old.items() if self.entries.get(way) != each]

    @property
    def retiring(self) -> bool:
        return bool(self._retired)

    def clashes(self, roster: Roster) -> bool:
        return any(roster.detours.get(each.label, each.path) != each.path for each in self.entries.values())

    def tlvs(self) -> list[DetourTlv]:
        """A detour over a parallel link needs nobody's help."""
        backups = [*self.entries.values(), *self._retired]
        return [DetourTlv(each.label, each.path) for each in backups if len(each.path) > 2]

    def first_hops(self) -> dict[Way, LabelHop]:
        addresses = self._addresses()
        hops = {way: _hop(addresses, each.label, each.path) for way, each in self.entries.items()}
        return {
            way: hop
            for way, hop in hops.items()
            if hop and (hop.interface, hop.address) not in self._watch.failures
        }

    def transit_labels(self, roster: Roster) -> dict[int, LabelHop]:
        """An entry outlives its next hop: without it the packet would be routed, and detoured again."""
        addresses, own = self._addresses(), self._ospf.router_id
        return {
            label: hop
            for label, path in roster.detours.items()
            for position in range(1, len(path) - 1)
            if path[position].router == own and (hop := _hop(addresses, label, path[position:]))
        }

    def _addresses(self) -> dict[tuple[int, int], int]:
        return {(port, router): address for (port, address), router in self._watch.ways().items()}

    def _is_lan(self, port: int) -> bool:
        return sum(each == port for each, _ in self._watch.ways()) > 1

    def _labelled(self, path: tuple[Hop, ...], old: Backup | None, roster: Roster) -> Backup:
        if old and old.path == path and roster.detours.get(old.label, path) == path:
            return old
        taken = {each.label for each in self.entries.values()}
        for _ in range(100):
            label = self._ospf.random.choice(DETOUR_LABELS)
            if label not in taken and label not in roster.detours:
                break
        return Backup(label, path)


def _hop(addresses: dict[tuple[int, int], int], label: int, path: tuple[Hop, ...]) -> LabelHop | None:
    """The last hop but one removes the label, so the far end may be a stock router."""
    port = path[0].interface_id
    address = addresses.get((port, path[1].router))
    return LabelHop(port, address, label if len(path) > 2 else None) if address else None
