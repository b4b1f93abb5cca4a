"""Models data as rates, and works out where each flow goes and how much the full links let through."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from emulation.sim.data_plane import HOP_LIMIT, Datagram, Step, is_entering, steps
from emulation.sim.nodes import LinkEnd, Machine
from emulation.sim.queues import EF, EXPEDITED, WEIGHTS, queue_of

FRAME_BYTES = 1000
_ROUNDS = 8


@dataclass(eq=False)
class FluidFlow:
    """A fluid flow stands for many small ones, so it splits by weight at every multipath next hop."""

    origin: Machine
    datagram: Datagram
    rate: float
    delivered: float = 0.0
    """The last call of `carry` delivered this many bit/s."""


class Leg(NamedTuple):
    """A leg is one hop of a forwarding path."""

    machine: Machine
    entering: bool
    step: Step


class ForwardingPath(NamedTuple):
    """A share of a flow takes these hops, and is then delivered, lost or caught in a loop."""

    share: float
    legs: tuple[Leg, ...]
    end: Machine
    fate: Literal["delivered", "lost", "looped"]

    @property
    def nodes(self) -> list[str]:
        return [leg.machine.name for leg in self.legs] + ([self.end.name] if self.fate == "delivered" else [])


def forwarding_paths(origin: Machine, datagram: Datagram) -> Iterator[ForwardingPath]:
    """Yields every path that the packet can take from `origin`."""
    stack: list[tuple[float, tuple[Leg, ...], Machine, Datagram, bool]] = [(1.0, (), origin, datagram, True)]
    while stack:
        share, legs, machine, datagram, entering = stack.pop()
        been_here = any(
            leg.machine is machine and _arrived_as(legs, n) == datagram for n, leg in enumerate(legs) if n
        )
        if machine.failure:
            yield ForwardingPath(share, legs, machine, "lost")
        elif machine.owns(datagram.destination):
            yield ForwardingPath(share, legs, machine, "delivered")
        elif been_here or (len(legs) >= HOP_LIMIT and sum(leg.step.hops for leg in legs) >= HOP_LIMIT):
            yield ForwardingPath(share, legs, machine, "looped")
        else:
            for step in steps(machine, datagram, entering=entering):
                longer = (*legs, Leg(machine, entering, step))
                if step.out and step.into and step.out.works and step.into.hears:
                    enters = is_entering(step.into.machine, step.out, step.into)
                    stack.append((share * step.share, longer, step.into.machine, step.datagram, enters))
                else:
                    yield ForwardingPath(share * step.share, longer, machine, "lost")


def _arrived_as(legs: tuple[Leg, ...], position: int) -> Datagram:
    return legs[position - 1].step.datagram


class FluidModel:
    """Carries flows, and works out their paths and rates again only when the network or the flows change."""

    def __init__(self, machines: Iterable[Machine]) -> None:
        self._machines = list(machines)
        self._routing: object = None
        self._rates: object = None
        self._paths: dict[tuple[Machine, Datagram], list[ForwardingPath]] = {}
        self.carried: list[tuple[FluidFlow, ForwardingPath]] = []
        """The last call of `carry` used these paths. The list is replaced whenever it changes."""
        self._totals = _Totals()

    def carry(self, flows: list[FluidFlow], seconds: float, cabling: int) -> None:
        """Runs the flows for that long: sets what each delivers, and advances the machines' counters."""
        if not flows:
            self.carried, self._rates = [], None
            return
        ends = [end for machine in self._machines for end in machine.ends.values()]
        routing = cabling, [each.forwarding for each in self._machines]
        rates = (
            [(flow, flow.rate, flow.datagram) for flow in flows],
            [(end.outgoing.bandwidth, end.outgoing.loss) for end in ends],
        )
        if routing != self._routing:
            self._paths, self._rates = {}, None
        if rates != self._rates:
            self.carried = [(flow, path) for flow in flows for path in self._paths_of(flow)]
            self._totals = _Totals(self.carried)
        self._routing, self._rates = routing, rates
        for flow in flows:
            flow.delivered = self._totals.delivered[flow]
        self._totals.count(seconds)

    def _paths_of(self, flow: FluidFlow) -> list[ForwardingPath]:
        if (key := (flow.origin, flow.datagram)) not in self._paths:
            self._paths[key] = list(forwarding_paths(*key))
        return self._paths[key]


