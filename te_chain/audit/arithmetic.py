"""What each bid comes to, from the book, the result and the terms alone.

This is a second reading of the rules, in exact fractions. It shares no sum with the contracts' client.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil, floor
from typing import NamedTuple

from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.results import Result, Trade
from te_chain.core.terms import Terms
from te_chain.core.units import BPS, J_PER_KWH, NANO

MOST_DEBT_UNITS = 2**96 - 1


class Traded(NamedTuple):
    """All that a bid sold, or all that it bought, in one period."""

    energy_j: int
    worst_price_nano: int  # the highest that it sold at or the lowest that it bought at, with its uplift


@dataclass
class Claim:
    """One standing bid before the meters are read. Money is in token units, and positive if received."""

    metered: bool
    scheduled_j: list[int]  # net export in each period
    baseline_j: int = 0
    traded: dict[tuple[int, bool], Traded] = field(default_factory=dict)  # by period, and whether sold
    sold_j: int = 0
    bought_j: int = 0
    collateral_units: int = 0
    cash_units: int = 0
    parts_units: dict[str, int] = field(default_factory=dict)  # these sum to the cash
    earn_nano: int | None = None  # None outside the earn split
    earning_units: int = 0
    tier: int | None = None
    withheld_units: int = 0
    provider_units: int = 0

    @property
    def expected_j(self) -> tuple[int, ...]:
        """What the meter reads in each period if the bid is kept."""
        return tuple(self.baseline_j + due_j for due_j in self.scheduled_j)


def exact_units(energy_times_price: int, decimals: int) -> Fraction:
    return Fraction(energy_times_price * 10**decimals, J_PER_KWH * NANO)


def collateral_step(decimals: int) -> int:
    """Returns the units in a millionth of a token, and at least 1. Collateral is a multiple of it."""
    return int(10 ** (decimals - min(decimals, 6)))


def claims_of(
    book: Book, result: Result, terms: Terms, bids: Iterable[tuple[Role, range]], decimals: int
) -> list[Claim]:
    """Returns a claim for each of `bids`: the role that it was placed under, and its places in the orders."""
    trades: dict[int, list[Trade]] = {}
    for trade in result.trades:
        for place in (trade.sell_order, trade.buy_order):
            trades.setdefault(place, []).append(trade)
    claims = [_claim(book, result, terms, role, places, trades, decimals) for role, places in bids]
    _split(claims, terms)
    return claims


def _claim(
    book: Book,
    result: Result,
    terms: Terms,
    role: Role,
    places: range,
    trades: dict[int, list[Trade]],
    decimals: int,
) -> Claim:
    orders = book.orders[places.start : places.stop]
    claim = Claim(role is Role.PLAYER, [0] * terms.periods, result.baselines_j.get(orders[0].participant, 0))
    values = dict.fromkeys(("loss", "congestion", "voltage", "reactive", "network_charge", "uplift"), 0)
    cash = surplus = storage_surplus = split_j = 0
    for place, order in zip(places, orders, strict=True):
        fill, sign = result.fills[place], 1 if order.side is Side.SELL else -1
        value = sign * fill.quantity_j * fill.price_nano
        if place in trades:
            charge = sum(trade.quantity_j * trade.charge_nano for trade in trades[place]) if sign < 0 else 0
            value = sign * sum(trade.quantity_j * trade.price_nano for trade in trades[place]) - charge
            values["network_charge"] -= charge
        elif terms.rule.uses_price_table and not terms.rule.is_flexibility:
            price = result.prices[order.period * (len(result.prices) // terms.periods) + order.bus]
            values["loss"] += sign * fill.quantity_j * price.loss_nano
            values["congestion"] += sign * fill.quantity_j * price.congestion_nano
            values["voltage"] += sign * fill.quantity_j * price.voltage_nano
        cash += value
        gain = value - sign * fill.quantity_j * order.price_nano
        storage_surplus += gain if order.storage else 0
        if not order.taker:
            surplus, split_j = surplus + gain, split_j + fill.quantity_j
        if order.reactive:
            values["reactive"] += value
        else:
            claim.scheduled_j[order.period] += (-sign if terms.downward else sign) * fill.quantity_j
            claim.sold_j += fill.quantity_j if sign > 0 else 0
            claim.bought_j += fill.quantity_j if sign < 0 else 0
    uplift = values["uplift"] = max(-storage_surplus, 0)

    # The uplift is spread over the energy that the meter should show, so that not delivering loses it.
    uplift_nano = ceil(Fraction(uplift, sum(map(abs, claim.scheduled_j)) or 1))
    uplift_nano = min(uplift_nano, terms.price_cap_nano - terms.price_floor_nano)
    claim.traded = _traded(book, result, places, trades, uplift_nano)
    claim.cash_units = floor(exact_units(cash + uplift, decimals))
    values["energy"] = cash + uplift - sum(values.values())
    claim.parts_units = _apportioned(claim.cash_units, values, decimals)
    if not terms.rule.is_flexibility and not all(order.taker for order in orders):
        claim.earn_nano = (surplus + uplift) // split_j if split_j else 0
        claim.earning_units = floor(exact_units(surplus + uplift, decimals))
    claim.collateral_units = _collateral_units(orders, claim.metered, terms, decimals)
    return claim


def _traded(
    book: Book, result: Result, places: range, trades: dict[int, list[Trade]], uplift_nano: int
) -> dict[tuple[int, bool], Traded]:
    deals: dict[tuple[int, bool], list[tuple[int, int]]] = {}
    for place in places:
        order, fill = book.orders[place], result.fills[place]
        sells = order.side is Side.SELL
        parts = [
            (t.quantity_j, t.price_nano + (0 if sells else t.charge_nano)) for t in trades.get(place, ())
        ]
        for energy_j, price_nano in parts or [(fill.quantity_j, fill.price_nano)]:
            if energy_j and not order.reactive:
                price_nano += uplift_nano if sells else -uplift_nano
                deals.setdefault((order.period, sells), []).append((energy_j, price_nano))
    return {
        (period, sells): Traded(sum(j for j, _ in found), (max if sells else min)(nano for _, nano in found))
        for (period, sells), found in sorted(deals.items())
    }


def _apportioned(total_units: int, values: dict[str, int], decimals: int) -> dict[str, int]:
    """Returns parts that sum to the total. Each is rounded down, or up if it is among the nearest to that."""
    exact = {part: exact_units(value, decimals) for part, value in values.items() if value}
    parts = {part: floor(units) for part, units in exact.items()}
    for part in sorted(exact, key=lambda part: parts[part] - exact[part])[
        : total_units - sum(parts.values())
    ]:
        parts[part] += 1
    return parts


def _collateral_units(orders: Sequence[Order], is_player: bool, terms: Terms, decimals: int) -> int:
    worst = sum(o.quantity_j * max(o.price_nano if o.side is Side.BUY else -o.price_nano, 0) for o in orders)
    offered_j = sum(o.quantity_j for o in orders if is_player and o.side is Side.SELL and not o.reactive)
    step = collateral_step(decimals)
    return step * ceil(exact_units(worst + offered_j * terms.bond_price_nano, decimals) / step)


def _split(claims: Sequence[Claim], terms: Terms) -> None:
    earners = [(claim, claim.earn_nano) for claim in claims if claim.earn_nano is not None]
    if not earners:
        return
    mean = Fraction(sum(earn for _, earn in earners), len(earners))
    variance = sum((earn - mean) ** 2 for _, earn in earners) / len(earners)
    # Two bounds lie on each side of the mean. A tier is one step from the middle for each that is passed.
    reaches = [Fraction(bound, 1000) ** 2 * variance for bound in terms.earn.z_bounds_milli]
    for claim, earn in earners:
        distance = (earn - mean) ** 2
        step, bounds = (-1, reaches[:2]) if earn < mean else (1, reaches[2:])
        claim.tier = 2 + step * sum(distance > reach for reach in bounds)
        given_up = Fraction(BPS - terms.earn.keep_bps[claim.tier], BPS)
        claim.withheld_units = ceil(claim.earning_units * given_up)
        claim.provider_units = floor(claim.withheld_units * Fraction(terms.earn.provider_bps, BPS))
