"""The back end that carries a label in an MPLS header.

The kernel's MPLS routes swap labels, but can neither count them nor tell who sent them, so a netdev table
looks first. A label that ends here, or goes on in the flow label, is turned into IPv6 Explicit NULL
(RFC 3032 2.1), which the kernel pops and hands back through the loopback device with its mark intact.
"""

import contextlib
import socket
import struct
from collections.abc import Container, Mapping
from pathlib import Path

from packets.addresses import Prefix
from qosd.base.driver import BALANCE_LABELS, PATH_LABELS, LabelHop, NextHop
from qosd.linux.flowlabel import counter_name, uses_flow_label
from qosd.linux.fwmark_routes import FwmarkRoutes
from qosd.linux.mpls_routes import SYSCTLS, push_label, put_label, read_labels, remove_label
from qosd.linux.netlink import Channel
from qosd.linux.nftables import MPLS_TABLE, Nftables
from qosd.linux.numbering import FWMARK_TABLES, METRIC
from qosd.linux.routes import TableAndMetric, put_route, remove_route
from qosd.linux.ruleset import NftSet, Ruleset
from qosd.linux.sources import FROM_A_SOURCE

_LOOPBACK = 1
_PLATFORM = 0  # Stands for platform_labels among the interface indexes.
_ORIGINALS = "original_sysctls"
# nft 1.0.6 shifts a 20-bit field wrongly, so a label is looked up with four zero bits behind it.
_LABEL = "@nh,0,24"
_POP = "@nh,0,16 set 0 @nh,16,8 set @nh,16,8 & 0x0f | 0x20 accept"


