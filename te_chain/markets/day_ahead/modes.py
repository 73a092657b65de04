"""Chooses when each unit charges and discharges, in the network linearised at one schedule.

Three stages follow one another, and each runs only if those before it left the gap too wide: the linear
relaxation, which gives a bound; a dive, which rounds it to a schedule; and HiGHS's branch and cut, first near
the relaxation and then over all binaries.
"""

from dataclasses import dataclass

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.linear import Floats
from te_chain.markets.day_ahead.highs import Budget
from te_chain.markets.day_ahead.model import DayProgram
from te_chain.markets.day_ahead.periods import OperatingPoint
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.storage import DIRECTIONS

_WHOLE = 1e-6
_CUTOFF_SHARE = 0.999  # of the goal's bound, so that rounding cannot leave the gap just above it
_CHECK_EVERY = 10  # steps of a dive, between looks for newly broken limits
_SLIGHT = 2e-3  # of the widest gap: a rounding that costs less is not compared with its opposite


@dataclass(frozen=True)
class Goal:
    """When a search may end short of the round's target gap. Amounts are in the market's currency."""

    bound: float = 0.0  # once no schedule can gain more than this
    slack: float = 0.0  # or once no schedule can beat the one found by more than this
    gain: float = np.inf  # or once the one found gains this much, which is worth refining first
    after_s: float = 0.0  # but not before the budget has spent this much
    enough_s: float = np.inf  # after this much, any schedule will do


@dataclass(frozen=True)
class ModeChoice:
    """What the search found. Gains are in welfare over the given schedule, in the linear model."""

    schedule: Schedule | None
    gain: float
    bound: float  # no schedule gains more
    is_cut_short: bool  # the search ended before the bound came within the target gap of the gain
    is_infeasible: bool = False  # no choice of modes keeps the limits


def propose(
    problem: Problem, at: OperatingPoint, budget: Budget, goal: Goal, *, tied: bool = False
) -> ModeChoice:
    """Searches all storage schedules, on half of what is left of the budget: a later search needs some."""
    return _Search(problem, at, budget, goal, tied).run()


