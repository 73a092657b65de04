"""Searches for the worst price that the verifier accepts, and holds it to the bound in docs/proof.md."""

import numpy as np
import pytest

from te_chain.core.errors import MarketError
from te_chain.core.proofs import Proof
from te_chain.markets import nodal
from tests.nodal.auctions import REFERENCES, random_auction, reference
from tests.nodal.rules import assert_contract_rules
from tests.proof.forging import conditions_of, error_bounds_nano, furthest_price

# In these, several limits bind that the marginal orders can hardly tell apart.
WORST_SEEDS = (78, 89, 164, 244)


def search(bench, auction):
    """Returns the worst error that passes, as a share of the largest price. None if the prices are open."""
    result = nodal.clear(auction)
    solved = conditions_of(auction, result)
    bounds_nano, marginal = error_bounds_nano(solved), solved.marginal_buses
    prices_nano = np.array([price.price_nano for price in result.prices])
    if bounds_nano is None or np.abs(prices_nano).max() < 10**6:
        return None
    free = np.setdiff1d(np.arange(len(prices_nano)), marginal)
    free = free[np.abs(prices_nano[free]) < auction.terms.price_cap_nano]
    if not len(free):
        return None
    bus, errors_nano = int(free[bounds_nano[free].argmax()]), []
    bench.open(auction)
    for sign in (1, -1):
        inside, outside = (furthest_price(auction, result, bus, sign, stretch) for stretch in (0.97, 1.1))
        assert_contract_rules(auction, inside)
        assert isinstance(bench.attempt(auction, inside), Proof)
        assert bench.attempt(auction, outside) == "WrongPrice"
        errors_nano.append(abs(inside.prices[bus].price_nano - prices_nano[bus]))
    # The honest result has used some of the tolerance itself.
    assert 0 < max(errors_nano) <= bounds_nano[bus] * (1 + solved.proof_tolerance_used())
    return max(errors_nano) / 0.97 / np.abs(prices_nano).max()


@pytest.mark.parametrize("name", REFERENCES)
def test_no_price_on_a_reference_feeder_can_be_off_by_a_thousandth_of_a_percent(bench, name):
    assert search(bench, reference(name).auction) < 1e-5


def test_no_price_of_a_synthetic_book_can_be_off_by_a_hundredth_of_a_percent(bench):
    errors = []
    for seed in (*range(100, 116), *WORST_SEEDS):
        try:
            errors.append(search(bench, random_auction(seed)))
        except MarketError as error:
            assert "is infeasible" in str(error)
    errors = [error for error in errors if error is not None]
    assert len(errors) >= 12
    assert max(errors) < 1e-4
