"""The linear programs of balancing, which HiGHS solves.

The main one minimises the peak use of any port, plus small terms for path length and for change. It has a
column for each demand and segment, which moves a share of the demand off its base path. Columns are generated
as they become worthwhile, so a demand that stays on its base path costs the program nothing.
"""

from collections.abc import Sequence

import highspy
import numpy as np

from qosd.lsp.balance.model import AreaModel, Floats
from qosd.lsp.balance.pricing import BestEffortPaths, ClassPaths
from qosd.lsp.balance.problem import WHOLE, DemandKey, Plan, Segment

# The weights of the objective's terms, each of which is about 1 before it is weighted.
_PEAK, _LENGTH, _CHANGE, _OVERLOAD = 1000.0, 5.0, 2.0, 300.0
_FULL = 0.95  # If some port must be fuller than this, the others are still kept under it.
_GAP = 0.001  # The search ends when new columns could lower the peak by no more than this share.
_MOST_ROUNDS = 300
_MOST_PRUNINGS = 5
_LEAST_COLUMNS_A_ROUND, _SHARE_OF_DEMANDS_A_ROUND = 100, 0.015
_PRIMAL_SIMPLEX = 4  # New columns leave the basis primal feasible.
_TINY = 1e-9


class SolverError(Exception):
    """HiGHS found no optimum."""


class PeakProgram:
    """Column 0 is the peak, and is followed by each port's use beyond it. The first rows are the ports'."""

    def __init__(
        self,
        model: AreaModel,
        finders: Sequence[BestEffortPaths | ClassPaths],
        base: dict[DemandKey, Segment],
        background: Floats,
    ) -> None:
        """A demand that `base` leaves out has OSPF's routes as its base path."""
        self._model, self._finders, self._base = model, finders, base
        self._keys = [key for finder in finders for key in finder.keys]
        self._numbers = {key: n for n, key in enumerate(self._keys)}
        self._rates = np.array([model.rates[key] for key in self._keys])
        loads = background + model.loads({key: {segment: WHOLE} for key, segment in base.items()})
        start = model.outcome(loads)
        self._unit = start.peak or 1.0
        self._use_per_bit = 1 / model.capacity / self._unit
        self._length_prices = _LENGTH * model.cost / (start.length or 1)
        # The second term makes moving one large demand cheaper than moving many small ones.
        self._change = _CHANGE * (self._rates / self._rates.sum() + 1 / len(self._keys))
        self._ospf_rows = [
            target * len(model.routers) + source for source, target in map(model.ends, self._keys)
        ]
        self._rows = np.full(len(self._keys), -1)
        self._columns: dict[tuple[int, Segment, bool], int] = {}
        """The key is a demand's number, a segment, and whether this is a share of the plan in force."""
        self._closed = np.zeros(len(self._keys), dtype=np.bool_)
        self._highs = _new_highs()
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        for use in loads * self._use_per_bit:
            self._highs.addRow(-np.inf, -use, 0, [], [])
        ports = len(model.ports)
        self._highs.addCol(_PEAK, 0, np.inf, ports, list(range(ports)), [-1.0] * ports)
        for port in range(ports):
            self._highs.addCol(0, 0, 0, 1, [port], [-1.0])

    def solve(self, in_force: Plan, max_paths: int) -> Plan:
        for key, split in in_force.items():
            for segment, parts in split.items():
                if segment != self._base.get(key):
                    self._add_column(self._numbers[key], segment, kept=parts / WHOLE)
        values = self._generate_columns()
        for _ in range(_MOST_PRUNINGS):
            if not self._prune(values, max_paths):
                break
            values = self._generate_columns()
        if values[0] * self._unit > _FULL:
            self._minimise_overload(values[0])
            values = self._generate_columns()
        while self._prune(values, max_paths):
            values = _run(self._highs)
        return self._plan(values)

    def _minimise_overload(self, peak: float) -> None:
        """Lets each port go beyond _FULL at a price, as far as the peak. Only pruning can need more."""
        full, capacity = _FULL / self._unit, self._model.capacity
        self._highs.changeColBounds(0, full, np.inf)
        self._highs.changeColCost(0, _PEAK * _OVERLOAD)
        for port in np.flatnonzero(np.isfinite(capacity)).tolist():
            self._highs.changeColBounds(1 + port, 0, peak - full + 1e-6)
            self._highs.changeColCost(1 + port, _OVERLOAD / self._use_per_bit[port] / self._rates.sum())

    def _generate_columns(self) -> Floats:
        most = max(_LEAST_COLUMNS_A_ROUND, int(_SHARE_OF_DEMANDS_A_ROUND * len(self._keys)))
        for _ in range(_MOST_ROUNDS):
            values = _run(self._highs)
            duals = np.maximum(-np.array(self._highs.getSolution().row_dual), 0)
            prices = self._length_prices + duals[: len(self._use_per_bit)] * self._use_per_bit
            offers = [finder.cheapest(prices) for finder in self._finders]
            savings = self._rates * (self._base_prices(prices) - np.concatenate([each for each, _ in offers]))
            savings -= self._change + np.where(self._rows >= 0, duals[self._rows], 0)
            savings[self._closed] = 0
            if savings[savings > 0].sum() < _GAP * _PEAK * values[0]:
                return values
            segments = [(segment_of, n) for lowest, segment_of in offers for n in range(len(lowest))]
            before = len(self._columns)
            for number in np.argsort(-savings, kind="stable")[: min(most, (savings > _TINY).sum())].tolist():
                segment_of, n = segments[number]
                self._add_column(number, segment_of(n))
            if len(self._columns) == before:
                return values
        return _run(self._highs)

    def _base_prices(self, prices: Floats) -> Floats:
        paid: Floats = (self._model.ospf @ prices)[self._ospf_rows]
        for key, segment in self._base.items():
            paid[self._numbers[key]] = self._model.shares(key, segment) @ prices
        return paid

    def _add_column(self, number: int, segment: Segment, kept: float = 0.0) -> None:
        """With `kept`, the column holds a share of the plan in force, and giving that up is the change."""
        if (number, segment, bool(kept)) in self._columns:
            return
        key, highs = self._keys[number], self._highs
        if self._rows[number] < 0:
            self._rows[number] = highs.getNumRow()
            highs.addRow(-np.inf, 1, 0, [], [])
        shift = self._model.shares(key, segment) - self._model.shares(key, self._base.get(key, ()))
        shift *= self._rates[number]
        cost = shift @ self._length_prices + self._change[number] * (-0.5 if kept else 1)
        use = shift * self._use_per_bit
        ports = np.flatnonzero(np.abs(use) > _TINY)
        self._columns[number, segment, bool(kept)] = highs.getNumCol()
        rows, entries = np.append(ports, self._rows[number]), np.append(use[ports], 1)
        highs.addCol(cost, 0, kept or np.inf, len(rows), rows.astype(np.int32), entries)

    def _shares(self, values: Floats) -> dict[int, dict[Segment, float]]:
        shares: dict[int, dict[Segment, float]] = {}
        for (number, segment, _), column in self._columns.items():
            if values[column] > _TINY:
                split = shares.setdefault(number, {})
                split[segment] = split.get(segment, 0.0) + values.item(column)
        return shares

    def _prune(self, values: Floats, max_paths: int) -> bool:
        """Holds each demand that has too many segments to its largest ones. Returns False if none has."""
        kept = {}
        for number, split in self._shares(values).items():
            room = max_paths - (self._keys[number] in self._base)
            if len(split) > room:
                kept[number] = sorted(split, key=split.__getitem__, reverse=True)[:room]
        self._closed[list(kept)] = True
        for (number, segment, _), column in self._columns.items():
            if number in kept and segment not in kept[number]:
                self._highs.changeColBounds(column, 0, 0)
        return bool(kept)

    def _plan(self, values: Floats) -> Plan:
        plan = {
            self._keys[number]: {
                segment: parts for segment, share in split.items() if (parts := int(share * WHOLE + 0.01))
            }
            for number, split in self._shares(values).items()
        }
        for key, segment in self._base.items():
            split = plan.setdefault(key, {})
            if rest := WHOLE - sum(split.values()):
                split[segment] = split.get(segment, 0) + rest
        return {key: split for key, split in plan.items() if split}


