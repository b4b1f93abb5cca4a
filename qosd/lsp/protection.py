"""What the routers on either side of a failure do for the routes that crossed it (spider 3 and 4.2)."""

from functools import partial

from msgspec.structs import replace

from packets.path_messages import Cause, PathNotice, Role, Scheme, Spider, SpiderKind, SpiderReturn
from qosd.base.timers import Timer
from qosd.lsp.constraints import from_wire
from qosd.lsp.segment import Segment, explain_notice, in_words
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders, hops_of, wait_for
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState

REPAIR_HOPS = 10

_GRACE = 3.0  # For a repair to join what lies past a failure.
_DRAINING = 0.5  # For the packets that had already crossed it.
_LEAST_DELAY_BOUND = 0.2  # A failure keeps every router busy, and a late child is better than none.
_SPIDER_SCHEMES = Scheme.SPIDER_NEXT, Scheme.SPIDER_EGRESS


class Protection:
    def __init__(self, signalling: Signalling, spiders: Spiders) -> None:
        self._signalling = signalling
        self._spiders = spiders
        self._context = signalling.context
        signalling.egress_told = self._egress_told

    def neighbors(self) -> set[Neighbor]:
        """Those that a protected path leads to or comes from."""
        protected = (
            each for each in self._signalling.segments.values() if each.setup.scheme is not Scheme.NONE
        )
        return {end for each in protected for end in (each.upstream, each.downstream) if end}

    def on_adjacency_change(self) -> None:
        signalling = self._signalling
        ends = (end for each in signalling.segments.values() for end in (each.upstream, each.downstream))
        for neighbor in dict.fromkeys(ends):
            if neighbor and neighbor.state < NeighborState.TWO_WAY:
                self.neighbor_lost(neighbor)
        signalling.doubted = {each for each in signalling.doubted if each.state >= NeighborState.TWO_WAY}

    def neighbor_lost(self, neighbor: Neighbor) -> None:
        """Suspicion is enough: leaving a link that works costs no packet."""
        is_news = neighbor not in self._signalling.doubted
        self._signalling.doubted.add(neighbor)
        for segment in list(self._signalling.segments.values()):
            if segment.downstream is neighbor and not segment.cut:
                self._downstream_lost(segment)
            elif segment.upstream is neighbor:
                if is_news and segment.expiry.deadline > self._context.clock.now + _GRACE:
                    self._upstream_lost(segment)
                if neighbor.state < NeighborState.TWO_WAY and not segment.abandoned:
                    awaits_repair = segment.setup.scheme in _SPIDER_SCHEMES
                    segment.expiry.fire_within(_GRACE if awaits_repair else _DRAINING)

    def neighbor_alive(self, neighbor: Neighbor) -> None:
        self._signalling.doubted.discard(neighbor)

    def _downstream_lost(self, segment: Segment) -> None:
        segment.cut = True  # With Haskin, this turns the traffic back.
        self._signalling.on_change()
        repairing = segment.confirmed and segment.setup.scheme in _SPIDER_SCHEMES
        notice = segment.notice(Cause.REPAIRING if repairing else Cause.LINK_FAILED)
        turning = "; its traffic is turned back" if segment.upstream and segment.back else ""
        self._signalling.record(f"{segment}: {explain_notice(notice, segment.setup.hops)}{turning}")
        if repairing:
            self._send_fathers(segment, second_try=False)
        self._signalling.report(segment, notice)

    def _upstream_lost(self, segment: Segment) -> None:
        if segment.setup.scheme is Scheme.SPIDER_NEXT:
            self._send_mothers(segment, segment.position)
        elif segment.setup.scheme is Scheme.SPIDER_EGRESS:
            self._signalling.tell_egress(segment, segment.notice(Cause.UPSTREAM_FAILED))

    def _egress_told(self, segment: Segment, notice: PathNotice) -> None:
        routers = [hop.router for hop in segment.setup.hops]
        if segment.setup.scheme is Scheme.SPIDER_EGRESS and notice.router in routers:
            self._send_mothers(segment, routers.index(notice.router))

    def _send_mothers(self, segment: Segment, break_at: int) -> None:
        if segment.confirmed:
            self._signalling.record(f"{segment}: it is broken upstream, so mother spiders leave")
            self._spiders.release(self._parent(segment, SpiderKind.MOTHER, break_at))

    def _send_fathers(self, segment: Segment, *, second_try: bool) -> None:
        father = replace(
            self._parent(segment, SpiderKind.FATHER, segment.position + 1), second_try=second_try
        )
        timer = Timer(self._context.clock, partial(self._no_child, segment, second_try))
        timer.start(father.life)
        self._spiders.waiting[segment.key] = partial(self._child_returned, segment, second_try, timer)
        self._spiders.release(father)

    def _child_returned(self, segment: Segment, second_try: bool, timer: Timer, child: SpiderReturn) -> None:
        if child.end not in [hop.router for hop in segment.setup.hops[segment.position + 1 :]]:
            return
        timer.stop()
        del self._spiders.waiting[segment.key]
        if segment.key not in self._signalling.segments:
            return
        number = self._signalling.new_number()
        setup = replace(
            segment.setup,
            head=self._context.router_id,
            number=number,
            group=number,
            role=Role.REPAIR,
            scheme=Scheme.NONE,
            repairs=segment.setup.number,
            hops=hops_of(child),
        )
        listener = partial(self._repair_news, segment, second_try)
        repair = self._signalling.open(setup, listener, counter=segment.label)
        if isinstance(repair, Segment):
            segment.repair = repair
        else:
            self._try_again(segment, second_try, explain_notice(repair, setup.hops))

    def _repair_news(
        self, segment: Segment, second_try: bool, repair: Segment, notice: PathNotice | None
    ) -> None:
        if notice is None:
            self._context.log.counters["paths.repairs"] += 1
            self._signalling.record(f"{segment}: repaired over {in_words(repair.setup.hops)}")
            return
        segment.repair = None
        self._signalling.close(repair)
        self._try_again(segment, second_try or repair.confirmed, explain_notice(notice, repair.setup.hops))

    def _no_child(self, segment: Segment, second_try: bool) -> None:
        self._spiders.waiting.pop(segment.key, None)  # A route with its key may have broken since.
        self._try_again(segment, second_try, "no child spider came back")

    def _try_again(self, segment: Segment, was_last: bool, why: str) -> None:
        if segment.key in self._signalling.segments:
            self._signalling.record(f"{segment}: {'not repaired' if was_last else 'trying again'}: {why}")
            if was_last:
                self._signalling.report(segment, segment.notice(Cause.LINK_FAILED))
            else:
                self._send_fathers(segment, second_try=True)

    def _parent(self, segment: Segment, kind: SpiderKind, break_at: int) -> Spider:
        setup = segment.setup
        return Spider(
            ingress=setup.head,
            number=setup.number,
            tunnel=setup.tunnel,
            origin=self._context.router_id,
            egress=setup.hops[-1].router,
            kind=kind,
            second_try=False,
            guaranteed=setup.guaranteed,
            most_hops=max(REPAIR_HOPS, len(setup.hops) - 1),
            bandwidth=setup.bandwidth,
            life=wait_for(max(from_wire(setup.constraints).delay or 0.0, _LEAST_DELAY_BOUND)),
            break_at=break_at,
            trail=(),
            constraints=setup.constraints,
        )
