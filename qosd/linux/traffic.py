"""Counts outgoing bytes: for each device by its own counter, and for each class with nftables."""

import os
from collections.abc import Mapping

from qosd.base.driver import InterfaceCounters
from qosd.linux.netlink import u32
from qosd.linux.nftables import LOAD_TABLE, Nftables, frame_bytes
from qosd.linux.ruleset import NftSet, Ruleset

_OTHER = 0  # The set that counts packets of no class.


class TrafficCounter:
    """Reads the outgoing byte counts from which the router measures load."""

    def __init__(self, nftables: Nftables) -> None:
        self._nftables = nftables
        self._sets: list[int] = []
        self._devices = os.open("/proc/self/net/dev", os.O_RDONLY)  # Opening it costs more than reading.

    def close(self) -> None:
        os.close(self._devices)

    async def count_classes(self, dscps: list[int] | None) -> None:
        """Installs counters for these DSCPs, or removes the table if `dscps` is None. Raises OSError."""
        sets = [] if dscps is None else [_OTHER, *dscps]
        self._sets = self._sets if sets == self._sets else []
        await self._nftables.apply({LOAD_TABLE: None if dscps is None else _ruleset(dscps)})
        self._sets = sets

    def read(self, indexes: Mapping[str, int]) -> dict[int, InterfaceCounters]:
        """Returns the counters of these devices by index. Raises OSError if our table has been removed."""
        by_class = {dscp: self._read_class(dscp) for dscp in self._sets}
        traffic = {}
        for line in self._read_devices().splitlines()[2:]:
            name, _, columns = line.rpartition(b":")
            if index := indexes.get(os.fsdecode(name.strip())):
                offered = {dscp: totals.get(index, 0) for dscp, totals in by_class.items()}
                traffic[index] = InterfaceCounters(int(columns.split()[8]), offered or None)
        return traffic

    def _read_devices(self) -> bytes:
        text = b""
        while more := os.pread(self._devices, 0x4000, len(text)):
            text += more
        return text

    def _read_class(self, dscp: int) -> dict[int, int]:
        elements = self._nftables.read_set(LOAD_TABLE, f"dscp_{dscp}")
        return {u32(index): frame_bytes(count) for index, count in elements}


def _ruleset(dscps: list[int]) -> Ruleset:
    """Builds one dynamic set for each class, in which the kernel keeps a counter for each interface."""
    interfaces = NftSet("set", "type iface_index; flags dynamic; size 65535")
    rules = [f"ip6 dscp {dscp} update @dscp_{dscp} {{ oif counter }} accept" for dscp in dscps]
    return Ruleset(
        sets={f"dscp_{dscp}": interfaces for dscp in (_OTHER, *dscps)},
        chains={"offered": [*rules, f"update @dscp_{_OTHER} {{ oif counter }}"]},
        hooks={"offered": "type filter hook postrouting priority 1000"},
    )
