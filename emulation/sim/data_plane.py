"""What a machine does with a data packet: the meaning of `Forwarding`, as the kernel carries it out."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from emulation.sim.nodes import End, Machine
from packets.addresses import Prefix
from packets.codepoints import UDP
from qosd.base.driver import LabelHop, NextHop, NextHops, Selector, Steering
from qosd.ospf.route import longest_match

HOP_LIMIT = 64


class Datagram(NamedTuple):
    source: int
    destination: int
    dscp: int = 0
    protocol: int = UDP
    port: int = 0
    source_port: int = 0
    label: int | None = None


class Step(NamedTuple):
    """One of the ways in which flows like this one leave a machine."""

    share: float
    datagram: Datagram
    out: End | None = None
    """None when there is no route."""
    into: End | None = None
    counter: int = 0
    """The label under which the machine counts it."""
    expedited: int = 0
    """The steering's limit for marking it EF."""
    selector: Selector | None = None
    """The steering's; all that it selects share that limit."""


def is_entering(machine: Machine, sender: End | None, arrival: End | None) -> bool:
    """Whether the packet is the machine's own, or comes from somebody whose labels are not believed."""
    sources = machine.forwarding.label_sources
    if sender is None or arrival is None or arrival.port.ifindex not in sources:
        return True
    believed = sources[arrival.port.ifindex]
    return believed is not None and sender.link_local not in believed


def steps(machine: Machine, datagram: Datagram, *, entering: bool) -> list[Step]:
    """Their shares add up to 1."""
    if machine.settings is None:
        (out,) = machine.ends.values()
        return [Step(1.0, datagram, out, next(end for end in out.wire.ends if end is not out))]
    forwarding = machine.forwarding
    label, datagram = datagram.label, datagram._replace(label=None)
    if label is not None and not entering:
        hop = forwarding.labels.get(label)
        onward = [_labelled(machine, datagram, hop)] if hop else _routed(machine, datagram)
        return [step._replace(counter=label) for step in onward]
    for steering in forwarding.steering:
        if (entering or not steering.entering_only) and _selects(steering.selector, datagram):
            return list(_steered(machine, datagram, steering))
    return _routed(machine, datagram)


def _selects(selector: Selector, datagram: Datagram) -> bool:
    wanted = selector.dscp, selector.protocol, selector.port, selector.source_port
    found = datagram.dscp, datagram.protocol, datagram.port, datagram.source_port
    return (
        selector.destination.covers(Prefix(datagram.destination, 128))
        and (selector.source is None or selector.source.covers(Prefix(datagram.source, 128)))
        and all(want in (None, have) for want, have in zip(wanted, found, strict=True))
    )


def _steered(machine: Machine, datagram: Datagram, steering: Steering) -> Iterator[Step]:
    total = sum(branch.weight for branch in steering.branches)
    for branch in steering.branches:
        for step in [_labelled(machine, datagram, branch.hop)] if branch.hop else _routed(machine, datagram):
            share = step.share * branch.weight / total
            yield step._replace(
                share=share, counter=branch.counter, expedited=steering.expedited, selector=steering.selector
            )


def _labelled(machine: Machine, datagram: Datagram, hop: LabelHop) -> Step:
    out = machine.ends[hop.interface]
    return Step(1.0, datagram._replace(label=hop.label), out, out.peer(hop.address))


def _routed(machine: Machine, datagram: Datagram) -> list[Step]:
    forwarding = machine.forwarding
    for out in machine.ends.values():
        if into := _holder(out, datagram.destination):
            return [Step(1.0, datagram, out, into)]
    for table in (forwarding.classes.get(datagram.dscp, {}), forwarding.best_effort):
        usable = [
            (hop.weight, step)
            for hop in _look_up(table, forwarding.discards, datagram.destination)
            if (step := _through(machine, datagram, hop))
        ]
        if usable:
            total = sum(weight for weight, _ in usable)
            return [step._replace(share=weight / total) for weight, step in usable]
    return [Step(1.0, datagram)]


def _look_up(table: Mapping[Prefix, NextHops], discards: frozenset[Prefix], destination: int) -> NextHops:
    host = Prefix(destination, 128)
    prefix = longest_match(table, host)
    if prefix is None or any(each.length > prefix.length and each.covers(host) for each in discards):
        return ()
    return table[prefix]


def _through(machine: Machine, datagram: Datagram, hop: NextHop) -> Step | None:
    out = machine.ends[hop.interface]
    detour = machine.forwarding.detours.get((hop.interface, hop.address or 0))
    if detour and (detour.active or not out.carrier):
        return _labelled(machine, datagram, detour.hop)
    into = out.peer(hop.address) if hop.address else _holder(out, datagram.destination)
    return Step(1.0, datagram, out, into) if out.carrier else None


def _holder(out: End, address: int) -> End | None:
    if out.port.address and out.carrier:
        return next((end for end in out.wire.ends if end.address == address), None)
    return None
