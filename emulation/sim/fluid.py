"""Data as rates: where each flow goes, and what the full links let through."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from emulation.sim.data_plane import HOP_LIMIT, Datagram, Step, is_entering, steps
from emulation.sim.nodes import End, Machine
from emulation.sim.queues import EF, EXPEDITED, WEIGHTS, queue_of

FRAME_BYTES = 1000
_ROUNDS = 8


@dataclass(eq=False)
class Flow:
    """Many small flows alike, so it splits by weight wherever flows are shared out."""

    origin: Machine
    datagram: Datagram
    rate: float
    delivered: float = 0.0
    """bit/s, as last worked out."""


class Leg(NamedTuple):
    machine: Machine
    entering: bool
    step: Step


class Journey(NamedTuple):
    share: float
    legs: tuple[Leg, ...]
    end: Machine
    fate: Literal["delivered", "lost", "looped"]

    @property
    def nodes(self) -> list[str]:
        return [leg.machine.name for leg in self.legs] + ([self.end.name] if self.fate == "delivered" else [])


def journeys(origin: Machine, datagram: Datagram) -> Iterator[Journey]:
    """Every way that such a packet can take."""
    stack: list[tuple[float, tuple[Leg, ...], Machine, Datagram, bool]] = [(1.0, (), origin, datagram, True)]
    while stack:
        share, legs, machine, datagram, entering = stack.pop()
        been_here = any(
            leg.machine is machine and _arrived_as(legs, n) == datagram for n, leg in enumerate(legs) if n
        )
        if machine.failure:
            yield Journey(share, legs, machine, "lost")
        elif machine.owns(datagram.destination):
            yield Journey(share, legs, machine, "delivered")
        elif been_here or len(legs) >= HOP_LIMIT:
            yield Journey(share, legs, machine, "looped")
        else:
            for step in steps(machine, datagram, entering=entering):
                longer = (*legs, Leg(machine, entering, step))
                if step.out and step.into and step.out.works and step.into.works:
                    enters = is_entering(step.into.machine, step.out, step.into)
                    stack.append((share * step.share, longer, step.into.machine, step.datagram, enters))
                else:
                    yield Journey(share * step.share, longer, machine, "lost")


def _arrived_as(legs: tuple[Leg, ...], position: int) -> Datagram:
    return legs[position - 1].step.datagram


def carry(flows: list[Flow], seconds: float) -> list[tuple[Flow, Journey]]:
    """Runs the flows for that long: sets what each delivers, and advances the machines' counters."""
    ways = [(flow, journey) for flow in flows for journey in journeys(flow.origin, flow.datagram)]
    passing: dict[tuple[End, int], float] = {}
    # What a link lets through depends on what the links before it did, so this is iterated.
    for _ in range(_ROUNDS):
        offered: dict[tuple[End, int], float] = defaultdict(float)
        for flow, journey in ways:
            for leg, dscp, rate, _ in _along(flow, journey, passing):
                if leg.step.out:
                    offered[leg.step.out, queue_of(dscp)] += rate
        before, passing = passing, {queue: _passing(queue, offered) for queue in list(offered)}
        if passing == before:
            break
    for flow in flows:
        flow.delivered = 0.0
    for flow, journey in ways:
        for leg, dscp, rate, passed in _along(flow, journey, passing):
            _count(leg, dscp, round(rate * seconds / 8), passed * seconds / 8)
            if leg is journey.legs[-1] and journey.fate == "delivered" and leg.step.out:
                flow.delivered += passed * (1 - leg.step.out.wire.loss)
    return ways


def _along(
    flow: Flow, journey: Journey, passing: dict[tuple[End, int], float]
) -> Iterator[tuple[Leg, int, float, float]]:
    """For each leg and DSCP, the rate offered to the link and the rate that it sends."""
    rates = {flow.datagram.dscp: flow.rate * journey.share}
    for leg in journey.legs:
        if leg.step.expedited:
            total = sum(rates.values())
            marked = min(total, leg.step.expedited * journey.share)
            rates = {EF: marked, 0: total - marked}
        out = leg.step.out
        for dscp, rate in rates.items():
            if rate:
                passed = rate * passing.get((out, queue_of(dscp)), 1.0) if out else 0.0
                yield leg, dscp, rate, passed
                rates[dscp] = passed * (1 - out.wire.loss) if out else 0.0


def _passing(queue: tuple[End, int], offered: dict[tuple[End, int], float]) -> float:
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
