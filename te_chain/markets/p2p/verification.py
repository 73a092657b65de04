"""Checks a posted result from the ledger alone."""

from collections.abc import Iterator
from dataclasses import astuple

from pydantic import ValidationError

from te_chain.core.errors import TeChainError
from te_chain.core.orders import Role, Side
from te_chain.core.results import Fault, Optimality, Result, Trade, Verdict, bilateral_fills
from te_chain.core.units import to_kwh, to_price
from te_chain.grid.powerflow import PowerFlowError, State
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.evidence import Evidence
from te_chain.markets.p2p.outcome import bus_prices
from te_chain.markets.p2p.tariff import Tariff
from te_chain.markets.physics import limit_faults
from te_chain.markets.published import evidence_fault, shape_faults

_ROUNDING_NANO = 3
_FLOW_NOISE = 1e-7  # of the loss price: two machines' power flows differ by less


def verify(auction: Auction, result: Result) -> Verdict:
    """Costs and storage are private, so nothing on the ledger can prove that the welfare is the greatest."""
    return Verdict(tuple(_faults(auction, result)), Optimality.UNPROVEN)


def _faults(auction: Auction, result: Result) -> Iterator[Fault]:
    try:
        tariff = Tariff(auction)
    except TeChainError as error:
        yield Fault("parameters", str(error))
        return
    if faults := shape_faults(auction, result):
        yield from faults
        return
    orders = tariff.orders
    if not all(_is_between_orders(tariff, trade) for trade in result.trades):
        yield Fault("shape", "a trade is not a positive quantity from a sell order to a buy order")
        return
    traded = bilateral_fills(orders, result.trades)
    if [fill.quantity_j for fill in result.fills] != [fill.quantity_j for fill in traded]:
        yield Fault("dispatch", "the fills are not the sums of the trades")
    for trade in result.trades:
        yield from _party_faults(tariff, trade)
    try:
        state = tariff.solve(tariff.exports_kw(result.trades))
    except PowerFlowError as error:
        yield Fault("power-flow", str(error))
        return
    yield from limit_faults(state, 0)
    try:
        evidence = Evidence.model_validate(result.evidence)
    except ValidationError as error:
        yield evidence_fault(error)
        return
    if any(order >= len(orders) or traded[order].quantity_j for order in evidence.unsigned):
        yield Fault("evidence", "an order that is listed as unsigned has trades, or does not exist")
        return
    tree = tariff.tree
    if any(
        limit.place >= (tree.size if limit.kind == "voltage" else len(tree.link))
        for limit in evidence.limits_nano
    ):
        yield Fault("evidence", "the evidence charges for a line or a bus that does not exist")
        return
    faults = list(_charge_faults(tariff, result, state, evidence))
    # A wrong charge makes the table wrong too, which is not worth a second finding.
    yield from faults or _table_faults(tariff, result, state, evidence)


def _is_between_orders(tariff: Tariff, trade: Trade) -> bool:
    return trade.quantity_j > 0 and all(
        0 <= index < len(tariff.orders)
        and tariff.orders[index].side is side
        and 0 <= tariff.orders[index].bus < tariff.tree.size
        for index, side in ((trade.sell_order, Side.SELL), (trade.buy_order, Side.BUY))
    )


def _party_faults(tariff: Tariff, trade: Trade) -> Iterator[Fault]:
    sell, buy = tariff.orders[trade.sell_order], tariff.orders[trade.buy_order]
    if tariff.island[sell.bus] != tariff.island[buy.bus]:
        message = f"{sell.participant} sells to {buy.participant}, which is in another island"
        yield Fault("island", message, buy.participant, to_kwh(trade.quantity_j), "kWh")
    gains_nano = (trade.price_nano - sell.price_nano, buy.price_nano - trade.price_nano - trade.charge_nano)
    for order, other, gain_nano in zip((sell, buy), (buy, sell), gains_nano, strict=True):
        if tariff.auction.book.roles[order.participant] is Role.GRID and gain_nano > 0:
            message = (
                f"{other.participant} trades with {order.participant} at {to_price(gain_nano):.6g} per kWh "
                "worse than its published price"
            )
            yield Fault("aggregator-price", message, other.participant, to_price(gain_nano), "per kWh")


def _charge_faults(tariff: Tariff, result: Result, state: State, evidence: Evidence) -> Iterator[Fault]:
    tree, parameters, reached = tariff.tree, tariff.parameters, tariff.tree.reached(state)
    limits_nano = evidence.limits_nano
    for limit, charge_nano in limits_nano.items():
        if limit not in reached:
            message = (
                f"{limit.name(tree.network)} carries a charge, but is not at its limit in that direction"
            )
            yield Fault("invented-congestion", message, amount=to_price(charge_nano), unit="per kWh")
    tolerance_nano = _noise_nano(tariff)
    if evidence.unsigned:
        tolerance_nano += parameters.loss_tolerance_nano
    for trade, parts in zip(
        result.trades, tariff.charges_nano(result.trades, state, limits_nano), strict=True
    ):
        gap_nano = trade.charge_nano - parts.sum()
        if not abs(gap_nano) <= tolerance_nano:
            seller, buyer = (tariff.orders[i].participant for i in (trade.sell_order, trade.buy_order))
            fixed, loss, congestion = map(to_price, parts)
            message = (
                f"the trade from {seller} to {buyer} is charged {to_price(trade.charge_nano):.9g} per kWh, "
                f"but its path costs {to_price(parts.sum()):.9g}: {fixed:.6g} fixed, {loss:.6g} for "
                f"losses and {congestion:.6g} for congestion"
            )
            yield Fault("network-charge", message, buyer, float(to_price(gap_nano)), "per kWh")


def _table_faults(tariff: Tariff, result: Result, state: State, evidence: Evidence) -> Iterator[Fault]:
    expected = bus_prices(tariff, result.trades, state, evidence.limits_nano)
    for posted, right in zip(result.prices, expected, strict=True):
        gap_nano = max(abs(one - other) for one, other in zip(astuple(posted), astuple(right), strict=True))
        if gap_nano > _noise_nano(tariff):
            message = (
                f"the price shown for bus {tariff.auction.bus_names[right.bus]} is not that of the trades"
            )
            yield Fault("price", message, amount=to_price(gap_nano), unit="per kWh")
            return


def _noise_nano(tariff: Tariff) -> float:
    return _ROUNDING_NANO + _FLOW_NOISE * tariff.parameters.loss_price_nano
