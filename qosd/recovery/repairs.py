"""Turns the backup table into what the kernel holds: detours, transit labels, and whose labels it accepts."""

from collections.abc import Mapping

from packets.codepoints import Capability
from qosd.base.driver import Branch, Forwarding, Selector, Steering
from qosd.base.offers import ClassPrefix
from qosd.ospf.instance import Ospf
from qosd.ospf.states import NeighborState
from qosd.recovery.backups import BackupTable
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.convergence import Convergence
from qosd.recovery.detection import Adjacency, FailureDetector

LabelSources = dict[int, frozenset[int] | None]


class Repairs:
    """Builds each offer from the last one, since tidying the kernel would take CPU from convergence."""

    def __init__(
        self, ospf: Ospf, detector: FailureDetector, backups: BackupTable, convergence: Convergence
    ) -> None:
        self._ospf, self._detector, self._backups, self._convergence = ospf, detector, backups, convergence
        self._last, self._entries = Forwarding(), backups.entries

    def build(self, sources: LabelSources, detoured: Mapping[ClassPrefix, Adjacency]) -> Forwarding:
        """`detoured` has the class routes that take the backup of a link which is up but too poor."""
        backups, last, down = self._backups, self._last, self._detector.down()
        gone = self._detector.gone()
        labels = backups.transit_labels(gone)
        converging = self._convergence.in_incident or (gone and self._ospf.computing)
        if converging and self._entries is backups.entries:
            kept = {
                key: hop
                for key, hop in last.labels.items()
                if hop and (hop.interface, hop.address) not in gone
            }
            labels, sources = kept | labels, {**last.label_sources, **sources}
            idle = {key: each for key, each in last.detours.items() if not (key in down or each.active)}
            detours = backups.detours(down) | idle if down or len(idle) < len(last.detours) else idle
        else:
            detours, self._entries = backups.detours(down), backups.entries
        steering = tuple(
            Steering(Selector(prefix, dscp=dscp), (Branch(1, detours[adjacency].hop),))
            for (dscp, prefix), adjacency in detoured.items()
            if adjacency in detours
        )
        self._last = Forwarding(steering=steering, labels=labels, label_sources=sources, detours=detours)
        return self._last


def label_sources(ospf: Ospf, capabilities: CapabilityTable) -> LabelSources:
    """Only a router with a label plane keeps its hosts' flow labels out of our range."""
    sources: LabelSources = {}
    for interface in ospf.interfaces.values():
        neighbors = interface.neighbors_at_least(NeighborState.TWO_WAY)
        able = frozenset(
            each.address for each in neighbors if capabilities.can(each.router_id, Capability.FLOW_LABELS)
        )
        if able:
            sources[interface.id] = None if interface.network_type == "point-to-point" else able
    return sources
