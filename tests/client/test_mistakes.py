"""The mistakes that people make, and what they are told."""

import json
import socket
from decimal import Decimal
from pathlib import Path

import pytest

from te_chain import InputError, Orders, Timetable
from te_chain.client.text import iso_time
from te_chain.ledger.ledger import Ledger
from tests.client.cast import KEYS, ORACLES, SCENARIO, bid_all, closed_round, take_turns, version_1


@pytest.mark.parametrize(
    ("change", "message"),
    [({"token": KEYS["farm"].address}, "another token"), ({"block": 10**6}, "starts after the contracts")],
)
def test_a_wrong_deployment_file_is_refused_before_anything_is_sent(shell, market, change, message):
    Path("wrong.json").write_text(json.dumps(json.loads(Path("deployment.json").read_text()) | change))
    head = market.chain.head()
    for role, command in (("farm", "deposit 5 --mint"), ("oracle1", "oracle --once")):
        assert message in shell.refused(role, f"{command} --deployment wrong.json")
    assert market.chain.head() == head


def test_a_misspelt_command_is_recognised(shell):
    assert "did you mean 'status'" in shell.refused(None, "stauts", 2)


def test_a_wrong_key_does_not_seem_to_cancel_or_pledge(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    assert "not registered" in shell.refused("relayer", "cancel")
    assert "had no bid" in shell.text("farm", "cancel").stdout
    shell("farm", "bid bids.csv")
    shell("operator", "register farm --remove")
    assert "is cancelled" in shell.text("farm", "cancel").stdout
    assert "backs no round" in shell.text("operator", "deposit 5 --mint --pledge").stderr
    assert "backs no round" not in shell.text("dso", "deposit 5 --mint --pledge").stderr


def test_an_interrupted_command_says_that_it_may_have_acted(shell, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "send", interrupt)
    assert "may still be mined" in shell.refused("farm", "deposit 5 --mint")


def test_a_missing_fixed_load_shows_before_the_gate(market, scenario):
    market.open(KEYS["operator"], scenario)
    assert "retailer" in market.round(1)["problem"]
    market.bid(KEYS["retailer"], 1, Orders.fixed_load())
    assert market.round(1)["problem"] is None


def test_a_household_needs_only_its_keystore_for_a_statement(shell):
    del shell.env["TE_CHAIN_DEPLOYMENT"]
    by_name = shell(None, "statement --account farm")
    assert shell("farm", "statement") == shell(None, "statement --account farm.json") == by_name
    assert shell(None, "audit")["ok"]
    assert "no archive" in shell.refused(None, "audit deployment.json", 2)


def test_a_table_may_name_keystores(shell):
    Path("lists").mkdir()
    Path("lists/new.csv").write_text("participant,address,role\ntown,../relayer.json,requester\n")
    (row,) = shell("operator", "register --table lists/new.csv")["members"]
    assert row["address"] == KEYS["relayer"].address


@pytest.mark.parametrize(("pledge", "metered"), [("least_pledge", True), ("safe_pledge", False)])
def test_the_pledge_named_for_a_schedule_keeps_it_going(shell, market, scenario, pledge, metered):
    market.withdraw(KEYS["dso"], unpledge=True)
    command = "open scenario.yaml --every 1h --bond 100 --metering 2h"
    assert "no round takes bids" in shell.refused("farm", "bid bids.csv")
    done = shell.text("operator", f"{command} --json")
    amounts = json.loads(done.stdout)
    assert f"deposit {amounts['least_pledge']} --pledge" in done.stderr
    assert "no oracle has opened it" in shell.refused("farm", "bid bids.csv")
    market.deposit(KEYS["dso"], amounts[pledge], pledge=True)
    assert not shell.text("operator", command).stderr

    oracles, lowest = [market.oracle(KEYS[name]) for name in ORACLES[:2]], Decimal("inf")
    take_turns(*oracles)
    for number in range(1, 6):
        bid_all(market, number, scenario, ("grid", "retailer", "farm"))
        market.wait(number, "gate_closes")
        take_turns(*oracles)
        lowest = min(lowest, market.account("dso")["pledged"])
        market.wait(number, "delivery_starts")
        take_turns(*oracles)
        if metered and number > 2:
            market.meter(KEYS["meter"], number - 2, {"farm": [40]})
    assert not any("task_failed" in oracle.counts for oracle in oracles)
    assert lowest < 100  # One bond less would not have done.


def test_rounds_overlap_only_when_asked(market, scenario):
    first, second = (market.open(KEYS["operator"], scenario, Timetable(overlap=own)) for own in (False, True))
    assert market.round(first)["delivery_starts"] == market.round(second)["delivery_starts"]


@pytest.mark.parametrize("undone", [False, True])
def test_a_signer_who_spoils_its_bid_after_the_trial_costs_only_itself(market, scenario, monkeypatch, undone):
    """It takes its money out just ahead of every batch, and perhaps puts it back for the next trial."""
    market.open(KEYS["operator"], scenario)
    names = ("grid", "farm", "mill", "shop")
    signed = [market.sign_bid(KEYS[name], 1, Orders.from_file("bids.csv")) for name in names]
    send_all = market.chain.send_all

    def overtaken(sends):
        if sends[0][0] is not KEYS["relayer"]:
            return send_all(sends)
        taken = market.withdraw(KEYS["mill"])
        try:
            return send_all(sends)
        finally:
            if undone:
                market.deposit(KEYS["mill"], taken)

    monkeypatch.setattr(market.chain, "send_all", overtaken)
    assert list(market.relay(KEYS["relayer"], signed)) == [2]
    assert [bid.participant for bid in market.auction(1).book.bids] == ["grid", "farm", "shop"]


def test_readings_may_come_in_several_files(shell, market, scenario):
    closed_round(market, scenario)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[:2]))
    market.wait(1, "delivery_ends")
    for rows, outcome in (
        ("farm,1,40\nmill,1,-30\n", "Posted 2 readings.\nRound 1 awaits readings"),
        ("shop,1,0\n", "Posted 1 reading.\nRound 1 is settled."),
    ):
        Path("part.csv").write_text("participant,period,net_export_kwh\n" + rows)
        assert shell.text("meter", "meter part.csv").stdout.startswith(outcome)


