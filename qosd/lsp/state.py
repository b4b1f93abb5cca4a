"""The state that a router keeps for each LSP, and the wording of its errors."""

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

LspListener = Callable[["LspState", PathNotice | None], None]
"""Is called at the head end with None when the LSP is confirmed, or with the notice of an error."""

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
class LspState:
    """One LSP at one router: its neighbours, its labels, and its protection."""

    setup: PathSetup
    """The message is kept as it arrived, so its `turn_label` is the upstream router's."""
    position: int
    upstream: Neighbor | None
    downstream: Neighbor | None
    label: int
    """This is the incoming label. At the head end it only names the traffic counter."""
    expiry: Timer
    listener: LspListener | None = None
    out_label: int | None = None
    downstream_failed: bool = False
    """The link to the next hop, or the next hop itself, has failed."""
    orphaned: bool = False
    """The upstream state is gone, and this stays only for the bypasses that merge into it."""
    turn_label: int = 0
    """With Haskin, traffic that was turned back arrives with this label."""
    backup: LspState | None = None
    """With Haskin, the head end sends the turned traffic on to this LSP."""
    bypass: LspState | None = None
    """At the point of local repair, this LSP replaces the failed link."""
    merges_into: LspState | None = None
    """At a bypass's merge point, the traffic continues on this protected LSP."""
    merged_bypasses: list[LspState] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.setup.role.name.lower()} route {format_hops(self.setup.hops)}"

    @property
    def key(self) -> RouteKey:
        return RouteKey(self.setup.head, self.setup.number)

    @property
    def path(self) -> PathId:
        return self.setup.ingress, self.setup.tunnel

    @property
    def egress(self) -> int:
        return self.setup.hops[-1].router

    @property
    def confirmed(self) -> bool:
        return self.downstream is None or self.out_label is not None

    @property
    def next_hop(self) -> LabelHop | None:
        """Returns the hop that its packets take now, or None if they leave the LSP here."""
        if self.merges_into:
            return self.merges_into.next_hop
        if self.bypass and self.bypass.confirmed:
            return self.bypass.next_hop
        if self.downstream_failed and (reverse_hop := self.reverse_hop):
            return reverse_hop
        return self._hop(self.downstream, self.out_label)

    @property
    def reverse_hop(self) -> LabelHop | None:
        return self.backup.next_hop if self.backup else self._hop(self.upstream, self.setup.turn_label)

    def backup_hop(self) -> tuple[LabelHop, LabelHop] | None:
        """Returns the next hop and the hop that would replace it, if protection has set one up in advance."""
        hop, backup = self.next_hop, self.reverse_hop
        return (hop, backup) if hop and backup and hop != backup else None

    def labels(self) -> Iterator[tuple[int, LabelHop | None]]:
        if self.confirmed:
            if self.upstream:
                yield self.label, self.next_hop
            if self.turn_label:
                yield self.turn_label, self.reverse_hop

    def notice(self, cause: Cause) -> PathNotice:
        return notice_at(self.setup, self.position, cause)

    def _hop(self, neighbor: Neighbor | None, label: int | None) -> LabelHop | None:
        if neighbor is None or not label:
            return None
        return LabelHop(neighbor.interface.id, neighbor.address, label, PLANES[self.setup.plane])


def notice_at(setup: PathSetup, position: int, cause: Cause, available: int = 0) -> PathNotice:
    hop = setup.hops[position]
    return PathNotice(0, setup.head, setup.number, cause, hop.router, hop.interface_id, max(available, 0))


def format_hops(hops: Iterable[RouteHop]) -> str:
    return " > ".join(format_id(hop.router) for hop in hops)


def explain_notice(notice: PathNotice, hops: tuple[RouteHop, ...]) -> str:
    router, link = format_id(notice.router), f"a link of {format_id(notice.router)}"
    for position, hop in enumerate(hops[:-1]):
        if (hop.router, hop.interface_id) == (notice.router, notice.interface_id):
            link = f"link {format_hops(hops[position : position + 2])}"
    return _CAUSES[notice.cause].format(router=router, link=link, available=format_rate(notice.available))
