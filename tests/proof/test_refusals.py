"""Each way to cheat, with the best proof that the cheat allows, and the error that it meets."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from te_chain.chain import Reverted, keccak
from te_chain.core.orders import Book
from te_chain.core.proofs import Proof
from te_chain.core.results import Fill
from te_chain.core.terms import Rule
from te_chain.core.units import NANO
from te_chain.ledger import proving
from te_chain.markets import nodal
from te_chain.markets.nodal.prices import Multipliers
from te_chain.markets.nodal.proof import build_witness, pack_network
from tests.grid.feeders import two_buses
from tests.nodal.auctions import CAP, auction_of, grid, order, reference
from tests.nodal.rules import assert_contract_rules
from tests.proof.bench import CLEARING, PROVER, STRANGER, error_name
from tests.proof.forging import conditions_of, priced_by, with_prices
from tests.proof.test_honest import behind_a_switch, three_in_a_row

STATE_BYTES = 52


@cache
def honest(name="feeder33-congested"):
    auction = reference(name).auction
    result = nodal.clear(auction)
    return auction, result, build_witness(auction, result)


def small(limit_kva=200.0, **options):
    """100 kW of load behind one line, with a dear seller beside it."""
    network = two_buses(100, limit_from_kva=limit_kva, limit_to_kva=limit_kva)
    orders = [*grid(), order("dear", 1, "sell", 80, 9), *options.pop("orders", ())]
    return auction_of(network, orders, **options)


def with_band(auction, **limits):
    buses = tuple(replace(bus, **limits) for bus in auction.network.buses)
    return replace(auction, network=replace(auction.network, buses=buses))


def claiming(auction, result, lines=None, voltages=None):
    solved = conditions_of(auction, result)
    claimed = Multipliers(solved.claimed.energy_nano, lines or {}, voltages or {})
    return priced_by(auction, result, replace(solved, claimed=claimed))


def edited(witness, **fields):
    return replace(witness, segments=(replace(witness.segments[0], **fields), *witness.segments[1:]))


def overwritten(data, offset, value):
    return data[:offset] + value + data[offset + len(value) :]


def refusal(bench, key, tx):
    with pytest.raises(Reverted) as caught:
        bench.chain.send(key, tx)
    return error_name(caught.value)


@pytest.mark.parametrize(
    ("limit_kva", "claim", "error"),
    [
        (200.0, {"lines": {0: 3 * NANO}}, "InventedCongestion"),
        (200.0, {"lines": {1: 3 * NANO}}, "InventedCongestion"),
        (100.005, {"lines": {1: 3 * NANO}}, "InventedCongestion"),
        (200.0, {"voltages": {1: -(10**14)}}, "InventedCongestion"),
        (200.0, {"voltages": {1: 10**14}}, "InventedCongestion"),
        (None, {"lines": {0: 3 * NANO}}, "UnknownLimit"),
    ],
)
def test_invented_congestion_is_refused(bench, limit_kva, claim, error):
    auction = small(limit_kva)
    forged = claiming(auction, nodal.clear(small()), **claim)
    assert_contract_rules(auction, forged)
    assert abs(forged.prices[1].price_nano - 5 * NANO) > NANO
    assert bench.verdict(auction, forged) == error


def test_a_voltage_limit_that_is_always_within_its_tolerance_cannot_be_priced(bench):
    auction = behind_a_switch(grid())
    result = nodal.clear(auction)
    forged = claiming(auction, result, voltages={1: 10**18})
    assert forged.prices[2].price_nano < 4.2 * NANO
    assert bench.verdict(auction, forged) == "VoltagePriceTooHigh"
    assert "invented-congestion" in {fault.rule for fault in nodal.verify(auction, forged).faults}
    assert bench.attempt(auction, claiming(auction, result, voltages={1: 10**15})) == "VoltagePriceTooHigh"
    assert bench.attempt(auction, result) is Proof.GLOBAL


def test_congestion_prices_with_no_multiplier_are_refused(bench):
    auction, result, witness = honest()
    bench.open(auction)
    assert bench.attempt(auction, result, edited(witness, multipliers=b"")) == "NotStationary"
    assert (
        bench.attempt(auction, replace(result, evidence=result.evidence | {"congested": []})) == "WrongPrice"
    )


def test_a_limit_that_binds_cannot_have_a_price_of_the_wrong_sign(bench):
    for name in ("feeder33-congested", "feeder69-low-voltage"):
        auction, result, witness = honest(name)
        place, value = witness.segments[0].multipliers[:16], witness.segments[0].multipliers[16:]
        negated = place + (-int.from_bytes(value, signed=True)).to_bytes(16, signed=True)
        assert bench.verdict(auction, result, edited(witness, multipliers=negated)) == "InventedCongestion"


@pytest.mark.parametrize("factor", [1.0001, 0.9999])
def test_one_price_moved_by_a_hundredth_of_a_percent_is_refused(bench, factor):
    auction, result, witness = honest()
    bench.open(auction)
    for bus in (0, 1, 17, 32):
        prices_nano = [price.price_nano * (factor if price.bus == bus else 1) for price in result.prices]
        forged = with_prices(auction, result, prices_nano)
        assert bench.attempt(auction, forged) == "WrongPrice"
    assert bench.attempt(auction, forged, witness) == "PricesNotProven"


def test_a_cost_raised_to_match_a_raised_price_is_refused(bench):
    auction = small()
    result = nodal.clear(auction)
    forged = with_prices(auction, result, [5 * NANO, result.prices[1].price_nano * 1.0001])
    witness = build_witness(auction, forged)
    cost = (forged.prices[1].price_nano << 56).to_bytes(15)
    states = overwritten(witness.segments[0].states, STATE_BYTES + 22, cost)
    assert bench.verdict(auction, forged, edited(witness, states=states)) == "NotStationary"


@pytest.mark.parametrize("share", [1e-4, -1e-4, 1.0])
def test_false_losses_are_refused(bench, share):
    auction = small()
    result = nodal.clear(auction)
    extra_j, sold = round(share * result.losses_j[0]), result.fills[0]
    fills = (Fill(sold.quantity_j + extra_j, sold.price_nano), *result.fills[1:])
    forged = replace(result, fills=fills, losses_j=(result.losses_j[0] + extra_j,))
    assert_contract_rules(auction, forged)
    assert bench.verdict(auction, forged) == "FalseLosses"


@pytest.mark.parametrize("by_current", [False, True])
def test_a_broken_line_limit_is_refused(bench, by_current):
    def limited(kva):
        network = two_buses(100, limit_to_kva=kva, limit_is_current=by_current)
        return auction_of(network, [*grid(), order("dear", 1, "sell", 80, 9)])

    assert bench.verdict(limited(60.0), nodal.clear(limited(60.006))) == "LineLimitBroken"


@pytest.mark.parametrize("limits", [{"vm_min_pu": 0.998}, {"vm_max_pu": 0.99798}])
def test_a_broken_voltage_limit_is_refused(bench, limits):
    assert bench.verdict(with_band(small(), **limits), nodal.clear(small())) == "VoltageLimitBroken"


def test_the_slack_bus_keeps_its_voltage_and_its_free_reactive_power(bench):
    auction, result, witness = honest()
    bench.open(auction)
    for offset, error in ((8, "VoltageLimitBroken"), (STATE_BYTES - 1, "NotStationary")):
        states = overwritten(witness.segments[0].states, offset, b"\1")
        assert bench.attempt(auction, result, edited(witness, states=states)) == error


def test_a_feasible_but_worse_dispatch_is_refused(bench):
    """The dear seller runs, at its own price, though the line has room for the grid's energy."""
    auction, worse = small(), nodal.clear(small(60.0))
    assert_contract_rules(auction, worse)
    assert bench.verdict(auction, worse) == "InventedCongestion"
    assert bench.attempt(auction, replace(worse, evidence=worse.evidence | {"congested": []})) == "WrongPrice"


