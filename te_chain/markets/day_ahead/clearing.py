"""Clears a day: finds the schedule, prices it, and checks its own result."""

from dataclasses import replace

from te_chain.core.errors import MarketError
from te_chain.core.results import Fill, Result
from te_chain.grid.limits import violations
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.evidence import Evidence
from te_chain.markets.day_ahead.model import fixed_integer_duals
from te_chain.markets.day_ahead.prices import marginal_values, price_table
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.day_ahead.refine import Point, refine
from te_chain.markets.day_ahead.report import report
from te_chain.markets.day_ahead.rounding import blocks_j
from te_chain.markets.day_ahead.search import SearchResult, search
from te_chain.markets.day_ahead.verification import check_schedule


def clear(auction: Auction) -> Result:
    problem = Problem(auction)
    try:
        start = refine(problem, problem.idle())
    except PowerFlowError as error:
        raise MarketError(f"the network cannot carry its fixed load: {error}") from error
    outcome = search(problem, start)
    _refuse_if_unfit(problem, outcome)
    result = priced(problem, outcome.point, outcome.gap)
    faults, _ = check_schedule(problem, result)
    if faults:
        raise MarketError(f"the day's result fails its own check: {faults[0].message}")
    return replace(result, report=report(problem, outcome, result))


def priced(problem: Problem, point: Point, gap: float) -> Result:
    multipliers = fixed_integer_duals(problem, point.schedule, point.flows)
    fills_j = problem.order_fills_j(blocks_j(problem, point.schedule))
    prices = price_table(problem, marginal_values(point.flows, multipliers)[0], fills_j)
    losses_j, fills = [0] * problem.periods, []
    for order, fill_j in zip(problem.orders, fills_j, strict=True):
        losses_j[order.period] += order.side.sign * fill_j
        fills.append(Fill(fill_j, prices[order.period * len(problem.network.buses) + order.bus].price_nano))
    evidence = Evidence.of(problem, point.schedule, multipliers, gap)
    return Result(fills=tuple(fills), losses_j=tuple(losses_j), prices=prices, evidence=evidence.model_dump())


def _refuse_if_unfit(problem: Problem, outcome: SearchResult) -> None:
    limits, point = problem.search, outcome.point
    late = f"the search reached its time limit of {limits.time_limit_s:g} s"
    if point.breach_kw:
        reason = (
            f"{late} with no feasible schedule" if outcome.timed_out else "no feasible schedule was found"
        )
        raise MarketError(f"{reason}: at best, {_breach(problem, point)}")
    share = outcome.gap / problem.turnover(point.schedule)
    if outcome.timed_out and share > max(limits.max_gap, limits.target_gap):
        raise MarketError(
            f"{late} with a gap of {share:.3%}, over the {limits.max_gap:.3%} allowed; "
            "raise search.time_limit_s or search.max_gap"
        )


def _breach(problem: Problem, point: Point) -> str:
    flows = point.flows
    period = max(range(problem.periods), key=lambda index: abs(flows[index].surplus_kw))
    surplus_kw = flows[period].surplus_kw
    # The balance may also give way to spare a limit, which is then the cause.
    for index, flow in enumerate(flows):
        if flow.is_live and (broken := violations(flow.state)):
            return f"in period {index + 1}, {broken[0]}"
    if abs(surplus_kw) >= point.breach_kw / (2 * problem.periods):
        what = "short of the fixed load and the losses" if surplus_kw < 0 else "more than anyone buys"
        return f"in period {period + 1}, supply is {abs(surplus_kw):.6g} kW {what}"
    return "a line is loaded to within 0.12% of its limit, which is outside the polygon that stands for it"
