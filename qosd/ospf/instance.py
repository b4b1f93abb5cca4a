"""One OSPFv3 router in one area: checks each packet, hands it on, and schedules what follows."""

import random
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

from packets.addresses import format_address, format_id
from packets.codepoints import ALL_D_ROUTERS, ALL_SPF_ROUTERS, LsType, Options, PacketType, Scope
from packets.errors import MalformedPacket
from packets.extensions import Extension
from packets.messages import DatabaseDescription, Hello, LinkStateAck, LinkStateRequest, LinkStateUpdate
from packets.packet import Message, Packet, checksum_ok
from qosd.journal import Journal
from qosd.ospf.ageing import Ageing
from qosd.ospf.database import Database
from qosd.ospf.flooding import receive_ack, receive_update
from qosd.ospf.hello import receive_hello
from qosd.ospf.interface import Interface
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.origination import Originator
from qosd.ospf.own_lsas import own_lsas
from qosd.ospf.requests import receive_request
from qosd.ospf.routing import RoutingTable
from qosd.ospf.states import InterfaceEvent, NeighborState
from qosd.ports import Incoming, Outgoing
from qosd.settings import InterfaceSettings, Settings
from qosd.timers import Clock, Throttle, Timer

_SPF_BURST = 8
_SPF_INTERVAL = 0.05
_SPF_INTERVAL_PER_ROUTER = 0.0025  # So that churn takes the same share of a CPU in a larger area.
_LONGEST_SPF_INTERVAL = 1.0
_LINK_LOCAL_BITS = 0xFE80 >> 6


class Hooks(NamedTuple):
    """How the extensions hear from OSPF."""

    links_changed: Callable[[], None]
    routes_changed: Callable[[], None]
    qos_lsas_changed: Callable[[], None]
    extension_received: Callable[[Neighbor, Extension, float], None]


