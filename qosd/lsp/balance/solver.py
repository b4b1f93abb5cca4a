"""Answers the planner's problem: judges the plan in force, and finds a better one if there is one."""

from collections import Counter

import numpy as np

from qosd.lsp.balance.linear_program import PeakProgram, SolverError, without_circulation
from qosd.lsp.balance.lsas import decode_segments, encode_plan, splits_of
from qosd.lsp.balance.model import AreaModel, Floats, Outcome
from qosd.lsp.balance.pricing import BestEffortPaths, ClassPaths
from qosd.lsp.balance.problem import WHOLE, DemandKey, Plan, Problem, Segment, Solution

# A new plan must gain one of these shares: of the peak, of the excess load, or of the paths' length.
_PEAK_GAIN, _EXCESS_GAIN, _LENGTH_GAIN = 0.02, 0.02, 0.03
_MOST_CLASS_DEMANDS = 1000
_SAME_PEAK = 0.005
_NEGLIGIBLE_USE = 0.002
_NEGLIGIBLE_TRAFFIC = 0.0005  # This is a share of all demands.
_REPORTING_ERROR = 0.04  # The load and the demands may each be 2% out of date.


def solve(problem: Problem) -> Solution | str:
    """Returns the solution, or the reason why there is none."""
    try:
        return _Solver(problem).solution()
    except SolverError as error:
        return f"HiGHS ended with the status {error}"


