"""Drives the router with asyncio: real packets, real time, the real kernel."""

import asyncio
import contextlib
import gc
import math
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from packets.addresses import Prefix, format_id
from qosd.base.driver import EchoState, LabelCounters, LinkStatus, RestartState, Steering
from qosd.base.errors import UserError
from qosd.base.schema import Section
from qosd.base.timers import Timer
from qosd.base.timestamps import format_moment
from qosd.config.ospf import RouteSource
from qosd.config.settings import Settings
from qosd.config.toml_file import load_config
from qosd.control.commands import execute_lazily, parse_arguments
from qosd.control.pending import Pending
from qosd.control.server import control_server
from qosd.daemon.packet_pump import TIME_SLICE, PacketPump
from qosd.daemon.raw_socket import RawSocket
from qosd.daemon.request_server import RequestServer
from qosd.daemon.solver_process import SolverProcess
from qosd.daemon.state_file import StateFile
from qosd.doctor.examination import examine
from qosd.linux.kernel import Kernel
from qosd.linux.main_table import MainTable
from qosd.linux.namespace import claim_namespace
from qosd.lsp.balance.problem import Solution
from qosd.lsp.leases import Reply
from qosd.qos.load import SAMPLE_INTERVAL
from qosd.router import Router

_TIMERS_PER_TURN = 64
_LATE_TIMER_THRESHOLD = 0.02
_GC_THRESHOLD = 5000  # An LSDB has very many objects, and few form cycles.
_STOP_DELAY = 0.05


def run_daemon(path: Path) -> None:
    settings = load_config(path)
    gc.set_threshold(_GC_THRESHOLD)
    with contextlib.closing(RawSocket()) as raw_socket, claim_namespace():
        again = asyncio.run(_serve(path, settings, raw_socket))
    if again:
        # A new interpreter, so that an upgrade takes effect. -P keeps the working folder off its path.
        safe = [] if Path(__file__).parents[2] == Path.cwd() else ["-P"]
        os.execv(sys.executable, [sys.executable, *safe, "-m", "qosd", "run", str(path.absolute())])


async def _serve(path: Path, settings: Settings, raw_socket: RawSocket) -> bool:
    daemon = Daemon(path, settings, raw_socket)
    await daemon.run()
    return daemon.restarts


class RestartRequest(Section, frozen=True, kw_only=True):
    command: str
    exit: bool = False


