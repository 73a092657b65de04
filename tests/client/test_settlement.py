"""Each way in which version 1 settled wrongly, through the commands and services, with its right figure.

The street's price is 5. With or without a tariff, a shortfall costs 9 and a surplus earns 1.
"""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest

from te_chain import Orders, Timetable
from te_chain.chain.base import GENESIS_TIME
from te_chain.core.results import Fill
from te_chain.core.units import to_nano
from te_chain.ledger import posting
from te_chain.markets import market as named_market
from tests.client.cast import DEPOSIT, KEYS, ORACLES, SCENARIO, bid_all, closed_round, near, take_turns

HOUR, DAY = 3600, 86_400
MORNING = GENESIS_TIME + DAY + 6 * HOUR + 45 * 60
OPERATOR, METER = KEYS["operator"], KEYS["meter"]


def oracles(market):
    services = [market.oracle(KEYS[name]) for name in ORACLES[:2]]
    take_turns(*services)
    return services


def gain(market, name):
    row = market.account(name)
    return round(row["free"] + row["locked"] - row["debt"] - DEPOSIT, 4)


def under_tariff(shell):
    shell("operator", "tariff --import-price 9 --export-price 1")
    for name in ("farm", "mill", "shop"):
        shell(name, "join")


def write_readings(name, *rows, day="2025-01-01"):
    """Each row is a meter, an hour of the day, its net export, and perhaps a quality."""
    lines = (
        f"{meter},{day} {hour:02}:00,{day} {hour + 1:02}:00,{kwh},{quality[0] if quality else 'actual'}\n"
        for meter, hour, kwh, *quality in rows
    )
    Path(name).write_text("participant,start,end,net_export_kwh,quality\n" + "".join(lines))


def local_round(market, kwh, price, **timetable):
    """A double auction in which the farm sells to the mill. Its book has closed."""
    text = SCENARIO.replace("dlmp", "double-auction").replace("price_floor: 0", "price_floor: -5")
    Path("local.yaml").write_text(text)
    number = market.open(OPERATOR, "local.yaml", Timetable(**timetable))
    market.bid(KEYS["farm"], number, Orders.sell(kwh, price))
    market.bid(KEYS["mill"], number, Orders.buy(kwh, price))
    market.wait(number, "book_closes")
    return number


def test_a_home_that_uses_a_watt_hour_more_pays_for_it_and_bids_again(market, scenario):
    market.register(OPERATOR, "mill", import_kw=35)
    number = closed_round(market, scenario)
    oracles(market)
    market.wait(number, "delivery_ends")
    market.meter(METER, number, {"farm": [40], "mill": [-30.001], "shop": [0]})
    assert gain(market, "mill") == Decimal("-150.009") and not market.account("mill")["debt"]
    bid_all(market, market.open(OPERATOR, scenario), scenario, ["mill"])


def test_energy_with_no_bid_or_in_a_cancelled_round_pays_the_tariff(shell, market, scenario):
    under_tariff(shell)
    number = market.open(OPERATOR, scenario)
    bid_all(market, number, scenario, ["grid", "retailer", "mill"])
    market.chain.wait_until(GENESIS_TIME + 45 * 60 - 1)
    shell("grid", "cancel")  # a second before the gate, so that the round cannot clear
    market.chain.wait_until(MORNING)
    write_readings("day.csv", ("mill", 1, -30), *(("shop", hour, -10) for hour in range(5)))
    report = shell("meter", "meter day.csv")
    assert {row["participant"]: row["received"] for row in report["settled"]} == {
        "mill": "-270",
        "shop": "-450",
    }
    assert (gain(market, "mill"), gain(market, "shop"), market.round(number)["stage"]) == (
        -270,
        -450,
        "cancelled",
    )
    assert market.audit().ok


def test_a_buyer_that_follows_its_trades_in_two_markets_pays_for_them_once(market, scenario):
    first = market.open(OPERATOR, scenario)
    bid_all(market, first, scenario, ["grid", "retailer"])
    market.bid(KEYS["mill"], first, Orders.buy(20, 8))
    second = local_round(market, 10, 4)
    oracles(market)
    market.wait(second, "delivery_ends")
    market.meter(METER, second, {"farm": [10], "mill": [-30]})
    assert (gain(market, "mill"), gain(market, "farm")) == (-20 * 5 - 10 * 4, 40)
    assert market.audit().ok


