"""Fast reroute of LSPs by the routers on either side of a failure (spider 3 and 4.2)."""

from functools import partial

from msgspec.structs import replace

from packets.path_messages import Cause, PathNotice, Role, Scheme, Spider, SpiderKind, SpiderReturn
from qosd.base.timers import Timer
from qosd.lsp.constraints import from_wire
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders, hops_of, search_timeout
from qosd.lsp.state import LspState, explain_notice, format_hops
from qosd.ospf.neighbor import Neighbor
from qosd.ospf.states import NeighborState

BYPASS_HOPS = 10

_MERGE_WAIT = 3.0  # State beyond a failure stays this long, so that a bypass can merge into it.
_DRAIN_TIME = 0.5  # Without a bypass, it stays only for the packets in flight.
_MIN_DELAY_BOUND = 0.2  # A failure keeps every router busy, and a late child is better than none.
_SPIDER_SCHEMES = Scheme.SPIDER_NEXT, Scheme.SPIDER_EGRESS


class Protection:
    """Notifies the head end of a failure, and turns traffic back (Haskin) or finds a bypass with spiders."""

    def __init__(self, signalling: Signalling, spiders: Spiders) -> None:
        self._signalling = signalling
        self._spiders = spiders
        self._context = signalling.context
        signalling.on_egress_notice = self._on_egress_notice

    def neighbors(self) -> set[Neighbor]:
        """Returns the previous and next hops of all protected LSPs."""
        protected = (each for each in self._signalling.lsps.values() if each.setup.scheme is not Scheme.NONE)
        return {end for each in protected for end in (each.upstream, each.downstream) if end}

    def on_adjacency_change(self) -> None:
        signalling = self._signalling
        ends = (end for each in signalling.lsps.values() for end in (each.upstream, each.downstream))
        for neighbor in dict.fromkeys(ends):
            if neighbor and neighbor.state < NeighborState.TWO_WAY:
                self.neighbor_lost(neighbor)
        signalling.suspected = {each for each in signalling.suspected if each.state >= NeighborState.TWO_WAY}

    def neighbor_lost(self, neighbor: Neighbor) -> None:
        """Reroutes on mere suspicion, because leaving a link that still works loses no packet."""
        newly_suspected = neighbor not in self._signalling.suspected
        self._signalling.suspected.add(neighbor)
        for lsp in list(self._signalling.lsps.values()):
            if lsp.downstream is neighbor and not lsp.downstream_failed:
                self._downstream_lost(lsp)
            elif lsp.upstream is neighbor:
                if newly_suspected and lsp.expiry.deadline > self._context.clock.now + _MERGE_WAIT:
                    self._upstream_lost(lsp)
                if neighbor.state < NeighborState.TWO_WAY and not lsp.orphaned:
                    awaits_bypass = lsp.setup.scheme in _SPIDER_SCHEMES
                    lsp.expiry.fire_within(_MERGE_WAIT if awaits_bypass else _DRAIN_TIME)

    def neighbor_alive(self, neighbor: Neighbor) -> None:
        self._signalling.suspected.discard(neighbor)

    def _downstream_lost(self, lsp: LspState) -> None:
        lsp.downstream_failed = True  # With Haskin, this turns the traffic back.
        self._signalling.on_change()
        repairing = lsp.confirmed and lsp.setup.scheme in _SPIDER_SCHEMES
        notice = lsp.notice(Cause.REPAIRING if repairing else Cause.LINK_FAILED)
        turning = "; its traffic is turned back" if lsp.upstream and lsp.reverse_hop else ""
        self._signalling.record(f"{lsp}: {explain_notice(notice, lsp.setup.hops)}{turning}")
        if repairing:
            self._send_fathers(lsp, second_try=False)
        self._signalling.notify_head_end(lsp, notice)

    def _upstream_lost(self, lsp: LspState) -> None:
        if lsp.setup.scheme is Scheme.SPIDER_NEXT:
            self._send_mothers(lsp, lsp.position)
        elif lsp.setup.scheme is Scheme.SPIDER_EGRESS:
            self._signalling.notify_egress(lsp, lsp.notice(Cause.UPSTREAM_FAILED))

    def _on_egress_notice(self, lsp: LspState, notice: PathNotice) -> None:
        routers = [hop.router for hop in lsp.setup.hops]
        if lsp.setup.scheme is Scheme.SPIDER_EGRESS and notice.router in routers:
            self._send_mothers(lsp, routers.index(notice.router))

    def _send_mothers(self, lsp: LspState, break_at: int) -> None:
        if lsp.confirmed:
            self._signalling.record(f"{lsp}: it is broken upstream, so mother spiders leave")
            self._spiders.launch(self._parent(lsp, SpiderKind.MOTHER, break_at))

    def _send_fathers(self, lsp: LspState, *, second_try: bool) -> None:
        father = replace(self._parent(lsp, SpiderKind.FATHER, lsp.position + 1), second_try=second_try)
        timer = Timer(self._context.clock, partial(self._no_child, lsp, second_try))
        timer.start(father.life)
        self._spiders.waiting[lsp.key] = partial(self._child_returned, lsp, second_try, timer)
        self._spiders.launch(father)

    def _child_returned(self, lsp: LspState, second_try: bool, timer: Timer, child: SpiderReturn) -> None:
        if child.end not in [hop.router for hop in lsp.setup.hops[lsp.position + 1 :]]:
            return
        timer.stop()
        del self._spiders.waiting[lsp.key]
        if lsp.key not in self._signalling.lsps:
            return
        number = self._signalling.new_number()
        setup = replace(
            lsp.setup,
            head=self._context.router_id,
            number=number,
            group=number,
            role=Role.REPAIR,
            scheme=Scheme.NONE,
            repairs=lsp.setup.number,
            hops=hops_of(child),
        )
        listener = partial(self._on_bypass_result, lsp, second_try)
        bypass = self._signalling.open(setup, listener, counter=lsp.label)
        if isinstance(bypass, LspState):
            lsp.bypass = bypass
        else:
            self._try_again(lsp, second_try, explain_notice(bypass, setup.hops))

    def _on_bypass_result(
        self, lsp: LspState, second_try: bool, bypass: LspState, notice: PathNotice | None
    ) -> None:
        if notice is None:
            self._context.log.counters["paths.repairs"] += 1
            self._signalling.record(f"{lsp}: repaired over {format_hops(bypass.setup.hops)}")
            return
        lsp.bypass = None
        self._signalling.close(bypass)
        self._try_again(lsp, second_try or bypass.confirmed, explain_notice(notice, bypass.setup.hops))

    def _no_child(self, lsp: LspState, second_try: bool) -> None:
        self._spiders.waiting.pop(lsp.key, None)  # Another LSP with this key may have failed since.
        self._try_again(lsp, second_try, "no child spider came back")

    def _try_again(self, lsp: LspState, was_last: bool, why: str) -> None:
        if lsp.key in self._signalling.lsps:
            self._signalling.record(f"{lsp}: {'not repaired' if was_last else 'trying again'}: {why}")
            if was_last:
                self._signalling.notify_head_end(lsp, lsp.notice(Cause.LINK_FAILED))
            else:
                self._send_fathers(lsp, second_try=True)

    def _parent(self, lsp: LspState, kind: SpiderKind, break_at: int) -> Spider:
        setup = lsp.setup
        return Spider(
            ingress=setup.head,
            number=setup.number,
            tunnel=setup.tunnel,
            origin=self._context.router_id,
            egress=lsp.egress,
            kind=kind,
            second_try=False,
            guaranteed=setup.guaranteed,
            most_hops=max(BYPASS_HOPS, len(setup.hops) - 1),
            bandwidth=setup.bandwidth,
            life=search_timeout(max(from_wire(setup.constraints).delay or 0.0, _MIN_DELAY_BOUND)),
            break_at=break_at,
            trail=(),
            constraints=setup.constraints,
        )
