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
from qosd.ospf.instance import Ospf
from qosd.recovery.roster import Roster
from qosd.recovery.watch import Watch, Way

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

    def __init__(self, ospf: Ospf, watch: Watch, changed: Callable[[], None]) -> None:
        self._ospf, self._watch, self._changed = ospf, watch, changed
        self.entries: dict[Way, Backup] = {}
        self._planned: dict[Way, Backup] = {}
        self._retired: list[Backup] = []
        self._basis: object = None
        self._roster: Roster | None = None
        self._latest = 0.0
        self._plan_timer = Timer(ospf.clock, self._plan)
        self._adopt_timer = Timer(ospf.clock, self._adopt)
        self._retire_timer = Timer(ospf.clock, self._retire)

    @property
    def busy(self) -> bool:
        return self._plan_timer.running or self._adopt_timer.running

    def follow(self, roster: Roster) -> None:
        """Step 2 of son 2.9, once the topology has held still for a moment."""
        self._roster, now = roster, self._ospf.clock.now
        basis = self._ospf.table, roster.flags, self._watch.ways(), set(self._watch.failures)
        clash = any(roster.detours.get(each.label, each.path) != each.path for each in self._planned.values())
        if basis != self._basis or clash:
            self._basis = basis
            if not self._plan_timer.running:
                self._latest = now + _LONGEST_WAIT_FOR_QUIET
            quiet = _QUIET + self._ospf.clock.overload_backoff
            self._plan_timer.start(min(quiet, max(self._latest - now, 0.0)))

    def tlvs(self) -> list[DetourTlv]:
        """A detour over a parallel link needs nobody's help."""
        backups = {*self._planned.values(), *self.entries.values(), *self._retired}
        ordered = sorted(backups, key=lambda each: each.label)
        return [DetourTlv(each.label, each.path) for each in ordered if len(each.path) > 2]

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
        addresses = self._addresses()
        return {
            label: hop for label, rest in roster.crossing.items() if (hop := _hop(addresses, label, rest))
        }

    def _plan(self) -> None:
        roster, watch = self._roster, self._watch
        assert roster
        flags = Capability.RECOVERY | Capability.FLOW_LABELS
        ways = watch.ways() if roster.can(self._ospf.router_id, flags) else {}
        failed_ports = {port for port, _ in watch.failures if not self._is_lan(port)}
        old, self._planned = self._planned, {}
        for way, router in sorted(ways.items()):
            hops = roster.way_round(router, watch.area_of(way), flags, failed_ports | {way[0]})
            if hops and len(hops) <= _MAX_HOPS:
                self._planned[way] = self._labelled(hops, old.get(way), roster)
        if self._planned != old:
            self._adopt_timer.start(_TIME_TO_SPREAD + self._ospf.clock.overload_backoff)
            self._changed()

    def _adopt(self) -> None:
        self._retired += [each for way, each in self.entries.items() if self._planned.get(way) != each]
        self.entries = dict(self._planned)
        self._retire_timer.start(_RETIREMENT)
        self._changed()

    def _retire(self) -> None:
        self._retired = []
        self._changed()

    def _addresses(self) -> dict[tuple[int, int], int]:
        return {(port, router): address for (port, address), router in self._watch.ways().items()}

    def _is_lan(self, port: int) -> bool:
        return sum(each == port for each, _ in self._watch.ways()) > 1

    def _labelled(self, path: tuple[Hop, ...], old: Backup | None, roster: Roster) -> Backup:
        if old and old.path == path and roster.detours.get(old.label, path) == path:
            return old
        taken = {each.label for each in self._planned.values()}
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