def test_a_kwh_sold_as_energy_is_not_paid_again_as_flexibility(shell, market, scenario):
    market.open(OPERATOR, scenario)
    bid_all(market, 1, scenario)
    Path("offers.csv").write_text("participant,alpha,beta,max_kwh\nfarm,0,1,40\n")
    Path("peak.yaml").write_text(
        "market: flexibility\nbids: offers.csv\nrequest_kwh: 40\nreward: 3\npenalty: 0\n"
    )
    shell("operator", "register town relayer.json --role requester")
    shell("relayer", "deposit 120 --mint")
    shell("relayer", "open peak.yaml")
    shell("farm", "bid --scenario peak.yaml --round 2")
    market.wait(2, "book_closes")
    oracles(market)
    assert market.round(2)["orders"][0]["filled_kwh"] == 40
    market.wait(2, "delivery_ends")
    market.meter(METER, 1, {"farm": [40], "mill": [-30], "shop": [0]})
    assert gain(market, "farm") == 200 and market.account("town")["free"] == 120
    assert market.round(2)["payouts"]["farm"] == 0


@pytest.mark.parametrize(("price", "idle"), [(18, "farm"), (-2, "mill")])
def test_trading_without_delivering_gains_nothing(market, scenario, price, idle):
    number = local_round(market, 30, price)
    oracles(market)
    market.wait(number, "delivery_ends")
    market.meter(METER, number, {"farm": [30], "mill": [-30]} | {idle: [0]})
    assert market.round(number)["orders"][0]["price"] == price and gain(market, idle) == 0


def test_with_no_tariff_a_round_waits_for_the_actual_reading(shell, market, scenario):
    closed_round(market, scenario)
    oracles(market)
    market.wait(1, "delivery_ends")
    write_readings("first.csv", ("farm", 1, 20, "estimated"), ("mill", 1, -30), ("shop", 1, 0))
    report = shell("meter", "meter first.csv")
    assert [(row["participant"], row["estimated"]) for row in report["lacking"]] == [("farm", 1)]
    oracles(market)
    market.chain.wait_until(market.chain.now() + 20 * HOUR)
    write_readings("second.csv", ("farm", 1, 40))
    assert shell("meter", "meter second.csv")["rounds"][0]["stage"] == "settled"
    assert gain(market, "farm") == 200
    market.wait(closed_round(market, scenario), "book_closes")
    oracles(market)
    market.wait(2, "delivery_ends")
    assert "round 1: it takes no more readings" in shell.refused("meter", "meter second.csv", 2)


def test_the_mornings_file_settles_yesterdays_rounds_and_later_files_correct_them(shell, market, scenario):
    under_tariff(shell)
    market.schedule(OPERATOR, scenario, HOUR)
    shell("grid", "bid bids.csv --standing")
    assert shell("retailer", "bid --fixed-load --standing")["most_collateral"] == "4000"
    for number in (1, 2):
        oracles(market)
        bid_all(market, number, scenario, ["farm", "mill"])
        if number == 2:
            shell("operator", "unschedule")
        market.wait(number, "book_closes")
    oracles(market)
    write_readings(
        "morning.csv",
        *(("farm", 1, 40), ("farm", 2, 20, "estimated"), ("mill", 1, -30), ("mill", 2, -36)),
        *(("barn", 1, -1), ("grid", 1, 5)),
    )
    early = shell("meter", "meter morning.csv")
    assert not early["transactions"] and "ends only at" in early["unused"][0]["reason"]

    market.chain.wait_until(MORNING)
    oracles(market)
    assert [(row["period"], row["stage"], row["held"]) for row in market.status()["periods"]] == [
        ("2025-01-01", "metering", 2),
        ("2025-01-02", "delivering", 0),
    ]
    report = shell("meter", "meter morning.csv")
    assert near(
        {row["participant"]: row["received"] for row in report["settled"]}, {"farm": 220, "mill": -300}
    )
    assert [(row["participant"], row["unbilled_kwh"]) for row in report["cut_off"]] == [("mill", 6)]
    assert {row["meter"]: row["reason"][:20] for row in report["unused"]} == {
        "barn": "no account has this ",
        "grid": "it was not a member,",
    }
    lacking = {row["participant"]: (row["missing"], row["estimated"]) for row in report["lacking"]}
    assert lacking == {"farm": (22, 1), "mill": (22, 0), "shop": (24, 0)}
    assert not shell("meter", "meter morning.csv")["transactions"]

    write_readings("actual.csv", ("farm", 2, 40), ("mill", 1, -30))
    text = shell.text("meter", "meter actual.csv").stdout
    assert "2025-01-01: of 3 connections, 0 settled and 1 corrected" in text
    assert gain(market, "farm") == 400 and gain(market, "retailer") == -1000
    stale = shell("meter", "meter morning.csv")
    assert not stale["transactions"] and "does not replace an actual" in stale["unused"][-1]["reason"]
    assert stale["readings"] == report["readings"] - 1
    assert [row["runs"] for row in shell(None, "status --day 2025-01-01")["connections"]] == [2, 1, 0]
    assert market.audit().ok
    market.chain.wait_until(MORNING + 35 * DAY)
    assert "2025-01-01: the final date has passed" in shell.refused("meter", "meter actual.csv", 2)


