import json
from pathlib import Path

import pytest
from eth_account import Account
from eth_account.messages import encode_typed_data

from te_chain import InputError, Key, Orders
from te_chain.client.from_scenario import read_scenario_round
from te_chain.client.funds import parse_units
from te_chain.ledger import wire
from tests.client.cast import (
    BIDS,
    KEYS,
    MEMBERS,
    NAMES,
    NETWORK,
    ORACLES,
    PAYOUTS,
    SCENARIO,
    Shell,
    bid_all,
    both_versions,
    closed_round,
    deployed,
    near,
    take_turns,
    version_1,
    write_keystores,
)

READINGS = "participant,period,net_export_kwh\nfarm,1,{}\nmill,1,-30\nshop,1,0\n"


def clear(market):
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[:2]))


def book(market, number=1):
    return [(row["participant"], row["quantity_kwh"], row["limit"]) for row in market.round(number)["orders"]]


def test_every_role_on_anvil(anvil, scenario):
    write_keystores(scenario.parent)
    shell = Shell(scenario.parent, anvil)
    shell(None, "key fund " + " ".join(f"{name}.json" for name in NAMES if name != "shop"))
    posts = " ".join(f"--oracle {name}.json" for name in ORACLES)
    shell(
        "operator", f"deploy {posts} --meter meter.json --dso dso.json --provider provider.json --decimals 18"
    )
    rows = "".join(f"{name},{KEYS[name].address}\n" for name in MEMBERS)
    Path("members.csv").write_text("participant,address\n" + rows)
    assert (
        len(shell("operator", "register --table members.csv --scenario scenario.yaml")["transactions"]) == 5
    )
    shell("dso", "deposit 5000 --mint --pledge")
    for name in MEMBERS:
        shell("relayer", f"deposit 5000.000000000000000001 --mint --for {name}")
    shell("operator", "open scenario.yaml --sealed --reveal-bond 2.5 --bond 1000")

    shell("grid", "bid bids.csv")
    shell("retailer", "bid --fixed-load")
    shell("farm", "bid --sell 40 --price 2 --sealed")
    shell("mill", "bid --buy 5 --price 9")
    shell("mill", "cancel")
    shell("mill", "bid --scenario scenario.yaml")
    shell("shop", "bid bids.csv --sign-to shop.bid")
    shell("relayer", "relay shop.bid")
    assert "[BadSignature]" in shell("relayer", "relay shop.bid", status=1)["dropped"][0]["reason"]
    shell(None, "wait 1 gate-closes --jump")
    assert "[GateClosed]" in shell.refused("mill", "cancel --round 1")
    shell("farm", "bid --sell 40 --price 2 --reveal")
    shell(None, "wait 1 book-closes --jump")
    assert shell("oracle1", "oracle --once")["events"]["proposed"] == 1
    assert "proposed" not in shell("oracle3", "oracle --once")["events"]
    shell(None, "wait 1 delivery-ends --jump")
    Path("meters.csv").write_text(READINGS.format(30))
    assert shell("meter", "meter meters.csv --no-settle")["rounds"][0]["stage"] == "metering"
    assert shell("relayer", "settle")["rounds"][0]["stage"] == "settled"
    assert near(shell(None, "status --round 1")["payouts"], PAYOUTS | {"farm": 110, "dso": 90})

    assert shell("shop", "withdraw --all --sign-to shop.out")["amount"] == "5000.000000000000000001"
    shell("relayer", "relay shop.out")
    for name in ("grid", "retailer", "farm", "mill", "dso"):
        shell(name, "withdraw --all --unpledge")
    status = shell(None, "status")
    assert status["escrow_holds"] == status["escrow_owes"] == "0"
    assert shell("shop", "status")["accounts"][0]["wallet"] == "5000.000000000000000001"


@pytest.mark.parametrize(
    ("text", "units"),
    [("12.5", 12_500_000), (".000001", 1), ("3.", 3 * 10**6), (0.1, 10**5), ("1.0000000", 10**6)],
)
def test_amounts_are_exact(text, units):
    assert parse_units(text, 6) == units


@pytest.mark.parametrize("text", ["", ".", "-1", "1,5", "1e3", "nan", "0.0000001", float("inf"), "a" * 64])
def test_an_amount_is_never_guessed(text):
    with pytest.raises(InputError) as refusal:
        parse_units(text, 6)
    assert "a" * 64 not in str(refusal.value)


