import csv
import json
import random
from collections import Counter
from dataclasses import replace
from datetime import UTC, date, timedelta
from decimal import Decimal
from io import StringIO
from zoneinfo import ZoneInfo

import pytest

from te_chain.audit.billing import Bill, bill_of, formats
from te_chain.audit.billing.bill import ITEMS, Day
from te_chain.chain import Chain
from te_chain.core.tariff import midnight_utc_s, odd_days
from te_chain.core.units import to_j
from tests.audit.history import DAY_S, eventful
from tests.audit.rounds import local, play
from tests.audit.street import HOUR_S, Street
from tests.audit.test_commands import command
from tests.ledger.harness import TOKEN, buy, sell


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    folder, chain = tmp_path_factory.mktemp("history"), Chain.embedded()
    chain.record(folder / "ledger.jsonl")
    return eventful(chain).ledger, folder


def lines(bill):
    return {line["item"]: (line["kwh"], line["cost_cents"]) for line in formats.to_json(bill)["lines"]}


@pytest.mark.parametrize("seed", range(30))
def test_cents_add_up_both_ways_and_stay_within_a_cent(seed):
    draw, first = random.Random(seed), date(2025, 6, 1)
    decimals = draw.choice([0, 2, 6, 18])

    def amount():
        return draw.choice([0, draw.randrange(-(10**decimals), 10**decimals + 1)])

    days = tuple(
        Day(
            first + timedelta(at),
            "final",
            Counter({key: amount() for key in ITEMS}),
            tariff_alone_units=amount(),
        )
        for at in range(31)
    )
    bill = Bill("x", "0x", 1, "0x", True, decimals, "EUR", UTC, first, days[-1].date, 0, days, 0, 0)
    document, cent = formats.to_json(bill), Decimal(10) ** (decimals - 2)
    total = document["total_cents"]
    assert abs(total - bill.total_units / cent) <= 0.5
    assert total == sum(line["cost_cents"] for line in document["lines"])
    for line in document["lines"]:
        assert abs(line["cost_cents"] - int(line["cost_units"]) / cent) < 1
        cells = [day["costs_cents"].get(line["item"], 0) for day in document["days"]]
        assert sum(cells) == line["cost_cents"]
        assert all(abs(c - d.costs_units[line["item"]] / cent) < 1 for c, d in zip(cells, days, strict=True))
    *rows, last = csv.DictReader(StringIO(formats.to_csv(bill)))
    for column in (*ITEMS, "total", "tariff_alone", "saving"):
        assert sum(Decimal(row[column]) for row in rows) == Decimal(last[column])
    for row in (*rows, last):
        assert sum(Decimal(row[key]) for key in ITEMS) == Decimal(row["total"])
        assert Decimal(row["tariff_alone"]) - Decimal(row["saving"]) == Decimal(row["total"])


def test_rounds_with_no_tariff(history):
    ledger = history[0]
    # `a` sold 10 kWh at 5, delivered none, and paid the shortfall price of 9, partly later.
    assert lines(bill_of(ledger, "a")) == {"sold_locally": (10, -5000), "bought_at_tariff": (10, 9000)}
    assert lines(bill_of(ledger, "b")) == {"bought_locally": (10, 5000), "earn_split": (None, 2000)}
    assert lines(bill_of(ledger, "c", last_day=date(2025, 1, 5))) == {"flexibility": (10, -2000)}
    assert bill_of(ledger, "a").saving_units is None
    names = ("a", "b", "c", "dso", "provider", "requester")
    assert sum(bill_of(ledger, name, last_day=date(2025, 1, 5)).total_units for name in names) == 0


def test_a_round_is_split_at_the_local_midnight(stage):
    evening = stage.ledger.chain.now() // DAY_S * DAY_S + DAY_S + 22 * 3600
    orders = [
        [replace(make(name, 1 + at, 5), period=at) for at in (0, 1)]
        for make, name in ((sell, "a"), (buy, "b"))
    ]
    play(stage, local(*orders, start_utc_s=evening, periods=2))
    berlin = bill_of(stage.ledger, "b", zone=ZoneInfo("Europe/Berlin"))
    assert [(day.energies_j["bought_locally"], day.total_units) for day in berlin.days] == [
        (to_j(1), 5 * TOKEN),
        (to_j(2), 10 * TOKEN),
    ]
    assert [day.total_units for day in bill_of(stage.ledger, "b").days] == [15 * TOKEN]


