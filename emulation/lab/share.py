"""A share is the part that one server holds of a lab that is spread over several."""

import copy
from typing import NamedTuple, Self

import msgspec

from emulation.lab.directory import LabDirectory
from emulation.lab.namespace import Namespace
from emulation.plan.plan import LabPlan, LabPort


class RemoteCable(NamedTuple):
    """This cable runs from a port on this server to a port on another."""

    near: LabPort
    far: LabPort
    vni: int
    """This is the VXLAN network identifier of its tunnel."""


class Share(msgspec.Struct, frozen=True):
    placement: dict[str, int]
    """Maps node keys to servers, which are numbered from 0."""
    addresses: list[str]
    """Each server's tunnels end at its address in this list."""
    server: int
    first_vni: int
    netem: bool
    """This is true if every server has netem.

    A link cannot mix netem, which delays at the receiver, with the delay line, which delays at the sender.
    """
    underlay: Namespace | None = None
    """This is the server's own network namespace. It is valid only while the share is being built."""

    @classmethod
    def read(cls, directory: LabDirectory) -> Self | None:
        return (
            msgspec.json.decode(directory.share.read_bytes(), type=cls) if directory.share.exists() else None
        )

    def holds(self, key: str) -> bool:
        return self.placement[key] == self.server

    def remote_cables(self, plan: LabPlan) -> list[RemoteCable]:
        cables = (cable for segment in plan.segments for cable in segment.cables)
        return [
            RemoteCable(near, far, vni)
            for vni, cable in enumerate(cables, self.first_vni)
            for near, far in (cable, cable[::-1])
            if self.holds(near.node) and not self.holds(far.node)
        ]

    def narrow(self, plan: LabPlan) -> LabPlan:
        """Returns a plan of only this server's nodes and their links. It is not fit for computing routes."""
        own = copy.copy(plan)
        own.routers = [node for node in plan.routers if self.holds(node.key)]
        own.hosts = [node for node in plan.hosts if self.holds(node.key)]
        own.nodes = {key: node for key, node in plan.nodes.items() if self.holds(key)}
        own.segments = [each for each in plan.segments if any(self.holds(port.node) for port in each.ports)]
        return own
