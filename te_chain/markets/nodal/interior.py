"""A primal-dual interior point method for one period's AC optimal power flow.

    minimise    cost . x + penalty * sum(excess)
    subject to  balances(v) = fixed + the blocks' x at each bus,  low <= x <= high
                limits(v) + slack - excess = 0,  slack >= 0,  excess >= 0

Blocks, slacks and voltage limits leave the Newton system by substitution, so it has the size of the network
whatever the size of the book. Every bound is a pair of a gap and its dual, and their product is driven to
`barrier * weight`. A block's weight is its size, so splitting an order does not change the path.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from te_chain.grid.linear import Floats, Indices, total
from te_chain.markets.nodal.models import AnyModel

# So small that each gap or its dual is below the resolution of a published result.
FINAL_BARRIER = 1e-14
# Proximal terms. They make ties and repeated limits solvable, and do not move the solution.
_BLOCK_DAMPING = 1e-10
_LIMIT_DAMPING = 1e-14
_LONGEST_STEP_PU = 0.15


@dataclass(frozen=True, eq=False)
class Problem:
    """Power is in units of `unit_pu`, and prices are of the order of one."""

    unit_pu: float
    fixed: Floats  # for each balance
    place: Indices  # each block's balance
    cost: Floats
    low: Floats
    high: Floats
    start: Floats
    start_price: float
    penalty: float


class Pace(NamedTuple):
    """How boldly to follow the path."""

    first_barrier: float
    least_centring: float
    corrects: bool
    skew: float  # uneven weights tip twin blocks off the saddle between them
    iterations: int


class _Step(NamedTuple):
    unknowns: Floats
    prices: Floats
    x: Floats
    gaps: Floats
    duals: Floats


class Search:
    """The iterate. Its gaps are those above `low`, those below `high`, the slacks and the excesses."""

    def __init__(self, model: AnyModel, problem: Problem, pace: Pace) -> None:
        self.model, self.problem, self.pace = model, problem, pace
        blocks, limits = len(problem.cost), model.limit_count
        self.lower, self.upper = slice(0, blocks), slice(blocks, 2 * blocks)
        self.slack, self.excess = slice(2 * blocks, 2 * blocks + limits), slice(2 * blocks + limits, None)
        self.iterations = 0
        # Each model keeps the voltages, and its constraints at them, in its own form.
        self.voltages: Any = model.start
        self._point: Any = self._constraints()

        self.sizes = np.minimum(problem.high - problem.low, 1.0)
        self.x = np.clip(problem.start, problem.low + 0.2 * self.sizes, problem.high - 0.2 * self.sizes)
        weights = self.sizes * (1 + pace.skew * np.sin(np.arange(blocks)))
        # All the limits together weigh as much as a few blocks, so a large network takes no more steps.
        self._weights = np.concatenate([weights, weights, np.full(2 * limits, 3 / (limits + 3))])
        products = pace.first_barrier * self._weights
        slack = np.maximum(-self._point.limits, 0.05)
        multipliers = np.minimum(products[self.slack] / slack, problem.penalty / 2)
        excess = products[self.excess] / (problem.penalty - multipliers)
        self.gaps = np.concatenate([self.x - problem.low, problem.high - self.x, slack, excess])
        self.duals: Floats = products / self.gaps
        self.duals[self.slack] = multipliers
        self.prices = problem.start_price * model.flat_prices
        margin = problem.cost - problem.start_price
        for side, sign in ((self.lower, 1), (self.upper, -1)):
            self.duals[side] += np.maximum(sign * margin, 0)
        # A block priced far from the rest starts near its bound, or it alone would set the barrier.
        self._recentre(pace.first_barrier)
        self._noise = model.noise_pu / problem.unit_pu
        # Some limits bind together, and rounding must not decide how they share their price.
        self._limit_damping = np.full(limits, _LIMIT_DAMPING)
        self._limit_noise = max(100 * self._noise.max(), model.twin_tolerance)
        self._limit_damping[model.twin_limits] += self._limit_noise
        self._convexity = 0.0
        self._moved = np.inf
        self._damping = _BLOCK_DAMPING

    @property
    def multipliers(self) -> Floats:
        return self.duals[self.slack]

    def run(self) -> bool:
        """Whether it converged."""
        with np.errstate(all="ignore"):
            try:
                return any(self._iterate() for _ in range(self.pace.iterations))
            except np.linalg.LinAlgError:
                return False

    def _recentre(self, barrier: float) -> None:
        problem = self.problem
        nearest = 5 * barrier * self.sizes
        above = np.minimum(self.gaps[self.lower], nearest / self.duals[self.lower])
        below = np.minimum(self.gaps[self.upper], nearest / self.duals[self.upper])
        self.gaps[self.lower], self.gaps[self.upper] = above, below
        rises = self.duals[self.upper] > self.duals[self.lower]
        width = problem.high - problem.low
        self.x = np.where(rises, problem.high - below, problem.low + above)
        self.gaps[self.lower] = np.where(rises, width - below, above)
        self.gaps[self.upper] = np.where(rises, below, width - above)

    def _iterate(self) -> bool:
        model, problem, point = self.model, self.problem, self._point
        gaps, duals, unit = self.gaps, self.duals, problem.unit_pu
        self._by_unknowns = model.gradient(point, self.prices / unit, self.multipliers)
        self._by_balances = (
            point.balances / unit - problem.fixed - total(problem.place, self.x, model.size + 1)
        )
        self._by_blocks = problem.cost - self.prices[problem.place] - duals[self.lower] + duals[self.upper]
        self._by_limits = point.limits + gaps[self.slack] - gaps[self.excess]
        barrier = float(gaps @ duals / self._weights.sum())
        if not np.isfinite(barrier):
            raise np.linalg.LinAlgError
        if barrier < 10 * FINAL_BARRIER:
            if self._is_solved():
                return True
            # Where many dispatches are equally good, this stops the drift among them.
            self._damping = min(10 * self._damping, 1e-3)

        self.iterations += 1
        self._ratios = duals / gaps
        hessian = model.hessian(point, self.prices / unit, self.multipliers)
        self._convexity = self._convexity / 10 if self._convexity > 1e-7 else 0.0
        while True:
            self._factor(hessian)
            step = self._direction(-duals)
            if self._convexity > 10 or self._is_convex(hessian, step):
                break
            self._convexity = max(10 * self._convexity, 1e-3)

        primal, dual = _reach(gaps, step.gaps), _reach(duals, step.duals)
        predicted = (gaps + primal * step.gaps) @ (duals + dual * step.duals) / self._weights.sum()
        centring = min(max((predicted / barrier) ** 2, self.pace.least_centring), 0.9)
        centres = max(centring * barrier, FINAL_BARRIER) * self._weights
        if self.pace.corrects:
            step = self._corrected(centres, centres - primal * dual * step.gaps * step.duals)
        else:
            step = self._direction(centres / gaps - duals)
        self._advance(step, barrier)
        return False

    def _corrected(self, centres: Floats, targets: Floats) -> _Step:
        """Mehrotra's step, then Gondzio's corrections for the few pairs that cut it short."""
        gaps, duals = self.gaps, self.duals
        step = self._direction(targets / gaps - duals)
        for _ in range(2):
            primal, dual = _reach(gaps, step.gaps), _reach(duals, step.duals)
            if min(primal, dual) > 0.7:
                break
            products = (gaps + min(1, primal + 0.3) * step.gaps) * (duals + min(1, dual + 0.3) * step.duals)
            wanted = np.clip(products, centres / 10, 10 * centres)
            targets = targets + np.maximum(wanted - products, -10 * centres)
            longer = self._direction(targets / gaps - duals)
            if _reach(gaps, longer.gaps) * _reach(duals, longer.duals) < 1.02 * primal * dual:
                break
            step = longer
        return step

    def _is_solved(self) -> bool:
        scale = max(1.0, np.abs(self.prices).max())
        noise = self._noise.max()
        return bool(
            (np.abs(self._by_balances) <= 1e-11 + self._noise).all()
            and np.abs(self._by_limits).max(initial=0) <= 1e-9 + self._limit_noise
            and (np.abs(self._by_blocks) <= 1e-9 * np.maximum(np.abs(self.problem.cost), scale)).all()
            and (self._moved < 1e-9 or np.abs(self._by_unknowns).max(initial=0) <= (1e-8 + noise) * scale)
        )

    def _factor(self, hessian: Floats) -> None:
        model, point, ratios = self.model, self._point, self._ratios
        count = len(model.free_buses)
        self._block_give = 1 / (ratios[self.lower] + ratios[self.upper] + self._damping + self._convexity)
        self._limit_give = 1 / ratios[self.slack] + 1 / ratios[self.excess] + self._limit_damping
        diagonal = np.concatenate(
            [
                np.zeros(model.size - count),
                1 / self._limit_give[:count] + 1 / self._limit_give[count : 2 * count],
                -total(self.problem.place, self._block_give, model.size + 1),
                -self._limit_give[2 * count :],
            ]
        )
        jacobian = np.concatenate([point.jacobian / self.problem.unit_pu, point.line_jacobian])
        self._factors = model.pattern.refactor(np.concatenate([hessian, jacobian, jacobian, diagonal]))

    def _direction(self, pull: Floats) -> _Step:
        """The Newton step in which each dual changes by `pull` less its ratio times its gap's change."""
        model, place, ratios = self.model, self.problem.place, self._ratios
        size, count = model.size, len(model.free_buses)
        for_blocks = pull[self.lower] - pull[self.upper] - self._by_blocks
        for_limits = pull[self.excess] / ratios[self.excess] - pull[self.slack] / ratios[self.slack]
        for_limits -= self._by_limits
        for_voltages = for_limits[: 2 * count] / self._limit_give[: 2 * count]
        for_balances = total(place, self._block_give * for_blocks, size + 1) - self._by_balances
        right = np.concatenate([-self._by_unknowns, for_balances, for_limits[2 * count :]])
        right[size - count : size] += for_voltages[:count] - for_voltages[count:]
        solved = self._factors.solve(right)

        magnitudes, prices = solved[size - count : size], solved[size : 2 * size + 1]
        x = self._block_give * (prices[place] + for_blocks)
        voltages = np.concatenate([magnitudes, -magnitudes]) / self._limit_give[: 2 * count] - for_voltages
        multipliers = np.concatenate([voltages, solved[2 * size + 1 :]])
        slack = (pull[self.slack] - multipliers) / ratios[self.slack]
        excess = (pull[self.excess] + multipliers) / ratios[self.excess]
        gaps = np.concatenate([x, -x, slack, excess])
        return _Step(solved[:size], prices, x, gaps, pull - ratios * gaps)

    def _is_convex(self, hessian: Floats, step: _Step) -> bool:
        """Negative prices reward losses. A step along negative curvature would head for a saddle."""
        model = self.model
        # Near a minimum the system has one negative eigenvalue for each constraint that it holds.
        # Counting them is slow, so a bold search does it only once it is struggling.
        in_doubt = not self.pace.corrects or (
            self.iterations > 10 and self.prices[model.real_place].min() < 0
        )
        if in_doubt and self._factors.has_negative_determinant() != (model.system_size - model.size) % 2:
            return False
        curvature = model.curvature(hessian, step.unknowns)
        if curvature >= 0:
            return True
        damping = (self._convexity + self._damping) * (step.x @ step.x)
        return bool(curvature + self._ratios @ step.gaps**2 + damping >= -1e-20)

    def _advance(self, step: _Step, barrier: float) -> None:
        fraction = 1 - min(0.01, max(barrier, 1e-4))
        primal = min(1.0, fraction * _reach(self.gaps, step.gaps, 2.0))
        dual = min(1.0, fraction * _reach(self.duals, step.duals, 2.0))
        self._moved = self.model.voltage_change_pu(step.unknowns)
        primal = min(primal, _LONGEST_STEP_PU / max(self._moved, 1e-300))
        self.x = self.x + primal * step.x
        self.gaps = self.gaps + primal * step.gaps
        self.prices = self.prices + dual * step.prices
        self.duals = self.duals + dual * step.duals
        self.voltages = self.model.advanced(self.voltages, primal * step.unknowns)
        self._point = self._constraints()

    def _constraints(self) -> Any:
        return self.model.at(self.voltages)


def _reach(values: Floats, changes: Floats, most: float = 1.0) -> float:
    """How far along `changes` the values stay positive."""
    return 1 / max(1 / most, -float((changes / values).min()))