def test_funds(shell, market):
    assert "holds 0 of the token and needs 5" in shell.refused("farm", "deposit 5")
    assert shell("farm", "withdraw 100.25 --to mill")["free"] == "9899.75"
    assert shell("mill", "deposit 100.25 --for farm.json")["free"] == "10000"
    assert "needs 20000 but has 10000 free" in shell.refused("farm", "withdraw 20000")
    assert "did you mean 'mill'" in shell.refused("farm", "withdraw 1 --to mil", 2)
    assert shell("dso", "withdraw 40000 --unpledge")["pledged"] == "60000"
    assert shell("dso", "withdraw --unpledge")["free"] == "60000"
    assert "deposit AMOUNT --pledge" in shell.refused("operator", "open scenario.yaml")
    assert shell("dso", "deposit 50000 --pledge --from-free")["free"] == "10000"
    assert "only 50000 is pledged" in shell.refused("dso", "withdraw 50001 --unpledge")
    assert "farm has 10000 free." in shell.text("farm", "deposit --repay").stdout
    assert "--key" in shell.refused(None, "withdraw --all", 2)


@version_1
def test_a_debt_stops_bids_until_it_is_repaid(shell, market, scenario):
    number = closed_round(market, scenario)
    clear(market)
    market.wait(number, "delivery_ends")
    # 140 kWh short at 9 is 1260, against 200 earned and a bond of 360.
    market.meter(KEYS["meter"], number, {"farm": [-100], "mill": [-30], "shop": [0]})
    market.open(KEYS["operator"], scenario)
    assert "deposit --repay" in shell.refused("farm", "bid bids.csv")
    assert near({"debt": shell("farm", "withdraw --all")["debt"]}, {"debt": 700})
    after = shell("farm", "deposit --repay")
    assert (after["free"], after["debt"]) == ("0", "0")


@version_1
def test_a_household_with_no_gas_repays_through_a_relayer(shell, market, scenario):
    assert "no debt" in shell.refused("farm", "deposit --repay --sign-to farm.repay", 2)
    number = closed_round(market, scenario)
    clear(market)
    market.wait(number, "delivery_ends")
    market.meter(KEYS["meter"], number, {"farm": [-100], "mill": [-30], "shop": [0]})
    before = market.account("farm")
    shell("farm", "deposit --repay --sign-to farm.repay")
    shell("operator", "relay farm.repay")
    after = market.account("farm")
    assert (after["free"], after["debt"]) == (before["free"] - before["debt"], 0) != (before["free"], 0)
    assert market.audit().ok


def test_register(shell, market):
    new = Key.generate().address
    for command, message in {
        f"register barn {new} --bus 30 --import-kw 5": "name the market's network",
        f"register barn {new} --bus 31 --import-kw 5 --network street.m": "no bus '31'",
        f"register barn {new} --import-kw 5 --network street.m": "needs a bus",
        f"register barn {new} --bus 30 --network street.m": "no capacity",
        f"register barn {new} --bus 30 --import-kw nan --network street.m": "a capacity is from 0",
        f"register Farm {new} --bus 30 --import-kw 5 --network street.m": "taken for good",
        "register barn farm.json": "named 'farm' for good",
        "register barn": "needs an address",
    }.items():
        assert message in shell.refused("operator", command, 2)
    assert "not the operator" in shell.refused("farm", "register farm --export-kw 900")
    (farm,) = shell("operator", "register farm --import-kw 2.5")["members"]
    assert (farm["bus"], farm["import_kw"], farm["export_kw"]) == ("30", 2.5, 40)
    assert shell("operator", "register farm --import-kw 2.5")["transactions"] == []

    shell("operator", "open scenario.yaml")
    table = f"Name;Address;Bus;Import (MW)\nbarn;{new};20;0,5\n"
    Path("members.csv").write_text(table + f"shed;{new};20;1\n")
    assert "members.csv, row 3" in shell.refused("operator", "register --table members.csv", 2)
    assert len(market.status()["accounts"]) == 7
    Path("members.csv").write_text(table)
    assert shell("operator", "register --table members.csv")["members"][0]["import_kw"] == 500
    shell("operator", "register farm --remove")
    assert "not registered" in shell.refused("farm", "bid bids.csv")
    assert shell("farm", "withdraw --all")["amount"] == "10000"


