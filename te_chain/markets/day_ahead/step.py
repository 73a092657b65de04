"""One step toward the AC optimum with the storage modes fixed: a quadratic program, for Clarabel.

Its variables are changes, in shares of the typical power: blocks, generators' reactive power, the sites'
real and reactive injections, and stored energy. Its costs are in shares of the typical price.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Flags, Floats, Indices
from te_chain.markets.day_ahead.periods import PeriodFlow
from te_chain.markets.day_ahead.prices import Multipliers
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.rows import Rows
from te_chain.markets.day_ahead.storage import DIRECTIONS

_LONGEST_STEP = 20.0
_CLEAR_COST = 1e-5
_DUST_KW = 1e-8
_BREACH_WEIGHT = 100.0  # times the highest limit price


@dataclass(frozen=True, eq=False)
class Step:
    schedule: Schedule
    multipliers: Multipliers
    breach_kw: float  # by how much the linear model's limits and balances had to give


@dataclass(frozen=True, eq=False)
class Guide:
    """What steers a step, besides the network."""

    cost: Floats  # of each block
    max_kw: Floats  # of each block, in these modes
    is_free: Flags  # whether each block may move
    is_tied: bool  # whether reactive demand and ranges move with their blocks, or follow a step behind
    modes: Indices  # by unit and period
    curvatures: Sequence[Floats]  # of each period
    damping: Floats  # of each period


def take_step(
    problem: Problem, at: Schedule, flows: list[PeriodFlow], watched: list[set[Limit]], guide: Guide
) -> Step | None:
    """None if the storage cannot follow these modes. Limits give way only if they cannot be met."""
    return _StepProgram(problem, at, flows, watched, guide, False).solve() or (
        _StepProgram(problem, at, flows, watched, guide, True).solve()
    )


class _StepProgram:
    def __init__(
        self,
        problem: Problem,
        at: Schedule,
        flows: list[PeriodFlow],
        watched: list[set[Limit]],
        guide: Guide,
        elastic: bool,
    ) -> None:
        self.problem, self.at, self.flows, self.guide = problem, at, flows, guide
        self.scale_kw, self.width = problem.typical_kw, 0
        self.equal, self.below = Rows(), Rows()
        self.blocks = np.flatnonzero(guide.is_free & (guide.max_kw > 0))
        self.ports = np.flatnonzero(problem.range_kvar(guide.max_kw))
        self.column = np.full(len(problem.members), -1)
        self.column[self.blocks] = self._columns(len(self.blocks))
        self.reactive = self._columns(len(self.ports))
        # By period: every site's real injection, then every site's reactive one.
        # One that cannot change gets no variable, which keeps the Hessian's dense blocks small.
        varies = np.zeros((2, at.reactive_kvar.size), bool)
        varies[0, problem.place[self.blocks]] = varies[1, self.ports] = True
        varies[1, problem.place[self.blocks[problem.demand[self.blocks] > 0]]] = True
        self.varies = np.hstack(list(varies.reshape(2, *problem.shape)))
        self.injection = np.full(self.varies.shape, -1)
        self.injection[self.varies] = self._columns(int(varies.sum()))
        self.limits = [(period, limit) for period, limits in enumerate(watched) for limit in sorted(limits)]
        self._add_blocks()
        self._add_storage()
        self._add_network(elastic)

    def solve(self) -> Step | None:
        problem, guide = self.problem, self.guide
        costs = np.zeros(self.width)
        costs[self.column[self.blocks]] = guide.cost[self.blocks] / problem.typical_price
        costs[self.breach] = _BREACH_WEIGHT * np.abs(costs).max(initial=1)
        hessian = Rows()
        hessian.count = self.width
        damped = np.concatenate([self.column[self.blocks], self.reactive])
        periods = np.concatenate([problem.period[self.blocks], self.ports // problem.shape[1]])
        hessian.put(damped, damped, guide.damping[periods])
        for columns, curvature in zip(self.injection, guide.curvatures, strict=True):
            hessian.put(columns[:, None], columns, np.triu(curvature))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.direct_solve_method = "qdldl"  # on large days Clarabel would choose one that is slower here
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(hessian.matrix(self.width)),
            costs,
            sparse.csc_matrix(sparse.vstack([self.equal.matrix(self.width), self.below.matrix(self.width)])),
            np.concatenate(self.equal.sides + self.below.sides),
            [clarabel.ZeroConeT(self.equal.count), clarabel.NonnegativeConeT(self.below.count)],
            settings,
        ).solve()
        if str(solution.status) not in ("Solved", "AlmostSolved"):
            return None
        return self._read(np.array(solution.x), np.array(solution.z), np.array(solution.s))

    def _read(self, changes: Floats, duals: Floats, slacks: Floats) -> Step:
        problem, blocks, first = self.problem, self.blocks, self.equal.count
        fills_kw = np.minimum(self.at.fills_kw, self.guide.max_kw)
        moved = changes[self.column[blocks]]
        # An interior-point solver stops just short of a bound. There its reduced cost exceeds its slack.
        # A block of a few joules is all within the solver's noise, so a clear reduced cost alone decides.
        reduced = duals[first + self.uppers] - duals[first + self.lowers]
        for rows, sides, way in ((self.uppers, self.rises, 1), (self.lowers, self.falls, -1)):
            slack, push = slacks[first + rows], way * reduced
            is_on = (push > slack) & ((slack < self.spans / 1e3) | (push > _CLEAR_COST))
            moved = np.where(is_on, way * sides, moved)
        fills_kw[blocks] = self.at.fills_kw[blocks] + moved * self.scale_kw
        fills_kw = np.where(fills_kw > self.guide.max_kw - _DUST_KW, self.guide.max_kw, fills_kw)
        fills_kw[fills_kw < _DUST_KW] = 0
        reactive_kvar = self.at.reactive_kvar.copy()
        reactive_kvar.flat[self.ports] += changes[self.reactive] * self.scale_kw
        worths = duals[first + self.limit_rows] * problem.typical_price / self.sizes
        return Step(
            Schedule(fills_kw, reactive_kvar),
            Multipliers(
                -duals[self.balances] * problem.typical_price, dict(zip(self.limits, worths, strict=True))
            ),
            float(changes[self.breach].sum()) * self.scale_kw,
        )

    def _columns(self, count: int) -> Indices:
        self.width += count
        return np.arange(self.width - count, self.width)

    def _add_blocks(self) -> None:
        problem, at, blocks, equal, below = self.problem, self.at, self.blocks, self.equal, self.below
        columns, places = self.column[blocks], problem.place[blocks]
        self.rises = np.minimum((self.guide.max_kw - at.fills_kw)[blocks] / self.scale_kw, _LONGEST_STEP)
        self.falls = np.minimum(at.fills_kw[blocks] / self.scale_kw, _LONGEST_STEP)
        self.spans = self.rises + self.falls
        self.uppers, self.lowers = below.add(self.rises), below.add(self.falls)
        below.put(self.uppers, columns, 1)
        below.put(self.lowers, columns, -1)

        sums = np.full(self.varies.shape, -1)
        sums[self.varies] = equal.add(np.zeros(self.varies.sum()))
        equal.put(sums, self.injection, -1)
        real, reactive = (half.ravel() for half in np.hsplit(sums, 2))
        equal.put(real[places], columns, problem.sign[blocks])
        equal.put(reactive[places], columns, -problem.demand[blocks] * self.guide.is_tied)
        equal.put(reactive[self.ports], self.reactive, 1)
        ranged = blocks[problem.range[blocks] > 0]
        for way in (1, -1):
            room_kvar = problem.range_kvar(at.fills_kw) - way * at.reactive_kvar
            rows = below.add(room_kvar.ravel()[self.ports] / self.scale_kw)
            below.put(rows, self.reactive, way)
            range_rows = rows[np.searchsorted(self.ports, problem.place[ranged])]
            below.put(range_rows, self.column[ranged], -problem.range[ranged] * self.guide.is_tied)

    def _add_storage(self) -> None:
        fills_kw, equal, below = self.at.fills_kw, self.equal, self.below
        for unit, modes in zip(self.problem.units, self.guide.modes, strict=True):
            columns = self.column[unit.blocks]
            if (columns < 0).all():
                continue
            stored, now_kwh = self._columns(unit.periods), unit.stored_kwh(fills_kw)
            below.put(below.add((unit.spec.capacity_kwh - now_kwh) / self.scale_kw), stored, 1)
            below.put(below.add((now_kwh - unit.floor_kwh) / self.scale_kw), stored, -1)
            chain = equal.add(np.zeros(unit.periods))
            equal.put(chain, stored, -1)
            equal.put(chain[1:], stored[:-1], unit.retention)
            for way in DIRECTIONS:
                moving = (unit.sign == way) & (columns >= 0)
                equal.put(chain[unit.period[moving]], columns[moving], unit.gain_kwh(way))
                if unit.min_kw(way):
                    running = np.flatnonzero(modes == way)
                    rows = below.add(
                        (unit.power_kw(fills_kw, way)[running] - unit.min_kw(way)) / self.scale_kw
                    )
                    below.put(rows[np.searchsorted(running, unit.period[moving])], columns[moving], -1)

    def _add_network(self, elastic: bool) -> None:
        sites, equal, below = self.problem.sites, self.equal, self.below
        self.balances = equal.add([-flow.surplus_kw / self.scale_kw for flow in self.flows])
        slopes = [
            np.concatenate([1 - f.marginal_loss[0][sites], -f.marginal_loss[1][sites]]) for f in self.flows
        ]
        equal.put(self.balances[:, None], self.injection, np.array(slopes))

        rows = [self.flows[period].row(limit) for period, limit in self.limits]
        self.sizes = np.array([row.size for row in rows])
        # What no step can change gets the benefit of the power flow's rounding.
        excess = np.array([row.excess for row in rows]) / self.sizes / self.scale_kw
        self.limit_rows = below.add(np.minimum(1e-10 - excess, 100 * _LONGEST_STEP))
        for index, (period, _), row, size in zip(self.limit_rows, self.limits, rows, self.sizes, strict=True):
            below.put(
                index, self.injection[period], np.concatenate([row.by_p[sites], row.by_q[sites]]) / size
            )

        self.breach = self._columns((2 * len(self.flows) + len(rows)) * elastic)
        if elastic:
            short, spare, over = np.split(self.breach, [len(self.flows), 2 * len(self.flows)])
            below.put(below.add(np.zeros(len(self.breach))), self.breach, -1)
            equal.put(self.balances, short, 1)
            equal.put(self.balances, spare, -1)
            below.put(self.limit_rows, over, -1)