def test_an_estimate_over_an_actual_reading_is_not_counted_as_posted(shell, market, scenario):
    closed_round(market, scenario)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[:2]))
    market.wait(1, "delivery_ends")
    for rows in ("farm,1,40,actual\n", "farm,1,35,estimated\nmill,1,-30,estimated\n"):
        Path("part.csv").write_text("participant,period,net_export_kwh,quality\n" + rows)
        assert shell("meter", "meter part.csv")["readings"] == 1


def test_tokens_are_not_sent_to_an_address_of_the_deployment_file(shell, market):
    stated, head = json.loads(Path("deployment.json").read_text()), market.chain.head()
    for address in (stated["token"], stated["contracts"]["Clearing"].lower()):
        for command in (
            "withdraw 1 --unpledge --to",
            "withdraw 1 --sign-to out --to",
            "deposit 1 --mint --for",
        ):
            assert "lost for good" in shell.refused("dso", f"{command} {address}", 2)
    with pytest.raises(InputError, match="token contract"):
        market.withdraw(KEYS["farm"], 1, to=stated["token"])
    with pytest.raises(InputError, match="token contract"):
        market.deposit(KEYS["farm"], 1, account=stated["token"], mint=True)
    assert market.chain.head() == head


def test_a_late_bid_has_one_exit_status_whether_or_not_it_names_its_round(shell, market, scenario):
    market.wait(market.open(KEYS["operator"], scenario), "gate_closes")
    assert "no round takes bids" in shell.refused("farm", "bid bids.csv", 1)
    assert "round 1 takes no bids" in shell.refused("farm", "bid bids.csv --round 1", 1)


def test_readings_in_the_wrong_unit_are_not_posted(shell, market, scenario):
    closed_round(market, scenario)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[:2]))
    market.wait(1, "delivery_ends")
    Path("wh.csv").write_text("participant,period,net_export_kwh\nfarm,1,40\nmill,1,-30000\nshop,1,0\n")
    head = market.chain.head()
    assert "mill's net export of -30,000 kWh in period 1" in shell.refused("meter", "meter wh.csv", 2)
    with pytest.raises(InputError, match="100 times the 40 kWh"):
        market.meter(KEYS["meter"], 1, {"farm": [4001]})
    assert market.chain.head() == head
    shell("operator", "register mill --import-kw 300")
    assert "is settled" in shell.text("meter", "meter wh.csv").stdout


