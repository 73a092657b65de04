"""A quorum signs results that the contracts accept and pay. Only the audit can tell which are wrong."""

import json
from dataclasses import replace

import pytest

from te_chain.audit import audit_ledger, audit_round
from te_chain.core.errors import ChainError
from te_chain.core.results import Fill, Optimality, bilateral_fills
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from te_chain.ledger import posting
from te_chain.ledger.documents import encode_document
from te_chain.markets import MARKETS, market
from tests.audit.rounds import example, flexibility, local, play, play_seeded, stage_for
from tests.day_ahead import cases as day_ahead
from tests.double_auction import books
from tests.double_auction.books import buy, sell
from tests.ledger.harness import closed
from tests.nodal import auctions as nodal
from tests.p2p import days
from tests.real_time import cases as real_time


def cleared(auction, **changes):
    return market(auction.market).clear(replace(auction, **changes))


def scaled(network, **factors):
    def change(line):
        figures = {key: getattr(line, key) for key in factors}
        return replace(line, **{key: value and value * factors[key] for key, value in figures.items()})

    return replace(network, branches=tuple(map(change, network.branches)))


def rerated(network, factor):
    return scaled(network, limit_from_kva=factor, limit_to_kva=factor)


def findings(planned, result, stage=None):
    stage = stage or stage_for(planned)
    record = play(stage, planned, result)
    report = audit_ledger(stage.ledger)
    assert not report.ok and report.verdicts[-1].optimality is Optimality.UNPROVEN
    posted = {chunk.tx_hash for chunk in record.accepted.chunks}
    assert all(own.round == record.number and own.transaction in posted for own in report.findings)
    return {own.rule: own for own in report.findings}


@pytest.fixture
def feeder():
    return example("ieee33-dlmp")


def test_the_honest_result_is_proven_globally_optimal(feeder):
    stage = stage_for(feeder)
    play(stage, feeder)
    report = audit_ledger(stage.ledger)
    assert (report.findings, report.verdicts[0].optimality) == ((), Optimality.GLOBAL)
    assert "1 proven globally optimal" in str(report)


def test_invented_congestion(feeder):
    assert "invented-congestion" in findings(feeder, cleared(feeder, network=rerated(feeder.network, 0.99)))


def test_an_overloaded_line(feeder):
    found = findings(feeder, cleared(feeder, network=rerated(feeder.network, 1.01)))["line-limit"]
    assert (found.amount, found.unit) == (pytest.approx(0.01 * 3060, rel=1e-3), "kVA")


def test_inflated_losses(feeder):
    honest = cleared(feeder)
    fills = (replace(honest.fills[0], quantity_j=honest.fills[0].quantity_j + to_j(2)), *honest.fills[1:])
    found = findings(feeder, replace(honest, fills=fills, losses_j=(honest.losses_j[0] + to_j(2),)))
    assert (found["losses"].amount, found["losses"].unit) == (pytest.approx(2, abs=1e-3), "kWh")


def test_a_different_network(feeder):
    assert "losses" in findings(feeder, cleared(feeder, network=scaled(feeder.network, r_pu=1.05)))


def test_a_worse_dispatch_at_prices_made_to_fit():
    def auction(price):
        return nodal.auction_of(
            day_ahead.line(load_kw=100), [*nodal.grid(), nodal.order("s", 1, "sell", 50, price)]
        )

    without = cleared(auction(9))
    lowered = replace(without.prices[1], loss_nano=to_nano(-1))
    fills = (*without.fills[:2], *(replace(fill, price_nano=to_nano(4)) for fill in without.fills[2:]))
    assert "dispatch" in findings(
        auction(4), replace(without, fills=fills, prices=(without.prices[0], lowered))
    )


def test_a_double_auction_that_passes_over_the_first_seller():
    planned = books.auction_of(sell("first", 5, 2), sell("friend", 5, 2), buy("buyer", 5, 3))
    honest = cleared(planned)
    first, friend, buyer = honest.fills
    found = findings(planned, replace(honest, fills=(friend, first, buyer)))
    assert {own.account for own in found.values()} & {"first", "friend"}


def test_a_day_ahead_result_that_overloads_a_line():
    orders = [*day_ahead.grid([0.05, 0.06]), *(day_ahead.order("b", 1, "buy", 500, 0.2, at) for at in (0, 1))]
    planned = day_ahead.auction(day_ahead.line(300, load_kw=10), orders)
    planned = replace(planned, terms=replace(planned.terms, max_loss_j=to_j(100)))
    assert "line-limit" in findings(planned, cleared(planned, network=day_ahead.line(400, load_kw=10)))


def test_a_real_time_buyer_that_is_overcharged():
    planned = example("ieee33-real-time")
    honest = cleared(planned)
    pairs = enumerate(zip(planned.book.orders, honest.fills, strict=True))
    place, order = next((at, own) for at, (own, fill) in pairs if own.side == "buy" and fill.quantity_j)
    fills = list(honest.fills)
    fills[place] = replace(fills[place], price_nano=order.price_nano)
    assert [own.account for own in findings(planned, replace(honest, fills=tuple(fills))).values()] == [
        order.participant
    ]


