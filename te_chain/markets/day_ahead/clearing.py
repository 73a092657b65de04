"""Clears a day: finds the schedule, prices it, and checks its own result."""

from dataclasses import replace

from te_chain.core.errors import MarketError
from te_chain.core.results import Fill, Result
from te_chain.grid.limits import violations
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.evidence import Evidence
from te_chain.markets.day_ahead.model import fixed_integer_duals
from te_chain.markets.day_ahead.periods import OperatingPoint
from te_chain.markets.day_ahead.prices import marginal_values, price_table
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.day_ahead.report import report
from te_chain.markets.day_ahead.rounding import blocks_j
from te_chain.markets.day_ahead.search import SearchResult, reactive_gap, search
from te_chain.markets.day_ahead.verification import check_schedule


def clear(auction: Auction) -> Result:
    problem = Problem(auction)
    try:
        found = search(problem)
    except PowerFlowError as error:
        raise MarketError(f"the network cannot carry its fixed load: {error}") from error
    _require_postable(problem, found)
    result = _priced(problem, found)
    faults, _ = check_schedule(problem, result)
    if faults:
        raise MarketError(f"the day's result fails its own check: {faults[0].message}")
    return replace(result, report=report(problem, found, result))


def _priced(problem: Problem, found: SearchResult) -> Result:
    point = found.point
    multipliers = fixed_integer_duals(problem, point)
    fills_j = problem.order_fills_j(blocks_j(problem, point.schedule))
    prices = price_table(problem, marginal_values(point.flows, multipliers)[0], fills_j)
    losses_j, fills = [0] * problem.periods, []
    for order, fill_j in zip(problem.orders, fills_j, strict=True):
        losses_j[order.period] += order.side.sign * fill_j
        fills.append(Fill(fill_j, prices[order.period * len(problem.network.buses) + order.bus].price_nano))
    evidence = Evidence.of(problem, point.schedule, multipliers, found.gap, reactive_gap(problem, found))
    return Result(
        fills=tuple(fills),
        losses_j=tuple(losses_j),
        prices=prices,
        evidence=evidence.model_dump(exclude_none=True),
    )


def _require_postable(problem: Problem, found: SearchResult) -> None:
    limits, point = problem.search, found.point
    late = f"the search reached its time limit of {limits.time_limit_s:g} s"
    if point.breach_kw and found.is_infeasible:
        raise MarketError(f"no feasible schedule was found: at best, {_breach(problem, point)}")
    if point.breach_kw:
        reason = (
            f"{late}; raise search.time_limit_s" if found.is_cut_short else "its modes fail the AC power flow"
        )
        raise MarketError(
            f"the search gave up, though the day may well have a schedule: {reason}. "
            f"In its last try, {_breach(problem, point)}"
        )
    if found.is_cut_short and found.gap > problem.allowed_gap(point.schedule):
        raise MarketError(
            f"{late} with a gap of {found.gap / problem.turnover(point.schedule):.3%}, "
            f"over the {limits.max_gap:.3%} allowed; raise search.time_limit_s or search.max_gap"
        )


def _breach(problem: Problem, point: OperatingPoint) -> str:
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
