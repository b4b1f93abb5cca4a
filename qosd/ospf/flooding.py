"""The flooding procedure and its acknowledgements (RFC 2328 13, RFC 5340 4.5)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import format_id
from packets.codepoints import MAX_AGE, MAX_SEQUENCE, U_BIT, LsType
from packets.lsa import LsaHeader, LsaKey
from packets.messages import LinkStateAck, LinkStateUpdate
from qosd.base.timers import Timer
from qosd.ospf.batches import acks, updates
from qosd.ospf.decoded import DecodedLsa, decode_lsa
from qosd.ospf.lsdb import LsaEntry, Lsdb, age_of, compare
from qosd.ospf.states import InterfaceState, NeighborEvent, NeighborState
from qosd.ospf.withdrawals import confirms_a_loss

if TYPE_CHECKING:
    from qosd.ospf.instance import Ospf
    from qosd.ospf.interface import Interface
    from qosd.ospf.neighbor import Neighbor

_ACK_DELAY = 0.1
_BACKOFF_SHARE = 0.125  # A share of the overload backoff. Packets cost more than the LSAs in them.
_SEND_BACK_INTERVAL = 1.0  # MinLSArrival in step (8)


class FloodQueue:
    """Collects the LSAs and delayed acknowledgements of one interface, to multicast them in few packets."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._entries: dict[LsaKey, LsaEntry] = {}
        self._acks: list[LsaHeader] = []
        self._update_timer = Timer(interface.context.clock, self.send_all)
        self._ack_timer = Timer(interface.context.clock, self._send_acks)

    def add(self, entry: LsaEntry) -> None:
        if not self._entries:
            self._update_timer.fire_within(self._interface.context.clock.overload_backoff * _BACKOFF_SHARE)
        self._entries[entry.key] = entry

    def acknowledge(self, header: LsaHeader) -> None:
        if not self._acks:
            delay = min(_ACK_DELAY, self._interface.settings.retransmit / 4)
            self._ack_timer.fire_within(
                delay + self._interface.context.clock.overload_backoff * _BACKOFF_SHARE
            )
        self._acks.append(header)

    def withdraw(self, key: LsaKey) -> bool:
        """Returns True if the LSA was still queued."""
        return self._entries.pop(key, None) is not None

    def clear(self) -> None:
        self._entries.clear()
        self._acks.clear()

    def send_all(self) -> None:
        interface = self._interface
        for update in updates(self._entries.values(), interface.max_payload, interface.context.clock.now):
            interface.send(update, interface.flooding_address)
        self._entries.clear()
        if self._acks and interface.context.clock.overload_backoff:
            self._send_acks()  # The neighbour is being woken anyway.

    def _send_acks(self) -> None:
        for ack in acks(self._acks, self._interface.max_payload):
            self._interface.send(ack, self._interface.flooding_address)
        self._acks.clear()


def receive_update(neighbor: Neighbor, update: LinkStateUpdate) -> None:
    """Handles a Link State Update. The numbers in the comments are the steps of RFC 2328 13."""
    if neighbor.state < NeighborState.EXCHANGE:
        return
    interface, ospf, now = neighbor.interface, neighbor.ospf, neighbor.context.clock.now
    direct_acks: list[LsaHeader] = []
    newer: list[LsaEntry] = []
    point_to_point = interface.state is InterfaceState.POINT_TO_POINT
    sole_neighbor = point_to_point and len(interface.neighbors) == 1
    ospf.lsdb_limit.recount()
    for lsa in update.lsas:
        header = lsa.header
        lsdb = interface.lsdb_for(header.type)
        if lsdb is None:  # (2) and (3), with RFC 5340 4.5.1
            _drop_lsa(
                neighbor, header, "dropped.lsa_scope", "is of a scope or type that the area does not take"
            )
            continue
        current = lsdb.get(header.key)
        # Most flooded LSAs are duplicates, which need no second checksum or decoding.
        known = current and current.is_instance(header) and current.decoded.lsa.body == lsa.body
        instance = current.decoded if current and known else decode_lsa(lsa, shared=ospf.shares_lsas)
        if instance is None:  # (1)
            _drop_lsa(neighbor, header, "dropped.lsa_checksum", "has a wrong checksum")
            continue
        order = current.compare_header(header, now) if current else 1
        if current is None and age_of(header) == MAX_AGE and not ospf.exchanging():  # (4)
            direct_acks.append(header)
        elif current is None or order > 0:  # (5)
            min_arrival = neighbor.context.settings.min_ls_arrival
            if current and current.received and now - current.installed_at < min_arrival:  # (5a)
                continue
            if ospf.lsdb_limit.admit(interface, header, current.lsa.header if current else None):
                _accept(neighbor, lsdb, header, instance)
            else:
                # The adjacency must still come up, and the neighbour must stop sending it.
                direct_acks.append(header)
                neighbor.requests.give_up(instance.key)
        elif neighbor.requests.get(instance.key):  # (6)
            neighbor.handle(NeighborEvent.BAD_REQUEST, "it sent an older LSA than it described")
            return
        elif order == 0:  # (7), with table 19
            if not neighbor.retransmissions.discard(instance.key):
                # On a point-to-point link a delayed ack reaches the same router in fewer packets.
                (interface.flood_queue.acknowledge if point_to_point else direct_acks.append)(header)
            elif interface.state is InterfaceState.BACKUP and neighbor.router_id == interface.dr:
                interface.flood_queue.acknowledge(header)
            elif sole_neighbor and interface.flood_queue.withdraw(instance.key):
                # Our copy would only have served as the acknowledgement, and a header is cheaper.
                interface.flood_queue.acknowledge(header)
        else:  # (8)
            wrapping = current.flushed and current.lsa.header.sequence == MAX_SEQUENCE
            if not wrapping and now - current.sent_back_at >= _SEND_BACK_INTERVAL:
                current.sent_back_at = now
                newer.append(current)
    for ack in acks(direct_acks, interface.max_payload):
        neighbor.send(ack)
    for reply in updates(newer, interface.max_payload, now):
        neighbor.send(reply)


