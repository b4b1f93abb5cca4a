"""Models data as rates, and works out where each flow goes and how much the full links let through."""

from collections import defaultdict
from collections.abc import Iterator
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


def carry(flows: list[FluidFlow], seconds: float) -> list[tuple[FluidFlow, ForwardingPath]]:
    """Runs the flows for that long: sets what each delivers, and advances the machines' counters."""
    paths = [(flow, path) for flow in flows for path in forwarding_paths(flow.origin, flow.datagram)]
    passing: dict[tuple[LinkEnd, int], float] = {}
    # What a link lets through depends on what the links before it did, so this is iterated.
    for _ in range(_ROUNDS):
        offered: dict[tuple[LinkEnd, int], float] = defaultdict(float)
        for flow, path in paths:
            for leg, dscp, rate, _ in _rates_along(flow, path, passing):
                if leg.step.out:
                    offered[leg.step.out, queue_of(dscp)] += rate
        before, passing = passing, {queue: _share_sent(queue, offered) for queue in list(offered)}
        if passing == before:
            break
    for flow in flows:
        flow.delivered = 0.0
    for flow, path in paths:
        for leg, dscp, rate, passed in _rates_along(flow, path, passing):
            _count(leg, dscp, round(rate * seconds / 8), passed * seconds / 8)
            if leg is path.legs[-1] and path.fate == "delivered" and leg.step.out:
                flow.delivered += passed * (1 - leg.step.out.wire.loss)
    return paths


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
                rates[dscp] = passed * (1 - out.wire.loss) if out else 0.0


def _share_sent(queue: tuple[LinkEnd, int], offered: dict[tuple[LinkEnd, int], float]) -> float:
    end, kind = queue
    if end.wire.bandwidth is None:
        return 1.0
    room: float = end.wire.bandwidth
    if kind != EXPEDITED:
        room -= offered.get((end, EXPEDITED), 0.0)
        rival = sum(offered.get((end, other), 0.0) for other in WEIGHTS if other != kind)
        room = max(room - rival, room * WEIGHTS[kind] / sum(WEIGHTS.values()))
    return min(max(room, 0.0) / offered[queue], 1.0)


def _count(leg: Leg, dscp: int, offered: int, sent: float) -> None:
    machine, step = leg.machine, leg.step
    if step.out:
        step.out.offered[dscp] += offered
        step.out.sent += sent
    if step.counter:
        machine.label_bytes[step.counter] += offered
        machine.label_packets[step.counter] += offered // FRAME_BYTES
    if leg.entering:
        machine.demand_bytes[step.datagram.destination] += offered
