"""A storage unit's mixed-integer model, in Pyomo. Numbers in brackets are the published equations.

Pyomo compiles it to a matrix once. The searches then change bounds and solve again many times in HiGHS.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from te_chain.grid.linear import Flags, Floats, Indices
from te_chain.markets.day_ahead.storage import DIRECTIONS, Unit


@dataclass(frozen=True, eq=False)
class Commitment:
    """The rows `matrix @ x <= sides`, or `==` where `is_equal`.

    The columns are the unit's blocks, then its stored energy by period, then its `runs` and its `starts`,
    each by direction and period.
    """

    matrix: "sparse.csr_array[np.float64]"
    sides: Floats
    is_equal: Flags


def commitment(unit: Unit) -> Commitment:
    """Returns a unit's rules as rows. The bounds on its variables are left to the caller."""
    model = _model(unit)
    compiled = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    variables = [*model.fill.values(), *model.stored.values(), *model.runs.values(), *model.starts.values()]
    column = {id(variable): index for index, variable in enumerate(variables)}
    columns: Indices = np.array([column[id(variable)] for variable in compiled.columns])
    kinds = np.array([int(row.bound_type) for row in compiled.rows])  # -1 for >=, 0 for == and 1 for <=
    signs, entries = np.where(kinds < 0, -1.0, 1.0), sparse.coo_array(compiled.A)
    matrix = sparse.csr_array(
        (entries.data * signs[entries.row], (entries.row, columns[entries.col])), (len(kinds), len(variables))
    )
    return Commitment(matrix, signs * np.array(compiled.rhs, float), kinds == 0)


def _model(unit: Unit) -> Any:
    model, periods = pyo.ConcreteModel(), range(unit.periods)
    model.fill = pyo.Var(range(len(unit.blocks)))
    model.stored = pyo.Var(periods)
    model.runs = pyo.Var(DIRECTIONS, periods, within=pyo.Binary)
    model.starts = pyo.Var(DIRECTIONS, periods, within=pyo.UnitInterval)
    model.rules = rules = pyo.ConstraintList()
    power: dict[tuple[int, int], Any] = dict.fromkeys(model.runs, 0)
    for block, (way, t) in enumerate(zip(unit.sign.tolist(), unit.period.tolist(), strict=True)):
        power[way, t] = power[way, t] + model.fill[block]

    for t in periods:
        before = model.stored[t - 1] if t else unit.spec.initial_kwh
        gained = sum(unit.gain_kwh(way) * power[way, t] for way in DIRECTIONS)
        rules.add(model.stored[t] == unit.retention * before + gained)  # (18)
        rules.add(sum(model.runs[way, t] for way in DIRECTIONS) <= 1)  # (31)

    for way in DIRECTIONS:
        least_kw, length = unit.min_kw(way), unit.min_run(way)
        for t, most_kw in enumerate(unit.rated_kw(way).tolist()):
            runs = model.runs[way, t]
            if most_kw:
                rules.add(power[way, t] <= most_kw * runs)  # (21), (22)
            if most_kw and least_kw:
                rules.add(power[way, t] >= least_kw * runs)
            if length > 1:
                # (23)-(35), in a tighter form with no counters: a unit runs if it started in the last
                # `length` periods.
                rules.add(model.starts[way, t] >= runs - (model.runs[way, t - 1] if t else 0))
                rules.add(sum(model.starts[way, s] for s in range(max(0, t - length + 1), t + 1)) <= runs)
    return model
