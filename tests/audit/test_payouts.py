"""The auditor's arithmetic against sums worked by hand, and against the contracts at their extremes."""

import ast
import random
from dataclasses import replace
from pathlib import Path

import pytest

import te_chain.audit
from te_chain.audit import AMOUNTS, audit_round, round_lines
from te_chain.client.published import read_auction
from te_chain.core.results import Fill, NodalPrice, Trade, bilateral_fills
from te_chain.core.terms import EarnSplit, Rule
from te_chain.core.units import to_j, to_nano
from te_chain.ledger import posting, settling, wire
from te_chain.ledger.wire import decode_positions
from tests.audit.rounds import flexibility, local, play
from tests.ledger.harness import TOKEN, auction_of, bid, buy, closed, new_stage, result_of, sell
from tests.ledger.test_arithmetic import SIZES, random_round

MONEY = {"collateral", "position", "payout", "debt", "events"}


def money_findings(stage, record):
    """Results written by hand are no market's, so only the money is looked at."""
    return [own for own in audit_round(stage.ledger, record).findings if own.rule in MONEY]


def tokens(stage, record):
    """Each name's amounts that are not zero, once they are seen to be what the contracts paid."""
    lines = round_lines(stage.ledger, record)
    assert money_findings(stage, record) == []
    assert {own.account: own.net_units for own in lines} == settling.net_payouts_units(stage.ledger, record)
    assert all(sum(own.amounts_units[part] for own in lines) == 0 for part in AMOUNTS)
    amounts = {own.name: {part: n / TOKEN for part, n in own.amounts_units.items() if n} for own in lines}
    return {name: own for name, own in amounts.items() if own}


def meters(**kwh):
    return lambda due: due | {name: [None if own is None else to_j(own)] for name, own in kwh.items()}


def test_price_parts_earn_split_and_imbalance(stage):
    planned = auction_of(sell("a", 10, 2), buy("b", 10, 9), earn=EarnSplit())
    parts = NodalPrice(0, 0, *map(to_nano, (4, 0.25, 1, -0.25)))
    record = play(stage, planned, replace(result_of(5, 10, 10), prices=(parts,)), meters(a=9, b=-8))
    assert tokens(stage, record) == {
        "a": {
            "energy": 40,
            "loss": 2.5,
            "congestion": 10,
            "voltage": -2.5,
            "earn_split": -15,
            "imbalance": -9,
        },
        "b": {
            "energy": -40,
            "loss": -2.5,
            "congestion": -10,
            "voltage": 2.5,
            "earn_split": -20,
            "imbalance": 2,
        },
        "dso": {"earn_split": 28, "imbalance": 7},
        "provider": {"earn_split": 7},
    }


def test_not_delivering_never_pays_and_a_missing_reading_is_a_note(stage):
    record = play(stage, local(sell("a", 10, 9.5), buy("b", 10, 9.5)), None, meters(a=0, b=None))
    assert tokens(stage, record)["a"] == {"energy": 95, "imbalance": -95}
    verdict = audit_round(stage.ledger, record)
    assert verdict.ok and verdict.notes == ("1 account had readings missing, which count as on schedule: b",)


def test_a_reading_counts_only_up_to_the_capacity_accepted_at_the_time(stage):
    record = play(stage, local(sell("a", 1, 5), buy("small", 1, 5)), None, meters(small=-50))
    stage.ledger.send(
        stage.service_keys["operator"],
        stage.ledger.registry.tx("register", stage.keys["small"].address, 1, 0, 9000, 0, "", "1"),
    )
    play(stage, local(buy("small", 1, 5)))
    assert tokens(stage, record)["small"] == {"energy": -5, "imbalance": -4 * 9}


def test_uplift(stage):
    orders = (buy("a", 10, 3, storage=True), sell("a", 10, 6, period=1, storage=True))
    planned = auction_of(*orders, sell("b", 10, 5), buy("b", 10, 7, period=1), rule=Rule.DAY_AHEAD, periods=2)
    record = play(stage, planned, result_of([5, 7], 10, 10, 10, 10, auction=planned))
    assert tokens(stage, record) == {
        "a": {"energy": 20, "uplift": 10},
        "b": {"energy": -20},
        "dso": {"uplift": -10},
    }


def test_network_charges(stage):
    planned = auction_of(sell("a", 10, 2), buy("b", 4, 9), buy("c", 6, 9), rule=Rule.BILATERAL)
    trades = (
        Trade(0, 1, to_j(4), to_nano(3), to_nano(0.5)),
        Trade(0, 2, to_j(6), to_nano(4), to_nano(-0.25)),
    )
    result = replace(result_of(0), trades=trades, fills=bilateral_fills(planned.book.orders, trades))
    assert tokens(stage, play(stage, planned, result)) == {
        "a": {"energy": 36},
        "b": {"energy": -12, "network_charge": -2},
        "c": {"energy": -24, "network_charge": 1.5},
        "dso": {"network_charge": 0.5},
    }


def test_reactive_energy_is_paid_for_and_not_metered(stage):
    planned = auction_of(sell("a", 10, 1, reactive=True), rule=Rule.REAL_TIME)
    record = play(stage, planned, result_of(2, 10), meters(a=0))
    assert tokens(stage, record) == {"a": {"reactive": 20}, "dso": {"reactive": -20}}


