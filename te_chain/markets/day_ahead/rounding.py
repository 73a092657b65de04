"""From a solver's floats to whole joules that keep the merit order and cover the AC losses."""

import numpy as np

from te_chain.grid.linear import Floats
from te_chain.markets.day_ahead.periods import PeriodFlow, linearise
from te_chain.markets.day_ahead.problem import Problem, Schedule

KVAR_PLACES = 5


def in_merit_order(problem: Problem, fills_kw: Floats) -> Floats:
    """The same injection at every bus, from its best orders, so that one price agrees with them all."""
    # A purchase that is given up supplies energy just as a sale does.
    supplied = np.where(problem.sign > 0, fills_kw, problem.max_kw - fills_kw)
    ordered = fills_kw.copy()
    for stack in problem.stacks:
        used, sizes = supplied[stack], problem.max_kw[stack]
        if ((used < sizes)[:-1] & (used > 0)[1:]).any():
            used = (used.sum() - (sizes.cumsum() - sizes)).clip(0, sizes)
            ordered[stack] = np.where(problem.sign[stack] > 0, used, sizes - used)
    return ordered


def to_whole_joules(
    problem: Problem, schedule: Schedule, flows: list[PeriodFlow], prices: Floats
) -> tuple[Schedule, list[PeriodFlow]]:
    """Rounds, then has each period's marginal block make up the difference from the true losses."""
    fills_j, max_j = np.round(schedule.fills_kw * problem.j_per_kw), np.array(problem.max_j, float)
    reactive_kvar = schedule.reactive_kvar.round(KVAR_PLACES) + 0.0
    distances = np.abs(problem.price - prices[problem.period, problem.bus])
    for last in (False, False, True):
        schedule = Schedule(fills_j / problem.j_per_kw, reactive_kvar)
        flows = linearise(problem, schedule, flows)
        for period, flow in enumerate(() if last else flows):
            short_j = -round(flow.surplus_kw * problem.j_per_kw)
            after_j = fills_j + problem.sign * short_j
            fits = (problem.period == period) & (after_j >= 0) & (after_j <= max_j)
            is_partial = (fills_j > 0) & (fills_j < max_j)
            # Starting or stopping a storage unit would change its modes.
            able = np.flatnonzero(fits & (~problem.is_storage | is_partial & (after_j > 0)))
            # A joule or two is within the tolerance, and no reason to make another order marginal.
            if abs(short_j) <= 2 and flow.losses_kw * problem.j_per_kw >= 3:
                able = able[is_partial[able]]
            if short_j and len(able):
                ranks = (distances[able], problem.is_storage[able], ~is_partial[able])
                block = able[np.lexsort(ranks)[0]]
                fills_j[block] = after_j[block]
    return schedule, flows


def blocks_j(problem: Problem, schedule: Schedule) -> list[int]:
    return [round(fill_kw * problem.j_per_kw) for fill_kw in schedule.fills_kw.tolist()]