@pytest.mark.parametrize(("sign", "side"), [(1, "buy"), (-1, "sell")])
def test_the_cap_cannot_hide_a_cost_that_a_price_taker_contradicts(bench, sign, side):
    """The taker's fill holds its bus's cost at the cap, so the line's shadow price cannot be any higher."""
    auction = auction_of(three_in_a_row(30), [*grid(), order("taker", 1, side, 500, sign * CAP)])
    result = nodal.clear(auction)
    lines = {end: 2 * value for end, value in conditions_of(auction, result).claimed.lines_nano.items()}
    forged = claiming(auction, result, lines)
    assert forged.prices[1].price_nano == sign * CAP * NANO
    assert bench.verdict(auction, forged) == "WrongPrice"
    witness = build_witness(auction, forged)
    claims = overwritten(witness.segments[0].claims, 20 + 14, bytes(6))
    assert bench.attempt(auction, forged, edited(witness, claims=claims)) == "FillsNotProven"


def test_a_proof_for_other_fills_is_refused(bench):
    auction, result, witness = honest()
    bench.open(auction)
    place = next(i for i, fill in enumerate(result.fills) if fill.quantity_j and auction.book.orders[i].bus)
    fills = list(result.fills)
    fills[place] = replace(fills[place], quantity_j=fills[place].quantity_j - 1)
    other = replace(result, fills=tuple(fills))
    assert bench.attempt(auction, other, witness) == "FillsNotProven"
    claims = build_witness(auction, other).segments[0].claims
    assert bench.attempt(auction, other, edited(witness, claims=claims)) == "PowerMismatch"
    bench.post(auction, other, build_witness(auction, other))
    assert bench.prove(witness) == "ProofOfAnotherResult"


