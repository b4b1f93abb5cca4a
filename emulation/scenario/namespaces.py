"""The Backend that runs a trial in a real lab."""

import contextlib
import functools
import os
import secrets
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from emulation.lab.instruments.commands import Command
from emulation.lab.instruments.meters import Meters
from emulation.lab.instruments.player import Player, check_volume
from emulation.lab.instruments.tcp import Transfer, require_iperf3
from emulation.lab.instruments.wiretap import Wiretap
from emulation.lab.lab import Lab
from emulation.lab.preflight import check_machine
from emulation.plan.conditions import Conditions
from emulation.plan.faults import Impair, SetLink, SetNode
from emulation.plan.plan import LabPlan
from emulation.report.page import Json
from emulation.scenario.events import AddRouter, Event, PathCommand, RunCommand, TraceStep
from emulation.scenario.model import ControlPacket, EventOutcome, Observations, Progress, RouterEvent, Trial
from emulation.scenario.router_health import FallbackSampler, check_log
from qosd.base.errors import UserError
from qosd.base.units import format_time

_LATE_SECONDS = 0.25
_PROGRESS_SECONDS = 5
_LINGER_SECONDS = 0.5


class Namespaces:
    """Builds a lab for each trial, runs the trial in real time, and takes the lab down."""

    name = "namespaces"

    def __init__(self, lab_name: str | None = None) -> None:
        self._lab_name = lab_name or f"run-{os.getpid()}-{secrets.token_hex(2)}"

    def check(self, trial: Trial) -> None:
        plan = LabPlan(trial.topology)
        Conditions.initial(plan)
        check_volume([flow for flow in trial.flows if flow.protocol == "udp"])
        check_machine(plan)
        if any(flow.protocol == "tcp" for flow in trial.flows):
            require_iperf3()

    def run(self, trial: Trial, folder: Path, progress: Progress) -> Observations:
        progress(f"starting {len(trial.topology.routers)} routers")
        lab = Lab.up(trial.topology, self._lab_name, wait=False)
        try:
            for name in trial.added_routers:
                lab.fail_node(name)
            with _checking_logs(lab, trial):
                lab.wait_converged()
            progress(f"converged; running for {format_time(trial.duration)}")
            with _checking_logs(lab, trial):
                return _LabRun(lab, trial, progress).observe(folder)
        finally:
            _take_down(lab)


@contextlib.contextmanager
def _checking_logs(lab: Lab, trial: Trial) -> Iterator[None]:
    """A fault in a router's code is reported ahead of any other error, as it is the likely cause."""
    try:
        yield
    finally:
        for router in trial.topology.routers:
            with contextlib.suppress(FileNotFoundError):
                if router.daemon == "qosd":
                    check_log(trial, router.name, lab.log(router.name).read_text("utf-8", "replace"))


def _take_down(lab: Lab) -> None:
    try:
        lab.down()
    except (KeyboardInterrupt, SystemExit):  # The signal came in the middle of it.
        lab.down()
        raise


