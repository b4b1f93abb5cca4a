"""The backup table: for each neighbour, a labelled detour that stands in for the link (son 2.5).

One entry serves every prefix and class behind the link, and a label gets past the neighbours that
would send a plain packet straight back. The routers on a detour learn it from its owner's QoS LSA.
"""

from collections.abc import Callable
from typing import NamedTuple

from packets.codepoints import Capability
from packets.qos_lsa import DetourTlv, Hop
from qosd.base.driver import DETOUR_LABELS, LabelHop
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.detection import Adjacency, FailureDetector

_MAX_HOPS = 128
_QUIET = 0.2
_LONGEST_WAIT_FOR_QUIET = 3.0
_TIME_TO_SPREAD = 0.3
_RETIREMENT = 2.0


class Backup(NamedTuple):
    label: int
    path: tuple[Hop, ...]


class BackupTable:
    """A detour is advertised a while before it is used and a while after, so its routers always know it."""

    def __init__(
        self, context: Context, ospf: Ospf, detector: FailureDetector, changed: Callable[[], None]
    ) -> None:
        self._context = context
        self._ospf, self._detector, self._changed = ospf, detector, changed
        self.entries: dict[Adjacency, Backup] = {}
        self._planned: dict[Adjacency, Backup] = {}
        self._retired: list[Backup] = []
        self._inputs: object = None
        self._capabilities: CapabilityTable | None = None
        self._latest = 0.0
        self._plan_timer = Timer(context.clock, self._plan)
        self._adopt_timer = Timer(context.clock, self._adopt)
        self._retire_timer = Timer(context.clock, self._retire)

    @property
    def busy(self) -> bool:
        return self._plan_timer.running or self._adopt_timer.running

    def on_topology_change(self, capabilities: CapabilityTable) -> None:
        """Plans the detours again once the topology has held still for a moment (son 2.9, step 2)."""
        self._capabilities, now = capabilities, self._context.clock.now
        inputs = (
            self._ospf.table,
            capabilities.flags,
            self._detector.adjacencies(),
            set(self._detector.failures),
        )
        clash = any(
            capabilities.detours.get(each.label, each.path) != each.path for each in self._planned.values()
        )
        if inputs != self._inputs or clash:
            self._inputs = inputs
            if not self._plan_timer.running:
                self._latest = now + _LONGEST_WAIT_FOR_QUIET
            quiet = _QUIET + self._context.clock.overload_backoff
            self._plan_timer.start(min(quiet, max(self._latest - now, 0.0)))

    def tlvs(self) -> list[DetourTlv]:
        """Returns the detours to advertise. One over a parallel link needs no label, and is left out."""
        backups = {*self._planned.values(), *self.entries.values(), *self._retired}
        ordered = sorted(backups, key=lambda each: each.label)
        return [DetourTlv(each.label, each.path) for each in ordered if len(each.path) > 2]

    def first_hops(self) -> dict[Adjacency, LabelHop]:
        addresses = self._addresses()
        hops = {adjacency: _hop(addresses, each.label, each.path) for adjacency, each in self.entries.items()}
        return {
            adjacency: hop
            for adjacency, hop in hops.items()
            if hop and (hop.interface, hop.address) not in self._detector.failures
        }

    def transit_labels(self, capabilities: CapabilityTable) -> dict[int, LabelHop]:
        """An entry outlives its next hop: without it the packet would be routed, and detoured again."""
        addresses = self._addresses()
        return {
            label: hop
            for label, rest in capabilities.crossing.items()
            if (hop := _hop(addresses, label, rest))
        }

    def _plan(self) -> None:
        capabilities, detector = self._capabilities, self._detector
        assert capabilities
        flags = Capability.RECOVERY | Capability.FLOW_LABELS
        adjacencies = detector.adjacencies() if capabilities.can(self._ospf.router_id, flags) else {}
        failed_ports = {port for port, _ in detector.failures if not self._is_lan(port)}
        old, self._planned = self._planned, {}
        for adjacency, router in sorted(adjacencies.items()):
            hops = capabilities.backup_path(
                router, detector.area_of(adjacency), flags, failed_ports | {adjacency[0]}
            )
            if hops and len(hops) <= _MAX_HOPS:
                self._planned[adjacency] = self._labelled(hops, old.get(adjacency), capabilities)
        if self._planned != old:
            self._adopt_timer.start(_TIME_TO_SPREAD + self._context.clock.overload_backoff)
            self._changed()

    def _adopt(self) -> None:
        self._retired += [
            each for adjacency, each in self.entries.items() if self._planned.get(adjacency) != each
        ]
        self.entries = dict(self._planned)
        self._retire_timer.start(_RETIREMENT)
        self._changed()

    def _retire(self) -> None:
        self._retired = []
        self._changed()

    def _addresses(self) -> dict[tuple[int, int], int]:
        return {(port, router): address for (port, address), router in self._detector.adjacencies().items()}

    def _is_lan(self, port: int) -> bool:
        return sum(each == port for each, _ in self._detector.adjacencies()) > 1

    def _labelled(self, path: tuple[Hop, ...], old: Backup | None, capabilities: CapabilityTable) -> Backup:
        if old and old.path == path and capabilities.detours.get(old.label, path) == path:
            return old
        taken = {each.label for each in self._planned.values()}
        for _ in range(100):
            label = self._context.random.choice(DETOUR_LABELS)
            if label not in taken and label not in capabilities.detours:
                break
        return Backup(label, path)


def _hop(addresses: dict[tuple[int, int], int], label: int, path: tuple[Hop, ...]) -> LabelHop | None:
    """The last hop but one removes the label, so the far end may be a stock router."""
    port = path[0].interface_id
    address = addresses.get((port, path[1].router))
    return LabelHop(port, address, label if len(path) > 2 else None) if address else None