def test_a_book_without_the_fixed_load_is_refused(bench):
    """With no retailer the network still has its load, so an empty feeder's prices are wrong."""
    auction, unloaded = small(), small(load_scale=(0.0,))
    result = nodal.clear(unloaded)
    bench.open(auction)
    witness = build_witness(unloaded, result)
    assert bench.attempt(unloaded, result, witness) == "WrongNetwork"
    bench.post(unloaded, result, witness)
    network = proving.network_struct(pack_network(auction))
    (chunk,) = proving.proof_chunks(witness, bench.pages, 10**6)
    assert (
        refusal(bench, PROVER, bench.verifier.tx("prove", bench.header, network, chunk, b""))
        == "WrongFixedLoad"
    )

    result, trading = nodal.clear(auction), replace(auction, book=Book(auction.book.history[:-1]))
    assert bench.attempt(trading, replace(result, fills=result.fills[:-1])) == "FillsNotProven"


def test_a_proof_for_another_network_is_refused(bench):
    auction, other = small(), small(60.0)
    result = nodal.clear(other)
    witness = build_witness(other, result)
    assert bench.verdict(auction, result, witness) == "WrongNetwork"
    network = proving.network_struct(pack_network(auction))
    (chunk,) = proving.proof_chunks(witness, bench.pages, 10**6)
    for pages in (chunk["networkPages"], []):
        tx = bench.verifier.tx("prove", bench.header, network, chunk | {"networkPages": pages}, b"")
        assert refusal(bench, PROVER, tx) == "WrongNetwork"


@pytest.mark.parametrize(("scale", "error"), [(0.5, "PowerMismatch"), (1.0, "FillsNotProven")])
def test_a_proof_for_another_period_is_refused(bench, scale, error):
    auction = small(orders=[*grid(period=1), order("b", 1, "buy", 1e-5, 8, 1)], load_scale=(1.0, scale))
    result = nodal.clear(auction)
    witness = build_witness(auction, result)
    assert bench.verdict(auction, result, witness) is Proof.GLOBAL
    assert bench.attempt(auction, result, replace(witness, segments=witness.segments[::-1])) == error


def test_values_chosen_to_overflow_are_refused(bench):
    auction, result, witness = honest()
    bench.open(auction)
    (segment,) = witness.segments

    def extremes(size):
        return [b"\x7f" + b"\xff" * (size - 1), b"\x80" + bytes(size - 1)]

    fields = [(0, 11, "VoltageLimitBroken"), (11, 11, "VoltageLimitBroken")]
    for offset, size, error in [*fields, (22, 15, "NotStationary"), (37, 15, "NotStationary")]:
        for value in extremes(size):
            states = overwritten(segment.states, 3 * STATE_BYTES + offset, value)
            assert bench.attempt(auction, result, edited(witness, states=states)) == error
    for value in extremes(8):
        claims = overwritten(segment.claims, 3 * 20, value)
        assert bench.attempt(auction, result, edited(witness, claims=claims)) == "PowerMismatch"
    multipliers = segment.multipliers[:16] + extremes(16)[0]
    assert bench.attempt(auction, result, edited(witness, multipliers=multipliers)) == "MultiplierOutOfRange"