def receive_ack(neighbor: Neighbor, ack: LinkStateAck) -> None:
    """Below state Exchange the retransmission list is empty, so an ack has no effect (RFC 2328 13.7)."""
    for header in ack.headers:
        neighbor.retransmissions.acknowledge(header)


def install(ospf: Ospf, entry: LsaEntry, sender: Neighbor | None = None) -> bool:
    """Installs and floods an LSA (13 (5b) to (5d)). Returns True if it goes back out where it came in."""
    old = current.contents if (current := entry.lsdb.get(entry.key)) else None
    if old:
        ospf.withdrawals.note(entry.lsdb, old, entry.contents)
    entry.lsdb.put(entry)
    ospf.ageing.watch(entry)
    flooded_back = False
    for interface in ospf.interfaces_of(entry.lsdb):
        if interface.neighbors and _flood_on(interface, entry, sender) and sender:
            flooded_back |= sender.interface is interface
    if (
        entry.changed
        and (handler := ospf.lsa_handlers.get(entry.key[0]))
        and (ospf.restart.in_progress or not confirms_a_loss(old, entry))
    ):
        handler(entry.key)
    return flooded_back


def flush(ospf: Ospf, entry: LsaEntry, now: float) -> None:
    """Floods the LSA at MaxAge (RFC 2328 14 and 14.1)."""
    install(ospf, LsaEntry(entry.lsdb, entry.decoded, MAX_AGE, now, received=False))


def _accept(neighbor: Neighbor, lsdb: Lsdb, header: LsaHeader, instance: DecodedLsa) -> None:
    interface, ospf, age = neighbor.interface, neighbor.ospf, age_of(header)
    if instance.error is not None and age < MAX_AGE:
        _drop_lsa(neighbor, header, "dropped.lsa_malformed", f"is malformed: {instance.error}")
        # Stock routers relay an LSA with the U-bit unread, so our database must hold it too.
        if not header.type & U_BIT:
            neighbor.requests.give_up(instance.key)
            return
    entry = LsaEntry(lsdb, instance, age, neighbor.context.clock.now, received=True)
    flooded_back = install(ospf, entry, neighbor)
    # (5e), with table 19
    if not flooded_back and (
        interface.state is not InterfaceState.BACKUP or neighbor.router_id == interface.dr
    ):
        interface.flood_queue.acknowledge(header)
    if header.router == ospf.router_id:  # (5f)
        ospf.originator.reclaim(lsdb, header.key)
    elif header.type == LsType.GRACE and header.router in interface.neighbors:
        interface.neighbors[header.router].gr_helper.on_grace_lsa(entry)


def _flood_on(interface: Interface, entry: LsaEntry, sender: Neighbor | None) -> bool:
    """Returns True if the LSA was queued for sending on the interface (RFC 2328 13.3)."""
    needed = False
    for neighbor in interface.neighbors.values():
        if neighbor.gr_helper.active and neighbor is not sender:
            neighbor.gr_helper.on_lsa_flooded(entry)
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
        and (
            sender.router_id in (interface.dr, interface.bdr)
            or (interface.state is InterfaceState.BACKUP and not interface.dr_is_suspected)
        )
    )
    if needed and not left_to_the_dr:
        interface.flood_queue.add(entry)
        return True
    return False


def _drop_lsa(neighbor: Neighbor, header: LsaHeader, counter: str, reason: str) -> None:
    lsa = f"LSA {header.type:#06x} {format_id(header.id)} of {format_id(header.router)}"
    neighbor.interface.drop(counter, f"{lsa}, from {format_id(neighbor.router_id)}, {reason}")
