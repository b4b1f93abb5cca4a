"""A path that somebody asked for by name, kept up through failures until it is deleted."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

from packets.path_messages import Cause, PathNotice, Scheme
from qosd.base.driver import Steering
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.base.units import format_rate
from qosd.config.lsp import PathSettings
from qosd.lsp.area import Area, Refusals, Route
from qosd.lsp.constraints import to_wire
from qosd.lsp.planning import Planner
from qosd.lsp.scouting import Scouting
from qosd.lsp.segment import Segment, explain_notice
from qosd.lsp.signalling import Signalling
from qosd.lsp.spiders import Spiders
from qosd.lsp.tunnel import Found, Plan, Tunnel

SETTLE = 1.0
"""From a failure that protection has covered to the search for a lasting route."""

_FIRST_RETRY = 0.5
_LONGEST_RETRY = 8.0
_AFTER_NEWS = 0.2

Origin = Literal["command", "configuration", "application"]
State = Literal["pending", "up", "rerouted", "down"]
Done = Callable[[str | None], None]
"""Takes the reason for a refusal, or None once the path carries traffic."""


class NamedPath:
    def __init__(
        self,
        signalling: Signalling,
        spiders: Spiders,
        area: Callable[[], Area],
        settings: PathSettings,
        origin: Origin,
    ) -> None:
        self.settings = settings
        """Those of the routes in use, if there are any."""
        self.wanted = settings
        self.origin = origin
        self.state: State = "pending"
        self.problem: str | None = None
        self.placements = 0
        self.tunnel = Tunnel(signalling, f"path {settings.name}", self._broke)
        self._selector = settings.selector
        self._signalling = signalling
        self._spiders = spiders
        self._area = area
        self._asker: Done | None = None
        self._undo: tuple[Done, PathSettings] | None = None
        """Whose command gave it the routes in use, and its settings before that."""
        self._shortcomings = 0
        self._retry_after = _FIRST_RETRY
        self._timer = Timer(signalling.context.clock, self._place)

    @property
    def answering(self) -> bool:
        return self._asker is not None

    def ask(self, settings: PathSettings, asker: Done | None) -> None:
        """With an asker a refusal is final, and changes nothing. Without, it is tried until it fits."""
        self._answer("the configuration has taken this name")
        self.wanted, self._asker, self._retry_after = settings, asker, _FIRST_RETRY
        self._place()

    def close(self, why: str) -> None:
        self._timer.stop()
        self.tunnel.close()
        self._record(f"removed: {why}")
        self._answer(why)

    def labels_refused(self, reasons: Mapping[int, str]) -> None:
        """Takes back the answer to a command, which the driver holds until the kernel has been asked."""
        reason = next((reasons[each.label] for each in self.tunnel.working if each.label in reasons), None)
        if reason and self._undo:
            (asker, before), self._undo = self._undo, None
            refusal = f"the kernel did not take it: {reason}"
            self._record(f"refused: {refusal}")
            if before != self.settings:
                self.ask(before, None)
            asker(refusal)

    def steering(self) -> Steering | None:
        if not self.tunnel.working:
            return None
        expedited = self.settings.bandwidth if self.settings.guaranteed else 0
        return Steering(self._selector, self.tunnel.branches(), int(expedited))

    def follow_routes(self, area: Area) -> None:
        """The topology has changed: the prefix may have moved, or a way may have opened."""
        if self.tunnel.working:
            try:
                ends = [area.topology.router_ids[each] for each in area.attached(self._selector.destination)]
                if self.tunnel.working[0].setup.hops[-1].router not in ends:
                    raise UserError(f"{self._selector.destination} is no longer attached to its egress")
            except UserError as error:
                self._go_down(str(error))
        if self._timer.running and self.state != "rerouted":
            self._timer.fire_within(_AFTER_NEWS)

    def _place(self) -> None:
        self._timer.stop()
        self.tunnel.place(self._find, self._placed)

    @property
    def _mending(self) -> bool:
        """A path that has worked makes do with less than was asked, and keeps trying for the rest."""
        return self.placements > 0 and self.wanted == self.settings and not self.answering

    def _find(self, refusals: Refusals, found: Found) -> None:
        planner = Planner(self._area(), self.wanted, self.tunnel.own_share(), refusals)
        shortcomings: tuple[str, ...] = ()
        if self.wanted.via:
            try:
                return self._complete(planner, (), found, planner.along(self.wanted.via))
            except UserError as error:
                if not self._mending or self.wanted.protect == "none":
                    raise
                shortcomings = (f"not on its listed hops: {error}",)
        complete = partial(self._complete, planner, shortcomings, found)
        if self.wanted.algorithm == "spider":
            Scouting(self._signalling, self._spiders, planner, self.tunnel.number, complete)
            return None
        return complete(*planner.routes())

    def _complete(
        self, planner: Planner, shortcomings: tuple[str, ...], found: Found, *results: Route | str
    ) -> None:
        path, backup = planner.path, None
        routes = tuple(each for each in results if isinstance(each, Route))
        try:
            if not routes:
                raise UserError(results[0])
            if path.protect in ("makam", "haskin"):
                try:
                    backup = planner.backup(routes[0], listed=not shortcomings)
                except UserError as error:
                    if not self._mending:
                        raise
                    shortcomings += (f"unprotected: {error}",)
            if self._mending and self.state == "up" and len(shortcomings) >= max(self._shortcomings, 1):
                raise UserError("; ".join(shortcomings))
            every = [*routes, backup] if backup else routes
            plane = planner.area.plane(every, protected=path.protect != "none")
        except UserError as error:
            found(str(error))
            return
        scheme = _scheme(path) if backup or path.protect == "spider" else Scheme.NONE
        found(Plan(routes, plane, path.guaranteed, scheme, backup, to_wire(path), shortcomings))

    def _placed(self, result: Plan | str) -> None:
        if isinstance(result, Plan):
            self._undo = (self._asker, self.settings) if self._asker and self.origin == "command" else None
            self.settings, self._selector = self.wanted, self.wanted.selector
            self.state, self.problem = "up", "; ".join(result.shortcomings) or None
            self.placements += 1
            self._shortcomings, self._retry_after = len(result.shortcomings), _FIRST_RETRY
            but = f"; {self.problem}" if self.problem else ""
            self._record(f"up with {format_rate(self.settings.bandwidth)} on {self.tunnel.describe()}{but}")
        elif self.answering:
            self.wanted = self.settings
            self._record(f"refused: {result}")
        elif result != self.problem:
            self.problem = result
            self._record(f"will try again: {result}")
        if self.state != "up" or self._shortcomings or self.wanted != self.settings:
            self._timer.start(self._retry_after * self._signalling.context.random.uniform(0.75, 1.0))
            self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
        self._answer(None if isinstance(result, Plan) else result)

    def _broke(self, segment: Segment, notice: PathNotice) -> None:
        reason = explain_notice(notice, segment.setup.hops)
        if segment is self.tunnel.backup:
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
        self._try_within(SETTLE)

    def _go_down(self, reason: str) -> None:
        self.tunnel.drop_routes()
        self.state, self.problem = "down", reason
        self._record(f"down, and ordinary routing carries its traffic: {reason}")
        self._try_within(0)

    def _try_within(self, delay: float) -> None:
        self._retry_after = _FIRST_RETRY
        if not self.tunnel.placing:
            self._timer.fire_within(delay)

    def _answer(self, refusal: str | None) -> None:
        asker, self._asker = self._asker, None
        if asker:
            asker(refusal)

    def _record(self, news: str) -> None:
        self._signalling.record(f"path {self.settings.name}: {news}")


def _scheme(path: PathSettings) -> Scheme:
    return Scheme[f"spider_{path.merge}".upper() if path.protect == "spider" else path.protect.upper()]