def test_the_command(history, tmp_path):
    folder, day = history[1], ("--from", "2025-01-02", "--to", "2025-01-02")
    assert json.loads(command("bill", folder, "--account", "b", *day, "--json").stdout)["total_cents"] == 7000
    assert "Bought locally" in command("bill", folder, "--account", "b").stdout
    assert command("bill", folder, "--account", "b", "--out", tmp_path / "b.html").exit_code == 0
    assert "on 2 January 2025" in (tmp_path / "b.html").read_text(encoding="utf-8")
    for options, cause in (
        (("--from", "2025-02-30"), "--from 2025-02-30: day"),
        (("--to", "tomorrow"), "write a day as"),
        (("--from", "2025-01-03", "--to", "2025-01-02"), "end before it starts"),
        (("--timezone", "Mars"), "--timezone"),
        (("--out", tmp_path / "b.html"), "already exists"),
    ):
        ended = command("bill", folder, "--account", "b", *options)
        assert ended.exit_code == 2 and cause in ended.stderr


def test_a_day_under_a_tariff_by_hand(street):
    first = date(2025, 1, 2)
    home = bill_of(street.ledger, "home", first, first)
    assert lines(home) == {
        "bought_locally": (10, 200),
        "bought_at_tariff": (4, 120),
        "standing_charge": (None, 50),
        "network_fee": (None, 70),
        "tax": (None, 28),
    }
    # 10 kWh at 0.20 in place of 0.30.
    assert (home.saving_units, str(home.zone), home.currency, home.status) == (
        TOKEN,
        "Europe/Berlin",
        "EUR",
        "metered",
    )
    ghost = bill_of(street.ledger, "ghost", first, first)
    assert {key: lines(ghost)[key] for key in ("sold_locally", "bought_at_tariff", "not_delivered")} == {
        "sold_locally": (10, -900),
        "bought_at_tariff": (11, 330),
        "not_delivered": (10, 600),
    }
    assert ghost.saving_units == 0
    # 3 of the 4 kWh that it promised at 1.80.
    assert lines(bill_of(street.ledger, "shop", first, first))["flexibility"] == (4, -540)


def test_corrections_debts_and_days_that_are_not_settled(street):
    pv = formats.to_json(bill_of(street.ledger, "pv"))
    assert [(day["date"], day["status"], day["total_cents"]) for day in pv["days"]] == [
        ("2025-01-02", "metered", -150),
        ("2025-01-03", "metered", 10),
        ("2025-01-04", "pending", -50),
    ]
    (correction,) = pv["days"][0]["corrections"]
    assert (correction["used_kwh"], correction["cost_cents"], pv["corrections_cents"]) == (-5, -150, -150)
    idle = formats.to_json(bill_of(street.ledger, "idle"))
    assert (idle["total_cents"], idle["debt_cents"], idle["status"]) == (248, 113, "pending")


def test_the_bills_of_everyone_sum_to_nothing(street):
    assert sum(bill_of(street.ledger, address).total_units for address in street.at.values()) == 0


def test_a_day_on_which_the_clocks_change():
    zone, short = ZoneInfo("Europe/Berlin"), date(2025, 3, 30)
    first, second, end = (midnight_utc_s(short + timedelta(days), zone) for days in range(3))
    street = Street("a")
    street.publish_tariff(
        "a", first_utc_s=first, end_utc_s=end, odd_days=odd_days(short, short + timedelta(2), zone)
    )
    for start, after in ((first, second), (second, end)):
        street.run(start, a=[-1] * ((after - start) // HOUR_S))
    # Each kWh costs 0.30, and 0.07 in fee and tax. Each day costs 0.50.
    days = formats.to_json(bill_of(street.ledger, "a"))["days"]
    assert [(day["date"], day["imported_kwh"], day["total_cents"]) for day in days] == [
        ("2025-03-30", 23, 23 * 37 + 50),
        ("2025-03-31", 24, 24 * 37 + 50),
    ]
