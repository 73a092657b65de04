"""The contracts' settlement arithmetic, for use with no chain. The auditor has its own.

`positions` says what each bid of a round comes to. `bill` settles one connection's positions in a settlement
period against its meter.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from te_chain.core.money import collateral_units, earnings, to_units_down, to_units_up, uplift_value
from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.results import Fill, Result
from te_chain.core.tariff import NO_FEES, Fees, Prices, Span
from te_chain.core.terms import Terms
from te_chain.core.units import J_PER_KWH


class Reading(NamedTuple):
    """A meter's net export in one interval. A missing reading is None."""

    net_export_j: int
    estimated: bool = False


def newer_reading(old: Reading | None, new: Reading | None) -> Reading | None:
    """Returns the reading that stands: the new one, unless it is missing or would hide an actual one."""
    return old if new is None or (new.estimated and old and not old.estimated) else new


class Delivery(NamedTuple):
    """All that a bid sold, or all that it bought, in one period of its round."""

    period: int
    sells: bool
    quantity_j: int
    worst_price_nano: int  # the highest that it sold at or the lowest that it bought at, uplift included


@dataclass(frozen=True, slots=True)
class Position:
    """What one bid comes to once its round has cleared. Amounts are token units."""

    round_number: int
    terms: Terms
    deliveries: tuple[Delivery, ...]  # none if the account is not metered
    cash_units: int  # receipts less payments, with any uplift
    withheld_units: int = 0  # what the earn split takes
    provider_units: int = 0  # the provider's part of that
    collateral_units: int = 0
    baseline_j: int = 0

    @property
    def gain_units(self) -> int:
        return self.cash_units - self.withheld_units


@dataclass(frozen=True, slots=True)
class Bill:
    """One connection's settlement for one period, besides its trades. A charge is negative."""

    imbalance_units: int = 0
    standing_charge_units: int = 0
    network_fee_units: int = 0
    tax_units: int = 0
    non_delivery_units: tuple[int, ...] = ()  # for each flexibility round, in the order of their numbers

    @property
    def lines(self) -> tuple[int, ...]:
        """The amounts in the contracts' order."""
        fees = (self.standing_charge_units, self.network_fee_units, self.tax_units)
        return (self.imbalance_units, *fees, *self.non_delivery_units)

    @property
    def total_units(self) -> int:
        return sum(self.lines)


@dataclass(slots=True)
class Interval:
    """One connection's trades in one metering interval, over all energy rounds."""

    sold_j: int = 0
    bought_j: int = 0
    highest_sale_nano: int = 0
    lowest_purchase_nano: int = 0
    signed_up: bool = False  # whether the connection bid in a round that delivers then

    @property
    def position_j(self) -> int:
        return self.sold_j - self.bought_j


def positions(
    round_number: int, terms: Terms, book: Book, result: Result, decimals: int
) -> dict[str, Position]:
    """Returns each standing bid's position, by participant.

    The round's sponsor gains the negative of all `gain_units` and `provider_units`. The contracts round each
    part of a retailer's bid apart, so a bid of several parts may differ from this by a unit for each.
    """
    fills_of = _fills_by_order(book, result)
    filled, first = [], 0
    for bid in book.bids:
        orders = enumerate(bid.orders, first)
        filled.append([(order, fill) for place, order in orders for fill in fills_of[place]])
        first += len(bid.orders)
    split = [] if terms.rule.is_flexibility else earnings(book.bids, filled, terms.earn, decimals)
    earning_of = {earning.participant: earning for earning in split}
    found = {}
    for bid, pairs in zip(book.bids, filled, strict=True):
        earning = earning_of.get(bid.participant)
        uplift = uplift_value((order for order, _ in pairs), (fill for _, fill in pairs))
        traded_value = sum(order.side.sign * fill.quantity_j * fill.price_nano for order, fill in pairs)
        found[bid.participant] = Position(
            round_number,
            terms,
            _deliveries(pairs, uplift, terms) if bid.role is Role.PLAYER else (),
            to_units_down(traded_value + uplift, decimals),
            earning.earning_units - earning.kept_units if earning else 0,
            earning.provider_units if earning else 0,
            collateral_units(bid, terms, decimals),
            result.baselines_j.get(bid.participant, 0),
        )
    return found


def traded_intervals(span: Span, held: Sequence[Position]) -> list[Interval]:
    """Adds up a connection's energy positions. A long period spreads evenly, and short ones add up."""
    intervals = [Interval() for _ in range(span.intervals)]
    for position in (position for position in held if not position.terms.rule.is_flexibility):
        terms = position.terms
        for index in span.touched(terms.start_utc_s, terms.end_utc_s):
            intervals[index].signed_up = True
        for period, sells, quantity_j, price_nano in position.deliveries:
            start_utc_s = terms.start_utc_s + period * terms.period_s
            for index, share_j in _spread(span, start_utc_s, terms.period_s, quantity_j):
                interval = intervals[index]
                if share_j and sells:
                    if not interval.sold_j or price_nano > interval.highest_sale_nano:
                        interval.highest_sale_nano = price_nano
                    interval.sold_j += share_j
                elif share_j:
                    if not interval.bought_j or price_nano < interval.lowest_purchase_nano:
                        interval.lowest_purchase_nano = price_nano
                    interval.bought_j += share_j
    return intervals


def billable_j(reading_j: int, position_j: int, import_w: int, export_w: int, interval_s: int) -> int:
    """Holds a reading to the capacity that its owner accepted, or to its position if that is larger."""
    return max(
        min(reading_j, max(position_j, export_w * interval_s)), min(position_j, -import_w * interval_s)
    )


