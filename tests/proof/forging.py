"""Results that are wrong in one way, and consistent in every other."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from te_chain.core.results import Fill, NodalPrice
from te_chain.grid.sensitivity import Sensitivity
from te_chain.markets.nodal.blocks import blocks_by_period
from te_chain.markets.nodal.conditions import Conditions, model_of
from te_chain.markets.nodal.prices import from_evidence, to_evidence
from te_chain.markets.nodal.shadow_prices import price_columns, repriced
from te_chain.markets.physics import check_dispatch


def conditions_of(auction, result):
    """Those of a result with one period."""
    model = model_of(auction)
    (state,) = check_dispatch(auction, result, model.flow)[1]
    (blocks,) = blocks_by_period(auction.book, 1, model.grid.bus_count)
    net_j = blocks.net_j(np.array([fill.quantity_j for fill in result.fills], np.int64)[blocks.places])
    energy_nano = result.prices[model.flow.network.root].energy_nano
    (claimed,) = from_evidence(result.evidence, [energy_nano], model.grid)
    return Conditions(model, auction.terms, 0, blocks, net_j, Sensitivity(model.flow, state), claimed)


def with_prices(auction, result, prices_nano, solved=None):
    """The result with this table, and with the multipliers of `solved` as its evidence."""
    energy_nano = round(solved.claimed.energy_nano) if solved else result.prices[0].energy_nano
    prices = [NodalPrice(0, bus, energy_nano, int(p) - energy_nano) for bus, p in enumerate(prices_nano)]
    pairs = zip(auction.book.orders, result.fills, strict=True)
    return replace(
        result,
        fills=tuple(Fill(fill.quantity_j, prices[order.bus].price_nano) for order, fill in pairs),
        prices=tuple(prices),
        evidence=to_evidence([solved.claimed], solved.model.grid) if solved else result.evidence,
    )


def error_bounds_nano(solved):
    """The most that each price can be off and still pass, or None if a range of prices fits the dispatch.

    It is each marginal order's tolerance, carried to every bus, plus the bus's own.
    """
    columns, marginal = price_columns(solved)[0], solved.marginal_buses
    tolerances_nano = solved.proof_tolerances_nano
    scaled = columns[marginal] / tolerances_nano[marginal, None]
    # Limits in series act as one, so the columns need not be independent.
    if not len(marginal) or np.linalg.matrix_rank(columns[marginal], 1e-9) < np.linalg.matrix_rank(
        columns, 1e-9
    ):
        return None
    return np.abs(columns @ np.linalg.pinv(scaled, 1e-13)).sum(axis=1) + tolerances_nano


def priced_by(auction, result, solved):
    """The result with the marginal costs of these multipliers as its prices, within the cap and the floor."""
    terms = auction.terms
    prices_nano = np.rint(solved.prices_nano.real).clip(terms.price_floor_nano, terms.price_cap_nano)
    return with_prices(auction, result, prices_nano, solved)


def furthest_price(auction, result, bus, sign, stretch):
    """Moves one bus's price as far as the orders allow, with `stretch` times the contract's tolerance.

    Prices are linear in the multipliers, so a linear program finds the very worst. Every order stays on the
    right side of its price, as the clearing contract demands. Returns None if nothing bounds the price.
    """
    solved = conditions_of(auction, result)
    solved = replace(solved, claimed=solved.multipliers)
    columns, sizes, present_nano = price_columns(solved)
    now, (low, high) = solved.prices_nano.real, solved.bounds_nano
    slack, unit = stretch * solved.proof_tolerances_nano, solved.proof_tolerances_nano.max()
    # With no stretch this gives the end of the range of true prices, to within the honest result's rounding.
    room = np.maximum(np.concatenate([high + slack - now, now - low + slack]), 0) / unit
    bounded = np.isfinite(room)
    found = linprog(
        -sign * columns[bus],
        np.concatenate([columns, -columns])[bounded],
        room[bounded],
        bounds=[(None, None), *((-value / unit, None) for value in present_nano[1:])],
    )
    if found.x is None:
        return None
    moved = repriced(solved, present_nano + found.x * unit, sizes)
    prices_nano = moved.prices_nano.real.copy()
    prices_nano[bus] += sign * slack[bus]
    terms = auction.terms
    prices_nano = np.rint(prices_nano).clip(low, high).clip(terms.price_floor_nano, terms.price_cap_nano)
    return with_prices(auction, result, prices_nano, moved)
