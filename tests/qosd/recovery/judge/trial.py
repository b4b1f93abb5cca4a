"""Plays the same events with recovery on and off, and compares what every stream suffers."""

import os
import pickle
import traceback
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from emulation.sim.reaction import MEASURED
from packets.addresses import parse_address
from qosd.config.settings import RecoverySettings
from tests.qosd.recovery.judge.cases import ANYCAST, EXTERNAL
from tests.qosd.recovery.judge.replay import RecordingNetwork, Replay
from tests.support.virtual import reconfigure

LEAD = 1.0
"""The recording starts this long before the first event, so that the longest link is full of packets."""
TOLERANCE = 5
_AFTERMATH = 6.0  # Longer than the dead interval, and than any soft state lives.


class Excess(NamedTuple):
    packets: int = 0
    story: str = ""


class Verdict(NamedTuple):
    """Each figure is that of the stream for which it is worst."""

    lost: Excess
    """With recovery on, less with it off."""
    dropped: Excess
    """The same, without what `_bad_luck` explains."""
    looped: Excess
    unprotected: Excess
    """Lost with recovery on and not in flight, by a stream that still has a way."""
    totals: tuple[int, int]
    """All that such streams lost, with recovery on and off."""


def judge(site, event_sets):
    """Yields a Verdict for each list of events."""
    network = RecordingNetwork(site.topology, site.seed, MEASURED)
    network.owners = {machine.address: (name,) for name, machine in network.machines.items()}
    network.owners[parse_address(ANYCAST)] = site.anycast
    network.owners[parse_address(EXTERNAL)] = tuple(each.router for each in site.topology.externals)
    for name in site.anycast:
        machine = network.machines[name]
        machine.links = partial(_links_with_anycast, network, machine, machine.links)
        network.update_links(machine)
    network.converge(300)
    network.run(_AFTERMATH)
    network.converge(300)
    for events in event_sets:
        end, on = _in_a_copy(partial(_play, network, events, None))
        _, off = _in_a_copy(partial(_play, network, events, end))
        yield _compare(on, off, several=len(events) > 1)


def is_single_failure(site, events):
    """On a LAN the other routers keep their carrier, so they need time to notice."""
    (_, kind, subject, value), links = events[0], site.topology.links
    touched = [subject] if kind == "link" else [each for each in links if subject in each.ends]
    return len(events) == 1 and value == "carrier" and all(len(each.ends) == 2 for each in touched)


def _links_with_anycast(network, machine, usual):
    links, address = usual(), parse_address(ANYCAST)
    if machine.name in network.owners[address]:
        links["lo"] = replace(links["lo"], addresses=(*links["lo"].addresses, (address, 128)))
    return links


def _play(network, events, end):
    """Without `end` recovery stays on. Both runs start from one state, so their timers are in phase."""
    settings = network.plan.topology.recovery if end is None else RecoverySettings(enabled=False)
    for name, machine in network.machines.items():
        if machine.node.daemon == "qosd":
            reconfigure(network, name, recovery=settings)
    network.start_recording()
    for event in events:
        network.after(LEAD + event.time, partial(_happen, network, event))
    network.run(LEAD + events[-1].time + _AFTERMATH)
    if end is None:
        settled = network.run_until(
            lambda: all(each.settled for each in network.routers().values()), 120, 1.0
        )
        assert settled, "the routers never settle"
        network.run(_AFTERMATH / 2)
    else:
        network.run(end - network.now)
    replay, dscps = Replay(network), [0, *(each.dscp for each in network.plan.topology.classes)]
    return network.now, {
        (source, "/".join(owners), dscp): replay.outcome(source, address, dscp)
        for address, owners in network.epochs[0][2].items()
        for source in network.machines
        for dscp in dscps
        if owners and source not in owners
    }


def _happen(network, event):
    _, kind, subject, value = event
    if kind == "node":
        network.set_node(subject, value)
    elif kind == "link":
        network.set_link(*subject.ends[:2], value, _wire(network, subject).ends[0].port.link)
    elif kind == "cost":
        for end in _wire(network, subject).ends:
            interfaces = end.machine.settings.interfaces
            changed = (
                replace(each, cost=value) if each.name == end.port.name else each for each in interfaces
            )
            if end.machine.router:
                reconfigure(network, end.machine.name, interfaces=tuple(changed))
    elif kind == "stop" and network.machines[subject].router:
        network.stop(subject)
    elif kind == "withdraw" and network.machines[subject].router:
        for address in map(parse_address, (ANYCAST, EXTERNAL)):
            network.owners[address] = tuple(each for each in network.owners[address] if each != subject)
        reconfigure(network, subject, externals=())
        network.update_links(network.machines[subject])
    network.note_event()


def _wire(network, link):
    return next(each for each in network.wires if each.segment.link.price == link.price)


def _bad_luck(on, off, several):
    """While a stream is on another path than with recovery off, a further failure can hit that path alone.

    Returns how many more of its packets were on the failing link, were cut off, or met a silent failure.
    """
    kinds = ("in_flight", "cut_off", "unnoticed") if several else ()
    return sum(max(getattr(on, kind) - getattr(off, kind), 0) for kind in kinds)


def _compare(on, off, several):
    def worst(excess):
        stream = max(on, key=lambda key: excess(on[key], off[key]))
        story = "{} to {}, DSCP {}".format(*stream) + f"\n    on:  {on[stream]}\n    off: {off[stream]}"
        return Excess(max(excess(on[stream], off[stream]), 0), story)

    connected = [key for key, each in off.items() if each.delivers_at_the_end]
    return Verdict(
        worst(lambda on, off: on.lost - off.lost),
        worst(lambda on, off: on.lost - off.lost - _bad_luck(on, off, several)),
        worst(lambda on, off: on.looped - off.looped),
        worst(
            lambda on, off: (
                on.lost - on.in_flight - on.cut_off
                if off.delivers_at_the_end and not off.meets_stock_router
                else 0
            )
        ),
        (sum(on[key].lost for key in connected), sum(off[key].lost for key in connected)),
    )


def _in_a_copy(function):
    """Runs it in a forked process, which is the cheap way to copy a converged network."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            try:
                result = function()
            except Exception:
                result = AssertionError(traceback.format_exc())
            with open(writing, "wb") as pipe:
                pickle.dump(result, pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        result = pickle.load(pipe)
    os.waitpid(child, 0)
    if isinstance(result, AssertionError):
        raise result
    return result
