"""Each period's AC power flow under a schedule, and the limits that a program must hold there."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_chain.grid.constraints import Limit, Linearisation
from te_chain.grid.linear import Complexes, Floats
from te_chain.grid.powerflow import State
from te_chain.markets.day_ahead.problem import Problem, Schedule

_MOST_NEW_LIMITS = 8  # of a kind at once; the rest are often cured with them


class PeriodFlow(Linearisation):
    """One period's network, linearised. In a period that is not live, nothing flows and no limit binds."""

    def __init__(self, problem: Problem, period: int, injection_kva: Complexes, start: State | None) -> None:
        self.problem, self.grid = problem, problem.flow.admittance
        self.is_live = bool(problem.is_live[period])
        idle = State(self.grid, self.grid.flat_voltage_pu)
        state = problem.flow.solve(injection_kva, start) if self.is_live else idle
        super().__init__(problem.flow, problem.limits, state)
        self.losses_kw = state.losses_kw if self.is_live else 0.0
        self.surplus_kw = float(injection_kva.real.sum()) - self.losses_kw

    @cached_property
    def marginal_loss(self) -> tuple[Floats, Floats]:
        """The change in losses for a kW and for a kvar injected at each bus."""
        none = np.zeros(self.grid.bus_count)
        return self.losses() if self.is_live else (none, none)

    def binds(self, limit: Limit) -> bool:
        slack = 1e-5 if limit.kind == "voltage" else 1e-4 * self.grid.limit_kva[limit.place] + 1e-3
        return self.is_live and bool(self.row(limit).excess >= -slack)

    def binding(self) -> list[Limit]:
        return [limit for limit in sorted(self.near(2e-3)) if self.binds(limit)]

    def close_limits(self, margin: float = 1e-3) -> set[Limit]:
        """Returns the limits that are broken, or nearly."""
        return self.near(margin, _MOST_NEW_LIMITS) if self.is_live else set()

    def broken_by(self, step_kva: Complexes) -> set[Limit]:
        """Returns the limits that the linear model breaks after this change in the sites' injections."""
        by_bus = np.zeros(self.grid.bus_count, complex)
        by_bus[self.problem.sites] = step_kva
        return self.near(-1e-7, _MOST_NEW_LIMITS, by_bus) if self.is_live else set()

    def curvature(self, weights: Floats) -> Floats:
        """Approximate second derivatives of the losses, valued at each bus's weight, by the sites' P and Q.

        A branch loses r (P^2 + Q^2) / V^2. This only steers the steps, and has no part in where they end.
        """
        sites, grid, network = self.problem.sites, self.grid, self.problem.network
        if not self.is_live or not grid.branch_count:
            return np.zeros((2 * len(sites),) * 2)
        ends = np.arange(grid.branch_count)
        near, far = grid.near[ends], grid.far[ends]
        resistance = np.array([max(branch.r_pu, 0) for branch in network.branches]) / network.base_kva
        weight = resistance * (weights[near] + weights[far]) / self.state.vm_pu[far] ** 2
        slopes = [
            np.hstack([gradient.by_p[:, sites], gradient.by_q[:, sites]])
            for gradient in (self.real_flows(ends), self.reactive_flows(ends))
        ]
        return np.asarray(sum(slope.T @ (weight[:, None] * slope) for slope in slopes))


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A schedule, and its power flow in each period."""

    schedule: Schedule
    flows: list[PeriodFlow]
    breach_kw: float  # zero if the schedule is feasible


def linearise(problem: Problem, schedule: Schedule, near: list[PeriodFlow] | None = None) -> list[PeriodFlow]:
    return [
        PeriodFlow(problem, period, injection_kva, near[period].state if near else None)
        for period, injection_kva in enumerate(problem.injections_kva(schedule))
    ]


def watch_more(watched: list[set[Limit]], found: Iterable[set[Limit]]) -> list[tuple[int, Limit]]:
    """Adds to each period's limits, and returns what is new. Programs hold only the limits that matter."""
    new = [(t, limit) for t, limits in enumerate(found) for limit in sorted(limits - watched[t])]
    for period, limit in new:
        watched[period].add(limit)
    return new
