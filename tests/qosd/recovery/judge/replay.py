"""Records what every kernel held and when, and then works out the fate of each packet of every stream.

A stream sends one packet a millisecond. Packets that meet the same states travel as one batch, which is split
wherever a route or a link changes under it. That is as exact as single packets, and much cheaper.
"""

import math
import zlib
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import networkx as nx

from emulation.sim.data_plane import HOP_LIMIT, Datagram, is_entering, steps
from packets.addresses import Prefix
from qosd.ospf.route import longest_match
from tests.support.network import Network

INTERVAL = 0.001
_TIME_TO_SUSPECT = 2.05  # Two Hellos.
_PHASE = 0.00037  # No packet is sent at the very moment of an event.


@dataclass
class Outcome:
    """These are numbers of packets, and so milliseconds."""

    lost: int = 0
    in_flight: int = 0
    """These lost packets were on a link when it, or the router at its end, failed or stopped."""
    looped: int = 0
    """These came to one router three times. Twice can be a route that changed behind the packet."""
    cut_off: int = 0
    """These were dropped in a part of the network that had lost every link to their destination."""
    unnoticed: int = 0
    """These went into a silent failure which it was too early to suspect."""
    meets_stock_router: bool = False
    delivers_at_the_end: bool = False
    example: str = ""

    def __str__(self):
        return f"lost {self.lost} ({self.in_flight} in flight), looped {self.looped}; {self.example}"


class _Batch(NamedTuple):
    """The packets from `first` to before `end` reach the machine, each `age` seconds after it was sent."""

    first: int
    end: int
    age: float
    machine: object
    label: int | None
    arrival: tuple | None
    visited: tuple
    looped: bool
    hops: int = 0


class RecordingNetwork(Network):
    def __init__(self, *arguments, **keywords):
        self.history = defaultdict(list)
        self.epochs = []
        self.stops = {}
        self.owners = {}
        """Each destination address has the names of the routers that take its packets."""
        super().__init__(*arguments, **keywords)
        self.echoes.watch_idle_links = True

    def follow(self, machine):
        super().follow(machine)
        self._note(machine)

    def stop(self, name):
        super().stop(name)
        self.stops[self.machines[name]] = self.now

    def start_recording(self):
        self.history.clear()
        self.note_event()

    def note_event(self):
        parts = [each for machine in self.machines.values() for each in (machine, *machine.ends.values())]
        self.epochs.append((self.now, {each: each.failure for each in parts}, dict(self.owners)))
        for machine in self.machines.values():
            self._note(machine)

    def _written(self, machine, router):
        super()._written(machine, router)
        self._note(machine)

    def _note(self, machine):
        history = self.history[machine]
        if self.epochs and not (history and history[-1][1] is machine.forwarding):
            history.append((self.now, machine.forwarding))


