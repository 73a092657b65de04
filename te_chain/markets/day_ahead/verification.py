"""Checks a posted day from the ledger's data alone.

A clean verdict proves that the schedule is feasible under AC power flow, and that with its storage modes it
meets the first-order conditions at the posted prices. `LOCAL` adds that no other modes gain more than the
published gap in the network linearised at the schedule. Nothing here proves a global AC optimum.
"""

from collections.abc import Iterator

import numpy as np

from te_chain.core.errors import TeChainError
from te_chain.core.results import Fault, Optimality, Result, Verdict
from te_chain.core.units import NANO, to_price
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.evidence import Evidence
from te_chain.markets.day_ahead.highs import Budget
from te_chain.markets.day_ahead.model import best_responses
from te_chain.markets.day_ahead.modes import Goal, propose
from te_chain.markets.day_ahead.periods import OperatingPoint, PeriodFlow, linearise
from te_chain.markets.day_ahead.prices import Multipliers, capped, fills_by_place, marginal_values
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.day_ahead.search import improve
from te_chain.markets.day_ahead.storage import TOLERANCE_KWH
from te_chain.markets.fixed_load import fixed_load_faults
from te_chain.markets.physics import limit_faults, loss_faults
from te_chain.markets.price_table import PARTS, parts_nano, range_faults
from te_chain.markets.published import evidence_fault, shape_faults
from te_chain.markets.quantise import price_range

PRICE_TOLERANCE = 1e-4  # of the period's largest price, or of the typical price if that is more
GAP_TOLERANCE = 1e-5  # of the turnover
_TOLERANCE_KVAR = 1e-3


def verify(auction: Auction, result: Result) -> Verdict:
    try:
        problem = Problem(auction)
    except TeChainError as error:
        return Verdict((Fault("parameters", str(error)),), Optimality.UNPROVEN)
    try:
        faults, point = check_schedule(problem, result)
        faults += fixed_load_faults(auction)
        if faults or point is None:
            return Verdict(tuple(faults), Optimality.UNPROVEN)
        return _check_gaps(problem, point, Evidence.model_validate(result.evidence))
    except TeChainError as error:
        return Verdict((Fault("unverifiable", str(error)),), Optimality.UNPROVEN)


def check_schedule(problem: Problem, result: Result) -> tuple[list[Fault], OperatingPoint | None]:
    """Everything but the choice of storage modes."""
    if faults := shape_faults(problem.auction, result) or range_faults(problem.auction, result):
        return faults, None
    try:
        evidence = Evidence.model_validate(result.evidence)
        reactive_kvar, limits = evidence.reactive_kvar(problem), evidence.limits(problem)
    except ValueError as error:
        return [evidence_fault(error)], None
    blocks_j = problem.blocks_j(result.fills)
    schedule = Schedule(np.array(blocks_j, float) / problem.j_per_kw, reactive_kvar)
    faults = list(_fill_faults(problem, result, blocks_j))
    faults += _storage_faults(problem, schedule, evidence)
    if beyond := list(_range_faults(problem, schedule)):
        return faults + beyond, None
    try:
        flows = linearise(problem, schedule)
    except PowerFlowError as error:
        return [*faults, Fault("power-flow", str(error))], None
    for period, (flow, declared_j) in enumerate(zip(flows, result.losses_j, strict=True)):
        if flow.is_live:
            faults += limit_faults(flow.state, period)
            faults += loss_faults(flow.state, period, problem.auction.terms.period_s, declared_j)
    faults += _slack_faults(problem, flows, limits)
    point = OperatingPoint(schedule, flows, 0.0)
    return faults or list(_price_faults(problem, result, point, limits)), point


def _where(problem: Problem, period: int, bus: int) -> str:
    return f"at bus {problem.network.buses[bus].name} in period {period + 1}"


