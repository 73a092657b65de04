"""What a household is asked to sign, and what it is told is wrong."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from eth_abi import encode

from te_chain.chain import Reverted, keccak
from te_chain.core.orders import Side
from te_chain.core.terms import Rule
from te_chain.core.units import to_j, to_nano
from te_chain.ledger.wire import decode_payload
from te_chain.web.household import permits
from tests.audit.rounds import flexibility, local
from tests.audit.street import day
from tests.ledger.harness import sell
from tests.web.household.market import NEWCOMER, NOON, Site, open_round

ROSE = NEWCOMER.address


def order(side="buy", kwh="1", price="0.1", period=0):
    return {"side": side, "period": period, "kwh": kwh, "price": price}


def standing(street, number):
    entries = [entry for entry in street.ledger.round(number).standing if entry.account == ROSE]
    orders = [each for entry in entries for each in decode_payload(entry.payload, "rose")[0]]
    return [(each.side, each.period, each.quantity_j, each.price_nano, each.withdrawn) for each in orders]


def problems(site):
    return [(problem["kind"], problem["remedy"]) for problem in site.home()["problems"]]


def test_in_a_continuous_auction_a_bid_is_added_to_and_withdrawn(site, street):
    site.do("deposit", amount="5")
    number = open_round(street)
    assert "will be public" in site.propose("bid", round=number, orders=[order()]).json["notice"]
    site.do("bid", round=number, orders=[order()])
    sentences = site.propose("bid", round=number, orders=[order("sell", "0.25", "-0.125", 1)]).json[
        "sentences"
    ]
    assert sentences[:3] == [
        "Sell up to 0.25 kWh from 13:00 to 14:00 CET on 2 January, for at least -0.125 EUR a kWh.",
        "This is added to your bid in this round.",
        "In all, your bid locks 0.13125 EUR of your balance until it is settled.",
    ]
    site.do("bid", round=number, orders=[order("sell", "0.25", "-0.125", 1)])
    assert site.home()["locked_units"] == "131250"
    site.do("cancel", round=number)
    assert standing(street, number) == [
        (Side.BUY, 0, to_j(1), to_nano(0.1), True),
        (Side.SELL, 1, to_j(0.25), to_nano(-0.125), True),
    ]


def test_in_a_call_auction_a_bid_is_replaced_and_cancelled(site, street):
    site.do("deposit", amount="20")
    number = street.open(flexibility([sell("pv", 1, 1)], 4, rose=-3), NOON)
    site.do("bid", round=number, orders=[order("sell")])
    text = " ".join(site.propose("bid", round=number, orders=[order("sell", "2")]).json["sentences"])
    assert "Use 2 kWh less" in text and "This replaces" in text and "measured from 3 kWh of use" in text
    site.do("bid", round=number, orders=[order("sell", "2")])
    assert standing(street, number) == [(Side.SELL, 0, to_j(2), to_nano(0.1), False)]
    site.do("cancel", round=number)
    assert (standing(street, number), site.home()["locked_units"]) == ([], "0")


def test_only_rounds_that_take_bids_are_offered(site, street):
    planned = local(sell("pv", 1, 1), bond_price_nano=0)
    soon, later = street.open(planned, NOON), open_round(street)
    site.follower.indexer.sync()
    assert [row["round"] for row in site.home()["open_rounds"]] == [soon, later]
    street.chain.wait_until(street.ledger.opening(soon).gate_closes)
    assert [row["round"] for row in site.home()["open_rounds"]] == [later]
    error = site.propose("bid", round=soon, orders=[order("sell")]).json["error"]
    assert "takes no bids" in error and "te-chain" not in error and "GateClosed" not in error


def test_what_cannot_work_is_refused_before_the_wallet_is_asked(site, street):
    number, planned = open_round(street), local(sell("pv", 1, 1), bond_price_nano=0)
    negotiated = street.open(replace(planned, terms=replace(planned.terms, rule=Rule.BILATERAL)), NOON)
    for action, fields, words in (
        ("fly", {}, "one of join"),
        ("join", {}, "a cover of 2"),
        ("leave", {}, "not a member"),
        ("deposit", {"amount": 1.5}, "as a string"),
        ("deposit", {"amount": "0"}, "above 0"),
        ("deposit", {"amount": "9" * 30}, "too large"),
        ("deposit", {"amount": "0.0000001"}, "6 decimals"),
        ("withdraw", {"amount": "1"}, "at most 0.00 EUR"),
        ("bidding_key", {}, "or null"),
        ("bidding_key", {"address": "0x" + "ab" * 32}, "66 characters"),
        ("cancel", {"round": number}, "no bid"),
        ("bid", {"round": 99, "orders": [order()]}, "no round 99"),
        ("bid", {"round": True, "orders": [order()]}, "whole number"),
        ("bid", {"round": number, "orders": [[]]}, "list of 1 to 200"),
        ("bid", {"round": number, "orders": [order("hold")]}, "buy or sell"),
        ("bid", {"round": number, "orders": [order(period=2)]}, "periods are 0 to 1"),
        ("bid", {"round": number, "orders": [order(kwh="nan")]}, "a number"),
        ("bid", {"round": number, "orders": [order(kwh="201")]}, "allows 200"),
        ("bid", {"round": number, "orders": [order(price="11")]}, "outside the round's"),
        ("bid", {"round": number, "orders": [order()]}, "would lock 0.10 EUR, and you have 0.00 EUR"),
        ("bid", {"round": negotiated, "orders": [order()]}, "negotiated by agents"),
    ):
        response = site.propose(action, **fields)
        assert response.status_code in (400, 422) and words in response.json["error"], response.text


def test_real_tokens_are_never_minted(site, street, monkeypatch):
    message = site.signed("deposit", amount="1")
    for module in ("proposals", "relayer"):
        monkeypatch.setattr(f"te_chain.web.household.{module}.is_test_token", lambda _: False)
    assert site.propose("deposit", amount="1").json == {"error": "Your wallet holds only 0.00 EUR."}
    assert "holds 0 of the token" in site.relay(message).json["error"]
    street.send("pv", street.ledger.token.tx("mint", ROSE, street.units(1)))
    assert len(site.relay(message).json["transactions"]) == 1


def test_each_problem_comes_with_its_remedy_and_goes_when_that_is_done(street, tmp_path, monkeypatch):
    monkeypatch.setattr("te_chain.web.household.routes._ATTENTION_REST", 0)
    note = {"kind": "bad_file", "account": None, "message": "A file is set aside.", "action": "Mend it."}
    site = Site(street, tmp_path, notes=lambda: [note])
    assert problems(site) == [("not_joined", "deposit")]
    site.do("deposit", amount="2")
    assert problems(site) == [("not_joined", "join")]
    site.do("join")
    assert problems(site) == [("low_balance", "deposit")]
    street.run(day(0), estimated=True, rose={19: -10})
    street.chain.wait_until(day(2))
    assert problems(site) == [("debt", "deposit"), ("late_readings", None)]
    assert "You owe 2.20 EUR, so you are shut out" in site.home()["problems"][0]["message"]
    assert "Deposit more than 4.20 EUR" in site.home()["problems"][0]["action"]
    items = site.get("attention")["items"]
    assert note in items and ("debt", ROSE) in [(item["kind"], item["account"]) for item in items]
    street.run(day(0), rose={})
    assert site.home()["debt_units"] == "0"
    site.do("deposit", amount="1")
    assert problems(site) == []


def test_a_takeover_is_shown_and_can_be_stopped(site, street):
    account, accounts = street.at["pv"], street.ledger.accounts
    consent = {"deadline": 0, "signature": b""}
    street.send("pv", accounts.tx("nameRecovery", account, street.at["tax"], 86_400, consent))
    street.send("tax", accounts.tx("startRecovery", account))

    def urgent():
        return [each["kind"] for each in site.get(f"accounts/{account}/home")["problems"] if each["urgent"]]

    assert urgent() == ["takeover"]
    (veto,) = site.propose("veto", account).json["transactions"]
    street.send("pv", replace(accounts.tx("nonces", account), data=bytes.fromhex(veto["data"][2:])))
    assert urgent() == []
    street.send("tax", accounts.tx("startRecovery", account))
    street.chain.wait_until(street.chain.now() + 86_400)
    street.send("tax", accounts.tx("finishRecovery", account))
    assert urgent() == ["taken_over"]
    assert "taken over" in site.propose("deposit", account, amount="1").json["error"]


# USDC's address and domain separator on Ethereum. It has no eip712Domain(), and its version is 2.
USDC = "0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48"
SEPARATOR = bytes.fromhex("06c37168a7db5138defc7866392bb87a741f9b3d104deb5094588ce041cae335")
DAI_PERMIT = b"Permit(address holder,address spender,uint256 nonce,uint256 expiry,bool allowed)"


@pytest.mark.parametrize(
    ("views", "domain"),
    [
        ({}, {"name": "USD Coin", "version": "2"}),
        ({"PERMIT_TYPEHASH()": keccak(DAI_PERMIT)}, None),
        ({"DOMAIN_SEPARATOR()": bytes(32)}, None),
        ({"DOMAIN_SEPARATOR()": b""}, None),  # as a token whose fallback function accepts any call
    ],
)
def test_a_permit_is_used_only_if_its_domain_and_type_are_certain(views, domain):
    views = {"DOMAIN_SEPARATOR()": SEPARATOR, "name()": encode(["string"], ["USD Coin"])} | views
    answers = {keccak(name.encode())[:4]: answer for name, answer in views.items()}

    def call(_, selector):
        if selector not in answers:
            raise Reverted(b"")
        return answers[selector]

    ledger = SimpleNamespace(
        chain=SimpleNamespace(chain_id=1, call=call), token=SimpleNamespace(address=USDC)
    )
    assert permits._domain(ledger) == domain
