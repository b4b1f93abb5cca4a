"""Sets LSPs up hop by hop, keeps them while they are refreshed, and tears them down."""

from collections import defaultdict
from collections.abc import Callable, Container
from functools import partial

from msgspec.structs import replace

from packets.path_messages import (
    Cause,
    PathConfirm,
    PathNotice,
    PathRefresh,
    PathSetup,
    PathTeardown,
    Role,
    RouteKey,
    Scheme,
    Signal,
)
from qosd.base.driver import BALANCE_LABELS, PATH_LABELS, Plane
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.base.units import format_rate
from qosd.config.lsp import MAX_HOPS, MAX_RATE
from qosd.context import Context
from qosd.lsp.admission import check_admission
from qosd.lsp.constraints import MAX_CONSTRAINTS
from qosd.lsp.reliable_sender import ReliableSender
from qosd.lsp.state import PLANES, LspListener, LspState, explain_notice, format_hops, notice_at
from qosd.ospf.instance import Ospf
from qosd.ospf.interface import Interface
from qosd.ospf.neighbor import Neighbor
from qosd.qos.monitor import LinkMonitor
from qosd.qos.reservations import Claim

REFRESH_INTERVAL = 5.0
LIFETIME = 30.0
MAX_LSPS = 8192

_OWN_LABELS = range(PATH_LABELS.start, BALANCE_LABELS.start)  # Each LSP takes at most two.
_KEYS_PER_REFRESH = 150  # This many fill the minimum IPv6 MTU.
_EVENTS_PER_SECOND, _EVENT_BURST = 10, 2000


