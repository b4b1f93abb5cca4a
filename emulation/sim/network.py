"""Runs a topology's routers in virtual time, and carries their encoded packets."""

import gc
import heapq
import itertools
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from emulation.plan.conditions import LinkQuality
from emulation.plan.faults import FailureMode
from emulation.plan.plan import LabPlan
from emulation.sim.data_plane import Datagram
from emulation.sim.echoes import EchoModel
from emulation.sim.fluid import FluidFlow, FluidModel, forwarding_paths
from emulation.sim.nodes import LinkEnd, Machine, SimLink
from emulation.sim.reaction import INSTANT, Reaction
from emulation.topology.model import Topology
from packets.addresses import MULTICAST, parse_address
from packets.codepoints import PacketType
from qosd.base.driver import (
    OWN_TRAFFIC,
    ROUTED,
    Forwarding,
    Incoming,
    InterfaceCounters,
    LabelCounters,
    Outgoing,
    PacketCount,
)
from qosd.base.errors import UserError
from qosd.control.commands import execute
from qosd.control.pending import Pending
from qosd.lsp.balance.problem import Problem
from qosd.ospf.states import InterfaceState, NeighborState
from qosd.qos.load import SAMPLE_INTERVAL
from qosd.router import Router

_SHORTEST_DELAY = 0.0001  # About what a veth pair and two system calls take.
_SOLVING_TIME = 1.0  # For balancing. Up to 50 routers, the real solver takes no longer.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

ControlTap = Callable[[LinkEnd, Outgoing], bool | None]
"""A tap sees each control packet as it is sent, and drops it by returning True."""


