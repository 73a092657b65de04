"""What homes bid, what their equipment then does, and what the network sees."""

from dataclasses import replace

import numpy as np
import pytest

from te_chain import compare_scenario
from te_chain.core.errors import MarketError
from te_chain.core.orders import Book, Side
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import market
from te_chain.scenarios import load_simulation
from tests.community.streets import (
    MARKETS,
    cleared,
    home,
    random_columns,
    random_homes,
    readings_kwh,
    series,
    write_street,
)

LOSSLESS = {
    "capacity_kwh": 10,
    "charge_kw": 5,
    "min_soc": 0,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}
TUESDAY = {"start": "2025-06-03 00:00", "forecast": "yesterday"}


def orders_kwh(auction, name):
    return [
        (o.period, o.side.sign * o.quantity_j / 3.6e6) for o in auction.book.orders if o.participant == name
    ]


@pytest.mark.parametrize("name", MARKETS)
def test_homes_bid_yesterdays_energy_and_meter_todays(tmp_path, name):
    columns = {"load": [1] * 24 + [2] * 24, "solar": [3] * 24 + [0.5] * 24}
    agents = [home("a", 2, "load"), home("b", 3, solar="solar")]
    simulation, rounds = cleared(write_street(tmp_path, agents, columns, market=name, **TUESDAY))
    assert [auction.terms.periods for auction, _ in rounds] == ([1] * 24 if name == "p2p" else [24])
    assert simulation.homes[0].household.position_j / 3.6e6 == pytest.approx([-1] * 24, abs=1e-3)
    assert (readings_kwh(simulation, "a"), readings_kwh(simulation, "b")) == ([-2] * 24, [0.5] * 24)
    assert all(market(name).verify(*each).faults == () for each in rounds)


def test_no_bid_depends_on_the_future(tmp_path):
    # A connection that is not given is sized from the whole series, and the grid's with it.
    agents, books = [home | {"import_kw": 20, "export_kw": 20} for home in random_homes()], []
    agents[0] |= {"battery": LOSSLESS}
    agents[1] |= {"bids": False}
    for factor in (1, 0.5):
        columns = random_columns(np.random.default_rng(3), 48)
        columns = {
            name: [*values[:36], *(factor * v for v in values[36:])] for name, values in columns.items()
        }
        path = write_street(tmp_path, agents, columns, market=["dlmp", "dlmp"], **TUESDAY)
        books.append([auction.book.bids for auction, _ in cleared(path)[1]])
    # The day's round, and the hourly ones up to that of the first hour that differs, at noon.
    assert books[0][:14] == books[1][:14]
    assert books[0][14] != books[1][14]


def test_a_home_with_no_past_does_not_bid_until_it_has_one(tmp_path):
    path = write_street(tmp_path, [home("a", 2, "load")], {"load": [1] * 48}, days=2, forecast="yesterday")
    assert [len(orders_kwh(auction, "a")) for auction, _ in cleared(path)[1]] == [0, 24]


def test_a_forecast_that_has_failed_lowers_the_bid(tmp_path):
    """Half of what it forecast on Tuesday was needed, so a kWh is worth the middle of the tariff."""
    columns, keys = {"load": [2] * 24 + [1] * 48}, {"start": "2025-06-04 00:00", "forecast": "yesterday"}
    ((auction, _),) = cleared(write_street(tmp_path, [home("a", 2, "load")], columns, **keys))[1]
    assert {order.price_nano for order in auction.book.orders if order.participant == "a"} == {190_000_000}