@version_1
def test_a_default_shortfall_price_below_the_cap_draws_a_warning(shell, scenario):
    assert not shell.text("operator", "open scenario.yaml").stderr
    unset = SCENARIO.replace("shortfall_price: 9\n", "")
    for cap, options in ((20, ""), (30, "--every 1h")):
        scenario.write_text(unset.replace("price_cap: 20", f"price_cap: {cap}"))
        warning = shell.text("operator", f"open scenario.yaml --overlap {options}").stderr
        assert f"no shortfall_price, so it is 16, while prices may reach {cap}" in warning
    scenario.write_text(unset.replace("price_cap: 20", "price_cap: 12"))
    assert not shell.text("operator", "open scenario.yaml --overlap").stderr


def test_a_gate_after_the_start_of_delivery_draws_a_warning(shell, market):
    early, late = (iso_time(market.chain.now() + hours * 3600) for hours in (2, 3))
    assert "swapped" in shell.text("operator", f"open scenario.yaml --start {early} --gate {late}").stderr
    assert not shell.text("operator", f"open scenario.yaml --start {late} --gate {early}").stderr


def test_a_taker_in_a_day_ahead_file_takes_any_price(shell, market, scenario):
    scenario.write_text(SCENARIO.replace("dlmp", "day-ahead"))
    market.open(KEYS["operator"], scenario)
    header = "participant,bus,side,quantity_kwh,price,taker\n"
    Path("own.csv").write_text(header + "mill,20,buy,20,0,yes\nmill,20,buy,10,4,\nfarm,30,sell,5,3,yes\n")
    assert not shell.text("mill", "bid own.csv").stderr
    shell("farm", "bid own.csv")
    orders = [(order.taker, order.price_nano / 10**9) for order in market.auction(1).book.orders]
    assert orders == [(True, 20), (False, 4), (True, 0)]
    Path("own.csv").write_text(header + "grid,10,sell,inf,5,yes\n")
    assert "row 2: a taker needs a quantity" in shell.refused("grid", "bid own.csv", 2)


def test_a_request_whose_broken_promises_cost_nothing_draws_a_warning(shell):
    Path("offers.csv").write_text("participant,alpha,beta,max_kwh\nmill,0.01,0.2,3\n")
    shell("operator", "register shop --role requester")
    keys, command = "market: flexibility\nbids: offers.csv\nrequest_kwh: 5\nreward: 1\n", "open peak.yaml"
    for more, warning in (
        ("", "promise costs nothing"),
        ("penalty: 2\nbond_price: 1", "only 1 of the penalty"),
    ):
        Path("peak.yaml").write_text(keys + more)
        assert warning in shell.text("shop", f"{command} --network street.m --overlap").stderr
    Path("peak.yaml").write_text(keys + "service: inject-reactive")
    assert "can only be simulated" in shell.refused("shop", command, 2)


def test_an_offer_to_reduce_with_no_baseline_draws_a_warning(shell):
    Path("offers.csv").write_text("participant,alpha,beta,max_kwh,baseline_kwh\nmill,0.01,0.2,3,30\n")
    Path("peak.yaml").write_text(
        "market: flexibility\nbids: offers.csv\nrequest_kwh: 5\nreward: 1\npenalty: 1"
    )
    shell("operator", "register shop --role requester")
    shell("operator", "register mill --export-kw 5")
    assert "Use a requester's key" in shell.refused("operator", "open peak.yaml --network street.m")
    assert not shell.text("shop", "open peak.yaml --network street.m").stderr
    assert not shell.text("mill", "bid --sell 2 --price 0.5").stderr
    assert "no baseline for farm" in shell.text("farm", "bid --sell 2 --price 0.5").stderr


def test_freeing_a_pledge_and_stopping_no_schedule_say_so(shell):
    assert shell.text("dso", "withdraw --unpledge").stdout.startswith(
        "Freed a pledge of 100000. dso has 100000"
    )
    assert "no schedule in force" in shell.refused("operator", "unschedule", 2)


def test_a_node_whose_port_is_taken_makes_no_chain(shell):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in shell.refused(None, f"node --data new --port {taken.getsockname()[1]}", 2)
    assert not Path("new").exists()