class Network:
    """Drives the routers of a topology from one event queue. The same seed gives the same run."""

    def __init__(self, topology: Topology, seed: int = 0, reaction: Reaction = INSTANT) -> None:
        self.plan = LabPlan(topology)
        self.reaction = reaction
        self.now = 0.0
        self.random = random.Random(seed)
        self.taps: list[ControlTap] = []
        self.flows: list[FluidFlow] = []
        self.before_sample: list[Callable[[], None]] = []
        """These are called each time the routers are about to read their counters."""
        self.echoes = EchoModel(seed, self.at, self.follow)
        self.cabling = 0
        """This number grows whenever something fails or is restored, so that caches can notice."""
        self.machines: dict[str, Machine] = {}
        self.wires: list[SimLink] = []
        self._event_queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        for node in self.plan.routers + self.plan.hosts:
            settings = self.plan.settings(node, "") if node.daemon else None
            self.machines[node.name] = Machine(node, parse_address(node.address), settings)
        for segment in self.plan.segments:
            link = segment.link
            wire = SimLink(
                segment, link.delay, link.jitter, link.loss, segment.bandwidth, link.cost, link.queue
            )
            for name, port in zip(link.ends, segment.ports, strict=True):
                machine = self.machines[name]
                address = parse_address(port.address) if port.address else None
                machine.ends[port.ifindex] = LinkEnd(
                    machine, wire, port, parse_address(port.link_local), address
                )
                wire.ends.append(machine.ends[port.ifindex])
            self.wires.append(wire)
        for node in self.plan.routers:
            self.start(node.name)
        self.fluid = FluidModel(self.machines.values())
        self.after(SAMPLE_INTERVAL, self._sample)

    # Time.

    def after(self, delay: float, action: Callable[[], None]) -> None:
        self.at(self.now + delay, action)

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._event_queue, (time, next(self._order), action))

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        usual = gc.get_threshold()
        # The databases are millions of objects that stay, and Python would search them again and again.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        try:
            while self._event_queue[0][0] <= end:
                self._step()
        finally:
            gc.set_threshold(*usual)
        self.now = max(self.now, end)

    def _step(self) -> None:
        self.now, _, action = heapq.heappop(self._event_queue)
        action()

    def run_until(self, condition: Callable[[], object], timeout: float, step: float = 0.1) -> bool:
        deadline = self.now + timeout
        while not condition():
            if self.now >= deadline:
                return False
            self.run(step)
        return True

    def converge(self, timeout: float = 120) -> None:
        """Runs until every router has found its neighbours and has nothing left to flood or compute."""
        if not self.run_until(lambda: not any(map(_is_busy, self.machines.values())), timeout):
            name = next(name for name, machine in self.machines.items() if _is_busy(machine))
            raise UserError(f"the network has not converged after {timeout:g} s: {name} is not settled")

    # Routers.

    def router(self, name: str) -> Router:
        router = self.machines[name].router
        if router is None:
            raise UserError(f"no router is running on {name!r}")
        return router

    def routers(self) -> dict[str, Router]:
        return {name: machine.router for name, machine in self.machines.items() if machine.router}

    def start(self, name: str) -> None:
        """Starts the router, in place of one that is running."""
        machine = self.machines[name]
        if machine.settings:
            # FRR and BIRD are modelled by our own OSPF, without the Q-bit and the extensions.
            ours, seed = machine.node.daemon == "qosd", self.random.getrandbits(64)
            machine.router = Router(machine.settings, self.now, seed=seed, extensions=ours)
            machine.installed, machine.writing = Forwarding() if self.reaction.labels else None, None
            self.echoes.forget(machine)
            machine.router.ospf.shares_lsas = True
            machine.router.set_planes(self.now, frozenset({"flowlabel"}))
            self.update_links(machine)

    def submit(self, name: str, request: dict[str, Any]) -> Pending:
        """Gives the router a request as its control socket would. The answer may come later."""
        answer = execute(self.router(name), self.now, request)
        self.follow(self.machines[name])
        if isinstance(answer, Pending):
            return answer
        pending = Pending()
        pending.finish(answer)
        return pending

    def update_links(self, machine: Machine) -> None:
        if machine.router:
            machine.router.set_links(self.now, machine.links())
            machine.router.set_kernel_routes(self.now, machine.connected())
            self.follow(machine)

    def follow(self, machine: Machine) -> None:
        """Carries out what the machine's router has asked for. Call it after giving the router anything."""
        if machine.router:
            self._install(machine, machine.router, machine.router.commit())
            for packet in machine.router.take_packets():
                if packet.interface == ROUTED:
                    self._route(machine, packet)
                elif packet.after_forwarding and machine.writing is not None:
                    machine.writing.append(packet)
                else:
                    self._transmit(machine.ends[packet.interface], packet)
            deadline = max(machine.router.next_deadline(), self.now)
            if deadline < machine.wakeup:
                machine.wakeup = deadline
                self.at(deadline, partial(self._wake, machine))

    def _install(self, machine: Machine, router: Router, wanted: Forwarding) -> None:
        """As in qosd/linux/kernel.py, new labels go first, and the rest waits for them."""
        if (installed := machine.installed) is None or machine.writing is not None:
            return
        if wanted is installed or (wanted.labels, wanted.steering) == (installed.labels, installed.steering):
            machine.installed = wanted
        else:
            if wanted.labels.items() <= installed.labels.items() and wanted.steering == installed.steering:
                machine.installed = replace(wanted, labels=installed.labels)
            machine.writing = []
            self.after(self.reaction.labels, partial(self._written, machine, router))

    def _written(self, machine: Machine, router: Router) -> None:
        """Changes that the router made during the write take effect with it."""
        if machine.router is router:
            waiting, machine.writing, machine.installed = machine.writing or [], None, router.rib.forwarding
            for packet in waiting:
                self._transmit(machine.ends[packet.interface], packet)

    # Failures.

    def ends(self, a: str, b: str, link: int | None = None) -> list[LinkEnd]:
        """Returns the interfaces of `a` towards `b`."""
        return [self.machines[a].ends[port.ifindex] for port in self.plan.ports_towards(a, b, link)]

    def set_link(self, a: str, b: str, failure: FailureMode | None, link: int | None = None) -> None:
        """Fails or restores the links between `a` and `b`. On a LAN only the cable of `a` is affected."""
        for near in self.ends(a, b, link):
            for end in [near] if near.wire.segment.is_lan else near.wire.ends:
                end.failure = None if failure == "one-way" and end is not near else failure
            self._carriers_changed(near.wire)

    def set_node(self, name: str, failure: FailureMode | None) -> None:
        machine = self.machines[name]
        machine.failure = failure
        if failure:
            machine.router = None
        elif machine.router is None:
            self.start(name)
        for end in machine.ends.values():
            self._carriers_changed(end.wire)

    def impair(
        self, a: str, b: str, link: int | None = None, *, one_way: bool = False, **changes: Any
    ) -> None:
        """Sets any fields of LinkQuality. Routers are told of a new bandwidth or cost."""
        for near in self.ends(a, b, link):
            if one_way and not near.own:
                near.own = LinkQuality(*(getattr(near.wire, key) for key in LinkQuality.__struct_fields__))
            for key, value in () if one_way else changes.items():
                setattr(near.wire, key, value)
            for end in [near] if one_way else near.wire.ends:
                end.own = end.own and replace(end.own, **changes)
                if changes.keys() & {"bandwidth", "cost"}:
                    self._configure(end.machine)
            for end in near.wire.ends:
                self.echoes.on_cabling_change(self.now, end)

    def _configure(self, machine: Machine) -> None:
        if machine.settings:
            bandwidths = {end.port.link: end.outgoing.bandwidth for end in machine.ends.values()}
            costs = {end.port.link: end.outgoing.cost for end in machine.ends.values()}
            machine.settings = self.plan.settings(machine.node, "", bandwidths, costs)
            if machine.router:
                machine.router.reconfigure(self.now, machine.settings)
                self.follow(machine)

    # Data.

    def datagram(self, source: str, target: str, **fields: int) -> Datagram:
        return Datagram(self.machines[source].address, self.machines[target].address, **fields)

    def offer(self, source: str, target: str, rate: float, **fields: int) -> FluidFlow:
        self.flows.append(FluidFlow(self.machines[source], self.datagram(source, target, **fields), rate))
        return self.flows[-1]

    def _sample(self) -> None:
        self.after(SAMPLE_INTERVAL, self._sample)
        for end in (end for wire in self.wires for end in wire.ends):
            end.full_queues.clear()
        self.fluid.carry(self.flows, SAMPLE_INTERVAL, self.cabling)
        for action in self.before_sample:
            action()
        for machine in self.machines.values():
            if machine.router is None:
                continue
            machine.router.count_path_traffic(self.now, _path_traffic(machine))
            if machine.router.settings.qos.measure:
                machine.router.count_traffic(self.now, _interface_traffic(machine))
            self.echoes.sample(self.now, machine)
            if problem := machine.router.take_problem():
                self.after(_SOLVING_TIME, partial(self._solve, machine, machine.router, problem))
            self.follow(machine)

    def _solve(self, machine: Machine, router: Router, problem: Problem) -> None:
        from qosd.lsp.balance.solver import solve

        if machine.router is router:
            router.receive_solution(self.now, solve(problem))
            self.follow(machine)

    def _carriers_changed(self, wire: SimLink) -> None:
        self.cabling += 1
        for end in wire.ends:
            self.echoes.on_cabling_change(self.now, end)
            self.after(max(self.reaction.carrier, _SHORTEST_DELAY), partial(self.update_links, end.machine))

    def _wake(self, machine: Machine) -> None:
        if machine.wakeup != self.now:
            return
        machine.wakeup = math.inf
        while machine.router and machine.router.next_deadline() <= self.now:
            machine.router.handle_timer(self.now)
        self.follow(machine)

    def _transmit(self, out: LinkEnd, packet: Outgoing) -> None:
        if not out.works or [tap for tap in self.taps if tap(out, packet)]:
            return
        wire, figures, chance = out.wire, out.outgoing, self.random.random
        multicast = packet.destination >= MULTICAST.address
        is_queue_probe = packet.dscp and packet.data[1] == PacketType.QOS_STATE
        wait = out.queue_delay(packet.dscp or 0) if is_queue_probe else 0.0
        for end in wire.ends:
            if end is not out and (multicast or end.link_local == packet.destination):
                for _ in range(1 + bool(wire.duplication and chance() < wire.duplication)):
                    if not (figures.loss and chance() < figures.loss):
                        delay = (
                            wait + figures.delay + (figures.jitter and figures.jitter * (2 * chance() - 1))
                        )
                        self.after(max(delay, _SHORTEST_DELAY), partial(self._deliver, end, packet))

    def _route(self, origin: Machine, packet: Outgoing) -> None:
        """Carries a virtual link's packet across the transit area, by the routers' forwarding state."""
        path = next(forwarding_paths(origin, Datagram(packet.source, packet.destination)))
        steps = [leg.step for leg in path.legs]
        if path.fate != "delivered" or not (steps and steps[0].out and steps[-1].into):
            return
        wires = [step.out.outgoing for step in steps if step.out]
        lost = [tap for tap in self.taps if tap(steps[0].out, packet)]
        if not lost and all(self.random.random() >= wire.loss for wire in wires):
            delay = sum(max(wire.delay, _SHORTEST_DELAY) for wire in wires)
            self.after(delay, partial(self._deliver, steps[-1].into, packet))

    def _deliver(self, end: LinkEnd, packet: Outgoing) -> None:
        machine = end.machine
        if machine.router and end.hears:
            incoming = Incoming(
                end.port.ifindex, packet.source, packet.destination, packet.data, self.now, packet.bfd
            )
            if self.reaction.packet:
                self.after(self.reaction.packet, partial(self._receive, machine, machine.router, incoming))
            else:
                self._receive(machine, machine.router, incoming)

    def _receive(self, machine: Machine, router: Router, incoming: Incoming) -> None:
        if machine.router is router:
            router.receive(self.now, incoming)
            self.follow(machine)


