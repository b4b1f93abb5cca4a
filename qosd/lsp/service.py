"""Explicit paths as the router sees them: events in, labels and steering out."""

from collections.abc import Mapping

from packets.path_messages import PathAck, PathMessage, PathRefresh, Spider, SpiderReturn
from qosd.base.driver import Forwarding, LabelCounters
from qosd.base.offers import LspOffer, RibInput
from qosd.base.token_bucket import TokenBucket
from qosd.config.settings import Settings
from qosd.context import Context
from qosd.lsp.area import Area
from qosd.lsp.directory import Directory
from qosd.lsp.engineering import Engineering
from qosd.lsp.leases import Leases
from qosd.lsp.protection import Protection
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.qos.link_state import LinkState
from qosd.qos.monitor import LinkMonitor

_MESSAGES_A_SECOND = 20_000


class ExplicitPaths:
    def __init__(self, context: Context, ospf: Ospf, monitor: LinkMonitor, rib: RibInput) -> None:
        self._context, self._ospf = context, ospf
        self._area: Area | None = None
        self.signalling = Signalling(context, ospf, monitor, lambda: rib.offer_lsps(self._offer))
        self.spiders = Spiders(self.signalling)
        self.protection = Protection(self.signalling, self.spiders)
        self.directory = Directory(self.signalling, self.spiders, self.area)
        self.engineering = Engineering(self.signalling, self.directory, self.area)
        self.leases = Leases(self.signalling, self.directory)
        self._allowances: dict[Neighbor, TokenBucket] = {}

    @property
    def counting(self) -> bool:
        """Whether the label plane's counters are worth reading."""
        return bool(self.signalling.segments) or self.engineering.settings.enabled

    def area(self) -> Area:
        if self._area is None:
            self._area = Area(self._ospf.table, LinkState(self._ospf.table.topology))
        return self._area

    def configure(self, settings: Settings) -> None:
        self.directory.configure(settings.paths)
        self.engineering.configure(settings.engineering)
        self.leases.configure(settings.pre_resv)
        self.signalling.on_change()

    def shut_down(self) -> None:
        for name in list(self.directory.paths):
            self.directory.remove(name, "the router is stopping")
        for segment in list(self.signalling.segments.values()):
            if segment.listener:
                self.signalling.close(segment)

    def on_adjacency_change(self) -> None:
        self._allowances = {
            each: left for each, left in self._allowances.items() if each.exchanges_extensions
        }
        self.protection.on_adjacency_change()
        if self.signalling.segments:
            self.signalling.on_change()  # A neighbour may have a new address.

    def on_routes_change(self) -> None:
        self._area = None
        self.directory.follow_routes()

    def on_qos_lsa(self) -> None:
        self._area = None

    def count(self, traffic: LabelCounters) -> None:
        self.signalling.monitor.reservations.count(self._context.clock.now, traffic.labels)
        self.engineering.count(traffic.demands)

    def labels_refused(self, reasons: Mapping[int, str]) -> None:
        """The kernel would not take these new labels. Call it before anything that waited for them."""
        self.signalling.labels_refused(reasons)
        for path in list(self.directory.paths.values()):
            path.labels_refused(reasons)

    def receive(self, neighbor: Neighbor, message: PathMessage, arrived_at: float) -> None:
        if not neighbor.may_change_forwarding:
            self._context.log.counters["paths.not_adjacent"] += 1
            return
        if neighbor not in self._allowances:
            self._allowances[neighbor] = TokenBucket(
                self._context.clock, 1 / _MESSAGES_A_SECOND, _MESSAGES_A_SECOND
            )
        # Each route that a refresh names may need an answer.
        count = max(len(message.routes), 1) if isinstance(message, PathRefresh) else 1
        if not self._allowances[neighbor].take(count):
            self.signalling.refuse(neighbor, f"it sends over {_MESSAGES_A_SECOND:,} a second")
            return
        match message:
            case PathAck():
                self.signalling.courier.receive_ack(neighbor, message)
            case PathRefresh():
                self.signalling.receive_refresh(neighbor, message)
            case Spider():
                self.spiders.receive(neighbor, message, arrived_at)
            case SpiderReturn():
                self.spiders.receive_return(neighbor, message)
            case _:
                self.signalling.receive(neighbor, message)

    def _offer(self) -> LspOffer:
        segments, engineering = self.signalling.segments.values(), self.engineering
        forwarding = Forwarding(
            labels={label: hop for segment in segments for label, hop in segment.labels()},
            steering=tuple(self.directory.steering()),
            count_demands=engineering.settings.enabled,
        )
        return LspOffer(forwarding, tuple(engineering.steering()))
