"""Deployments of version 1 of the contracts still audit, and have statements, bills and pages."""

import csv
from io import StringIO

import pytest

from te_chain.audit import audit_ledger, audit_round, export_ledger, formats, open_archive, round_lines
from te_chain.audit.billing import bill_of
from te_chain.audit.statements import statement_of
from te_chain.core.units import to_j
from tests.audit.history import eventful
from tests.audit.rounds import local, play, stage_for
from tests.audit.test_commands import command
from tests.audit.test_payouts import meters, tokens
from tests.audit.test_statements import lines
from tests.ledger.harness import TOKEN, buy, sell


@pytest.fixture
def stage():
    return stage_for(local(sell("a", 200, 1), buy("b", 200, 1)), version=1)


def test_a_whole_history(tmp_path):
    export_ledger(eventful(version=1).ledger, tmp_path)
    ledger = open_archive(tmp_path / "ledger.jsonl")
    report = audit_ledger(ledger, state=tmp_path / "state")
    assert (ledger.version, report.ok, report.rounds, report.test_token) == (1, True, 6, True)
    assert {verdict.on_chain_proof for verdict in report.verdicts} == {None}
    assert audit_ledger(ledger, state=tmp_path / "state").verdicts == report.verdicts
    assert [line for line in lines(ledger, "dso") if line[0] != "deposit"] == [
        ("dso", {"earn_split": 16, "imbalance": 90, "debt": -20}),
        ("repayment", {"debt": 20}),
        ("forfeit", {"transfer": 5}),
    ]
    assert bill_of(ledger, "a").total_units == 40 * TOKEN


def test_a_charge_beyond_the_collateral_is_debt_and_a_missing_reading_is_a_note(stage):
    record = play(stage, local(sell("a", 10, 5), buy("b", 10, 5)), None, meters(a=0, b=None))
    assert tokens(stage, record)["a"] == {"energy": 50, "imbalance": -90, "debt": 20}
    verdict = audit_round(stage.ledger, record)
    assert verdict.ok and verdict.notes == (
        "1 account had readings missing, which count as on schedule: b",
        "1 account ended in debt to the DSO: a (20); 20 tokens in all",
    )


def test_a_surplus_gets_no_more_than_the_bond_holds(stage):
    record = play(stage, local(sell("a", 1, 5), buy("b", 1, 5)), None, meters(a=101, b=99))
    assert tokens(stage, record) == {
        "a": {"energy": 5, "imbalance": 18},
        "b": {"energy": -5},
        "dso": {"imbalance": -18},
    }
    assert [own.unpaid_units / TOKEN for own in round_lines(stage.ledger, record)[:2]] == [82, 100]
    assert audit_round(stage.ledger, record).notes == (
        "2 accounts went unpaid for a surplus, as the DSO's bond ran out: b (100), a (82); 182 tokens in all",
    )


@pytest.mark.parametrize(
    ("price", "note"),
    [
        (9.5, "a player sold at 9.5, above the shortfall price of 9, so selling without delivering pays"),
        (0.5, "a player bought at 0.5, below the surplus price of 1, so buying without consuming pays"),
        (9, None),
        (1, None),
    ],
)
def test_a_price_beyond_the_imbalance_prices_is_a_note(stage, price, note):
    verdict = audit_round(stage.ledger, play(stage, local(sell("a", 1, price), buy("b", 1, price))))
    assert verdict.ok and verdict.notes == ((note,) if note else ())


def test_an_unpaid_surplus_and_a_debt_show_in_every_form(stage, monkeypatch):
    # The bond of 18 covers that much of a's 100 kWh at 1. The 5 that b has locked go on its energy.
    readings_j = {"a": [to_j(101)], "b": [to_j(-3)]}
    play(stage, local(sell("a", 1, 5), buy("b", 1, 5)), None, lambda _: readings_j)
    statement = statement_of(stage.ledger, "a")
    document = formats.to_json(statement)
    assert document["unpaid_surplus"] == document["lines"][-1]["unpaid_surplus"] == 82 * TOKEN
    assert document["lines"][-1]["net"] == (5 + 18) * TOKEN
    assert list(csv.DictReader(StringIO(formats.to_csv(statement))))[-2]["unpaid_surplus"] == "82"
    assert "Surplus not paid: 82.000000." in formats.to_html(statement)
    assert "not paid" not in formats.to_html(statement_of(stage.ledger, "b"))
    monkeypatch.setattr("te_chain.cli.statement.open_source", lambda *_: stage.ledger)
    a, b = (command("statement", "--account", name).stdout for name in "ab")
    assert "82 for a surplus was not paid" in a and "owes" not in a
    assert "owes 18," in b and "not paid" not in b
