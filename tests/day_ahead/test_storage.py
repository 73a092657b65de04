"""Storage against hand calculations and brute force."""

import random
from itertools import groupby, product

import pytest

from te_chain.core.errors import MarketError
from te_chain.core.results import Optimality
from te_chain.markets.day_ahead import clear, verify
from tests.day_ahead.cases import (
    CAP,
    ONE_BUS,
    arbitrage,
    auction,
    battery,
    cleared,
    grid,
    line,
    net_kwh,
    order,
    welfare,
)


def schedule(case):
    return net_kwh(case, cleared(case), "battery")


def test_efficiencies_and_self_discharge():
    case = arbitrage(
        [0.01, 0.05, 0.2],
        buy=0.0,
        sell=0.1,
        capacity_kwh=9,
        charge_efficiency=0.9,
        discharge_efficiency=0.8,
        self_discharge_per_hour=0.01,
    )
    result = cleared(case)
    # It tops up what leaked in the second hour, since that still pays.
    assert net_kwh(case, result, "battery") == pytest.approx([-10, -0.1, 9 * 0.99 * 0.8], abs=1e-5)
    assert result.evidence["storage"] == {"battery": [9, 9, 0]}


def test_a_minimum_run_of_two_hours_allows_a_cycle_that_three_forbid():
    prices = [0.01] * 3 + [0.09] * 3 + [0.01] * 2 + [0.09] * 2
    two, three = (
        arbitrage(prices, min_kw=10, min_charge_hours=hours, min_discharge_hours=hours) for hours in (2, 3)
    )
    assert schedule(two) == [-10] * 3 + [10] * 3 + [-10] * 2 + [10] * 2
    assert schedule(three) == [-10] * 3 + [10] * 3 + [0] * 4


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_run_times_and_leakage_are_in_hours_whatever_the_period(minutes):
    each = 60 // minutes
    storage = {
        "capacity_kwh": 100,
        "initial_kwh": 50,
        "min_kw": 10,
        "min_discharge_hours": 2,
        "self_discharge_per_hour": 0.1,
    }
    prices = [0.2] * each + [0.04] * 2 * each
    orders = grid(prices) + [o for o in battery(3 * each, 10 / each, sell=0.05) if o.side == "sell"]
    case = auction(ONE_BUS, orders, {"battery": {"storage": storage}}, minutes * 60)
    result = cleared(case)
    assert net_kwh(case, result, "battery") == [10 / each] * 2 * each + [0] * each
    stored = result.evidence["storage"]["battery"]
    assert stored[-1] == pytest.approx(0.9 * stored[-1 - each], abs=2e-3)


@pytest.mark.parametrize("seed", range(10))
def test_against_brute_force(seed):
    """With whole-number data and no losses, some best schedule has whole-number powers."""
    rng = random.Random(seed)
    prices = [rng.randint(-5, 12) / 100 for _ in range(6)]
    least, runs, capacity = (
        rng.choice([1, 2]),
        {-1: rng.randint(1, 3), 1: rng.randint(1, 3)},
        rng.randint(3, 8),
    )
    initial = rng.randint(1, capacity)
    final = rng.randint(1, initial)

    def value(powers):
        level = initial
        for power in powers:
            level -= power
            if not 1 <= level <= capacity:
                return -1
        signs = groupby((power > 0) - (power < 0) for power in powers)
        if level < final or any(sign and len(list(run)) < runs[sign] for sign, run in signs):
            return -1
        return sum(
            power * (price - (0.04 if power > 0 else 0.03))
            for power, price in zip(powers, prices, strict=True)
        )

    best = max(map(value, product([power for power in range(-3, 4) if not 0 < abs(power) < least], repeat=6)))
    case = arbitrage(
        prices,
        3,
        0.03,
        0.04,
        capacity_kwh=capacity,
        initial_kwh=initial,
        final_kwh=final,
        min_kwh=1,
        min_kw=least,
        min_charge_hours=runs[-1],
        min_discharge_hours=runs[1],
    )
    assert welfare(case, cleared(case)) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("efficiency", [1, 0.9])
@pytest.mark.parametrize("min_kw", [0, 5])
def test_no_cycling_at_a_price_of_zero(efficiency, min_kw):
    assert (
        schedule(arbitrage([0] * 8, initial_kwh=50, min_kw=min_kw, charge_efficiency=efficiency)) == [0] * 8
    )


