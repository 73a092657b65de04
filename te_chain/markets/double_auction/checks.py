"""Checks a posted result against a replay of the book, and its dispatch against the power flow."""

from collections.abc import Iterator

from te_chain.core.errors import MarketError
from te_chain.core.results import Fault, Optimality, Result, Verdict
from te_chain.core.terms import Rule
from te_chain.core.units import to_kwh, to_price
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay, result_of
from te_chain.markets.double_auction.exchange import Exchange
from te_chain.markets.physics import injections_kva, limit_faults
from te_chain.markets.published import shape_faults


def verify(auction: Auction, result: Result) -> Verdict:
    faults = tuple(_faults(auction, result))
    return Verdict(faults, Optimality.UNPROVEN if faults else Optimality.REPLAYED)


def _faults(auction: Auction, result: Result) -> Iterator[Fault]:
    if auction.terms.rule is not Rule.CONTINUOUS:
        yield Fault("parameters", f"a double auction cannot run under the rule {auction.terms.rule.name}")
        return
    if faults := shape_faults(auction, result):
        yield from faults
        return
    try:
        exchange = replay(auction)
        yield from _network_faults(exchange, result)
    except MarketError as error:
        yield Fault("parameters", f"the book cannot be replayed: {error}")
        return
    expected = result_of(exchange)
    yield from _fill_faults(auction, result, expected)
    if tuple(result.losses_j) != expected.losses_j:
        amount = to_kwh(sum(result.losses_j))
        yield Fault("losses", "a double auction declares no losses", amount=amount, unit="kWh")
    if tuple(result.prices) != expected.prices:
        yield Fault("price", "the posted prices are not each period's volume-weighted trade price")
    if result.evidence != expected.evidence:
        yield Fault("evidence", "the limits that are said to have cut trades back are not those that did")


def _fill_faults(auction: Auction, result: Result, expected: Result) -> Iterator[Fault]:
    for order, posted, due in zip(auction.book.orders, result.fills, expected.fills, strict=True):
        subject = f"{order.participant}'s {order.side} order in period {order.period + 1}"
        if posted.quantity_j != due.quantity_j:
            got, owed = to_kwh(posted.quantity_j), to_kwh(due.quantity_j)
            message = f"{subject} is filled with {got:.6f} kWh, but the book gives it {owed:.6f} kWh"
            yield Fault("dispatch", message, order.participant, got - owed, "kWh")
        elif posted.price_nano != due.price_nano:
            got, owed = to_price(posted.price_nano), to_price(due.price_nano)
            message = f"{subject} is priced at {got}, but its trades average {owed}"
            yield Fault("price", message, order.participant, got - owed, "per kWh")


def _network_faults(exchange: Exchange, result: Result) -> Iterator[Fault]:
    """Limits that the posted fills break by more than the network's own load does."""
    if not exchange.capacities or not any(fill.quantity_j for fill in result.fills):
        return
    flow = exchange.capacities[0].flow
    injections = injections_kva(exchange.auction, flow, result.fills, retailer=False)
    for room, injection_kva in zip(exchange.capacities, injections, strict=True):
        try:
            state = flow.solve(injection_kva, room.background)
        except PowerFlowError as error:
            yield Fault("power-flow", f"in period {room.period + 1}, {error}")
        else:
            yield from limit_faults(state, room.period, room.background)
