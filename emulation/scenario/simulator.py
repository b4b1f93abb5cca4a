"""The Backend that runs a trial in virtual time."""

import contextlib
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np

from emulation.plan.conditions import Conditions
from emulation.plan.faults import Impair, SetLink, SetNode
from emulation.plan.plan import LabPlan
from emulation.report.page import Json
from emulation.scenario.events import AddRouter, Event, PathCommand, RunCommand, TraceStep
from emulation.scenario.model import (
    CapturePoint,
    ControlPacket,
    EventOutcome,
    Observations,
    Progress,
    RouterEvent,
    Trial,
)
from emulation.scenario.router_health import FallbackSampler, router_fault
from emulation.sim.capture import SimCapture, frame_size
from emulation.sim.fluid_traffic import FluidTraffic
from emulation.sim.network import Network
from emulation.sim.nodes import LinkEnd
from emulation.sim.packet_traffic import PacketTraffic
from emulation.sim.reaction import MEASURED, Reaction
from emulation.traffic.records import LinkCounter, control_name
from qosd.base.driver import Outgoing
from qosd.base.errors import UserError
from qosd.base.units import format_time
from qosd.config.settings import CONTROL_DSCP
from qosd.control import qos_views
from qosd.control.pending import Pending
from qosd.qos.load import SAMPLE_INTERVAL

Model = Literal["packets", "fluid"]

_USUAL_PACKETS = 2_000_000
_MOST_PACKETS = 50_000_000
_LINGER_SECONDS = 0.5
_PROGRESS_SECONDS = 5
_FLUID_LIMITS = (
    f"data was modelled as fluid rates in steps of up to {format_time(SAMPLE_INTERVAL)}, so delay, jitter, "
    "reordering and outage are not measured, and captures hold only control packets"
)


class Simulator:
    """Runs each trial with the shipped routers in virtual time."""

    name = "simulation"

    def __init__(self, model: Model | None = None, reaction: Reaction = MEASURED) -> None:
        """Without a `model`, the number of packets in a trial chooses between packets and fluid."""
        self._model = model
        self._reaction = reaction

    def with_one_model(self, trials: Iterable[Trial]) -> "Simulator":
        """Returns a simulator that models all of these trials alike, so that their figures compare."""
        return Simulator(self._model or _usual_model(max(trials, key=_packet_count)), self._reaction)

    def check(self, trial: Trial) -> None:
        Conditions.initial(LabPlan(trial.topology))
        for flow in trial.flows:
            if flow.protocol == "tcp":
                raise UserError(f"the simulator has no TCP; make {flow.name!r} UDP, or run it in namespaces")
        if any(isinstance(action, RunCommand) for _, action in trial.events):
            raise UserError("the simulator cannot run a command; remove `run`, or use namespaces")
        if self._model == "packets" and (count := _packet_count(trial)) > _MOST_PACKETS:
            raise UserError(f"{count:,} packets are more than {_MOST_PACKETS:,}; use the fluid model")

    def run(self, trial: Trial, folder: Path, progress: Progress) -> Observations:
        progress(f"starting {len(trial.topology.routers)} routers")
        network = Network(trial.topology, trial.seed, self._reaction)
        for name in trial.added_routers:
            network.set_node(name, "carrier")
        network.converge()
        # A real lab takes a second or two to notice convergence, and to start its instruments.
        network.run(1 + network.random.random() * trial.topology.hello)
        model = self._model or _usual_model(trial)
        with contextlib.ExitStack() as files:
            run = _SimulatedRun(network, trial, model)
            for point in trial.captures:
                run.capture(point, files.enter_context((folder / point.file).open("wb")))
            return run.observe(progress)


