"""The states that a result puts its network in, for a check by another power flow."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.display import display_module


@dataclass(frozen=True)
class Operation:
    """What every order delivers at one moment."""

    name: str  # such as "period 3" or "cycle 12"
    period: int
    powers_kw: Mapping[int, float]  # by place in `Book.orders`; kvar for a reactive order
    reactive_kvar: Mapping[int, float] = field(default_factory=dict)  # by bus, injected outside the orders
    balance_tolerance_kw: float = 0.0  # how far the market's rule lets supply miss demand and losses


def operations(auction: Auction, result: Result) -> Iterable[Operation]:
    """Returns the market's own list if its module `display` has `operations`, or else one for each period."""
    market_operations = getattr(display_module(auction.market), "operations", steady_operations)
    return market_operations(auction, result)


def steady_operations(auction: Auction, result: Result) -> Sequence[Operation]:
    """Returns an operation for each period, in which each fill is delivered at a constant power."""
    powers_kw: list[dict[int, float]] = [{} for _ in range(auction.terms.periods)]
    for place, (order, fill) in enumerate(zip(auction.book.orders, result.fills, strict=True)):
        if fill.quantity_j:
            powers_kw[order.period][place] = fill.quantity_j / (1000 * auction.terms.period_s)
    return [Operation(f"period {period + 1}", period, powers) for period, powers in enumerate(powers_kw)]