@pytest.mark.parametrize("rule", [Rule.FLEX_UNIFORM, Rule.FLEX_PAY_AS_BID])
def test_flexibility_from_a_dearer_offer_or_a_kinder_baseline(rule):
    planned = flexibility([sell("cheap", 10, 1), sell("dear", 10, 2)], 10, rule, cheap=-30)
    other = cleared(flexibility([sell("cheap", 10, 3), sell("dear", 10, 2)], 10, rule, cheap=-30))
    assert abs(findings(planned, other)["dispatch"].amount) == 10
    found = findings(planned, replace(cleared(planned), baselines_j={"cheap": to_j(-34)}))["baseline"]
    assert (found.account, found.amount, found.unit) == ("cheap", -4, "kWh")


def test_a_bilateral_trade_with_a_wrong_network_charge(tmp_path):
    planned, honest = days.first_round(days.example_hour(tmp_path, 12))
    first, *rest = honest.trades
    trades = (replace(first, charge_nano=first.charge_nano - to_nano(0.01)), *rest)
    wrong = replace(honest, trades=trades, fills=bilateral_fills(planned.book.orders, trades))
    assert (
        findings(planned, wrong)["network-charge"].account == planned.book.orders[first.buy_order].participant
    )


@pytest.mark.parametrize("name", MARKETS)
def test_seeded_honest_rounds_raise_no_finding(name, tmp_path):
    for seed in (4, 5) if name in ("double-auction", "real-time", "flexibility") else (4,):
        report = audit_ledger(play_seeded(name, seed, tmp_path).ledger)
        assert report.findings == ()
        assert (report.verdicts[0].market, report.verdicts[0].phase) == (name, "settled")
        assert report.verdicts[0].payouts > 2


PAIR = local(sell("a", 5, 2), buy("b", 5, 3))


def test_a_check_that_raises_is_a_finding(stage, monkeypatch):
    record = play(stage, PAIR)
    monkeypatch.setattr(market(PAIR.market), "verify", lambda *_: 1 / 0)
    verdict = audit_round(stage.ledger, record)
    assert [own.rule for own in verdict.findings] == ["unverifiable"]
    assert "ZeroDivisionError" in verdict.findings[0].message and verdict.payouts == 4


@pytest.mark.parametrize("evidence", [b"\x01damaged", b"\x02" + bytes(32), encode_document({"format": 1})[0]])
def test_evidence_that_cannot_be_read_is_a_finding(stage, monkeypatch, evidence):
    monkeypatch.setattr(posting, "encode_document", lambda _: (evidence, []))
    assert list(findings(PAIR, None, stage)) == ["evidence"]


@pytest.mark.parametrize(
    "document",
    [
        b"",
        encode_document({"format": 1, "market": ["dlmp"], "parameters": {}})[0],
        encode_document({"format": 1, "market": "dlmp", "parameters": {}, "network": "ab" * 32})[0],
    ],
    ids=["empty", "odd market", "unpublished network"],
)
def test_an_unreadable_document_is_a_finding_and_the_payouts_are_still_checked(stage, monkeypatch, document):
    monkeypatch.setattr("te_chain.client.opening.round_document", lambda *_: (document, []))
    number = stage.open(PAIR)
    stage.bid(number, PAIR)
    stage.post(stage.close(number), PAIR, cleared(PAIR))
    record = stage.settle(number, lambda due: due)
    (verdict,) = audit_ledger(stage.ledger).verdicts
    assert [(own.rule, own.transaction) for own in verdict.findings] == [("document", record.opened_tx)]
    assert (verdict.market, verdict.payouts) == (None, 4)


def test_a_market_that_does_not_fit_the_rule_is_a_finding(stage):
    play(stage, replace(PAIR, market="real-time"), cleared(PAIR))
    assert [own.rule for own in audit_ledger(stage.ledger).findings] == ["market"]


def test_a_wrong_result_is_found_before_it_is_paid(stage):
    record, auction = closed(stage, PAIR)
    stage.post(record, auction, replace(cleared(PAIR), fills=(Fill(0, 0),) * 2))
    report = audit_ledger(stage.ledger)
    assert (report.ok, report.verdicts[0].phase, report.verdicts[0].payouts) == (False, "cleared", 0)
    assert json.loads(json.dumps(report.to_json(), allow_nan=False))["findings"][0]["round"] == 1


def test_a_node_that_fails_is_no_finding(stage, monkeypatch):
    record = play(stage, PAIR)

    def fail(*_):
        raise ChainError("Cannot reach the node")

    monkeypatch.setattr(stage.ledger, "document", fail)
    with pytest.raises(ChainError, match="Cannot reach"):
        audit_round(stage.ledger, record)


def test_real_time_results_on_another_network_are_caught():
    planned = real_time.auction(real_time.bid("s", 2, "sell", 3), real_time.bid("b", 17, "buy", 6))
    planned = replace(planned, terms=replace(planned.terms, max_loss_j=to_j(100)))
    assert findings(planned, cleared(planned, network=scaled(planned.network, r_pu=1.05)))
