"""Results through the Python client: right ones are paid as worked out here, and wrong ones are refused."""

from dataclasses import replace

import pytest

from te_chain.core.orders import Book
from te_chain.core.results import Fill, Trade, bilateral_fills
from te_chain.core.terms import EarnSplit, Rule
from te_chain.core.units import to_j, to_nano
from te_chain.ledger import posting, settling
from te_chain.ledger.documents import UnreadableError, encode_document
from te_chain.ledger.records import Phase
from te_chain.ledger.results import read_result
from tests.ledger.harness import (
    TERMS,
    TOKEN,
    auction_of,
    bid,
    buy,
    closed,
    gains,
    held_units,
    refused,
    result_of,
    sell,
)

ORDERS = (sell("a", 10, 2), sell("b", 10, 5), buy("c", 15, 8))
RIGHT = result_of(5, 10, 5, 15)


def on_schedule(scheduled_j):
    return scheduled_j


def play(stage, planned, result, meters=on_schedule):
    record, auction = closed(stage, planned)
    stage.post(record, auction, result)
    record = stage.settle(record.number, meters)
    assert read_result(stage.ledger, record, auction.book, record.accepted) == result
    assert held_units(stage) == stage.ledger.token.call("balanceOf", stage.ledger.exchange.address)
    return record


def test_a_right_result_pays_the_bus_price(stage):
    play(stage, auction_of(*ORDERS), RIGHT)
    assert gains(stage) == {"a": 50, "b": 25, "c": -75}


def test_the_earn_split_follows_the_tiers(stage):
    # Earn components 3, 0 and 3 have z-scores of 0.71, -1.41 and 0.71, so a and c keep half of 30 and 45.
    play(stage, auction_of(*ORDERS, earn=EarnSplit()), RIGHT)
    assert gains(stage) == {"a": 35, "b": 25, "c": -97.5, "dso": 30, "provider": 7.5}


def test_negative_prices_charge_the_seller(stage):
    play(stage, auction_of(sell("a", 10, -7), buy("c", 20, -3)), result_of(-3, 10, 10))
    assert gains(stage) == {"a": -30, "c": 30}


def test_the_dso_pays_for_losses_that_no_buyer_does(stage):
    play(stage, auction_of(*ORDERS), result_of(5, 10, 6, 15, losses_kwh=1))
    assert gains(stage) == {"a": 50, "b": 30, "c": -75, "dso": -5}


@pytest.mark.parametrize(
    ("error", "result"),
    [
        ("Overfilled", result_of(5, 11, 4, 15)),
        ("LimitPriceBroken", result_of(4, 10, 5, 15)),
        ("InTheMoneyUnfilled", result_of(5, 9, 6, 15)),
        ("EnergyImbalance", result_of(5, 10, 6, 15)),
        ("LossesOutOfBounds", result_of(5, 10, 7, 15, losses_kwh=2)),
        ("LossesOutOfBounds", result_of(5, 10, 4, 15, losses_kwh=-1)),
        ("PriceMissing", replace(RIGHT, prices=())),
    ],
)
def test_a_wrong_result_is_refused_and_a_right_one_still_passes(stage, error, result):
    record, auction = closed(stage, auction_of(*ORDERS))
    with refused(error):
        stage.post(record, auction, result)
    stage.post(stage.ledger.round(record.number), auction, RIGHT)
    assert stage.ledger.round(record.number).phase is Phase.CLEARED


def test_a_result_without_one_of_the_bids_is_refused(stage):
    record, auction = closed(stage, auction_of(*ORDERS, sell("d", 1, 90)))
    del record.submissions[-1]
    with refused("BookIncomplete"):
        stage.post(record, replace(auction, book=Book(auction.book.history[:-1])), RIGHT)


def test_one_oracle_is_no_quorum(stage):
    record, auction = closed(stage, auction_of(*ORDERS))
    ledger, oracle = stage.ledger, stage.service_keys["oracle 1"]
    prepared = posting.prepare(record, auction.book, RIGHT)
    posting.post(ledger, oracle, record, prepared)
    ledger.send(oracle, posting.approve_tx(ledger, [oracle, oracle], record.number, prepared.result_hash))
    assert ledger.round(record.number).phase is Phase.OPEN
    with refused("NotOracle"):
        ledger.send(
            oracle, posting.approve_tx(ledger, [stage.keys["a"]], record.number, prepared.result_hash)
        )


def test_another_oracle_finishes_a_posting_in_chunks(stage):
    planned = auction_of(*ORDERS, earn=EarnSplit())
    history = (bid(sell("a", 3, 1)), *planned.book.history)
    record, auction = closed(stage, replace(planned, book=Book(history)))
    ledger, oracles = stage.ledger, [stage.service_keys["oracle 1"], stage.service_keys["oracle 3"]]
    prepared = posting.prepare(record, auction.book, RIGHT, limits=posting.Limits(positions=1))
    assert len(prepared.chunks) == 3
    ledger.send(oracles[0], prepared.tx(ledger, 0, b""))
    with refused("ResultNotChecked"):
        ledger.send(oracles[0], posting.approve_tx(ledger, oracles, record.number, prepared.result_hash))
    assert len(posting.post(ledger, oracles[1], ledger.round(record.number), prepared)) == 2
    ledger.send(oracles[0], posting.approve_tx(ledger, oracles, record.number, prepared.result_hash))
    assert len(stage.settle(record.number, on_schedule).settled) == 3
    assert gains(stage) == {"a": 35, "b": 25, "c": -97.5, "dso": 30, "provider": 7.5}