class _Totals:
    """The bit/s that some flows add to each counter."""

    def __init__(self, paths: Sequence[tuple[FluidFlow, ForwardingPath]] = ()) -> None:
        self.delivered: dict[FluidFlow, float] = defaultdict(float)
        self._offered: dict[tuple[LinkEnd, int], float] = defaultdict(float)
        self._sent: dict[LinkEnd, float] = defaultdict(float)
        self._labelled: dict[tuple[Machine, int], float] = defaultdict(float)
        self._entering: dict[tuple[Machine, int, int], float] = defaultdict(float)
        self._in_class: dict[tuple[Machine, LinkEnd | None, int, int], float] = defaultdict(float)
        passing = _shares_sent(paths)
        self._full_queues = list(passing)
        for flow, path in paths:
            arrival = None
            for leg, dscp, rate, passed in _rates_along(flow, path, passing):
                machine, step = leg.machine, leg.step
                if step.out:
                    self._offered[step.out, dscp] += rate
                    self._sent[step.out] += passed
                    if leg is path.legs[-1] and path.fate == "delivered":
                        self.delivered[flow] += passed * (1 - step.out.outgoing.loss)
                if step.counter:
                    self._labelled[machine, step.counter] += rate
                if leg.entering:
                    self._entering[machine, step.datagram.dscp, step.datagram.destination] += rate
                if dscp and step.datagram.label is None:
                    self._in_class[machine, arrival, dscp, step.datagram.destination] += rate
                arrival = step.into

    def count(self, seconds: float) -> None:
        for (end, dscp), rate in self._offered.items():
            end.offered[dscp] += round(rate * seconds / 8)
        for end, rate in self._sent.items():
            end.sent += rate * seconds / 8
        for (machine, label), rate in self._labelled.items():
            machine.label_bytes[label] += (size := round(rate * seconds / 8))
            machine.label_packets[label] += size // FRAME_BYTES
        for (machine, dscp, destination), rate in self._entering.items():
            machine.count_entering(dscp, destination, round(rate * seconds / 8))
        for (machine, arrival, dscp, destination), rate in self._in_class.items():
            machine.count_class(arrival, dscp, destination, round(rate * seconds / 8))
        for end, queue in self._full_queues:
            end.full_queues.add(queue)


def _shares_sent(paths: Sequence[tuple[FluidFlow, ForwardingPath]]) -> dict[tuple[LinkEnd, int], float]:
    """Returns the share that each overloaded queue lets through."""
    passing: dict[tuple[LinkEnd, int], float] = {}
    # What a link lets through depends on what the links before it did, so this is iterated.
    for _ in range(_ROUNDS):
        offered: dict[tuple[LinkEnd, int], float] = defaultdict(float)
        for flow, path in paths:
            for leg, dscp, rate, _ in _rates_along(flow, path, passing):
                if leg.step.out:
                    offered[leg.step.out, queue_of(dscp)] += rate
        before = passing
        passing = {queue: share for queue in list(offered) if (share := _share_sent(queue, offered)) < 1}
        if passing == before:
            break
    return passing


def _rates_along(
    flow: FluidFlow, path: ForwardingPath, passing: dict[tuple[LinkEnd, int], float]
) -> Iterator[tuple[Leg, int, float, float]]:
    """Yields the rate offered to the link and the rate that it sends, for each leg and DSCP."""
    rates = {flow.datagram.dscp: flow.rate * path.share}
    for leg in path.legs:
        if leg.step.expedited:
            total = sum(rates.values())
            marked = min(total, leg.step.expedited * path.share)
            rates = {EF: marked, 0: total - marked}
        out = leg.step.out
        for dscp, rate in rates.items():
            if rate:
                passed = rate * passing.get((out, queue_of(dscp)), 1.0) if out else 0.0
                yield leg, dscp, rate, passed
                rates[dscp] = passed * (1 - out.outgoing.loss) if out else 0.0


def _share_sent(queue: tuple[LinkEnd, int], offered: dict[tuple[LinkEnd, int], float]) -> float:
    end, kind = queue
    if end.outgoing.bandwidth is None:
        return 1.0
    room: float = end.outgoing.bandwidth
    if kind != EXPEDITED:
        room -= offered.get((end, EXPEDITED), 0.0)
        rival = sum(offered.get((end, other), 0.0) for other in WEIGHTS if other != kind)
        room = max(room - rival, room * WEIGHTS[kind] / sum(WEIGHTS.values()))
    return min(max(room, 0.0) / offered[queue], 1.0)
