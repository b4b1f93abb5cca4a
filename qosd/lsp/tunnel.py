"""The LSPs of one path at its head end, which are replaced with make-before-break."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from packets.path_messages import Cause, Constraint, LabelPlane, PathNotice, PathSetup, Role, Scheme
from qosd.base.driver import Branch, PacketCount
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.lsp.signalling import Signalling
from qosd.lsp.state import LspState, explain_notice, format_hops
from qosd.lsp.te_database import ExplicitRoute, LinkId, Refusals, links_of

MAX_TRIES = 8

_DRAIN_TIME = 1.0  # An old LSP stays this long for the packets in flight.
_SETUP_TIMEOUT = 6.0
_FAILED_LINK_HOLD = 3.0  # By then the LSDB shows the failure, or the link's own router refuses.
_TOTAL_WEIGHT = 100


class Placement(NamedTuple):
    """The explicit routes that a tunnel is to signal, and the options that they share."""

    routes: tuple[ExplicitRoute, ...]
    plane: LabelPlane
    guaranteed: bool = False
    scheme: Scheme = Scheme.NONE
    backup: ExplicitRoute | None = None
    constraints: tuple[Constraint, ...] = ()
    shortcomings: tuple[str, ...] = ()
    """Each says how the placement falls short of what was asked."""


PlacementCallback = Callable[[Placement | str], None]
"""Takes a placement, or the reason why there is none."""
PlacementFinder = Callable[[Refusals, PlacementCallback], None]
"""Computes a placement and passes it on, now or later, or raises UserError."""


@dataclass(eq=False)
class _Attempt:
    """One make-before-break in progress, with the refusals that it has met (crankback)."""

    find: PlacementFinder
    done: PlacementCallback
    refusals: dict[LinkId, int | None]
    timer: Timer
    reasons: list[str] = field(default_factory=list)
    lsps: list[LspState] = field(default_factory=list)
    released: Counter[LinkId] = field(default_factory=Counter)
    """Its refused LSPs had reserved this much, which routers may still advertise."""


class Tunnel:
    """Signals a path's working and backup LSPs, and retires the old ones once the new are confirmed."""

    def __init__(
        self, signalling: Signalling, subject: str, on_failure: Callable[[LspState, PathNotice], None]
    ) -> None:
        """`subject` starts its log lines. `on_failure` is called when an LSP in use fails."""
        self.number = signalling.new_number()
        self.working: list[LspState] = []
        self.backup: LspState | None = None
        self._signalling = signalling
        self._context = signalling.context
        self._subject = subject
        self._on_failure = on_failure
        self._attempt: _Attempt | None = None
        self._draining: list[LspState] = []
        self._failed_at: dict[LinkId, float] = {}
        self._carried_before = PacketCount(0, 0)

    @property
    def placing(self) -> bool:
        return self._attempt is not None

    @property
    def lsps(self) -> list[LspState]:
        return [*self.working, *([self.backup] if self.backup else [])]

    def place(self, find: PlacementFinder, done: PlacementCallback) -> None:
        """Signals what `find` computes, and retries around refusals. The old LSPs stay unless it succeeds."""
        self._cancel()
        since = self._context.clock.now - _FAILED_LINK_HOLD
        self._failed_at = {link: time for link, time in self._failed_at.items() if time > since}
        timer = Timer(
            self._context.clock, lambda: self._finish("the routers on the route did not answer in time")
        )
        self._attempt = _Attempt(find, done, dict.fromkeys(self._failed_at), timer)
        self._search(self._attempt)

    def switch_to_backup(self) -> None:
        old, self.working, self.backup = self.working, self.lsps[len(self.working) :], None
        self._retire(old)

    def drop_backup(self) -> None:
        if self.backup:
            self._close(self.backup)
        self.backup = None
        for lsp in self.working:
            lsp.backup = None

    def drop_lsps(self) -> None:
        for lsp in self.lsps + self._draining:
            self._close(lsp)
        self.working, self.backup, self._draining = [], None, []

    def close(self) -> None:
        self._cancel()
        self.drop_lsps()

    def held(self) -> dict[LinkId, int]:
        held: Counter[LinkId] = Counter()
        for lsp in self.lsps:
            held.update(dict.fromkeys(links_of(lsp.setup.hops), lsp.setup.bandwidth))
        return held

    def own_reservations(self) -> dict[LinkId, int]:
        """Returns how much of each link's advertised reservations may be this tunnel's own."""
        return Counter(self.held()) | (self._attempt.released if self._attempt else Counter())

    def branches(self, left_over: int = 0) -> tuple[Branch, ...]:
        """Returns a branch for each LSP, weighted by bandwidth. Ordinary routing keeps `left_over` bit/s."""
        shares = [(each.setup.bandwidth, each.next_hop, each.label) for each in self.working]
        shares += [(left_over, None, 0)] if left_over else []
        total = sum(rate for rate, _, _ in shares) or 1
        return tuple(
            Branch(max(round(_TOTAL_WEIGHT * rate / total), 1), hop, label) for rate, hop, label in shares
        )

    def rate(self) -> int:
        return sum(self._signalling.monitor.reservations.rate(each.label) for each in self.working)

    def carried(self) -> PacketCount:
        """Returns the traffic of all the LSPs that the tunnel has ever had."""
        return self._total_traffic(self.lsps + self._draining)

    def describe(self) -> str:
        text = " and ".join(format_hops(each.setup.hops) for each in self.working)
        return text + (f", with the backup {format_hops(self.backup.setup.hops)}" if self.backup else "")

    def _search(self, attempt: _Attempt) -> None:
        attempt.timer.stop()
        try:
            attempt.find(attempt.refusals, partial(self._found, attempt))
        except UserError as error:
            self._found(attempt, str(error))

    def _found(self, attempt: _Attempt, placement: Placement | str) -> None:
        if attempt is not self._attempt:
            return
        if isinstance(placement, str):
            self._finish(placement)
            return
        group = self._signalling.new_number()
        setups = [self._setup(placement, route, Role.WORKING, group) for route in placement.routes]
        if placement.backup:
            setups.append(
                self._setup(placement, placement.backup, Role.BACKUP, self._signalling.new_number())
            )
        attempt.timer.start(_SETUP_TIMEOUT)
        for setup in setups:
            opened = self._signalling.open(setup, partial(self._on_lsp_result, placement))
            if isinstance(opened, PathNotice):
                self._refused(attempt, setup, opened)
                return
            attempt.lsps.append(opened)

    def _setup(self, placement: Placement, route: ExplicitRoute, role: Role, group: int) -> PathSetup:
        return PathSetup(
            serial=0,
            head=self._context.router_id,
            number=self._signalling.new_number(),
            ingress=self._context.router_id,
            tunnel=self.number,
            group=group,
            bandwidth=route.bandwidth,
            role=role,
            plane=placement.plane,
            scheme=placement.scheme if role is Role.WORKING else Scheme.NONE,
            guaranteed=placement.guaranteed,
            turn_label=0,
            repairs=0,
            hops=route.hops,
            constraints=placement.constraints,
        )

    def _on_lsp_result(self, placement: Placement, lsp: LspState, notice: PathNotice | None) -> None:
        attempt = self._attempt
        if attempt and lsp in attempt.lsps:
            if notice:
                self._refused(attempt, lsp.setup, notice)
            elif all(each.confirmed for each in attempt.lsps):
                self._switch_over(attempt, placement)
        elif notice and lsp in self.lsps:
            if (link := (notice.router, notice.interface_id)) in links_of(lsp.setup.hops):
                self._failed_at[link] = self._context.clock.now
            self._on_failure(lsp, notice)

    def _refused(self, attempt: _Attempt, setup: PathSetup, notice: PathNotice) -> None:
        while attempt.lsps:
            lsp = attempt.lsps.pop()
            links = links_of(lsp.setup.hops)
            attempt.released |= Counter(dict.fromkeys(links, lsp.setup.bandwidth))
            self._signalling.close(lsp)
        reason = explain_notice(notice, setup.hops)
        attempt.reasons.append(reason)
        link = notice.router, notice.interface_id
        if not notice.interface_id:  # The egress has no link onward; the one that leads to it stands in.
            link = links_of(setup.hops)[-1]
        attempt.refusals[link] = notice.available if notice.cause is Cause.NO_BANDWIDTH else None
        if len(attempt.reasons) >= MAX_TRIES:
            self._finish(f"{MAX_TRIES} routes were tried")
        else:
            self._context.log.counters["paths.retries"] += 1
            self._signalling.record(f"{self._subject}: {reason}; looking for a way round")
            self._search(attempt)

    def _switch_over(self, attempt: _Attempt, placement: Placement) -> None:
        old, count = self.lsps, len(placement.routes)
        self.working, self.backup = attempt.lsps[:count], attempt.lsps[count] if placement.backup else None
        if placement.scheme is Scheme.HASKIN:
            self.working[0].backup = self.backup
        attempt.lsps = []
        self._retire(old)
        self._finish(placement)

    def _finish(self, result: Placement | str) -> None:
        if attempt := self._attempt:
            self._cancel()
            if isinstance(result, str) and attempt.reasons:
                result = f"{'; '.join(dict.fromkeys(attempt.reasons))}. {result[0].upper()}{result[1:]}"
            attempt.done(result)

    def _cancel(self) -> None:
        if attempt := self._attempt:
            self._attempt = None
            attempt.timer.stop()
            for lsp in attempt.lsps:
                self._signalling.close(lsp)

    def _retire(self, lsps: list[LspState]) -> None:
        self._signalling.on_change()
        self._draining += lsps
        for lsp in lsps:
            Timer(self._context.clock, partial(self._on_drained, lsp)).start(_DRAIN_TIME)

    def _on_drained(self, lsp: LspState) -> None:
        if lsp in self._draining:
            self._draining.remove(lsp)
            self._close(lsp)

    def _close(self, lsp: LspState) -> None:
        self._carried_before = self._total_traffic([lsp])
        self._signalling.close(lsp)

    def _total_traffic(self, lsps: list[LspState]) -> PacketCount:
        counted = self._signalling.monitor.reservations.label_counts
        tallies = [self._carried_before, *(counted[each.label] for each in lsps if each.label in counted)]
        return PacketCount(sum(each.packets for each in tallies), sum(each.bytes for each in tallies))
