"""Flexibility on request: offers up to the reward become commitments against fixed baselines."""

from te_chain.core.errors import MarketError
from te_chain.core.results import Fault, Fill, NodalPrice, Optimality, Result, Verdict
from te_chain.core.terms import Rule
from te_chain.core.units import MAX_ENERGY_J, to_kwh, to_price
from te_chain.markets.auction import Auction
from te_chain.markets.flexibility.selection import select
from te_chain.markets.published import shape_faults


def clear(auction: Auction) -> Result:
    return _clear(auction)[0]


def verify(auction: Auction, result: Result) -> Verdict:
    """Clears the book again. The rule uses whole numbers only, so every figure must be equal."""
    try:
        expected, is_proven = _clear(auction)
    except MarketError as error:
        return Verdict((Fault("parameters", str(error)),), Optimality.UNPROVEN)
    if faults := shape_faults(auction, result):
        return Verdict(tuple(faults), Optimality.UNPROVEN)
    faults = _fill_faults(auction, result, expected) + _baseline_faults(result, expected)
    if result.prices != expected.prices:
        message = (
            f"the offers set a price of {to_price(expected.prices[0].price_nano)}, and another is posted"
        )
        faults.append(Fault("price", message))
    if result.losses_j != expected.losses_j:
        faults.append(Fault("losses", "a flexibility round has no losses, but some are declared"))
    if faults:
        return Verdict(tuple(faults), Optimality.UNPROVEN)
    return Verdict((), Optimality.GLOBAL if is_proven else Optimality.REPLAYED)


def _clear(auction: Auction) -> tuple[Result, bool]:
    terms, orders = auction.terms, auction.book.orders
    if not terms.rule.is_flexibility:
        raise MarketError(f"a flexibility round cannot be cleared under the rule {terms.rule.name}")
    quantities_j, is_proven = select(orders, terms.request_j)
    taken = list(zip(orders, quantities_j, strict=True))
    # A supply curve that never reaches the request does not cross it, and then the reward is the price.
    price_nano = terms.price_cap_nano
    if sum(quantities_j) == terms.request_j > 0:
        price_nano = max(order.price_nano for order, quantity_j in taken if quantity_j)
    if terms.rule is Rule.FLEX_UNIFORM:
        fills = tuple(Fill(quantity_j, price_nano) for quantity_j in quantities_j)
    else:
        fills = tuple(Fill(quantity_j, order.price_nano if quantity_j else 0) for order, quantity_j in taken)
    result = Result(
        fills=fills,
        losses_j=(0,),
        prices=tuple(NodalPrice(0, bus, price_nano) for bus in range(len(auction.bus_names))),
        baselines_j=_baselines_j(auction),
    )
    return result, is_proven


def _baselines_j(auction: Auction) -> dict[str, int]:
    """The bidders' baselines, as published when the round opened."""
    published = auction.parameters.get("baselines_j", {})
    if not isinstance(published, dict) or not all(
        type(value) is int and abs(value) <= MAX_ENERGY_J for value in published.values()
    ):
        raise MarketError("the round's baselines_j must give a whole number of joules for each name")
    names = (bid.participant for bid in auction.book.bids)
    return {name: published[name] for name in names if published.get(name)}


def _fill_faults(auction: Auction, result: Result, expected: Result) -> list[Fault]:
    faults = []
    for order, posted, due in zip(auction.book.orders, result.fills, expected.fills, strict=True):
        name = order.participant
        if posted.quantity_j != due.quantity_j:
            message = (
                f"{name} is committed to {to_kwh(posted.quantity_j):.6g} kWh, "
                f"but the merit order gives it {to_kwh(due.quantity_j):.6g} kWh"
            )
            faults.append(Fault("dispatch", message, name, to_kwh(posted.quantity_j - due.quantity_j), "kWh"))
        elif due.quantity_j and posted.price_nano != due.price_nano:
            message = f"{name} is paid {to_price(posted.price_nano)}, but is due {to_price(due.price_nano)}"
            faults.append(
                Fault("price", message, name, to_price(posted.price_nano - due.price_nano), "per kWh")
            )
    return faults


def _baseline_faults(result: Result, expected: Result) -> list[Fault]:
    faults = []
    for name in sorted({*result.baselines_j, *expected.baselines_j}):
        gap_j = result.baselines_j.get(name, 0) - expected.baselines_j.get(name, 0)
        if gap_j:
            message = f"{name}'s baseline is {to_kwh(gap_j):+.6g} kWh from the one published at opening"
            faults.append(Fault("baseline", message, name, to_kwh(gap_j), "kWh"))
    return faults
