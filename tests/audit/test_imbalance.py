"""The auditor's settlement arithmetic, against sums done by hand and against the client's arithmetic."""

import random
from dataclasses import replace

import pytest

from te_chain.audit.arithmetic import claims_of
from te_chain.audit.imbalance import Connection, Holding, settle_connection
from te_chain.core import settlement
from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.results import Fill, Result
from te_chain.core.tariff import NO_FEES, Fees, Prices, Span
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from tests.double_auction.books import TERMS

HOUR = Span(0, 3600, 1)
TARIFF = Prices.flat(to_nano(0.30), to_nano(0.08), 1)
MEMBER = Connection(True, 10**6, 10**6)


def round_of(number, terms, deals, baseline_j=0):
    """Deals of (period, joules sold, price, limit, is storage), as the auditor and the client hold them."""
    orders = [
        Order("x", 0, Side.SELL if sold_j > 0 else Side.BUY, abs(sold_j), limit, period, storage=storage)
        for period, sold_j, _, limit, storage in deals
    ]
    book = Book.of(orders, {}, {})
    fills = tuple(Fill(abs(sold_j), price) for _, sold_j, price, *_ in deals)
    result = Result(fills=fills, losses_j=(0,), prices=(), baselines_j={"x": baseline_j})
    (claim,) = claims_of(book, result, terms, [(Role.PLAYER, range(len(orders)))], 6)
    return Holding(number, terms, claim), settlement.positions(number, terms, book, result, 6)["x"]


def hourly(sold_kwh, price, rule=Rule.CONTINUOUS, baseline_kwh=0):
    terms = replace(TERMS, rule=rule, start_utc_s=0, periods=1, period_s=3600)
    return round_of(
        1, terms, [(0, to_j(sold_kwh), to_nano(price), to_nano(price), False)], to_j(baseline_kwh)
    )[0]


@pytest.mark.parametrize(
    ("trades", "metered_kwh", "ends_with"),
    [
        ([], -4, -1.20),
        ([], 5, 0.40),
        ([(-2, 0.20), (-1, 0.25)], -3, -0.65),
        ([(-6, 0.20)], -6.001, -1.2003),
        ([(10, 0.20)], 7, 1.10),
        ([(10, 0.90)], -1, -0.30),
        ([(-10, -0.50)], 0, 0),
        ([(-6, 0.20)], -4, -1.04),
        ([(10, 0.20)], 5, 0.50),
        ([(-100, 0.20), (40, 1.80, Rule.FLEX_PAY_AS_BID, -100)], -60, 55.20),
        ([(96, 0.20), (96, 1.80, Rule.FLEX_PAY_AS_BID)], 96, 19.20),
    ],
)
def test_sums_done_by_hand(trades, metered_kwh, ends_with):
    holdings = [hourly(*trade) for trade in trades]
    holdings = [replace(h, terms=replace(h.terms, shortfall_price_nano=0)) for h in holdings]
    bill = settle_connection(HOUR, TARIFF, NO_FEES, MEMBER, holdings, [(to_j(metered_kwh), False)], 6)
    assert sum(h.claim.cash_units for h in holdings) + sum(bill.lines_units) == round(ends_with * 10**6)


@pytest.mark.parametrize("seed", range(200))
def test_it_agrees_with_the_clients_arithmetic(seed):
    draw = random.Random(seed)
    span = Span(7200, 1800, 8)

    def price():
        return draw.randrange(-(10**8), 10**9)

    rounds = []
    for number in range(1, draw.randrange(6)):
        if draw.random() < 0.4:
            terms = replace(
                TERMS, rule=Rule.FLEX_PAY_AS_BID, start_utc_s=7200 + 1800 * draw.randrange(6), period_s=3600
            )
            terms = replace(terms, downward=draw.random() < 0.3)
            deals = [(0, draw.randrange(1, 10**7), abs(price()), 0, False)]
        else:
            start_utc_s, period_s = 7200 + 300 * draw.randrange(24), draw.choice([300, 1000, 3600])
            terms = replace(TERMS, start_utc_s=start_utc_s, periods=2, period_s=period_s)
            sides = [draw.choice([-1, 1]) for _ in range(draw.randrange(1, 5))]
            deals = [
                (draw.randrange(2), s * draw.randrange(1, 10**7), price(), price(), draw.random() < 0.5)
                for s in sides
            ]
        rounds.append(round_of(number, terms, deals, draw.randrange(-(10**7), 10**6)))
    prices = Prices(*(tuple(price() for _ in range(8)) for _ in range(2)))
    readings = [
        draw.choice([None, *[settlement.Reading(draw.randrange(-(10**7), 10**7))] * 5]) for _ in range(8)
    ]
    connection = Connection(draw.random() < 0.5, draw.randrange(10**4), draw.randrange(10**4))
    fees = Fees(*(abs(price()) for _ in range(3)))
    ours = settle_connection(span, prices, fees, connection, [pair[0] for pair in rounds], readings, 6)
    theirs = settlement.bill(
        span, prices, [pair[1] for pair in rounds], readings, **vars(connection), fees=fees, decimals=6
    )
    assert ours.lines_units == theirs.lines
