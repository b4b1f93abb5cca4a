"""Forwards a data packet by a router's `Forwarding`, as the kernel would."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from emulation.sim.nodes import LinkEnd, Machine
from packets.addresses import Prefix
from packets.codepoints import UDP
from qosd.base.driver import LabelHop, NextHops, Selector, Steering, backups_for
from qosd.ospf.route import longest_match

HOP_LIMIT = 64


class Datagram(NamedTuple):
    """Forwarding depends on these header fields of a data packet."""

    source: int
    destination: int
    dscp: int = 0
    protocol: int = UDP
    port: int = 0
    source_port: int = 0
    label: int | None = None


class Step(NamedTuple):
    """A step is one way out of a machine, with the share of such packets that take it."""

    share: float
    datagram: Datagram
    out: LinkEnd | None = None
    """`out` is None when there is no route."""
    into: LinkEnd | None = None
    counter: int = 0
    """The machine counts the packet under this label."""
    expedited: int = 0
    """The steering rule marks up to this many bit/s as EF."""
    selector: Selector | None = None
    """All packets that match this selector share the `expedited` limit."""
    hops: int = 1
    """The hop limit falls by this much."""


def is_entering(machine: Machine, sender: LinkEnd | None, arrival: LinkEnd | None) -> bool:
    """A packet enters here if it is the machine's own, or if its sender's labels are not trusted."""
    sources = machine.forwarding.label_sources
    if sender is None or arrival is None or arrival.port.ifindex not in sources:
        return True
    trusted = sources[arrival.port.ifindex]
    return trusted is not None and sender.link_local not in trusted


def steps(machine: Machine, datagram: Datagram, *, entering: bool) -> list[Step]:
    """Returns every way in which the machine may forward the packet. The shares add up to 1."""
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
    return Step(
        1.0,
        datagram._replace(label=hop.label),
        out,
        out.peer(hop.address),
        hops=0 if hop.keeps_hop_limit else 1,
    )


def _routed(machine: Machine, datagram: Datagram) -> list[Step]:
    forwarding = machine.forwarding
    for out in machine.ends.values():
        if into := _on_link_owner(out, datagram.destination):
            return [Step(1.0, datagram, out, into)]
    for table in (forwarding.classes.get(datagram.dscp, {}), forwarding.best_effort):
        if found := _over_next_hops(
            machine, datagram, _look_up(table, forwarding.discards, datagram.destination)
        ):
            return found
    return [Step(1.0, datagram)]


def _look_up(table: Mapping[Prefix, NextHops], discards: frozenset[Prefix], destination: int) -> NextHops:
    host = Prefix(destination, 128)
    prefix = longest_match(table, host)
    if prefix is None or any(each.length > prefix.length and each.covers(host) for each in discards):
        return ()
    return table[prefix]


def _over_next_hops(machine: Machine, datagram: Datagram, next_hops: NextHops) -> list[Step]:
    """The next hops that survive share the traffic, and a backup takes it only when none does."""
    detours = machine.forwarding.detours
    attached = [hop for hop in next_hops if machine.ends[hop.interface].carrier]
    suspected = {key for key, detour in detours.items() if detour.active}
    surviving = [hop for hop in attached if hop[:2] not in suspected]
    if not surviving and (backups := backups_for(next_hops, detours)):
        return [_labelled(machine, datagram, backups[0])]
    found, total = [], sum(hop.weight for hop in surviving or attached)
    for hop in surviving or attached:
        out = machine.ends[hop.interface]
        into = out.peer(hop.address) if hop.address else _on_link_owner(out, datagram.destination)
        found.append(Step(hop.weight / total, datagram, out, into))
    return found


def _on_link_owner(out: LinkEnd, address: int) -> LinkEnd | None:
    if out.port.address and out.carrier:
        return next((end for end in out.wire.ends if end.address == address), None)
    return None
