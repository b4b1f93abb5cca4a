"""Explicit paths as the router sees them: events in, labels and steering out."""

from collections.abc import Mapping
from typing import assert_never

from packets.lsa import LsaKey
from packets.path_messages import (
    PathAck,
    PathConfirm,
    PathMessage,
    PathNotice,
    PathRefresh,
    PathSetup,
    PathTeardown,
    Spider,
    SpiderReturn,
)
from qosd.base.driver import Forwarding, LabelCounters
from qosd.base.offers import LspOffer, RibInput
from qosd.base.token_bucket import TokenBucket
from qosd.config.settings import Settings
from qosd.context import Context
from qosd.lsp.balance.service import Balancing
from qosd.lsp.engineering import Engineering
from qosd.lsp.leases import Leases
from qosd.lsp.path_table import PathTable
from qosd.lsp.protection import Protection
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders
from qosd.lsp.te_database import TeDatabase
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.qos.link_state import LinkState
from qosd.qos.monitor import LinkMonitor
from qosd.qos.precomputation import Precomputation

_MESSAGES_PER_SECOND = 20_000


class ExplicitPaths:
    """Wires the parts of this package together, and offers their labels and steering to the RIB."""

    def __init__(self, context: Context, ospf: Ospf, monitor: LinkMonitor, rib: RibInput) -> None:
        self._context, self._ospf = context, ospf
        self._ted: TeDatabase | None = None
        self._precomputation = Precomputation(context, ospf, lambda: self.ted().available_graph({}, {}))
        self.signalling = Signalling(context, ospf, monitor, lambda: rib.offer_lsps(self._offer))
        self.spiders = Spiders(self.signalling)
        self.protection = Protection(self.signalling, self.spiders)
        self.path_table = PathTable(self.signalling, self.spiders, self.ted)
        self.engineering = Engineering(self.signalling, self.path_table, self.ted)
        self.balancing = Balancing(self.signalling, self.path_table, self.ted)
        self.leases = Leases(self.signalling, self.path_table)
        self._rate_limits: dict[Neighbor, TokenBucket] = {}

    @property
    def counting(self) -> bool:
        """The driver needs to read the label counters only while this is true."""
        return bool(self.signalling.lsps) or self._counts_demands

    @property
    def _counts_demands(self) -> bool:
        return self.engineering.settings.enabled or self.balancing.settings is not None

    def ted(self) -> TeDatabase:
        if self._ted is None:
            self._ted = TeDatabase(
                self._ospf.table, LinkState(self._ospf.table.topology), self._precomputation
            )
        return self._ted

    def configure(self, settings: Settings) -> None:
        self.path_table.configure(settings.paths)
        engineering = settings.engineering
        method = engineering.method if engineering and engineering.enabled else None
        self.engineering.configure(engineering if method == "xue" else None)
        self.balancing.configure(engineering if method == "balance" else None)
        self.leases.configure(settings.pre_resv)
        self.signalling.on_change()

    def shut_down(self) -> None:
        for name in list(self.path_table.paths):
            self.path_table.remove(name, "the router is stopping")
        for lsp in list(self.signalling.lsps.values()):
            if lsp.listener:
                self.signalling.close(lsp)

    def on_adjacency_change(self) -> None:
        self._rate_limits = {
            each: left for each, left in self._rate_limits.items() if each.exchanges_extensions
        }
        self.protection.on_adjacency_change()
        if self.signalling.lsps or self.balancing.areas:
            self.signalling.on_change()  # A neighbour may have a new address.

    def on_liveness(self, neighbor: Neighbor, alive: bool) -> None:
        (self.protection.neighbor_alive if alive else self.protection.neighbor_lost)(neighbor)
        if self.balancing.areas:
            self.signalling.on_change()

    def on_routes_change(self) -> None:
        self._precomputation.on_routes_change()
        self._ted = None
        self.path_table.on_routes_change()
        self.balancing.on_routes_change()

    def on_qos_lsa(self, key: LsaKey) -> None:
        self._precomputation.on_qos_lsa(key)
        self._ted = None
        self.balancing.on_qos_lsa(key)

    def count(self, traffic: LabelCounters) -> None:
        self.signalling.monitor.reservations.count(self._context.clock.now, traffic.labels)
        self.engineering.count(traffic.demands)
        self.balancing.count(traffic)

    def labels_refused(self, reasons: Mapping[int, str]) -> None:
        """Takes the new labels that the kernel refused. Call it before sending what waited for them."""
        self.signalling.labels_refused(reasons)
        for path in list(self.path_table.paths.values()):
            path.labels_refused(reasons)

    def receive(self, neighbor: Neighbor, message: PathMessage, arrived_at: float) -> None:
        if not neighbor.may_change_forwarding:
            self._context.log.counters["paths.not_adjacent"] += 1
            return
        if neighbor not in self._rate_limits:
            self._rate_limits[neighbor] = TokenBucket(
                self._context.clock, 1 / _MESSAGES_PER_SECOND, _MESSAGES_PER_SECOND
            )
        # Each LSP that a refresh names may need an answer.
        count = max(len(message.routes), 1) if isinstance(message, PathRefresh) else 1
        if not self._rate_limits[neighbor].take(count):
            self.signalling.drop_message(neighbor, f"it sends over {_MESSAGES_PER_SECOND:,} a second")
            return
        match message:
            case PathAck():
                self.signalling.sender.receive_ack(neighbor, message)
            case PathRefresh():
                self.signalling.receive_refresh(neighbor, message)
            case Spider():
                self.spiders.receive(neighbor, message, arrived_at)
            case SpiderReturn():
                self.spiders.receive_return(neighbor, message)
            case PathSetup() | PathConfirm() | PathNotice() | PathTeardown():
                self.signalling.receive(neighbor, message)
            case _:
                assert_never(message)

    def _offer(self) -> LspOffer:
        lsps, engineering = self.signalling.lsps.values(), self.engineering
        forwarding = Forwarding(
            labels={label: hop for lsp in lsps for label, hop in lsp.labels()} | self.balancing.labels(),
            steering=tuple(self.path_table.steering()),
            count_demands=self._counts_demands,
            path_backups=dict(filter(None, (each.backup_hop() for each in self.signalling.lsps.values()))),
        )
        return LspOffer(forwarding, (*engineering.steering(), *self.balancing.steering()))