def test_appoint_and_deploy_again(shell):
    committee = shell("operator", "appoint --oracle oracle1.json --meter relayer.json")
    assert (committee["quorum"], committee["dso"]) == (1, KEYS["dso"].address)
    assert committee["meter"] == KEYS["relayer"].address
    assert "cannot be met" in shell.refused("operator", "appoint --quorum 2", 2)
    assert "already exists" in shell.refused("operator", "deploy", 2)


@both_versions
def test_open(version, shell, market, scenario):
    opened = shell("operator", "open scenario.yaml")
    assert (opened["gate_closes"], opened["delivery_starts"]) == (
        "2025-01-01T00:45:00Z",
        "2025-01-01T01:00:00Z",
    )
    times = "--start 2025-01-03T00:00 --gate 2025-01-02T12:00 --timezone Europe/Berlin --clearing 1h"
    assert shell("operator", f"open scenario.yaml {times}")["result_deadline"] == "2025-01-02T12:00:00Z"
    if version == 1:
        assert "round 1 already delivers" in shell.refused("operator", "open scenario.yaml", 2)
        assert "metered twice" in shell.refused("operator", "open scenario.yaml --every 1h", 2)
    assert "Name one with --round" in shell.refused("farm", "bid bids.csv", 2)
    market.chain.wait_until(market.chain.now() + 3600)  # Round 1 lapses, and is in nobody's way.
    assert "Start later" in shell.refused("operator", "open scenario.yaml --start 2024-01-01", 2)
    assert "not the operator" in shell.refused("farm", "open scenario.yaml")
    assert "within 90 days" in shell.refused("operator", "open scenario.yaml --start 2026-01-01", 2)
    assert "such as 90s" in shell.refused("operator", "open scenario.yaml --clearing 15", 2)
    assert "overlap the next" in shell.refused("operator", "open scenario.yaml --every 30m", 2)
    assert "--reveal-bond" in shell.refused("operator", "open scenario.yaml --sealed", 2)

    schedule = shell("operator", "open scenario.yaml --every 1h")["schedule"]
    assert [row["schedule"] for row in shell(None, "status")["schedules"]] == [schedule]
    shell("operator", "unschedule")
    assert "opened" not in shell("oracle1", "oracle --once")["events"]

    scenario.with_name("bids.csv").write_text(BIDS.splitlines()[0] + "\n")
    assert shell("operator", "open scenario.yaml --bond 50")["sponsor_bond"] == "50"
    scenario.with_name("street.m").write_text(NETWORK.replace("20 ", "99 ").replace("30 ", "20 "))
    assert "mill at bus 20" in shell.refused("operator", "open scenario.yaml", 2)


def test_a_wrong_bid_is_explained(shell, market, scenario):
    assert "no round takes bids" in shell.refused("farm", "bid bids.csv")
    market.open(KEYS["operator"], scenario)
    Path("elsewhere.csv").write_text(BIDS.replace("farm,30", "farm,20"))
    Path("others.csv").write_text(BIDS.replace("farm", "farn"))
    for command, message in {
        "bid --sell 41 --price 2": "the connection allows 40",
        "bid --sell 1 --price 21": "outside the round's 0 to 20",
        "bid --sell 1 --price 2 --period 2": "periods 1 to 1",
        "bid --sell 1,5 --price 2": "a quantity is a number",
        "bid --sell -inf --price 2": "a quantity is above 0",
        "bid --sell 1": "with --price",
        "bid --fixed-load": "only a retailer",
        "bid elsewhere.csv": "row 4: farm is registered at another bus",
        "bid others.csv": "did you mean 'farn'",
        "bid --amend 1 --price 1": "only in a continuous auction",
        "bid bids.csv --sign-to farm.json": "already exists",
        "bid bids.csv --round 7": "no round 7",
    }.items():
        assert message in shell.refused("farm", command, 2)
    assert "[NotSealed]" in shell.refused("farm", "bid bids.csv --sealed")
    assert not book(market)
    assert "locks 360." in shell.text("farm", "bid --sell inf --price 2").stdout
    assert "farm" in shell.text(None, "status --round 1").stdout + shell.text(None, "status").stdout


