"""S-DQRA at the head end (spider 2): sends spiders out, waits, and takes the highest mean idle ratio."""

import math
from collections.abc import Callable
from functools import partial

from packets.path_messages import RouteKey, Spider, SpiderKind, SpiderReturn
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.base.units import format_fraction, format_time
from qosd.config.lsp import MAX_HOPS
from qosd.lsp.constraints import to_wire
from qosd.lsp.cspf import Cspf
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import MAX_SEARCHES, Spiders, hops_of, search_timeout
from qosd.lsp.state import format_hops
from qosd.lsp.te_database import ExplicitRoute
from qosd.paths.search import SearchLimitError
from qosd.paths.spider import merit, most_hops


class SpiderSearch:
    """One search, which passes the route or the reason for failure to `done`.

    The constructor raises UserError if the TE database shows that no route can fit.
    """

    def __init__(
        self,
        signalling: Signalling,
        spiders: Spiders,
        cspf: Cspf,
        tunnel: int,
        done: Callable[[ExplicitRoute | str], None],
    ) -> None:
        self._signalling = signalling
        self._spiders = spiders
        self._cspf = cspf
        self._tunnel = tunnel
        self._done = done
        if len(spiders.searches) >= MAX_SEARCHES:
            raise UserError(f"this router is already part of {MAX_SEARCHES:,} searches, which is the limit")
        self._hop_limits = self._compute_hop_limits()
        self._best: SpiderReturn | None = None
        self._returned = 0
        self._send(second_try=False)

    def _compute_hop_limits(self) -> list[int]:
        """Returns the hop limits of the first and second tries. The TE database decides nothing else."""
        cspf = self._cspf
        try:
            counts = [most_hops(g, cspf.ted.source, cspf.egress, cspf.request) for g in cspf.graphs()]
        except SearchLimitError:
            counts = [cspf.request.hops or MAX_HOPS]
        if not (found := [min(count, MAX_HOPS - 1) for count in counts if count]):
            raise UserError(cspf.explain_no_route())
        return [found[0], max(found)]

    def _send(self, *, second_try: bool) -> None:
        context, cspf = self._signalling.context, self._cspf
        count = self._hop_limits[second_try]
        slowest = max(link.delay for links in cspf.ted.measured.links for link in links)
        spider = Spider(
            ingress=context.router_id,
            number=self._signalling.new_number(),
            tunnel=self._tunnel,
            origin=context.router_id,
            egress=cspf.ted.topology.router_ids[cspf.egress],
            kind=SpiderKind.SCOUT,
            second_try=second_try,
            guaranteed=cspf.path.guaranteed,
            most_hops=count,
            bandwidth=cspf.request.bandwidth,
            life=search_timeout(cspf.request.delay or 1.5 * count * slowest),
            break_at=0,
            trail=(),
            constraints=to_wire(cspf.request),
        )
        self._spiders.waiting[RouteKey(spider.ingress, spider.number)] = partial(
            self._on_return, spider.egress
        )
        Timer(context.clock, lambda: self._choose(spider)).start(spider.life)
        self._spiders.launch(spider)

    def _on_return(self, egress: int, found: SpiderReturn) -> None:
        if found.end == egress:
            self._returned += 1
            self._best = max(self._best or found, found, key=_rank)

    def _choose(self, spider: Spider) -> None:
        del self._spiders.waiting[RouteKey(spider.ingress, spider.number)]
        record, subject = self._signalling.record, f"path {self._cspf.path.name}"
        timed_out = f"no spider came back within {format_time(spider.life)}"
        if best := self._best:
            record(
                f"{subject}: {self._returned} spiders came back; {format_hops(hops_of(best))} has the "
                f"highest mean idle ratio, {format_fraction(_rank(best)[0])}"
            )
            self._done(ExplicitRoute(hops_of(best), spider.bandwidth))
        elif spider.second_try:
            self._done(
                f"{timed_out}, twice: no route of up to {spider.most_hops} hops has room and is in bounds"
            )
        else:
            record(f"{subject}: {timed_out}; trying again")
            self._send(second_try=True)


def _rank(found: SpiderReturn) -> tuple[float, int, float]:
    delay = math.fsum(each.delay for each in found.trail)
    return *merit((each.free, each.capacity) for each in found.trail), -delay
