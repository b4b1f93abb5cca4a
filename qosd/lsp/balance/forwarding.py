"""This router's part of an area's plan: the labels that cross it, and the splits of its own demands."""

from collections.abc import Container, Mapping
from itertools import pairwise

from packets.qos_lsa import Hop, SegmentTlv
from qosd.base.driver import Branch, LabelHop
from qosd.base.timers import Timer
from qosd.lsp.balance.hash_ranges import reassign
from qosd.lsp.balance.lsas import NO_PLAN, FloodedPlan, splits_of
from qosd.lsp.balance.problem import WHOLE, DemandKey, Segment
from qosd.lsp.signalling import Signalling

SWITCH_DELAY = 0.5
"""An ingress waits this long before it uses a plan, so that the other routers have its labels by then."""

_DRAIN_TIME = 3.0

Arcs = Container[tuple[Hop, int]]
"""The links that segments may use, each as the hop that leaves on it and the next router."""
Addresses = Mapping[tuple[int, int], int]
"""The link-local address of each live neighbour, by interface and router ID."""


class PlanForwarding:
    """Changes from plan to plan with make-before-break."""

    def __init__(self, signalling: Signalling) -> None:
        self._context, self._on_change = signalling.context, signalling.on_change
        self.plan = NO_PLAN
        self.ranges: dict[DemandKey, list[tuple[Segment, int]]] = {}
        """Each of our demands has its consecutive hash ranges. The empty segment is ordinary routing."""
        self._first_labels: dict[Segment, int] = {}
        self._crossing: dict[int, Segment] = {}
        """Each label has the rest of its segment, from this router on."""
        self._switch_timer = Timer(self._context.clock, self._switch)
        self._drain_timer = Timer(self._context.clock, self._drop_old_labels)

    def adopt(self, plan: FloodedPlan) -> None:
        self.plan = plan
        self._crossing |= self._crossing_us(plan.segments)
        self._switch_timer.start(SWITCH_DELAY)
        self._drain_timer.start(SWITCH_DELAY + _DRAIN_TIME)
        self._on_change()

    def stop(self) -> None:
        self._switch_timer.stop()
        self._drain_timer.stop()

    def labels(self, arcs: Arcs, addresses: Addresses) -> dict[int, LabelHop | None]:
        """A label whose segment is broken comes off here, and ordinary routing and its backups take over."""
        return {label: _next_hop(label, rest, arcs, addresses) for label, rest in self._crossing.items()}

    def branches(self, key: DemandKey, arcs: Arcs, addresses: Addresses) -> tuple[Branch, ...]:
        return tuple(
            Branch(
                width, _next_hop(self._first_labels[segment], segment, arcs, addresses) if segment else None
            )
            for segment, width in self.ranges.get(key, ())
        )

    def _switch(self) -> None:
        own = [each for each in self.plan.segments if each.path[0].router == self._context.router_id]
        self._first_labels = {each.path: each.label for each in own}
        before, counters = self.ranges, self._context.log.counters
        self.ranges = {
            key: reassign(before.get(key, [((), WHOLE)]), {(): WHOLE - sum(split.values()), **split})
            for key, split in splits_of(own).items()
        }
        counters["balance.path_changes"] += sum(
            before.get(key) != self.ranges.get(key) for key in before | self.ranges
        )
        self._on_change()

    def _drop_old_labels(self) -> None:
        self._crossing = self._crossing_us(self.plan.segments)
        self._on_change()

    def _crossing_us(self, segments: list[SegmentTlv]) -> dict[int, Segment]:
        own = self._context.router_id
        return {
            each.label: each.path[position:]
            for each in segments
            for position in range(1, len(each.path) - 1)
            if each.path[position].router == own
        }


def _next_hop(label: int, rest: Segment, arcs: Arcs, addresses: Addresses) -> LabelHop | None:
    address = addresses.get((rest[0].interface_id, rest[1].router))
    if address is None or not all((hop, onward.router) in arcs for hop, onward in pairwise(rest)):
        return None
    # The last router only routes the packet, so it needs no label (penultimate hop popping).
    return LabelHop(rest[0].interface_id, address, label if len(rest) > 2 else None)
