"""Puts the charges on trades, and makes a result of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from te_chain.core.orders import Json, Role
from te_chain.core.results import NodalPrice, Result, Trade, bilateral_fills
from te_chain.core.units import to_kwh, to_price
from te_chain.grid.constraints import Limit
from te_chain.grid.powerflow import State
from te_chain.markets.flows import line_rows
from te_chain.markets.p2p.evidence import limit_evidence
from te_chain.markets.p2p.tariff import Tariff

_MOST_EASED = 1e-3  # of a charge: the negotiation's own error is less


def affordable(
    tariff: Tariff, trades: Sequence[Trade], state: State, limits_nano: Mapping[Limit, int]
) -> dict[Limit, int]:
    """The limits' charges, eased if they take a trade only just past its parties' limit prices.

    Where load is shed, its price settles at the cap, and the last digit must not cost a buyer its trade.
    """
    eased = 0.0
    for trade, parts in zip(trades, tariff.charges_nano(trades, state, limits_nano), strict=True):
        room_nano = tariff.orders[trade.buy_order].price_nano - tariff.orders[trade.sell_order].price_nano
        if 0 < (over_nano := parts.sum() - room_nano) < _MOST_EASED * parts[2]:
            eased = max(eased, (over_nano + len(limits_nano) + 1) / parts[2])  # with room for rounding
    return {limit: round(charge_nano * (1 - eased)) for limit, charge_nano in limits_nano.items()}


def priced(
    tariff: Tariff,
    trades: Sequence[Trade],
    state: State,
    limits_nano: Mapping[Limit, int],
    tolerance_nano: int = -1,
) -> list[Trade]:
    """The trades with their charges, but for any that no price can fit within both parties' limits.

    A trade whose charge is already within the tolerance stays exactly as it is.
    """
    terms, roles = tariff.auction.terms, tariff.auction.book.roles
    found = []
    for trade, parts in zip(trades, tariff.charges_nano(trades, state, limits_nano), strict=True):
        charge_nano = int(parts.sum())
        if abs(charge_nano - trade.charge_nano) <= tolerance_nano:
            found.append(trade)
            continue
        sell, buy = tariff.orders[trade.sell_order], tariff.orders[trade.buy_order]
        lowest = max(sell.price_nano, terms.price_floor_nano - charge_nano)
        highest = min(buy.price_nano - charge_nano, terms.price_cap_nano)
        # The aggregator trades at its published prices, so the other party bears the charge (19), (20).
        wanted = trade.price_nano
        if roles[sell.participant] is Role.GRID:
            wanted = lowest
        elif roles[buy.participant] is Role.GRID:
            wanted = highest
        if lowest <= highest:
            price_nano = min(max(wanted, lowest), highest)
            found.append(replace(trade, price_nano=price_nano, charge_nano=charge_nano))
    return found


def bus_prices(
    tariff: Tariff, trades: Sequence[Trade], state: State, limits_nano: Mapping[Limit, int]
) -> tuple[NodalPrice, ...]:
    """What was paid and received at each bus on average, for display. Money comes from the trades alone.

    The loss, congestion and voltage parts are the charges from the slack bus. The energy part is the rest,
    so it holds the fixed charges. A bus with no trade takes its parent's, and the slack bus the mean.
    """
    tree, terms = tariff.tree, tariff.auction.terms
    parts_nano = np.rint(-(tree.paths @ tariff.tolls_nano(state, limits_nano).T))
    traded_j, values = np.zeros((2, tree.size))
    for trade in trades:
        for order, charge_nano in ((trade.sell_order, 0), (trade.buy_order, trade.charge_nano)):
            bus = tariff.orders[order].bus
            traded_j[bus] += trade.quantity_j
            values[bus] += trade.quantity_j * (trade.price_nano + charge_nano - parts_nano[bus].sum())
    energy_nano = {-1: values.sum() / max(traded_j.sum(), 1)}
    for bus in tree.order:
        energy_nano[bus] = values[bus] / traded_j[bus] if traded_j[bus] else energy_nano[tree.parent[bus]]
    prices = []
    for bus, parts in enumerate(parts_nano.tolist()):
        total_nano = min(max(energy_nano[bus] + sum(parts), terms.price_floor_nano), terms.price_cap_nano)
        prices.append(NodalPrice(0, bus, round(total_nano - sum(parts)), *map(round, parts)))
    return tuple(prices)


def result_of(
    tariff: Tariff, trades: Sequence[Trade], state: State, limits_nano: Mapping[Limit, int], evidence: Json
) -> Result:
    rows = []
    for trade, parts in zip(trades, tariff.charges_nano(trades, state, limits_nano), strict=True):
        fixed_nano, limit_nano = int(parts[0]), int(parts[2])
        rows.append(
            {
                "seller": tariff.orders[trade.sell_order].participant,
                "buyer": tariff.orders[trade.buy_order].participant,
                "quantity_kwh": to_kwh(trade.quantity_j),
                "price": to_price(trade.price_nano),
                "fixed_charge": to_price(fixed_nano),
                "loss_charge": to_price(trade.charge_nano - fixed_nano - limit_nano),
                "congestion_charge": to_price(limit_nano),
            }
        )
    return Result(
        fills=bilateral_fills(tariff.orders, trades),
        losses_j=(0,),
        prices=bus_prices(tariff, trades, state, limits_nano),
        trades=tuple(trades),
        evidence={**evidence, **limit_evidence(limits_nano)},
        # The envelopes' prices say nothing of value, so the market cannot know the welfare.
        report={
            "trades": rows,
            "line_flows": line_rows(state),
            "welfare": None,
            "line_losses_kwh": to_kwh(round(state.losses_kw * tariff.j_per_kw)),
        },
    )