class Signalling:
    """Holds the soft state of every LSP that starts at, crosses or ends at this router."""

    def __init__(
        self, context: Context, ospf: Ospf, monitor: LinkMonitor, on_change: Callable[[], None]
    ) -> None:
        self.context, self.ospf = context, ospf
        self.monitor = monitor
        self.sender = ReliableSender(context, monitor)
        self.lsps: dict[RouteKey, LspState] = {}
        self.suspected: set[Neighbor] = set()
        """These neighbours may have failed. OSPF still has them up, but they get no new LSP."""
        self.planes: frozenset[Plane] = frozenset()
        self.on_change = on_change
        """It must be called after any change to an LSP's labels or steering."""
        self.on_egress_notice: Callable[[LspState, PathNotice], None] = lambda lsp, notice: None
        # Random starts, so that a restarted router does not reuse what its neighbours still hold.
        self._number = context.random.getrandbits(31)
        self._label = context.random.randrange(len(PATH_LABELS))
        self._labels_in_use: set[int] = set()
        self._refresh_timer = Timer(context.clock, self._refresh)
        self._events = TokenBucket(context.clock, 1 / _EVENTS_PER_SECOND, _EVENT_BURST)

    def new_number(self) -> int:
        self._number = self._number % 0xFFFFFFFF + 1
        return self._number

    def open(self, setup: PathSetup, listener: LspListener, counter: int = 0) -> LspState | PathNotice:
        """Starts an LSP here. `counter` is the label that counts its traffic, if that is not its own."""
        lsp = self._admit(setup, 0, None, counter)
        if isinstance(lsp, LspState):
            lsp.listener = listener
        return lsp

    def close(self, lsp: LspState) -> None:
        """Removes the LSP here, and tears it down downstream."""
        if self._remove(lsp) and lsp.downstream:
            teardown = PathTeardown(0, lsp.setup.head, lsp.setup.number)
            self.sender.send(lsp.downstream, teardown, after_forwarding=True)

    def notify_head_end(self, lsp: LspState, notice: PathNotice) -> None:
        """Passes an error towards the head end. An LSP that was never confirmed is removed on the way."""
        if self.lsps.get(lsp.key) is not lsp:
            return
        if not lsp.confirmed:
            self.close(lsp)
        for each in (lsp, *lsp.merged_bypasses):
            passed_on = replace(notice, head=each.setup.head, number=each.setup.number)
            if each.listener:
                each.listener(each, passed_on)
            elif each.upstream:
                self.sender.send(each.upstream, passed_on)

    def receive(self, neighbor: Neighbor, message: Signal) -> None:
        self.sender.acknowledge(neighbor, message)
        lsp = self.lsps.get(RouteKey(message.head, message.number))
        from_upstream = lsp is not None and lsp.upstream is neighbor
        from_downstream = lsp is not None and lsp.downstream is neighbor
        match message:
            case PathSetup() if lsp is None:
                self._receive_setup(neighbor, message)
            case PathConfirm() if lsp is None:  # Its set-up overtook, or outlived, our tear-down.
                self.sender.send(neighbor, PathTeardown(0, message.head, message.number))
            case _ if lsp is None:
                pass
            case PathSetup() if from_upstream:
                pass  # A repeat. Our answer has its own retransmission.
            case PathConfirm() if from_downstream and message.label in PATH_LABELS:
                if not lsp.confirmed:
                    lsp.out_label = message.label
                    self._confirm(lsp)
            case PathNotice(cause=Cause.UPSTREAM_FAILED) if from_upstream:
                self.notify_egress(lsp, message)
            case PathNotice() if from_downstream:
                if not lsp.downstream_failed:
                    self.notify_head_end(lsp, message)
            case PathTeardown() if from_upstream:
                self._release_upstream(lsp, "torn down")
            case _:
                self.drop_message(neighbor, "it is not the next or the previous hop of that route")

    def receive_refresh(self, neighbor: Neighbor, refresh: PathRefresh) -> None:
        for key in refresh.routes[:_KEYS_PER_REFRESH]:
            lsp = self.lsps.get(key)
            if lsp and lsp.upstream is neighbor:
                lsp.expiry.start(LIFETIME)
            else:
                notice = PathNotice(0, key.head, key.number, Cause.FORGOTTEN, self.context.router_id, 0)
                self.sender.send_once(neighbor, notice)

    def notify_egress(self, lsp: LspState, notice: PathNotice) -> None:
        if lsp.downstream:
            self.sender.send(lsp.downstream, notice)
        else:
            self.on_egress_notice(lsp, notice)

    def labels_refused(self, labels: Container[int]) -> None:
        """Sends a notice ahead of the confirmation that waited for the kernel, which cancels the LSP."""
        for lsp in list(self.lsps.values()):
            if lsp.upstream and any(label in labels for label, _ in lsp.labels()):
                self.notify_head_end(lsp, lsp.notice(Cause.NO_PLANE))

    def record(self, event: str) -> None:
        """Logs an event under a rate limit, so that neighbours and hosts cannot fill the log."""
        if self._events.take():
            self.context.log.record(event)
        else:
            why = f"over {_EVENTS_PER_SECOND} events a second, so some are left out"
            self.context.log.count_fault("paths.events_left_out", "paths", why)

    def drop_message(self, neighbor: Neighbor, why: str) -> None:
        self.context.log.count_fault("paths.bad_messages", str(neighbor), f"dropped a path message: {why}")

    def peers(self) -> list[Neighbor]:
        return [
            each for each in self.ospf.neighbors() if each.exchanges_extensions and each not in self.suspected
        ]

    def _receive_setup(self, neighbor: Neighbor, setup: PathSetup) -> None:
        routers = [hop.router for hop in setup.hops]
        position = routers.index(self.context.router_id) if self.context.router_id in routers else 0
        if not position or routers[position - 1] != neighbor.router_id:
            self.drop_message(neighbor, "its route does not lead from there to this router")
        elif len(routers) > MAX_HOPS or len(set(routers)) < len(routers) or routers[0] != setup.head:
            self.drop_message(neighbor, "its route is too long, has a loop, or does not start at its head")
        elif setup.bandwidth > MAX_RATE or (setup.turn_label and setup.turn_label not in PATH_LABELS):
            self.drop_message(neighbor, "its bandwidth or its label is out of range")
        elif len(setup.constraints) > MAX_CONSTRAINTS:
            self.drop_message(neighbor, f"it has over {MAX_CONSTRAINTS} constraints")
        elif isinstance(result := self._admit(setup, position, neighbor), PathNotice):
            self.sender.send(neighbor, result)
        elif result.confirmed:
            self._confirm(result)

    def _admit(
        self, setup: PathSetup, position: int, upstream: Neighbor | None, counter: int = 0
    ) -> LspState | PathNotice:
        downstream = self._next_hop(setup, position)
        expiry = Timer(self.context.clock, lambda: self._expire(lsp))
        lsp = LspState(setup, position, upstream, downstream, 0, expiry)
        if refusal := self._admission_error(lsp):
            self.context.log.counters["paths.refusals"] += 1
            self.record(
                f"refused {format_rate(setup.bandwidth)} on {format_hops(setup.hops)}: "
                + explain_notice(refusal, setup.hops)
            )
            return refusal
        lsp.label = self._new_label()
        if setup.scheme is Scheme.HASKIN and position < len(setup.hops) - 2:
            lsp.turn_label = self._new_label()
        for interface, claim, _ in self._claims(lsp):
            self.monitor.reservations.add(interface.id, lsp, claim._replace(label=counter or claim.label))
        if protected := self._merge_target(lsp):
            lsp.merges_into = protected
            protected.merged_bypasses.append(lsp)
        self.lsps[lsp.key] = lsp
        self.on_change()
        if upstream:
            expiry.start(LIFETIME)
        if downstream:
            on_timeout = partial(self._unacknowledged, lsp)
            self.sender.send(downstream, replace(setup, turn_label=lsp.turn_label), undelivered=on_timeout)
            self._refresh_timer.fire_within(REFRESH_INTERVAL)
        return lsp

    def _admission_error(self, lsp: LspState) -> PathNotice | None:
        setup = lsp.setup
        is_last = lsp.position == len(setup.hops) - 1
        if PLANES[setup.plane] not in self.planes:
            return lsp.notice(Cause.NO_PLANE)
        if len(self.lsps) >= MAX_LSPS:
            return lsp.notice(Cause.NO_ROOM)
        if not is_last and lsp.downstream is None:
            return lsp.notice(Cause.NO_NEIGHBOR)
        if is_last and setup.role is Role.REPAIR and not self._merge_target(lsp):
            return lsp.notice(Cause.FORGOTTEN)
        for interface, claim, position in self._claims(lsp):
            available = check_admission(self.monitor, interface, claim, setup.hops[position].present)
            if available is not None:
                return notice_at(setup, position, Cause.NO_BANDWIDTH, available)
        return None

    def _claims(self, lsp: LspState) -> list[tuple[Interface, Claim, int]]:
        """Returns the reservations needed here, each with its link's position, including Haskin's reverse."""
        if lsp.downstream is None:
            return []
        setup = lsp.setup
        claim = Claim(lsp.path, setup.group, setup.bandwidth, setup.guaranteed, lsp.label)
        claims = [(lsp.downstream.interface, claim, lsp.position)]
        if lsp.upstream and setup.turn_label and lsp.upstream.interface is not claims[0][0]:
            back = claim._replace(label=lsp.turn_label)
            claims.append((lsp.upstream.interface, back, lsp.position - 1))
        return claims

    def _next_hop(self, setup: PathSetup, position: int) -> Neighbor | None:
        if position == len(setup.hops) - 1:
            return None
        wanted = setup.hops[position].interface_id, setup.hops[position + 1].router
        return next((each for each in self.peers() if (each.interface.id, each.router_id) == wanted), None)

    def _merge_target(self, lsp: LspState) -> LspState | None:
        setup = lsp.setup
        if setup.role is not Role.REPAIR or lsp.downstream:
            return None
        protected = self.lsps.get(RouteKey(setup.ingress, setup.repairs))
        fits = (
            protected and protected.confirmed and protected.upstream and protected.setup.role is Role.WORKING
        )
        return protected if fits else None

    def _confirm(self, lsp: LspState) -> None:
        self.on_change()
        if lsp.listener:
            lsp.listener(lsp, None)
        elif lsp.upstream:
            self.record(f"{lsp}: {format_rate(lsp.setup.bandwidth)} admitted")
            confirm = PathConfirm(0, lsp.setup.head, lsp.setup.number, lsp.label)
            # Traffic is lost until a bypass is up, so its routers install their labels in parallel.
            after_forwarding = lsp.setup.role is not Role.REPAIR
            self.sender.send(lsp.upstream, confirm, after_forwarding=after_forwarding)

    def _unacknowledged(self, lsp: LspState) -> None:
        if not lsp.confirmed:
            self.notify_head_end(lsp, lsp.notice(Cause.NO_ANSWER))

    def _expire(self, lsp: LspState) -> None:
        self.context.log.counters["paths.expired"] += 1
        self._release_upstream(lsp, "expired, as nothing upstream refreshes it")

    def _release_upstream(self, lsp: LspState, why: str) -> None:
        lsp.orphaned = True
        if not lsp.merged_bypasses:
            self.record(f"{lsp}: {why}")
            self.close(lsp)

    def _remove(self, lsp: LspState) -> bool:
        if self.lsps.get(lsp.key) is not lsp:
            return False
        del self.lsps[lsp.key]
        self.on_change()
        lsp.expiry.stop()
        lsp.expiry.action = _nothing  # The clock holds a stopped timer until it would have been due.
        self._labels_in_use -= {lsp.label, lsp.turn_label}
        # All ports are tried, since a deleted interface no longer knows its index.
        for port in self.monitor.reservations.ports():
            self.monitor.reservations.remove(port, lsp, lsp.path)
        if lsp.bypass:
            self.close(lsp.bypass)
        if protected := lsp.merges_into:
            protected.merged_bypasses.remove(lsp)
            if protected.orphaned or not (protected.upstream and protected.upstream.exchanges_extensions):
                self._release_upstream(protected, "torn down with its repair")
        return True

    def _new_label(self) -> int:
        """Allocates labels in rotation, so that no packet still carries one when it is reused."""
        while True:
            self._label = (self._label + 1) % len(_OWN_LABELS)
            if (label := _OWN_LABELS[self._label]) not in self._labels_in_use:
                self._labels_in_use.add(label)
                return label

    def _refresh(self) -> None:
        """Lists the LSPs through each neighbour in one packet, as RFC 2961's summary refresh does."""
        keys: dict[Neighbor, list[RouteKey]] = defaultdict(list)
        for key, lsp in self.lsps.items():
            if lsp.downstream:
                self._refresh_timer.fire_within(REFRESH_INTERVAL * self.context.random.uniform(0.8, 1.0))
                if lsp.confirmed:
                    keys[lsp.downstream].append(key)
        for neighbor, listed in keys.items():
            for first in range(0, len(listed), _KEYS_PER_REFRESH):
                refresh = PathRefresh(tuple(listed[first : first + _KEYS_PER_REFRESH]))
                self.sender.send_once(neighbor, refresh)


def _nothing() -> None:
    pass
