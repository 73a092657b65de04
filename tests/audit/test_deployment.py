"""The code, the balances, the escrow's solvency, and a node that does not tell everything."""

from dataclasses import replace
from functools import cache

import pytest

from te_chain.audit import audit_ledger
from te_chain.audit.history import History
from te_chain.chain import Chain, Key, Tx
from te_chain.ledger import deployment as deploying
from te_chain.ledger.compiled import artifact
from te_chain.ledger.contract import creation
from te_chain.ledger.deployment import PARTS, Committee, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import hash_words
from tests.audit.history import eventful
from tests.audit.rounds import local, play
from tests.ledger.harness import buy, sell

shared = cache(eventful)
OPERATOR = Key.from_seed(b"operator")
COMMITTEE = Committee((OPERATOR.address,), 1, *[OPERATOR.address] * 3)


def rules(report):
    return {own.rule for own in report.findings}


def new_ledger(token=None):
    chain = Chain.embedded()
    chain.fund([OPERATOR.address])
    address = token and chain.send(OPERATOR, token).contract_address
    return Ledger(chain, deploy(chain, OPERATOR, COMMITTEE, address)[0])


def constructor(runtime, first=b""):
    """Runs `first`, and leaves `runtime` as the contract's code."""
    size, start = len(runtime).to_bytes(2), (len(first) + 12).to_bytes(2)
    return Tx(None, first + b"\x61" + size + b"\x80\x61" + start + bytes.fromhex("5f395ff300") + runtime)


def test_every_phase_and_event_is_ordinary():
    ledger, heard = shared().ledger, []
    report = audit_ledger(ledger, lambda *step: heard.append(step))
    assert report.findings == ()
    phases = ["settled", "cancelled", "cancelled", "settled", "cleared", "open"]
    assert [own.phase for own in report.verdicts] == phases
    assert heard == [(done, 6) for done in range(1, 7)]
    assert report.owed_units == report.held_units == ledger.token.call("balanceOf", ledger.exchange.address)
    assert report.test_token and "the test token, which anyone can mint" in str(report)
    assert report.last_transaction == list(ledger.events())[-1].log.tx_hash


def test_the_books_follow_the_contract_block_by_block():
    ledger, history = shared().ledger, History(shared().ledger)
    for batch in history.read(0, ledger.chain.head().number):
        history.apply(batch)
        if history.books.accounts:
            assert history.books.owed_units == ledger.exchange.call("totalOwed", block=batch.log.block_number)
    assert (list(history.records), list(history.books.rounds)) == ([5, 6], [5, 6])


def test_no_event_that_moves_money_or_decides_it_can_be_left_out():
    whole = shared().ledger
    events = list(whole.events())
    # Each of these is repeated or overridden by a later one, so that the rest tell the same story.
    idle = {"OwnershipTransferred", "BidCancelled", "Committed", "Pledged", "RoundPlaced"}
    idle.add("CapacityAccepted")  # The last is the requester's, which is zero.
    idle.add("SupplyOffered")  # It moves nothing, and each period's supplier is read from the contract.
    sample = {event.name: event for event in events[::-1]} | {f"last {own.name}": own for own in events}
    passed = set()
    for left_out in {id(event): event for event in sample.values()}.values():
        ledger = Ledger(whole.chain, whole.deployment)
        ledger.events = lambda *args, gone=left_out, **named: (
            own for own in whole.events(*args, **named) if own != gone
        )
        if audit_ledger(ledger).ok:
            passed.add(left_out.name)
    assert len({event.name for event in events}) >= 19
    assert passed <= idle


def test_a_name_that_is_not_text_does_not_crash_the_audit(stage):
    tx = stage.ledger.registry.tx("register", OPERATOR.address, 1, 0, 0, 0, "wxyz", "1")
    stage.ledger.send(stage.service_keys["operator"], replace(tx, data=tx.data.replace(b"wxyz", b"\xff" * 4)))
    assert rules(audit_ledger(stage.ledger)) <= {"events"}


