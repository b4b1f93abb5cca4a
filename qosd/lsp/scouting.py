"""S-DQRA at the ingress (spider 2): sends the spiders out, waits, and takes the highest mean idle ratio."""

import math
from collections.abc import Callable
from functools import partial

from packets.path_messages import RouteKey, Spider, SpiderKind, SpiderReturn
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.base.units import format_fraction, format_time
from qosd.config.lsp import MOST_HOPS
from qosd.lsp.area import Route
from qosd.lsp.constraints import to_wire
from qosd.lsp.planning import Planner
from qosd.lsp.segment import in_words
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import MOST_SEARCHES, Spiders, hops_of, wait_for
from qosd.paths.search import SearchLimitError
from qosd.paths.spider import merit, most_hops


class Scouting:
    """One search. `done` gets the route, or why there is none. Raises UserError if none could fit."""

    def __init__(
        self,
        signalling: Signalling,
        spiders: Spiders,
        planner: Planner,
        tunnel: int,
        done: Callable[[Route | str], None],
    ) -> None:
        self._signalling = signalling
        self._spiders = spiders
        self._planner = planner
        self._tunnel = tunnel
        self._done = done
        if len(spiders.webs) >= MOST_SEARCHES:
            raise UserError(f"this router is already part of {MOST_SEARCHES:,} searches, which is the limit")
        self._counts = self._hop_counts()
        self._best: SpiderReturn | None = None
        self._returned = 0
        self._send(second_try=False)

    def _hop_counts(self) -> list[int]:
        """The database decides only how far the spiders may walk: on the first try, and on the second."""
        planner = self._planner
        try:
            counts = [
                most_hops(g, planner.area.source, planner.egress, planner.request) for g in planner.graphs()
            ]
        except SearchLimitError:
            counts = [planner.request.hops or MOST_HOPS]
        if not (found := [min(count, MOST_HOPS - 1) for count in counts if count]):
            raise UserError(planner.why_none())
        return [found[0], max(found)]

    def _send(self, *, second_try: bool) -> None:
        context, planner = self._signalling.context, self._planner
        count = self._counts[second_try]
        slowest = max(link.delay for links in planner.area.measured.links for link in links)
        spider = Spider(
            ingress=context.router_id,
            number=self._signalling.new_number(),
            tunnel=self._tunnel,
            origin=context.router_id,
            egress=planner.area.topology.router_ids[planner.egress],
            kind=SpiderKind.SCOUT,
            second_try=second_try,
            guaranteed=planner.path.guaranteed,
            most_hops=count,
            bandwidth=planner.request.bandwidth,
            life=wait_for(planner.request.delay or 1.5 * count * slowest),
            break_at=0,
            trail=(),
            constraints=to_wire(planner.request),
        )
        self._spiders.waiting[RouteKey(spider.ingress, spider.number)] = partial(self._take, spider.egress)
        Timer(context.clock, lambda: self._choose(spider)).start(spider.life)
        self._spiders.release(spider)

    def _take(self, egress: int, found: SpiderReturn) -> None:
        if found.end == egress:
            self._returned += 1
            self._best = max(self._best or found, found, key=_rank)

    def _choose(self, spider: Spider) -> None:
        del self._spiders.waiting[RouteKey(spider.ingress, spider.number)]
        record, subject = self._signalling.record, f"path {self._planner.path.name}"
        silence = f"no spider came back within {format_time(spider.life)}"
        if best := self._best:
            record(
                f"{subject}: {self._returned} spiders came back; {in_words(hops_of(best))} has the highest "
                f"mean idle ratio, {format_fraction(_rank(best)[0])}"
            )
            self._done(Route(hops_of(best), spider.bandwidth))
        elif spider.second_try:
            self._done(
                f"{silence}, twice: no route of up to {spider.most_hops} hops has room and is in bounds"
            )
        else:
            record(f"{subject}: {silence}; trying again")
            self._send(second_try=True)


def _rank(found: SpiderReturn) -> tuple[float, int, float]:
    delay = math.fsum(each.delay for each in found.trail)
    return *merit((each.free, each.capacity) for each in found.trail), -delay
