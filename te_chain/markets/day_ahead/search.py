"""Alternates the choice of storage modes with refinement under AC power flow, and keeps the best schedule."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.markets.day_ahead.highs import Budget
from te_chain.markets.day_ahead.modes import Goal, ModeChoice, propose
from te_chain.markets.day_ahead.periods import OperatingPoint
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.day_ahead.refine import refine

_MOST_ROUNDS = 8
_POLISH_SHARE = 0.05  # of the budget: after this much, a gap within `max_gap` is enough
_SLACK_SHARE = 0.8  # of `max_gap`; the rest is for what the AC power flow takes back
_REFINEMENT_S = 1e-3  # nominal, for each storage order


@dataclass(frozen=True)
class SearchResult:
    point: OperatingPoint
    gap: float  # the most welfare that other storage modes could add, in the linear model at the point
    is_cut_short: bool  # the search ended before its target gap
    is_infeasible: bool  # it showed that no schedule keeps the limits, and did not merely fail to find one


def search(problem: Problem) -> SearchResult:
    """Returns the best schedule that the round's budget of work finds, or the least infeasible one."""
    if not problem.units:
        return SearchResult(point := refine(problem, problem.idle()), 0.0, False, point.breach_kw > 0)
    budget, refinement_s = Budget(problem.search.time_limit_s), _REFINEMENT_S * problem.is_storage.sum()
    best, acceptable, is_infeasible = _first_point(problem), None, True
    for rounds in count(1):
        allowed = problem.allowed_gap(best.schedule)
        # Refinements are part of the polish too, so a large day gets none.
        goal = Goal(
            allowed,
            _SLACK_SHARE * allowed,
            allowed / 2,
            _POLISH_SHARE * budget.limit_s - rounds * refinement_s,
        )
        if best.breach_kw:
            # A bound is of use only about a feasible schedule, so the first need not be proven good.
            goal = replace(goal, enough_s=budget.spent_s + _POLISH_SHARE * budget.limit_s)
        proposal = propose(problem, best, budget, goal)
        is_infeasible &= proposal.is_infeasible
        is_enough = not best.breach_kw and proposal.bound <= allowed and budget.spent_s >= goal.after_s
        better = None if is_enough or rounds >= _MOST_ROUNDS else improve(problem, best, proposal)
        if better is None and best.breach_kw == np.inf:
            better = refine(problem, problem.idle())
        if better is None and proposal.is_cut_short and proposal.bound > allowed and not best.breach_kw:
            proposal = propose(problem, best, budget, Goal(allowed))
        is_cut_short = proposal.is_cut_short or (
            is_enough and proposal.gain > problem.target_gap(best.schedule)
        )
        result = SearchResult(best, proposal.bound, is_cut_short, is_infeasible)
        if not best.breach_kw and (proposal.bound <= allowed or not is_cut_short):
            acceptable = result
        if better is None:
            break
        best = better
    # A schedule whose gap is proven is not given up for one whose gap is not.
    return acceptable or result


def improve(problem: Problem, best: OperatingPoint, proposal: ModeChoice) -> OperatingPoint | None:
    """Returns the proposal refined under AC power flow, if it is really better."""
    target = problem.target_gap(best.schedule)
    if proposal.schedule is None or (not best.breach_kw and proposal.bound <= target):
        return None
    # Modes that the linear model allows may have no AC solution. The schedule in hand then stands.
    with suppress(MarketError):
        point = refine(problem, proposal.schedule, best.flows)
        if best.breach_kw:
            return point if point.breach_kw < 0.999 * best.breach_kw else None
        if not point.breach_kw and problem.gain(best.schedule, point.schedule) > target / 10:
            return point
    return None


def reactive_gap(problem: Problem, result: SearchResult) -> float:
    """Returns how much wider the gap is if reactive demand and ranges may move with their blocks."""
    if not problem.has_ties:
        return 0.0
    budget = Budget(_POLISH_SHARE * problem.search.time_limit_s)
    return max(0.0, propose(problem, result.point, budget, Goal(result.gap), tied=True).bound - result.gap)


def _first_point(problem: Problem) -> OperatingPoint:
    """Returns the AC optimum with no least powers or minimum runs, which is a good place to linearise.

    If it breaks those rules it is no candidate, and its breach is infinite.
    """
    if not all(unit.is_flexible for unit in problem.units):
        with suppress(MarketError):
            point = refine(problem.relaxed(), problem.idle())
            is_valid = not any(unit.faults(point.schedule.fills_kw) for unit in problem.units)
            return point if is_valid or point.breach_kw else replace(point, breach_kw=np.inf)
    return refine(problem, problem.idle())
