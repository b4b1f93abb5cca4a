"""Models data as single packets, which queue, get lost and overtake each other."""

import bisect
import hashlib
import itertools
import math
import random
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from emulation.sim.data_plane import HOP_LIMIT, Datagram, Step, is_entering, steps
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd, Machine
from emulation.sim.queues import EF, Shaper, queue_of
from emulation.traffic.flow import Flow, departures
from emulation.traffic.records import Packets, PathSample
from qosd.base.driver import Forwarding, Selector

_HOP_TIME = 0.00001  # The kernel's, across a veth pair.
_TRACE_INTERVAL = 0.05
_EXTRA_BURST = 3028  # On top of a second's worth, as in qosd/linux/steering.py.
_FIRST_SOURCE_PORT, _SOURCE_PORTS = 32768, 28000

DataTap = Callable[[LinkEnd, LinkEnd, Datagram, int, int], None]
"""A tap is called as a frame leaves, with both link ends, the datagram, its size and its hop limit."""


def datagram_of(network: Network, flow: Flow) -> Datagram:
    source_port = _FIRST_SOURCE_PORT + flow.seed % _SOURCE_PORTS
    return network.datagram(flow.source, flow.target, dscp=flow.dscp, port=flow.port, source_port=source_port)


class _PacketStream:
    def __init__(self, network: Network, flow: Flow) -> None:
        self.size = flow.size
        self.source = network.machines[flow.source]
        self.datagram = datagram_of(network, flow)
        self.sent = departures(flow)
        self.arrived = np.full(len(self.sent), np.nan)
        self.paths: list[PathSample] = []
        self.traced_at = -math.inf


class _Packet:
    __slots__ = ("datagram", "hop_limit", "into", "nodes", "number", "stream")

    def __init__(self, stream: _PacketStream, number: int) -> None:
        self.stream = stream
        self.number = number
        self.datagram = stream.datagram
        self.hop_limit = HOP_LIMIT + 1
        self.into: LinkEnd | None = None
        self.nodes: list[str] | None = None


class _Decisions(NamedTuple):
    """Caches a machine's forwarding decisions until its forwarding state changes or something fails."""

    forwarding: Forwarding | None
    cabling: int
    made: dict[tuple[Datagram, LinkEnd | None], tuple[Step | None, bool]]


