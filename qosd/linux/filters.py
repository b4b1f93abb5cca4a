"""Classic BPF socket filters, which keep unneeded packets and events from waking the daemon."""

import ctypes
import socket
import struct
from collections.abc import Collection

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from packets.codepoints import PacketType
from qosd.config.settings import KernelSettings
from qosd.linux.numbering import RT_TABLE_MAIN
from qosd.linux.routes import RTA_PRIORITY

SO_ATTACH_FILTER = 26
BPF_LD_W_ABS, BPF_LD_H_ABS, BPF_LD_B_ABS, BPF_LD_W_IND = 0x20, 0x28, 0x30, 0x40
BPF_LD_IMM, BPF_LDX_IMM = 0x00, 0x01
BPF_MISC_TAX, BPF_ALU_ADD_X = 0x07, 0x0C
BPF_JMP_JEQ_K, BPF_RET_K = 0x15, 0x06
SKF_AD_NLATTR = 0xFFFFF000 + 12  # Loading it finds the attribute of type X, from offset A on.

_U32_MAX = 0xFFFFFFFF
# Byte offsets in struct nlmsghdr, in the struct rtmsg behind it, and in the OSPF header.
_NETLINK_TYPE, _NETLINK_PORT = 4, 12
_ROUTE_FAMILY, _ROUTE_TABLE, _ROUTE_PROTOCOL, _ROUTE_ATTRIBUTES = 16, 20, 21, 28
_OSPF_TYPE, _OSPF_ROUTER, _OSPF_CHECKSUM = 1, 4, 12

MAX_HELLOS = 240
"""A BPF jump offset is one byte, which limits how many Hellos one filter can match."""

_Insn = tuple[int, int, int, int]
_MISS, _MATCH = -2, -1
"""As jump offsets, these lead to the two returns that end every filter."""


def pass_our_events(handle: socket.socket, own_port: int, settings: KernelSettings) -> None:
    """Drops the events that `own_port` caused, and those of other programs' IPv6 routes."""
    test = [
        (BPF_LD_W_ABS, 0, 0, _NETLINK_PORT),
        (BPF_JMP_JEQ_K, _MISS, 0, socket.htonl(own_port)),
        (BPF_LD_H_ABS, 0, 0, _NETLINK_TYPE),
        (BPF_JMP_JEQ_K, 1, 0, socket.htons(RTM_NEWROUTE)),
        (BPF_JMP_JEQ_K, 0, _MATCH, socket.htons(RTM_DELROUTE)),
        (BPF_LD_B_ABS, 0, 0, _ROUTE_FAMILY),
        (BPF_JMP_JEQ_K, 0, _MATCH, socket.AF_INET6),
        *_match_our_route(settings),
    ]
    _attach(handle, test, matches_pass=True)


def pass_foreign_routes(handle: socket.socket, settings: KernelSettings) -> None:
    """Of the events of IPv6 routes, keeps those of other programs in the main table."""
    test = [(BPF_LD_B_ABS, 0, 0, _ROUTE_TABLE), (BPF_JMP_JEQ_K, 0, _MATCH, RT_TABLE_MAIN)]
    _attach(handle, [*test, *_match_our_route(settings)], matches_pass=False)


def _match_our_route(settings: KernelSettings) -> list[_Insn]:
    return [
        (BPF_LD_B_ABS, 0, 0, _ROUTE_PROTOCOL),
        (BPF_JMP_JEQ_K, 0, _MISS, settings.protocol),
        (BPF_LD_B_ABS, 0, 0, _ROUTE_TABLE),
        (BPF_JMP_JEQ_K, 0, _MATCH, RT_TABLE_MAIN),
        (BPF_LD_IMM, 0, 0, _ROUTE_ATTRIBUTES),
        (BPF_LDX_IMM, 0, 0, RTA_PRIORITY),
        (BPF_LD_W_ABS, 0, 0, SKF_AD_NLATTR),
        (BPF_MISC_TAX, 0, 0, 0),
        (BPF_LD_W_IND, 0, 0, 4),
        (BPF_JMP_JEQ_K, _MATCH, 0, socket.htonl(settings.metric)),
        (BPF_JMP_JEQ_K, _MATCH, _MISS, socket.htonl(settings.backup_metric)),
    ]


def match_hellos(handle: socket.socket, hellos: Collection[bytes], *, matches_pass: bool) -> None:
    """Attaches a filter that matches `hellos` by router ID and checksum.

    Unless `hellos` is empty, probe replies match too. With `matches_pass` the socket receives only the
    matches, and otherwise only the other packets.
    """
    program = [
        (BPF_LD_B_ABS, 0, 0, _OSPF_TYPE),
        (BPF_JMP_JEQ_K, len(hellos) + 6 if hellos else 0, 0, PacketType.QOS_STATE_ACK),
        (BPF_JMP_JEQ_K, 0, len(hellos) + 4, PacketType.HELLO),
        (BPF_LD_W_ABS, 0, 0, _OSPF_CHECKSUM),
        (BPF_MISC_TAX, 0, 0, 0),
        (BPF_LD_W_ABS, 0, 0, _OSPF_ROUTER),
        (BPF_ALU_ADD_X, 0, 0, 0),
    ]
    for position, hello in enumerate(hellos):
        words = (int.from_bytes(hello[start : start + 4]) for start in (_OSPF_ROUTER, _OSPF_CHECKSUM))
        program.append((BPF_JMP_JEQ_K, len(hellos) - position, 0, sum(words) & _U32_MAX))
    _attach(handle, program, matches_pass=matches_pass)


def _attach(handle: socket.socket, test: list[_Insn], *, matches_pass: bool) -> None:
    """Completes `test` with two returns and attaches it. On a match, `test` must jump over the first."""
    on_miss, on_match = (0, _U32_MAX) if matches_pass else (_U32_MAX, 0)  # How many bytes to accept.
    program = [*test, (BPF_RET_K, 0, 0, on_miss), (BPF_RET_K, 0, 0, on_match)]
    packed = b""
    for place, (operation, *jumps, operand) in enumerate(program):
        offsets = (jump if jump >= 0 else len(program) + jump - place - 1 for jump in jumps)
        packed += struct.pack("=HBBI", operation, *offsets, operand)
    code = ctypes.create_string_buffer(packed)
    sock_fprog = struct.pack("HP", len(program), ctypes.addressof(code))
    handle.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog)