def test_tokens_that_nobody_deposited_are_a_note(stage):
    ledger, key = stage.ledger, stage.keys["a"]
    ledger.send(key, ledger.token.tx("mintAndApprove", key.address, 9))
    ledger.send(key, ledger.token.tx("transfer", ledger.exchange.address, 9))
    report = audit_ledger(ledger)
    assert report.ok and report.notes == ("The escrow holds 9 units that nobody deposited.",)


def test_an_escrow_that_is_one_unit_short(anvil):
    chain = Chain.connect(anvil)
    chain.fund([OPERATOR.address])
    ledger = Ledger(chain, deploy(chain, OPERATOR, COMMITTEE)[0])
    ledger.send(OPERATOR, ledger.token.tx("mintAndApprove", ledger.exchange.address, 50))
    ledger.send(OPERATOR, ledger.exchange.tx("deposit", OPERATOR.address, 50))
    # As a token's issuer might: the balance is a mapping in the token's first slot.
    slot = "0x" + hash_words(ledger.exchange.address, 0).hex()
    chain.rpc("anvil_setStorageAt", ledger.token.address, slot, "0x" + (49).to_bytes(32).hex())
    chain.rpc("evm_mine")
    assert [(own.rule, own.amount) for own in audit_ledger(ledger).findings] == [("solvency", -1)]


def test_another_token_is_said_to_be_one():
    real = artifact("TestToken")
    runtime = bytearray(real.deployed_bytecode + b"\0")
    for start, length in real.immutable_references["TestToken.DECIMALS"]:
        runtime[start + length - 1] = 18
    report = audit_ledger(new_ledger(constructor(bytes(runtime))))
    assert report.ok and not report.test_token and "not the test token" in str(report)


@pytest.mark.parametrize("name", ["Registry", "Metering", "NodalVerifier", "Exchange"])
def test_a_constructor_that_preloads_storage(name, monkeypatch):
    honest = new_ledger()
    runtime = honest.chain.code(honest.deployment.contracts[name])
    forged = constructor(runtime, first=bytes.fromhex("6001606355"))
    monkeypatch.setattr(
        deploying,
        "creation",
        lambda made, *args, **named: forged if made == name else creation(made, *args, **named),
    )
    ledger = new_ledger()
    assert ledger.chain.code(ledger.deployment.contracts[name]) == runtime
    (found,) = audit_ledger(ledger).findings
    assert (found.rule, found.transaction) == ("creation", ledger.deployment.transactions[name])


def test_other_code_and_other_immutables(monkeypatch):
    honest = new_ledger()
    runtime = honest.chain.code(honest.settlement.address)

    parts = {PARTS[name]: address for name, address in honest.deployment.contracts.items()}

    def deployed_with(tx):
        monkeypatch.setattr(
            deploying,
            "creation",
            lambda made, *args, **named: tx if made == "Settlement" else creation(made, *args, **named),
        )
        return audit_ledger(new_ledger())

    report = deployed_with(constructor(runtime + b"\0"))
    assert rules(report) == {"code", "creation"} and "Settlement is not the released code" in str(report)
    assert "not checked" in str(report) and report.rounds == 0
    report = deployed_with(creation("Settlement", parts | {"clearing": OPERATOR.address}))
    assert "as its CLEARING" in report.findings[0].message


def test_a_deployment_file_cannot_mislead(stage):
    play(stage, local(sell("a", 1, 1), buy("b", 1, 1)))
    chain, real = stage.ledger.chain, stage.ledger.deployment
    swapped = real.transactions | {"Exchange": real.transactions["Calendar"]}
    for changes, rule in (
        ({"block": chain.head().number}, "creation"),
        ({"token": OPERATOR.address}, "code"),
        ({"transactions": swapped}, "creation"),
        ({"transactions": {}}, "creation"),
        ({"transactions": real.transactions | {"Clearing": "0x" + "1" * 64}}, "creation"),
        ({"transactions": real.transactions | {"Clearing": "nonsense"}}, "creation"),
        ({"contracts": real.contracts | {"Exchange": OPERATOR.address}}, "code"),
    ):
        assert rule in rules(audit_ledger(Ledger(chain, replace(real, **changes))))