class PacketTraffic:
    """Sends UDP flows packet by packet. Their times count from the moment at which this object is made."""

    def __init__(self, network: Network, flows: Iterable[Flow]) -> None:
        self.taps: dict[LinkEnd, list[DataTap]] = {}
        self._network = network
        self._origin = network.now
        self._random = random.Random(network.random.getrandbits(64))
        self._salt = self._random.getrandbits(64)
        self._decisions: dict[Machine, _Decisions] = {}
        self._shapers: dict[LinkEnd, Shaper[_Packet]] = {}
        self._marked_until: dict[tuple[Machine, Selector | None], float] = {}
        self._streams = {flow.name: _PacketStream(network, flow) for flow in flows}
        self.update_shapers()
        for stream in self._streams.values():
            self._schedule(stream, 0)

    def record(self, name: str) -> Packets:
        return Packets(self._streams[name].sent, self._streams[name].arrived)

    def paths(self, name: str) -> list[PathSample]:
        return sorted(self._streams[name].paths)

    def update_shapers(self) -> None:
        """Call this after a link's bandwidth or queue size has changed."""
        for wire in self._network.wires:
            for end in wire.ends:
                if bandwidth := end.outgoing.bandwidth:
                    if end not in self._shapers:
                        self._shapers[end] = end.shaper = Shaper(
                            self._network.at, partial(self._transmit, end)
                        )
                    self._shapers[end].resize(bandwidth, end.outgoing.queue)

    def charge_control_frame(self, out: LinkEnd, size: int) -> None:
        """A control frame never queues, but uses up bandwidth that data would have had."""
        if shaper := self._shapers.get(out):
            shaper.charge(self._network.now, size)

    def _schedule(self, stream: _PacketStream, number: int) -> None:
        if number < len(stream.sent):
            self._network.at(self._origin + stream.sent.item(number), partial(self._depart, stream, number))

    def _depart(self, stream: _PacketStream, number: int) -> None:
        self._schedule(stream, number + 1)
        packet = _Packet(stream, number)
        if self._network.now - stream.traced_at >= _TRACE_INTERVAL:
            stream.traced_at, packet.nodes = self._network.now, []
        self._arrive(packet, stream.source, None)

    def _arrive(self, packet: _Packet, machine: Machine, sender: LinkEnd | None) -> None:
        if machine.failure or (packet.into and not packet.into.hears):
            return
        if packet.nodes is not None:
            packet.nodes.append(machine.name)
        step, entering = self._decide(machine, packet, sender)
        stream, size, now = packet.stream, packet.stream.size, self._network.now
        if step is None:
            stream.arrived[packet.number] = now - self._origin
            if packet.nodes:
                stream.paths.append(PathSample(stream.sent.item(packet.number), tuple(packet.nodes)))
            return
        datagram, out = step.datagram, step.out
        if step.expedited:
            datagram = datagram._replace(dscp=EF if self._conforms(machine, step, size) else 0)
        if step.counter:
            machine.label_bytes[step.counter] += size
            machine.label_packets[step.counter] += 1
        if entering:
            machine.count_entering(step.datagram.dscp, datagram.destination, size)
        if datagram.dscp and datagram.label is None:
            machine.count_class(packet.into, datagram.dscp, datagram.destination, size)
        packet.datagram, packet.into = datagram, step.into
        packet.hop_limit -= step.hops
        if out and packet.hop_limit:
            out.offered[datagram.dscp] += size
            if shaper := self._shapers.get(out):
                shaper.offer(now, packet, size, queue_of(datagram.dscp))
            else:
                self._transmit(out, packet)

    def _transmit(self, out: LinkEnd, packet: _Packet) -> None:
        wire, into, network = out.outgoing, packet.into, self._network
        out.sent += packet.stream.size
        if into is None or not out.works:
            return
        for tap in self.taps.get(out, ()):
            tap(out, into, packet.datagram, packet.stream.size, packet.hop_limit)
        if not (wire.loss and self._random.random() < wire.loss):
            delay = wire.delay + (wire.jitter and self._random.uniform(-wire.jitter, wire.jitter))
            network.at(network.now + max(delay, _HOP_TIME), partial(self._arrive, packet, into.machine, out))

    def _decide(self, machine: Machine, packet: _Packet, sender: LinkEnd | None) -> tuple[Step | None, bool]:
        """Returns the packet's next step, or None if it has arrived, and whether it enters the area here."""
        forwarding, cabling = machine.forwarding if machine.router else None, self._network.cabling
        known = self._decisions.get(machine)
        if known is None or known.forwarding is not forwarding or known.cabling != cabling:
            known = self._decisions[machine] = _Decisions(forwarding, cabling, {})
        datagram = packet.datagram
        decision = known.made.get((datagram, sender))
        if decision is None:
            entering = is_entering(machine, sender, packet.into)
            step = None if machine.owns(datagram.destination) else self._hashed(machine, datagram, entering)
            decision = known.made[datagram, sender] = step, entering
        return decision

    def _hashed(self, machine: Machine, datagram: Datagram, entering: bool) -> Step:
        """Each choice takes a stretch of the hash's range, so a small change of weights moves few flows."""
        choices = steps(machine, datagram, entering=entering)
        # The hash covers the repr of Datagram, so a change to its name or fields changes every seeded run.
        key = self._salt, machine.name, datagram._replace(dscp=0, label=None)
        point = int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=6).digest()) / 2**48
        ends = list(itertools.accumulate(choice.share for choice in choices))
        return choices[bisect.bisect(ends, point, hi=len(ends) - 1)]

    def _conforms(self, machine: Machine, step: Step, size: int) -> bool:
        now, key = self._network.now, (machine, step.selector)
        depth = 1 + 8 * _EXTRA_BURST / step.expedited
        until = max(self._marked_until.get(key, -math.inf), now - depth) + 8 * size / step.expedited
        if until <= now:
            self._marked_until[key] = until
        return until <= now
