"""Alternates the integer program with its refinement under AC power flow, and keeps the best schedule."""

import time
from contextlib import suppress
from dataclasses import dataclass

from te_chain.core.errors import MarketError
from te_chain.markets.day_ahead.model import Proposal, propose
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.day_ahead.refine import Point, refine

_MOST_ROUNDS = 8


@dataclass(frozen=True)
class SearchResult:
    point: Point
    gap: float  # the most welfare that other storage modes could add, in the linear model at the point
    timed_out: bool


def search(problem: Problem, best: Point) -> SearchResult:
    if not problem.units:
        return SearchResult(best, 0.0, False)
    left_s, rounds = problem.search.time_limit_s, 0
    while True:
        # A later round must bound the gap at the new schedule, so no round takes all the time.
        started = time.monotonic()
        proposal = propose(problem, best.schedule, best.flows, left_s / 2, not best.breach_kw)
        spent_s = time.monotonic() - started
        left_s, rounds = left_s - spent_s, rounds + 1
        # A schedule that will do is not given up for one whose gap there is no time to bound.
        will_do = not best.breach_kw and proposal.bound <= problem.search.max_gap * problem.turnover(
            best.schedule
        )
        if will_do and left_s < 3 * spent_s:
            is_cut_short = proposal.bound > problem.search.target_gap * problem.turnover(best.schedule)
            return SearchResult(best, proposal.bound, is_cut_short)
        better = improve(problem, best, proposal) if rounds < _MOST_ROUNDS else None
        if better is None:
            return SearchResult(best, proposal.bound, proposal.timed_out)
        best = better


def improve(problem: Problem, best: Point, proposal: Proposal) -> Point | None:
    """The proposal under AC power flow, if it is really better."""
    target = max(problem.search.target_gap, 1e-9) * problem.turnover(best.schedule)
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
