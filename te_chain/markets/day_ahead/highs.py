"""A linear or mixed-integer program for HiGHS, with a budget of work that depends on no clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from te_chain.core.errors import MarketError
from te_chain.grid.linear import Floats, Indices
from te_chain.markets.day_ahead.rows import Rows

# Nominal seconds for each row and column of a program: roughly what one core of a server takes.
_SOLVE_S, _PIVOT_S, _BRANCHING_STEP_S = 5e-7, 3e-9, 4e-6
_LEAST_SIZE = 500  # a smaller program costs as much, in overheads

_Status = highspy.HighsModelStatus
Stop = Callable[[float, float], bool]


@dataclass
class Budget:
    """Work in nominal seconds. It counts the solver's steps, so a busy machine gets the same result."""

    limit_s: float
    spent_s: float = 0.0


class HighsModel:
    """Minimises a linear cost. After a change, a linear program starts from its last basis."""

    def __init__(self, budget: Budget | None = None) -> None:
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._budget = budget or Budget(np.inf)
        self._width = 0
        self.values: Floats = np.zeros(0)  # of the last solution

    def variables(self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0) -> Indices:
        """Adds variables in the broadcast shape of the arguments, and returns their columns."""
        lows, highs, costs = (np.array(part, float) for part in np.broadcast_arrays(lower, upper, cost))
        none = np.zeros(0, np.int32)
        self._highs.addCols(lows.size, costs.ravel(), lows.ravel(), highs.ravel(), 0, none, none, none)
        self._width += lows.size
        return np.arange(self._width - lows.size, self._width).reshape(lows.shape)

    def constrain(self, rows: Rows, *, equal: bool = False) -> int:
        """Holds the rows at most, or equal to, their sides. Returns the first one's place in `duals`."""
        first = int(self._highs.getNumRow())
        if rows.count:
            matrix, sides = sparse.csr_array(rows.matrix(self._width)), np.concatenate(rows.sides)
            lower = sides if equal else np.full(rows.count, -np.inf)
            entries = (matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
            self._highs.addRows(rows.count, lower, sides, *entries)
        return first

    def bound(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        places, lows, highs = (np.array(part).ravel() for part in np.broadcast_arrays(columns, lower, upper))
        self._highs.changeColsBounds(len(places), places, lows.astype(float), highs.astype(float))

    def solve(self) -> float:
        """Returns the linear program's least cost, or infinity if it is infeasible."""
        for _ in range(2):
            self._highs.run()
            info, status = self._highs.getInfo(), self._highs.getModelStatus()
            self._spend(_SOLVE_S + _PIVOT_S * max(0, info.simplex_iteration_count))
            if status == _Status.kInfeasible:
                return np.inf
            if status == _Status.kOptimal:
                self.values = np.array(self._highs.getSolution().col_value)
                return float(info.objective_function_value)
            self._highs.clearSolver()  # an old basis can be the cause of numerical trouble
        raise self._failure()

    def duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def reduced_costs(self) -> Floats:
        return np.array(self._highs.getSolution().col_dual)

    def branch(
        self, binaries: Indices, start: Floats | None, precision: float, cutoff: float, stop: Stop
    ) -> tuple[float, float]:
        """Runs branch and cut for a cost under `cutoff`. Returns the best found, or infinity, and a bound.

        It ends when the two are within `precision`, or when `stop` says so of them.
        """
        highs = self._highs

        def step(event: Any) -> None:
            self._spend(_BRANCHING_STEP_S)
            event.interrupt(bool(stop(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound)))

        highs.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
        highs.clearSolver()
        if start is not None:
            highs.setSolution(len(binaries), binaries, start)
        for option, value in (("mip_rel_gap", 0.0), ("mip_abs_gap", precision), ("objective_bound", cutoff)):
            highs.setOptionValue(option, float(value))
        # These solve whole programs of their own, in which no step is counted.
        for heuristic in ("rins", "rens", "root_reduced_cost"):
            highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
        highs.cbMipInterrupt.subscribe(step)
        highs.run()
        highs.cbMipInterrupt.clear()
        info, status = highs.getInfo(), highs.getModelStatus()
        if status not in (_Status.kOptimal, _Status.kInterrupt, _Status.kInfeasible):
            raise self._failure()
        cost, bound = np.inf, cutoff if status == _Status.kInfeasible else min(info.mip_dual_bound, cutoff)
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            cost, self.values = info.objective_function_value, np.array(highs.getSolution().col_value)
        highs.setOptionValue("objective_bound", np.inf)
        highs.changeColsIntegrality(len(binaries), binaries, np.zeros(len(binaries), np.uint8))
        return float(cost), float(bound)

    def _spend(self, each_s: float) -> None:
        self._budget.spent_s += each_s * max(_LEAST_SIZE, self._width + self._highs.getNumRow())

    def _failure(self) -> MarketError:
        ending = self._highs.modelStatusToString(self._highs.getModelStatus())
        return MarketError(f"HiGHS could not solve the day-ahead program: it ended with {ending!r}")
