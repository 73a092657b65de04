"""Bidding keys, recovery, and voiding signatures."""

import json
from pathlib import Path

from te_chain import Orders
from tests.client.cast import DEPOSIT, KEYS


def test_a_bidding_key_bids_and_cannot_withdraw(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    assert "is not the bidding key of farm" in shell.refused("relayer", "bid bids.csv --for farm", 2)
    shell("farm", "account bidding-key relayer.json")
    assert shell("relayer", "agent --bids bids.csv --for farm --once")["events"]["bid"] == 1
    assert [row["participant"] for row in market.round(1)["orders"]] == ["farm"]
    assert "NotOwner" in shell.refused("relayer", "withdraw 1 --for farm")
    shell("relayer", "cancel --for farm")
    assert market.account("farm")["free"] == DEPOSIT

    signed = market.sign_bid(KEYS["relayer"], 1, Orders.sell(1, 1), account="farm")
    market.name_bidding_key(KEYS["farm"], None)
    assert "BadSignature" in market.relay(KEYS["operator"], [signed])[0]


def test_a_recovery_address_takes_over_unless_the_owner_vetoes(shell, market):
    shell("farm", "account recovery relayer.json --delay 2d")
    assert shell("relayer", "account recover farm")["takeover_at"] == "2025-01-03T00:00:00Z"
    assert shell("farm", "status")["protection"][0]["takeover_at"]
    assert shell("farm", "account veto")["takeover_at"] is None
    market.recover(KEYS["relayer"], "farm")
    assert "RecoveryNotDue" in shell.refused("relayer", "account recover farm")
    market.chain.wait_until(market.chain.now() + 2 * 86_400)
    assert shell("relayer", "account recover farm")["owner"] == KEYS["relayer"].address
    assert "AccountRecovered" in shell.refused("farm", "withdraw 1")
    assert shell("relayer", "withdraw --all --for farm")["amount"] == str(DEPOSIT)
    assert market.account(KEYS["relayer"].address)["wallet"] == DEPOSIT


def test_voiding_kills_signed_bids_and_withdrawals(shell, market, scenario):
    market.open(KEYS["operator"], scenario)
    shell("farm", "bid bids.csv --sign-to farm.bid")
    shell("farm", "withdraw 5 --sign-to farm.out")
    shell("farm", "account void-signatures")
    assert len(shell("relayer", "relay farm.bid farm.out", 1)["dropped"]) == 2
    shell("farm", "bid bids.csv --sign-to farm.bid")
    assert shell("relayer", "relay farm.bid")["relayed"] == ["farm.bid"]


def test_a_file_with_no_deadline_cannot_borrow_the_relayers_own_authority(shell, market):
    shell("farm", "withdraw 5 --to mill --sign-to farm.out")
    document = json.loads(Path("farm.out").read_text())
    document["typed_data"]["message"] |= {"deadline": 0, "amount": "5000000000"}
    assert "deadline is zero" in market.relay(KEYS["farm"], [document])[0]
    assert market.account("farm")["free"] == DEPOSIT
