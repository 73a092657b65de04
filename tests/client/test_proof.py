"""Rounds with the verifier, in a whole deployment."""

import re
from dataclasses import replace
from functools import partial

import pytest

from te_chain import Key, Timetable
from te_chain.client import commitment, proving
from te_chain.client.from_scenario import read_scenario_round
from te_chain.core.proofs import Proof
from te_chain.core.results import Fill
from te_chain.core.units import NANO
from te_chain.ledger import posting
from te_chain.ledger.records import Phase
from te_chain.ledger.refusals import RefusedError
from te_chain.markets import nodal
from tests.client.cast import (
    DEPOSIT,
    KEYS,
    MEMBERS,
    NETWORK,
    ORACLES,
    PAYOUTS,
    closed_round,
    near,
    take_turns,
    write_keystores,
)
from tests.client.test_oracle import closed_in_file_order, dearer_for_the_mill

STRANGER = Key.from_seed(b"a stranger")


def refused(error):
    return pytest.raises(RefusedError, check=lambda refusal: refusal.error == error)


def posted(market, key, number, change=lambda result: result):
    """Posts a result with no check and no proof. Returns its hash, and what sends its best proof."""
    ledger, auction = market._ledger, market.auction(number)
    record, result = ledger.round(number), change(nodal.clear(auction))
    prepared, witness = proving.prepare(record, auction, result)
    posting.post(ledger, key, record, prepared)
    return prepared.result_hash, partial(proving.prove, ledger, key, prepared.header, result, witness)


def wait_until_late(market, number):
    market.chain.fund([STRANGER.address])
    market.chain.wait_until(market._ledger.opening(number).oracles_late_at)


def add(scenario, line):
    scenario.write_text(f"{scenario.read_text()}{line}\n")


def test_a_round_clears_and_pays_with_every_oracle_gone(market, scenario, shell):
    number = closed_round(market, scenario)
    market.chain.fund([STRANGER.address])
    write_keystores(scenario.parent, {"stranger": STRANGER})
    assert "no round with a proof is waiting" in shell.refused("stranger", "prove")
    assert "its oracles have until" in shell.refused("stranger", f"prove --round {number}")
    with refused("NotOracle"):
        posted(market, STRANGER, number)

    wait_until_late(market, number)
    assert "Round 1 is cleared" in shell.text("stranger", "prove").stdout
    record = market._ledger.round(number)
    assert (record.accepted.proof, record.accepted.approvals, record.by_quorum) == (Proof.GLOBAL, {}, False)
    assert "is cleared already" in shell.refused("stranger", f"prove --round {number}")

    market.wait(number, "meter_deadline")
    shell("stranger", "settle")
    assert near(
        {name: market.account(name)["free"] - DEPOSIT for name in MEMBERS}, {n: PAYOUTS[n] for n in MEMBERS}
    )
    assert shell(None, "audit")["findings"] == []


def test_a_stranger_who_publishes_false_evidence_moves_no_money_and_fails_the_audit(market, scenario):
    number, ledger = closed_round(market, scenario), market._ledger
    wait_until_late(market, number)
    record, auction = ledger.round(number), market.auction(number)
    result = nodal.clear(auction)
    prepared, witness = proving.prepare(record, auction, result)
    prepared = replace(prepared, evidence=b"nothing that can be read")
    posting.post(ledger, STRANGER, record, prepared)
    proving.prove(ledger, STRANGER, prepared.header, result, witness)
    proving.accept_proven(ledger, STRANGER, number, prepared.result_hash)
    market.wait(number, "meter_deadline")
    market.settle(STRANGER, number)
    assert near(market.round(number)["payouts"] | {"shop": 0}, PAYOUTS)
    assert market.audit().findings


def test_a_quorum_cannot_invent_congestion(market, scenario):
    number, ledger = closed_in_file_order(market, scenario), market._ledger
    result_hash, prove = posted(market, KEYS["oracle1"], number, dearer_for_the_mill)
    with refused("WrongPrice") as caught:
        prove()
    assert "marginal cost" in str(caught.value)
    with refused("ResultNotProven"):
        ledger.send(
            KEYS["oracle1"], posting.approve_tx(ledger, [KEYS[n] for n in ORACLES], number, result_hash)
        )
    wait_until_late(market, number)
    with refused("ResultNotProven"):
        proving.accept_proven(ledger, STRANGER, number, result_hash)
    proving.clear_without_oracles(ledger, STRANGER, ledger.round(number))
    assert ledger.round(number).accepted.result_hash != result_hash


def test_a_worse_dispatch_at_true_marginal_costs_is_refused_by_the_clearing_contract(market, scenario):
    """The grid supplies the farm's 40 kWh too. The physics holds, and the farm's order is in the money."""

    def without_the_farm(result):
        fills = list(result.fills)
        fills[0] = Fill(fills[0].quantity_j + fills[2].quantity_j, 5 * NANO)
        fills[2] = Fill(0, 5 * NANO)
        return replace(result, fills=tuple(fills))

    with refused("InTheMoneyUnfilled"):
        posted(market, KEYS["oracle1"], closed_in_file_order(market, scenario), without_the_farm)


