"""One OSPFv3 router: owns its areas and interfaces, and schedules what follows from a change."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from operator import attrgetter
from typing import Any

from packets.codepoints import BACKBONE, LsType, Options, PacketType, Scope
from packets.lsa import LsaKey
from qosd.base.driver import Incoming, PersistentState
from qosd.base.schema import DottedId
from qosd.base.timers import Timer
from qosd.base.token_bucket import Throttle
from qosd.config.ospf import AreaSettings
from qosd.config.settings import Settings
from qosd.context import Context
from qosd.ospf.ageing import Ageing
from qosd.ospf.area import Area
from qosd.ospf.authentication import KeyChain
from qosd.ospf.interface import Interface
from qosd.ospf.lsdb import Lsdb
from qosd.ospf.lsdb_limit import LsdbLimit
from qosd.ospf.misconfiguration import Misconfigurations
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.origination import Originator
from qosd.ospf.own_lsas import own_lsas
from qosd.ospf.reception import receive
from qosd.ospf.redistribution import Redistribution
from qosd.ospf.restart import GracefulRestart
from qosd.ospf.routing import RoutingTable
from qosd.ospf.states import InterfaceEvent, InterfaceState, NeighborState
from qosd.ospf.summaries import SummaryOriginator
from qosd.ospf.virtual_link import VirtualLink, as_interface
from qosd.ospf.withdrawals import Withdrawals

_STARTUP_HOLD = 0.5
_MAX_STARTUP_HOLD = 5.0
_HOLD_AFTER_A_RESTART = 0.01  # Adjacencies over equally fast links come up within this time.
_SPF_BURST = 8
_SPF_INTERVAL = 0.05
_SPF_INTERVAL_PER_ROUTER = 0.0025  # So that churn takes the same share of a CPU in a larger area.
_MAX_SPF_INTERVAL = 1.0
_INTERVAL_PER_EXTERNAL = 0.00003
# A change of one of these settings resets an interface's adjacencies.
_reset_key = attrgetter("passive", "type", "instance", "priority", "hello", "dead_interval")

PacketHandler = Callable[[Neighbor, Any, float], None]
"""Takes the sender, the message and its time of arrival."""

_GRAPH_TYPES = (
    LsType.ROUTER,
    LsType.NETWORK,
    LsType.INTRA_AREA_PREFIX,
    LsType.INTER_AREA_PREFIX,
    LsType.INTER_AREA_ROUTER,
)


class Ospf:
    """One OSPFv3 instance. The extensions hear from it through the handlers that they register."""

    def __init__(self, context: Context, memory: PersistentState, *, q_bit: bool) -> None:
        self._context, clock = context, context.clock
        self.router_id = context.router_id
        self.options = Options.V6 | Options.R | (Options.Q if q_bit else 0)
        """Each area adds its own options to these."""
        self.adjacency_handlers: list[Callable[[], None]] = []
        """They are called after a change of an interface, a neighbour or the settings."""
        self.route_handlers: list[Callable[[], None]] = []
        """They are called after each SPF run."""
        self.packet_handlers: dict[PacketType, PacketHandler] = {}
        """An extension packet whose type has no handler is dropped."""
        self.areas: dict[int, Area] = {}
        self.interfaces: dict[str, Interface] = {}
        self.virtual_links: dict[tuple[int, int], VirtualLink] = {}
        """The key is the transit area and the other end's router ID."""
        self.as_lsdb = Lsdb(Scope.AS)
        self.shares_lsas = False
        """If True, the routers of this process share decoded LSAs, so each is decoded only once."""
        self.key_chain = KeyChain(context, memory.sequence)
        self.lsdb_limit = LsdbLimit(context, self)
        self.originator = Originator(context, self)
        self.ageing = Ageing(context, self)
        self.restart = GracefulRestart(context, self, memory.grace)
        self.misconfigurations = Misconfigurations(context, self)
        self.summaries = SummaryOriginator(self)
        self.redistribution = Redistribution(context, self)
        self._scopes: dict[Lsdb, list[Interface]] = {}
        self._by_index: dict[int, Interface] = {}
        self._origination_timer = Timer(clock, self._originate_own_lsas)
        self._spf = Throttle(clock, self._compute_routes, _SPF_BURST, _SPF_INTERVAL)
        self.hold_timer = Timer(clock, self._resume)
        self._starting, self._started_at = True, clock.now
        self._external_spf = Throttle(clock, self._spf.request, 1, _SPF_INTERVAL)
        self.lsa_handlers: dict[int, Callable[[LsaKey], None]] = {
            **dict.fromkeys(_GRAPH_TYPES, lambda _: self._spf.request()),
            **dict.fromkeys((LsType.AS_EXTERNAL, LsType.NSSA), lambda _: self._external_spf.request()),
            LsType.LINK: lambda _: self._origination_timer.fire_within(0),
        }
        """A changed LSA goes to its type's handler (RFC 5340 4.5.3). Other types are only flooded."""
        self.configure(context.settings)
        self.withdrawals = Withdrawals()
        self.table: RoutingTable = RoutingTable(self)

    @property
    def is_abr(self) -> bool:
        return len(self.areas) > 1 and sum(area.active for area in self.areas.values()) > 1

    def configure(self, settings: Settings) -> None:
        """An interface keeps its adjacencies unless a setting that they rest on changed."""
        before = self.all_interfaces()
        areas = self._wanted_areas()
        for area in self.areas.values():
            if areas.get(area.id) is not area:
                self._withdraw(area.lsdb)
        if not any(area.external_routing for area in areas.values()):
            self._withdraw(self.as_lsdb)
            self.as_lsdb = Lsdb(Scope.AS)
        self.areas = areas
        self._configure_interfaces()
        kept = self.all_interfaces()
        for interface in (each for each in before if each not in kept):
            _close(interface, "its settings changed")
        self.key_chain.configure(settings.keys)
        for interface in self.all_interfaces():
            interface.authenticator.key_ids = self.key_chain.ids(interface.settings.keys)
        for neighbor in self.all_neighbors():
            neighbor.steady_hello = None
        self.redistribution.on_settings_change()
        self.on_local_change()

    def shut_down(self) -> None:
        for lsdb in self.lsdbs():
            self._withdraw(lsdb)
        for interface in self.all_interfaces():
            _close(interface, "shutting down")

    def receive(self, incoming: Incoming) -> None:
        if interface := self._by_index.get(incoming.interface):
            receive(interface, incoming)

    def count_packet(self, direction: str, kind: PacketType, size: int) -> None:
        packets, octets = _counter_names(direction, kind)
        self._context.log.counters[packets] += 1
        self._context.log.counters[octets] += size

    def interface_with(self, interface_id: int) -> Interface | None:
        return self._by_index.get(interface_id)

    def all_interfaces(self) -> list[Interface]:
        return [*self.interfaces.values(), *self.virtual_links.values()]

    def neighbors(self) -> Iterator[Neighbor]:
        """Yields the neighbours on physical links. `all_neighbors` includes those on virtual links."""
        for interface in self.interfaces.values():
            yield from interface.neighbors.values()

    def all_neighbors(self) -> list[Neighbor]:
        return [each for interface in self.all_interfaces() for each in interface.neighbors.values()]

    def lsdbs(self) -> list[Lsdb]:
        links = (each.lsdb for each in self.all_interfaces())
        return [*(area.lsdb for area in self.areas.values()), self.as_lsdb, *links]

    def interfaces_of(self, lsdb: Lsdb) -> Iterable[Interface]:
        """Returns the interfaces in the LSDB's flooding scope (RFC 5340 4.5.2)."""
        if lsdb in self._scopes:
            return self._scopes[lsdb]
        return [each for each in self.all_interfaces() if each.lsdb is lsdb]

    def exchanging(self) -> bool:
        return any(NeighborState.EXCHANGE <= each.state < NeighborState.FULL for each in self.all_neighbors())

    @property
    def computing(self) -> bool:
        timers = self._origination_timer.running or self.hold_timer.running
        return timers or self._spf.pending or self._external_spf.pending

    def busy(self) -> bool:
        """Returns True while a topology change is still being originated, flooded or computed."""
        return (
            self.computing
            or self.originator.pending
            or self.redistribution.busy
            or self.restart.in_progress
            or any(
                NeighborState.EXSTART <= each.state < NeighborState.FULL
                or any(key[0] != LsType.QOS for key in each.retransmissions)
                for each in self.all_neighbors()
            )
        )

    def hold_origination_and_spf(self, seconds: float) -> None:
        """Suspends origination and SPF, to leave the area's CPUs to more urgent work."""
        if not self.hold_timer.running:
            self.hold_timer.start(seconds)

    def on_local_change(self) -> None:
        """Schedules origination and SPF after a change of an interface, an address or a neighbour."""
        self._by_index = {each.id: each for each in self.interfaces.values()}
        self._origination_timer.fire_within(0)

    def announce_local_change(self) -> None:
        """Originates our LSAs now, if that is due, ahead of the timers that were queued before it."""
        if self._origination_timer.running:
            self._origination_timer.stop()
            self._originate_own_lsas()

    def _wanted_areas(self) -> dict[int, Area]:
        settings = self._context.settings
        ids = {each.area for each in settings.interfaces} | ({BACKBONE} if settings.virtual_links else set())
        given = {int(each.id): each for each in settings.areas}
        areas = {}
        for area_id in sorted(map(int, ids or {BACKBONE})):
            wanted, area = given.get(area_id) or AreaSettings(id=DottedId(area_id)), self.areas.get(area_id)
            areas[area_id] = area if area and area.settings.type == wanted.type else Area(self, wanted)
            areas[area_id].settings = wanted
        return areas

    def _configure_interfaces(self) -> None:
        old, self.interfaces = self.interfaces, {}
        for wanted in self._context.settings.interfaces:
            interface, area = old.get(wanted.name), self.areas[wanted.area]
            if not (
                interface and interface.area is area and _reset_key(interface.settings) == _reset_key(wanted)
            ):
                interface = Interface(self._context, self, wanted, area)
            interface.settings = wanted
            self.interfaces[wanted.name] = interface
        old_links, self.virtual_links = self.virtual_links, {}
        for each in self._context.settings.virtual_links:
            ends, wanted, transit = (each.area, each.router_id), as_interface(each), self.areas[each.area]
            link = old_links.get(ends)
            if not (link and link.transit is transit and _reset_key(link.settings) == _reset_key(wanted)):
                link = VirtualLink(self._context, self, each, self.areas[BACKBONE], transit)
            link.settings = wanted
            self.virtual_links[ends] = link
        for area in self.areas.values():
            area.interfaces = [each for each in self.all_interfaces() if each.area is area]
        self._scopes = {area.lsdb: area.interfaces for area in self.areas.values()}
        self._scopes[self.as_lsdb] = [each for each in self.interfaces.values() if each.external_routing]

    def _withdraw(self, lsdb: Lsdb) -> None:
        self.originator.flush_all(lsdb)
        for interface in self.interfaces_of(lsdb):
            interface.flood_queue.send_all()

    def _originate_own_lsas(self) -> None:
        self.redistribution.on_interface_change()
        self.originator.publish("ospf", own_lsas(self))
        for handler in self.adjacency_handlers:
            handler()
        if not self._starting:
            self.originator.send_now()
        self._spf.request()
        if self._starting and self._by_index.keys() - {0}:
            self._await_first_adjacencies()

    def _await_first_adjacencies(self) -> None:
        """Holds origination at start-up, so the first Router-LSA lists all point-to-point neighbours."""
        links = [each for each in self.interfaces.values() if each.state is InterfaceState.POINT_TO_POINT]
        if (
            all(each.adjacent() for each in links)
            or self._context.clock.now > self._started_at + _MAX_STARTUP_HOLD
        ):
            self._starting = False
            self.hold_timer.start(0)
        elif (
            self.originator.found_old_router_lsa
            and not self.restart.in_progress
            and any(each.adjacent() for each in links)
        ):
            # That LSA now draws traffic to a router that has no routes yet.
            self.hold_timer.fire_within(_HOLD_AFTER_A_RESTART)
        else:
            self.hold_timer.start(_STARTUP_HOLD + self._context.clock.overload_backoff)

    def _resume(self) -> None:
        if self._starting and self._context.clock.overload_backoff:
            self._await_first_adjacencies()
            return
        self._starting = False
        self.originator.resume()
        self._spf.request()

    def _compute_routes(self) -> None:
        if self._origination_timer.running:
            return  # Our own LSAs are out of date, and their origination will ask for SPF again.
        if self.hold_timer.running:
            return
        self._context.log.counters["ospf.spf_runs"] += 1
        table = self.table = RoutingTable(self, self.table)
        self.withdrawals = Withdrawals()
        interval = _SPF_INTERVAL_PER_ROUTER * len(table.topology.router_ids)
        self._spf.bucket.interval = min(max(interval, _SPF_INTERVAL), _MAX_SPF_INTERVAL)
        self._external_spf.bucket.interval = _SPF_INTERVAL + _INTERVAL_PER_EXTERNAL * len(self.as_lsdb)
        for link in self.virtual_links.values():
            link.on_routes_change(table)
        self.summaries.on_routes_change(table)
        self.redistribution.on_routes_change(table)
        self.restart.on_routes_change()
        for handler in self.route_handlers:
            handler()
        self.misconfigurations.on_routes_change()


@cache
def _counter_names(direction: str, kind: PacketType) -> tuple[str, str]:
    return f"{direction}.{kind.name.lower()}.packets", f"{direction}.{kind.name.lower()}.bytes"


def _close(interface: Interface, reason: str) -> None:
    if interface.is_active:
        interface.hellos.send_empty()
    interface.handle(InterfaceEvent.DOWN, reason)