class _Solver:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._model = model = AreaModel(problem)
        self._segments = decode_segments(problem.plan)
        self._flooded = splits_of(self._segments)
        placed = self._class_demands()
        self._classes = {
            dscp: ClassPaths(model, [key for key in placed if key.dscp == dscp], links)
            for dscp, links in problem.classes.items()
        }
        self._base = {key: path for each in self._classes.values() for key, path in each.shortest.items()}
        self._reported = set(model.rates)
        # A class demand that gets no path is left to its own routes, and so is background.
        model.rates = {key: rate for key, rate in model.rates.items() if not key.dscp or key in self._base}
        self._in_force = self._valid_part(self._flooded)
        self._background = self._estimate_background()
        self._before = self._outcome(self._in_force)

    def solution(self) -> Solution:
        problem = self._problem
        if repair := self._needed_repair():
            return self._answer(
                self._within_labels(self._idle_classes() | self._optimum()), repair, repairs=True
            )
        if gain := self._gain(optimum := self._within_labels(self._optimum())):
            proposal = self._valid_part(splits_of(decode_segments(problem.proposal or [])))
            confirmed = problem.proposal is not None and self._gain(proposal) is not None
            return self._answer(optimum, gain, confirmed=confirmed)
        return self._answer(self._in_force, None)

    def _answer(
        self, plan: Plan, reason: str | None, *, repairs: bool = False, confirmed: bool = False
    ) -> Solution:
        problem, model = self._problem, self._model
        return Solution(
            plan=encode_plan(plan, problem.serial, problem.labels, self._segments),
            reason=reason,
            repairs=repairs,
            confirmed=confirmed,
            ospf_peak=self._outcome({}).peak,
            peak_before=self._before.peak,
            peak_after=self._outcome(plan).peak,
            background={port: load for port, n in model.ports.items() if (load := self._background.item(n))},
        )

    def _class_demands(self) -> list[DemandKey]:
        """Each needs a segment of its own, so only the largest are placed. One that is placed is favoured."""
        rates = {
            key: rate * (2 if key in self._flooded else 1)
            for key, rate in self._model.rates.items()
            if key.dscp
        }
        least = _NEGLIGIBLE_USE * self._model.capacity.min(initial=np.inf)
        largest = sorted(rates, key=rates.__getitem__, reverse=True)[:_MOST_CLASS_DEMANDS]
        return [key for key in largest if rates[key] >= least]

    def _valid_part(self, plan: Plan) -> Plan:
        def is_valid(key: DemandKey, segment: Segment) -> bool:
            return self._model.is_valid(key, segment) and (
                not key.dscp or self._classes[key.dscp].admits(segment)
            )

        splits = {
            key: {segment: parts for segment, parts in split.items() if is_valid(key, segment)}
            for key, split in plan.items()
            if key in self._model.rates
        }
        return {key: split for key, split in splits.items() if split}

    def _idle_classes(self) -> Plan:
        """A repair keeps these paths, or a class that sends in bursts would need a new plan for each."""
        return {
            key: split
            for key, split in self._flooded.items()
            if key not in self._reported
            and key.dscp in self._classes
            and all(map(self._classes[key.dscp].admits, split))
        }

    def _places_all_classes(self, plan: Plan) -> bool:
        return all(sum(plan.get(key, {}).values()) == WHOLE for key in self._base)

    def _needed_repair(self) -> str | None:
        def is_broken(key: DemandKey) -> bool:
            if key in self._model.rates:
                return self._flooded[key] != self._in_force.get(key)
            finder = self._classes.get(key.dscp)
            return bool(key.dscp) and not (finder and all(map(finder.admits, self._flooded[key])))

        if any(map(is_broken, self._flooded)):
            return "a path has failed or left its bounds"
        return None if self._places_all_classes(self._in_force) else "a class has new traffic"

    def _estimate_background(self) -> Floats:
        """Returns the load of traffic that nobody reports, such as that of named paths or other areas."""
        model, known = self._model, self._problem.background
        if known is not None:
            return np.array([known.get(port, 0.0) for port in model.ports])
        difference = np.where(np.isfinite(model.capacity), model.measured - model.loads(self._in_force), 0)
        arcs = [(link.source, link.target, model.port(link)) for link in self._problem.links]
        unexplained = without_circulation(model, arcs, difference)
        noise = np.maximum(_REPORTING_ERROR * model.measured, _NEGLIGIBLE_USE * model.capacity)
        return np.where(unexplained > noise, unexplained, 0)

    def _outcome(self, plan: Plan) -> Outcome:
        return self._model.outcome(self._model.loads(plan) + self._background)

    def _optimum(self) -> Plan:
        model = self._model
        if not model.rates:
            return {}
        best_effort = BestEffortPaths(model, [key for key in model.rates if not key.dscp])
        # A class stays on its largest path unless a change gains something.
        largest = {
            key: max(split, key=split.__getitem__) for key, split in self._in_force.items() if key.dscp
        }
        program = PeakProgram(
            model, [best_effort, *self._classes.values()], self._base | largest, self._background
        )
        return program.solve(self._in_force, self._problem.settings.path_limit)

    def _within_labels(self, plan: Plan) -> Plan:
        """Keeps the busiest segments, since the labels must suffice for this plan and the one before."""
        carried: Counter[Segment] = Counter()
        for key, split in plan.items():
            carried.update(
                {segment: round(self._model.rates.get(key, 0) * parts) for segment, parts in split.items()}
            )
        of_classes = {segment for key, split in plan.items() if key in self._base for segment in split}
        ranked = sorted(carried, key=lambda each: (each in of_classes, carried[each]), reverse=True)
        kept = set(ranked[: len(self._problem.labels) // 2])
        splits = {key: {each: split[each] for each in split if each in kept} for key, split in plan.items()}
        return {key: split for key, split in splits.items() if split}

    def _gain(self, plan: Plan) -> str | None:
        before, after = self._before, self._outcome(plan)
        negligible = _NEGLIGIBLE_TRAFFIC * sum(self._model.rates.values())
        if before.peak - after.peak > max(_PEAK_GAIN * before.peak, _NEGLIGIBLE_USE):
            return "it lowers the peak"
        if after.peak > before.peak * (1 + _SAME_PEAK) or after.excess > before.excess + negligible:
            return None
        if before.excess - after.excess > max(_EXCESS_GAIN * before.excess, negligible):
            return "it relieves overloaded links"
        simpler = after.length < (1 - _LENGTH_GAIN) * before.length or 2 * len(plan) < len(self._flooded)
        return "it has shorter or fewer paths" if simpler and self._problem.may_simplify else None