class Daemon:
    """Passes packets, timers, kernel events and commands to the router, and applies its output."""

    def __init__(self, path: Path, settings: Settings, raw_socket: RawSocket) -> None:
        self._path = path
        self._loop = asyncio.get_running_loop()
        now = time.monotonic()
        self._state_file, fault = StateFile(settings), None
        try:
            self._state_file.load()
        except UserError as error:
            fault = str(error)
        seed, memory = int.from_bytes(os.urandom(8)), self._state_file.memory
        self._router = Router(settings, now, seed=seed, epoch=time.time() - now, memory=memory)
        self._log = self._router.log
        if fault:
            self._log.record(fault, "warning")
        self._kernel = Kernel(settings, self._log, self._on_links, self._on_strict_rpf, self._on_echoes)
        self._kernel.retain_routes = self._router.keeps_old_routes
        self._main_table: MainTable | None = None
        self._sample_timer = Timer(self._router.clock, self._sample_traffic)
        self.restarts = self._keep_routes = False
        self._wakeup: asyncio.TimerHandle | None = None
        self._requests = RequestServer(self._log, self._request_received)
        self._solver = SolverProcess(self._on_solution)
        self._links: dict[str, LinkStatus] = {}
        self._steering: tuple[Steering, ...] = ()
        self._after_fib_update: list[Callable[[], None]] = []
        """These callbacks run once the router's current forwarding state is in the kernel."""
        self._pump = PacketPump(self._router, raw_socket, self._apply_output, self._after_fib_update.append)
        self._stopped = False

    async def run(self) -> None:
        loop = self._loop
        loop.set_exception_handler(self._report_bug)
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._stop)
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        async with control_server(self._router.settings.control_socket, self._execute):
            self._pump.start()
            self._apply_settings("started")
            loop.call_soon(self._log_findings)  # There an error in a check does not stop the router.
            self._sample_traffic()
            try:
                await self._kernel.run()
            finally:
                self._stop()
                await self._solver.close()
        self._log.record(f"stopped; routes and rules {'stay' if self._keep_routes else 'withdrawn'}")
        self._log_events()

    def _run_timers(self) -> None:
        self._wake_at(math.inf)
        self._pump.read_steady()
        # After a stall, the Hellos that wait in the socket must be heard before a dead timer fires.
        if time.monotonic() - self._router.next_deadline() > _LATE_TIMER_THRESHOLD:
            self._log.counters["daemon.late_timers"] += 1
            self._pump.read_all()
        for _ in range(_TIMERS_PER_TURN):
            now = time.monotonic()
            if self._router.next_deadline() > now:
                break
            before = self._router.commit()
            self._router.handle_timer(now)
            if self._router.commit() is not before:
                break  # The kernel comes first: the timers that follow a failure are long computations.
            self._pump.send_all()
            if time.monotonic() - now > TIME_SLICE:
                break  # The packets that came meanwhile may put the next timer off.
        self._apply_output()

    def _on_links(self, links: dict[str, LinkStatus]) -> None:
        if self._stopped:
            return
        self._router.set_planes(time.monotonic(), self._kernel.planes)
        before = self._router.commit()
        self._router.set_links(time.monotonic(), links)
        self._pump.send_all()
        self._links = links
        self._requests.configure(self._router.settings.pre_resv, links)
        self._pump.join_multicast_groups()
        if self._router.commit() is before:
            self._run_timers()
        else:
            self._apply_output()  # The kernel comes first, as between timers.

    def _on_strict_rpf(self, strict: bool) -> None:
        if not self._stopped:
            self._router.set_strict_rpf(time.monotonic(), strict)
            self._apply_output()

    def _on_echoes(self, states: Mapping[tuple[int, int], EchoState]) -> None:
        if not self._stopped:
            self._router.set_echo_states(time.monotonic(), states)
            self._apply_output()

    def _sample_traffic(self) -> None:
        if self._stopped:
            return
        interval = self._router.sample_interval
        if interval > SAMPLE_INTERVAL:
            self._sample_timer.start_coalesced(interval, 1.0)
        else:
            self._sample_timer.start(interval)
        self._router.set_epoch(time.time() - time.monotonic())
        self._pump.update_steady_filter()
        self._save_sequence()
        self._count_paths()
        if self._router.settings.qos.measure:
            self._router.count_traffic(time.monotonic(), self._kernel.read_traffic())
        if problem := self._router.take_problem():
            self._solver.submit(problem)
        self._apply_output()

    def _on_solution(self, result: Solution | str) -> None:
        if not self._stopped:
            self._router.receive_solution(time.monotonic(), result)
            self._apply_output()

    def _count_paths(self) -> None:
        traffic = self._kernel.read_path_traffic() if self._router.counts_labels else LabelCounters()
        self._router.count_path_traffic(time.monotonic(), traffic)

    def _request_received(self, interface: str, sender: int, data: bytes, reply: Reply) -> None:
        def reply_when_ready(answer: bytes) -> None:
            self._after_fib_update.append(partial(reply, answer))

        if not self._stopped:
            self._router.receive_request(time.monotonic(), interface, sender, data, reply_when_ready)
            self._apply_output()

    async def _execute(self, request: Any) -> dict[str, Any]:
        if self._stopped:
            raise UserError("the router is stopping")
        if isinstance(request, dict) and request.get("command") == "restart":
            return await self._restart(request)
        if request == {"command": "show", "what": "paths"}:
            self._count_paths()
        self._pump.read_steady()
        answer = execute_lazily(self._router, time.monotonic(), request)
        if isinstance(answer, Pending):
            ready = asyncio.Event()
            answer.when_done(lambda: self._after_fib_update.append(ready.set))
            self._apply_output()
            await ready.wait()
            return answer.result()
        if "settled" in answer:
            answer["settled"] &= self._kernel.in_sync and not self._kernel.retain_routes
        return answer

    async def _restart(self, request: dict[str, Any]) -> dict[str, Any]:
        stays_down = parse_arguments(request, RestartRequest).exit
        # Whatever would stop the successor must show while we still route.
        self._check_unchanged(load_config(self._path))
        self._state_file.save(self._router.auth_sequence)
        outcome: asyncio.Future[RestartState | UserError] = self._loop.create_future()
        self._router.prepare_restart(time.monotonic(), outcome.set_result)
        self._apply_output()
        grace = await asyncio.shield(outcome)
        if isinstance(grace, UserError):
            raise grace
        try:
            self._state_file.save(self._router.auth_sequence, grace)
        except UserError:
            self._router.cancel_restart()
            raise
        self.restarts, self._keep_routes = not stays_down, True
        self._loop.call_later(_STOP_DELAY, self._stop)
        return {
            "adjacencies": len(grace.adjacencies),
            "period": float(self._router.settings.graceful_restart.period),
        }

    def _check_unchanged(self, settings: Settings) -> None:
        for key in ("router_id", "control_socket", "state_file", "kernel"):
            if getattr(settings, key) != getattr(self._router.settings, key):
                raise UserError(f"{key} cannot change while the router runs")

    def _reload(self) -> None:
        if self._stopped:
            return
        try:
            settings = load_config(self._path)
            self._check_unchanged(settings)
            self._pump.open_bfd(settings)
            self._router.reconfigure(time.monotonic(), settings)
        except UserError as error:
            self._log.record(f"not reloaded, the old settings stay: {error}", "warning")
        else:
            self._kernel.configure(settings)
            self._requests.configure(settings.pre_resv, self._links)
            self._apply_settings("reloaded")
        self._apply_output()

    def _stop(self) -> None:
        if not self._stopped:
            self._stopped = True
            self._pump.stop()
            self._wake_at(math.inf)
            if self._main_table:
                self._main_table.close()
            (self._router.stop_for_restart if self._keep_routes else self._router.shut_down)(time.monotonic())
            self._requests.configure(None, {})
            self._pump.send_all()
            while self._after_fib_update:
                self._after_fib_update.pop(0)()
            self._kernel.close(keep_routes=self._keep_routes)

    def _save_sequence(self) -> None:
        sequence = self._router.auth_sequence
        if self._router.settings.keys and self._state_file.is_due(sequence):
            try:
                self._state_file.save(sequence)
            except UserError as error:
                self._log.record(f"{error}; sequence numbers now rest on the clock alone", "warning")

    def _on_kernel_routes(self, routes: dict[Prefix, RouteSource]) -> None:
        self._router.set_kernel_routes(time.monotonic(), routes)
        self._apply_output()

    def _apply_settings(self, what: str) -> None:
        settings = self._router.settings
        if self._main_table is None and any(each.source for each in settings.externals):
            self._main_table = MainTable(self._log, self._on_kernel_routes)
        if self._main_table:
            self._main_table.set_sources({each.source for each in settings.externals})
        self._save_sequence()
        self._log.record(f"router {format_id(settings.router_id)} {what} with {self._path}")

    def _log_findings(self) -> None:
        for severity, subject, problem, remedy in examine(self._router.settings, in_daemon=True):
            self._log.record(f"{subject}: {problem}; {remedy}", "info" if severity == "advice" else "warning")
        self._log_events()

    def _apply_output(self) -> None:
        """Installs the router's forwarding state, sends its packets, and schedules its next timer."""
        if self._router.commit().steering != self._steering:
            if self._steering:
                self._count_paths()  # An LSP's counter is deleted with its steering rule.
            self._steering = self._router.commit().steering
        if self._kernel.retain_routes:
            self._kernel.retain_routes = self._router.keeps_old_routes
        self._kernel.set_forwarding(self._router.commit())
        self._kernel.set_echo_sessions(self._router.echoes.sessions)
        self._kernel.set_converging(bool(self._router.rib.pending))
        self._pump.send_all()
        while self._after_fib_update:
            self._kernel.when_applied(partial(self._on_fib_updated, self._after_fib_update.pop(0)))
        self._log_events()
        deadline = self._router.next_deadline()
        if not self._stopped and deadline != (self._wakeup.when() if self._wakeup else math.inf):
            self._wake_at(deadline)

    def _wake_at(self, deadline: float) -> None:
        if self._wakeup:
            self._wakeup.cancel()
        self._wakeup = self._loop.call_at(deadline, self._run_timers) if deadline < math.inf else None

    def _on_fib_updated(self, then: Callable[[], None]) -> None:
        if (refused := self._kernel.take_refused_labels()) and not self._stopped:
            self._router.labels_refused(time.monotonic(), refused)
            self._apply_output()
        then()

    def _log_events(self) -> None:
        if events := self._log.take_events():
            epoch = time.time() - time.monotonic()
            lines = [
                f"{format_moment(epoch + when)} {level:7} {message}\n" for when, level, message in events
            ]
            with contextlib.suppress(OSError):  # A log that nobody reads must not stop the routing.
                sys.stderr.write("".join(lines))

    def _report_bug(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        details = "".join(traceback.format_exception(error)) if error else context["message"]
        self._log.count_fault("daemon.internal_errors", "internal error", details, "error")
        self._apply_output()
