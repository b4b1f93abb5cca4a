"""The simulated machines and the wires between them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from emulation.lab.conditions import Failure
from emulation.lab.plan import Node, Port, Segment
from packets.addresses import Prefix
from qosd.base.driver import Forwarding, LinkStatus, Outgoing
from qosd.config.ospf import RouteSource
from qosd.config.settings import Settings
from qosd.router import Router

_LOOPBACK_INDEX = 1


@dataclass(eq=False)
class Wire:
    segment: Segment
    delay: float
    jitter: float
    loss: float
    bandwidth: int | None
    duplication: float = 0.0
    ends: list[End] = field(default_factory=list)


@dataclass(eq=False)
class End:
    """One machine's interface on a wire."""

    machine: Machine
    wire: Wire
    port: Port
    link_local: int
    address: int | None
    mtu: int = 1500
    failure: Failure | None = None
    sent: float = 0.0
    offered: Counter[int] = field(default_factory=Counter)

    @property
    def carrier(self) -> bool:
        """A LAN's switch keeps the others' carrier up; a cable does not."""
        for end in [self] if self.wire.segment.is_lan else self.wire.ends:
            if "carrier" in (end.failure, end.machine.failure):
                return False
        return True

    @property
    def works(self) -> bool:
        return not (self.failure or self.machine.failure)

    def peer(self, link_local: int) -> End | None:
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
    node: Node
    address: int
    settings: Settings | None
    """None for a host."""
    router: Router | None = None
    failure: Failure | None = None
    ends: dict[int, End] = field(default_factory=dict)
    wakeup: float = float("inf")
    installed: Forwarding | None = None
    """What the kernel holds. None for routers whose every wish is in force at once."""
    writing: list[Outgoing] | None = None
    """While labels are being written, the packets that wait for them."""
    label_bytes: Counter[int] = field(default_factory=Counter)
    label_packets: Counter[int] = field(default_factory=Counter)
    demand_bytes: Counter[int] = field(default_factory=Counter)

    @property
    def name(self) -> str:
        return self.node.name

    @property
    def forwarding(self) -> Forwarding:
        return (self.installed or self.router.rib.forwarding) if self.router else Forwarding()

    def owns(self, address: int) -> bool:
        return address == self.address or any(end.address == address for end in self.ends.values())

    def connected(self) -> dict[Prefix, RouteSource]:
        ends = (end for end in self.ends.values() if end.carrier)
        return {Prefix.of(end.address, 64): "connected" for end in ends if end.address}

    def links(self) -> dict[str, LinkStatus]:
        loopback = LinkStatus(index=_LOOPBACK_INDEX, loopback=True, addresses=((self.address, 128),))
        return {"lo": loopback} | {end.port.name: end.status() for end in self.ends.values()}
