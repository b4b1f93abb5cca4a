"""Counts outgoing bytes: for each device by its own counter, and for each class with nftables."""

import os
from collections import defaultdict
from collections.abc import Mapping

from packets.codepoints import IP_PROTOCOL
from qosd.base.driver import OWN_TRAFFIC, InterfaceCounters
from qosd.linux.fwmark_routes import MARK_FLAG
from qosd.linux.netlink import u32
from qosd.linux.nftables import LOAD_TABLE, Nftables, frame_bytes
from qosd.linux.ruleset import NftSet, Ruleset

_OTHER = 0  # The set that counts packets of no class.
_MAX_DEMANDS = 1024  # Each is read twice a second.
# A class would otherwise avoid the echoes that its own traffic causes.
_NOT_LINK_LOCAL = "@nh,64,16 != 0xfe80"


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
        received = self._read_demands()
        traffic = {OWN_TRAFFIC: InterfaceCounters(0, None, received[OWN_TRAFFIC])} if received else {}
        for line in self._read_devices().splitlines()[2:]:
            name, _, columns = line.rpartition(b":")
            if index := indexes.get(os.fsdecode(name.strip())):
                offered = {dscp: totals.get(index, 0) for dscp, totals in by_class.items()}
                traffic[index] = InterfaceCounters(int(columns.split()[8]), offered or None, received[index])
        return traffic

    def _read_devices(self) -> bytes:
        text = b""
        while more := os.pread(self._devices, 0x4000, len(text)):
            text += more
        return text

    def _read_demands(self) -> defaultdict[int, dict[tuple[int, int], int]]:
        received: defaultdict[int, dict[tuple[int, int], int]] = defaultdict(dict)
        for dscp in self._sets[1:]:
            for key, count in self._nftables.read_set(LOAD_TABLE, f"demands_{dscp}"):
                received[u32(key[:4])][dscp, int.from_bytes(key[4:])] = frame_bytes(count)
        return received

    def _read_class(self, dscp: int) -> dict[int, int]:
        elements = self._nftables.read_set(LOAD_TABLE, f"dscp_{dscp}")
        return {u32(index): frame_bytes(count) for index, count in elements}


def _ruleset(dscps: list[int]) -> Ruleset:
    """Builds dynamic sets in which the kernel counts each class by interface, and by destination."""
    interfaces = NftSet("set", "type iface_index; flags dynamic")
    demands = NftSet(
        "set", f"type iface_index . ipv6_addr; flags dynamic, timeout; timeout 5s; size {_MAX_DEMANDS}"
    )
    rules = []
    for dscp in dscps:
        match = f"ip6 dscp {dscp} meta l4proto != {IP_PROTOCOL}"  # A class's probes are not its traffic.
        rules += [
            f"{match} meta mark & {MARK_FLAG:#x} == 0 update @demands_{dscp} {{ iif . ip6 daddr counter }}",
            f"{match} update @dscp_{dscp} {{ oif counter }} accept",
        ]
    return Ruleset(
        sets={f"dscp_{dscp}": interfaces for dscp in (_OTHER, *dscps)}
        | {f"demands_{dscp}": demands for dscp in dscps},
        chains={"offered": [*rules, f"{_NOT_LINK_LOCAL} update @dscp_{_OTHER} {{ oif counter }}"]},
        hooks={"offered": "type filter hook postrouting priority 1000"},
    )
