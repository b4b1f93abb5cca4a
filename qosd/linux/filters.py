"""Classic BPF socket filters, which keep unneeded packets and events from waking the daemon."""

import ctypes
import socket
import struct
from collections.abc import Collection

from packets.codepoints import PacketType

SO_ATTACH_FILTER = 26
BPF_LD_W_ABS, BPF_LD_B_ABS = 0x20, 0x30
BPF_MISC_TAX, BPF_ALU_ADD_X = 0x07, 0x0C
BPF_JMP_JEQ_K, BPF_RET_K = 0x15, 0x06

_U32_MAX = 0xFFFFFFFF
# Byte offsets in struct nlmsghdr and in the OSPF header.
_NETLINK_PORT = 12
_OSPF_TYPE, _OSPF_ROUTER, _OSPF_CHECKSUM = 1, 4, 12

MAX_HELLOS = 240
"""A BPF jump offset is one byte, which limits how many Hellos one filter can match."""

_Insn = tuple[int, int, int, int]


def ignore_netlink_port(handle: socket.socket, port: int) -> None:
    test = [(BPF_LD_W_ABS, 0, 0, _NETLINK_PORT), (BPF_JMP_JEQ_K, 1, 0, socket.htonl(port))]
    _attach(handle, test, matches_pass=False)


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
    code = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *insn) for insn in program))
    sock_fprog = struct.pack("HP", len(program), ctypes.addressof(code))
    handle.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog)
