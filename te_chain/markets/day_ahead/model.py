"""The day as a mixed-integer linear program (MILP). Numbers in brackets are the published equations.

The network is linear about a given schedule. Costs are in units of the typical price for one kW and period.
"""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats, Indices
from te_chain.markets.day_ahead.commitment import Commitment, commitment
from te_chain.markets.day_ahead.highs import Budget, HighsModel
from te_chain.markets.day_ahead.periods import OperatingPoint, PeriodFlow, watch_more
from te_chain.markets.day_ahead.prices import Multipliers
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.rows import Rows
from te_chain.markets.day_ahead.storage import DIRECTIONS, Unit

_WATCHED_MARGIN = 0.02  # limits this near are in the program from the start, and others once broken
_COMMITMENTS: WeakKeyDictionary[Unit, Commitment] = WeakKeyDictionary()  # each unit is compiled once


class DayProgram:
    """The MILP with its binaries relaxed, or `fixed` at the point's modes.

    About a feasible point, every bound gives way to the point's rounding, so that it solves the program.

    Reactive power has no price, so it must not change what a bid is worth: reactive demand and ranges are
    held at the point's. With `tied` they move with their blocks, as in (12) and (16).
    """

    def __init__(
        self,
        problem: Problem,
        at: OperatingPoint,
        budget: Budget | None = None,
        *,
        fixed: bool = False,
        tied: bool = False,
    ) -> None:
        self.problem, self.at, self._is_fixed = problem, at, fixed
        self.model = model = HighsModel(budget)
        self.watched: list[set[Limit]] = [set() for _ in at.flows]
        self.limit_rows: dict[tuple[int, Limit], int] = {}
        equal, below = Rows(), Rows()

        costs = problem.cost / problem.typical_price  # (1)
        self.cost_at_point = float(costs @ at.schedule.fills_kw)
        self.fills = model.variables(0, problem.max_kw, costs)  # (9)-(11), (13)-(15)
        now_kw = None if at.breach_kw else at.schedule.fills_kw
        runs = [_add_unit(model, equal, below, self.fills, unit, now_kw, fixed) for unit in problem.units]
        # The binaries, by unit, direction and period.
        self.runs: Indices = np.array(runs, np.intp).reshape(-1, len(DIRECTIONS), problem.periods)

        # (5), (6): each site's change in real and reactive injection.
        self._dp = model.variables(np.full(problem.shape, -np.inf), np.inf)
        sums = equal.add(problem.traded_kva(at.schedule).real.ravel())
        equal.put(sums, self._dp.ravel(), -1)
        equal.put(sums[problem.place], self.fills, problem.sign)
        self._add_reactive(equal, below, tied)

        # (7), with the losses.
        self.balances = equal.add([-flow.surplus_kw if at.breach_kw else 0.0 for flow in at.flows])
        for period, flow in enumerate(at.flows):
            by_p, by_q = flow.marginal_loss
            self._put_change(equal, self.balances[period], period, 1 - by_p, -by_q)
        model.constrain(equal, equal=True)
        model.constrain(below)
        self._watch(set(flow.binding()) if fixed else flow.close_limits(_WATCHED_MARGIN) for flow in at.flows)

    def solve(self) -> float:
        """Returns the least cost within every limit, or infinity if there is no schedule."""
        cost = self.model.solve()
        while cost < np.inf and self.watch_broken():
            cost = self.model.solve()
        return cost

    def watch_broken(self) -> bool:
        """Adds the limits that the last solution breaks, and returns whether there were any."""
        values = np.append(self.model.values, 0.0)
        return self._watch(map(PeriodFlow.broken_by, self.at.flows, values[self._dp] + 1j * values[self._dq]))

    def schedule(self) -> Schedule:
        """Returns the last solution, whose binaries must be whole wherever a unit has a least power."""
        problem, values = self.problem, np.append(self.model.values, 0.0)
        fills_kw = values[self.fills].clip(0, problem.max_kw)
        for unit, runs in zip(problem.units, values[self.runs], strict=True):
            fills_kw[unit.blocks] *= runs[(unit.sign > 0) * 1, unit.period] > 1e-5
        return Schedule(fills_kw, self.at.schedule.reactive_kvar + values[self._supplied])

    def _add_reactive(self, equal: Rows, below: Rows, tied: bool) -> None:
        """Adds the changes in the kvar that each site supplies, and in its net injection."""
        problem, now = self.problem, self.at.schedule
        range_kvar = np.maximum(problem.range_kvar(now.fills_kw), np.abs(now.reactive_kvar))
        room_kvar = range_kvar - np.array([1, -1])[:, None, None] * now.reactive_kvar  # up, then down
        if not tied:
            self._supplied = self._dq = np.full(problem.shape, -1)
            varies = range_kvar > 0
            self._dq[varies] = self.model.variables(-room_kvar[1][varies], room_kvar[0][varies])
            return
        self._supplied, self._dq = self.model.variables(np.full((2, *problem.shape), -np.inf), np.inf)
        sums = equal.add(problem.at_sites(problem.demand * now.fills_kw).ravel())
        equal.put(sums, self._dq.ravel(), 1)
        equal.put(sums, self._supplied.ravel(), -1)
        equal.put(sums[problem.place], self.fills, problem.demand)
        for way, room in zip((1, -1), room_kvar, strict=True):
            rows = below.add((room - problem.at_sites(problem.range * now.fills_kw)).ravel())
            below.put(rows, self._supplied.ravel(), way)
            below.put(rows[problem.place], self.fills, -problem.range)

    def _watch(self, found: Iterable[set[Limit]]) -> bool:
        """(8) and (17). For pricing, only limits that bind are given, and they bind exactly."""
        limits, below = watch_more(self.watched, found), Rows()
        for period, limit in limits:
            row = self.at.flows[period].row(limit)
            room = 0.0 if self._is_fixed else max(-row.excess, -np.inf if self.at.breach_kw else 0.0)
            index = below.add([room / row.size])
            self._put_change(below, index, period, row.by_p / row.size, row.by_q / row.size)
        first = self.model.constrain(below)
        self.limit_rows |= {key: index for index, key in enumerate(limits, first)}
        return bool(limits)

    def _put_change(self, rows: Rows, row: Indices, period: int, by_p: Floats, by_q: Floats) -> None:
        rows.put(row, self._dp[period], by_p[self.problem.sites])
        rows.put(row, self._dq[period], by_q[self.problem.sites])


