"""Records what has been failed or impaired, and works out what that means for each port."""

from typing import Self

import msgspec

from emulation.plan.faults import FailureMode
from emulation.plan.plan import LabPlan, LabPort
from qosd.base.errors import UserError
from qosd.base.units import format_rate, format_time

LEAST_BANDWIDTH = 8_000
MOST_BANDWIDTH = 10**13
MOST_DELAY = 60.0


class LinkQuality(msgspec.Struct, frozen=True):
    """These figures apply to each direction of a link. A link without a bandwidth is not shaped."""

    bandwidth: int | None = None
    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0

    def check(self, place: str) -> None:
        if self.bandwidth is not None and not LEAST_BANDWIDTH <= self.bandwidth <= MOST_BANDWIDTH:
            limits = f"{format_rate(LEAST_BANDWIDTH)} to {format_rate(MOST_BANDWIDTH)}"
            raise UserError(f"{place}: the lab shapes links from {limits}, not {format_rate(self.bandwidth)}")
        if not (0 <= self.delay <= MOST_DELAY and 0 <= self.jitter <= MOST_DELAY):
            raise UserError(f"{place}: delay and jitter must be from 0 to {format_time(MOST_DELAY)}")
        if not 0 <= self.loss <= 1:
            raise UserError(f"{place}: loss must be from 0 to 100%")


class LinkFailure(msgspec.Struct, frozen=True):
    """A whole link has failed, or on a LAN the cable of one router."""

    link: int
    node: str
    """The link was cut at the node with this key."""
    failure: FailureMode


class Conditions(msgspec.Struct):
    """Holds the current quality of every link, and the failures that are in force."""

    qualities: dict[int, LinkQuality]
    """The keys are link numbers."""
    cuts: list[LinkFailure] = []
    failed_nodes: dict[str, FailureMode] = {}
    """The keys are node keys."""

    @classmethod
    def initial(cls, plan: LabPlan) -> Self:
        qualities = {}
        for segment in plan.segments:
            link = segment.link
            qualities[segment.number] = LinkQuality(segment.bandwidth, link.delay, link.jitter, link.loss)
            qualities[segment.number].check(f"link {' - '.join(link.ends)}")
        return cls(qualities)

    def fail_link(self, plan: LabPlan, ports: list[LabPort], failure: FailureMode) -> None:
        for port in ports:
            self._remove_cuts(port.link, {port.node} if plan.segment(port).is_lan else None)
            self.cuts.append(LinkFailure(port.link, port.node, failure))

    def restore_link(self, ports: list[LabPort]) -> None:
        """`ports` must hold the ports at both named ends."""
        for port in ports:
            self._remove_cuts(port.link, {port.node})

    def failures_at(self, port: LabPort) -> set[FailureMode]:
        """Returns the failures at this end of the cable, whether the link was cut or the node failed."""
        found = {cut.failure for cut in self.cuts if (cut.link, cut.node) == (port.link, port.node)}
        if port.node in self.failed_nodes:
            found.add(self.failed_nodes[port.node])
        return found

    def deaf_ends(self, cable: tuple[LabPort, LabPort]) -> set[LabPort]:
        """Returns the ends of the cable at which a silent or one-way failure drops every arriving frame."""
        return {
            receiver
            for sender, receiver in (cable, cable[::-1])
            if self.failures_at(sender) & {"silent", "one-way"} or "silent" in self.failures_at(receiver)
        }

    def _remove_cuts(self, link: int, nodes: set[str] | None) -> None:
        self.cuts = [cut for cut in self.cuts if cut.link != link or (nodes and cut.node not in nodes)]