def test_flexibility_is_paid_as_delivered_and_leaves_no_debt(stage):
    planned = flexibility([sell(name, 10, 2) for name in "abc"], 30, a=-30, b=-30, c=-30)
    record = play(stage, planned, None, meters(a=-22, b=-50, c=0))
    assert tokens(stage, record) == {
        "a": {"energy": 20, "imbalance": -10},
        "b": {"energy": 20, "imbalance": -30},
        "c": {"energy": 20},
        "requester": {"energy": -60, "imbalance": 40},
    }


def test_a_retailer_in_parts_over_many_chunks_has_one_line(stage, monkeypatch):
    monkeypatch.setattr(wire, "MAX_ORDERS_IN_BID", 1)
    monkeypatch.setattr(posting, "Limits", lambda limits=posting.Limits: limits(positions=1))
    load = (buy("retailer", kwh, 100, taker=True) for kwh in (1, 2, 3))
    record = play(stage, auction_of(*load, sell("a", 6, 1), earn=EarnSplit()), result_of(5, 1, 2, 3, 6))
    assert len(record.settled) == 4
    assert tokens(stage, record)["retailer"] == {"energy": -30}


def test_each_bid_keeps_the_role_that_it_was_placed_under(stage):
    ledger, key = stage.ledger, stage.keys["retailer"]
    planned = auction_of(buy("retailer", 5, 100, taker=True), sell("a", 2, 1))
    number, (load,) = stage.open(planned), wire.encode_payloads(bid(buy("retailer", 1, 100, taker=True)))
    ledger.send(key, ledger.exchange.tx("bidPart", number, 1, load))
    ledger.send(
        stage.service_keys["operator"], ledger.registry.tx("register", key.address, 1, 0, 9000, 0, "", "1")
    )
    ledger.send(key, ledger.exchange.tx("bid", number, load))
    stage.bid(number, auction_of(sell("a", 2, 1)))
    record = stage.close(number)
    stage.post(record, read_auction(ledger, record), result_of(5, 1, 1, 2))
    assert money_findings(stage, stage.settle(number, meters(retailer=0))) == []


def test_a_round_that_is_half_paid(stage, monkeypatch):
    monkeypatch.setattr(posting, "Limits", lambda limits=posting.Limits: limits(positions=1))
    ledger, (record, auction) = stage.ledger, closed(stage, auction_of(sell("a", 1, 1), buy("b", 1, 9)))
    stage.post(record, auction, result_of(5, 1, 1))
    assert round_lines(ledger, ledger.round(1)) == []
    ledger.chain.wait_until(record.opening.meter_deadline)
    ledger.send(stage.keys["a"], settling.finishing_txs(ledger, ledger.round(1), ledger.chain.now())[0])
    assert money_findings(stage, ledger.round(1)) == []
    assert [(own.name, own.net_units) for own in round_lines(ledger, ledger.round(1))] == [
        ("a", 5 * TOKEN),
        ("provider", 0),
    ]


@pytest.mark.parametrize("decimals", [0, 6, 18])
def test_the_contracts_agree_to_the_unit_at_their_extremes(decimals):
    chance, stage = random.Random(100 + decimals), new_stage(decimals)
    for most_j, most_nano in SIZES:

        def read(due, most_j=most_j):
            return {name: [j + chance.randint(-most_j, most_j) for j in own] for name, own in due.items()}

        assert money_findings(stage, play(stage, *random_round(chance, most_j, most_nano), read)) == []


def test_a_payout_that_is_one_unit_out_is_named(stage):
    record = play(stage, local(sell("a", 10, 5), buy("b", 10, 5)))
    chunk = record.settled[0]
    chunk.payouts[1] = replace(chunk.payouts[1], credit_units=chunk.payouts[1].credit_units + 1)
    record.to_sponsor_units -= 1
    found = audit_round(stage.ledger, record).findings
    assert [(own.round, own.transaction, own.account, own.rule, own.amount) for own in found] == [
        (1, chunk.tx_hash, "b", "payout", 1),
        (1, chunk.tx_hash, "dso", "payout", -1),
    ]
    assert f"round 1, account b, amount 1 token units, transaction {chunk.tx_hash}" in str(found[0])


def test_the_contracts_positions_are_compared_and_never_used(stage):
    record = play(stage, local(sell("a", 10, 5), buy("b", 10, 5)), None)
    honest, (chunk,) = round_lines(stage.ledger, record), record.accepted.chunks
    forged = bytearray(chunk.positions)
    forged[44] += 1
    assert decode_positions(bytes(forged), record.opening.terms)[0].cash_units == 50 * TOKEN + 1
    record.accepted.chunks[0] = replace(chunk, positions=bytes(forged))
    assert round_lines(stage.ledger, record) == honest
    assert [(own.rule, own.account, own.amount) for own in money_findings(stage, record)] == [
        ("position", "a", 1)
    ]


def test_an_empty_book_is_ordinary(stage):
    record = play(stage, local())
    assert audit_round(stage.ledger, record).ok and tokens(stage, record) == {}


def test_unfilled_orders_pay_nothing(stage):
    result = replace(result_of(0), fills=(Fill(0, 0),) * 2)
    assert tokens(stage, play(stage, local(sell("a", 1, 6), buy("b", 1, 5)), result)) == {}


def test_the_auditor_imports_none_of_the_payers_arithmetic():
    imported = set()
    for path in Path(te_chain.audit.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                imported |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    assert "te_chain.ledger.records" in imported
    payers = ("core.money", "core.settlement", "ledger.posting", "ledger.settling", "ledger.periods")
    assert not imported & {f"te_chain.{name}" for name in payers}
