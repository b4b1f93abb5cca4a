"""The backup table (son 2.5): labelled paths round each link, and round the router behind it.

One entry serves every prefix and class that has its next hop and merge point. A label gets past the routers
that would send a plain packet straight back, and they learn it from its owner's QoS LSA.
"""

from collections.abc import Callable, Container
from typing import NamedTuple

from packets.qos_lsa import DetourTlv, Hop
from qosd.base.driver import DETOUR_LABELS, Detour, LabelHop
from qosd.base.offers import RibInput, Tables
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.recovery.backup_paths import CARRIES_LABELS, COUNTED_HOPS, BackupPath, BackupPaths
from qosd.recovery.capabilities import CapabilityTable
from qosd.recovery.detection import Adjacency, FailureDetector, adjacency_of

_QUIET = 0.2
_LONGEST_WAIT_FOR_QUIET = 3.0
_TIME_TO_SPREAD = 0.3
_RETIREMENT = 2.0

BackupKey = tuple[Adjacency, int]
"""The protected next hop, and the merge point or 0 for link protection."""

SECONDARY = -1
"""In place of a merge point, it names the detour that takes over when a second failure breaks the first."""


class Backup(NamedTuple):
    label: int
    path: tuple[Hop, ...]
    whole: tuple[Hop, ...]
    within_hop_limit: bool
    first_hop: LabelHop