class Replay:
    """It takes the network apart, which cannot run afterwards."""

    def __init__(self, network):
        self._network = network
        self._start = network.epochs[0][0] + _PHASE
        self._packets = int((network.now - self._start) / INTERVAL)
        self._epoch_times = [time for time, _, _ in network.epochs]
        self._lead = round((self._epoch_times[1] - self._epoch_times[0]) / INTERVAL)
        self._noticed_at = self._epoch_times[-1] + _TIME_TO_SUSPECT
        self._epoch = None
        self._timeline = cache(self._make_timeline)
        self._component = cache(self._find_component)
        self._cuts = defaultdict(list)
        for (_, before, _), (time, after, _) in zip(network.epochs, network.epochs[1:], strict=False):
            for part in (each for each in after if after[each] not in (None, "one-way") and not before[each]):
                self._cuts[part].append(time)
        for machine, time in network.stops.items():
            self._cuts[machine].append(time)
        for machine in network.machines.values():
            machine.router = SimpleNamespace()

    def outcome(self, source, destination, dscp):
        result = Outcome()
        stack = [_Batch(0, self._packets, 0.0, self._network.machines[source], None, None, (), False)]
        while stack:
            batch = stack.pop()
            first, end, age, machine, label, arrival, visited, looped, hops = batch
            times, actions = self._timeline(machine, destination, dscp, label, label and arrival)
            here = machine.name, label
            result.meets_stock_router |= machine.node.daemon != "qosd"
            if not looped and visited.count(here) == 2:
                looped, result.looped = True, result.looped + end - first
                result.example = self._describe("looped", first, end, (*visited, here))
            position = bisect_right(times, self._start + first * INTERVAL + age) - 1
            while first < end:
                action, position = actions[position], position + 1
                upto = min(end, self._first_after(times[position], age)) if position < len(times) else end
                if upto <= first or (action == "down" and not visited):
                    pass  # A dead router sends nothing.
                elif action == "delivered":
                    result.delivers_at_the_end |= upto == self._packets
                elif isinstance(step := _pick(action, source), str) or hops + step[3] > HOP_LIMIT:
                    self._lose(result, batch._replace(first=first, end=upto), destination, step)
                else:
                    out, into, onward, counted = step
                    later, pieces = age + max(out.wire.delay, 0.0001), [(first, upto)]
                    for cut in (*self._cuts[out], *self._cuts[into], *self._cuts[into.machine]):
                        low, high = self._first_after(cut, later), self._first_after(cut, age)
                        pieces = [
                            each
                            for a, b in pieces
                            for each in ((a, min(b, low)), (max(a, high), b))
                            if each[0] < each[1]
                        ]
                    caught = upto - first - sum(b - a for a, b in pieces)
                    result.lost, result.in_flight = result.lost + caught, result.in_flight + caught
                    trail = (*visited, here)
                    stack += [
                        _Batch(a, b, later, into.machine, onward, (out, into), trail, looped, hops + counted)
                        for a, b in pieces
                    ]
                first = max(first, upto)
        return result

    def _lose(self, result, batch, destination, cause):
        first, end, age, machine, label, _, visited, *_ = batch
        result.lost += end - first
        epoch = bisect_right(self._epoch_times, self._start + (end - 1) * INTERVAL + age) - 1
        if cause == "silent":
            result.unnoticed += max(min(end, self._first_after(self._noticed_at, age)) - first, 0)
        elif self._component(epoch, machine).isdisjoint(self._network.epochs[epoch][2][destination]):
            result.cut_off += end - first
        if not result.example.startswith("looped"):
            result.example = self._describe("lost", first, end, (*visited, (machine.name, label)))

    def _find_component(self, epoch, machine):
        """Returns the names of the routers that working links join to this one."""
        failures, graph = self._network.epochs[epoch][1], nx.Graph()
        graph.add_node(machine.name)
        for each in self._network.machines.values():
            if self._network.stops.get(each, math.inf) <= self._epoch_times[epoch]:
                continue
            ends = (end for end in each.ends.values() if not (failures[end] or failures[each]))
            graph.add_edges_from((each.name, end.wire) for end in ends)
        return nx.node_connected_component(graph, machine.name)

    def _first_after(self, time, age):
        return math.ceil((time - age - self._start) / INTERVAL)

    def _describe(self, fate, first, end, visited):
        path = " ".join(name + "*" * bool(label) for name, label in visited[-14:])
        return f"{fate}, sent at {first - self._lead} to {end - self._lead} ms: {path}"

    def _make_timeline(self, machine, destination, dscp, label, arrival):
        """Returns the times at which the machine changes what it does with such packets, and what it does."""
        history, times, actions, seen = self._network.history[machine], [], [], None
        changes, host = [time for time, _ in history], Prefix(destination, 128)
        for time in sorted({*changes, *self._epoch_times}):
            epoch, state = (
                bisect_right(self._epoch_times, time) - 1,
                history[bisect_right(changes, time) - 1][1],
            )
            tables = state.best_effort, state.classes.get(dscp, {})
            routes = [table.get(longest_match(table, host)) for table in tables]
            inputs = (
                epoch,
                routes,
                state.detours,
                state.steering,
                state.discards,
                label and (state.labels, state.label_sources),
            )
            if inputs != seen:
                seen, machine.installed = inputs, state
                action = self._action(epoch, machine, Datagram(0, destination, dscp, label=label), arrival)
                if not actions or action != actions[-1]:
                    times.append(time)
                    actions.append(action)
        return times, actions

    def _action(self, epoch, machine, datagram, arrival):
        _, failures, owners = self._network.epochs[epoch]
        if epoch != self._epoch:
            self._epoch = epoch
            for part, failure in failures.items():
                part.failure = failure
        if machine.failure:
            return "down"
        if machine.name in owners[datagram.destination]:
            return "delivered"
        found = steps(machine, datagram, entering=is_entering(machine, *(arrival or (None, None))))
        return tuple(
            (f"{machine.name} {each.into and each.into.link_local}", _onward(each)) for each in found
        )


def _onward(step):
    """A router that dies on a LAN is silent to the others there."""
    if step.into and step.out.works and step.into.hears:
        return step.out, step.into, step.datagram.label, step.hops
    return "silent" if step.into and step.out.carrier else "no way"


def _pick(choices, source):
    """Rendezvous hashing, so that a stream keeps its next hop while others come and go."""
    if choices == "down":
        return choices
    if len(choices) == 1:
        return choices[0][1]
    return max(choices, key=lambda each: hash((zlib.crc32(f"{source} {each[0]}".encode()), 0.5)))[1]
