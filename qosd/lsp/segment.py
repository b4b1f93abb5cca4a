"""What one router holds of one route."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from packets.addresses import format_id
from packets.path_messages import Cause, LabelPlane, PathNotice, PathSetup, RouteHop, RouteKey
from qosd.base.driver import LabelHop, Plane
from qosd.base.timers import Timer
from qosd.base.units import format_rate
from qosd.ospf.neighbor import Neighbor
from qosd.qos.reservations import PathId

PLANES: dict[LabelPlane, Plane] = {LabelPlane.FLOWLABEL: "flowlabel", LabelPlane.MPLS: "mpls"}

Listener = Callable[["Segment", PathNotice | None], None]
"""Hears at the head that the route is confirmed (None), or what went wrong."""

_CAUSES = {
    Cause.NO_BANDWIDTH: "{link} has only {available} left",
    Cause.NO_NEIGHBOR: "{link} is not up",
    Cause.NO_PLANE: "{router} cannot switch this kind of label, or its kernel refused it",
    Cause.NO_ROOM: "{router} holds as many routes as it may",
    Cause.NO_ANSWER: "no answer came over {link}",
    Cause.FORGOTTEN: "{router} no longer holds the route",
    Cause.LINK_FAILED: "{link} failed",
    Cause.REPAIRING: "{link} failed, and spiders are repairing it",
    Cause.UPSTREAM_FAILED: "the link to {router} failed",
}


@dataclass(eq=False)
class Segment:
    setup: PathSetup
    """As it arrived, so `turn_label` is the upstream router's."""
    position: int
    upstream: Neighbor | None
    downstream: Neighbor | None
    label: int
    """The one that arrives. At the head none does, and it names the counter."""
    expiry: Timer
    listener: Listener | None = None
    out_label: int | None = None
    cut: bool = False
    """The link downstream has failed."""
    abandoned: bool = False
    """Nothing upstream holds it, and it stays only for the repairs that join it."""
    turn_label: int = 0
    """Haskin: our label for traffic that is coming back."""
    backup: Segment | None = None
    """Haskin, at the ingress: where that traffic goes next."""
    repair: Segment | None = None
    """The head of the route that stands in for the link downstream."""
    joins: Segment | None = None
    """At the end of a repair: the segment that carries on from here."""
    joined_by: list[Segment] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.setup.role.name.lower()} route {in_words(self.setup.hops)}"

    @property
    def key(self) -> RouteKey:
        return RouteKey(self.setup.head, self.setup.number)

    @property
    def path(self) -> PathId:
        return self.setup.ingress, self.setup.tunnel

    @property
    def confirmed(self) -> bool:
        return self.downstream is None or self.out_label is not None

    @property
    def onward(self) -> LabelHop | None:
        """Where its packets go now. None is out of the path."""
        if self.joins:
            return self.joins.onward
        if self.repair and self.repair.confirmed:
            return self.repair.onward
        if self.cut and (back := self.back):
            return back
        return self._hop(self.downstream, self.out_label)

    @property
    def back(self) -> LabelHop | None:
        return self.backup.onward if self.backup else self._hop(self.upstream, self.setup.turn_label)

    def labels(self) -> Iterator[tuple[int, LabelHop | None]]:
        if self.confirmed:
            if self.upstream:
                yield self.label, self.onward
            if self.turn_label:
                yield self.turn_label, self.back

    def notice(self, cause: Cause, available: int = 0) -> PathNotice:
        return notice_at(self.setup, self.position, cause, available)

    def _hop(self, neighbor: Neighbor | None, label: int | None) -> LabelHop | None:
        if neighbor is None or not label:
            return None
        return LabelHop(neighbor.interface.id, neighbor.address, label, PLANES[self.setup.plane])


def notice_at(setup: PathSetup, position: int, cause: Cause, available: int = 0) -> PathNotice:
    hop = setup.hops[position]
    return PathNotice(0, setup.head, setup.number, cause, hop.router, hop.interface_id, max(available, 0))


def in_words(hops: Iterable[RouteHop]) -> str:
    return " > ".join(format_id(hop.router) for hop in hops)


def explain_notice(notice: PathNotice, hops: tuple[RouteHop, ...]) -> str:
    router, link = format_id(notice.router), f"a link of {format_id(notice.router)}"
    for position, hop in enumerate(hops[:-1]):
        if (hop.router, hop.interface_id) == (notice.router, notice.interface_id):
            link = f"link {in_words(hops[position : position + 2])}"
    return _CAUSES[notice.cause].format(router=router, link=link, available=format_rate(notice.available))