def _is_busy(machine: Machine) -> bool:
    if machine.router is None:
        return False
    for end in machine.ends.values():
        interface = machine.router.ospf.interfaces.get(end.port.name)
        if interface is None:
            continue
        hears = end.works and end.carrier and end.wire.loss < 1
        peers = [
            far for far in end.wire.ends if hears and far is not end and far.works and far.machine.router
        ]
        met = sum(each.state >= NeighborState.TWO_WAY for each in interface.neighbors.values())
        if met != len(peers) or interface.state is InterfaceState.WAITING:
            return True
    virtual_links = machine.router.ospf.virtual_links.values()
    return not machine.router.settled or any(each.is_active and not each.adjacent() for each in virtual_links)


def _interface_traffic(machine: Machine) -> dict[int, InterfaceCounters]:
    received = machine.class_bytes
    return {OWN_TRAFFIC: InterfaceCounters(0, None, dict(received[OWN_TRAFFIC]))} | {
        index: InterfaceCounters(round(end.sent), dict(end.offered), dict(received[index]))
        for index, end in machine.ends.items()
    }


def _path_traffic(machine: Machine) -> LabelCounters:
    labels = {
        label: PacketCount(machine.label_packets[label], sent) for label, sent in machine.label_bytes.items()
    }
    if not machine.forwarding.count_demands:
        return LabelCounters(labels)
    classes = {dscp: dict(counted) for dscp, counted in machine.class_demand_bytes.items()}
    return LabelCounters(labels, dict(machine.demand_bytes), classes)
