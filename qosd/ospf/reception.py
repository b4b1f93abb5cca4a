"""Checks a packet and hands it on (RFC 5340 4.2.2). The body is read last, so refusing costs little."""

from __future__ import annotations

from typing import TYPE_CHECKING

from packets.addresses import LINK_LOCAL, MULTICAST, format_address, format_id
from packets.codepoints import ALL_D_ROUTERS, ALL_SPF_ROUTERS, BACKBONE, PacketType
from packets.errors import MalformedPacket
from packets.messages import DatabaseDescription, Hello, LinkStateAck, LinkStateRequest, LinkStateUpdate
from packets.packet import checksum_ok, decode_header, decode_message
from qosd.base.driver import Incoming
from qosd.ospf.authentication import DropReason
from qosd.ospf.flooding import receive_ack, receive_update
from qosd.ospf.hello import accept_repeated_hello, receive_hello
from qosd.ospf.requests import receive_request

if TYPE_CHECKING:
    from qosd.ospf.interface import Interface

_PROBE_ACK = int(PacketType.QOS_STATE_ACK)
_LINK_LOCAL_BITS = LINK_LOCAL.address >> 118


def receive(interface: Interface, incoming: Incoming) -> None:
    context, ospf, data = interface.context, interface.ospf, incoming.data
    if incoming.destination == ALL_D_ROUTERS and not interface.is_dr_or_bdr:
        return
    if accept_repeated_hello(interface, incoming):
        return
    try:
        code, length, router_id, area, _, instance = decode_header(data)
        if area == BACKBONE and _is_global(incoming.destination):
            interface = ospf.virtual_links.get((interface.area.id, router_id), interface)
        if not interface.is_active:
            return
        if instance != interface.settings.instance:
            context.log.counters["dropped.other_instance"] += 1
            return
        if reason := _drop_reason(interface, incoming, router_id, area):
            counter, text = reason
            interface.drop(f"dropped.{counter}", f"a packet from {format_address(incoming.source)} {text}")
            return
        neighbor = interface.neighbors.get(router_id)
        if neighbor is None and code != PacketType.HELLO:
            context.log.counters["dropped.unknown_neighbor"] += 1
            return
        message = decode_message(code, data[:length])
    except MalformedPacket as error:
        sender = format_address(incoming.source)
        interface.drop("dropped.malformed", f"malformed packet from {sender}: {error}")
        return
    ospf.count_packet("received", message.TYPE, len(data))
    if neighbor:
        # The driver may have queued the answer to a probe.
        neighbor.heard_at = (
            max(neighbor.heard_at, incoming.arrived_at) if code == _PROBE_ACK else context.clock.now
        )
    if isinstance(message, Hello):
        receive_hello(interface, router_id, incoming, message)
        return
    assert neighbor
    if code <= PacketType.LINK_STATE_ACK and neighbor.inactivity_timer.running:
        # RFC 4222 2 (2): any packet shows liveness, as the Hello may be queued behind many others.
        neighbor.restart_inactivity_timer()
    match message:
        case LinkStateUpdate():
            receive_update(neighbor, message)
        case LinkStateAck():
            receive_ack(neighbor, message)
        case DatabaseDescription():
            neighbor.exchange.receive(message)
        case LinkStateRequest():
            receive_request(neighbor, message)
        case _ if handler := ospf.packet_handlers.get(message.TYPE):
            handler(neighbor, message, incoming.arrived_at)
        case _:
            context.log.counters["dropped.unwanted_extension"] += 1


def _drop_reason(interface: Interface, incoming: Incoming, router_id: int, area: int) -> DropReason | None:
    source, destination, data = incoming.source, incoming.destination, incoming.data
    # RFC 7166 4.2: the digest stands in for the checksum.
    if not (interface.authenticator.key_ids or checksum_ok(data, source, destination)):
        return interface.authenticator.check(data, source, router_id) or ("checksum", "has a wrong checksum")
    on_link = destination in (ALL_SPF_ROUTERS, ALL_D_ROUTERS) or destination >> 118 == _LINK_LOCAL_BITS
    if not (interface.is_virtual or (on_link and source >> 118 == _LINK_LOCAL_BITS)):
        return "not_link_local", "does not use link-local addresses, and belongs to no virtual link"
    if area != interface.area.id:
        return "other_area", f"is for area {format_id(area)}, and we are in {format_id(interface.area.id)}"
    if router_id in (0, interface.ospf.router_id):
        return "router_id", f"has router ID {format_id(router_id)}, which no neighbour may"
    return interface.authenticator.check(data, source, router_id)


def _is_global(address: int) -> bool:
    return address >> 118 != _LINK_LOCAL_BITS and address < MULTICAST.address