class _LabRun:
    def __init__(self, lab: Lab, trial: Trial, progress: Progress) -> None:
        self._lab = lab
        self._trial = trial
        self._progress = progress
        self._seen = Observations()
        # A router may take seconds to answer for a path, and the rest of the timeline must not wait.
        self._path_executor = ThreadPoolExecutor(1)
        self._path_commands: list[Future[None]] = []
        self._commands: dict[RunCommand, Command] = {}
        self._fallbacks = FallbackSampler(trial)
        self._sampling_executor = ThreadPoolExecutor(1)
        self._samples: list[Future[None]] = []

    def observe(self, folder: Path) -> Observations:
        lab, trial, seen = self._lab, self._trial, self._seen
        udp = [flow for flow in trial.flows if flow.protocol == "udp"]
        tcp = [flow for flow in trial.flows if flow.protocol == "tcp"]
        with contextlib.ExitStack() as stack:
            stack.callback(self._path_executor.shutdown, wait=False, cancel_futures=True)
            stack.callback(self._collect_commands)
            stack.callback(self._sampling_executor.shutdown, wait=False, cancel_futures=True)
            transfers = [stack.enter_context(Transfer(lab, flow, trial.interval)) for flow in tcp]
            player = stack.enter_context(Player(lab, udp))
            wiretap = stack.enter_context(Wiretap(lab))
            captures = [
                stack.enter_context(lab.capture(a, b, folder / file, link=link, echoes=echoes))
                for a, b, link, file, echoes in trial.captures
            ]
            meters = stack.enter_context(Meters(lab, trial.interval))
            player.start()
            seen.origin = player.origin
            self._follow_timeline(transfers)
            player.finish(_LINGER_SECONDS + self._longest_delay())
            for command in (*self._path_commands, *self._samples):
                command.result()

        for flow in udp:
            seen.flows[flow.name] = player.packets(flow.name)
            seen.paths[flow.name] = player.paths(flow.name, wiretap)
        for transfer in transfers:
            seen.flows[transfer.flow.name] = volumes = transfer.volumes()
            if len(volumes.times) == 1:
                seen.warnings.append(f"iperf3 could not connect, so {transfer.flow.name!r} carried nothing")
        seen.fallbacks = self._fallbacks.shares
        seen.links = meters.links(seen.origin)
        seen.control = [
            ControlPacket(moment - seen.origin, kind, size) for moment, kind, size in wiretap.control
        ]
        seen.warnings += player.problems() + meters.problems()
        if dropped := sum(capture.dropped for capture in captures):
            seen.warnings.append(f"the captures lack {dropped:,} frames that came too fast to be written")
        if (
            late := max((each.started - each.event.time for each in seen.outcomes), default=0)
        ) > _LATE_SECONDS:
            seen.warnings.append(f"the timeline ran up to {format_time(late)} late")
        self._collect_router_events()
        return seen

    @property
    def _now(self) -> float:
        return time.time() - self._seen.origin

    def _follow_timeline(self, transfers: list[Transfer]) -> None:
        duration = self._trial.duration
        steps: list[tuple[float, Callable[[], object]]] = [(duration, lambda: None)]
        steps += [(event.time, functools.partial(self._begin, event)) for event in self._trial.events]
        steps += [(moment, functools.partial(self._sample, moment)) for moment in self._fallbacks.times]
        for transfer in transfers:
            steps.append((transfer.flow.start, functools.partial(self._start_transfer, transfer)))
            steps.append((transfer.flow.stop, transfer.stop))
        for second in range(_PROGRESS_SECONDS, round(duration), _PROGRESS_SECONDS):
            steps.append(
                (second, functools.partial(self._progress, f"{second} s of {format_time(duration)}"))
            )
        for moment, step in sorted(steps, key=lambda each: each[0]):
            time.sleep(max(0.0, moment - self._now))
            step()

    def _start_transfer(self, transfer: Transfer) -> None:
        transfer.start(self._now)

    def _sample(self, moment: float) -> None:
        self._samples.append(self._sampling_executor.submit(self._fallbacks.sample, moment, self._show_qos))

    def _show_qos(self, router: str) -> Json | None:
        try:
            return dict(self._lab.show(router, "qos"))
        except UserError:  # The timeline has failed it.
            return None

    def _begin(self, event: Event) -> None:
        if isinstance(event.action, PathCommand):
            self._path_commands.append(self._path_executor.submit(self._carry_out, event))
        elif isinstance(action := event.action, RunCommand):
            started = self._now
            self._commands[action] = Command(self._lab, action.node, action.command, action.folder)
            self._seen.outcomes.append(EventOutcome(event, started, self._now))
            self._progress(f"at {event.time:g} s, {action}")
        else:
            self._carry_out(event)

    def _collect_commands(self) -> None:
        for action, command in self._commands.items():
            status, self._seen.outputs[action] = command.finish()
            if status:
                self._seen.warnings.append(f"{action}, which ended with status {status}")

    def _carry_out(self, event: Event) -> None:
        lab, started, refusal = self._lab, self._now, None
        match event.action:
            case AddRouter(name):
                lab.restore_node(name)
            case PathCommand(router, request):
                try:
                    lab.ask(router, request)
                except UserError as error:
                    refusal = str(error)
            case TraceStep(fault) | (SetLink() | SetNode() | Impair() as fault):
                lab.apply(fault)
        self._seen.outcomes.append(EventOutcome(event, started, self._now, refusal))
        if event.is_reported:
            self._progress(
                f"at {event.time:g} s, {event.action}" + (f": refused: {refusal}" if refusal else "")
            )

    def _longest_delay(self) -> float:
        """Bounds the delay of any path, by adding up as many of the slowest links as a path can have."""
        topology = self._trial.topology
        delays = [link.delay + link.jitter for link in topology.links]
        delays += [host.delay + host.jitter for host in topology.hosts]
        longest: dict[frozenset[str], float] = {}
        for _, action in self._trial.events:
            if isinstance(order := action.order if isinstance(action, TraceStep) else action, Impair):
                ends, delay = frozenset((order.a, order.b)), order.changes.get("delay", 0)
                longest[ends] = max(longest.get(ends, 0), delay + order.changes.get("jitter", 0))
        delays += longest.values()
        return sum(sorted(delays)[-len(topology.routers) :])

    def _collect_router_events(self) -> None:
        for router in self._lab.describe()["routers"]:
            name = router["name"]
            if router["state"] == "died":
                self._seen.warnings.append(f"the daemon of {name!r} died during the run")
            elif router["state"] == "up" and router["daemon"] == "qosd":
                with contextlib.suppress(UserError):  # Restored a moment ago, it may not listen yet.
                    self._seen.router_events += [
                        RouterEvent(moment, name, each["level"], each["message"])
                        for each in self._lab.show(name, "events")["events"]
                        if 0 <= (moment := each["time"] - self._seen.origin) <= self._trial.duration
                    ]
