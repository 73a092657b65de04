"""One connection's trades against its meter, over one settlement period.

This is the auditor's own reading of the rules in docs/contracts.md. It shares no sum with the contracts or
their client, and it keeps every interval's figures, so that statements and bills can explain the totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil, floor, trunc

from te_chain.audit.arithmetic import Claim, exact_units
from te_chain.core.tariff import Fees, Prices, Span
from te_chain.core.terms import Terms
from te_chain.core.units import J_PER_KWH


@dataclass(frozen=True)
class Holding:
    """A player's bid in one round of the period."""

    round: int
    terms: Terms
    claim: Claim


@dataclass(frozen=True)
class Connection:
    """What an account has agreed to be billed for."""

    member: bool  # of the tariff: it is billed in every interval, and pays the standing charge
    import_w: int
    export_w: int


@dataclass
class Interval:
    """One metering interval. Energy is net export, so consumption is negative."""

    start_utc_s: int
    import_price_nano: int
    export_price_nano: int
    reading_j: int | None
    estimated: bool
    sold_j: int = 0
    bought_j: int = 0
    sale_prices_nano: list[int] = field(default_factory=list)
    purchase_prices_nano: list[int] = field(default_factory=list)
    billed: bool = False  # whether the account has agreed to be billed for this interval
    metered_j: int | None = None  # the reading as it is billed, within the connection's capacity

    @property
    def position_j(self) -> int:
        return self.sold_j - self.bought_j

    @property
    def imbalance_j(self) -> int:
        return 0 if self.metered_j is None else self.metered_j - self.position_j

    @property
    def price_nano(self) -> int:
        """The period's price of imports for a shortfall, or of exports for a surplus."""
        return self.import_price_nano if self.imbalance_j < 0 else self.export_price_nano

    @property
    def tariff_value(self) -> int:
        """The imbalance at that price, in joules times nano."""
        return self.imbalance_j * self.price_nano

    @property
    def undelivered_j(self) -> int:
        """Energy that was sold and not supplied, or bought and not used."""
        return (
            min(-self.imbalance_j, self.sold_j)
            if self.imbalance_j < 0
            else min(self.imbalance_j, self.bought_j)
        )

    @property
    def undelivered_price_nano(self) -> int:
        """The price of that energy: the period's, or the account's own worst if that is worse."""
        if self.imbalance_j < 0:
            return max([self.import_price_nano, *self.sale_prices_nano])
        return min([self.export_price_nano, *self.purchase_prices_nano])

    @property
    def value(self) -> int:
        """The imbalance as it is billed, in joules times nano."""
        sign, rest_j = -1 if self.imbalance_j < 0 else 1, abs(self.imbalance_j) - self.undelivered_j
        return sign * (self.undelivered_j * self.undelivered_price_nano + rest_j * self.price_nano)


@dataclass(frozen=True)
class Reduction:
    """How much of a flexibility bid the meter shows."""

    round: int
    committed_j: int
    delivered_j: int
    charge_units: int  # zero or negative


@dataclass(frozen=True)
class Metered:
    """A connection's bill for a period. Money is in token units, and positive if received."""

    intervals: list[Interval]
    imbalance_units: int
    standing_charge_units: int
    network_fee_units: int
    tax_units: int
    reductions: list[Reduction]
    member: bool = False

    @property
    def lines_units(self) -> tuple[int, ...]:
        """The amounts in the order in which the contracts list them."""
        fees = (self.standing_charge_units, self.network_fee_units, self.tax_units)
        return (self.imbalance_units, *fees, *(reduction.charge_units for reduction in self.reductions))

    @property
    def readings_missing(self) -> bool:
        return any(interval.billed and interval.reading_j is None for interval in self.intervals)

    @property
    def readings_actual(self) -> bool:
        """Whether every interval that the bill rests on has an actual reading."""
        used = [interval for interval in self.intervals if interval.billed] or self.intervals
        return all(interval.reading_j is not None and not interval.estimated for interval in used)


