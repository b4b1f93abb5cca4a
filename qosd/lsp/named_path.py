"""A path that an operator or an application asked for by name."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

from packets.path_messages import Cause, PathNotice, Scheme
from qosd.base.driver import Steering
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.base.units import format_rate
from qosd.config.lsp import PathSettings
from qosd.lsp.constraints import to_wire
from qosd.lsp.cspf import Cspf
from qosd.lsp.signalling import Signalling
from qosd.lsp.spider_search import SpiderSearch
from qosd.lsp.spiders import Spiders
from qosd.lsp.state import LspState, explain_notice
from qosd.lsp.te_database import ExplicitRoute, Refusals, TeDatabase
from qosd.lsp.tunnel import Placement, PlacementCallback, Tunnel

REOPTIMIZE_DELAY = 1.0
"""After protection has covered a failure, the head end waits this long before it computes a new LSP."""

_FIRST_RETRY = 0.5
_MAX_RETRY = 8.0
_RETRY_AFTER_SPF = 0.2

Origin = Literal["command", "configuration", "application"]
State = Literal["pending", "up", "rerouted", "down"]
AnswerCallback = Callable[[str | None], None]
"""Takes the reason for a refusal, or None once the path carries traffic."""


class NamedPath:
    """Keeps one tunnel up through failures and changes of its settings, until it is deleted."""

    def __init__(
        self,
        signalling: Signalling,
        spiders: Spiders,
        ted: Callable[[], TeDatabase],
        settings: PathSettings,
        origin: Origin,
    ) -> None:
        self.settings = settings
        """These are the settings of the LSPs in use, if there are any."""
        self.wanted = settings
        self.origin = origin
        self.state: State = "pending"
        self.problem: str | None = None
        self.placements = 0
        self.tunnel = Tunnel(signalling, f"path {settings.name}", self._on_failure)
        self._selector = settings.selector
        self._signalling = signalling
        self._spiders = spiders
        self._ted = ted
        self._on_answer: AnswerCallback | None = None
        self._undo: tuple[AnswerCallback, PathSettings] | None = None
        """Holds the callback of the command that set up the current LSPs, and the settings before it."""
        self._shortcomings = 0
        self._retry_after = _FIRST_RETRY
        self._timer = Timer(signalling.context.clock, self._place)

    @property
    def awaits_answer(self) -> bool:
        return self._on_answer is not None

    def request_placement(self, settings: PathSettings, on_answer: AnswerCallback | None) -> None:
        """Places the path with new settings.

        With `on_answer`, a refusal is final and changes nothing. Otherwise it is retried until it fits.
        """
        self._answer("the configuration has taken this name")
        self.wanted, self._on_answer, self._retry_after = settings, on_answer, _FIRST_RETRY
        self._place()

    def close(self, why: str) -> None:
        self._timer.stop()
        self.tunnel.close()
        self._record(f"removed: {why}")
        self._answer(why)

    def labels_refused(self, reasons: Mapping[int, str]) -> None:
        """Turns a command's answer into a refusal. The driver holds answers until the kernel has replied."""
        reason = next((reasons[each.label] for each in self.tunnel.working if each.label in reasons), None)
        if reason and self._undo:
            (on_answer, before), self._undo = self._undo, None
            refusal = f"the kernel did not take it: {reason}"
            self._record(f"refused: {refusal}")
            if before != self.settings:
                self.request_placement(before, None)
            on_answer(refusal)

    def steering(self) -> Steering | None:
        if not self.tunnel.working:
            return None
        expedited = self.settings.bandwidth if self.settings.guaranteed else 0
        return Steering(self._selector, self.tunnel.branches(), int(expedited))

    def on_routes_change(self, ted: TeDatabase) -> None:
        """Takes the path down if its prefix has left the egress, and brings a pending retry forward."""
        if self.tunnel.working:
            try:
                ends = [ted.topology.router_ids[each] for each in ted.attached(self._selector.destination)]
                if self.tunnel.working[0].egress not in ends:
                    raise UserError(f"{self._selector.destination} is no longer attached to its egress")
            except UserError as error:
                self._go_down(str(error))
        if self._timer.running and self.state != "rerouted":
            self._timer.fire_within(_RETRY_AFTER_SPF)

    def _place(self) -> None:
        self._timer.stop()
        self.tunnel.place(self._find, self._placed)

    @property
    def _restoring(self) -> bool:
        """A path that has been up accepts a degraded placement, and keeps trying for a full one."""
        return self.placements > 0 and self.wanted == self.settings and not self.awaits_answer

    def _find(self, refusals: Refusals, found: PlacementCallback) -> None:
        log = self._signalling.context.log
        cspf = Cspf(self._ted(), self.wanted, self.tunnel.own_reservations(), refusals, log)
        shortcomings: tuple[str, ...] = ()
        if self.wanted.via:
            try:
                return self._complete(cspf, (), found, cspf.along(self.wanted.via))
            except UserError as error:
                if not self._restoring or self.wanted.protect == "none":
                    raise
                shortcomings = (f"not on its listed hops: {error}",)
        complete = partial(self._complete, cspf, shortcomings, found)
        if self.wanted.algorithm == "spider":
            SpiderSearch(self._signalling, self._spiders, cspf, self.tunnel.number, complete)
            return None
        return complete(*cspf.routes())

    def _complete(
        self,
        cspf: Cspf,
        shortcomings: tuple[str, ...],
        found: PlacementCallback,
        *results: ExplicitRoute | str,
    ) -> None:
        path, backup = cspf.path, None
        routes = tuple(each for each in results if isinstance(each, ExplicitRoute))
        try:
            if not routes:
                raise UserError(results[0])
            if path.protect in ("makam", "haskin"):
                try:
                    backup = cspf.backup(routes[0], listed=not shortcomings)
                except UserError as error:
                    if not self._restoring:
                        raise
                    shortcomings += (f"unprotected: {error}",)
            if self._restoring and self.state == "up" and len(shortcomings) >= max(self._shortcomings, 1):
                raise UserError("; ".join(shortcomings))
            every = [*routes, backup] if backup else routes
            plane = cspf.ted.plane(every, protected=path.protect != "none")
        except UserError as error:
            found(str(error))
            return
        scheme = _scheme(path) if backup or path.protect == "spider" else Scheme.NONE
        found(Placement(routes, plane, path.guaranteed, scheme, backup, to_wire(path), shortcomings))

    def _placed(self, result: Placement | str) -> None:
        if isinstance(result, Placement):
            self._undo = (
                (self._on_answer, self.settings) if self._on_answer and self.origin == "command" else None
            )
            self.settings, self._selector = self.wanted, self.wanted.selector
            self.state, self.problem = "up", "; ".join(result.shortcomings) or None
            self.placements += 1
            self._shortcomings, self._retry_after = len(result.shortcomings), _FIRST_RETRY
            but = f"; {self.problem}" if self.problem else ""
            self._record(f"up with {format_rate(self.settings.bandwidth)} on {self.tunnel.describe()}{but}")
        elif self.awaits_answer:
            self.wanted = self.settings
            self._record(f"refused: {result}")
        elif result != self.problem:
            self.problem = result
            self._record(f"will try again: {result}")
        if self.state != "up" or self._shortcomings or self.wanted != self.settings:
            self._timer.start(self._retry_after * self._signalling.context.random.uniform(0.75, 1.0))
            self._retry_after = min(2 * self._retry_after, _MAX_RETRY)
        self._answer(None if isinstance(result, Placement) else result)

    def _on_failure(self, lsp: LspState, notice: PathNotice) -> None:
        reason = explain_notice(notice, lsp.setup.hops)
        if lsp is self.tunnel.backup:
            self.tunnel.drop_backup()
            self._shortcomings += 1
            self.problem = f"its backup is lost: {reason}"
        elif notice.cause is Cause.REPAIRING:
            if self.problem == reason:
                return  # A repeat.
            self.state, self.problem = "rerouted", reason
        elif self.tunnel.backup:
            self._undo = None
            self.tunnel.switch_to_backup()
            self.state, self.problem = "rerouted", f"on its backup: {reason}"
        else:
            self._go_down(reason)
            return
        self._record(self.problem)
        self._try_within(REOPTIMIZE_DELAY)

    def _go_down(self, reason: str) -> None:
        self.tunnel.drop_lsps()
        self.state, self.problem = "down", reason
        self._record(f"down, and ordinary routing carries its traffic: {reason}")
        self._try_within(0)

    def _try_within(self, delay: float) -> None:
        self._retry_after = _FIRST_RETRY
        if not self.tunnel.placing:
            self._timer.fire_within(delay)

    def _answer(self, refusal: str | None) -> None:
        on_answer, self._on_answer = self._on_answer, None
        if on_answer:
            on_answer(refusal)

    def _record(self, message: str) -> None:
        self._signalling.record(f"path {self.settings.name}: {message}")


def _scheme(path: PathSettings) -> Scheme:
    return Scheme[f"spider_{path.merge}".upper() if path.protect == "spider" else path.protect.upper()]
