"""The simulated machines and the links between them."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

from emulation.plan.conditions import LinkQuality
from emulation.plan.faults import FailureMode
from emulation.plan.plan import LabPort, NetworkSegment, Node
from emulation.plan.shaping import QUEUE_SECONDS
from emulation.sim.queues import Shaper, queue_of
from packets.addresses import Prefix
from qosd.base.driver import OWN_TRAFFIC, Forwarding, LinkStatus, Outgoing
from qosd.config.ospf import RouteSource
from qosd.config.settings import Settings
from qosd.router import Router

_LOOPBACK_INDEX = 1


@dataclass(eq=False)
class SimLink:
    """A simulated cable or LAN has these figures at present, in both directions."""

    segment: NetworkSegment
    delay: float
    jitter: float
    loss: float
    bandwidth: int | None
    cost: int
    queue: int | None
    duplication: float = 0.0
    ends: list[LinkEnd] = field(default_factory=list)


@dataclass(eq=False)
class LinkEnd:
    """A link end is one machine's interface on a link, with its failure state and byte counters."""

    machine: Machine
    wire: SimLink
    port: LabPort
    link_local: int
    address: int | None
    mtu: int = 1500
    failure: FailureMode | None = None
    sent: float = 0.0
    offered: Counter[int] = field(default_factory=Counter)
    own: LinkQuality | None = None
    """This replaces the link's figures for the frames that this end sends."""
    full_queues: set[int] = field(default_factory=set)
    """Fluid traffic has filled these queues since the last sample."""
    shaper: Shaper[Any] | None = None
    """Packet traffic waits here."""

    def queue_delay(self, dscp: int) -> float:
        if queue_of(dscp) in self.full_queues:
            return QUEUE_SECONDS
        return self.shaper.waiting_time(queue_of(dscp)) if self.shaper else 0.0

    @property
    def outgoing(self) -> LinkQuality | SimLink:
        return self.own or self.wire

    @property
    def carrier(self) -> bool:
        """A LAN's switch keeps the others' carrier up; a cable does not."""
        for end in [self] if self.wire.segment.is_lan else self.wire.ends:
            if "carrier" in (end.failure, end.machine.failure):
                return False
        return True

    @property
    def works(self) -> bool:
        """The frames that this end sends get through."""
        return not (self.failure or self.machine.failure)

    @property
    def hears(self) -> bool:
        """The frames that reach this end are received."""
        return self.failure in (None, "one-way") and not self.machine.failure

    def peer(self, link_local: int) -> LinkEnd | None:
        return next((end for end in self.wire.ends if end.link_local == link_local), None)

    def status(self) -> LinkStatus:
        addresses = ((self.address, 64),) if self.address else ()
        return LinkStatus(
            index=self.port.ifindex,
            up=self.carrier,
            mtu=self.mtu,
            link_local=self.link_local,
            addresses=addresses,
        )


@dataclass(eq=False)
class Machine:
    """A simulated router or host has interfaces, the counters of a kernel, and perhaps a running Router."""

    node: Node
    address: int
    settings: Settings | None
    """A host has no settings."""
    router: Router | None = None
    failure: FailureMode | None = None
    ends: dict[int, LinkEnd] = field(default_factory=dict)
    wakeup: float = float("inf")
    installed: Forwarding | None = None
    """The kernel forwards by this state. It is None if the router's changes take effect at once."""
    writing: list[Outgoing] | None = None
    """These packets wait while labels are being written. It is None when no write is in progress."""
    label_bytes: Counter[int] = field(default_factory=Counter)
    label_packets: Counter[int] = field(default_factory=Counter)
    demand_bytes: Counter[int] = field(default_factory=Counter)
    class_demand_bytes: defaultdict[int, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    class_bytes: defaultdict[int, Counter[tuple[int, int]]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    """This is `InterfaceCounters.received`, by interface index."""

    def count_class(self, arrival: LinkEnd | None, dscp: int, destination: int, size: int) -> None:
        """Counts bytes that leave without a label."""
        self.class_bytes[arrival.port.ifindex if arrival else OWN_TRAFFIC][dscp, destination] += size

    @property
    def name(self) -> str:
        return self.node.name

    @property
    def forwarding(self) -> Forwarding:
        return (self.installed or self.router.rib.forwarding) if self.router else Forwarding()

    def count_entering(self, dscp: int, destination: int, size: int) -> None:
        self.demand_bytes[destination] += size
        if dscp:
            self.class_demand_bytes[dscp][destination] += size

    def owns(self, address: int) -> bool:
        return address == self.address or any(end.address == address for end in self.ends.values())

    def connected(self) -> dict[Prefix, RouteSource]:
        ends = (end for end in self.ends.values() if end.carrier)
        return {Prefix.of(end.address, 64): "connected" for end in ends if end.address}

    def links(self) -> dict[str, LinkStatus]:
        loopback = LinkStatus(index=_LOOPBACK_INDEX, loopback=True, addresses=((self.address, 128),))
        return {"lo": loopback} | {end.port.name: end.status() for end in self.ends.values()}