class _Search:
    """Costs are the program's, so lower is better."""

    def __init__(self, problem: Problem, at: OperatingPoint, budget: Budget, goal: Goal, tied: bool) -> None:
        self.problem, self.at, self.budget, self.goal = problem, at, budget, goal
        self.last_s = (budget.spent_s + budget.limit_s) / 2
        self.program = DayProgram(problem, at, budget, tied=tied)
        self.model, self.runs = self.program.model, self.program.runs
        self.unit_value = problem.typical_price * problem.hours  # of a cost
        self.precision = problem.target_gap(at.schedule) / self.unit_value
        self.slight = _SLIGHT * problem.allowed_gap(at.schedule) / self.unit_value
        # The best that is known, which at first is the given schedule if that is feasible.
        self.cost = np.inf if at.breach_kw else self.program.cost_at_point
        self.schedule: Schedule | None = None

    def run(self) -> ModeChoice:
        floor = self.program.solve()
        if floor == np.inf:
            return self._infeasible()
        if not self.problem.units:
            self._keep(floor)
        elif not self._may_end(self.cost, floor):
            shares = self.model.values[self.runs]
            self._keep(self._dive(floor))
            if not self._may_end(self.cost, floor):
                self._branch_near(shares)
        while not self._may_end(self.cost, floor):
            rows = len(self.program.limit_rows)
            if (floor := max(floor, self._branch_all())) == np.inf:
                return self._infeasible()
            if len(self.program.limit_rows) == rows:  # only new limits call for another run
                break
        is_solved = self._is_solved(self.cost, floor)
        gain, bound = (self._gain(cost) for cost in (self.cost, floor))
        return ModeChoice(self.schedule, gain, bound, not is_solved)

    def _infeasible(self) -> ModeChoice:
        if not self.at.breach_kw:
            raise MarketError("HiGHS finds the day-ahead program infeasible at its own schedule")
        return ModeChoice(None, 0.0, 0.0, is_cut_short=False, is_infeasible=True)

    def _gain(self, cost: float) -> float:
        return max(0.0, (self.program.cost_at_point - cost) * self.unit_value)

    def _is_solved(self, cost: float, floor: float) -> bool:
        return bool(cost - floor <= self.precision + _WHOLE)

    def _may_end(self, cost: float, floor: float) -> bool:
        goal, spent_s = self.goal, self.budget.spent_s
        if (
            spent_s >= self.last_s
            or self._is_solved(cost, floor)
            or (cost < np.inf and spent_s >= goal.enough_s)
        ):
            return True
        if spent_s < goal.after_s:
            return False
        if (cost - floor) * self.unit_value <= goal.slack:
            return True
        return not self.at.breach_kw and (self._gain(floor) <= goal.bound or self._gain(cost) > goal.gain)

    def _branch_near(self, shares: Floats) -> None:
        """Branches only where the relaxation left a unit undecided, which is quick but gives no bound."""
        is_decided = (np.abs(shares - shares.round()) <= _WHOLE).all(axis=1, keepdims=True).repeat(2, axis=1)
        self.model.bound(self.runs[is_decided], shares[is_decided].round(), shares[is_decided].round())
        self._branch(np.inf, None)
        self._free_binaries()

    def _branch_all(self) -> float:
        cutoff = np.inf
        if not self.at.breach_kw and self.budget.spent_s >= self.goal.after_s:
            # Showing that nothing gains more than the goal is quicker than finding the best gain.
            cutoff = self.program.cost_at_point - _CUTOFF_SHARE * self.goal.bound / self.unit_value
        return self._branch(cutoff, self._start() if self.cost < cutoff else None)

    def _branch(self, cutoff: float, start: Floats | None) -> float:
        """Runs branch and cut once, keeps what it finds, and returns its bound."""
        model, runs = self.model, self.runs.ravel()
        cost, bound = model.branch(runs, start, self.precision, cutoff, self._stops)
        if cost < self.cost and self.program.watch_broken():
            # Its modes may still be good, once the limits that it broke are in the program.
            model.bound(runs, model.values[runs].round(), model.values[runs].round())
            cost = self.program.solve()
            self._free_binaries()
        self._keep(cost)
        return bound

    def _free_binaries(self) -> None:
        may_run = [[unit.rated_kw(way) > 0 for way in DIRECTIONS] for unit in self.problem.units]
        self.model.bound(self.runs, 0, np.array(may_run))

    def _stops(self, cost: float, floor: float) -> bool:
        return self._may_end(min(cost, self.cost), floor)

    def _keep(self, cost: float) -> None:
        if cost < self.cost:
            self.cost, self.schedule = cost, self.program.schedule()

    def _running(self, fills_kw: Floats) -> Floats:
        """Returns the kW by unit, direction and period."""
        return np.array([[unit.power_kw(fills_kw, way) for way in DIRECTIONS] for unit in self.problem.units])

    def _start(self) -> Floats | None:
        """Returns the binaries of the best schedule that is known."""
        return (self._running((self.schedule or self.at.schedule).fills_kw).ravel() > 0).astype(float)

    def _dive(self, cost: float) -> float:
        """Fixes binaries until the relaxation keeps every unit's rules. Returns its cost, or infinity."""
        model, runs = self.model, self.runs
        is_flexible = np.array([unit.is_flexible for unit in self.problem.units])[:, None, None]
        choices: list[list[tuple[int, int]]] = [[] for _ in runs]  # by unit: each binary, and its other value
        steps = 0
        while cost < np.inf:
            # A flexible unit's only rule is to go one way at a time, so it simply drops the lesser way.
            power_kw = self._running(model.values[self.program.fills])
            is_lesser = (power_kw.argmin(axis=1)[:, None] == np.arange(2)[:, None]) & (power_kw > _WHOLE)
            shares = model.values[runs]
            shares = np.where((shares < 1 - _WHOLE) & ~is_flexible, shares, 0)
            is_whole = shares.max() <= _WHOLE and not (is_lesser & is_flexible).any()
            steps += 1
            if (is_whole or steps % _CHECK_EVERY == 0) and self.program.watch_broken():
                cost = model.solve()
            elif is_whole:
                break
            elif self.budget.spent_s >= self.last_s:
                cost = np.inf
            elif shares.max() > _WHOLE:
                unit = int(shares.argmax()) // runs[0].size
                cost = self._round(int(runs.flat[shares.argmax()]), cost, choices[unit])
            else:
                model.bound(runs[is_lesser & is_flexible], 0, 0)
                cost = model.solve()
        self._free_binaries()
        return cost

    def _round(self, binary: int, before: float, choices: list[tuple[int, int]]) -> float:
        """Fixes a binary at its cheaper value. If neither is feasible, undoes its unit's earlier choices."""
        up = self._fix(binary, 1)
        if up <= before + self.slight:
            choices.append((binary, 0))
            return up
        down = self._fix(binary, 0)
        if min(up, down) < np.inf:
            choices.append((binary, int(down <= up)))
            return down if down <= up else self._fix(binary, 1)
        self.model.bound(binary, 0, 1)
        while choices:
            earlier, other = choices.pop()
            if other >= 0 and (cost := self._fix(earlier, other)) < np.inf:
                choices.append((earlier, -1))  # both of its values have been tried
                return cost
            self.model.bound(earlier, 0, 1)
        return np.inf

    def _fix(self, binary: int, value: int) -> float:
        self.model.bound(binary, value, value)
        return self.model.solve()
