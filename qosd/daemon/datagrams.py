"""Sending and address parsing that the OSPF and BFD sockets share."""

import socket
import struct

from qosd.base.driver import ROUTED, Outgoing

ADDRESS_AND_INDEX = struct.Struct("=16sI")  # in6_pktinfo and ipv6_mreq alike


def send_from_interface(handle: socket.socket, packet: Outgoing, port: int = 0) -> None:
    origin = ADDRESS_AND_INDEX.pack(packet.source.to_bytes(16), packet.interface)
    destination = socket.inet_ntop(socket.AF_INET6, packet.destination.to_bytes(16))
    ancillary = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, origin)]
    if packet.interface == ROUTED:
        ancillary.append((socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, struct.pack("=i", 255)))
    if packet.dscp is not None:
        ancillary.append((socket.IPPROTO_IPV6, socket.IPV6_TCLASS, struct.pack("=i", packet.dscp << 2)))
    handle.sendmsg([packet.data], ancillary, 0, (destination, port, 0, packet.interface))


def sender_address(host: str) -> int:
    return int.from_bytes(socket.inet_pton(socket.AF_INET6, host.partition("%")[0]))
