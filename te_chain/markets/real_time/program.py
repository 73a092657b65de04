"""One cycle's linear program, and its solution by HiGHS."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import highspy
import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.linear import Floats

_DUAL_TOLERANCE = 1e-8
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "dual_feasibility_tolerance": _DUAL_TOLERANCE,
}
# The rows come scaled, so the first way is the quickest. The others are for when it meets numerical trouble.
_WAYS = (
    {"presolve": "off", "solver": "simplex", "simplex_scale_strategy": 0, "simplex_strategy": 1},
    {"presolve": "off", "solver": "simplex", "simplex_scale_strategy": 2, "simplex_strategy": 4},
    {"presolve": "on", "solver": "ipm"},
)


@dataclass(frozen=True, eq=False)
class Program:
    """The least `cost_nano @ power`, with `lower <= matrix @ power <= upper` and `0 <= power <= most_w`.

    Row 0 is the balance, an equality. `noise` is how far two machines may disagree about each row, and
    `slope_noise` about each of its entries.
    """

    cost_nano: Floats
    most_w: Floats
    matrix: Floats
    lower: Floats
    upper: Floats
    noise: Floats
    slope_noise: Floats

    @cached_property
    def rounding(self) -> Floats:
        """How far each row can move when power is rounded to whole watts."""
        return abs(self.matrix) @ (0.51 * (self.most_w > 0))

    def price_tolerance_nano(self, duals: Floats) -> Floats:
        """How far an order's gain may be from zero and still count as zero."""
        size_nano = abs(self.cost_nano)
        largest_nano = size_nano[self.most_w > 0].max(initial=0)
        # A large dual magnifies the last digits of its row. The bound keeps a made-up one from hiding a gain.
        magnified_nano = abs(duals) @ self.slope_noise
        tolerance: Floats = (
            4 + 1e-7 * size_nano + 1e-9 * largest_nano + min(magnified_nano, 1e-3 * largest_nano)
        )
        return tolerance

    def gains_nano(self, duals: Floats) -> Floats:
        """How far each order is in the money at the prices that these duals give."""
        return duals @ self.matrix - self.cost_nano


@dataclass(frozen=True, eq=False)
class Solution:
    power_w: Floats  # whole watts
    duals: Floats  # of each row: positive at its lower limit and negative at its upper


class CycleSolver:
    def __init__(self) -> None:
        self._first = _highs(_WAYS[0])

    def solve(self, program: Program) -> Solution | None:
        """None if no dispatch keeps the rows."""
        matrix, most_w = program.matrix, program.most_w
        highest, lowest = np.maximum(matrix, 0) @ most_w, np.minimum(matrix, 0) @ most_w
        # Most limits are out of reach of one cycle's steps.
        needed = (highest > program.upper + program.noise) | (lowest < program.lower - program.noise)
        needed[0] = True
        rows, columns = needed.nonzero()[0], most_w.nonzero()[0]
        power_w, duals = np.zeros(len(most_w)), np.zeros(len(matrix))
        if len(columns) == 0:
            is_kept = (program.lower <= program.noise) & (program.upper >= -program.noise)
            return Solution(power_w, duals) if is_kept.all() else None

        dense = matrix.take(rows, axis=0).take(columns, axis=1)
        scales = np.maximum(abs(dense).max(axis=1), 1e-6 * program.noise[rows] + 1e-300)
        cost_scale = max(1.0, abs(program.cost_nano[columns]).max() / 1000)
        found = self._run(
            program.cost_nano[columns] / cost_scale,
            most_w[columns],
            dense / scales[:, None],
            program.lower[rows] / scales,
            program.upper[rows] / scales,
        )
        if found is None:
            return None
        power_w[columns], scaled = found
        # A dual within the solver's tolerance of zero may have either sign.
        duals[rows] = scaled * (abs(scaled) > 2 * _DUAL_TOLERANCE) * cost_scale / scales
        duals[0] += _headroom(program, power_w, duals)
        return Solution(abs(np.minimum(np.maximum(np.rint(power_w), 0), most_w)), duals)

    def _run(
        self, cost: Floats, most: Floats, matrix: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats] | None:
        height, width = matrix.shape
        for way in _WAYS:
            highs = self._first if way is _WAYS[0] else _highs(way)
            highs.passModel(
                *(width, height, matrix.size, highspy.MatrixFormat.kRowwise, highspy.ObjSense.kMinimize, 0.0),
                *(cost, np.zeros(width), most, lower, upper),
                np.arange(height, dtype=np.int32) * width,
                np.arange(matrix.size, dtype=np.int32) % width,
                matrix.ravel(),
                np.zeros(width, np.int32),
            )
            highs.run()
            status = highs.getModelStatus()
            if status == highspy.HighsModelStatus.kInfeasible:
                return None
            if status == highspy.HighsModelStatus.kOptimal:
                found = highs.getSolution()
                return np.array(found.col_value), np.array(found.row_dual)
        raise MarketError(f"a cycle's linear program ended as {highs.modelStatusToString(status)}")


def _highs(way: Mapping[str, object]) -> Any:
    highs = highspy.Highs()
    for name, value in {**_OPTIONS, **way}.items():
        highs.setOptionValue(name, value)
    return highs


def _headroom(program: Program, power_w: Floats, duals: Floats) -> float:
    """Where a range of energy prices is optimal, the price of one more watt of demand is the top of it."""
    balance = program.matrix[0]
    has_room = np.where(balance > 0, program.most_w - power_w, power_w) > 1e-6
    sizes = abs(balance) * has_room
    if not sizes.max() > 1e-4:
        return 0.0
    able = sizes > 1e-15
    return max(0.0, -float((program.gains_nano(duals)[able] / balance[able]).max()))