def test_imbalance_is_settled_up_to_the_collateral_and_the_rest_is_debt(stage):
    # a delivers nothing: 90 is due, and its pay of 50 and its bond of 20 cover 70. b delivers 2 kWh over.
    readings_j = {"a": [0], "b": [to_j(7)], "c": [to_j(-15)]}
    play(stage, auction_of(*ORDERS), RIGHT, lambda _: readings_j)
    assert gains(stage) == {"a": -20, "b": 27, "c": -75, "dso": 68}
    assert stage.ledger.balances(stage.keys["a"].address).debt_units == 20 * TOKEN
    number = stage.open(auction_of(buy("c", 1, 1), start_utc_s=TERMS.start_utc_s + 3600))
    with refused("InDebt"):
        stage.bid(number, auction_of(sell("a", 1, 1)))


def test_missing_readings_wait_for_the_deadline_and_are_marked(stage):
    record, auction = closed(stage, auction_of(*ORDERS))
    stage.post(record, auction, RIGHT)
    ledger = stage.ledger
    assert settling.finishing_txs(ledger, ledger.round(record.number), ledger.chain.now()) == []
    record = stage.settle(record.number, lambda scheduled_j: {**scheduled_j, "b": [None]})
    assert [payout.readings_missing for payout in record.settled[0].payouts] == [False, True, False]
    assert gains(stage) == {"a": 50, "b": 25, "c": -75}
    with refused("NotCleared"):
        ledger.send(stage.keys["a"], ledger.settlement.tx("settle", record.number, 0, b"", b""))


def test_storage_is_made_whole_over_the_day(stage):
    # It charges at 6 against a bid of 4, and sells at 8 against an offer of 7: 10 short over the day.
    orders = (buy("a", 10, 4, storage=True), sell("a", 10, 7, period=1, storage=True))
    planned = auction_of(*orders, sell("b", 20, 6), buy("c", 20, 8, period=1), rule=Rule.DAY_AHEAD, periods=2)
    play(stage, planned, result_of([6, 8], 10, 10, 10, 10, auction=planned))
    assert gains(stage) == {"a": 30, "b": 60, "c": -80, "dso": -10}


def test_flexibility_is_paid_on_the_metered_reduction(stage):
    terms = {
        "price_floor_nano": 0,
        "price_cap_nano": to_nano(4),
        "shortfall_price_nano": 0,
        "surplus_price_nano": 0,
    }
    planned = auction_of(
        sell("a", 10, 2), sell("b", 10, 3), rule=Rule.FLEX_UNIFORM, request_j=to_j(30), **terms
    )
    result = replace(result_of(3, 10, 10), baselines_j={"a": to_j(-50), "b": to_j(-50)})
    play(stage, planned, result, lambda _: {"a": [to_j(-30)], "b": [to_j(-46)]})
    assert gains(stage) == {"a": 30, "b": 12, "requester": -42}
    assert stage.ledger.balances(stage.keys["requester"].address).free_units == (120 - 42) * TOKEN


def test_bilateral_trades_pay_the_seller_and_the_dso(stage):
    planned = auction_of(sell("a", 10, 2), buy("b", 10, 8), buy("c", 10, 8), rule=Rule.BILATERAL)
    trades = (Trade(0, 2, to_j(4), to_nano(5), to_nano(1)), Trade(0, 1, to_j(6), to_nano(4), to_nano(0.5)))
    play(stage, planned, replace(RIGHT, fills=bilateral_fills(planned.book.orders, trades), trades=trades))
    assert gains(stage) == {"a": 44, "b": -27, "c": -24, "dso": 7}


def test_a_retailer_bids_in_parts(stage):
    load = [buy("retailer", 1, 100, taker=True)] * 1100
    planned = auction_of(*load, sell("grid", 2000, 5))
    result = replace(RIGHT, fills=(*[Fill(to_j(1), to_nano(5))] * 1100, Fill(to_j(1100), to_nano(5))))
    assert len(play(stage, planned, result).standing) == 3
    assert gains(stage) == {"retailer": -5500, "grid": 5500}


def test_published_prices_must_be_the_ones_paid(stage):
    record, auction = closed(stage, auction_of(*ORDERS))
    evidence, _ = encode_document({"format": 1, "prices": [[to_nano(4)], [0], [0], [0]], "evidence": {}})
    prepared = replace(posting.prepare(record, auction.book, RIGHT), evidence=evidence)
    posting.post(stage.ledger, stage.service_keys["oracle 1"], record, prepared)
    record = stage.ledger.round(record.number)
    with pytest.raises(UnreadableError, match="not the ones"):
        read_result(stage.ledger, record, auction.book, record.proposals[prepared.result_hash])


def test_long_evidence_is_published_in_pieces(stage):
    evidence = {"noise": [pow(7, power, 2**61 - 1) for power in range(3000)]}
    record = play(stage, auction_of(*ORDERS), replace(RIGHT, evidence=evidence))
    assert len(record.accepted.evidence) == 33