def test_a_later_market_trades_the_deviation(tmp_path):
    columns = {"load": [1] * 24 + [3] * 24}
    agents = [home("a", 2, "load"), home("b", 3, solar=5)]
    path = write_street(tmp_path, agents, columns, market=["day-ahead", "dlmp"], **TUESDAY)
    simulation, rounds = cleared(path)
    assert [auction.market for auction, _ in rounds] == ["day-ahead", *["dlmp"] * 24]
    # From the second hour it expects 2 kWh, midway between yesterday and the last hour, and holds 1.
    assert orders_kwh(rounds[1][0], "a") == [] and orders_kwh(rounds[2][0], "a") == [(0, -1)]
    assert simulation.homes[0].household.position_j[1:] / 3.6e6 == pytest.approx([-2] * 23)
    assert rounds[2][0].parameters["extra_load_kw"]["2"] == [1]
    assert all(market(auction.market).verify(auction, result).faults == () for auction, result in rounds)


def test_storage_follows_what_it_really_did(tmp_path):
    """Monday's sun would have filled it. Tuesday has none, so it enters Wednesday empty."""
    columns = {"solar": [0] * 12 + [11] + [0] * 59}
    agents = [home("a", 2, 0.25, "solar", battery=LOSSLESS | {"initial_soc": 0.2, "charge_kw": 10})]
    simulation, rounds = cleared(write_street(tmp_path, agents, columns, days=2, **TUESDAY))
    assert [period for period, kwh in orders_kwh(rounds[0][0], "a") if kwh < 0] == [8, 9, 10, 11]
    assert orders_kwh(rounds[1][0], "a")[:24] == [(period, -0.25) for period in range(24)]
    assert readings_kwh(simulation, "a") == [0] * 8 + [-0.25] * 40


@pytest.mark.parametrize("name", MARKETS)
def test_a_battery_sells_only_the_charge_that_its_home_will_not_need(tmp_path, name):
    sun = [0] * 10 + [6] * 4 + [0] * 10
    agents = [home("store", 2, 0.25, sun, battery=LOSSLESS), home("flat", 3, 1)]
    document = compare_scenario(write_street(tmp_path, agents, days=2), [name])
    store = next(row for row in document["homes"] if (row["design"], row["home"]) == (name, "store"))
    assert store["import_kwh"] == 0 and store["saving"] > 0
    assert document["designs"][1]["local_kwh"] > 2 * 4 + 2  # the sunny hours give the first 8 kWh


@pytest.mark.parametrize("name", MARKETS)
def test_load_that_does_not_bid_takes_up_the_line(tmp_path, name):
    agents = [home("roof", 2, solar=9), home("bidder", 4, 4), home("silent", 4, 3, bids=False)]
    path = write_street(
        tmp_path, agents, last_mva=0.005, market=name, days=None, rounds=1, forecast="perfect"
    )
    simulation, ((auction, result),) = cleared(path)
    assert -simulation.homes[1].household.position_j[0] / 3.6e6 == pytest.approx(2, abs=0.03)
    assert "silent" not in auction.book.roles and market(name).verify(auction, result).faults == ()
    # The tariff serves the rest, so the meters still overload the line.
    limit = compare_scenario(path, [name])["limits"][1]
    assert (limit["design"], limit["kind"], limit["periods"]) == (name, "line-limit", 1)
    assert (limit["worst"], limit["limit"]) == pytest.approx((7, 5), abs=0.02)


@pytest.mark.parametrize("value", [[], {"9": [1]}, {"2": []}, {"2": ["x"]}, {"2": [float("nan")]}, {"2": 1}])
def test_nonsense_as_extra_load_is_refused(tmp_path, value):
    auction = cleared(write_street(tmp_path, [home("a", 2, 1)], days=None, rounds=1))[1][0][0]
    with pytest.raises(MarketError, match="extra_load_kw cannot be read"):
        market("dlmp").clear(replace(auction, parameters={"extra_load_kw": value}))


