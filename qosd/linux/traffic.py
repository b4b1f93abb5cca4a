"""Counts outgoing bytes: for each device by its own counter, and for each class with nftables."""

import asyncio
import os
import shutil
import socket
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

from qosd.linux.netlink import (
    NLM_F_DUMP_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
    attributes,
    messages,
    pack_attribute,
    pack_message,
)
from qosd.ports import Traffic

TABLE = "qosd_load"

_OTHER = 0  # The set for all that is in no class.
_ETHERNET_HEADER = 14
_NETLINK_NETFILTER, _FAMILY_INET = 12, 1
_GET_SET_ELEMENTS = 10 << 8 | 13
_LIST_TABLE, _LIST_SET, _LIST_ELEMENTS = 1, 2, 3
_ELEMENT_KEY, _ELEMENT_EXPRESSION, _DATA_VALUE, _EXPRESSION_DATA = 1, 7, 1, 2
_COUNTER_BYTES, _COUNTER_PACKETS = 1, 2


class TrafficCounter:
    def __init__(self) -> None:
        self._sets: list[int] = []
        self._netfilter: socket.socket | None = None

    async def count_classes(self, dscps: list[int] | None) -> None:
        """Replaces our nftables table, or with None removes it. Raises OSError."""
        self.close()
        if dscps is None and not _find_nft():
            return
        # Adding a table that exists is no error, so this deletes it whether it was there or not.
        script = f"table inet {TABLE}\ndelete table inet {TABLE}\n"
        await _run_nft(script if dscps is None else script + _table(dscps))
        if dscps is not None:
            self._netfilter = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
            self._sets = [_OTHER, *dscps]

    def close(self) -> None:
        if self._netfilter:
            self._netfilter.close()
        self._netfilter, self._sets = None, []

    def read(self, indexes: Mapping[str, int]) -> dict[int, Traffic]:
        """For these devices, by index. Raises OSError when somebody has removed our table."""
        by_class = {dscp: dict(self._read_set(dscp)) for dscp in self._sets}
        traffic = {}
        for line in Path("/proc/self/net/dev").read_bytes().splitlines()[2:]:
            name, _, columns = line.rpartition(b":")
            if index := indexes.get(os.fsdecode(name.strip())):
                offered = {dscp: totals.get(index, 0) for dscp, totals in by_class.items()}
                traffic[index] = Traffic(int(columns.split()[8]), offered or None)
        return traffic

    def _read_set(self, dscp: int) -> Iterator[tuple[int, int]]:
        # Over netlink, because starting `nft` twice a second would cost more than the rest of the daemon.
        assert self._netfilter
        names = pack_attribute(_LIST_TABLE, f"{TABLE}\0".encode()) + pack_attribute(
            _LIST_SET, b"dscp_%d\0" % dscp
        )
        self._netfilter.send(
            pack_message(_GET_SET_ELEMENTS, NLM_F_DUMP_REQUEST, bytes([_FAMILY_INET, 0, 0, 0]) + names)
        )
        while True:
            for kind, _, payload in messages(self._netfilter.recv(0x10000)):
                if kind in (NLMSG_DONE, NLMSG_ERROR):
                    if code := -struct.unpack_from("=i", payload)[0]:
                        raise OSError(code, os.strerror(code))
                    return
                for _, element in attributes(dict(attributes(payload[4:])).get(_LIST_ELEMENTS, b"")):
                    yield _read_element(dict(attributes(element)))


def _read_element(element: dict[int, bytes]) -> tuple[int, int]:
    (index,) = struct.unpack("=I", dict(attributes(element[_ELEMENT_KEY]))[_DATA_VALUE])
    counter = dict(attributes(dict(attributes(element[_ELEMENT_EXPRESSION]))[_EXPRESSION_DATA]))
    packets = int.from_bytes(counter[_COUNTER_PACKETS])
    return index, int.from_bytes(counter[_COUNTER_BYTES]) + _ETHERNET_HEADER * packets


def _table(dscps: list[int]) -> str:
    """One set for each class, in which the kernel makes a counter for each interface that it uses."""
    sets = [
        f"set dscp_{dscp} {{ type iface_index; flags dynamic; size 65535; }}" for dscp in (_OTHER, *dscps)
    ]
    rules = [f"ip6 dscp {dscp} update @dscp_{dscp} {{ oif counter }} accept" for dscp in dscps]
    chain = [
        "type filter hook postrouting priority 1000;",
        *rules,
        f"update @dscp_{_OTHER} {{ oif counter }}",
    ]
    return "\n".join([f"table inet {TABLE} {{", *sets, "chain offered {", *chain, "}", "}", ""])


def _find_nft() -> str | None:
    return shutil.which("nft") or shutil.which("nft", path="/usr/sbin:/sbin")


async def _run_nft(script: str) -> None:
    program = _find_nft()
    if program is None:
        raise OSError("nft is not installed")
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(program, "-f", "-", stdin=pipe, stderr=pipe)
    _, errors = await process.communicate(script.encode())
    if process.returncode:
        raise OSError("nft: " + errors.decode(errors="replace").partition("\n")[0])
