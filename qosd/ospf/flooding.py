"""The flooding procedure and its acknowledgements (RFC 2328 13, RFC 5340 4.5)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import format_id
from packets.codepoints import MAX_AGE, MAX_SEQUENCE, U_BIT, LsType
from packets.lsa import LsaHeader, LsaKey
from packets.messages import LinkStateAck, LinkStateUpdate
from qosd.base.timers import Timer
from qosd.ospf.batches import acks, updates
from qosd.ospf.decoded import Decoded, decoded
from qosd.ospf.lsdb import LsaEntry, Lsdb, age_of, compare
from qosd.ospf.states import InterfaceState, NeighborEvent, NeighborState

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface
    from qosd.ospf.neighbor import Neighbor

_ACK_DELAY = 0.1
_FLOOD_SHARE = 0.125  # Of a busy router's respite. Packets cost more than the LSAs in them.
_ANSWER_INTERVAL = 1.0  # MinLSArrival in step (8)


class FloodQueue:
    """What waits to be multicast on an interface, so that it leaves in few packets."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._entries: dict[LsaKey, LsaEntry] = {}
        self._acks: list[LsaHeader] = []
        self._update_timer = Timer(interface.ospf.clock, self.send_all)
        self._ack_timer = Timer(interface.ospf.clock, self._send_acks)

    def add(self, entry: LsaEntry) -> None:
        if not self._entries:
            self._update_timer.fire_within(self._interface.ospf.clock.overload_backoff * _FLOOD_SHARE)
        self._entries[entry.key] = entry

    def acknowledge(self, header: LsaHeader) -> None:
        if not self._acks:
            delay = min(_ACK_DELAY, self._interface.settings.retransmit / 4)
            self._ack_timer.fire_within(delay + self._interface.ospf.clock.overload_backoff * _FLOOD_SHARE)
        self._acks.append(header)

    def withdraw(self, key: LsaKey) -> bool:
        """True if it had not left yet."""
        return self._entries.pop(key, None) is not None

    def clear(self) -> None:
        self._entries.clear()
        self._acks.clear()

    def send_all(self) -> None:
        interface = self._interface
        for update in updates(self._entries.values(), interface.max_payload, interface.ospf.clock.now):
            interface.send(update, interface.flooding_address)
        self._entries.clear()
        if self._acks and interface.ospf.clock.overload_backoff:
            self._send_acks()  # The neighbour is being woken anyway.

    def _send_acks(self) -> None:
        for ack in acks(self._acks, self._interface.max_payload):
            self._interface.send(ack, self._interface.flooding_address)
        self._acks.clear()


def receive_update(neighbor: Neighbor, update: LinkStateUpdate) -> None:
    """RFC 2328 13; the numbers are its steps."""
    if neighbor.state < NeighborState.EXCHANGE:
        return
    interface, ospf, now = neighbor.interface, neighbor.ospf, neighbor.ospf.clock.now
    direct_acks: list[LsaHeader] = []
    answers: list[LsaEntry] = []
    point_to_point = interface.state is InterfaceState.POINT_TO_POINT
    alone = point_to_point and len(interface.neighbors) == 1
    ospf.capacity.recount()
    for lsa in update.lsas:
        header = lsa.header
        database = interface.lsdb_for(header.type)
        if database is None:  # (2) and (3), with RFC 5340 4.5.1
            _refuse(
                neighbor, header, "dropped.lsa_scope", "is of a scope or type that the area does not take"
            )
            continue
        held = database.get(header.key)
        # Most of what is flooded we have already, and that needs no second check.
        known = held and held.is_instance(header) and held.decoded.lsa.body == lsa.body
        instance = held.decoded if held and known else decoded(lsa, shared=ospf.shares_lsas)
        if instance is None:  # (1)
            _refuse(neighbor, header, "dropped.lsa_checksum", "has a wrong checksum")
            continue
        order = held.outdone_by(header, now) if held else 1
        if held is None and age_of(header) == MAX_AGE and not ospf.exchanging():  # (4)
            direct_acks.append(header)
        elif held is None or order > 0:  # (5)
            if held and held.flooded_in and now - held.installed_at < ospf.settings.min_ls_arrival:  # (5a)
                continue
            if ospf.capacity.admit(interface, header, held.lsa.header if held else None):
                _accept(neighbor, database, header, instance)
            else:
                # The adjacency must still come up, and the neighbour must stop sending it.
                direct_acks.append(header)
                neighbor.requests.give_up(instance.key)
        elif neighbor.requests.get(instance.key):  # (6)
            neighbor.handle(NeighborEvent.BAD_REQUEST, "it sent an older LSA than it described")
            return
        elif order == 0:  # (7), with table 19
            if not neighbor.retransmissions.discard(instance.key):
                # On a point-to-point link a delayed one reaches the same router, in fewer packets.
                (interface.flood_queue.acknowledge if point_to_point else direct_acks.append)(header)
            elif interface.state is InterfaceState.BACKUP and neighbor.router_id == interface.dr:
                interface.flood_queue.acknowledge(header)
            elif alone and interface.flood_queue.withdraw(instance.key):
                # Our copy would only have served as the acknowledgement, and a header is cheaper.
                interface.flood_queue.acknowledge(header)
        else:  # (8)
            wrapping = held.flushed and held.lsa.header.sequence == MAX_SEQUENCE
            if not wrapping and now - held.answered_at >= _ANSWER_INTERVAL:
                held.answered_at = now
                answers.append(held)
    for ack in acks(direct_acks, interface.max_payload):
        neighbor.send(ack)
    for answer in updates(answers, interface.max_payload, now):
        neighbor.send(answer)