def test_no_changed_bit_of_a_voltage_or_a_cost_that_matters_passes(bench):
    auction = small(60.0)
    result, rng = nodal.clear(auction), np.random.default_rng(1)
    witness = build_witness(auction, result)
    bench.open(auction)
    bench.post(auction, result, witness)
    # The first five bytes of a voltage reach 2^-38 pu, and the first eight of a cost reach the table's unit.
    places = [*range(5), *range(11, 16), *range(22, 30), *range(37, 45)]
    for place in (bus * STATE_BYTES + place for bus in range(2) for place in places):
        states = bytearray(witness.segments[0].states)
        states[place] ^= 1 << int(rng.integers(8))
        assert bench.prove(edited(witness, states=bytes(states))) in {
            *("VoltageLimitBroken", "LineLimitBroken", "InventedCongestion"),
            *("FalseLosses", "PowerMismatch", "NotStationary"),
        }
    assert bench.proof() is Proof.NONE
    assert bench.prove(witness) is Proof.GLOBAL


def test_a_malformed_proof_is_refused(bench):
    auction, result, witness = honest()
    bench.open(auction)
    bench.post(auction, result, witness)
    network = proving.network_struct(witness.network)
    (chunk,) = proving.proof_chunks(witness, bench.pages, 10**6)
    (segment,) = chunk["segments"]
    changes = [
        {"segments": [segment | {name: segment[name] + b"\0"}]} for name in ("loads", "claims", "states")
    ]
    changes += [{"segments": [segment] * 2}, {"pricePages": bench.pages * 2}, {"networkPages": [b""]}]
    for change in changes:
        tx = bench.verifier.tx("prove", bench.header, network, chunk | change, b"")
        assert refusal(bench, PROVER, tx) == "MalformedProof"
    tx = bench.verifier.tx("prove", bench.header, network, chunk | {"pricePages": [bytes(198)]}, b"")
    assert refusal(bench, PROVER, tx) == "ProofOfAnotherResult"
    long_page = bench.pages[0].ljust(513 * 6, b"\0")
    header = bench.header | {"pageHashes": [keccak(long_page)]}
    tx = bench.verifier.tx("prove", header, network, chunk | {"pricePages": [long_page]}, b"")
    assert refusal(bench, PROVER, tx) == "MalformedProof"


def test_a_result_is_proven_only_once_all_of_it_has_passed_the_clearing_contract(bench):
    auction = small()
    result = nodal.clear(auction)
    witness = build_witness(auction, result)
    bench.open(auction)
    bench.post(auction, result, witness, chunks=2)
    assert bench.prove(witness) == "ResultIncomplete"
    for key, index in ((STRANGER, 1), (CLEARING, 0), (CLEARING, 2)):
        tx = bench.verifier.tx("verifyChunk", bench.header, index, bench.chunk)
        assert refusal(bench, key, tx) == "NotFromClearing"
    empty = {"book": b"", "fills": b"", "pricePages": []}
    bench.chain.send(CLEARING, bench.verifier.tx("verifyChunk", bench.header, 1, empty))
    assert bench.prove(witness) is Proof.GLOBAL

    bench.open(replace(auction, terms=replace(auction.terms, rule=Rule.DAY_AHEAD)))
    assert refusal(bench, CLEARING, bench.verifier.tx("verifyChunk", bench.header, 0, empty)) == "NotNodal"


def test_an_unfinished_proof_is_in_nobodys_way_and_nobody_can_take_it_up(bench):
    auction = small(orders=grid(period=1), load_scale=(1.0, 0.5))
    result = nodal.clear(auction)
    witness = build_witness(auction, result)
    bench.open(auction)
    bench.post(auction, result, witness)
    network = proving.network_struct(witness.network)
    chunks = list(proving.proof_chunks(witness, bench.pages, 1))

    def tx(index, carry, network=network):
        return bench.verifier.tx("prove", bench.header, network, chunks[index], carry)

    def advance(key, index, carry):
        receipt = bench.chain.send(key, tx(index, carry))
        return bench.verifier.event_in(receipt, "ProofAdvanced").args["carry"]

    carry = advance(PROVER, 1, advance(PROVER, 0, b""))
    advance(STRANGER, 1, b"")
    assert refusal(bench, STRANGER, tx(2, carry)) == "WrongCarry"
    assert refusal(bench, PROVER, tx(2, carry[:-1] + b"\1")) == "WrongCarry"
    assert refusal(bench, PROVER, tx(2, carry, network | {"lossToleranceJ": 10**9})) == "WrongNetwork"
    assert bench.proof() is Proof.NONE
    bench.chain.send(PROVER, tx(2, carry))
    assert bench.proof() is Proof.GLOBAL