def test_flexible_equipment_runs_on_cheap_local_energy_and_else_on_the_tariff(tmp_path):
    limits = {"super_flexible": 0.12, "flexible": 0.2}
    car = {
        "capacity_kwh": 40,
        "charge_kw": 4,
        "from_hour": 0,
        "by_hour": 6,
        "trip_kwh": 8,
        "charge_efficiency": 1,
    }
    agents = [
        {"name": "pool", "bus": 2, "limits": limits, "load": {"flexible_kw": series("pump")}},
        {"name": "car", "bus": 3, "limits": limits, "vehicle": car},
        home("roof", 4, solar=[0, 5]),
    ]
    simulation, _ = cleared(write_street(tmp_path, agents, {"pump": [2] * 24}))
    assert readings_kwh(simulation, "pool") == [0] * 12 + [-2] * 12
    assert readings_kwh(simulation, "car")[:7] == [0, 0, 0, -4, -4, -4, 0]


def test_a_connection_curtails_what_it_cannot_export(tmp_path):
    simulation, _ = cleared(write_street(tmp_path, [home("roof", 2, 1, 9, export_kw=5)]))
    assert readings_kwh(simulation, "roof") == [5] * 24
    assert simulation.homes[0].household.generated_j == 6 * 24 * 3_600_000


@pytest.mark.parametrize("name", ["day-ahead", "double-auction"])
def test_a_home_rebuilt_from_past_rounds_bids_as_the_original_did(tmp_path, name):
    agents = random_homes()
    agents[0]["battery"] = LOSSLESS
    columns = random_columns(np.random.default_rng(1), 72)
    simulation, rounds = cleared(write_street(tmp_path, agents, columns, market=name, days=2, **TUESDAY))
    rebuilt = simulation.community.home(simulation.community.agents[0])
    rebuilt.observe(*rounds[0])
    auction = rounds[1][0]
    place = next(place for place, bid in enumerate(auction.book.history) if bid.participant == "h0")
    before = replace(auction, book=Book(auction.book.history[:place]))
    assert rebuilt.next_bid(before, 1 / 6) == auction.book.history[place]
    with pytest.raises(MarketError, match="already delivered"):
        rebuilt.next_bid(rounds[0][0])


def test_set_points_say_what_the_battery_should_do(tmp_path):
    agents = [home("a", 2, 1, [0, 4], battery=LOSSLESS | {"initial_soc": 0.1})]
    simulation, ((auction, _),) = cleared(write_street(tmp_path, agents))
    rows = simulation.homes[0].set_points(auction.terms.end_utc_s)
    assert rows[0]["start"] == "2025-06-02T00:00:00+02:00"
    assert [row["devices_kw"]["battery"] for row in rows[:17]] == [1] + [0] * 11 + [-3, -3, -3, -1, 0]
    assert [row["net_export_kw"] for row in rows] == readings_kwh(simulation, "a")
    assert {order.side for order in auction.book.orders if order.participant == "a"} == set(Side)


@pytest.mark.parametrize(
    ("yesterday", "today", "meter"),
    [
        # A dull morning leaves it 5 kWh behind, which it stores from the surplus that it meant to export.
        ([3, 3, 3, 3, 3, 3], [0, 0, 0, 3, 3, 3], [0, 0, 0, 0, 1, 3]),
        # A bright hour leaves it 3 kWh ahead, with which it serves load that it meant to import.
        ([0, -4, -2, -2, -2, -2], [3, -4, -2, -2, -2, -2], [0, 0, 0, -1, -2, -2]),
    ],
)
def test_a_scheduled_battery_returns_to_its_schedule_before_the_tariff_is_used(
    tmp_path, yesterday, today, meter
):
    net = [each for day in (yesterday, today) for each in [0] * 8 + day + [0] * 10]
    columns = {"load": [max(-each, 0) for each in net], "solar": [max(each, 0) for each in net]}
    agents = [home("a", 2, "load", "solar", battery=LOSSLESS | {"initial_soc": 0.5})]
    path = write_street(tmp_path, agents, columns, market="day-ahead", **TUESDAY)
    household = load_simulation(load_scenario(path)).homes[0].household
    household.schedule_battery(24, {0: 3_600_000})  # the market sells 1 kWh of its 5 at midnight
    household.deliver_until(24)
    assert household.metered_j / 3.6e6 == pytest.approx([1] + [0] * 7 + meter + [0] * 10)
