"""The nftables table that sends BFD Echo packets, misses them, and moves traffic onto its backups.

tick (the clock's frame) -> send_N: raises the alarm if neighbour N's echoes are overdue, and sends another
ingress_* -> returned_N: notes an echo that has come back
egress_* -> repair_N -> backup_*: counts the data for neighbour N, and redirects it during an alarm

Each set holds the numbers of neighbours. An element expires unless it is renewed, which is the only timer.
"""

import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from packets.addresses import format_address
from packets.bfd import ECHO_PORT, echo_datagram
from qosd.base.driver import DETOUR_LABELS, ECHO_HOLD, EchoSession, LabelHop
from qosd.linux.echo_backups import AddressRange, Backups
from qosd.linux.echo_clock import CLOCK_IN, CLOCK_OUT
from qosd.linux.flowlabel import LABEL_BASE, LEAVE_OUR_RANGE, NEIGHBOR_DISCOVERY, set_flow_label
from qosd.linux.numbering import NFLOG_GROUP
from qosd.linux.ruleset import NftSet, Ruleset

ANSWERED, DOWN = "answered", "down"
TICKS = "ticks"

_RECENT, _LATE, _LATER = "recent", "late", "later"
_SET = NftSet("set", "type mark; flags dynamic, timeout")  # A size would be allocated in full.
_CLOCK_MONOTONIC_COARSE = 6
_JIFFY = time.clock_getres(_CLOCK_MONOTONIC_COARSE)
_AFTER_OTHER_FILTERS = 500  # An echo that a filter would drop must not count.
_WAKE_THE_DAEMON = f"log group {NFLOG_GROUP} queue-threshold 1"
# `ether daddr` would test the input device's type, and a router's own packet has none.
_DESTINATION_MAC, _SOURCE_MAC = "@ll,0,48", "@ll,48,48"
_IS_DATA = "@nh,64,16 != 0xfe80"  # OSPF and echoes have link-local sources.


class Peer(NamedTuple):
    """A neighbour on an Ethernet link."""

    number: int
    """It names the neighbour's chains and set elements, and is the discriminator of its echoes."""
    interface: int
    device: str
    mac: bytes
    own_mac: bytes
    own_address: int

    @property
    def counter(self) -> str:
        return f"data_{self.number}"

    @property
    def key(self) -> str:
        """nftables cannot look up a constant, so this expression computes one."""
        return f"meta mark & 0 | {self.number}"


