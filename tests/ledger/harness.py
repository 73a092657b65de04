"""A small market on the embedded chain, whose results the tests write by hand."""

from dataclasses import replace

import pytest

from te_chain.chain import Chain
from te_chain.client.published import read_auction
from te_chain.core.orders import Bid, Book, Member, Order, Role, Side
from te_chain.core.results import Fill, NodalPrice, Result
from te_chain.core.terms import Rule, Terms
from te_chain.core.units import to_j, to_nano
from te_chain.ledger import posting
from te_chain.ledger.refusals import RefusedError
from te_chain.markets.auction import Auction
from te_chain.simulation.runner import Runner

CAPACITY_W = 4 * 10**9
MEMBERS = (
    *(Member(name, Role.PLAYER, 0, CAPACITY_W, CAPACITY_W) for name in "abcdefgh"),
    Member("small", Role.PLAYER, 0, 5000, 2000),
    Member("grid", Role.GRID, 0, CAPACITY_W, CAPACITY_W),
    Member("retailer", Role.RETAILER, 0, CAPACITY_W, CAPACITY_W),
    Member("requester", Role.REQUESTER, 0, 0, 0),
)
ROLES = {member.name: member.role for member in MEMBERS}
TOKEN = 10**6
TERMS = Terms(
    rule=Rule.NODAL,
    start_utc_s=1_700_000_000,
    price_floor_nano=to_nano(-100),
    price_cap_nano=to_nano(100),
    bond_price_nano=to_nano(2),
    shortfall_price_nano=to_nano(9),
    surplus_price_nano=to_nano(1),
    max_loss_j=to_j(1),
)


class TrustingRunner(Runner):
    """A runner whose oracles sign without verifying, so that a test can post a wrong result."""

    may_prove = False

    def _have_accepted(self, record, auction, result, signatures):
        prepared = posting.prepare(record, auction.book, result, signatures)
        oracles = [self.service_keys[name] for name in ("oracle 1", "oracle 2")]
        self._count("clearing", posting.post(self.ledger, oracles[0], record, prepared))
        for key in oracles:
            tx = posting.approve_tx(self.ledger, [key], record.number, prepared.result_hash)
            self._send("clearing", [(key, tx)])


def new_stage(decimals=6):
    stage = TrustingRunner(Chain.embedded(), MEMBERS, decimals)
    stage.register(["1"])
    return stage


def buy(name, kwh, price, **marks):
    return Order(name, 0, Side.BUY, to_j(kwh), to_nano(price), **marks)


def sell(name, kwh, price, **marks):
    return Order(name, 0, Side.SELL, to_j(kwh), to_nano(price), **marks)


def bid(*orders):
    return Bid(orders[0].participant, orders, ROLES[orders[0].participant])


def auction_of(*orders, **terms):
    return Auction(
        market="dlmp", terms=replace(TERMS, **terms), network=None, book=Book.of(orders, ROLES, {})
    )


def closed(stage, planned, relayed=False):
    """The round's record and auction once its gate has closed."""
    number = stage.open(planned)
    stage.bid(number, planned, relayed)
    record = stage.close(number)
    return record, read_auction(stage.ledger, record)


def result_of(prices, *fills_kwh, losses_kwh=0, auction=None):
    """With several prices, one for each period of `auction`."""
    prices = prices if isinstance(prices, list) else [prices]
    periods = [order.period for order in auction.book.orders] if auction else [0] * len(fills_kwh)
    return Result(
        fills=tuple(Fill(to_j(kwh), to_nano(prices[t])) for kwh, t in zip(fills_kwh, periods, strict=True)),
        losses_j=(to_j(losses_kwh),) * len(prices),
        prices=tuple(NodalPrice(period, 0, to_nano(price)) for period, price in enumerate(prices)),
    )


def gains(stage):
    """What each name has gained so far, in tokens."""
    name = stage.ledger.directory().name
    return {name(address): units / TOKEN for address, units in stage.payouts_units.items() if units}


def refused(error):
    return pytest.raises(RefusedError, check=lambda refusal: refusal.error == error)


def held_units(stage):
    keys = [*stage.keys.values(), *stage.service_keys.values()]
    return sum(stage.ledger.balances(key.address).total_units for key in keys)
