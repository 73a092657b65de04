"""A fill of rounding dust never sets a price."""

from dataclasses import replace

import pytest

from te_chain.core.units import NANO
from tests.grid.feeders import two_buses
from tests.nodal.auctions import auction_of, order
from tests.nodal.rules import cleared


def sevenths(sells_kwh, negative_rounding=True):
    sells = [order(f"s{index}", 1, "sell", kwh, 0.1) for index, kwh in enumerate(sells_kwh)]
    auction = auction_of(
        two_buses(), [*sells, order("peaker", 1, "sell", 50, 5), order("b", 1, "buy", 100, 6)]
    )
    return cleared(replace(auction, terms=replace(auction.terms, negative_rounding=negative_rounding)))


@pytest.mark.parametrize(
    ("sells_kwh", "losses_j"),
    [([100], 0), ([100 / 7, 100 / 7, 500 / 7], -1), ([100 / 7] * 7, -3), ([100 / 11] * 11, 3)],
)
def test_sells_that_round_apart_from_the_buy_give_the_price_of_one_sell(sells_kwh, losses_j):
    result = sevenths(sells_kwh)
    assert result.losses_j == (losses_j,)
    assert result.prices[1].price_nano == pytest.approx(2.55 * NANO, abs=1)
    assert result.fills[-2].quantity_j == 0


def test_version_1_contracts_still_get_a_result_that_they_accept():
    result = sevenths([100 / 7, 100 / 7, 500 / 7], negative_rounding=False)
    assert (result.losses_j, result.fills[-2].quantity_j) == ((0,), 1)
