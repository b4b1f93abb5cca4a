"""Labels, steering and the labelling of detours, on every plane that the kernel has."""

import contextlib
from collections.abc import Iterator, Mapping

from qosd.base.driver import Forwarding, LabelCounters, LabelHop, PacketCount, Plane
from qosd.linux import flowlabel, rpf_exemption
from qosd.linux.backups import backup_hops
from qosd.linux.fwmark_routes import FwmarkRoutes
from qosd.linux.mpls import Mpls
from qosd.linux.neighbors import NeighborCache, gateway_of
from qosd.linux.netlink import Channel
from qosd.linux.nexthops import Gateway
from qosd.linux.nftables import LABEL_TABLE, MPLS_TABLE, Nftables, frame_bytes
from qosd.linux.rpf import Hook
from qosd.linux.ruleset import NftSet, Ruleset
from qosd.linux.sources import named_sources, source_sets
from qosd.linux.steering import SteeringChains


class LabelForwarding:
    """Installs the label state of a Forwarding: nftables tables, fwmark routes, MPLS routes and aliases."""

    def __init__(self, channel: Channel, nftables: Nftables, neighbors: NeighborCache, seed: int) -> None:
        """Each router needs its own hash `seed`, or later routers could not split flows (polarisation)."""
        self._channel = channel
        self._nftables = nftables
        self._neighbors = neighbors
        self._seed = seed
        self._fwmarks = FwmarkRoutes(channel)
        self._steering = SteeringChains(self._fwmarks, seed)
        self._mpls = Mpls(channel, nftables, self._fwmarks)
        self._applied_for: object = None
        self._installed = Forwarding()
        self._counted_dscps: list[int] = []
        self._installed_labels: set[int] = set()
        self._refused: dict[int, str] = {}
        self.aliases: set[Gateway] = set()
        """These aliases have their neighbour entry and their label rule, so routes may use them."""
        self.watched_neighbors: set[Gateway] = set()
        """`apply` resolves the MAC addresses of these too."""
        self.rpf_hooks: frozenset[Hook] = frozenset()
        """`apply` lets packets from label sources pass the reverse-path filters at these hooks."""
        self.planes: frozenset[Plane] = frozenset()
        if nftables.available:
            self.planes = frozenset(("flowlabel", "mpls") if self._mpls.probe() else ("flowlabel",))

    def read_back(self) -> None:
        self._applied_for = None
        self._fwmarks.read_back()
        self._mpls.read_back()
        self._neighbors.read_back()

    def holds_all_of(self, wanted: Forwarding, up: frozenset[int]) -> bool:
        """Returns True if every label, steering rule and alias of `wanted` is known to be installed."""
        steering = iter(self._installed.steering)  # The rules that stay must keep their order.
        labelled = (hop for hop in backup_hops(wanted.detours, up) if hop.label is not None)
        return (
            self._applied_for is not None
            and wanted.labels.items() <= self._installed.labels.items()
            and all(rule in steering for rule in wanted.steering)
            and self.aliases.issuperset(map(gateway_of, labelled))
        )

    def switches_as(self, wanted: Forwarding) -> bool:
        return wanted.labels == self._installed.labels

    def steers_as(self, wanted: Forwarding) -> bool:
        return wanted.steering == self._installed.steering

    async def apply(
        self, wanted: Forwarding, names: Mapping[int, str], up: frozenset[int], aliases_in_use: set[Gateway]
    ) -> None:
        """Works make-before-break: adds the new state, switches in one transaction, and removes the old."""
        detour_hops = set(backup_hops(wanted.detours, up))
        detour_neighbors = {Gateway(hop.interface, hop.address) for hop in detour_hops}
        self._neighbors.track(
            named_sources(wanted.label_sources, up) | detour_neighbors | self.watched_neighbors
        )
        ready = self._neighbors.add_aliases(detour_hops) if self.planes else set()
        self.aliases &= ready
        aliases = ready | aliases_in_use
        sources = source_sets(wanted.label_sources, self._neighbors.macs)
        rpf = (self.rpf_hooks, set(wanted.label_sources)) if self.rpf_hooks else None
        dscps = _demand_dscps(wanted)
        inputs = wanted.labels, wanted.steering, dscps, sources, aliases, names, up, rpf
        if inputs != self._applied_for:  # Containers compare their members by identity first.
            self._applied_for = None
            self._fwmarks.add(self._label_hops(wanted), up)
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
            self._fwmarks.remove_unused()
            self._neighbors.keep_aliases(aliases)
            self._applied_for, self._counted_dscps = inputs, dscps
        self.aliases, self._installed = ready, wanted

    def take_refused(self) -> dict[int, str]:
        """Returns and clears the new labels and steering counters that were refused, with the reasons."""
        refused, self._refused = self._refused, {}
        return refused

    def read_traffic(self) -> LabelCounters:
        labels: dict[int, PacketCount] = {}
        for table in (LABEL_TABLE, MPLS_TABLE):
            for name, count in self._nftables.read_counters(table).items():
                label = int(name.rpartition("_")[2])
                packets, size = labels.get(label, (0, 0))
                labels[label] = PacketCount(packets + count.packets, size + frame_bytes(count))
        demands = {}
        for dscp in self._counted_dscps:
            with contextlib.suppress(OSError):  # Somebody has removed the table; it is about to be put back.
                counted = self._nftables.read_set(LABEL_TABLE, flowlabel.demand_set(dscp))
                demands[dscp] = {int.from_bytes(address): frame_bytes(count) for address, count in counted}
        return LabelCounters(labels, demands.pop(0, {}), demands)

    def _note_refused(self, wanted: Forwarding, common_error: str | None) -> None:
        hops = {branch.counter: branch.hop for steering in wanted.steering for branch in steering.branches}
        hops |= wanted.labels
        self._refused = {
            label: reason
            for label in hops.keys() - self._installed_labels
            if (reason := common_error or ((hop := hops[label]) and self._fwmarks.refusal(hop)))
        }
        self._installed_labels = hops.keys() - self._refused.keys()

    def _label_hops(self, wanted: Forwarding) -> Iterator[LabelHop]:
        if self.rpf_hooks:
            yield from map(rpf_exemption.reverse_hop, wanted.label_sources)
        yield from filter(None, wanted.labels.values())
        yield from (branch.hop for steering in wanted.steering for branch in steering.branches if branch.hop)

    def _ruleset(
        self, wanted: Forwarding, sources: dict[str, NftSet], aliases: set[Gateway]
    ) -> Ruleset | None:
        priority = rpf_exemption.label_priority(self.rpf_hooks)
        classifies = bool(wanted.steering or wanted.count_demands)
        ruleset = flowlabel.base_ruleset(sources, self._seed ^ 0xFFFFFFFF, priority, classifies=classifies)
        self._steering.add_to(ruleset, wanted.steering)
        # Without nftables, label sources alone must not cause an error.
        must_filter = self.planes and (wanted.label_sources or aliases)
        if not (must_filter or wanted.labels or wanted.steering or wanted.count_demands):
            return None
        flowlabel.add_labels(ruleset, wanted.labels, self._fwmarks)
        flowlabel.add_detours(ruleset, [alias.address for alias in aliases])
        rpf_exemption.add_exemption(ruleset, self.rpf_hooks, wanted.label_sources, self._fwmarks)
        flowlabel.add_demands(ruleset, _demand_dscps(wanted))
        return ruleset


def _demand_dscps(wanted: Forwarding) -> list[int]:
    return [0, *wanted.classes] if wanted.count_demands else []
