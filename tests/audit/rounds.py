"""Rounds of every market on a chain, honest or not. All their data is synthetic."""

import random
from dataclasses import replace
from functools import cache

from te_chain.chain import Chain
from te_chain.core.orders import Book, Member, Role
from te_chain.core.terms import EarnSplit, Rule
from te_chain.core.units import to_j, to_nano
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import market
from te_chain.markets.auction import Auction
from te_chain.scenarios import load_simulation
from te_chain.scenarios.common import members_for
from tests.day_ahead import cases as day_ahead
from tests.double_auction import books
from tests.ledger.harness import TrustingRunner, closed
from tests.nodal import auctions as nodal
from tests.p2p import days
from tests.real_time import cases as real_time

REQUESTER = Member("requester", Role.REQUESTER, 0, 0, 0)


def stage_for(planned, chain=None, decimals=6, version=2):
    stage = TrustingRunner(
        chain or Chain.embedded(), (*members_for(planned), REQUESTER), decimals, version=version
    )
    stage.register(planned.bus_names)
    return stage


def after_the_last(stage, planned):
    """The round, moved to a later time if its own already has a round."""
    ledger = stage.ledger
    free_utc_s = ledger.opening(ledger.round_count()).terms.end_utc_s if ledger.round_count() else 10**9
    return replace(
        planned, terms=replace(planned.terms, start_utc_s=max(planned.terms.start_utc_s, free_utc_s))
    )


def play(stage, planned, result=None, meters=lambda due: due):
    """Settles a round on `result`, which a quorum signs unseen, or else on the market's own."""
    record, auction = closed(stage, after_the_last(stage, planned))
    stage.post(record, auction, result or market(auction.market).clear(auction))
    return stage.settle(record.number, meters)


@cache
def example(name):
    return next(load_simulation(load_scenario(name)).plans()).auction


def local(*orders, **terms):
    """A double auction with no network, among the members of the ledger's test stage."""
    prices = {"bond_price_nano": 2, "shortfall_price_nano": 9, "surplus_price_nano": 1}
    return books.auction_of(*orders, **{key: to_nano(price) for key, price in prices.items()} | terms)


def flexibility(offers, request_kwh, rule=Rule.FLEX_UNIFORM, **baselines_kwh):
    terms = replace(
        books.TERMS,
        rule=rule,
        price_floor_nano=0,
        request_j=to_j(request_kwh),
        bond_price_nano=to_nano(1),
        shortfall_price_nano=to_nano(3),
    )
    parameters = {"baselines_j": {name: to_j(kwh) for name, kwh in baselines_kwh.items()}}
    return Auction(
        market="flexibility", terms=terms, network=None, parameters=parameters, book=Book.of(offers, {}, {})
    )


def play_seeded(name, seed, folder):
    """An honest round with drawn terms, token and readings. Returns its stage."""
    draw = random.Random(seed)
    planned, result = _seeded(name, seed, draw, folder)
    cap_nano = min(planned.terms.price_cap_nano, to_nano(10))
    terms = replace(
        planned.terms,
        max_loss_j=2**46,
        bond_price_nano=draw.randrange(cap_nano),
        shortfall_price_nano=draw.randrange(cap_nano // 2, cap_nano),
        surplus_price_nano=draw.randrange(-cap_nano // 2, cap_nano // 2),
        earn=draw.choice([planned.terms.earn, EarnSplit()]),
    )
    planned = replace(planned, terms=terms, book=Book(planned.book.bids))

    def read(due_j):
        return draw.choice([due_j, due_j, None, 0, round(due_j * draw.uniform(-1, 3)), draw.randrange(10**6)])

    stage = stage_for(planned, decimals=draw.choice([2, 6, 6, 18]))
    play(stage, planned, result, lambda due: {name: list(map(read, own)) for name, own in due.items()})
    return stage


def _seeded(name, seed, draw, folder):
    def drawn(make, index, **marks):
        return make(f"p{index}", draw.uniform(0.1, 90), round(draw.uniform(0, 9), 2), **marks)

    if name == "p2p":
        return days.first_round(days.seeded(folder, seed))
    if name == "double-auction":
        orders = [drawn(draw.choice([books.buy, books.sell]), at, bus=at % 3) for at in range(12)]
        return books.auction_of(*orders, network=books.feeder()), None
    if name == "flexibility":
        offers = [drawn(books.sell, at, indivisible=draw.random() < 0.3) for at in range(8)]
        rule = draw.choice([Rule.FLEX_UNIFORM, Rule.FLEX_PAY_AS_BID])
        return flexibility(offers, draw.uniform(10, 500), rule, p0=-50, p3=-draw.uniform(0, 200)), None
    return {"dlmp": nodal, "day-ahead": day_ahead, "real-time": real_time}[name].random_auction(seed), None
