import copy
from dataclasses import replace

import pytest

from te_chain.core.orders import Book
from te_chain.core.results import Optimality
from te_chain.markets import real_time
from te_chain.markets.real_time import record
from tests.real_time.cases import (
    auction,
    auction_on_random_feeder,
    bid,
    feeder,
    on_another_machine,
    posted,
    random_auction,
    with_line_limit,
    with_voltage_limits,
)

BIDS = (bid("seller", 2, "sell", 5), bid("dear", 3, "sell", 6), bid("buyer", 18, "buy", 9))
MARKET = auction(*BIDS)
LIMITED = auction(*BIDS, network=with_line_limit(feeder(), 16, 103))


def rules(market, result):
    return {fault.rule for fault in real_time.verify(market, result).faults}


# The last seeds of each are ill-conditioned: no load, steps of 10 MW, or reactive bids with no real seller.
@pytest.mark.parametrize(
    ("make", "seed"),
    [(random_auction, seed) for seed in (*range(25), 42, 81, 177, 585, 748, 1479)]
    + [(auction_on_random_feeder, seed) for seed in (*range(15), 77, 271, 973, 1118, 1512)],
)
def test_honest_results_pass_here_and_on_another_machine(make, seed):
    market = make(seed)
    result = posted(market)
    for seen in (market, on_another_machine(market)):
        verdict = real_time.verify(seen, result)
        assert (verdict.faults, verdict.optimality) == ((), Optimality.REPLAYED)


def test_either_answer_to_a_tie_passes(monkeypatch):
    """A buyer and a seller at one bus and one price are indifferent, so solvers may differ."""
    market = auction(bid("seller", 5, "sell", 5), bid("buyer", 5, "buy", 5), seconds=3)
    solve = record.CycleSolver.solve
    for share in (0, 1):

        def choose(self, program, share=share):
            return replace(solve(self, program), power_w=program.most_w * share)

        with monkeypatch.context() as patch:
            patch.setattr(record.CycleSolver, "solve", choose)
            result = posted(market)
        assert result.fills[0].quantity_j == 6000 * share
        assert rules(market, result) == set()


def test_invented_congestion_is_caught():
    roomy = auction(*BIDS, network=with_line_limit(feeder(), 16, 500))
    assert rules(roomy, posted(LIMITED)) == {"invented-congestion"}
    honest = posted(roomy)
    listed = {**honest.evidence, "congested": [{"period": 0, "branch": 16}]}
    assert rules(roomy, replace(honest, evidence=listed)) == {"evidence"}


def test_an_overloaded_line_is_caught():
    assert rules(LIMITED, posted(MARKET)) == {"line-limit"}


def test_a_low_voltage_is_caught():
    weak = auction(*BIDS, network=with_voltage_limits(feeder(), vm_min_pu=0.9125))
    assert rules(weak, posted(MARKET)) == {"voltage-limit"}


def test_a_different_network_is_caught():
    lossy = replace(feeder(), branches=tuple(replace(b, r_pu=b.r_pu * 1.001) for b in feeder().branches))
    assert rules(MARKET, posted(replace(MARKET, network=lossy))) & {"losses", "dispatch"}


def test_a_worse_dispatch_is_caught():
    favoured = replace(MARKET, book=Book((bid("seller", 2, "sell", 7), *BIDS[1:])))
    (fault,) = real_time.verify(MARKET, posted(favoured)).faults
    assert (fault.rule, fault.participant) == ("dispatch", "seller")


def test_inflated_losses_are_caught():
    result = posted(MARKET)
    *others, buyer = result.fills
    fills = (*others, replace(buyer, quantity_j=buyer.quantity_j - 500))
    assert "losses" in rules(MARKET, replace(result, fills=fills, losses_j=(result.losses_j[0] + 500,)))

    evidence = copy.deepcopy(result.evidence)
    evidence["cycles"][3][0][1][-1][1] -= 50
    assert rules(MARKET, replace(result, evidence=evidence)) == {"losses"}


def test_changed_prices_are_caught():
    result = posted(MARKET)
    first = replace(result.fills[0], price_nano=result.fills[0].price_nano + 10_000)
    assert rules(MARKET, replace(result, fills=(first, *result.fills[1:]))) == {"price"}
    price = replace(result.prices[0], congestion_nano=10_000)
    assert rules(MARKET, replace(result, prices=(price, *result.prices[1:]))) == {"price"}


def test_a_false_claim_that_nothing_is_feasible_is_caught():
    result = posted(MARKET)
    for cycle in (0, 5):
        evidence = copy.deepcopy(result.evidence)
        evidence["cycles"][cycle].insert(0, None)
        (fault,) = real_time.verify(MARKET, replace(result, evidence=evidence)).faults
        assert "no dispatch is feasible, but one is" in fault.message


def test_a_record_that_is_cut_or_padded_is_caught():
    result = posted(MARKET)
    cycles = result.evidence["cycles"]
    for changed in (cycles[:-1], cycles + cycles[-1:]):
        assert rules(MARKET, replace(result, evidence={**result.evidence, "cycles": changed})) == {"evidence"}


@pytest.mark.parametrize(
    "cycles",
    [
        None,
        "x",
        [],
        [[]],
        [[1]],
        [[[[[999, 1.0]], []]]],
        [[[[], [[9, 1]]]]],
        [[[[[0, 1e300]], []]]],
        [[[[], [[0, -1]]]]],
    ],
)
def test_malformed_evidence_is_a_fault(cycles):
    assert rules(MARKET, replace(posted(MARKET), evidence={"format": 1, "cycles": cycles})) == {"evidence"}


def test_a_round_that_cannot_be_cleared_is_a_fault():
    assert rules(replace(MARKET, network=None), posted(MARKET)) == {"parameters"}