@both_versions
def test_the_relayer_drops_only_what_is_bad(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    for name in ("grid", "farm", "mill", "shop"):
        shell(name, f"bid bids.csv --sign-to {name}.bid")
    signed = json.loads(Path("grid.bid").read_text())
    message = encode_typed_data(full_message=signed["typed_data"])
    assert Account.recover_message(message, signature=signed["signature"]) == KEYS["grid"].address

    shell("farm", "cancel")
    shell("mill", "withdraw --all")
    signed["typed_data"]["domain"]["chainId"] = 5
    Path("foreign.bid").write_text(json.dumps(signed))
    Path("empty.bid").write_text("[]")
    files = "grid.bid farm.bid foreign.bid mill.bid empty.bid absent.bid shop.bid"
    outcome = shell("relayer", f"relay {files}", status=1)
    assert outcome["relayed"] == ["grid.bid", "shop.bid"] and len(outcome["transactions"]) == 1
    reasons = {row["file"]: row["reason"] for row in outcome["dropped"]}
    assert "[BadSignature]" in reasons["farm.bid"] and "[InsufficientFunds]" in reasons["mill.bid"]
    assert "another deployment" in reasons["foreign.bid"] and len(reasons) == 5
    assert "deposit 240" in shell.text("mill", "bid bids.csv --sign-to mill.bid").stderr

    shell("shop", "cancel --sign-to shop.bid")
    shell("relayer", "relay shop.bid")
    assert {name for name, *_ in book(market)} == {"grid"}


def test_a_signed_withdrawal_works_once_and_runs_out(shell, market):
    shell("farm", "withdraw 10 --to mill --sign-to one.out")
    signed = json.loads(Path("one.out").read_text())
    message = encode_typed_data(full_message=signed["typed_data"])
    assert Account.recover_message(message, signature=signed["signature"]) == KEYS["farm"].address
    shell("relayer", "relay one.out")
    shell("relayer", "relay one.out", status=1)
    shell("farm", "withdraw 10 --sign-to two.out --valid 1m")
    market.chain.wait_until(market.chain.now() + 61)
    assert "ran out" in shell("relayer", "relay two.out", status=1)["dropped"][0]["reason"]
    assert (market.account("farm")["free"], market.account("mill")["wallet"]) == (9990, 10)


@both_versions
def test_sealed_bids(shell, market):
    shell("operator", "open scenario.yaml --sealed --reveal-bond 25")
    assert "connection allows" in shell.refused("farm", "bid --sell 41 --price 2 --sealed", 2)
    for name in ("farm", "mill", "shop"):
        shell(name, "bid bids.csv --sealed")
    assert "your own transaction" in shell.refused("shop", "cancel --sign-to shop.bid", 2)
    shell("shop", "cancel")
    assert market.round(1)["sealed_bids"] == ["farm", "mill"] and not book(market)
    assert "are revealed from" in shell.refused("farm", "bid bids.csv --reveal")
    market.wait(1, "gate_closes")
    assert "not the ones that were sealed" in shell.refused("farm", "bid --sell 40 --price 3 --reveal")
    shell("farm", "bid bids.csv --reveal")
    assert book(market) == [("farm", 40, 2)]
    assert "takes sealed bids" in shell.refused("shop", "settle --round 1")
    market.wait(1, "result_deadline")
    assert "no result" in shell.refused(None, "wait 1 cleared")
    assert shell.text("shop", "settle").stdout == "Round 1 is cancelled.\n"
    free = [market.account(name)["free"] for name in ("farm", "mill", "shop", "dso")]
    assert free == [10_000, 10_000 - 25, 10_000, 25]


def test_a_continuous_bid_is_added_to_amended_and_withdrawn(shell, market, scenario):
    scenario.write_text(SCENARIO.replace("dlmp", "double-auction"))
    shell("operator", "open scenario.yaml --sealed --reveal-bond 1")
    shell("shop", "bid bids.csv --sealed")
    assert "cancel it first" in shell.refused("shop", "bid bids.csv", 2)
    shell("farm", "bid --sell 10 --price 6")
    assert "cannot follow an open one" in shell.refused("farm", "bid --sell 1 --price 6 --sealed", 2)
    shell("farm", "bid --sell 25 --price 7 --sign-to farm.bid")
    shell("relayer", "relay farm.bid")
    shell("mill", "bid --buy 15 --price 5")
    shell("farm", "bid --amend 1 --price 4")
    assert "[AmendmentWeakensOrder]" in shell.refused("farm", "bid --amend 2 --price 8")
    shell("farm", "cancel --order 2")
    shell("mill", "bid --buy 15 --price 9")
    shell("mill", "cancel")
    market.wait(1, "book_closes")
    clear(market)
    fills = [(row["participant"], row["filled_kwh"], row["price"]) for row in market.round(1)["orders"]]
    assert fills == [("farm", 10, 5), ("farm", 0, 0), ("mill", 10, 5), ("mill", 0, 0)]


@both_versions
def test_meter_files(shell, market, scenario):
    for _ in range(2):
        number = closed_round(market, scenario)
        clear(market)
        market.wait(number, "delivery_starts")
    Path("periods.csv").write_text(READINGS.format(40))
    assert "from the end of delivery" in shell.refused("meter", "meter periods.csv --round 2")
    market.wait(2, "delivery_ends")
    assert "not this round's meter agent" in shell.refused("farm", "meter periods.csv")
    assert "name the round" in shell.refused("meter", "meter periods.csv", 2)
    rows = [
        f"{name},2025-01-01 0{hour}:00,{kwh}\n"
        for hour in (2, 3)
        for name, kwh in (("M1", 40), ("mill", -30))
    ]
    Path("times.csv").write_text("meter,start,net_export_kwh\n" + "".join(rows) + "shop,2025-01-01 02:00,0\n")
    assert "check the start and the time zone" in shell.refused(
        "meter", "meter times.csv --timezone +09:00", 2
    )
    posted = shell("meter", "meter times.csv --timezone Europe/Berlin --name M1=farm")
    assert [row["stage"] for row in posted["rounds"]] == ["settled", "metering"]
    assert "awaits readings until" in shell.refused("shop", "settle --round 2")
    assert shell("meter", "meter periods.csv")["rounds"][0]["stage"] == "settled"
    assert all(near(market.round(number)["payouts"], PAYOUTS) for number in (1, 2))


def test_a_requester_opens_a_flexibility_round_among_members_of_a_network(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    Path("offers.csv").write_text("participant,alpha,beta,max_kwh,baseline_kwh\nfarm,0,1,30,50\n")
    Path("peak.yaml").write_text("market: flexibility\nbids: offers.csv\nrequest_kwh: 20\nreward: 3\n")
    assert shell("operator", "register farm --scenario peak.yaml")["members"][0]["bus"] == "30"
    shell("operator", "register town relayer.json --role requester")
    shell("relayer", "deposit 60 --mint")
    assert "not registered as a requester" in shell.refused("operator", "open peak.yaml")
    assert shell("relayer", "open peak.yaml")["sponsor_bond"] == "60"
    assert "round is dlmp" in shell.refused("farm", "bid --scenario peak.yaml --round 1", 2)
    shell("farm", "bid --scenario peak.yaml --round 2")
    market.wait(2, "book_closes")
    clear(market)
    market.wait(2, "delivery_ends")
    market.meter(KEYS["meter"], 2, {"farm": [-35]})
    assert market.round(2)["payouts"] == {"farm": 15, "town": -15, "provider": 0}


@pytest.mark.parametrize("example", ["ieee13-day-ahead", "ieee33-real-time"])
def test_bids_taken_from_a_scenario_keep_their_details(example):
    market, script = deployed(), read_scenario_round(example)
    market.deposit(KEYS["dso"], 10**9, mint=True, pledge=True)
    number = market.open(KEYS["operator"], example)
    wanted = next(bid for bid in script.auction.book.bids if bid.details)
    market.register(KEYS["operator"], wanted.participant, KEYS["farm"].address, scenario=example)
    market.deposit(KEYS["farm"], 10**7, mint=True)
    market.bid(KEYS["farm"], number, Orders.from_scenario(example))
    (posted,) = market.auction(number).book.bids
    assert (posted.orders, posted.details) == (wanted.orders, json.loads(json.dumps(wanted.details)))


def test_a_retailers_long_bid_is_resumed_and_cancelled_whole(shell, market, scenario, monkeypatch):
    monkeypatch.setattr(wire, "MAX_ORDERS_IN_BID", 1)
    scenario.write_text(SCENARIO + "periods: 3\n")
    market.open(KEYS["operator"], scenario)
    ledger, send_all, sent = market._ledger, market.chain.send_all, []

    def twice(sends):
        if len(sent) == 2:
            raise KeyboardInterrupt
        sent.append(1)
        return send_all(sends)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(market.chain, "send_all", twice)
        bid_all(market, 1, scenario, ["retailer"])
    shell("retailer", "agent --fixed-load --once")
    assert [entry.part for entry in ledger.round(1).submissions] == [0, 1, 2]
    shell("retailer", "cancel")
    assert "bid" not in shell("retailer", "agent --fixed-load --once")["events"]
    assert market.account("retailer")["locked"] == 0