def fixed_integer_duals(problem: Problem, at: OperatingPoint) -> Multipliers:
    """Fixes every unit's modes to those of the schedule, solves again, and reads the duals."""
    program = DayProgram(problem, at, fixed=True)
    _solve_feasible(program.model)
    duals = program.model.duals()
    limits = {
        (period, limit): -duals[row] * problem.typical_price / at.flows[period].row(limit).size
        for (period, limit), row in program.limit_rows.items()
        if duals[row] < -1e-9
    }
    return Multipliers(duals[program.balances] * problem.typical_price, limits)


def best_responses(problem: Problem, at: Schedule, prices: Floats) -> Floats:
    """Returns the storage blocks' fills that earn most at each block's price, in the schedule's modes."""
    model, equal, below = HighsModel(), Rows(), Rows()
    fills = model.variables(0, problem.max_kw, (problem.cost - problem.sign * prices) / problem.typical_price)
    for unit in problem.units:
        _add_unit(model, equal, below, fills, unit, at.fills_kw, True)
    model.constrain(equal, equal=True)
    model.constrain(below)
    _solve_feasible(model)
    return np.where(problem.is_storage, model.values[fills], at.fills_kw)


def _solve_feasible(model: HighsModel) -> None:
    if model.solve() == np.inf:
        raise MarketError("HiGHS finds the day-ahead program infeasible at its own schedule")


def _add_unit(
    model: HighsModel,
    equal: Rows,
    below: Rows,
    fills: Indices,
    unit: Unit,
    now_kw: Floats | None,
    fixed: bool,
) -> Indices:
    """Adds a unit's rules, loosened to admit the fills `now_kw`. Returns its binaries by direction."""
    if unit not in _COMMITMENTS:
        _COMMITMENTS[unit] = commitment(unit)
    rules, sides = _COMMITMENTS[unit], _COMMITMENTS[unit].sides
    lowest_kwh, highest_kwh = unit.floor_kwh, np.full(unit.periods, unit.spec.capacity_kwh)
    may_run = np.array([unit.rated_kw(way) > 0 for way in DIRECTIONS])
    must_run = np.zeros_like(may_run)
    if now_kw is not None:
        now_kwh, is_running = (
            unit.stored_kwh(now_kw),
            np.array([unit.power_kw(now_kw, way) > 0 for way in DIRECTIONS]),
        )
        is_starting = np.diff(is_running * 1, prepend=0) > 0
        now = np.concatenate([now_kw[unit.blocks], now_kwh, is_running.ravel(), is_starting.ravel()])
        sides = np.where(rules.is_equal, sides, np.maximum(sides, np.asarray(rules.matrix @ now)))
        lowest_kwh, highest_kwh = np.minimum(lowest_kwh, now_kwh), np.maximum(highest_kwh, now_kwh)
        if fixed:
            may_run = must_run = is_running
    stored = model.variables(lowest_kwh, highest_kwh)  # (19)
    runs, starts = model.variables(must_run, may_run), np.full(may_run.shape, -1)
    for side, length in enumerate(map(unit.min_run, DIRECTIONS)):
        if length > 1:  # a run does not start too late to finish
            starts[side] = model.variables(0, np.arange(unit.periods) + length <= unit.periods)
    columns = np.concatenate([fills[unit.blocks], stored, runs.ravel(), starts.ravel()])
    for rows, is_chosen in ((equal, rules.is_equal), (below, ~rules.is_equal)):
        entries = rules.matrix[np.flatnonzero(is_chosen)].tocoo()
        rows.put(rows.add(sides[is_chosen])[entries.row], columns[entries.col.astype(np.intp)], entries.data)
    return runs