class _SimulatedRun:
    def __init__(self, network: Network, trial: Trial, model: Model) -> None:
        self._network = network
        self._trial = trial
        warnings = [_FLUID_LIMITS] if model == "fluid" else []
        self._seen = Observations(origin=network.now, model=model, warnings=warnings)
        self._traffic = (PacketTraffic if model == "packets" else FluidTraffic)(network, trial.flows)
        self._unanswered: dict[Pending, Event] = {}
        self._migrations: set[tuple[LinkEnd, bytes]] = set()
        network.taps.append(self._count_control)
        for event in trial.events:
            network.after(event.time, partial(self._carry_out, event))
        self._fallbacks = FallbackSampler(trial)
        for moment in self._fallbacks.times:
            network.after(moment, partial(self._fallbacks.sample, moment, self._show_qos))

    def capture(self, point: CapturePoint, file: IO[bytes]) -> None:
        ends = self._network.ends(point.a, point.b, point.link)
        names = {end: f"{point.a} {end.port.name} to {point.b}" for end in ends}
        capture = SimCapture(self._network, names, file)
        self._network.taps.append(capture.control)
        if isinstance(self._traffic, PacketTraffic):
            for sender in (sender for end in ends for sender in end.wire.ends):
                self._traffic.taps.setdefault(sender, []).append(capture.data)

    def observe(self, progress: Progress) -> Observations:
        network, trial, seen = self._network, self._trial, self._seen
        ends = [end for wire in network.wires for end in wire.ends]
        totals = np.zeros((len(ends), len(trial.edges)))
        told = time.monotonic()
        for column, edge in enumerate(trial.edges.tolist()):
            network.run(edge - self._now)
            self._catch_up()
            totals[:, column] = [end.sent for end in ends]
            if time.monotonic() - told > _PROGRESS_SECONDS:
                told = time.monotonic()
                progress(f"{edge:g} s of {format_time(trial.duration)}")
        slowest = sorted(
            max(end.outgoing.delay + end.outgoing.jitter for end in wire.ends) for wire in network.wires
        )[-len(network.machines) :]
        network.run(_LINGER_SECONDS + sum(slowest))

        seen.fallbacks = self._fallbacks.shares
        for flow in trial.flows:
            seen.flows[flow.name] = self._traffic.record(flow.name)
            seen.paths[flow.name] = self._traffic.paths(flow.name)
        seen.links = [
            LinkCounter(end.port.link, end.machine.name, trial.edges, row)
            for end, row in zip(ends, totals, strict=True)
        ]
        for event in self._unanswered.values():
            seen.outcomes.append(EventOutcome(event, event.time, trial.duration, "the router did not answer"))
        if stock := sorted({router.daemon for router in trial.topology.routers} - {"qosd"}):
            seen.warnings.append(
                f"the simulator does not run {' or '.join(stock)}: qosd's OSPF stands in, without extensions"
            )
        return seen

    @property
    def _now(self) -> float:
        return self._network.now - self._seen.origin

    def _show_qos(self, name: str) -> Json | None:
        router = self._network.routers().get(name)
        return qos_views.qos(router) if router else None

    def _catch_up(self) -> None:
        if isinstance(self._traffic, FluidTraffic):
            self._traffic.catch_up()
        for name, router in self._network.routers().items():
            if self._network.machines[name].node.daemon == "qosd":
                events = router.log.take_events()
                if fault := next((each for each in events if each.level == "error"), None):
                    raise router_fault(self._trial, name, fault.message)
                self._seen.router_events += [
                    RouterEvent(each.time - self._seen.origin, name, each.level, each.message)
                    for each in events
                    if each.time >= self._seen.origin
                ]

    def _count_control(self, out: LinkEnd, packet: Outgoing) -> None:
        size = frame_size(packet)
        kind = "bfd" if packet.bfd else control_name(packet.data[1])
        repeated = kind == "migration" and (out, packet.data) in self._migrations
        if kind == "migration":
            self._migrations.add((out, packet.data))
        self._seen.control.append(ControlPacket(self._now, kind, size, repeated))
        out.sent += size
        out.offered[CONTROL_DSCP if packet.dscp is None else packet.dscp] += size
        if isinstance(self._traffic, PacketTraffic):
            self._traffic.charge_control_frame(out, size)

    def _carry_out(self, event: Event) -> None:
        network = self._network
        self._catch_up()
        match event.action:
            case SetLink(a, b, link, failure):
                network.set_link(a, b, failure, link)
            case SetNode(name, failure):
                network.set_node(name, failure)
            case AddRouter(name):
                network.set_node(name, None)
            case TraceStep(order) | (Impair() as order):
                network.impair(order.a, order.b, order.link, one_way=order.one_way, **order.changes)
                if isinstance(self._traffic, PacketTraffic):
                    self._traffic.update_shapers()
            case PathCommand() as command:
                self._ask(event, command)
                return
        self._seen.outcomes.append(EventOutcome(event, event.time, event.time))

    def _ask(self, event: Event, command: PathCommand) -> None:
        try:
            if self._network.machines[command.router].node.daemon != "qosd":
                raise UserError(f"{command.router} does not run qosd")
            pending = self._network.submit(command.router, command.request)
        except UserError as error:
            pending = Pending()
            pending.finish(error)
        self._unanswered[pending] = event
        pending.when_done(partial(self._answered, pending))

    def _answered(self, pending: Pending) -> None:
        event, refusal = self._unanswered.pop(pending), None
        try:
            pending.result()
        except UserError as error:
            refusal = str(error)
        self._seen.outcomes.append(EventOutcome(event, event.time, self._now, refusal))


def _usual_model(trial: Trial) -> Model:
    return "packets" if _packet_count(trial) <= _USUAL_PACKETS else "fluid"


def _packet_count(trial: Trial) -> int:
    return round(sum(flow.time_on / flow.spacing for flow in trial.flows))
