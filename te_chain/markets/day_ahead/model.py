"""The mixed-integer program, in Pyomo for HiGHS. Numbers in brackets are the published equations.

The network is linear about a given schedule, whose reactive demand and reactive ranges are held:
reactive power has no price, so it must not change what a bid is worth.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from te_chain.core.errors import MarketError
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats
from te_chain.markets.day_ahead.periods import PeriodFlow, watch_more
from te_chain.markets.day_ahead.prices import Multipliers
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.storage import DIRECTIONS, Unit

_SHORTFALL_WEIGHT = 1e3  # times the highest limit price


@dataclass(frozen=True)
class Proposal:
    """What the integer search found. Gains are in welfare over the given schedule, in the linear model."""

    schedule: Schedule | None
    gain: float  # of that schedule, or zero if it was not checked against every limit
    bound: float  # no schedule gains more
    timed_out: bool


def propose(
    problem: Problem, at: Schedule, flows: list[PeriodFlow], seconds: float, feasible: bool
) -> Proposal:
    """Searches all storage schedules. If `at` is not feasible, first for the least breach of the limits."""
    deadline = time.monotonic() + seconds
    program = _Program(problem, at, flows, "integer", feasible)
    watched: list[set[Limit]] = [set() for _ in flows]
    program.add_limits(watch_more(watched, (flow.close_limits() for flow in flows)))
    precision = max(problem.search.target_gap, 1e-9) * problem.turnover(at) / program.unit_value
    bound, schedule = np.inf, None
    while (left_s := deadline - time.monotonic()) > 0:
        results = program.solve(time_limit=left_s, rel_gap=0, abs_gap=precision)
        timed_out = results.termination_condition is TerminationCondition.maxTimeLimit
        if results.objective_bound is not None:
            bound = min(bound, -results.objective_bound * program.unit_value)
        if results.solution_status is SolutionStatus.noSolution:
            break
        schedule = program.schedule()
        steps_kva = problem.at_sites(problem.sign * (schedule.fills_kw - at.fills_kw))
        steps_kva = steps_kva + 1j * (schedule.reactive_kvar - at.reactive_kvar)
        new = watch_more(watched, map(PeriodFlow.broken_by, flows, steps_kva))
        if not new and np.isfinite(bound):
            return Proposal(schedule, problem.gain(at, schedule), max(0.0, bound), timed_out)
        program.add_limits(new)
    if not np.isfinite(bound):
        relaxed = _Program(problem, at, flows, "relaxed", feasible)
        relaxed.add_limits((period, limit) for period, own in enumerate(watched) for limit in sorted(own))
        bound = -relaxed.solve().objective_bound * relaxed.unit_value
    return Proposal(schedule, 0.0, max(0.0, bound), True)


def fixed_integer_duals(problem: Problem, at: Schedule, flows: list[PeriodFlow]) -> Multipliers:
    """Fixes every unit's modes to those of the schedule, solves again, and reads the duals."""
    program = _Program(problem, at, flows, "fixed", True)
    program.add_limits((period, limit) for period, own in enumerate(flows) for limit in own.binding())
    duals = program.solve().solution_loader.get_duals()
    scale = problem.typical_price
    limits = {
        (period, limit): -duals[row] * scale / flows[period].row(limit).size
        for (period, limit), row in program.limit_rows.items()
        if duals[row] < -1e-9
    }
    return Multipliers(np.array([duals[row] * scale for row in program.model.balance.values()]), limits)


def best_responses(problem: Problem, at: Schedule, prices: Floats) -> Floats:
    """The storage blocks' fills that earn most at these prices of each block, in the schedule's modes."""
    model = pyo.ConcreteModel()
    blocks = np.flatnonzero(problem.is_storage).tolist()
    model.fill = pyo.Var(blocks, bounds=lambda _, block: (0, problem.max_kw[block]))
    _add_units(model, problem, at, "fixed")
    margins = (problem.cost - problem.sign * prices) / problem.typical_price
    model.cost = pyo.Objective(expr=pyo.quicksum(margins[block] * model.fill[block] for block in blocks))
    _solve(Highs(), model)
    fills_kw = at.fills_kw.copy()
    fills_kw[blocks] = [model.fill[block].value for block in blocks]
    return fills_kw


