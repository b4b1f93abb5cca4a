"""What one server holds of a lab that is spread over several."""

import copy
from typing import NamedTuple, Self

import msgspec

from emulation.lab.directory import LabDirectory
from emulation.lab.namespace import Namespace
from emulation.plan.plan import LabPlan, LabPort


class Crossing(NamedTuple):
    """A cable from this server to another."""

    near: LabPort
    far: LabPort
    vni: int
    """Its VXLAN network identifier."""


class Share(msgspec.Struct, frozen=True):
    placement: dict[str, int]
    """Each node's server, by node key. Servers are numbered from 0."""
    addresses: list[str]
    """Where each server's tunnels end."""
    server: int
    first_vni: int
    netem: bool
    """Whether every server has it. It delays at the receiver and the delay line at the sender, so a link
    cannot mix them."""
    underlay: Namespace | None = None
    """The server's own network, while the share is being built."""

    @classmethod
    def read(cls, directory: LabDirectory) -> Self | None:
        return (
            msgspec.json.decode(directory.share.read_bytes(), type=cls) if directory.share.exists() else None
        )

    def holds(self, key: str) -> bool:
        return self.placement[key] == self.server

    def crossings(self, plan: LabPlan) -> list[Crossing]:
        cables = (cable for segment in plan.segments for cable in segment.cables)
        return [
            Crossing(near, far, vni)
            for vni, cable in enumerate(cables, self.first_vni)
            for near, far in (cable, cable[::-1])
            if self.holds(near.node) and not self.holds(far.node)
        ]

    def narrow(self, plan: LabPlan) -> LabPlan:
        """Lists only this server's nodes and the links that touch them: to count and visit, not to route."""
        own = copy.copy(plan)
        own.routers = [node for node in plan.routers if self.holds(node.key)]
        own.hosts = [node for node in plan.hosts if self.holds(node.key)]
        own.nodes = {key: node for key, node in plan.nodes.items() if self.holds(key)}
        own.segments = [each for each in plan.segments if any(self.holds(port.node) for port in each.ports)]
        return own