def settle_connection(
    span: Span,
    prices: Prices,
    fees: Fees,
    connection: Connection,
    holdings: Sequence[Holding],
    readings: Sequence[tuple[int, bool] | None],
    decimals: int,
) -> Metered:
    """Returns the bill on `readings`: each interval's net export and whether it is estimated, or None."""
    intervals = [
        Interval(
            span.start_utc_s + at * span.interval_s, import_nano, export_nano, *(reading or (None, False))
        )
        for at, (import_nano, export_nano, reading) in enumerate(
            zip(prices.import_nano, prices.export_nano, readings, strict=True)
        )
    ]
    requests = sorted((h for h in holdings if h.terms.rule.is_flexibility), key=lambda h: h.round)
    for holding in holdings:
        if not holding.terms.rule.is_flexibility:
            _add_trades(span, intervals, holding)
    for interval in intervals:
        interval.billed |= connection.member
        if interval.billed and interval.reading_j is not None:
            lowest_j = min(-connection.import_w * span.interval_s, interval.position_j)
            highest_j = max(connection.export_w * span.interval_s, interval.position_j)
            interval.metered_j = sorted((lowest_j, interval.reading_j, highest_j))[1]
    imported_j, paid_for_j = _imported_j(intervals), {way: [0] * span.intervals for way in (False, True)}
    return Metered(
        intervals,
        floor(exact_units(sum(interval.value for interval in intervals), decimals)),
        floor(exact_units(-fees.standing_charge_nano * J_PER_KWH, decimals)) if connection.member else 0,
        floor(exact_units(-fees.network_fee_nano * imported_j, decimals)),
        floor(exact_units(-fees.tax_nano * imported_j, decimals)),
        [
            _reduction(span, intervals, paid_for_j[request.terms.downward], request, decimals)
            for request in requests
        ],
        connection.member,
    )


def decode_readings(packed: bytes, count: int) -> list[tuple[int, bool] | None]:
    """Unpacks readings of one width. Each is four times its joules, plus 1 if actual or 2 if estimated."""
    width = len(packed) // count if packed else 0
    numbers = (int.from_bytes(packed[at * width : (at + 1) * width], signed=True) for at in range(count))
    return [(number // 4, number % 4 > 1) if number % 4 else None for number in numbers]


def _imported_j(intervals: Sequence[Interval]) -> int:
    return -sum(min(interval.metered_j or 0, 0) for interval in intervals)


def _add_trades(span: Span, intervals: Sequence[Interval], holding: Holding) -> None:
    terms, claim = holding.terms, holding.claim
    for at in _shares_j(span, terms.start_utc_s, terms.end_utc_s - terms.start_utc_s, 0):
        intervals[at].billed = True
    for (period, sells), traded in claim.traded.items():
        start_utc_s = terms.start_utc_s + period * terms.period_s
        for at, share_j in _shares_j(span, start_utc_s, terms.period_s, traded.energy_j).items():
            if share_j and sells:
                intervals[at].sold_j += share_j
                intervals[at].sale_prices_nano.append(traded.worst_price_nano)
            elif share_j:
                intervals[at].bought_j += share_j
                intervals[at].purchase_prices_nano.append(traded.worst_price_nano)


def _reduction(
    span: Span, intervals: Sequence[Interval], paid_for_j: list[int], request: Holding, decimals: int
) -> Reduction:
    """Measures one request. `paid_for_j` holds what earlier requests have paid for, and grows by this one."""
    terms, claim = request.terms, request.claim
    # A downward request is the mirror image of one for more net export.
    committed_j, sign = claim.sold_j, -1 if terms.downward else 1
    promised_j = _shares_j(span, terms.start_utc_s, terms.period_s, committed_j)
    shown_j = {}
    for at, baseline_j in _shares_j(span, terms.start_utc_s, terms.period_s, claim.baseline_j).items():
        reading_j, position_j = intervals[at].reading_j, sign * intervals[at].position_j
        # Energy that is already sold cannot be sold again as a reduction.
        reference_j = max(sign * baseline_j, position_j) if position_j > 0 else sign * baseline_j
        shown_j[at] = promised_j[at] if reading_j is None else sign * reading_j - reference_j - paid_for_j[at]
    delivered_j = unplaced_j = sorted((0, sum(shown_j.values()), committed_j))[1]
    for at, energy_j in shown_j.items():
        placed_j = sorted((0, energy_j, unplaced_j))[1]
        paid_for_j[at] += placed_j
        unplaced_j -= placed_j
    missing_j = committed_j - delivered_j
    unearned_units = (
        ceil(Fraction(claim.cash_units * missing_j, committed_j)) if committed_j else claim.cash_units
    )
    penalty_units = ceil(exact_units(missing_j * terms.shortfall_price_nano, decimals))
    # A requester's claim ends with the reward and the bidder's bond.
    charge_units = min(unearned_units + penalty_units, claim.cash_units + claim.collateral_units)
    return Reduction(request.round, committed_j, delivered_j, -charge_units)


def _shares_j(span: Span, start_utc_s: int, length_s: int, energy_j: int) -> dict[int, int]:
    """Returns, by interval, the shares of an energy that flows evenly. They sum to it exactly."""

    def flowed_j(edge: int) -> int:
        elapsed_s = span.start_utc_s + edge * span.interval_s - start_utc_s
        return trunc(Fraction(energy_j * sorted((0, elapsed_s, length_s))[1], length_s))

    first = (start_utc_s - span.start_utc_s) // span.interval_s
    after = ceil(Fraction(start_utc_s + length_s - span.start_utc_s, span.interval_s))
    return {at: flowed_j(at + 1) - flowed_j(at) for at in range(first, after)}
