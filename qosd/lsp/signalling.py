"""Sets routes up hop by hop, keeps them while they are refreshed, and tears them down."""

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
from qosd.base.driver import PATH_LABELS, Plane
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.base.units import format_rate
from qosd.config.lsp import MOST_HOPS, MOST_RATE
from qosd.context import Context
from qosd.lsp.admission import shortfall
from qosd.lsp.constraints import MOST_CONSTRAINTS
from qosd.lsp.courier import Courier
from qosd.lsp.segment import PLANES, Listener, Segment, explain_notice, in_words, notice_at
from qosd.ospf.instance import Ospf
from qosd.ospf.interface import Interface
from qosd.ospf.neighbor import Neighbor
from qosd.qos.monitor import LinkMonitor
from qosd.qos.reservations import Claim

REFRESH_INTERVAL = 5.0
LIFETIME = 30.0
MOST_SEGMENTS = 8192

_KEYS_IN_A_REFRESH = 150  # Fills the least IPv6 MTU.
_EVENTS_A_SECOND, _EVENTS_AT_ONCE = 10, 2000


class Signalling:
    def __init__(
        self, context: Context, ospf: Ospf, monitor: LinkMonitor, on_change: Callable[[], None]
    ) -> None:
        self.context, self.ospf = context, ospf
        self.monitor = monitor
        self.courier = Courier(context, monitor)
        self.segments: dict[RouteKey, Segment] = {}
        self.doubted: set[Neighbor] = set()
        """Still up as OSPF sees it, but given no new route."""
        self.planes: frozenset[Plane] = frozenset()
        self.on_change = on_change
        """It must be called after any change to an LSP's labels or steering."""
        self.egress_told: Callable[[Segment, PathNotice], None] = lambda segment, notice: None
        # Random starts, so that a restarted router does not reuse what its neighbours still hold.
        self._number = context.random.getrandbits(31)
        self._label = context.random.randrange(len(PATH_LABELS))
        self._labels_in_use: set[int] = set()
        self._refresh_timer = Timer(context.clock, self._refresh)
        self._events = TokenBucket(context.clock, 1 / _EVENTS_A_SECOND, _EVENTS_AT_ONCE)

    def new_number(self) -> int:
        self._number = self._number % 0xFFFFFFFF + 1
        return self._number

    def open(self, setup: PathSetup, listener: Listener, counter: int = 0) -> Segment | PathNotice:
        """Starts a route here. `counter` is the label that counts its traffic, if not its own."""
        segment = self._admit(setup, 0, None, counter)
        if isinstance(segment, Segment):
            segment.listener = listener
        return segment

    def close(self, segment: Segment) -> None:
        """Removes it here and downstream."""
        if self._remove(segment) and segment.downstream:
            teardown = PathTeardown(0, segment.setup.head, segment.setup.number)
            self.courier.send(segment.downstream, teardown, after_forwarding=True)

    def report(self, segment: Segment, notice: PathNotice) -> None:
        """Passes bad news towards the head. A route that never worked is removed on the way."""
        if self.segments.get(segment.key) is not segment:
            return
        if not segment.confirmed:
            self.close(segment)
        for each in (segment, *segment.joined_by):
            passed_on = replace(notice, head=each.setup.head, number=each.setup.number)
            if each.listener:
                each.listener(each, passed_on)
            elif each.upstream:
                self.courier.send(each.upstream, passed_on)

    def receive(self, neighbor: Neighbor, message: Signal) -> None:
        self.courier.acknowledge(neighbor, message)
        segment = self.segments.get(RouteKey(message.head, message.number))
        from_upstream = segment is not None and segment.upstream is neighbor
        from_downstream = segment is not None and segment.downstream is neighbor
        match message:
            case PathSetup() if segment is None:
                self._receive_setup(neighbor, message)
            case PathConfirm() if segment is None:  # Its set-up overtook, or outlived, our tear-down.
                self.courier.send(neighbor, PathTeardown(0, message.head, message.number))
            case _ if segment is None:
                pass
            case PathSetup() if from_upstream:
                pass  # A repeat. Our answer has its own retransmission.
            case PathConfirm() if from_downstream and message.label in PATH_LABELS:
                if not segment.confirmed:
                    segment.out_label = message.label
                    self._confirm(segment)
            case PathNotice(cause=Cause.UPSTREAM_FAILED) if from_upstream:
                self.tell_egress(segment, message)
            case PathNotice() if from_downstream:
                if not segment.cut:
                    self.report(segment, message)
            case PathTeardown() if from_upstream:
                self._abandon(segment, "torn down")
            case _:
                self.refuse(neighbor, "it is not the next or the previous hop of that route")

    def receive_refresh(self, neighbor: Neighbor, refresh: PathRefresh) -> None:
        for key in refresh.routes[:_KEYS_IN_A_REFRESH]:
            segment = self.segments.get(key)
            if segment and segment.upstream is neighbor:
                segment.expiry.start(LIFETIME)
            else:
                notice = PathNotice(0, key.head, key.number, Cause.FORGOTTEN, self.context.router_id, 0)
                self.courier.send_once(neighbor, notice)

    def tell_egress(self, segment: Segment, notice: PathNotice) -> None:
        if segment.downstream:
            self.courier.send(segment.downstream, notice)
        else:
            self.egress_told(segment, notice)

    def labels_refused(self, labels: Container[int]) -> None:
        """The notice leaves ahead of the confirmation that waited for the kernel, and so cancels it."""
        for segment in list(self.segments.values()):
            if segment.upstream and any(label in labels for label, _ in segment.labels()):
                self.report(segment, segment.notice(Cause.NO_PLANE))

    def record(self, event: str) -> None:
        """Neighbours and hosts cause most of them, and must not be able to fill the log."""
        if self._events.take():
            self.context.log.record(event)
        else:
            why = f"over {_EVENTS_A_SECOND} events a second, so some are left out"
            self.context.log.count_fault("paths.events_left_out", "paths", why)

    def refuse(self, neighbor: Neighbor, why: str) -> None:
        self.context.log.count_fault("paths.bad_messages", str(neighbor), f"dropped a path message: {why}")

    def peers(self) -> list[Neighbor]:
        return [
            each for each in self.ospf.neighbors() if each.exchanges_extensions and each not in self.doubted
        ]

    def _receive_setup(self, neighbor: Neighbor, setup: PathSetup) -> None:
        routers = [hop.router for hop in setup.hops]
        position = routers.index(self.context.router_id) if self.context.router_id in routers else 0
        if not position or routers[position - 1] != neighbor.router_id:
            self.refuse(neighbor, "its route does not lead from there to this router")
        elif len(routers) > MOST_HOPS or len(set(routers)) < len(routers) or routers[0] != setup.head:
            self.refuse(neighbor, "its route is too long, has a loop, or does not start at its head")
        elif setup.bandwidth > MOST_RATE or (setup.turn_label and setup.turn_label not in PATH_LABELS):
            self.refuse(neighbor, "its bandwidth or its label is out of range")
        elif len(setup.constraints) > MOST_CONSTRAINTS:
            self.refuse(neighbor, f"it has over {MOST_CONSTRAINTS} constraints")
        elif isinstance(result := self._admit(setup, position, neighbor), PathNotice):
            self.courier.send(neighbor, result)
        elif result.confirmed:
            self._confirm(result)

    def _admit(
        self, setup: PathSetup, position: int, upstream: Neighbor | None, counter: int = 0
    ) -> Segment | PathNotice:
        downstream = self._next_hop(setup, position)
        expiry = Timer(self.context.clock, lambda: self._expire(segment))
        segment = Segment(setup, position, upstream, downstream, 0, expiry)
        if refusal := self._obstacle(segment):
            self.context.log.counters["paths.refusals"] += 1
            self.record(
                f"refused {format_rate(setup.bandwidth)} on {in_words(setup.hops)}: "
                + explain_notice(refusal, setup.hops)
            )
            return refusal
        segment.label = self._new_label()
        if setup.scheme is Scheme.HASKIN and position < len(setup.hops) - 2:
            segment.turn_label = self._new_label()
        for interface, claim, _ in self._claims(segment):
            self.monitor.reservations.add(interface.id, segment, claim._replace(label=counter or claim.label))
        if joined := self._joined(segment):
            segment.joins = joined
            joined.joined_by.append(segment)
        self.segments[segment.key] = segment
        self.on_change()
        if upstream:
            expiry.start(LIFETIME)
        if downstream:
            silence = partial(self._unacknowledged, segment)
            self.courier.send(downstream, replace(setup, turn_label=segment.turn_label), undelivered=silence)
            self._refresh_timer.fire_within(REFRESH_INTERVAL)
        return segment

    def _obstacle(self, segment: Segment) -> PathNotice | None:
        setup = segment.setup
        is_last = segment.position == len(setup.hops) - 1
        if PLANES[setup.plane] not in self.planes:
            return segment.notice(Cause.NO_PLANE)
        if len(self.segments) >= MOST_SEGMENTS:
            return segment.notice(Cause.NO_ROOM)
        if not is_last and segment.downstream is None:
            return segment.notice(Cause.NO_NEIGHBOR)
        if is_last and setup.role is Role.REPAIR and not self._joined(segment):
            return segment.notice(Cause.FORGOTTEN)
        for interface, claim, position in self._claims(segment):
            available = shortfall(self.monitor, interface, claim, setup.hops[position].present)
            if available is not None:
                return notice_at(setup, position, Cause.NO_BANDWIDTH, available)
        return None

    def _claims(self, segment: Segment) -> list[tuple[Interface, Claim, int]]:
        """Each with the position of its link in the route. Haskin's way back is reserved too."""
        if segment.downstream is None:
            return []
        setup = segment.setup
        claim = Claim(segment.path, setup.group, setup.bandwidth, setup.guaranteed, segment.label)
        claims = [(segment.downstream.interface, claim, segment.position)]
        if segment.upstream and setup.turn_label and segment.upstream.interface is not claims[0][0]:
            back = claim._replace(label=segment.turn_label)
            claims.append((segment.upstream.interface, back, segment.position - 1))
        return claims

    def _next_hop(self, setup: PathSetup, position: int) -> Neighbor | None:
        if position == len(setup.hops) - 1:
            return None
        wanted = setup.hops[position].interface_id, setup.hops[position + 1].router
        return next((each for each in self.peers() if (each.interface.id, each.router_id) == wanted), None)

    def _joined(self, segment: Segment) -> Segment | None:
        setup = segment.setup
        if setup.role is not Role.REPAIR or segment.downstream:
            return None
        joined = self.segments.get(RouteKey(setup.ingress, setup.repairs))
        fits = joined and joined.confirmed and joined.upstream and joined.setup.role is Role.WORKING
        return joined if fits else None

    def _confirm(self, segment: Segment) -> None:
        self.on_change()
        if segment.listener:
            segment.listener(segment, None)
        elif segment.upstream:
            self.record(f"{segment}: {format_rate(segment.setup.bandwidth)} admitted")
            confirm = PathConfirm(0, segment.setup.head, segment.setup.number, segment.label)
            # Traffic is lost until a repair is in place, so its routers write their labels side by side.
            patient = segment.setup.role is not Role.REPAIR
            self.courier.send(segment.upstream, confirm, after_forwarding=patient)

    def _unacknowledged(self, segment: Segment) -> None:
        if not segment.confirmed:
            self.report(segment, segment.notice(Cause.NO_ANSWER))

    def _expire(self, segment: Segment) -> None:
        self.context.log.counters["paths.expired"] += 1
        self._abandon(segment, "expired, as nothing upstream refreshes it")

    def _abandon(self, segment: Segment, why: str) -> None:
        segment.abandoned = True
        if not segment.joined_by:
            self.record(f"{segment}: {why}")
            self.close(segment)

    def _remove(self, segment: Segment) -> bool:
        if self.segments.get(segment.key) is not segment:
            return False
        del self.segments[segment.key]
        self.on_change()
        segment.expiry.stop()
        segment.expiry.action = _nothing  # The clock holds a stopped timer until it would have been due.
        self._labels_in_use -= {segment.label, segment.turn_label}
        # By every port, since an interface that has been deleted no longer knows its own.
        for port in self.monitor.reservations.ports():
            self.monitor.reservations.remove(port, segment, segment.path)
        if segment.repair:
            self.close(segment.repair)
        if joined := segment.joins:
            joined.joined_by.remove(segment)
            if joined.abandoned or not (joined.upstream and joined.upstream.exchanges_extensions):
                self._abandon(joined, "torn down with its repair")
        return True

    def _new_label(self) -> int:
        """In rotation, so that a label is long out of the network before it means something else."""
        while True:
            self._label = (self._label + 1) % len(PATH_LABELS)
            if (label := PATH_LABELS[self._label]) not in self._labels_in_use:
                self._labels_in_use.add(label)
                return label

    def _refresh(self) -> None:
        """One packet names all the routes through a neighbour, as in RFC 2961's summary refresh."""
        keys: dict[Neighbor, list[RouteKey]] = defaultdict(list)
        for key, segment in self.segments.items():
            if segment.downstream:
                self._refresh_timer.fire_within(REFRESH_INTERVAL * self.context.random.uniform(0.8, 1.0))
                if segment.confirmed:
                    keys[segment.downstream].append(key)
        for neighbor, listed in keys.items():
            for first in range(0, len(listed), _KEYS_IN_A_REFRESH):
                refresh = PathRefresh(tuple(listed[first : first + _KEYS_IN_A_REFRESH]))
                self.courier.send_once(neighbor, refresh)


def _nothing() -> None:
    pass