def without_circulation(model: AreaModel, arcs: list[tuple[int, int, int]], difference: Floats) -> Floats:
    """Returns the part of a difference in load that cannot be known traffic on another path.

    Flows never hash exactly by their shares, and one large flow takes a single path. That adds to one path
    what it takes from another between the same routers, which is a circulation. Treating it as load to be
    avoided would chase the flow from path to path. Each arc is a source, a target and a port.
    """
    scale = np.abs(difference).max(initial=0)
    if not scale or difference.min() >= 0:
        return difference
    highs, count = _new_highs(), len(model.routers)
    for _ in model.routers:
        highs.addRow(0, 0, 0, [], [])
    for each in difference / scale:
        highs.addRow(min(each, 0), max(each, 0), 0, [], [])
    for source, target, port in arcs:
        # Each missing bit that is explained earns more than the longest path that explains it costs.
        cost, low, high = (count, -np.inf, 0) if difference[port] < 0 else (1, 0, np.inf)
        highs.addCol(cost, low, high, 3, [source, target, count + port], [1.0, -1.0, 1.0])
    _run(highs)
    remainder: Floats = difference - scale * np.array(highs.getSolution().row_value[count:])
    return remainder


def _new_highs() -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    return highs


def _run(highs: highspy.Highs) -> Floats:
    highs.run()
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise SolverError(highs.modelStatusToString(status))
    return np.array(highs.getSolution().col_value)