class Mpls:
    """Manages the MPLS routes, the netdev table that filters and counts labels, and the MPLS sysctls."""

    def __init__(self, channel: Channel, nftables: Nftables, fwmarks: FwmarkRoutes) -> None:
        self._channel, self._protocol = channel, channel.protocol
        self._fwmarks = fwmarks
        self._installed: dict[int, LabelHop] = {}
        self._wanted: dict[int, LabelHop] = {}
        self._inputs: set[int] = set()
        self._enabled: set[int] = set()
        self._originals: dict[int, int] = {}
        """The earlier values of the sysctls that we changed. A copy in the table survives a crash."""
        with contextlib.suppress(OSError):
            saved = nftables.read_set(MPLS_TABLE, _ORIGINALS)
            self._originals = dict(struct.unpack("=II", key) for key, _ in saved)

    def probe(self) -> bool:
        """Returns True if MPLS is usable. Its trial route also makes the kernel load the MPLS modules."""
        location, prefix = TableAndMetric(FWMARK_TABLES[-1], METRIC), Prefix(0, 128)
        push = put_route(
            self._protocol, location, prefix, (NextHop(_LOOPBACK, None),), push_label(PATH_LABELS.start)
        )
        if self._channel.attempt([push]):
            return False
        self._channel.send([remove_route(self._protocol, location, prefix)])
        try:
            _sysctl_of(_PLATFORM).open("r+").close()
        except OSError:
            return False
        return all(hop for _, hop in read_labels(self._protocol))  # No other program may use our labels.

    def read_back(self) -> None:
        self._installed = {label: hop for label, hop in read_labels(self._protocol) if hop}
        self._enabled.clear()

    def ruleset(
        self,
        labels: Mapping[int, LabelHop | None],
        inputs: Mapping[int, str],
        sources: Mapping[str, NftSet],
        up: Container[int],
    ) -> Ruleset | None:
        """Builds the netdev table for labels that arrive on `inputs`, which maps indexes to interface names.

        It also records the routes and sysctls that `add_routes` and `finish` then install.
        """
        inputs = {index: name for index, name in inputs.items() if '"' not in name}  # nft cannot quote it.
        self._inputs = {_PLATFORM, *inputs} if inputs else set()
        self._wanted = {}
        if not inputs:
            return None
        for index in self._inputs - self._enabled - self._originals.keys():
            if (value := _read_sysctl(index)) is not None and value < _required_value(index):
                self._originals[index] = value
        originals = {f"{index} . {value}": "" for index, value in self._originals.items()}
        ruleset = Ruleset(sets={**sources, _ORIGINALS: NftSet("set", "type mark . mark", originals)})
        for index, name in inputs.items():
            chain = f"ingress_{index}_{name.encode().hex()}"
            ruleset.hooks[chain] = f'type filter hook ingress device "{name}" priority 0'
            ruleset.chains[chain] = ["meta protocol 0x8847 goto arriving"]
        ruleset.chains["arriving"] = [
            # In one rule with the protocol match, this would make nft 1.0.6 crash when it lists the table.
            f"@nh,0,16 >= {PATH_LABELS.stop >> 4} accept",
            *(f"{match} goto labelled" for match in FROM_A_SOURCE),
            "drop",
        ]
        ruleset.chains["labelled"] = [f"{_LABEL} & 0xfffff0 vmap @labels", _POP]
        verdicts = {}
        for label, hop in labels.items():
            if label in PATH_LABELS and label not in BALANCE_LABELS:
                name = counter_name(label)
                ruleset.counters.add(name)
                ruleset.chains[name] = [f"counter name {name} {self._plan(label, hop, up)}"]
                verdicts[str(label << 4)] = f"goto {name}"
        ruleset.sets["labels"] = NftSet("map", f"typeof {_LABEL} : verdict", verdicts)
        return ruleset

    def add_routes(self) -> None:
        """Installs the MPLS routes. Call it before applying the ruleset, so that no label lacks its route."""
        if self._wanted:
            self._enable({_PLATFORM})
        outdated = [label for label, hop in self._wanted.items() if self._installed.get(label) != hop]
        self._channel.send([put_label(self._protocol, label, self._wanted[label]) for label in outdated])
        self._installed |= self._wanted

    def finish(self) -> None:
        """Removes old routes and enables MPLS input. Call it once the ruleset filters that input."""
        self._channel.send(
            [remove_label(self._protocol, label) for label in self._installed.keys() - self._wanted.keys()]
        )
        self._installed = dict(self._wanted)
        self._enable(self._inputs)
        self._enabled &= self._inputs
        for index in self._originals.keys() - self._inputs:
            self._write_sysctl(index, self._originals.pop(index))

    def _plan(self, label: int, hop: LabelHop | None, up: Container[int]) -> str:
        if hop is None:
            return _POP
        if uses_flow_label(hop):  # The IPv6 header starts at bit 32.
            set_flow_label = f"@nh,40,8 set @nh,40,8 | 0x0f @nh,48,16 set {hop.label}"
            return f"{set_flow_label} {self._fwmarks.statement(hop)} {_POP}"
        if hop.interface in up:
            self._wanted[label] = LabelHop(hop.interface, hop.address, hop.label, "mpls")
        return "accept"

    def _enable(self, indexes: set[int]) -> None:
        for index in indexes - self._enabled:
            if (value := _read_sysctl(index)) is not None and value < _required_value(index):
                self._write_sysctl(index, _required_value(index))
            self._enabled.add(index)

    def _write_sysctl(self, index: int, value: int) -> None:
        try:
            _sysctl_of(index).write_text(str(value))
        except OSError as error:
            if _read_sysctl(index) is not None:  # Otherwise its device has gone.
                self._channel.refusals.append(f"cannot set {error.filename}: {error.strerror}")


def _required_value(index: int) -> int:
    return PATH_LABELS.stop if index == _PLATFORM else 1


def _sysctl_of(index: int) -> Path:
    if index == _PLATFORM:
        return SYSCTLS / "platform_labels"
    return SYSCTLS / "conf" / socket.if_indextoname(index) / "input"


def _read_sysctl(index: int) -> int | None:
    try:
        return int(_sysctl_of(index).read_text())
    except OSError:
        return None
