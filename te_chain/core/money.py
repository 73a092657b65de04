"""The contracts' arithmetic, for use before a transaction is sent. The auditor has its own.

A value is joules times a whole price: `VALUE_SCALE` of them make one unit of the currency.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from te_chain.core.orders import Bid, Book, Order, Role, Side
from te_chain.core.results import Fill
from te_chain.core.terms import TIERS, EarnSplit, Terms
from te_chain.core.units import BPS, VALUE_SCALE

# Collateral is held in millionths of a token, or in its smallest unit if that is larger.
LOCK_DECIMALS = 6
MAX_LOCKS = 2**48 - 1  # of those, for one bid


def to_units_down(value: int, decimals: int) -> int:
    """Converts a value to token units, rounding down."""
    return int(value * 10**decimals // VALUE_SCALE)


def to_units_up(value: int, decimals: int) -> int:
    """Converts a value to token units, rounding up."""
    return -to_units_down(-value, decimals)


def lock_unit(decimals: int) -> int:
    """Returns the token units in one unit of collateral."""
    return int(10 ** max(0, decimals - LOCK_DECIMALS))


def collateral_units(bid: Bid, terms: Terms, decimals: int) -> int:
    """Returns what a bid locks: its worst-case payment plus a player's delivery bond, rounded up."""
    value = 0
    for order in bid.orders:
        value += order.quantity_j * max(0, -order.side.sign * order.price_nano)
        if order.side is Side.SELL and bid.role is Role.PLAYER and not order.reactive:
            value += order.quantity_j * terms.bond_price_nano
    return to_units_up(value, min(decimals, LOCK_DECIMALS)) * lock_unit(decimals)


def surplus_value(order: Order, fill: Fill) -> int:
    """Returns how much better than its limit an order trades."""
    return order.side.sign * (fill.price_nano - order.price_nano) * fill.quantity_j


def uplift_value(orders: Iterable[Order], fills: Iterable[Fill]) -> int:
    """Returns the payment that makes one bid's storage orders whole over the day."""
    pairs = zip(orders, fills, strict=True)
    return max(0, -sum(surplus_value(order, fill) for order, fill in pairs if order.storage))


@dataclass(frozen=True)
class Earning:
    """One account's part in the earn split. Amounts are token units."""

    participant: str
    earn_nano: int
    tier: str
    earning_units: int
    kept_units: int
    dso_units: int
    provider_units: int


def tiers(earns_nano: Sequence[int], split: EarnSplit) -> list[int]:
    """Each earn component's index in `TIERS`. A z-score on a bound falls in the tier nearer the middle."""
    count, total = len(earns_nano), sum(earns_nano)
    spread = count * sum(earn * earn for earn in earns_nano) - total * total
    # z = (count * earn - total) / sqrt(spread); comparing signed squares avoids the root.
    low, lower_middle, upper_middle, high = (bound * abs(bound) * spread for bound in split.z_bounds_milli)
    gaps = (1000 * (count * earn - total) for earn in earns_nano)
    scores = (gap * abs(gap) for gap in gaps)
    return [2 - (z < low) - (z < lower_middle) + (z > upper_middle) + (z > high) for z in scores]


def earn_split(book: Book, fills: Sequence[Fill], split: EarnSplit, decimals: int) -> list[Earning]:
    """Returns the split for every account with an order that is not a price taker's."""
    remaining = iter(fills)
    filled = [[(order, next(remaining)) for order in bid.orders] for bid in book.bids]
    return earnings(book.bids, filled, split, decimals)


def earnings(
    bids: Sequence[Bid], filled: Sequence[Sequence[tuple[Order, Fill]]], split: EarnSplit, decimals: int
) -> list[Earning]:
    """Returns the earn split, given each bid's orders with their fills. An order may have several or none."""
    accounts = []
    for bid, pairs in zip(bids, filled, strict=True):
        if not all(order.taker for order in bid.orders):
            priced = [(order, fill) for order, fill in pairs if not order.taker]
            value = sum(surplus_value(*pair) for pair in priced)
            value += uplift_value((order for order, _ in pairs), (fill for _, fill in pairs))
            filled_j = sum(fill.quantity_j for _, fill in priced)
            accounts.append((bid.participant, value // filled_j if filled_j else 0, value))
    ranks = tiers([earn_nano for _, earn_nano, _ in accounts], split)
    return [
        split_earning(name, earn_nano, to_units_down(value, decimals), tier, split)
        for (name, earn_nano, value), tier in zip(accounts, ranks, strict=True)
    ]


def split_earning(participant: str, earn_nano: int, units: int, tier: int, split: EarnSplit) -> Earning:
    """Splits an earning. The account's and the provider's shares round down, and the DSO gets the rest."""
    kept = units * split.keep_bps[tier] // BPS
    provider = (units - kept) * split.provider_bps // BPS
    return Earning(participant, earn_nano, TIERS[tier], units, kept, units - kept - provider, provider)
