"""From a choice of storage modes to a schedule that is optimal under AC power flow, in whole joules.

Each pass solves the power flow, adds the limits that it breaks, and takes a step on the new linear model.
"""

from contextlib import suppress

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Flags, Floats, Indices, total
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.day_ahead.model import DayProgram
from te_chain.markets.day_ahead.periods import OperatingPoint, PeriodFlow, linearise, watch_more
from te_chain.markets.day_ahead.prices import marginal_values
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.rounding import in_merit_order, to_whole_joules
from te_chain.markets.day_ahead.step import Guide, Step, take_step
from te_chain.markets.day_ahead.storage import CHARGE, DIRECTIONS, DISCHARGE, IDLE

# Whether reactive power is tied in each pass. The long phases are for what the short ones cut off.
_IS_TIED = tuple(tied for passes in (40, 40, 40, 120, 120) for tied in (True, False) for _ in range(passes))
_EITHER = 2  # a flexible unit's mode until it tries to go both ways
_MANY_BLOCKS = 4000
_FIRM_COST = 0.01  # of the typical price
_DUST_KW = 1e-4
_LAG_KVAR = 1e-4
_LEAST_DAMPING = 1e-4
_PRICE_PRECISION = 1e-6  # of the period's prices
_POWER_PRECISION = 1e-8  # of the typical power


def refine(problem: Problem, start: Schedule, near: list[PeriodFlow] | None = None) -> OperatingPoint:
    """The best schedule in the modes of `start`, or failing that the one that breaks the limits least."""
    is_held = np.zeros(len(problem.members), bool)
    for unit in problem.units:
        is_held[unit.blocks] = unit.is_flexible
    if is_held.sum() > _MANY_BLOCKS:
        with suppress(MarketError):
            if point := _refine_in_part(
                problem, OperatingPoint(start, linearise(problem, start, near), np.inf), is_held
            ):
                return point
    return _Refinement(problem, start, near, np.zeros_like(is_held)).run()


def _refine_in_part(problem: Problem, point: OperatingPoint, is_held: Flags) -> OperatingPoint | None:
    """Refines with most storage blocks held still, since a step's cost grows as the cube of the rest.

    The linear program is far cheaper. It says which blocks are firmly on a bound, and in the end that
    moving none of them would gain. Returns None if that leads to no feasible schedule.
    """
    while True:
        program = DayProgram(problem, point)
        for unit, runs in zip(problem.units, program.runs, strict=True):
            if not unit.is_flexible:
                is_running = unit.modes(point.schedule.fills_kw) == np.array(DIRECTIONS)[:, None]
                program.model.bound(runs, is_running, is_running)
        if program.solve() == np.inf:
            return None
        if point.breach_kw and not point.schedule.fills_kw.any():  # an idle start has nothing worth keeping
            point = OperatingPoint(
                program.schedule(), linearise(problem, program.schedule(), point.flows), np.inf
            )
        is_moved = np.abs(program.model.values[program.fills] - point.schedule.fills_kw) > _DUST_KW
        if not point.breach_kw and not (is_moved & is_held).any():
            return point
        is_held = is_held & ~is_moved & (np.abs(program.model.reduced_costs()[program.fills]) > _FIRM_COST)
        refinement = _Refinement(problem, point.schedule, point.flows, is_held)
        watch_more(refinement.watched, program.watched)
        if (point := refinement.run()).breach_kw:
            return None