def _fill_faults(problem: Problem, result: Result, blocks_j: list[int]) -> Iterator[Fault]:
    balances_j, buses = [0] * problem.periods, len(problem.network.buses)
    for order, fill, due_j in zip(problem.orders, result.fills, problem.order_fills_j(blocks_j), strict=True):
        balances_j[order.period] += order.side.sign * fill.quantity_j
        if fill.quantity_j != due_j:
            message = (
                f"an order {_where(problem, order.period, order.bus)} is filled {fill.quantity_j} J, not"
            )
            yield Fault("dispatch", f"{message} its due {due_j} J", order.participant)
        if fill.price_nano != result.prices[order.period * buses + order.bus].price_nano:
            message = f"a fill {_where(problem, order.period, order.bus)} is not at its bus's price"
            yield Fault("price", message, order.participant)
    for period, (balance_j, declared_j) in enumerate(zip(balances_j, result.losses_j, strict=True)):
        if balance_j != declared_j or (declared_j and not problem.is_live[period]):
            yield Fault("losses", f"period {period + 1} declares losses that its fills do not supply")


def _storage_faults(problem: Problem, schedule: Schedule, evidence: Evidence) -> Iterator[Fault]:
    if set(evidence.storage) != {unit.name for unit in problem.units}:
        yield Fault("evidence", "the published stores are not those of the book")
    for unit in problem.units:
        yield from unit.faults(schedule.fills_kw)
        shown, stored = evidence.storage.get(unit.name, []), unit.stored_kwh(schedule.fills_kw)
        if len(shown) != problem.periods or np.abs(stored - shown).max() > TOLERANCE_KWH:
            yield Fault(
                "evidence", f"the published store of {unit.name} does not follow its fills", unit.name
            )


def _range_faults(problem: Problem, schedule: Schedule) -> Iterator[Fault]:
    beyond = np.abs(schedule.reactive_kvar) - problem.range_kvar(schedule.fills_kw)
    for period, site in np.argwhere(beyond > _TOLERANCE_KVAR).tolist():
        message = f"the suppliers {_where(problem, period, problem.sites[site])} exceed their reactive range"
        yield Fault("reactive-range", message, amount=float(beyond[period, site]), unit="kvar")


def _slack_faults(
    problem: Problem, flows: list[PeriodFlow], limits: dict[tuple[int, Limit], float]
) -> list[Fault]:
    return [
        Fault(
            "invented-congestion",
            f"{limit.name(problem.network)} is priced in period {period + 1}, but is not at its limit",
        )
        for period, limit in limits
        if not flows[period].binds(limit)
    ]


def _price_faults(
    problem: Problem, result: Result, point: OperatingPoint, limits: dict[tuple[int, Limit], float]
) -> Iterator[Fault]:
    """The posted parts must follow from the multipliers, and every fill must be the best at those prices."""
    posted = parts_nano(result.prices).T.reshape(problem.periods, -1, len(PARTS)) / NANO
    multipliers = Multipliers(posted[:, problem.network.root, 0], limits)
    parts, reactive = marginal_values(point.flows, multipliers)
    due = capped(problem, parts)
    # Capped, so that huge multipliers cannot buy a wide tolerance.
    tolerances = PRICE_TOLERANCE * np.abs(due.sum(axis=-1)).max(axis=1).clip(problem.typical_price)
    errors = np.abs(posted - due)
    for period in np.flatnonzero(errors.max(axis=(1, 2)) > tolerances).tolist():
        bus, part = divmod(int(errors[period].argmax()), len(PARTS))
        message = (
            f"the {PARTS[part]} part of the price {_where(problem, period, bus)} is "
            f"{posted[period, bus, part]:.6g}, but the network gives {due[period, bus, part]:.6g}"
        )
        yield Fault("price", message, amount=float(errors[period, bus, part]), unit="per kWh")

    for (period, bus), filled in fills_by_place(problem, [fill.quantity_j for fill in result.fills]).items():
        low, high = price_range(filled)
        price_nano = result.prices[period * len(problem.network.buses) + bus].price_nano
        if (low is not None and price_nano < low) or (high is not None and price_nano > high):
            message = (
                f"the fills {_where(problem, period, bus)} are not the best at {to_price(price_nano):.6g}"
            )
            yield Fault("dispatch", message)
    prices = parts.sum(axis=-1)[problem.period, problem.bus]
    yield from _dispatch_faults(problem, point.schedule, prices, reactive[:, problem.sites], tolerances)


