"""Checks a dispatch against the AC power flow, the network's limits and the declared losses."""

from collections.abc import Sequence

import numpy as np

from te_chain.core.orders import Order
from te_chain.core.results import Fault, Fill, Result
from te_chain.core.units import J_PER_KWH
from te_chain.grid.limits import violations
from te_chain.grid.linear import Complexes
from te_chain.grid.models import AnyFlow, AnyState
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction

LOSS_TOLERANCE = 1e-5  # of the losses
_WORSE = 1e-6  # of the limit
_MOST_LIMIT_FAULTS = 10  # in a period, worst first


def background_kva(auction: Auction, flow: AnyFlow, period: int, *, retailer: bool) -> Complexes:
    """The injections that are not in the orders: only reactive ones, if a retailer bids the real load."""
    load_kva = flow.load_kva * auction.load_scale(period)
    return load_kva.real - load_kva if retailer else -load_kva - np.array(auction.extra_load_kw(period))


def injections_kva(auction: Auction, flow: AnyFlow, fills: Sequence[Fill], *, retailer: bool) -> Complexes:
    """Every bus's net injection, with a row for each period."""
    periods = range(auction.terms.periods)
    rows = np.array([background_kva(auction, flow, period, retailer=retailer) for period in periods])
    orders = auction.book.orders
    traded = [_direction(order) * fill.quantity_j for order, fill in zip(orders, fills, strict=True)]
    places = ([order.period for order in orders], [order.bus for order in orders])
    if orders:
        np.add.at(rows, places, np.array(traded, complex) / (1000 * auction.terms.period_s))
    return rows


def limit_faults(state: AnyState, period: int, background: AnyState | None = None) -> list[Fault]:
    """A limit that the `background` already breaks is a fault only if it has got worse."""
    before = {(old.kind, old.index): old.excess for old in violations(background, 0, 0)} if background else {}
    return [
        Fault(
            "line-limit" if broken.kind == "line-limit" else "voltage-limit",
            f"in period {period + 1}, {broken}",
            amount=broken.excess,
            unit=broken.unit,
        )
        for broken in violations(state)
        if broken.excess > before.get((broken.kind, broken.index), -np.inf) + _WORSE * broken.limit
    ][:_MOST_LIMIT_FAULTS]


def loss_faults(state: AnyState, period: int, period_s: int, declared_j: int) -> list[Fault]:
    grid = state.admittance
    j_per_kw = 1000 * period_s
    actual_j = state.losses_kw * j_per_kw
    # Each bus's fills are whole joules, and its balance has the rounding error of the power flow.
    rounding_j = 2 * grid.bus_count + grid.noise_pu.sum() * grid.network.base_kva * j_per_kw
    if abs(declared_j - actual_j) <= LOSS_TOLERANCE * abs(actual_j) + rounding_j:
        return []
    message = (
        f"period {period + 1} declares losses of {declared_j / J_PER_KWH:.6g} kWh, "
        f"but the power flow loses {actual_j / J_PER_KWH:.6g} kWh"
    )
    return [Fault("losses", message, amount=(declared_j - actual_j) / J_PER_KWH, unit="kWh")]


def check_dispatch(
    auction: Auction, result: Result, flow: AnyFlow
) -> tuple[list[Fault], list[AnyState | None]]:
    """For a round with a retailer: the faults, and each period's state if its power flow has a solution."""
    faults: list[Fault] = []
    states: list[AnyState | None] = []
    for period, injection_kva in enumerate(injections_kva(auction, flow, result.fills, retailer=True)):
        try:
            state = flow.solve(injection_kva)
        except PowerFlowError as error:
            faults.append(Fault("power-flow", f"in period {period + 1}, {error}"))
            states.append(None)
            continue
        states.append(state)
        faults += limit_faults(state, period)
        faults += loss_faults(state, period, auction.terms.period_s, result.losses_j[period])
    return faults, states


def _direction(order: Order) -> complex:
    return order.side.sign * (1j if order.reactive else 1)