def test_a_charge_comes_out_before_a_withdrawal_and_the_rest_is_debt(shell, market):
    under_tariff(shell)
    market.withdraw(KEYS["shop"], DEPOSIT - 40)
    market.chain.wait_until(MORNING)
    write_readings("day.csv", ("mill", 1, -30), ("shop", 1, -10))
    assert shell("meter", "meter day.csv")["debts"] == [{"debtor": "shop", "creditor": "dso", "debt": "50"}]
    assert market.withdraw(KEYS["mill"]) == DEPOSIT - 270 and market.withdraw(KEYS["shop"]) == 0
    assert "Repaid 20." in shell.text("farm", "deposit 20 --for shop --mint").stdout
    assert "owes farm nothing" in shell.refused("farm", "forgive shop", 2)
    assert shell("dso", "forgive shop 5")["debt"] == "25"
    assert shell("shop", "deposit --repay --mint")["debt"] == "0"
    assert market.status()["debts"] == [] and market.audit().ok


def test_the_arbiter_voids_a_wrong_result_that_two_oracles_have_signed(shell, market, scenario):
    shell("operator", "appoint --arbiter relayer.json")
    scenario.write_text(SCENARIO.replace("dlmp", "double-auction"))
    ledger, arbiter = market._ledger, market.arbiter(KEYS["relayer"])
    number = market.open(OPERATOR, scenario)
    bid_all(market, number, scenario, ["farm", "mill"])
    market.wait(number, "book_closes")
    auction = market.auction(number)
    right = named_market(auction.market).clear(auction)
    wrong = replace(right, fills=tuple(Fill(fill.quantity_j, to_nano(7.9)) for fill in right.fills))
    prepared, signers = (
        posting.prepare(ledger.round(number), auction.book, wrong),
        [KEYS[o] for o in ORACLES[:2]],
    )
    posting.post(ledger, signers[0], ledger.round(number), prepared)
    ledger.send(signers[0], posting.approve_tx(ledger, signers, number, prepared.result_hash))
    assert shell("relayer", "arbiter --once")["events"]["voided"] == 1
    oracles(market)
    assert market.round(number)["voided"] and market.account("mill")["free"] == DEPOSIT

    honest = local_round(market, 10, 4, start_utc_s=GENESIS_TIME + 5 * HOUR)
    oracles(market)
    arbiter.catch_up()
    assert arbiter.counts == {"upheld": 1} and market.round(honest)["stage"] == "delivering"


def test_sealing_a_bid_withdraws_the_open_one(market, scenario):
    number = market.open(OPERATOR, scenario, Timetable(reveal_s=60), reveal_bond=1)
    market.bid(KEYS["mill"], number, Orders.buy(30, 8))
    market.bid(KEYS["mill"], number, Orders.buy(1, 8), sealed=True)
    market.wait(number, "book_closes")
    assert market.round(number)["orders"] == []


@pytest.mark.parametrize("who", ["an oracle", "anyone"])
def test_with_no_meter_agent_trades_are_paid_at_the_deadline(shell, market, scenario, who):
    under_tariff(shell)
    local_round(market, 10, 4)
    oracles(market)
    market.chain.wait_until(MORNING)
    assert shell("shop", "settle")["held"] == {"2025-01-01": "2025-01-05T00:00:00Z"}
    market.chain.wait_until(GENESIS_TIME + 4 * DAY)
    if who == "anyone":
        assert shell("shop", "settle")["closed"] == ["2025-01-01"]
    else:
        assert sum(service.counts.get("closed", 0) for service in oracles(market)) == 1
    assert (market.withdraw(KEYS["farm"]), market.withdraw(KEYS["mill"])) == (DEPOSIT + 40, DEPOSIT - 40)