class _Refinement:
    def __init__(
        self, problem: Problem, start: Schedule, near: list[PeriodFlow] | None, is_held: Flags
    ) -> None:
        self.problem, self.is_held = problem, is_held
        shape = (len(problem.units), problem.periods)
        self.hints: Indices = np.array([u.modes(start.fills_kw) for u in problem.units], np.intp).reshape(
            shape
        )
        self.modes = self.hints.copy()
        self.modes[[unit.is_flexible for unit in problem.units]] = _EITHER
        self.schedule = start
        self.flows = linearise(problem, start, near)
        self.watched: list[set[Limit]] = [set() for _ in self.flows]
        self.prices = np.full(problem.fixed_kva.shape, problem.typical_price)
        self.damping = np.full(problem.periods, _LEAST_DAMPING)
        self.last_move = np.zeros((problem.periods, 2 * len(problem.sites)))
        # A block's reactive power moves with it, but has no price. A rebate cancels what the step would
        # credit or charge for it, so that in the end each block answers to the price of energy alone.
        self.rebate, self.last_correction = np.zeros((2, len(problem.members)))
        self.is_tied = True
        self.rebate_rate = np.ones(problem.periods)

    def run(self) -> OperatingPoint:
        problem, stalls, last_breach_kw = self.problem, 0, np.inf
        for is_tied in _IS_TIED:
            # The rebate can swing between orders that nearly tie. Letting reactive power lag settles those.
            self.is_tied = is_tied
            self.rebate *= self.is_tied
            weights = self.prices.clip(0) * problem.typical_kw / problem.typical_price
            curvatures = list(map(PeriodFlow.curvature, self.flows, weights))
            step = self._step(curvatures, ~self.is_held, is_tied)
            if step is None:
                raise MarketError("the solver found no schedule for these storage modes")
            parts, reactive = marginal_values(self.flows, step.multipliers)
            before = self.schedule
            changed_modes = self._move(step.schedule)
            if step.breach_kw > 100 * _POWER_PRECISION * problem.typical_kw:
                stalls = stalls + 1 if step.breach_kw > 0.999 * last_breach_kw else 0
                last_breach_kw = step.breach_kw
                if stalls >= 3 and self.is_tied:
                    return OperatingPoint(self.schedule, self.flows, step.breach_kw)
                continue
            self.prices = parts.sum(axis=-1)
            sizes = np.abs(self.prices).max(axis=1).clip(problem.typical_price)
            error = self._adapt_damping(before, curvatures, sizes)
            if self.is_tied:
                error = max(error, self._adapt_rebate(reactive, sizes))
            else:
                lag_kvar = problem.at_sites(problem.range * (self.schedule.fills_kw - before.fills_kw))
                error = max(error, float(np.abs(lag_kvar).max()) / _LAG_KVAR * _PRICE_PRECISION)
            if error < _PRICE_PRECISION and not changed_modes and self._close(curvatures):
                return OperatingPoint(*to_whole_joules(problem, self.schedule, self.flows, self.prices), 0.0)
        raise MarketError(f"the schedule did not settle under AC power flow in {len(_IS_TIED)} passes")

    def _max_kw(self) -> Floats:
        max_kw = self.problem.max_kw.copy()
        for unit, modes in zip(self.problem.units, self.modes, strict=True):
            max_kw[unit.blocks] *= (modes[unit.period] == unit.sign) | (modes[unit.period] == _EITHER)
        return max_kw

    def _step(self, curvatures: list[Floats], is_free: Flags, is_tied: bool) -> Step | None:
        problem, flows = self.problem, self.flows
        cost = problem.cost + self.rebate
        guide = Guide(cost, self._max_kw(), is_free, is_tied, self.modes, curvatures, self.damping)
        watch_more(self.watched, (flow.close_limits() for flow in flows))
        while step := take_step(problem, self.schedule, flows, self.watched, guide):
            moves_kva = problem.traded_kva(step.schedule) - problem.traded_kva(self.schedule)
            if not watch_more(self.watched, map(PeriodFlow.broken_by, flows, moves_kva)):
                break
        return step

    def _close(self, curvatures: list[Floats]) -> bool:
        """Setting blocks exactly on their bounds leaves a small error, which the others now take up."""
        problem, fills_kw = self.problem, self.schedule.fills_kw
        if self._is_feasible():
            return True
        step = self._step(curvatures, (fills_kw > 0) & (fills_kw < problem.max_kw), True)
        if step is None or step.breach_kw > _POWER_PRECISION * problem.typical_kw:
            return False
        is_small = np.abs(step.schedule.fills_kw - fills_kw).max(initial=0) < 1e-4 * problem.typical_kw
        return bool(is_small and not self._move(step.schedule) and self._is_feasible())

    def _move(self, target: Schedule) -> bool:
        """Goes as far as the power flow has a solution, and says whether a unit's modes were narrowed."""
        problem, start, narrowed = self.problem, self.schedule, False
        for unit, modes, hints in zip(problem.units, self.modes, self.hints, strict=True):
            charge, discharge = (unit.power_kw(target.fills_kw, way) for way in DIRECTIONS)
            both = np.minimum(charge, discharge) * problem.j_per_kw >= 0.5
            net = np.where(discharge > charge, DISCHARGE, CHARGE)
            modes[both] = np.where(hints == IDLE, net, hints)[both]
            narrowed |= bool(both.any())
        max_kw = self._max_kw()
        for share in 0.5 ** np.arange(30):
            fills_kw = start.fills_kw + share * (target.fills_kw - start.fills_kw)
            fills_kw = in_merit_order(problem, fills_kw.clip(0, max_kw))
            reactive_kvar = start.reactive_kvar + share * (target.reactive_kvar - start.reactive_kvar)
            range_kvar = problem.range_kvar(fills_kw)
            self.schedule = Schedule(fills_kw, reactive_kvar.clip(-range_kvar, range_kvar))
            try:
                self.flows = linearise(problem, self.schedule, self.flows)
            except PowerFlowError:
                continue
            return narrowed
        raise PowerFlowError("the power flow has no solution: the voltage collapses")

    def _adapt_damping(self, before: Schedule, curvatures: list[Floats], sizes: Floats) -> float:
        """Damps a period that swings. Returns how far the step's own terms still bend the prices."""
        problem = self.problem
        moved = (problem.traded_kva(self.schedule) - problem.traded_kva(before)) / problem.typical_kw
        move = np.hstack([moved.real, moved.imag])
        bend = np.array([hessian @ row for hessian, row in zip(curvatures, move, strict=True)])
        bend = np.abs(bend + self.damping[:, None] * move).max(axis=1) * problem.typical_price / sizes
        along, last = (move * self.last_move).sum(axis=1), (self.last_move**2).sum(axis=1)
        swings = (along < -0.5 * last) & (np.abs(move).max(axis=1) > 10 * _POWER_PRECISION)
        self.damping = np.where(swings, self.damping * 8, np.where(along > 0.5 * last, 0.4, 1) * self.damping)
        self.damping, self.last_move = self.damping.clip(_LEAST_DAMPING, 1e4), move
        return float(bend.max())

    def _adapt_rebate(self, reactive_worth: Floats, sizes: Floats) -> float:
        problem = self.problem
        worth = reactive_worth[problem.period, problem.bus]
        correction = problem.range * np.abs(worth) - problem.demand * worth - self.rebate
        # Aitken's secant rule finds the rate at which each period's corrections die out.
        change = correction - self.last_correction
        along, size = (
            total(problem.period, change * part, problem.periods) for part in (self.last_correction, change)
        )
        is_settled = total(problem.period, self.last_correction**2, problem.periods) < (1e-8 * sizes) ** 2
        factor = np.where(along < 0, -along / size.clip(1e-300), 2).clip(0.25, 2)
        self.rebate_rate = np.where(is_settled, 1, (self.rebate_rate * factor).clip(0.05, 100))
        self.rebate = self.rebate + self.rebate_rate[problem.period] * correction
        self.last_correction = correction
        return float((np.abs(correction) / sizes[problem.period]).max(initial=0))

    def _is_feasible(self) -> bool:
        problem = self.problem
        rows = (flow.row(limit) for flow in self.flows for limit in flow.close_limits())
        errors_kw = [abs(flow.surplus_kw) for flow in self.flows] + [row.excess / row.size for row in rows]
        return max(errors_kw) <= _POWER_PRECISION * problem.typical_kw + 1e-7 and not any(
            unit.faults(_without_dust(problem, self.schedule.fills_kw)) for unit in problem.units
        )


def _without_dust(problem: Problem, fills_kw: Floats) -> Floats:
    return np.round(fills_kw * problem.j_per_kw) / problem.j_per_kw
