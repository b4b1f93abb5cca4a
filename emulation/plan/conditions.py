"""Records what has been failed or impaired, and works out what that means for each port."""

from typing import Self

import msgspec

from emulation.plan.faults import IMPAIRMENT_STYLES, FailureMode, Impair
from emulation.plan.plan import LabPlan, LabPort
from emulation.topology.model import MOST_QUEUE
from qosd.base.errors import UserError
from qosd.base.units import format_rate, format_time

LEAST_BANDWIDTH = 8_000
MOST_BANDWIDTH = 10**13
MOST_DELAY = 60.0


class LinkQuality(msgspec.Struct, frozen=True):
    """These figures apply to one direction of a link, or to each. Without a bandwidth it is not shaped."""

    bandwidth: int | None = None
    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0
    cost: int = 10
    queue: int | None = None
    """Each data queue holds this many full-size frames. None means a size that suits the bandwidth."""

    def check(self, place: str) -> None:
        if self.bandwidth is not None and not LEAST_BANDWIDTH <= self.bandwidth <= MOST_BANDWIDTH:
            limits = f"{format_rate(LEAST_BANDWIDTH)} to {format_rate(MOST_BANDWIDTH)}"
            raise UserError(f"{place}: the lab shapes links from {limits}, not {format_rate(self.bandwidth)}")
        if not (0 <= self.delay <= MOST_DELAY and 0 <= self.jitter <= MOST_DELAY):
            raise UserError(f"{place}: delay and jitter must be from 0 to {format_time(MOST_DELAY)}")
        if not 0 <= self.loss <= 1:
            raise UserError(f"{place}: loss must be from 0 to 100%")
        if not 1 <= self.cost <= 65535:
            raise UserError(f"{place}: a cost is from 1 to 65535")
        if self.queue is not None and not 1 <= self.queue <= MOST_QUEUE:
            raise UserError(f"{place}: a queue holds from 1 to {MOST_QUEUE:,} frames")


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
    directions: dict[int, LinkQuality] = {}
    """These replace the link's quality for the frames that a port sends. The keys are ifindexes."""

    @classmethod
    def initial(cls, plan: LabPlan) -> Self:
        qualities = {}
        for segment in plan.segments:
            link = segment.link
            qualities[segment.number] = LinkQuality(
                segment.bandwidth, link.delay, link.jitter, link.loss, link.cost, link.queue
            )
            qualities[segment.number].check(f"link {' - '.join(link.ends)}")
        return cls(qualities)

    def quality_from(self, port: LabPort) -> LinkQuality:
        return self.directions.get(port.ifindex) or self.qualities[port.link]

    def impair(self, plan: LabPlan, order: Impair) -> None:
        """Changes nothing if it raises UserError."""
        place = f"link {order.a} - {order.b}"
        if unknown := order.changes.keys() - set(LinkQuality.__struct_fields__):
            raise UserError(f"{place}: a link has no {min(unknown)!r}")
        qualities, directions = dict(self.qualities), dict(self.directions)
        for near in plan.ports_towards(order.a, order.b, order.link):
            segment = plan.segment(near)
            if order.one_way and segment.is_lan and order.changes.keys() & IMPAIRMENT_STYLES:
                raise UserError(f"{place}: a LAN has the same delay, jitter and loss in every direction")
            if not order.one_way:
                qualities[near.link] = msgspec.structs.replace(qualities[near.link], **order.changes)
            for port in segment.ports:
                quality = self.quality_from(port)
                if port == near or not order.one_way:
                    quality = msgspec.structs.replace(quality, **order.changes)
                quality.check(place)
                if quality.queue and not quality.bandwidth:
                    raise UserError(f"{place}: it has no queue until it is given a bandwidth")
                directions.pop(port.ifindex, None)
                if quality != qualities[near.link]:
                    directions[port.ifindex] = quality
        self.qualities, self.directions = qualities, directions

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