def receive_ack(neighbor: Neighbor, ack: LinkStateAck) -> None:
    """RFC 2328 13.7. Below Exchange the list is empty, so nothing happens."""
    for header in ack.headers:
        neighbor.retransmissions.acknowledge(header)


def install(ospf: Ospf, entry: LsaEntry, sender: Neighbor | None = None) -> bool:
    """Steps (5b) to (5d). True when the LSA went back out of the interface that it came in on."""
    entry.lsdb.put(entry)
    ospf.ageing.watch(entry)
    flooded_back = False
    for interface in ospf.interfaces_of(entry.lsdb):
        if (
            interface.neighbors
            and _flood_on(interface, entry, sender)
            and sender
            and sender.interface is interface
        ):
            flooded_back = True
    if entry.is_news and (handler := ospf.lsa_handlers.get(entry.key[0])):
        handler(entry.key)
    return flooded_back


def flush(ospf: Ospf, entry: LsaEntry) -> None:
    """Floods the LSA at MaxAge (RFC 2328 14 and 14.1)."""
    install(ospf, LsaEntry(entry.lsdb, entry.decoded, MAX_AGE, ospf.clock.now, flooded_in=False))


def _accept(neighbor: Neighbor, database: Lsdb, header: LsaHeader, instance: Decoded) -> None:
    interface, ospf, age = neighbor.interface, neighbor.ospf, age_of(header)
    if instance.fault is not None and age < MAX_AGE:
        _refuse(neighbor, header, "dropped.lsa_malformed", f"is malformed: {instance.fault}")
        # Stock routers relay an LSA with the U-bit unread, so our database must hold it too.
        if not header.type & U_BIT:
            neighbor.requests.give_up(instance.key)
            return
    entry = LsaEntry(database, instance, age, ospf.clock.now, flooded_in=True)
    flooded_back = install(ospf, entry, neighbor)
    # (5e), with table 19
    if not flooded_back and (
        interface.state is not InterfaceState.BACKUP or neighbor.router_id == interface.dr
    ):
        interface.flood_queue.acknowledge(header)
    if header.router == ospf.router_id:  # (5f)
        ospf.originator.reclaim(database, header.key)
    elif header.type == LsType.GRACE and header.router in interface.neighbors:
        interface.neighbors[header.router].gr_helper.follow(entry)


def _flood_on(interface: Interface, entry: LsaEntry, sender: Neighbor | None) -> bool:
    """RFC 2328 13.3."""
    needed = False
    for neighbor in interface.neighbors.values():
        if neighbor.gr_helper.active and neighbor is not sender:
            neighbor.gr_helper.lsa_flooded(entry)
        if neighbor.state < NeighborState.EXCHANGE:  # (1a)
            continue
        neighbor.retransmissions.discard(entry.key)  # 13 (5c)
        if requested := neighbor.requests.get(entry.key):  # (1b)
            order = compare(entry.header(entry.installed_at), requested)
            if order >= 0:
                neighbor.requests.remove(entry.key)
            if order <= 0:
                continue
        if neighbor is not sender:  # (1c)
            neighbor.retransmissions.add(entry)
            needed = True
    left_to_the_dr = (  # (3) and (4)
        sender is not None
        and sender.interface is interface
        and (sender.router_id in (interface.dr, interface.bdr) or interface.state is InterfaceState.BACKUP)
    )
    if needed and not left_to_the_dr:
        interface.flood_queue.add(entry)
        return True
    return False


def _refuse(neighbor: Neighbor, header: LsaHeader, counter: str, fault: str) -> None:
    lsa = f"LSA {header.type:#06x} {format_id(header.id)} of {format_id(header.router)}"
    neighbor.interface.drop(counter, f"{lsa}, from {format_id(neighbor.router_id)}, {fault}")
