"""Settlement runs, corrections, debts and repayments: honest ones pass, and wrong ones are named."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from te_chain.audit import audit_ledger, formats, gaps
from te_chain.audit.entries import COLUMNS
from te_chain.audit.history import History
from te_chain.audit.reconciling import book_findings
from te_chain.audit.statements import statement_of
from te_chain.core.tariff import DAY_S, NO_FEES, Fees, Prices
from te_chain.core.units import to_nano
from te_chain.ledger import bidding, periods, posting, tariffs
from te_chain.ledger.accounts import Action
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError
from tests.audit.rounds import local
from tests.audit.street import HOUR_S, Street, day
from tests.ledger.harness import TOKEN, auction_of, buy, sell


def altered(ledger, name, change, place=0):
    """The same ledger, as if its contracts had put other arguments in one event."""
    target = [event for event in ledger.events() if event.name == name][place]
    changed = change and replace(target, args=target.args | change(target.args))
    copy = Ledger(ledger.chain, ledger.deployment)
    copy.events = lambda *args, **named: filter(
        None, (changed if event == target else event for event in ledger.events(*args, **named))
    )
    return copy


def lines(ledger, account):
    document = formats.to_json(statement_of(ledger, account))
    return [
        (line["kind"], {key: line[key] / TOKEN for key in COLUMNS if line[key]}) for line in document["lines"]
    ]


def test_an_honest_street_passes(street):
    report = audit_ledger(street.ledger)
    assert (report.findings, report.runs, report.corrections) == ((), 10, 1)
    assert "10 bills and 1 correction recomputed to the unit" in str(report)
    assert report.notes == (
        "In debt: idle (1.13); 1.13 tokens in all.",
        "Trades are held for 2 bills that no settlement run has made yet.",
    )


@pytest.mark.parametrize(
    ("place", "line", "account", "words"),
    [
        (0, 0, "pv", "the imbalance in the run of the period from 2025-01-01 23:00 UTC"),
        (1, 1, "home", "the standing charge"),
        (1, 2, "home", "the network fee"),
        (2, 3, "ghost", "the tax"),
        (3, 4, "shop", "the non-delivery charge of round 3"),
        (-1, 0, "pv", "the imbalance in the correction"),
    ],
)
def test_a_bill_that_is_one_unit_out_is_named(street, place, line, account, words):
    def one_less(args):
        return {"bill": [units - (at == line) for at, units in enumerate(args["bill"])]}

    wrong = altered(street.ledger, "Billed", one_less, place)
    (found,) = (finding for finding in audit_ledger(wrong).findings if finding.rule == "bill")
    assert (found.account, found.amount) == (account, -1) and words in found.message


@pytest.mark.parametrize("name", ["DebtIncurred", "Repaid"])
@pytest.mark.parametrize("change", [None, lambda args: {"amount": args["amount"] - 1}])
def test_a_debt_or_repayment_that_is_wrong_or_missing_is_named(street, name, change):
    found = audit_ledger(altered(street.ledger, name, change)).findings[0]
    assert found.rule == "repayment" and name in found.message and street.at["idle"] in found.message


@pytest.mark.parametrize("name", ["TariffPublished", "Joined", "Billed", "DebtIncurred", "Forgiven"])
def test_an_event_that_a_node_leaves_out_is_no_finding(street, name, monkeypatch):
    monkeypatch.setattr(gaps, "is_behind_node", lambda _: True)
    report = audit_ledger(altered(street.ledger, name, None))
    assert report.findings == () and report.unfinished


def test_a_position_with_a_better_worst_price_is_named(street):
    def cheaper(args):
        return {
            "positions": args["positions"].replace(to_nano(0.90).to_bytes(7), to_nano(0.30).to_bytes(7), 1)
        }

    found = audit_ledger(altered(street.ledger, "ChunkChecked", cheaper, 1)).findings
    assert [(finding.rule, finding.round, finding.account) for finding in found] == [("position", 2, "ghost")]


def test_a_wrong_run_is_found_again_after_resuming(street, tmp_path):
    wrong = altered(street.ledger, "Billed", lambda args: {"readings": b""}, 1)
    first, second = (audit_ledger(wrong, state=tmp_path / "state", save_every_s=0) for _ in range(2))
    assert {finding.rule for finding in first.findings} == {"bill"}
    assert second.findings == first.findings and second.notes[0].startswith("Resumed")


def test_statements_explain_runs_corrections_and_debts(street):
    ledger, fees = street.ledger, {"standing_charge": -0.5, "network_fee": -0.2, "tax": -0.08}
    assert lines(ledger, "pv")[1:] == [
        ("trading", {"energy": 2}),
        ("metering", {"imbalance": -1.5, "standing_charge": -0.5}),
        ("metering", {"imbalance": 0.4, "standing_charge": -0.5}),
        ("correction", {"imbalance": 1.5}),
    ]
    assert lines(ledger, "idle")[1:] == [
        ("metering", {"imbalance": -1.2, "debt": 0.98, **fees}),
        ("metering", {"debt": 0.5, "standing_charge": -0.5}),
        ("deposit", {"transfer": 0.25}),
        ("repayment", {"debt": -0.25}),
        ("forgiveness", {}),
    ]
    assert lines(ledger, "tax") == [("counterparty", {"tax": 0.72})]
    ghost = statement_of(ledger, "ghost")
    row = formats.to_json(ghost)["lines"][2]["meter"][13]
    assert [row[key] for key in ("scheduled_kwh", "metered_kwh", "undelivered_kwh", "undelivered_price")] == [
        10,
        -1,
        10,
        0.9,
    ]
    assert "Not delivered, kWh" in formats.to_html(ghost)
    assert formats.to_json(statement_of(ledger, "pv"))["held"] == TOKEN // 2


def test_a_voided_round_is_a_note():
    street = Street("ab")
    street.deposit("b", 10)
    number = street.clear(
        street.open(local(sell("a", 1, 1), buy("b", 1, 1), bond_price_nano=0), day(0), void_window_s=60)
    )
    street.send("arbiter", posting.void_tx(street.ledger, number, "invented congestion"))
    street.finish(number)
    report = audit_ledger(street.ledger)
    assert report.ok and report.verdicts[0].notes == ("the arbiter voided its result: invented congestion",)


def test_freed_collateral_repays_debts_and_mutual_debts_are_set_off():
    street, noon = Street("ab"), day(0) + 12 * HOUR_S
    for name in "ab":
        street.deposit(name, 3)
    street.publish_tariff("ab", NO_FEES)
    later = {
        "gate_closes": day(2),
        "result_deadline": day(2) + 600,
        "reveal_window_s": 60,
        "reveal_bond_micro": TOKEN,
    }
    planned = auction_of(buy("a", 1, 1), buy("b", 1, 1))
    first, second = (street.open(planned, noon + 3 * DAY_S, **later) for _ in range(2))
    street.send("b", bidding.commit_tx(street.ledger, street.keys["b"], second, b"never revealed"))
    street.run(day(0), a={0: -20}, b={0: 200})
    street.call("a", "cancel", first, 0)
    street.run(day(0), a={0: -10}, b={0: -200})
    street.chain.wait_until(day(3))
    street.finish(first, second)
    assert audit_ledger(street.ledger).ok
    # `a` is charged 6 with 1 free. A cancellation frees 1, and the correction takes 3 off its debt.
    document = formats.to_json(statement_of(street.ledger, "a"))
    assert [(line["kind"], line["debt_change"] / TOKEN) for line in document["lines"][1:]] == [
        ("metering", 5),
        ("repayment", -1),
        ("correction", -3),
        ("repayment", -1),
    ]
    assert sum(event.name == "DebtNetted" for event in street.ledger.events()) == 2


def random_street(seed):
    """Poor homes and a poor supplier trade, default, net, forgive, repay and leave, over two days."""
    draw, homes = random.Random(seed), "abcd"
    street = Street(homes, decimals=draw.choice([2, 6, 18]))
    everyone, at = (*homes, "supplier", "dso", "tax", "requester"), street.at
    for name in homes:
        street.deposit(name, draw.uniform(5, 12))
    if seed % 3:
        street.publish_tariff(homes[:3], Fees(*(draw.randrange(10**9) for _ in range(3))))
        prices = [tuple(draw.randrange(-(10**9), 10**9) for _ in range(24)) for _ in range(2)]
        street.send("operator", tariffs.prices_tx(street.ledger, day(0), Prices(*prices)))

    def meddle(name, other):
        actions = [
            lambda: street.deposit(other, draw.uniform(0, 9)),
            lambda: street.call(other, "repay", at[draw.choice(everyone)]),
            lambda: street.call("supplier", "forgive", at[name], street.units(draw.uniform(0, 30))),
            lambda: street.call(other, "pledge", street.units(draw.uniform(0, 3))),
            lambda: street.register(name, draw.randrange(4000, 9000)),
            lambda: street.send(name, Action("Leaving", at[name]).tx(street.ledger)),
        ]
        with suppress(RefusedError):
            draw.choice(actions)()

    starts = [day(number) + (0 if seed % 3 else 12 * HOUR_S) for number in range(2)]
    for number in range(2):
        noon = day(number) + 12 * HOUR_S
        street.trade(
            noon, *draw.sample(homes, 2), draw.uniform(0.1, 2), round(draw.uniform(-1, 1), 3), periods=2
        )
        street.trade(
            noon + 900,
            *draw.sample(homes, 2),
            draw.uniform(0.1, 1),
            round(draw.uniform(0, 1), 3),
            period_s=3000,
        )
        for _ in range(2):
            street.request(noon, draw.choice(homes), draw.uniform(0.1, 2), 1, draw.uniform(-3, 1))
    lapsing = street.open(local(buy("a", 1, 1), buy("b", 1, 1)), day(5))
    for start, estimated in ((starts[0], True), (starts[1], True), (starts[1], False), (starts[0], False)):
        with suppress(RefusedError):  # With no tariff, the first period is final before its correction.
            street.run(start)
            period = periods.read_period(street.ledger, start)
            names = [
                name for name in homes if at[name] in period.accounts and (name != "d" or start == starts[0])
            ]
            readings = {
                name: [draw.choice([None, *[draw.uniform(-9, 9)] * 9]) for _ in range(period.span.intervals)]
                for name in names
            }
            street.run(start, estimated, **readings)
        for _ in range(5):
            meddle(draw.choice(homes), draw.choice(everyone))
    street.finish(lapsing)
    street.chain.wait_until(day(2) + draw.choice([4, 40]) * DAY_S)
    period = periods.read_period(street.ledger, starts[1])
    street.send("a", *periods.closing_txs(street.ledger, period, street.chain.now()))
    return street


@pytest.mark.parametrize("seed", range(2))
def test_the_books_follow_the_contracts_through_any_history(seed):
    street = random_street(seed)
    ledger, history = street.ledger, History(street.ledger)
    for batch in history.read(0, ledger.chain.head().number):
        history.apply(batch)
        if {"Billed", "Repaid"} & {event.name for event in batch.events}:
            assert list(book_findings(ledger, history, batch.log.block_number)) == []
    report = audit_ledger(ledger)
    assert report.findings == () and report.runs >= 4
    for name in ("a", "d", "supplier", "dso", "requester"):
        assert not statement_of(ledger, street.at[name]).totals_units["unexplained"], name