@pytest.mark.parametrize("min_kw", [0, 5])
def test_a_flat_negative_price_fills_the_store_once(min_kw):
    net = schedule(arbitrage([-0.05] * 8, capacity_kwh=30, min_kw=min_kw))
    assert max(net) <= 0 and sum(net) == pytest.approx(-30)


def test_a_full_unit_cannot_burn_energy_by_going_both_ways_at_once():
    case = arbitrage([-0.5], initial_kwh=100, charge_efficiency=0.8, discharge_efficiency=0.8)
    assert not any(fill.quantity_j for fill in cleared(case).fills)


def test_a_lossy_unit_does_not_cycle_at_negative_prices_unless_that_beats_its_bids():
    lossy = {"initial_kwh": 100, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    assert schedule(arbitrage([-0.05] * 4, sell=0.02, **lossy)) == [0] * 4
    assert schedule(arbitrage([-0.01, -0.13], sell=0.02, **lossy)) == pytest.approx([8.1, -10])


def test_limit_prices_bind_over_the_day_not_the_hour():
    case = arbitrage([0.03, 0.09], buy=0.02, sell=0.025)
    result = cleared(case)
    assert net_kwh(case, result, "battery") == [-10, 10]
    assert result.report["storage_units"][0]["surplus"] == pytest.approx(-0.1 + 0.65)
    assert result.report["uplift"] == 0


def test_uplift_makes_whole_a_unit_that_its_own_minimum_power_undercuts():
    # It displaces 6 kWh at 0.50, but must sell 10, so the seller at 0.02 sets the price.
    orders = [
        order("load", 0, "buy", 26, 1),
        order("cheap", 0, "sell", 20, 0.02),
        order("dear", 0, "sell", 20, 0.5),
    ]
    storage = {"storage": {"capacity_kwh": 10, "initial_kwh": 10, "min_kw": 10}}
    result = cleared(auction(ONE_BUS, orders + battery(1, 10, sell=0.1), {"battery": storage}))
    assert result.report["uplift"] == result.report["storage_units"][0]["uplift"] == pytest.approx(0.8)


def test_storage_rescues_a_day_that_is_infeasible_without_it():
    storage = {"storage": {"capacity_kwh": 100, "initial_kwh": 0, "min_kw": 10}}
    orders = grid([0.1, 0.1]) + battery(2, 80, sell=0.05, bus=1)
    case = auction(line(limit_kva=100, load_kw=150), orders, {"battery": storage}, load_scale=[0.1, 1])
    assert schedule(case) == pytest.approx([-50.3, 50.3], abs=0.1)


def test_losses_spread_a_units_charging_evenly():
    storage = {"storage": {"capacity_kwh": 600, "initial_kwh": 0}}
    orders = grid([0.05] * 3) + battery(3, 600, buy=0.1, sell=CAP, bus=1)
    assert schedule(auction(line(), orders, {"battery": storage})) == pytest.approx([-200] * 3, abs=0.1)


def test_leakage_alone_may_take_a_unit_under_its_minimum():
    assert schedule(arbitrage([0.5] * 3, initial_kwh=20, min_kwh=20, self_discharge_per_hour=0.1)) == [0] * 3


def test_a_time_limit_gives_the_best_so_far_with_its_gap_or_an_error():
    # Without its minimum run, the unit would charge in the first period alone.
    prices, search = [0.01, 0.05, 0.09, 0.09], {"time_limit_s": 1e-9}
    rules = {"min_kw": 0.05, "min_charge_hours": 2, "capacity_kwh": 0.1}
    with pytest.raises(MarketError, match=r"time limit of 1e-09 s with a gap of .*search\.max_gap"):
        clear(arbitrage(prices, 0.1, search=search, **rules))
    case = arbitrage(prices, 0.1, search={**search, "max_gap": 1}, **rules)
    result = cleared(case)
    assert result.report["time_limit_reached"]
    assert welfare(case, result) == 0
    assert 0.006 <= result.report["gap"] <= 0.008  # the optimum with its minimum run, and with none
    assert verify(case, result).optimality is Optimality.LOCAL
