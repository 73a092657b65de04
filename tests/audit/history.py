"""A deployment in which every kind of event happens."""

from dataclasses import replace

from te_chain.chain import Chain
from te_chain.core.orders import Bid
from te_chain.core.terms import EarnSplit
from te_chain.core.units import to_j
from te_chain.ledger import bidding, settling
from te_chain.ledger.accounts import repay_tx
from te_chain.ledger.wire import encode_payloads
from te_chain.markets import market
from tests.audit.rounds import flexibility, local, play
from tests.ledger.harness import MEMBERS, TOKEN, TrustingRunner, buy, closed, sell

DAY_S = 86_400


def eventful(chain=None, version=2):
    """Each step has its own day, counted from the chain's first.

    Day 1: `a` sells and ends in debt. Day 2: it repays, and `b` withdraws. Day 3: a round is cancelled, and
    `d` forfeits a sealed bid's bond. Day 4: flexibility. Day 5: one round is cleared, and one is open.
    """
    chain = chain or Chain.embedded()
    stage = TrustingRunner(chain, [*MEMBERS[:4], MEMBERS[-1]], 6, version=version)
    stage.register(["1"])
    ledger, keys, midnight = stage.ledger, stage.keys, chain.now() // DAY_S * DAY_S

    def on(day, planned):
        chain.wait_until(midnight + day * DAY_S)
        return replace(planned, terms=replace(planned.terms, start_utc_s=midnight + day * DAY_S + 3600))

    first = on(1, local(sell("a", 10, 5), buy("b", 10, 9), earn=EarnSplit()))
    play(stage, first, None, lambda due: due | {"a": [to_j(0)]})

    on(2, first)
    ledger.send(keys["a"], ledger.token.tx("mintAndApprove", ledger.exchange.address, 100 * TOKEN))
    ledger.send(keys["a"], ledger.exchange.tx("deposit", keys["a"].address, 100 * TOKEN))
    ledger.send(keys["a"], repay_tx(ledger, keys["a"].address))
    ledger.send(keys["b"], ledger.exchange.tx("withdraw", keys["c"].address, 7 * TOKEN))

    _cancelled(stage, on(3, local(buy("c", 10, 8), buy("d", 10, 8))))
    play(stage, on(4, flexibility([sell("c", 10, 2)], 10)))

    last = on(5, local(sell("c", 1, 5), buy("d", 1, 5)))
    record, auction = closed(stage, last)
    stage.post(record, auction, market(auction.market).clear(auction))
    stage.bid(stage.open(last), last)
    return stage


def _cancelled(stage, planned):
    """Two rounds lapse: one with bids that were cancelled and placed again, and one with sealed bids."""
    ledger, keys, (own, other) = stage.ledger, stage.keys, planned.book.bids
    number = stage.open(planned, spare=3)
    plain = ledger.round(number)
    ledger.send(keys["c"], *bidding.bid_txs(ledger, number, Bid("c", ())))
    ledger.send(keys["c"], *bidding.bid_txs(ledger, number, own))
    better = replace(own, orders=(buy("c", 10, 9),))
    ledger.send(keys["c"], *bidding.bid_txs(ledger, number, better, *encode_payloads(own)))
    opening = replace(plain.opening, reveal_window_s=60, reveal_bond_micro=5 * TOKEN, sponsor_bond_units=0)
    ledger.send(
        stage.service_keys["operator"], ledger.calendar.tx("open", opening.to_struct(), plain.document)
    )
    for bid in (own, other, other):
        key = keys[bid.participant]
        ledger.send(key, bidding.commit_tx(ledger, key, number + 1, *encode_payloads(bid)))
    ledger.chain.wait_until(opening.gate_closes)
    ledger.send(keys["c"], bidding.reveal_tx(ledger, keys["c"], number + 1, *encode_payloads(own)))
    ledger.chain.wait_until(opening.result_deadline)
    for lapsed in (number, number + 1):
        for tx in settling.finishing_txs(ledger, ledger.round(lapsed), ledger.chain.now()):
            ledger.send(keys["b"], tx)