class Ospf:
    options = Options.V6 | Options.E | Options.R | Options.Q

    def __init__(
        self, router_id: int, clock: Clock, journal: Journal, rng: random.Random, hooks: Hooks
    ) -> None:
        self.router_id = router_id
        self.clock = clock
        self.journal = journal
        self.random = rng
        self.min_ls_arrival = 0.0
        self.outbox: list[Outgoing] = []
        self.interfaces: dict[str, Interface] = {}
        self.area_database = Database(Scope.AREA)
        self.as_database = Database(Scope.AS)
        self.originator = Originator(self)
        self.ageing = Ageing(self)
        self.table: RoutingTable = RoutingTable(self)
        self._hooks = hooks
        self._by_index: dict[int, Interface] = {}
        self._describe_timer = Timer(clock, self._describe_self)
        self._spf = Throttle(clock, self._compute_routes, _SPF_BURST, _SPF_INTERVAL)

    def configure(self, settings: Settings) -> None:
        """An interface keeps its adjacencies unless a setting that they rest on changed."""
        self.min_ls_arrival = settings.min_ls_arrival
        old, self.interfaces = self.interfaces, {}
        for wanted in settings.interfaces:
            if wanted.name in old and _basis(old[wanted.name].settings) == _basis(wanted):
                interface = self.interfaces[wanted.name] = old.pop(wanted.name)
                interface.settings = wanted
            else:
                self.interfaces[wanted.name] = Interface(self, wanted)
        for interface in old.values():
            _close(interface, "its settings changed")
        self.local_change()

    def shut_down(self) -> None:
        self.originator.flush_all()
        for interface in self.interfaces.values():
            interface.flood_queue.send_updates()
            _close(interface, "shutting down")

    def receive(self, incoming: Incoming) -> None:
        interface = self._by_index.get(incoming.interface)
        packet = self._checked(interface, incoming) if interface and interface.speaks else None
        if interface is None or packet is None:
            return
        message = packet.message
        self.count_packet("received", message, len(incoming.data))
        neighbor = interface.neighbors.get(packet.router_id)
        if neighbor:
            neighbor.heard_at = self.clock.now
        if isinstance(message, Hello):
            receive_hello(interface, packet.router_id, incoming.source, message)
            return
        if neighbor is None:
            self.journal.counters["dropped.unknown_neighbor"] += 1
            return
        match message:
            case DatabaseDescription():
                neighbor.exchange.receive(message)
            case LinkStateRequest():
                receive_request(neighbor, message)
            case LinkStateUpdate():
                receive_update(neighbor, message)
            case LinkStateAck():
                receive_ack(neighbor, message)
            case _:
                self._hooks.extension_received(neighbor, message, incoming.arrived_at)

    def count_packet(self, direction: str, message: Message, size: int) -> None:
        packets, octets = _counter_names(direction, message.TYPE)
        self.journal.counters[packets] += 1
        self.journal.counters[octets] += size

    def interface_with(self, interface_id: int) -> Interface | None:
        return self._by_index.get(interface_id)

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces.values():
            yield from interface.neighbors.values()

    def databases(self) -> list[Database]:
        return [self.area_database, self.as_database, *(each.database for each in self.interfaces.values())]

    def interfaces_of(self, database: Database) -> Iterable[Interface]:
        """Where its LSAs are flooded (RFC 5340 4.5.2)."""
        if database is self.area_database or database is self.as_database:
            return self.interfaces.values()
        return [each for each in self.interfaces.values() if each.database is database]

    def exchanging(self) -> bool:
        return any(NeighborState.EXCHANGE <= each.state < NeighborState.FULL for each in self.neighbors())

    def busy(self) -> bool:
        """Whether a change of topology is still being told or computed."""
        return (
            self._describe_timer.running
            or self._spf.pending
            or self.originator.pending
            or any(key[0] != LsType.QOS for each in self.neighbors() for key in each.retransmissions)
            or any(NeighborState.EXSTART <= each.state < NeighborState.FULL for each in self.neighbors())
        )

    def local_change(self) -> None:
        """An interface, an address or a neighbour changed."""
        self._by_index = {each.id: each for each in self.interfaces.values()}
        self._describe_timer.fire_within(0)

    def contents_changed(self, ls_type: int) -> None:
        """RFC 5340 4.5.3."""
        if ls_type == LsType.QOS:
            self._hooks.qos_lsas_changed()
        elif ls_type == LsType.LINK:
            self._describe_timer.fire_within(0)
        else:
            self._spf.request()

    def _describe_self(self) -> None:
        self.originator.publish("ospf", own_lsas(self))
        self._hooks.links_changed()
        self._spf.request()

    def _compute_routes(self) -> None:
        self.journal.counters["ospf.spf_runs"] += 1
        self.table = RoutingTable(self, self.table)
        interval = _SPF_INTERVAL_PER_ROUTER * len(self.table.topology.routers)
        self._spf.interval = min(max(interval, _SPF_INTERVAL), _LONGEST_SPF_INTERVAL)
        self._hooks.routes_changed()

    def _checked(self, interface: Interface, incoming: Incoming) -> Packet | None:
        """RFC 5340 4.2.2."""
        source, destination, data = incoming.source, incoming.destination, incoming.data
        if destination == ALL_D_ROUTERS and not interface.leads:
            return None
        try:
            packet = Packet.decode(data)
        except MalformedPacket as error:
            interface.refuse("dropped.malformed", f"malformed packet from {format_address(source)}: {error}")
            return None
        if packet.instance:
            self.journal.counters["dropped.other_instance"] += 1
            return None
        multicast = destination in (ALL_SPF_ROUTERS, ALL_D_ROUTERS)
        if not checksum_ok(data, source, destination):
            counter, fault = "checksum", "has a wrong checksum"
        elif source >> 118 != _LINK_LOCAL_BITS or not (multicast or destination >> 118 == _LINK_LOCAL_BITS):
            counter, fault = "not_link_local", "does not use link-local addresses"
        elif packet.area != interface.settings.area:
            ours = format_id(interface.settings.area)
            counter, fault = "other_area", f"is for area {format_id(packet.area)}, and we are in {ours}"
        elif packet.router_id in (0, self.router_id):
            counter, fault = (
                "router_id",
                f"has router ID {format_id(packet.router_id)}, which no neighbour may",
            )
        else:
            return packet
        interface.refuse(f"dropped.{counter}", f"a packet from {format_address(source)} {fault}")
        return None


@cache
def _counter_names(direction: str, kind: PacketType) -> tuple[str, str]:
    return f"{direction}.{kind.name.lower()}.packets", f"{direction}.{kind.name.lower()}.bytes"


def _basis(settings: InterfaceSettings) -> tuple[object, ...]:
    return (
        settings.passive,
        settings.type,
        settings.area,
        settings.priority,
        settings.hello,
        settings.dead_interval,
    )


def _close(interface: Interface, reason: str) -> None:
    if interface.speaks:
        interface.hellos.send_goodbye()
    interface.handle(InterfaceEvent.DOWN, reason)