def _dispatch_faults(
    problem: Problem, schedule: Schedule, prices: Floats, reactive_worth: Floats, tolerances: Floats
) -> Iterator[Fault]:
    """Against the prices before the cap, which a price taker's order could otherwise hide behind."""
    margins = problem.sign * prices - problem.cost
    room_kw = np.where(margins > 0, problem.max_kw - schedule.fills_kw, schedule.fills_kw)
    is_wrong = (np.abs(margins) > 2 * tolerances[problem.period]) & (room_kw > 0) & ~problem.is_storage
    for block in np.flatnonzero(is_wrong).tolist():
        where = _where(problem, problem.period[block], problem.bus[block])
        name = problem.orders[problem.members[block][0]].participant
        yield Fault(
            "dispatch", f"an order {where} is not filled as a price of {prices[block]:.6g} asks", name
        )

    room_kvar = problem.range_kvar(schedule.fills_kw) - np.sign(reactive_worth) * schedule.reactive_kvar
    is_wrong = (np.abs(reactive_worth) > tolerances[:, None]) & (room_kvar > _TOLERANCE_KVAR)
    for period, site in np.argwhere(is_wrong).tolist():
        where = _where(problem, period, problem.sites[site])
        yield Fault("dispatch", f"other reactive power {where} would lower the cost")

    moves_kw = best_responses(problem, schedule, prices) - schedule.fills_kw if problem.units else prices
    for unit in problem.units:
        blocks = unit.blocks
        forgone = float(margins[blocks] @ moves_kw[blocks]) * problem.hours
        allowed = float(tolerances[unit.period] @ (np.abs(moves_kw[blocks]) / 4 + 10 * TOLERANCE_KWH))
        if forgone > allowed * problem.hours + np.abs(margins[blocks]).max() * TOLERANCE_KWH:
            message = f"{unit.name} would earn {forgone:.6g} more at these prices, in the same modes"
            yield Fault("dispatch", message, unit.name, forgone)


def _check_gaps(problem: Problem, point: OperatingPoint, evidence: Evidence) -> Verdict:
    """Searches the storage schedules again. Only a better schedule is a fault, never a search that ends."""
    turnover, budget = problem.turnover(point.schedule), Budget(2 * problem.search.time_limit_s)
    target = problem.search.target_gap * turnover
    allowed = problem.allowed_gap(point.schedule) + GAP_TOLERANCE * turnover
    is_proven = True
    # Results from before `reactive_gap` was published make no claim about it.
    claims = [(evidence.gap, False)] if problem.units else []
    if evidence.reactive_gap is not None:
        claims.append((evidence.gap + evidence.reactive_gap, True))
    for gap, tied in claims:
        claimed = gap + GAP_TOLERANCE * (turnover + gap)
        enough = claimed if tied else min(claimed, allowed)
        proposal = propose(problem, point, budget, Goal(enough), tied=tied)
        if proposal.gain > claimed:
            what = "a schedule that counts the reactive ties" if tied else "another storage schedule"
            message = f"{what} gains {proposal.gain:.6g}, but the published gap is {gap:.6g}"
            return Verdict((Fault("gap", message, amount=proposal.gain - gap),), Optimality.UNPROVEN)
        # A wide gap may be only the linear model's optimism, so the gain has to survive the AC power flow.
        better = improve(problem, point, proposal) if proposal.bound > allowed and not tied else None
        if better and (gain := problem.gain(point.schedule, better.schedule)) > allowed:
            message = (
                f"another storage schedule gains {gain:.6g}, and the round allows a gap of {allowed:.6g}"
            )
            return Verdict((Fault("dispatch", message, amount=gain),), Optimality.UNPROVEN)
        is_proven &= proposal.bound <= min(claimed + target, np.inf if tied else allowed)
    return Verdict((), Optimality.LOCAL if is_proven else Optimality.UNPROVEN)
