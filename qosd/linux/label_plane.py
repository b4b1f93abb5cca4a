"""Labels, steering and the labelling of detours, on every plane that the kernel has."""

import contextlib
from collections.abc import Iterator, Mapping

from qosd.base.driver import Forwarding, LabelCounters, LabelHop, PacketCount, Plane
from qosd.linux import flowlabel
from qosd.linux.exits import Exits
from qosd.linux.mpls import Mpls
from qosd.linux.neighbors import Neighbors
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import Gateway
from qosd.linux.nftables import LABEL_TABLE, MPLS_TABLE, Nftables, frame_bytes
from qosd.linux.ruleset import Elements, Ruleset
from qosd.linux.sources import named_sources, source_sets
from qosd.linux.steering import SteeringChains


class LabelPlane:
    def __init__(self, channel: Channel, nftables: Nftables, neighbors: Neighbors, seed: int) -> None:
        """Each router needs its own seed, or flows that one keeps together could never be split later."""
        self._channel = channel
        self._nftables = nftables
        self._neighbors = neighbors
        self._seed = seed
        self._exits = Exits(channel)
        self._steering = SteeringChains(self._exits, seed)
        self._mpls = Mpls(channel, nftables, self._exits)
        self._applied_for: object = None
        self._counting_demands = False
        self._in_force: set[int] = set()
        self._refused: dict[int, str] = {}
        self.aliases: set[Gateway] = set()
        """Those that a route may use: they have their neighbour entry and their label."""
        self.planes: frozenset[Plane] = frozenset()
        if nftables.available:
            self.planes = frozenset(("flowlabel", "mpls") if self._mpls.probe() else ("flowlabel",))

    def read_back(self) -> None:
        self._applied_for = None
        self._exits.read_back()
        self._mpls.read_back()
        self._neighbors.read_back()

    async def apply(
        self, wanted: Forwarding, names: Mapping[int, str], up: frozenset[int], aliases_in_use: set[Gateway]
    ) -> None:
        """Makes what is new, switches to it in one transaction, and then removes what is old."""
        detour_hops = {detour.hop for detour in wanted.detours.values() if detour.hop.interface in up}
        detour_neighbors = {Gateway(hop.interface, hop.address) for hop in detour_hops}
        self._neighbors.follow(named_sources(wanted.label_sources, up) | detour_neighbors)
        ready = self._neighbors.add_aliases(detour_hops) if self.planes else set()
        self.aliases &= ready
        aliases = ready | aliases_in_use
        sources = source_sets(wanted.label_sources, self._neighbors.macs)
        inputs = wanted.labels, wanted.steering, wanted.count_demands, sources, aliases, names, up
        if inputs != self._applied_for:  # Containers compare their members by identity first.
            self._applied_for = None
            self._exits.open(self._hops_with_exits(wanted), up)
            listening = {index: names[index] for index in wanted.label_sources.keys() & names.keys()}
            tables = {
                LABEL_TABLE: self._ruleset(wanted, sources, aliases),
                MPLS_TABLE: self._mpls.ruleset(
                    wanted.labels, listening if "mpls" in self.planes else {}, sources, up
                ),
            }
            earlier = len(self._channel.refusals)
            self._mpls.add_routes()
            mpls_refusal = next(iter(self._channel.refusals[earlier:]), None)
            try:
                await self._nftables.apply(tables)
            except OSError as error:
                self._channel.refusals.append(f"cannot install labels: {error}")
                self._note_refused(wanted, self._channel.refusals[-1])
                return
            self._note_refused(wanted, mpls_refusal)
            self._mpls.finish()
            self._exits.close_others()
            self._neighbors.keep_aliases(aliases)
            self._applied_for, self._counting_demands = inputs, wanted.count_demands
        self.aliases = ready

    def take_refused(self) -> dict[int, str]:
        """The new labels, and counters of steerings, that the kernel did not take; each with the reason."""
        refused, self._refused = self._refused, {}
        return refused

    def read_traffic(self) -> LabelCounters:
        labels: dict[int, PacketCount] = {}
        for table in (LABEL_TABLE, MPLS_TABLE):
            for name, tally in self._nftables.read_counters(table).items():
                label = int(name.rpartition("_")[2])
                packets, size = labels.get(label, (0, 0))
                labels[label] = PacketCount(packets + tally.packets, size + frame_bytes(tally))
        demands = {}
        if self._counting_demands:
            with contextlib.suppress(OSError):  # Somebody has removed the table; it is about to be put back.
                for address, tally in self._nftables.read_set(LABEL_TABLE, flowlabel.DEMANDS):
                    demands[int.from_bytes(address)] = frame_bytes(tally)
        return LabelCounters(labels, demands)

    def _note_refused(self, wanted: Forwarding, of_all: str | None) -> None:
        hops = {branch.counter: branch.hop for steering in wanted.steering for branch in steering.branches}
        hops |= wanted.labels
        self._refused = {
            label: reason
            for label in hops.keys() - self._in_force
            if (reason := of_all or ((hop := hops[label]) and self._exits.refusal(hop)))
        }
        self._in_force = hops.keys() - self._refused.keys()

    @staticmethod
    def _hops_with_exits(wanted: Forwarding) -> Iterator[LabelHop]:
        yield from filter(None, wanted.labels.values())
        yield from (branch.hop for steering in wanted.steering for branch in steering.branches if branch.hop)

    def _ruleset(
        self, wanted: Forwarding, sources: dict[str, Elements], aliases: set[Gateway]
    ) -> Ruleset | None:
        ruleset = flowlabel.skeleton(sources, self._seed ^ 0xFFFFFFFF)
        self._steering.add_to(ruleset, wanted.steering)
        # Without nftables, having neighbours that could send labels is no fault yet.
        on_guard = self.planes and (wanted.label_sources or aliases)
        if not (on_guard or wanted.labels or wanted.steering or wanted.count_demands):
            return None
        flowlabel.add_labels(ruleset, wanted.labels, self._exits)
        flowlabel.add_detours(ruleset, [alias.address for alias in aliases])
        if wanted.count_demands:
            flowlabel.add_demands(ruleset)
        return ruleset