class _Program:
    def __init__(self, problem: Problem, at: Schedule, flows: list[PeriodFlow], kind: str, feasible: bool):
        self.problem, self.at, self.flows, self.kind, self.feasible = problem, at, flows, kind, feasible
        self.unit_value = problem.typical_price * problem.hours  # of the objective
        self.limit_rows: dict[tuple[int, Limit], Any] = {}
        self.solver = Highs()
        self.model = model = pyo.ConcreteModel()
        blocks, periods = range(len(problem.members)), range(problem.periods)
        places = range(problem.shape[0] * problem.shape[1])

        # (9)-(16): the blocks, and each site's change in real and reactive injection.
        model.fill = pyo.Var(blocks, bounds=lambda _, block: (0, problem.max_kw[block]))
        now_kvar = at.reactive_kvar.ravel()
        most_kvar = np.maximum(problem.range_kvar(at.fills_kw).ravel(), np.abs(now_kvar))
        model.dp = pyo.Var(places)
        model.dq = pyo.Var(
            np.flatnonzero(most_kvar).tolist(),
            bounds=lambda _, place: (-most_kvar[place] - now_kvar[place], most_kvar[place] - now_kvar[place]),
        )
        terms: list[list[Any]] = [[] for _ in places]
        for block in blocks:
            terms[problem.place[block]].append(int(problem.sign[block]) * model.fill[block])
        now_kw = problem.traded_kva(at).real.ravel().tolist()
        model.site = pyo.Constraint(places, rule=lambda m, k: pyo.quicksum(terms[k]) - m.dp[k] == now_kw[k])
        _add_units(model, problem, at, kind)

        # (7), with the losses. A feasible schedule's rounding is left out, so that it solves the program.
        model.breach = pyo.Var(periods, ("short", "spare", "limits"), bounds=(0, 0 if feasible else None))
        model.limits = pyo.ConstraintList()
        model.balance = pyo.Constraint(periods, rule=lambda _, period: self._balance(period))

        # (1), as a change from the schedule.
        costs = (problem.cost / problem.typical_price).tolist()
        cost = pyo.quicksum(costs[block] * model.fill[block] for block in blocks) - np.dot(costs, at.fills_kw)
        weight = _SHORTFALL_WEIGHT * max([1, *map(abs, costs)])
        model.cost = pyo.Objective(expr=cost + weight * pyo.quicksum(model.breach.values()))

    def add_limits(self, limits: Iterable[tuple[int, Limit]]) -> None:
        """(8) and (17). For pricing, only limits that bind are given, and they bind exactly."""
        for period, limit in limits:
            row = self.flows[period].row(limit)
            room = 0.0 if self.kind == "fixed" else max(-row.excess, 0.0 if self.feasible else -np.inf)
            change = self._change(period, row.by_p / row.size, row.by_q / row.size)
            self.limit_rows[period, limit] = self.model.limits.add(
                change - self.model.breach[period, "limits"] <= room / row.size
            )

    def solve(self, **options: float) -> Any:
        return _solve(self.solver, self.model, **options)

    def schedule(self) -> Schedule:
        model, problem = self.model, self.problem
        fills_kw = np.array([fill.value for fill in model.fill.values()]).clip(0, problem.max_kw)
        for unit, part in zip(problem.units, model.unit.values(), strict=True):
            runs = [part.runs[way, t].value > 0.5 for way, t in zip(unit.sign, unit.period, strict=True)]
            fills_kw[unit.blocks] *= runs
        reactive_kvar = self.at.reactive_kvar.copy()
        for place, change in model.dq.items():
            reactive_kvar.flat[place] += change.value or 0.0
        return Schedule(fills_kw, reactive_kvar)

    def _balance(self, period: int) -> Any:
        flow, breach = self.flows[period], self.model.breach
        by_p, by_q = flow.marginal_loss
        supplied = self._change(period, 1 - by_p, -by_q) + breach[period, "short"] - breach[period, "spare"]
        return supplied == (0.0 if self.feasible else -flow.surplus_kw)

    def _change(self, period: int, by_p: Floats, by_q: Floats) -> Any:
        sites, model = self.problem.sites, self.model
        return pyo.quicksum(
            slope * changes[place]
            for changes, slopes in ((model.dp, by_p), (model.dq, by_q))
            for place, slope in enumerate(slopes[sites].tolist(), period * len(sites))
            if abs(slope) > 1e-9 and place in changes
        )