def test_oracles_prove_a_result_whose_poster_has_gone(market, scenario):
    number = closed_round(market, scenario)
    result_hash, _ = posted(market, KEYS["oracle1"], number)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[1:]))
    record = market._ledger.round(number)
    assert list(record.proposals) == [result_hash]
    assert (record.accepted.proof, record.by_quorum) == (Proof.GLOBAL, True)


def test_a_right_result_that_commits_to_a_wrong_proof_is_in_nobodys_way(market, scenario):
    number, ledger = closed_round(market, scenario), market._ledger
    record, auction = ledger.round(number), market.auction(number)
    spoiled = posting.prepare(record, auction.book, nodal.clear(auction), proof_hash=b"\1" * 32)
    posting.post(ledger, KEYS["oracle1"], record, spoiled)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES[1:]))
    assert ledger.round(number).accepted.result_hash != spoiled.result_hash


def test_a_lone_oracle_needs_no_quorum_once_the_others_are_late(market, scenario):
    number, oracle = closed_round(market, scenario), market.oracle(KEYS["oracle1"])
    take_turns(oracle)
    (result_hash,) = market._ledger.round(number).proposals
    with refused("OraclesNotLate"):
        proving.accept_proven(market._ledger, KEYS["oracle1"], number, result_hash)
    wait_until_late(market, number)
    take_turns(oracle)
    record = market._ledger.round(number)
    assert (record.phase, record.by_quorum) == (Phase.CLEARED, False)


def test_a_result_that_is_only_stationary_needs_its_quorum(market, scenario, shell):
    """At a negative price losses earn money, so the problem is not convex."""
    scenario.with_name("street.m").write_text(NETWORK.replace(" 0 0.001 ", " 0.01 0.001 "))
    bids = scenario.with_name("bids.csv")
    bids.write_text(bids.read_text().replace("inf,5", "inf,-1").replace("inf,3", "inf,-2"))
    scenario.write_text(scenario.read_text().replace("price_floor: 0", "price_floor: -5"))
    number = closed_round(market, scenario)
    wait_until_late(market, number)
    assert "needs a quorum of oracles" in shell.refused("farm", "prove")
    assert not market._ledger.round(number).proposals

    result_hash, prove = posted(market, STRANGER, number)
    prove()
    with refused("ResultNotProven"):
        proving.accept_proven(market._ledger, STRANGER, number, result_hash)
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES))
    record = market._ledger.round(number)
    assert (record.accepted.proof, record.by_quorum) == (Proof.STATIONARY, True)


def test_a_scenario_can_switch_the_proof_off(market, scenario, shell):
    add(scenario, "proof: false")
    number = closed_round(market, scenario)
    wait_until_late(market, number)
    assert "without the proof" in shell.refused("farm", f"prove --round {number}")
    take_turns(*(market.oracle(KEYS[name]) for name in ORACLES))
    assert market._ledger.round(number).accepted.proof is Proof.NONE


@pytest.mark.filterwarnings("always")
def test_open_and_run_say_where_the_proof_cannot_serve(market, scenario, shell, monkeypatch):
    monkeypatch.setattr(commitment, "MOST_GAS", 10_000)
    for role, command in (("operator", "open"), (None, "run --out out")):
        warning = " ".join(shell.text(role, f"{command} scenario.yaml").stderr.split())
        assert "will not prove" in warning
        assert "set `proof: true`" in warning
    assert not market._ledger.opening(1).is_proven
    add(scenario, "proof: true")
    number = market.open(KEYS["operator"], scenario, timetable=Timetable(bidding_s=9000))
    assert market._ledger.opening(number).is_proven


@pytest.mark.parametrize("example", ["ieee33-dlmp", "village"])
def test_every_kind_of_scenario_with_nodal_rounds_has_the_switch(example, tmp_path, shell):
    shell.text(None, f"init {example} copy")
    path = tmp_path / "copy" / "scenario.yaml"
    path.write_text(re.sub(r"(?m)^market:.*$", "market: dlmp", path.read_text()))
    assert commitment.commitment(read_scenario_round(path).auction)[0]
    add(path, "proof: false")
    assert commitment.commitment(read_scenario_round(path).auction) == (None, None)


def test_three_phases_are_named_as_the_reason_for_no_proof():
    network_hash, obstacle = commitment.commitment(read_scenario_round("village-three-phase").auction)
    assert network_hash is None
    assert "three phases" in obstacle


def test_the_commitment_is_to_the_published_network_and_load(market, scenario):
    number = closed_round(market, scenario)
    auction, committed = market.auction(number), market._ledger.opening(number).network_hash
    assert commitment.is_published_network(auction, committed)
    branches = (replace(auction.network.branches[0], limit_to_kva=90.0), *auction.network.branches[1:])
    for other in (
        replace(auction, network=replace(auction.network, branches=branches)),
        replace(auction, parameters={"load_scale": [1.001]}),
        replace(auction, parameters={"extra_load_kw": {"30": [1.0]}}),
    ):
        assert not commitment.is_published_network(other, committed)
