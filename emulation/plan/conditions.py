"""What has been failed or impaired, and what that means for each port. Touches nothing."""

from typing import Self

import msgspec

from emulation.plan.faults import Failure
from emulation.plan.plan import Plan, Port
from qosd.base.errors import UserError
from qosd.base.units import format_rate, format_time

LEAST_BANDWIDTH = 8_000
MOST_BANDWIDTH = 10**13
MOST_DELAY = 60.0


class Quality(msgspec.Struct, frozen=True):
    """Of each direction of a link. No bandwidth means unshaped."""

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


class Cut(msgspec.Struct, frozen=True):
    """A failed link, or on a LAN one router's failed cable."""

    link: int
    node: str
    """The key of the node at which it was cut."""
    failure: Failure


class Conditions(msgspec.Struct):
    qualities: dict[int, Quality]
    """By link number."""
    cuts: list[Cut] = []
    failed_nodes: dict[str, Failure] = {}
    """By node key."""

    @classmethod
    def initial(cls, plan: Plan) -> Self:
        qualities = {}
        for segment in plan.segments:
            link = segment.link
            qualities[segment.number] = Quality(segment.bandwidth, link.delay, link.jitter, link.loss)
            qualities[segment.number].check(f"link {' - '.join(link.ends)}")
        return cls(qualities)

    def fail_link(self, plan: Plan, ports: list[Port], failure: Failure) -> None:
        for port in ports:
            self._mend(port.link, {port.node} if plan.segment(port).is_lan else None)
            self.cuts.append(Cut(port.link, port.node, failure))

    def restore_link(self, ports: list[Port]) -> None:
        """`ports` are those of both named ends."""
        for port in ports:
            self._mend(port.link, {port.node})

    def failures_at(self, port: Port) -> set[Failure]:
        """What has been done at this end of its cable, by a cut or by the failure of its node."""
        found = {cut.failure for cut in self.cuts if (cut.link, cut.node) == (port.link, port.node)}
        if port.node in self.failed_nodes:
            found.add(self.failed_nodes[port.node])
        return found

    def is_silent(self, cable: tuple[Port, Port]) -> bool:
        return any("silent" in self.failures_at(port) for port in cable)

    def _mend(self, link: int, nodes: set[str] | None) -> None:
        self.cuts = [cut for cut in self.cuts if cut.link != link or (nodes and cut.node not in nodes)]
