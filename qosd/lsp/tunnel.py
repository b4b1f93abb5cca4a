"""The routes of one path at its ingress. New ones are made before the old ones are broken."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from packets.path_messages import Cause, Constraint, LabelPlane, PathNotice, PathSetup, Role, Scheme
from qosd.base.driver import Branch, PacketCount
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.lsp.area import LinkId, Refusals, Route, links_of
from qosd.lsp.segment import Segment, explain_notice, in_words
from qosd.lsp.signalling import Signalling

MOST_TRIES = 8

_LINGER = 1.0  # For the packets that are still on an old route.
_ANSWER_WITHIN = 6.0
_FAILURE_REMEMBERED = 3.0  # By then the database shows it, or the link's own router refuses.
_WEIGHTS = 100


class Plan(NamedTuple):
    routes: tuple[Route, ...]
    plane: LabelPlane
    guaranteed: bool = False
    scheme: Scheme = Scheme.NONE
    backup: Route | None = None
    constraints: tuple[Constraint, ...] = ()
    shortcomings: tuple[str, ...] = ()
    """How it falls short of what was asked."""


Found = Callable[[Plan | str], None]
"""Takes a plan, or the reason why there is none."""
Finder = Callable[[Refusals, Found], None]
"""Answers now or later, or raises UserError."""


@dataclass(eq=False)
class _Attempt:
    find: Finder
    done: Found
    refusals: dict[LinkId, int | None]
    timer: Timer
    reasons: list[str] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    given_up: Counter[LinkId] = field(default_factory=Counter)
    """What its refused routes had reserved, and may have had advertised."""


class Tunnel:
    def __init__(
        self, signalling: Signalling, subject: str, broke: Callable[[Segment, PathNotice], None]
    ) -> None:
        """`subject` opens its events. `broke` hears of trouble on the routes in use."""
        self.number = signalling.new_number()
        self.working: list[Segment] = []
        self.backup: Segment | None = None
        self._signalling = signalling
        self._context = signalling.context
        self._subject = subject
        self._broke = broke
        self._attempt: _Attempt | None = None
        self._lingering: list[Segment] = []
        self._failed_at: dict[LinkId, float] = {}
        self._carried_before = PacketCount(0, 0)

    @property
    def placing(self) -> bool:
        return self._attempt is not None

    @property
    def segments(self) -> list[Segment]:
        return [*self.working, *([self.backup] if self.backup else [])]

    def place(self, find: Finder, done: Found) -> None:
        """Sets up what `find` gives, going round refusals. The old routes stay unless that succeeds."""
        self._cancel()
        since = self._context.clock.now - _FAILURE_REMEMBERED
        self._failed_at = {link: time for link, time in self._failed_at.items() if time > since}
        timer = Timer(
            self._context.clock, lambda: self._finish("the routers on the route did not answer in time")
        )
        self._attempt = _Attempt(find, done, dict.fromkeys(self._failed_at), timer)
        self._search(self._attempt)

    def switch_to_backup(self) -> None:
        old, self.working, self.backup = self.working, self.segments[len(self.working) :], None
        self._retire(old)

    def drop_backup(self) -> None:
        if self.backup:
            self._close(self.backup)
        self.backup = None
        for segment in self.working:
            segment.backup = None

    def drop_routes(self) -> None:
        for segment in self.segments + self._lingering:
            self._close(segment)
        self.working, self.backup, self._lingering = [], None, []

    def close(self) -> None:
        self._cancel()
        self.drop_routes()

    def held(self) -> dict[LinkId, int]:
        held: Counter[LinkId] = Counter()
        for segment in self.segments:
            held.update(dict.fromkeys(links_of(segment.setup.hops), segment.setup.bandwidth))
        return held

    def own_share(self) -> dict[LinkId, int]:
        """How much of what each link advertises as taken may be this path's own."""
        return Counter(self.held()) | (self._attempt.given_up if self._attempt else Counter())

    def branches(self, left_over: int = 0) -> tuple[Branch, ...]:
        """Weighted by bandwidth. `left_over` bit/s stay with ordinary routing."""
        shares = [(each.setup.bandwidth, each.onward, each.label) for each in self.working]
        shares += [(left_over, None, 0)] if left_over else []
        total = sum(rate for rate, _, _ in shares) or 1
        return tuple(
            Branch(max(round(_WEIGHTS * rate / total), 1), hop, label) for rate, hop, label in shares
        )

    def rate(self) -> int:
        return sum(self._signalling.monitor.reservations.rate(each.label) for each in self.working)

    def carried(self) -> PacketCount:
        """Over all the routes that it has had."""
        return self._tally(self.segments + self._lingering)

    def describe(self) -> str:
        text = " and ".join(in_words(each.setup.hops) for each in self.working)
        return text + (f", with the backup {in_words(self.backup.setup.hops)}" if self.backup else "")

    def _search(self, attempt: _Attempt) -> None:
        attempt.timer.stop()
        try:
            attempt.find(attempt.refusals, partial(self._found, attempt))
        except UserError as error:
            self._found(attempt, str(error))

    def _found(self, attempt: _Attempt, plan: Plan | str) -> None:
        if attempt is not self._attempt:
            return
        if isinstance(plan, str):
            self._finish(plan)
            return
        group = self._signalling.new_number()
        setups = [self._setup(plan, route, Role.WORKING, group) for route in plan.routes]
        if plan.backup:
            setups.append(self._setup(plan, plan.backup, Role.BACKUP, self._signalling.new_number()))
        attempt.timer.start(_ANSWER_WITHIN)
        for setup in setups:
            opened = self._signalling.open(setup, partial(self._news, plan))
            if isinstance(opened, PathNotice):
                self._refused(attempt, setup, opened)
                return
            attempt.segments.append(opened)

    def _setup(self, plan: Plan, route: Route, role: Role, group: int) -> PathSetup:
        return PathSetup(
            serial=0,
            head=self._context.router_id,
            number=self._signalling.new_number(),
            ingress=self._context.router_id,
            tunnel=self.number,
            group=group,
            bandwidth=route.bandwidth,
            role=role,
            plane=plan.plane,
            scheme=plan.scheme if role is Role.WORKING else Scheme.NONE,
            guaranteed=plan.guaranteed,
            turn_label=0,
            repairs=0,
            hops=route.hops,
            constraints=plan.constraints,
        )

    def _news(self, plan: Plan, segment: Segment, notice: PathNotice | None) -> None:
        attempt = self._attempt
        if attempt and segment in attempt.segments:
            if notice:
                self._refused(attempt, segment.setup, notice)
            elif all(each.confirmed for each in attempt.segments):
                self._adopt(attempt, plan)
        elif notice and segment in self.segments:
            if (link := (notice.router, notice.interface_id)) in links_of(segment.setup.hops):
                self._failed_at[link] = self._context.clock.now
            self._broke(segment, notice)

    def _refused(self, attempt: _Attempt, setup: PathSetup, notice: PathNotice) -> None:
        while attempt.segments:
            segment = attempt.segments.pop()
            links = links_of(segment.setup.hops)
            attempt.given_up |= Counter(dict.fromkeys(links, segment.setup.bandwidth))
            self._signalling.close(segment)
        reason = explain_notice(notice, setup.hops)
        attempt.reasons.append(reason)
        link = notice.router, notice.interface_id
        if not notice.interface_id:  # The egress has no link onward; the one that leads to it stands in.
            link = links_of(setup.hops)[-1]
        attempt.refusals[link] = notice.available if notice.cause is Cause.NO_BANDWIDTH else None
        if len(attempt.reasons) >= MOST_TRIES:
            self._finish(f"{MOST_TRIES} routes were tried")
        else:
            self._context.log.counters["paths.retries"] += 1
            self._signalling.record(f"{self._subject}: {reason}; looking for a way round")
            self._search(attempt)

    def _adopt(self, attempt: _Attempt, plan: Plan) -> None:
        old, count = self.segments, len(plan.routes)
        self.working, self.backup = attempt.segments[:count], attempt.segments[count] if plan.backup else None
        if plan.scheme is Scheme.HASKIN:
            self.working[0].backup = self.backup
        attempt.segments = []
        self._retire(old)
        self._finish(plan)

    def _finish(self, result: Plan | str) -> None:
        if attempt := self._attempt:
            self._cancel()
            if isinstance(result, str) and attempt.reasons:
                result = f"{'; '.join(dict.fromkeys(attempt.reasons))}. {result[0].upper()}{result[1:]}"
            attempt.done(result)

    def _cancel(self) -> None:
        if attempt := self._attempt:
            self._attempt = None
            attempt.timer.stop()
            for segment in attempt.segments:
                self._signalling.close(segment)

    def _retire(self, segments: list[Segment]) -> None:
        self._signalling.on_change()
        self._lingering += segments
        for segment in segments:
            Timer(self._context.clock, partial(self._stop_lingering, segment)).start(_LINGER)

    def _stop_lingering(self, segment: Segment) -> None:
        if segment in self._lingering:
            self._lingering.remove(segment)
            self._close(segment)

    def _close(self, segment: Segment) -> None:
        self._carried_before = self._tally([segment])
        self._signalling.close(segment)

    def _tally(self, segments: list[Segment]) -> PacketCount:
        counted = self._signalling.monitor.reservations.tallies
        tallies = [self._carried_before, *(counted[each.label] for each in segments if each.label in counted)]
        return PacketCount(sum(each.packets for each in tallies), sum(each.bytes for each in tallies))