def _add_units(model: Any, problem: Problem, at: Schedule, kind: str) -> None:
    model.unit = pyo.Block(range(len(problem.units)))
    for unit, part in zip(problem.units, model.unit.values(), strict=True):
        _add_unit(part, model.fill, unit, at.fills_kw, kind)


def _add_unit(part: Any, fill: Any, unit: Unit, now_kw: Floats, kind: str) -> None:
    """Bounds give way to the schedule's own rounding, so that it stays feasible."""
    periods = range(unit.periods)
    now_kwh, modes = unit.stored_kwh(now_kw), unit.modes(now_kw)
    lows, highs = np.minimum(unit.floor_kwh, now_kwh), np.maximum(unit.spec.capacity_kwh, now_kwh)
    part.stored = pyo.Var(periods, bounds=lambda _, t: (lows[t], highs[t]))  # (19)
    part.runs = pyo.Var(DIRECTIONS, periods, within=pyo.Binary if kind == "integer" else pyo.UnitInterval)
    part.starts = pyo.Var(DIRECTIONS, periods, within=pyo.UnitInterval)
    part.rules = rules = pyo.ConstraintList()
    power: dict[tuple[int, int], Any] = dict.fromkeys(part.runs, 0)
    for block, way, t in zip(unit.blocks.tolist(), unit.sign.tolist(), unit.period.tolist(), strict=True):
        power[way, t] = power[way, t] + fill[block]

    for t in periods:  # (18)
        before = part.stored[t - 1] if t else unit.spec.initial_kwh
        gained = sum(unit.gain_kwh(way) * power[way, t] for way in DIRECTIONS)
        rules.add(part.stored[t] == unit.retention * before + gained)
        if kind != "fixed":
            rules.add(sum(part.runs[way, t] for way in DIRECTIONS) <= 1)  # (31)

    for way in DIRECTIONS:
        running_kw, run = unit.power_kw(now_kw, way), unit.min_run(way)
        most_kw = np.maximum(unit.rated_kw(way), running_kw).tolist()
        least_kw = np.minimum(unit.min_kw(way), np.where(running_kw > 0, running_kw, np.inf)).tolist()
        for t in periods:
            runs = part.runs[way, t]
            if kind == "fixed" or not most_kw[t]:
                runs.setlb(int(modes[t] == way))
                runs.setub(runs.lb)
            if most_kw[t]:  # (21), (22)
                rules.add(power[way, t] <= most_kw[t] * runs)
                rules.add(power[way, t] >= least_kw[t] * runs)
            if kind != "fixed" and run > 1:
                # (23)-(35), in a tighter form with no counters: a unit runs if it started in the last
                # `run` periods, and does not start too late to finish.
                rules.add(part.starts[way, t] >= runs - (part.runs[way, t - 1] if t else 0))
                rules.add(sum(part.starts[way, s] for s in range(max(0, t - run + 1), t + 1)) <= runs)
                if t + run > unit.periods:
                    part.starts[way, t].setub(0)


def _solve(solver: Any, model: Any, **options: float) -> Any:
    results = solver.solve(model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options)
    ending = results.termination_condition
    if ending not in (TerminationCondition.convergenceCriteriaSatisfied, TerminationCondition.maxTimeLimit):
        raise MarketError(f"HiGHS could not solve the day-ahead program: it ended with {ending.name}")
    if results.solution_status is not SolutionStatus.noSolution:
        results.solution_loader.load_vars()
    return results