def bill(
    span: Span,
    prices: Prices,
    held: Sequence[Position],
    readings: Sequence[Reading | None],
    *,
    import_w: int,
    export_w: int,
    member: bool,
    fees: Fees = NO_FEES,
    decimals: int,
) -> Bill:
    """Settles a connection's positions against its meter. A missing reading counts as on schedule.

    A `member` of the tariff is billed for every interval, and any other account for those that it bid for.
    """
    intervals = traded_intervals(span, held)
    value = imported_j = 0
    rows = zip(intervals, readings, prices.import_nano, prices.export_nano, strict=True)
    for interval, reading, import_nano, export_nano in rows:
        if reading is None or not (member or interval.signed_up):
            continue
        position_j = interval.position_j
        metered_j = billable_j(reading.net_export_j, position_j, import_w, export_w, span.interval_s)
        imported_j += max(0, -metered_j)
        gap_j = metered_j - position_j
        if gap_j < 0:
            value += gap_j * import_nano
            value -= min(-gap_j, interval.sold_j) * max(0, interval.highest_sale_nano - import_nano)
        else:
            value += gap_j * export_nano
            value -= min(gap_j, interval.bought_j) * max(0, export_nano - interval.lowest_purchase_nano)
    return Bill(
        to_units_down(value, decimals),
        -to_units_up(fees.standing_charge_nano * J_PER_KWH * member, decimals),
        -to_units_up(fees.network_fee_nano * imported_j, decimals),
        -to_units_up(fees.tax_nano * imported_j, decimals),
        tuple(_non_delivery_units(span, intervals, held, readings, decimals)),
    )


def _non_delivery_units(
    span: Span,
    intervals: Sequence[Interval],
    held: Sequence[Position],
    readings: Sequence[Reading | None],
    decimals: int,
) -> Iterator[int]:
    """Yields each flexibility round's charge: the pay for what was not delivered, and its penalty."""
    # What earlier requests have paid for, in each direction.
    counted_by_sign = {sign: [0] * span.intervals for sign in (1, -1)}
    requests = (position for position in held if position.terms.rule.is_flexibility)
    for position in sorted(requests, key=lambda position: position.round_number):
        terms, committed_j = position.terms, sum(delivery.quantity_j for delivery in position.deliveries)
        promises_j = dict(_spread(span, terms.start_utc_s, terms.period_s, committed_j))
        sign = -1 if terms.downward else 1
        reductions_j, counted_j = {}, counted_by_sign[sign]
        for index, baseline_j in _spread(span, terms.start_utc_s, terms.period_s, position.baseline_j):
            reading, position_j = readings[index], sign * intervals[index].position_j
            reference_j = max(sign * baseline_j, position_j) if position_j > 0 else sign * baseline_j
            reductions_j[index] = (
                sign * reading.net_export_j - reference_j - counted_j[index] if reading else promises_j[index]
            )
        left_j = delivered_j = max(0, min(committed_j, sum(reductions_j.values())))
        for index, reduction_j in reductions_j.items():
            taken_j = max(0, min(left_j, reduction_j))
            counted_j[index] += taken_j
            left_j -= taken_j
        earned_units = position.cash_units * delivered_j // committed_j if committed_j else 0
        penalty_units = to_units_up((committed_j - delivered_j) * terms.shortfall_price_nano, decimals)
        charge_units = position.cash_units - earned_units + penalty_units
        yield -min(charge_units, position.collateral_units + position.cash_units)


def _spread(span: Span, start_utc_s: int, length_s: int, total_j: int) -> Iterator[tuple[int, int]]:
    """Yields each interval's share of an even flow. Running totals round towards zero, so none is lost."""
    given_j, sign = 0, 1 if total_j >= 0 else -1
    for index in span.touched(start_utc_s, start_utc_s + length_s):
        elapsed_s = min(span.start_utc_s + (index + 1) * span.interval_s - start_utc_s, length_s)
        share_j = sign * (abs(total_j) * elapsed_s // length_s) - given_j
        given_j += share_j
        yield index, share_j


def _fills_by_order(book: Book, result: Result) -> list[list[Fill]]:
    """Returns each order's fill, or each of its bilateral trades at the price that its owner sees."""
    if not result.trades:
        return [[fill] if fill.quantity_j else [] for fill in result.fills]
    fills: list[list[Fill]] = [[] for _ in book.orders]
    for trade in (trade for trade in result.trades if trade.quantity_j):
        fills[trade.sell_order].append(Fill(trade.quantity_j, trade.price_nano))
        fills[trade.buy_order].append(Fill(trade.quantity_j, trade.price_nano + trade.charge_nano))
    return fills


def _deliveries(pairs: Sequence[tuple[Order, Fill]], uplift: int, terms: Terms) -> tuple[Delivery, ...]:
    """Returns what a bid's fills sold and bought in each period. `uplift` is the value of its uplift."""
    # The uplift is spread over the prices, so that it is taken back with whatever is not delivered.
    net_j: Counter[int] = Counter()
    for order, fill in pairs:
        net_j[order.period] += order.side.sign * fill.quantity_j
    premium_nano = -(-uplift // max(1, sum(map(abs, net_j.values()))))
    premium_nano = min(premium_nano, terms.price_cap_nano - terms.price_floor_nano)
    cells: dict[tuple[int, bool], list[Fill]] = {}
    for order, fill in pairs:
        if not order.reactive:
            cells.setdefault((order.period, order.side is Side.SELL), []).append(fill)
    return tuple(
        Delivery(
            period,
            sells,
            sum(fill.quantity_j for fill in fills),
            max(fill.price_nano for fill in fills) + premium_nano
            if sells
            else min(fill.price_nano for fill in fills) - premium_nano,
        )
        for (period, sells), fills in sorted(cells.items())
    )
