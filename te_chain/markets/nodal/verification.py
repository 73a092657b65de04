"""Checks a published result from its own multipliers, with power flows but no optimisation."""

import numpy as np

from te_chain.core.results import Fault, Optimality, Result, Verdict
from te_chain.core.units import NANO, to_kwh
from te_chain.grid.models import sensitivity_at
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_faults
from te_chain.markets.nodal.blocks import Blocks, Joules, blocks_by_period
from te_chain.markets.nodal.conditions import Conditions, model_of
from te_chain.markets.nodal.prices import from_evidence
from te_chain.markets.physics import check_dispatch
from te_chain.markets.price_table import PARTS, parts_nano, range_faults, within_cap
from te_chain.markets.published import evidence_fault, shape_faults

_WEAKEST_FIRST = (Optimality.UNPROVEN, Optimality.LOCAL, Optimality.GLOBAL)


def verify(auction: Auction, result: Result) -> Verdict:
    """Every fault that is found, and how far the result is proven to be the best."""
    model = model_of(auction)
    grid, terms = model.grid, auction.terms
    if faults := shape_faults(auction, result) or range_faults(auction, result):
        return Verdict(tuple(faults), Optimality.UNPROVEN)
    faults, states = check_dispatch(auction, result, model.flow)
    faults += fixed_load_faults(auction) + _fill_faults(auction, result, grid.bus_count)
    energies_nano = [price.energy_nano for price in result.prices[grid.network.root :: grid.bus_count]]
    try:
        multipliers = from_evidence(result.evidence, energies_nano, grid)
    except ValueError as error:
        faults.append(evidence_fault(error))
        return Verdict(tuple(faults), Optimality.UNPROVEN)

    fills_j = np.array([fill.quantity_j for fill in result.fills], np.int64)
    proven = []
    for period, blocks in enumerate(blocks_by_period(auction.book, terms.periods, grid.bus_count)):
        net_j = blocks.net_j(fills_j[blocks.places])
        faults += _share_faults(blocks, net_j, fills_j[blocks.places], period, result.losses_j[period])
        if (state := states[period]) is None:
            continue
        try:
            sensitivity = sensitivity_at(model.flow, state)
        except PowerFlowError as error:
            faults.append(Fault("power-flow", f"in period {period + 1}, {error}"))
            continue
        conditions = Conditions(model, terms, period, blocks, net_j, sensitivity, multipliers[period])
        faults += conditions.faults() + _price_faults(conditions, result)
        if not faults:
            proven.append(conditions.optimality())
    return Verdict(tuple(faults), Optimality.UNPROVEN if faults else min(proven, key=_WEAKEST_FIRST.index))


def _fill_faults(auction: Auction, result: Result, bus_count: int) -> list[Fault]:
    """The contracts check these too, but an oracle signs before they do."""
    faults = []
    prices_nano = [price.price_nano for price in result.prices]
    for place, (order, fill) in enumerate(zip(auction.book.orders, result.fills, strict=True)):
        gain_nano = order.side.sign * (fill.price_nano - order.price_nano)
        if fill.price_nano != prices_nano[order.period * bus_count + order.bus]:
            rule, wrong = "price", "is not paid its bus's price"
        elif gain_nano < 0 and fill.quantity_j:
            rule, wrong = "dispatch", "is filled at a price worse than its limit"
        elif gain_nano > 0 and fill.quantity_j < order.quantity_j:
            rule, wrong = "dispatch", "is in the money but is not filled whole"
        else:
            continue
        faults.append(Fault(rule, f"order {place + 1} {wrong}", order.participant))
    return faults


def _share_faults(
    blocks: Blocks, net_j: list[int], fills_j: Joules, period: int, losses_j: int
) -> list[Fault]:
    faults, gaps_j = [], fills_j - blocks.fills_j(net_j)
    for index in np.flatnonzero(gaps_j).tolist():
        place, gap_kwh = int(blocks.places[index]), to_kwh(int(gaps_j[index]))
        due = "the fixed load" if index >= blocks.starts[-1] else "its pro rata share"
        message = f"the fill of order {place + 1} differs from {due} by {gap_kwh:+.6g} kWh"
        faults.append(Fault("dispatch", message, blocks.orders[place].participant, gap_kwh, "kWh"))
    balance_j = sum((blocks.signs * fills_j).tolist())
    if gap_kwh := to_kwh(losses_j - balance_j):
        message = f"in period {period + 1}, the energy sold less that bought is not the declared losses"
        faults.append(Fault("losses", message, amount=gap_kwh, unit="kWh"))
    return faults


def _price_faults(conditions: Conditions, result: Result) -> list[Fault]:
    """The published part that is furthest from what the multipliers give."""
    buses, period = conditions.model.flow.network.buses, conditions.period
    published = parts_nano(result.prices[period * len(buses) : (period + 1) * len(buses)])
    due = within_cap(conditions.parts_nano.by_p, conditions.terms)
    gaps = np.abs(published - due)
    part, bus = np.unravel_index(gaps.argmax(), gaps.shape)
    # Twice the tolerance, since the energy price that is read back has itself been rounded to a limit price.
    if gaps[part, bus] <= 2 * conditions.tolerance_nano:
        return []
    message = (
        f"in period {period + 1}, the {PARTS[part]} part of the price at bus {buses[bus].name} is "
        f"{published[part, bus] / NANO:.7g}, but the power flow gives {due[part, bus] / NANO:.7g}"
    )
    return [Fault("price", message, amount=float((published - due)[part, bus]) / NANO, unit="per kWh")]
