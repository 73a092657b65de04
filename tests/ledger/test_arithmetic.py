"""The Solidity against the Python, and both against exact fractions, on seeded rounds with extremes."""

import random
import statistics
from dataclasses import replace
from fractions import Fraction
from math import floor

import pytest

from te_chain.core import money, settlement
from te_chain.core.orders import Order, Side
from te_chain.core.results import Fill, NodalPrice, Result
from te_chain.core.terms import TIERS, EarnSplit, Rule
from te_chain.core.units import MAX_PRICE_NANO, to_nano
from tests.ledger.harness import auction_of, closed, held_units, new_stage

PERIODS = 2
# The largest quantity and price of a round. Their product is what an account can lock.
SIZES = [(3, 5), (10**7, 10**10), (4 * 10**12, 10**9), (10**8, MAX_PRICE_NANO)]


def test_the_papers_ten_earn_components_fall_in_its_tiers():
    earns = {1: 0, 3: 2.671, 4: 2.382, 17: 2.722, 13: 4.019, 31: 0.381, 7: 4.114, 15: 5.001, 30: 4, 2: 0}
    ranks = money.tiers([to_nano(earn) for earn in earns.values()], EarnSplit())
    tiers = {bus: TIERS[rank] for bus, rank in zip(earns, ranks, strict=True) if earns[bus]}
    assert tiers == {**dict.fromkeys((3, 4, 17, 13, 7, 30), "TVP"), 15: "MVP", 31: "LVP"}


def test_tiers_match_z_scores_in_floating_point():
    chance = random.Random(3)
    assert money.tiers([7, 7, 7], EarnSplit()) == [2, 2, 2]
    assert money.tiers([0, 9], EarnSplit()) == [2, 2]
    for _ in range(200):
        earns = [chance.randrange(10**9) for _ in range(chance.randint(3, 12))]
        scores = [(earn - statistics.fmean(earns)) / statistics.pstdev(earns) for earn in earns]
        assert money.tiers(earns, EarnSplit()) == [sum(z > b for b in (-1.25, -1, 1, 1.25)) for z in scores]


def random_round(chance, most_j, most_nano):
    """Pairs of opposite orders, each filled in part at a price within its own limit."""

    def price(low=-most_nano, high=most_nano):
        return chance.choice((low, high, chance.randint(low, high), chance.randint(low, high)))

    filled = {name: [] for name in "abcdefgh"}
    for _ in range(6):
        quantity_j, period = (
            chance.choice((1, most_j // 3 or 1, chance.randint(1, most_j // 3 or 1))),
            chance.randrange(PERIODS),
        )
        fill_j, sell_nano = chance.choice((0, quantity_j, chance.randint(0, quantity_j))), price()
        buy_nano = price(low=sell_nano)
        for side, paid, limit in (
            (Side.SELL, sell_nano, price(high=sell_nano)),
            (Side.BUY, buy_nano, price(low=buy_nano)),
        ):
            name = chance.choice("abcdefgh")
            taker = limit == -side.sign * most_nano and chance.random() < 0.5
            filled[name].append(
                (Order(name, 0, side, quantity_j, limit, period, taker), Fill(fill_j, paid * bool(fill_j)))
            )
    pairs = [pair for own in filled.values() for pair in own]
    surplus_nano = price()
    bounds = (*sorted(chance.randint(-2000, 0) for _ in "12"), *sorted(chance.randint(0, 2000) for _ in "12"))
    shares = [chance.choice((0, 10_000, chance.randint(0, 10_000))) for _ in range(6)]
    planned = auction_of(
        *(order for order, _ in pairs),
        rule=Rule.REAL_TIME,
        periods=PERIODS,
        price_floor_nano=-most_nano,
        price_cap_nano=most_nano,
        bond_price_nano=price(low=0),
        shortfall_price_nano=price(low=surplus_nano),
        surplus_price_nano=surplus_nano,
        earn=EarnSplit(bounds, tuple(shares[:5]), shares[5]),
    )
    prices = tuple(NodalPrice(period, 0, 0) for period in range(PERIODS))
    return planned, Result(fills=tuple(fill for _, fill in pairs), losses_j=(0,) * PERIODS, prices=prices)


def imbalance_value(terms, fills, gap_j):
    """One period's gap, of which the part that was sold or bought is priced no better than its worst fill."""
    if gap_j < 0:
        traded = [fill for order, fill in fills if order.side is Side.SELL and fill.quantity_j]
        usual, worst = terms.shortfall_price_nano, max
    else:
        traded = [fill for order, fill in fills if order.side is Side.BUY and fill.quantity_j]
        usual, worst = terms.surplus_price_nano, min
    undelivered_j = min(abs(gap_j), sum(fill.quantity_j for fill in traded))
    price = worst([usual, *(fill.price_nano for fill in traded)])
    return (1 if gap_j > 0 else -1) * (undelivered_j * price + (abs(gap_j) - undelivered_j) * usual)


@pytest.mark.parametrize("decimals", [0, 6, 18])
def test_payouts_match_to_the_unit(decimals):
    chance, stage = random.Random(decimals), new_stage(decimals)

    def units(joule_nanos):
        return floor(Fraction(joule_nanos, 3_600_000 * 10**9) * 10**decimals)

    for day, (most_j, most_nano) in enumerate(SIZES * 3):
        planned, result = random_round(chance, most_j, most_nano)
        start_utc_s = planned.terms.start_utc_s + 86_400 * day
        planned = replace(planned, terms=replace(planned.terms, start_utc_s=start_utc_s))
        terms, book = planned.terms, planned.book
        record, auction = closed(stage, planned)
        assert auction == replace(planned, terms=auction.terms)
        stage.post(record, auction, result)
        gaps_j = {
            bid.participant: [chance.randint(-most_j, most_j) for _ in range(PERIODS)] for bid in book.bids
        }
        record = stage.settle(
            record.number,
            lambda due, gaps_j=gaps_j: {
                name: list(map(sum, zip(due[name], gaps_j[name], strict=True))) for name in due
            },
        )

        cash = {bid.participant: 0 for bid in book.bids}
        for order, fill in zip(book.orders, result.fills, strict=True):
            cash[order.participant] += order.side.sign * fill.quantity_j * fill.price_nano
        splits = {own.participant: own for own in money.earn_split(book, result.fills, terms.earn, decimals)}
        positions = settlement.positions(record.number, terms, book, result, decimals)
        reserve = record.opening.sponsor_bond_units - sum(map(units, cash.values()))
        for bid, payout in zip(book.bids, record.settled[0].payouts, strict=True):
            lock, split = money.collateral_units(bid, terms, decimals), splits.get(bid.participant)
            due = (
                lock + units(cash[bid.participant]) - (split.earning_units - split.kept_units if split else 0)
            )
            reserve += split.dso_units if split else 0
            fills = [pair for pair in zip(book.orders, result.fills, strict=True) if pair[0] in bid.orders]
            value = sum(
                imbalance_value(terms, [pair for pair in fills if pair[0].period == period], gap_j)
                for period, gap_j in enumerate(gaps_j[bid.participant])
            )
            assert payout.lock_micro * money.lock_unit(decimals) == lock
            assert payout.tier == (TIERS.index(split.tier) if split else None)
            assert (payout.due_units, payout.imbalance_units) == (due, units(value))
            assert positions[bid.participant].gain_units == due - lock
        assert record.to_sponsor_units == reserve
        assert record.settled[0].to_provider_units == sum(own.provider_units for own in splits.values())
    assert held_units(stage) == stage.ledger.token.call("balanceOf", stage.ledger.exchange.address)
