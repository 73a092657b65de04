"""Clears each period by AC optimal power flow, and publishes nothing that a verifier would refuse."""

from collections.abc import Iterator

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.core.results import Fill, NodalPrice, Result
from te_chain.core.units import BPS, MAX_PRICE_NANO, to_kwh
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_faults
from te_chain.markets.nodal.blocks import Blocks, blocks_by_period
from te_chain.markets.nodal.conditions import Conditions, model_of
from te_chain.markets.nodal.dispatch import PACES, Dispatcher
from te_chain.markets.nodal.models import AnyModel
from te_chain.markets.nodal.polish import least_losses_j, polished
from te_chain.markets.nodal.prices import to_evidence
from te_chain.markets.nodal.report import report
from te_chain.markets.physics import background_kva
from te_chain.markets.price_table import within_cap
from te_chain.markets.quantise import split_price


def clear(auction: Auction) -> Result:
    """The dispatch of greatest welfare within the network's limits, at its marginal prices."""
    if faults := fixed_load_faults(auction):
        raise MarketError(f"the market cannot clear: {faults[0].message}")
    model, orders = model_of(auction), auction.book.orders
    count = model.grid.bus_count
    periods = [
        _clear_period(auction, model, period, blocks)
        for period, blocks in enumerate(blocks_by_period(auction.book, auction.terms.periods, count))
    ]
    prices = [price for solved in periods for price in _prices(solved)]
    prices_nano = np.array([price.price_nano for price in prices], np.int64)
    fills_j, paid_nano = np.zeros((2, len(orders)), np.int64)
    losses_j = []
    for solved, row_nano in zip(periods, prices_nano.reshape(-1, count), strict=True):
        blocks = solved.blocks
        fills_j[blocks.places] = own_j = blocks.fills_j(solved.net_j)
        paid_nano[blocks.places] = row_nano[blocks.buses]
        losses_j.append(_declared_losses_j(solved, sum(own_j[blocks.signs > 0].tolist())))
    fills = tuple(map(Fill, fills_j.tolist(), paid_nano.tolist()))
    return Result(
        fills=fills,
        losses_j=tuple(losses_j),
        prices=tuple(prices),
        evidence=to_evidence([solved.multipliers for solved in periods], model.grid),
        report=report(auction, fills, periods),
    )


def _clear_period(auction: Auction, model: AnyModel, period: int, blocks: Blocks) -> Conditions:
    background = background_kva(auction, model.flow, period, retailer=True)
    dispatcher = Dispatcher(model, blocks, background, auction.terms.period_s)
    saddles, roughly_priced = [], []
    for pace in PACES:
        for dispatch in dispatcher.candidates(pace):
            solved = polished(model, auction.terms, period, blocks, background, dispatch)
            if solved is None:
                continue
            if not solved.is_local_optimum():
                saddles.append(solved)
                break
            if solved.is_provable():
                return solved
            roughly_priced.append(solved)
        if pace is PACES[0] and not saddles and not roughly_priced and (obstacle := dispatcher.obstacle()):
            raise MarketError(f"period {period + 1} is infeasible: {obstacle}")
    if roughly_priced:
        return min(roughly_priced, key=Conditions.proof_tolerance_used)
    if not saddles and (instability := dispatcher.instability()):
        raise MarketError(
            f"period {period + 1} has no stable best dispatch: {instability}, past the point of voltage "
            "collapse. Give that line a limit, or a lower one"
        )
    if not saddles:
        raise MarketError(
            f"period {period + 1} seems feasible, but the search for its best dispatch did not converge; "
            "if the orders could load the network until its voltage collapses, give its lines limits"
        )
    return min(saddles, key=lambda solved: float(blocks.price_nano @ np.array(solved.net_j, float)))


def _declared_losses_j(solved: Conditions, sold_j: int) -> int:
    terms, losses_j = solved.terms, solved.blocks.balance_j(solved.net_j)
    most_j = terms.max_loss_j + terms.max_loss_bps * sold_j // BPS
    if not least_losses_j(terms, solved.model.grid.bus_count) <= losses_j <= most_j:
        raise MarketError(
            f"period {solved.period + 1} loses {to_kwh(losses_j):,.6g} kWh, "
            f"but the round allows losses from 0 to {to_kwh(most_j):,.6g} kWh"
        )
    return losses_j


def _prices(solved: Conditions) -> Iterator[NodalPrice]:
    terms = solved.terms
    parts_nano = within_cap(solved.parts_nano.by_p, terms)
    if np.abs(parts_nano).max() > MAX_PRICE_NANO:
        raise MarketError(
            f"period {solved.period + 1} is so near infeasible that its prices cannot be posted"
        )
    # The bounds make a partly filled order set its bus's price exactly.
    prices_nano = np.clip(np.rint(parts_nano.sum(axis=0)), *solved.bounds_nano)
    for bus, (price, parts) in enumerate(zip(prices_nano.tolist(), parts_nano.T.tolist(), strict=True)):
        yield split_price(solved.period, bus, int(price), parts)
