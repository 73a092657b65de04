"""The three ways to bid, and getting collateral back."""

from dataclasses import replace

import pytest
from eth_account import Account
from eth_account.messages import encode_typed_data

from te_chain.client.published import read_auction
from te_chain.core.orders import Bid, Book
from te_chain.core.terms import Rule
from te_chain.ledger import bidding, refusals, settling
from te_chain.ledger.contract import items
from te_chain.ledger.deployment import CONTRACTS
from te_chain.ledger.wire import encode_payloads
from tests.ledger.harness import TOKEN, auction_of, bid, buy, closed, refused, sell


def locked(stage, name):
    return stage.ledger.balances(stage.keys[name].address).locked_units / TOKEN


def send(stage, number, own):
    stage.ledger.send(stage.keys[own.participant], *bidding.bid_txs(stage.ledger, number, own))


def test_a_bid_locks_its_worst_case_and_a_cancellation_frees_it(stage):
    orders = (buy("a", 10, 8), buy("a", 5, -1), sell("a", 3, -4), sell("a", 1, 6))
    number = stage.open(auction_of(*orders))
    send(stage, number, bid(*orders))
    assert locked(stage, "a") == 10 * 8 + 3 * 4 + (3 + 1) * 2
    send(stage, number, bid(buy("a", 1, 8)))
    assert locked(stage, "a") == 8
    send(stage, number, Bid("a", ()))
    assert locked(stage, "a") == 0
    assert read_auction(stage.ledger, stage.ledger.round(number)).book.orders == ()


@pytest.mark.parametrize(
    ("own", "sentence"),
    [
        (
            bid(buy("small", 3, 1), buy("small", 3, 1)),
            "comes to 6 kWh in a period, and the connection allows 5 kWh",
        ),
        (bid(buy("a", 1, 101)), "price of 101, outside the round's -100 to 100"),
        (bid(buy("a", 10, 8)), "a needs 80 but has 1 free. Deposit more"),
        (bid(replace(buy("a", 1, 1), bus=3)), "not at the participant's own bus"),
        (bid(buy("requester", 1, 1)), "requester is not registered to bid"),
    ],
)
def test_a_refusal_is_a_sentence(stage, own, sentence):
    number = stage.open(auction_of(buy("a", 1, 1)))
    with pytest.raises(refusals.RefusedError, match=sentence):
        send(stage, number, own)


def test_every_error_of_ours_has_a_sentence_that_fits_its_values():
    library = ("ECDSA", "Invalid", "OwnableInvalid", "Reentrancy", "StringTooLong")
    for contract in CONTRACTS:
        for name, item in items(contract, "error").items():
            if not name.startswith(library):
                assert refusals.SENTENCES[name].format_map({part["name"]: "x" for part in item.inputs})


def test_a_relayed_signature_is_standard_and_works_once_in_one_round(stage):
    ledger, key, own = stage.ledger, stage.keys["a"], bid(buy("a", 2, 3))
    number, other = stage.open(auction_of(*own.orders), spare=3), stage.open(auction_of(*own.orders))
    signed = bidding.sign_bid(ledger, key, number, 0, *encode_payloads(own))
    fields = {"round": "uint24", "account": "address", "revision": "uint16", "payload": "bytes"}
    message = encode_typed_data(
        {"name": "te-chain", "version": "2", "chainId": 1337, "verifyingContract": ledger.bidding.address},
        {"Bid": [{"name": name, "type": kind} for name, kind in fields.items()]},
        {"round": number, "account": key.address, "revision": 0, "payload": signed.payload},
    )
    assert Account.recover_message(message, signature=signed.signature) == key.address
    ledger.send(stage.service_keys["operator"], bidding.relay_tx(ledger, number, [signed]))
    assert locked(stage, "a") == 6
    for again in (number, other):
        with refused("BadSignature"):
            ledger.send(stage.service_keys["operator"], bidding.relay_tx(ledger, again, [signed]))


@pytest.mark.parametrize("relayed", [False, True])
def test_a_continuous_book_keeps_every_quote_in_order(stage, relayed):
    history = (bid(buy("a", 2, 3)), bid(sell("b", 1, 9)), bid(buy("a", 2, 4), buy("a", 1, 1)))
    planned = replace(auction_of(rule=Rule.CONTINUOUS), book=Book(history))
    assert closed(stage, planned, relayed)[1] == planned


def test_a_sealed_bid_is_revealed_or_costs_its_bond(stage):
    ledger, planned = stage.ledger, auction_of(buy("a", 10, 8), buy("b", 10, 8))
    first = ledger.round(stage.open(planned))
    opening = replace(first.opening, reveal_window_s=60, reveal_bond_micro=5 * TOKEN, sponsor_bond_units=0)
    ledger.send(
        stage.service_keys["operator"], ledger.calendar.tx("open", opening.to_struct(), first.document)
    )
    number, payloads = (
        ledger.round_count(),
        {own.participant: encode_payloads(own)[0] for own in planned.book.bids},
    )
    for name, payload in payloads.items():
        ledger.send(stage.keys[name], bidding.commit_tx(ledger, stage.keys[name], number, payload))
    assert (locked(stage, "a"), ledger.round(number).entries) == (5, [])
    ledger.chain.wait_until(opening.gate_closes)
    with refused("CommitmentMismatch"):
        ledger.send(stage.keys["a"], bidding.reveal_tx(ledger, stage.keys["a"], number, payloads["a"] + b" "))
    ledger.send(stage.keys["a"], bidding.reveal_tx(ledger, stage.keys["a"], number, payloads["a"]))
    assert locked(stage, "a") == 80
    ledger.chain.wait_until(opening.book_closes)
    before_units = ledger.balances(stage.service_keys["dso"].address).free_units
    ledger.send(stage.keys["c"], *settling.finishing_txs(ledger, ledger.round(number), ledger.chain.now()))
    assert ledger.balances(stage.keys["b"].address).total_units == 75 * TOKEN
    assert ledger.balances(stage.service_keys["dso"].address).free_units == before_units + 5 * TOKEN


def test_anyone_frees_a_round_with_no_result(stage, monkeypatch):
    monkeypatch.setattr(settling, "_RELEASE_ENTRIES", 2)
    history = (
        bid(buy("a", 9, 3)),
        bid(sell("b", 1, 9)),
        bid(buy("a", 2, 4)),
        bid(buy("c", 1, 1)),
        bid(buy("d", 1, 1)),
    )
    record, _ = closed(stage, replace(auction_of(), book=Book(history)))
    ledger = stage.ledger
    assert settling.finishing_txs(ledger, record, ledger.chain.now()) == []
    ledger.chain.wait_until(record.opening.result_deadline)
    # One at a time from the ledger's state, as after a crash.
    while txs := settling.finishing_txs(ledger, ledger.round(record.number), ledger.chain.now()):
        ledger.send(stage.keys["h"], txs[0])
    assert ledger.round(record.number).finished
    assert [locked(stage, name) for name in "abcd"] == [0, 0, 0, 0]
    assert ledger.balances(stage.keys["a"].address).free_units == 27 * TOKEN