class EchoRules:
    """Builds the table. Call `add_counter` for every peer, and the other methods for those being watched."""

    def __init__(self, peers: Mapping[tuple[int, int], Peer], watched: Iterable[Peer]) -> None:
        self.ruleset = Ruleset()
        self._peers, self._watched = peers, set(watched)
        self._peers_by_interface = Counter(each.interface for each in peers.values())
        self._backup_chains: dict[Backups, str] = {}

    def add_counter(self, peer: Peer) -> None:
        match = f"{_DESTINATION_MAC} 0x{peer.mac.hex()} {_IS_DATA}"
        if peer in self._watched:
            then = f"{peer.key} @{DOWN} goto repair_{peer.number}"
            if self._peers_by_interface[peer.interface] == 1:  # Every packet pays for each test here.
                match = _IS_DATA
        else:
            then = f"limit rate 4/second burst 1 packets {_WAKE_THE_DAEMON}"
        self.ruleset.counters.add(peer.counter)
        self._hook("egress", peer.interface, peer.device).append(
            f"{match} counter name {peer.counter} {then}"
        )

    def add_clock(self, index: int) -> None:
        """`index` is that of the device that the clock's frame comes in by."""
        self.ruleset.sets |= dict.fromkeys((ANSWERED, _RECENT, _LATE, _LATER, DOWN), _SET)
        self.ruleset.counters.add(TICKS)
        self.ruleset.chains["tick"] = []
        # A copy goes round, since the original holds the socket that sent it, and through that the network
        # namespace. After a kill, a deleted namespace would otherwise live and tick until the next boot.
        self._hook("ingress", index, CLOCK_IN).extend(
            ["jump tick", f'counter name {TICKS} dup to "{CLOCK_OUT}" drop']
        )

    def add_echoes(self, peer: Peer, session: EchoSession, period: float) -> None:
        chains, key, number = self.ruleset.chains, peer.key, peer.number
        beats = round(session.interval / period)
        chains["tick"].append(f"numgen inc mod {beats} 0 " * (beats > 1) + f"jump send_{number}")
        datagram = echo_datagram(peer.own_address, number)
        # Timeouts are rounded down to jiffies, and the first of those may be nearly over.
        one_interval = (math.ceil(session.interval / _JIFFY) + 1) * _JIFFY
        overdue = f"{key} != @{_RECENT} {key} @{ANSWERED}"
        chains[f"send_{number}"] = [
            f"{overdue} jump overdue_{number}",
            f"@nh,64,128 set {peer.own_address:#x} @nh,192,128 set {peer.own_address:#x} "
            f"@nh,320,{8 * len(datagram)} set 0x{datagram.hex()} {_address_to(peer)} dup to {peer.interface}",
        ]
        # After the machine has stalled, every echo is overdue. Two more are sent before the alarm, as the
        # next tick can overtake the first of them in the kernel's backlog.
        late, later = (_renew(name, peer, one_interval) for name in (_LATE, _LATER))
        chains[f"overdue_{number}"] = [
            f"{key} != @{_LATE} {late} return",
            f"{key} != @{_LATER} {late} {later} return",
            f"{key} != @{DOWN} {_renew(DOWN, peer, ECHO_HOLD)} {_WAKE_THE_DAEMON}",
            f"{_renew(DOWN, peer, ECHO_HOLD)} {late} {later}",
        ]
        until_overdue = math.ceil((session.multiplier - 1) * session.interval / _JIFFY) * _JIFFY
        self._hook("ingress", peer.interface, peer.device).append(
            f"udp dport {ECHO_PORT} @th,64,32 {number} {_renew(ANSWERED, peer, session.patience)} "
            f"{_renew(_RECENT, peer, max(until_overdue, one_interval))} drop"
        )

    def add_repair(
        self, peer: Peer, ranges: Mapping[int, list[AddressRange]], labels: Mapping[int, LabelHop]
    ) -> None:
        """`labels` has the backups of explicit paths, by the label that they are sent to the peer with."""
        rules = [
            f"{_DESTINATION_MAC} != 0x{peer.mac.hex()} accept",
            "meta protocol != ip6 accept",
            NEIGHBOR_DISCOVERY,
            # Two backups could pass a packet to and fro.
            f"ip6 flowlabel >= {LABEL_BASE | DETOUR_LABELS.start:#x} accept",
        ]
        if turns := [f"{LABEL_BASE | label:#x} : {self._verdict((hop,))}" for label, hop in labels.items()]:
            rules.append(f"ip6 flowlabel vmap {{ {', '.join(turns)} }}")
        for dscp in sorted(ranges, reverse=True):
            match = f"ip6 dscp {dscp} " * bool(dscp)
            if elements := [f"{_span(each)} : {self._verdict(each.backups)}" for each in ranges[dscp]]:
                rules.append(f"{match}ip6 daddr vmap {{ {', '.join(elements)} }}")
            rules.append(f"{match}accept")
        self.ruleset.chains[f"repair_{peer.number}"] = rules

    def _verdict(self, backups: Backups) -> str:
        if backups not in self._backup_chains:
            name = self._backup_chains[backups] = f"backup_{len(self._backup_chains)}"
            self.ruleset.chains[name] = [
                self._redirect(peer, hop.label)
                for hop in backups
                if (peer := self._peers.get((hop.interface, hop.address)))
            ]
        return f"goto {self._backup_chains[backups]}"

    def _redirect(self, peer: Peer, label: int | None) -> str:
        relabel = LEAVE_OUR_RANGE if label is None else set_flow_label(LABEL_BASE | label)
        return f"{peer.key} != @{DOWN} {relabel} {_address_to(peer)} fwd to {peer.interface}"

    def _hook(self, hook: str, index: int, device: str) -> list[str]:
        name = f"{hook}_{index}_{device.encode().hex()}"  # A chain's device cannot change.
        self.ruleset.hooks[name] = (
            f'type filter hook {hook} device "{device}" priority {_AFTER_OTHER_FILTERS}'
        )
        return self.ruleset.chains.setdefault(name, [])


def _address_to(peer: Peer) -> str:
    return f"{_DESTINATION_MAC} set 0x{peer.mac.hex()} {_SOURCE_MAC} set 0x{peer.own_mac.hex()}"


def _renew(name: str, peer: Peer, seconds: float) -> str:
    return f"update @{name} {{ {peer.key} timeout {math.ceil(round(1000 * seconds, 3))}ms }}"


def _span(addresses: AddressRange) -> str:
    return "-".join(map(format_address, sorted({addresses.first, addresses.last})))