class BackupTable:
    """A backup is advertised a while before it is used and a while after, so its routers always know it."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        rib: RibInput,
        detector: FailureDetector,
        changed: Callable[[], None],
    ) -> None:
        self._context, self._ospf, self._rib = context, ospf, rib
        self._detector, self._changed = detector, changed
        self.entries: dict[BackupKey, Backup] = {}
        self._planned: dict[BackupKey, Backup] = {}
        self._retired: list[Backup] = []
        self._bypasses: set[BackupKey] = set()
        """The bypasses that routes have asked for since the last change of topology."""
        self._inputs: object = None
        self._routes: object = None
        self._capabilities = CapabilityTable(ospf.table)
        self._random = context.own_random("labels")
        self._latest = 0.0
        self._plan_timer = Timer(context.clock, self._plan)
        self._adopt_timer = Timer(context.clock, self._adopt)
        self._retire_timer = Timer(context.clock, self._retire)

    @property
    def busy(self) -> bool:
        return self._plan_timer.running or self._adopt_timer.running

    def on_topology_change(self, capabilities: CapabilityTable) -> None:
        """Plans the backups again once the topology has held still for a moment (son 2.9, step 2)."""
        self._capabilities, detector, clock = capabilities, self._detector, self._context.clock
        inputs = (
            self._ospf.table,
            capabilities.flags,
            capabilities.risk_groups,
            detector.adjacencies(),
            set(detector.failures),
        )
        routes_before, self._routes = self._routes, self._rib.computed
        if inputs != self._inputs:
            self._inputs, self._bypasses = inputs, set()
        elif all(map(self._owns_label, self._planned.values())) and (
            self._routes is routes_before or not self._lacks_a_bypass()
        ):
            return
        if not self._plan_timer.running:
            self._latest = clock.now + _LONGEST_WAIT_FOR_QUIET
        self._plan_timer.start(min(_QUIET + clock.overload_backoff, max(self._latest - clock.now, 0.0)))

    def tlvs(self) -> list[DetourTlv]:
        """Returns the backups to advertise. One of a single hop needs no label, and is left out."""
        backups = {
            (each.label, each.path)
            for each in (*self._planned.values(), *self.entries.values(), *self._retired)
        }
        return [DetourTlv(*each) for each in sorted(backups, key=lambda each: each[0]) if len(each[1]) > 2]

    def usable(self, down: Container[Adjacency]) -> dict[BackupKey, Backup]:
        """Returns the backups of which no link or router is known to be down.

        A secondary detour also stands in for a first one that is broken.
        """
        adjacencies, links = self._detector.adjacencies(), self._capabilities.links
        dead = self._detector.dead_routers()
        intact = {
            key: each
            for key, each in self.entries.items()
            if (each.first_hop.interface, each.first_hop.address) in adjacencies
            and (each.first_hop.interface, each.first_hop.address) not in down
            and links.has_path(each.whole)
            and dead.isdisjoint(hop.router for hop in each.whole[1:-1])
        }
        return {(key[0], 0): each for key, each in intact.items() if key[1] == SECONDARY} | intact

    def detours(self, down: Container[Adjacency]) -> dict[Adjacency, Detour]:
        hops: dict[Adjacency, dict[int, LabelHop]] = {}
        for (adjacency, merge_point), each in self.usable(down).items():
            hops.setdefault(adjacency, {})[merge_point] = each.first_hop
        return {
            key: Detour(each.pop(0, None), key in down, each, each.pop(SECONDARY, None))
            for key, each in hops.items()
        }

    def transit_labels(self, gone: Container[Adjacency]) -> dict[int, LabelHop]:
        """Returns the labels of other routers' backups that cross this router.

        A label still leads to a neighbour that is only suspected, or two backups could pass a packet to and
        fro. Once OSPF has lost the neighbour, the label comes off here and the packet is routed.
        """
        addresses = _addresses(
            {key: each for key, each in self._detector.adjacencies().items() if key not in gone}
        )
        return {
            label: hop
            for label, (path, position) in self._capabilities.crossing.items()
            if (hop := _hop(addresses, label, path, position))
        }

    def _lacks_a_bypass(self) -> bool:
        """A class can move to new next hops without any change of topology."""
        return not (self._plan_timer.running or _bypasses_for(self._rib.computed) <= self._bypasses)

    def _plan(self) -> None:
        capabilities, detector = self._capabilities, self._detector
        adjacencies = detector.adjacencies() if capabilities.can(self._ospf.router_id, CARRIES_LABELS) else {}
        ports = [port for port, _ in adjacencies]
        search = BackupPaths(
            capabilities.table,
            capabilities,
            {port for port, _ in detector.failures if ports.count(port) == 1},
        )
        self._bypasses |= _bypasses_for(self._rib.computed) | _bypasses_for(self._rib.installed)
        old, self._planned, in_use = self._planned, {}, self.usable(detector.failures)
        addresses = _addresses(adjacencies)

        def add(key: BackupKey, path: BackupPath | None) -> None:
            if path and (first_hop := _hop(addresses, label := self._label_for(path, old), path.hops)):
                self._planned[key] = Backup(label, *path, first_hop)

        for key in sorted({(each, 0) for each in adjacencies} | self._bypasses):
            adjacency, merge_point = key
            if adjacency in detector.failures and key in in_use and in_use[key].path == in_use[key].whole:
                self._planned[key] = in_use[key]
            elif adjacency in adjacencies:
                area_id, port = detector.area_of(adjacency), adjacency[0]
                add(key, path := search.find(area_id, port, adjacencies[adjacency], merge_point))
                if path and not merge_point:
                    add((adjacency, SECONDARY), search.find_secondary(area_id, port, path))
        if self._planned != old:
            self._adopt_timer.start(
                _TIME_TO_SPREAD + self._longest_delay(self._planned) + self._context.clock.overload_backoff
            )
            self._changed()

    def _adopt(self) -> None:
        self._retired += [each for key, each in self.entries.items() if self._planned.get(key) != each]
        self._retire_timer.start(_RETIREMENT + self._longest_delay(self.entries))
        self.entries = dict(self._planned)
        self._changed()

    def _retire(self) -> None:
        if self._retired:
            self._retired = []
            self._changed()

    def _longest_delay(self, backups: dict[BackupKey, Backup]) -> float:
        return max((self._capabilities.delay(each.path) for each in backups.values()), default=0.0)

    def _owns_label(self, backup: Backup) -> bool:
        return self._capabilities.detours.get(backup.label, backup.path) == backup.path

    def _label_for(self, path: BackupPath, old: dict[BackupKey, Backup]) -> int:
        """Backups with the same path share their label, and a path keeps the one that it has."""
        known = (*self._planned.values(), *old.values())
        for each in known:
            if each.path == path.hops and self._owns_label(each):
                return each.label
        taken = {each.label for each in known}
        for _ in range(100):
            label = self._random.choice(DETOUR_LABELS)
            if label not in taken and label not in self._capabilities.detours:
                break
        return label


def _addresses(adjacencies: dict[Adjacency, int]) -> dict[tuple[int, int], int]:
    """Returns the neighbours' addresses by interface and router ID."""
    return {(port, router): address for (port, address), router in adjacencies.items()}


def _bypasses_for(tables: Tables) -> set[BackupKey]:
    routes = {next_hops for table in tables.values() for next_hops in table.values()}
    return {
        (adjacency_of(hop), hop.merge_point) for next_hops in routes for hop in next_hops if hop.merge_point
    }


def _hop(
    addresses: dict[tuple[int, int], int], label: int, path: tuple[Hop, ...], position: int = 0
) -> LabelHop | None:
    """The last hop but one removes the label, so the far end may be a stock router."""
    port = path[position].interface_id
    address = addresses.get((port, path[position + 1].router))
    onward = label if position + 2 < len(path) else None
    return LabelHop(port, address, onward, keeps_hop_limit=position >= COUNTED_HOPS) if address else None
