"""The elected router's work: it decides when to solve, and when a solution becomes the area's plan."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qosd.base.units import format_fraction
from qosd.context import Context
from qosd.lsp.balance.forwarding import SWITCH_DELAY
from qosd.lsp.balance.problem import Solution
from qosd.lsp.te_database import LinkId

_AFTER_TOPOLOGY_CHANGE = 0.5  # The other LSAs of the same event arrive meanwhile.
_FLOODING_TIME = 0.5
_REST_PER_SOLVING_TIME = 2  # This leaves the solver at most a third of a core.
_SIMPLIFY_AFTER = 30.0
_FIRST_HOLD_DOWN, _LONGEST_HOLD_DOWN = 15.0, 960.0
_REALISED = 1 / 3  # A plan has worked if the measured peak fell by this share of what was predicted.
_LEAST_FALL = 0.01
_SAME_LOAD = 0.1
_SATURATED = 0.85


class Question(NamedTuple):
    """The fields of a Problem that depend on the planner's history."""

    proposal: list[bytes] | None
    background: dict[LinkId, float] | None
    may_simplify: bool


class _Prediction(NamedTuple):
    measured_before: float
    gain: float


class Planner:
    """Three rules keep the plan still under traffic that only wavers, or that fills whatever it is given.

    A solution must gain enough (solver.py). It must do so again on the next reports. And after a plan that
    did not lower the measured peak, the next one waits, twice as long each time.
    """

    def __init__(self, context: Context, publish: Callable[[list[bytes]], None]) -> None:
        self._context, self._clock, self._publish = context, context.clock, publish
        self.solution: Solution | None = None
        self.interval = 0.0
        """Routers report at most once in this time, and average over it."""
        self._stale = True
        self._topology_changed = False
        self._asked_at: float | None = None
        self._last_took = 0.0
        self._not_before = self._loads_fresh_at = self._clock.now
        self._simplify_at = self._clock.now + _SIMPLIFY_AFTER
        self._rechecks = [self._simplify_at]
        self._proposal: list[bytes] | None = None
        self._prediction: _Prediction | None = None
        self._hold_down, self._held_until, self._held_peak = 0.0, -math.inf, 0.0

    @property
    def held_down_for(self) -> float:
        return max(self._held_until - self._clock.now, 0.0)

    def on_reports(self) -> None:
        self._stale = True

    def on_topology_change(self) -> None:
        self._stale = self._topology_changed = True
        self._proposal = self._prediction = None
        self._hold_down, self._held_until = 0.0, -math.inf
        self._not_before = self._clock.now + _AFTER_TOPOLOGY_CHANGE
        self._wait_for_fresh_loads()

    def question(self, measured_peak: Callable[[], float]) -> Question | None:
        """Returns what to ask the solver now, if anything."""
        now = self._clock.now
        if self._asked_at is not None or now < self._not_before:
            return None
        if self._rechecks and now >= min(self._rechecks):
            self._stale, self._rechecks = True, [each for each in self._rechecks if each > now]
        if not self._stale:
            return None
        loads_are_fresh = now >= self._loads_fresh_at
        if loads_are_fresh:
            self._review(measured_peak())
        self._asked_at, self._stale = now, False
        background = None if loads_are_fresh else self.solution.background if self.solution else {}
        return Question(self._proposal, background, now >= self._simplify_at)

    def on_solution(self, solution: Solution, measured_peak: float, *, must_publish: bool) -> None:
        """`must_publish` says that the area holds no plan of ours, so even an unchanged one is flooded."""
        now = self._clock.now
        asked_at, self._asked_at = self._asked_at or now, None
        if self._not_before > asked_at:
            return  # It was worked out for the old topology.
        urgent, self._topology_changed = self._topology_changed or solution.repairs, False
        self.solution, self._proposal = solution, None
        # One slow answer may only mean that the solver's process had to start.
        took, self._last_took = min(now - asked_at, self._last_took), now - asked_at
        self._not_before = now + max(self.interval, _REST_PER_SOLVING_TIME * took)
        wanted = solution.reason and (urgent or not self.held_down_for)
        if must_publish or (wanted and (urgent or solution.confirmed)):
            self._adopt(solution, None if urgent else measured_peak)
        elif wanted:
            self._proposal, self._stale = solution.plan, True

    def _adopt(self, solution: Solution, measured_peak: float | None) -> None:
        self._publish(solution.plan)
        if not solution.reason:
            return
        self._context.log.counters["balance.plans"] += 1
        before, after = map(format_fraction, (solution.peak_before, solution.peak_after))
        self._context.log.record(
            f"balancing: a new plan, as {solution.reason}; peak use goes from {before} to {after}"
        )
        gain = solution.peak_before - solution.peak_after
        self._prediction = _Prediction(measured_peak, gain) if measured_peak else None
        self._simplify_at = self._clock.now + _SIMPLIFY_AFTER
        self._wait_for_fresh_loads()

    def _wait_for_fresh_loads(self) -> None:
        """The reported loads describe the old paths until each router has averaged and reported again."""
        self._loads_fresh_at = self._clock.now + SWITCH_DELAY + 2 * self.interval + _FLOODING_TIME
        self._rechecks = [self._loads_fresh_at, self._simplify_at]

    def _review(self, peak: float) -> None:
        """TCP fills the room that a plan makes, so the peak stays where it was."""
        if self.held_down_for and abs(peak - self._held_peak) > _SAME_LOAD * self._held_peak:
            self._held_until = -math.inf
        if prediction := self._prediction:
            self._prediction = None
            fall = prediction.measured_before - peak
            has_worked = fall >= max(_REALISED * prediction.gain, _LEAST_FALL)
            if peak > _SATURATED and not has_worked and -fall < _SAME_LOAD * peak:
                self._hold_down = min(max(2 * self._hold_down, _FIRST_HOLD_DOWN), _LONGEST_HOLD_DOWN)
                self._held_until, self._held_peak = self._clock.now + self._hold_down, peak
                self._rechecks.append(self._held_until)
                self._context.log.counters["balance.hold_downs"] += 1
            else:
                self._hold_down = 0.0
