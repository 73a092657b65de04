"""The relayer spends gas only on what a member has signed, and within its limits."""

import json
from copy import deepcopy

import pytest
from eth_account import Account
from werkzeug.exceptions import TooManyRequests

from te_chain.chain import Key
from te_chain.client.relaying import sign_action, sign_repayment
from te_chain.core.errors import ChainError
from te_chain.ledger.accounts import Action
from te_chain.ledger.deployment import NOBODY
from te_chain.web.household.allowance import Allowance
from te_chain.web.household.relayer import LIMITS
from tests.web.household.market import NEWCOMER, RELAYER, Site, open_round, sign

ROSE = NEWCOMER.address
OTHER = Account.from_key(b"\1" * 32)


def refused(site, street, message, status, sender=RELAYER.address):
    """Returns the error, and asserts that it cost no gas."""
    before = street.chain.balance(sender), street.chain.nonce(sender)
    response = site.relay(message)
    assert response.status_code == status, response.text
    assert (street.chain.balance(sender), street.chain.nonce(sender)) == before
    return response.json["error"]


def changed(message, **fields):
    message = deepcopy(message)
    message["typed_data"]["message"] |= fields
    return message


def test_a_stranger_gets_no_gas_for_a_good_signature(site, street):
    for action, fields in (("deposit", {"amount": "1"}), ("bidding_key", {"address": ROSE})):
        message = site.signed(action, OTHER, account=OTHER.address, **fields)
        assert "only for members" in refused(site, street, message, 403)


def test_a_wrong_used_or_expired_signature_costs_nothing(site, street):
    for action, fields in (("deposit", {"amount": "5"}), ("withdraw", {"amount": "1"})):
        refused(site, street, site.signed(action, OTHER, **fields), 422)
        message = site.signed(action, **fields)
        refused(site, street, changed(message, value="2", amount="2"), 422)
        assert site.relay(message).status_code == 200
        assert "used already" in refused(site, street, message, 422)
    assert street.ledger.balances(ROSE).free_units == street.units(4)
    message = site.signed("withdraw", amount="1")
    street.chain.wait_until(street.chain.now() + 901)
    assert "ran out" in refused(site, street, message, 422)


def test_messages_that_need_no_signature_are_not_taken(street, tmp_path):
    """With a deadline of zero, the operator's key could make any member leave."""
    operator = street.keys["operator"]
    site, stranger = Site(street, tmp_path, operator), Key.generate()
    leaving = sign_action(street.ledger, stranger, Action("Leaving", street.at["pv"]), 0)
    assert "needs a deadline" in refused(site, street, leaving, 400, operator.address)
    repayment = changed(sign_repayment(street.ledger, stranger, 1, 1), account=street.at["pv"])
    assert "only these types" in refused(site, street, repayment, 400, operator.address)


def test_a_file_from_the_command_and_a_bidding_keys_bid_are_relayed(site, street):
    naming = Action("BiddingKey", street.at["pv"], (OTHER.address,))
    assert site.relay(sign_action(street.ledger, street.keys["pv"], naming, 2**32)).status_code == 200
    number = open_round(street)
    order = {"side": "buy", "period": 0, "kwh": "1", "price": "0.1"}
    site.do("bid", signer=OTHER, account=street.at["pv"], round=number, orders=[order])
    assert len(site.get(f"accounts/{street.at['pv']}/bids/{number}")["orders"]) == 2


def test_a_signature_whose_last_byte_is_0_or_1_is_taken(site):
    for action in ("deposit", "withdraw"):
        message = site.signed(action, amount="1")
        signature = bytes.fromhex(message["signature"][2:])
        short = f"0x{signature[:64].hex()}{signature[64] - 27:02x}"
        assert site.relay(message | {"signature": short}).status_code == 200


def test_no_field_of_any_value_gives_a_server_error_or_costs_gas(site, street):
    nonce = street.chain.nonce(RELAYER.address)
    for good in (site.signed("deposit", amount="1"), site.signed("bidding_key", address=ROSE)):
        for odd in (None, -1, 2**300, 1.5, "", "0x", "é", [], {}):
            variants = [good | {name: odd} for name in good]
            variants += [good | {"typed_data": good["typed_data"] | {"primaryType": odd}}]
            fields = good["typed_data"]["message"].keys() - {"nonce", "spender"}  # The contracts know these.
            for variant in (*variants, *(changed(good, **{name: odd}) for name in fields)):
                assert site.relay(variant).status_code in (400, 422), variant
    assert street.chain.nonce(RELAYER.address) == nonce


def test_a_body_must_be_small_and_json(site):
    def post(text, kind="application/json"):
        return site.client.post("/api/v1/relay", data=text, content_type=kind).status_code

    most = site.get("relayer")["limits"]["body_bytes"]
    assert [post("{}".ljust(size)) for size in (most, most + 1)] == [400, 413]
    assert [post("[" * 9000), post("[]"), post(b"\xff"), post("{}", "text/plain")] == [400, 400, 400, 415]


@pytest.mark.parametrize(
    ("limit", "most", "wait_s"), [("messages_per_hour", 2, 3600), ("gas_per_day", 70_000, 86_400)]
)
def test_a_member_is_limited_by_what_was_sent_for_it_alone(
    street, tmp_path, monkeypatch, limit, most, wait_s
):
    monkeypatch.setitem(LIMITS, limit, most)
    site = Site(street, tmp_path)
    for _ in range(3):
        refused(site, street, site.signed("bidding_key", OTHER, address=ROSE), 422)
    for _ in range(2 if limit == "messages_per_hour" else 1):
        site.do("bidding_key", address=ROSE)
    message = site.signed("bidding_key", address=None)
    assert "send the transaction yourself" in refused(site, street, message, 429)
    assert wait_s - 600 < int(site.relay(message).headers["Retry-After"]) <= wait_s
    naming = Action("BiddingKey", street.at["pv"], (NOBODY,))
    assert site.relay(sign_action(street.ledger, street.keys["pv"], naming, 2**32)).status_code == 200


def test_each_network_address_has_its_own_rate(street, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "requests_per_minute", 2)
    client = Site(street, tmp_path).client
    statuses = [
        client.post("/api/v1/relay", json={}, environ_base={"REMOTE_ADDR": f"127.0.0.{last}"}).status_code
        for last in (1, 1, 1, 2)
    ]
    assert statuses == [400, 400, 429, 400]


def test_an_allowance_returns_as_its_uses_expire():
    now = 0
    allowance = Allowance(10, 60, "no more", lambda: now)
    for now, amount in ((0, 1), (10, 6), (20, 6)):  # noqa: B007
        allowance.check("a")
        allowance.use("a", amount)
    now = 65
    with pytest.raises(TooManyRequests) as refusal:
        allowance.check("a")
    assert refusal.value.retry_after == 5
    now = 70
    allowance.check("a")


def test_without_a_relayer_it_says_so(street, tmp_path):
    site = Site(street, tmp_path, relayer=None)
    assert site.get("relayer")["address"] is None
    assert "no relayer" in refused(
        site, street, sign(site.propose("deposit", amount="1").json["message"]), 501
    )


def test_a_nodes_address_never_reaches_the_answer(site, street, monkeypatch):
    def fail(*_):
        raise ChainError("http://node.invalid/secret does not answer")

    message = site.signed("bidding_key", address=ROSE)
    monkeypatch.setattr(type(street.chain), "send_all", fail)
    assert "secret" not in json.dumps(refused(site, street, message, 503))
