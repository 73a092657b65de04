"""Bills and savings against sums done by hand."""

import numpy as np
import pytest

from te_chain import clear_scenario, compare_scenario
from tests.community.streets import (
    MARKETS,
    by_design,
    home,
    nets_kwh,
    random_columns,
    random_homes,
    write_street,
)

BATTERY = {"capacity_kwh": 10, "charge_kw": 3, "min_soc": 0, "initial_soc": 0}
NOON_SUN = [0] * 10 + [6] * 4 + [0] * 10


def tariff_cost(net_kwh, import_price=0.30, export_price=0.08):
    return -net_kwh * (export_price if net_kwh > 0 else import_price)


def test_no_market_bills_equal_hand_sums(tmp_path):
    efficiencies = {"charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    agents = [
        home("flat", 2, 1),
        home("roof", 3, 1, NOON_SUN),
        home("store", 4, 1, NOON_SUN, battery=BATTERY | efficiencies),
    ]
    fees = {"standing_charge": 0.5, "network_fee": 0.07, "tax": 0.02}
    path = write_street(tmp_path, agents, tariffs={"import_price": 0.30, "export_price": 0.08, **fees})
    document = compare_scenario(path, [])
    (design,) = document["designs"]
    # The battery takes 3 of the 5 spare kW for four hours, stores 9.6 kWh, and gives back 4.8.
    imports_kwh, exports_kwh = (24, 20, 15.2), (0, 20, 8)
    expected = [0.5 + 0.39 * i - 0.08 * e for i, e in zip(imports_kwh, exports_kwh, strict=True)]
    assert list(design["bills"].values()) == pytest.approx(expected, abs=4e-6)
    assert (design["dso"], design["tax"]) == pytest.approx((0.07 * 59.2, 0.02 * 59.2), abs=4e-6)
    assert design["supplier"] == pytest.approx(1.5 + 0.3 * 59.2 - 0.08 * 28, abs=4e-6)
    assert design["self_consumption"] == pytest.approx(1 - 28 / 48)
    assert document["homes"][1]["self_sufficiency"] == pytest.approx(4 / 24)
    assert design["peak_import_kw"] == pytest.approx(3, abs=0.01)
    # At night 3, 2 and 1 kW cross lines that each lose 0.0002 kW for one kW squared.
    assert document["periods"][0]["import_kw"] == pytest.approx(3 + 0.0002 * 14, abs=5e-4)


@pytest.mark.parametrize("seed", range(2))
def test_each_design_wins_most_of_perfect_sharing_and_never_more(tmp_path, seed):
    random = np.random.default_rng(seed)
    columns, prices = random_columns(random, 24), random.uniform(0.15, 0.45, 24).round(4).tolist()
    tariffs = {"import_price": prices, "export_price": 0.08}
    document = compare_scenario(write_street(tmp_path, random_homes(), columns, tariffs=tariffs))
    hours = list(zip(prices, *nets_kwh(columns).values(), strict=True))
    alone = sum(tariff_cost(net_kwh, price) for price, *nets in hours for net_kwh in nets)
    best = alone - sum(tariff_cost(sum(nets), price) for price, *nets in hours)
    designs = by_design(document)
    assert list(designs) == ["no-market", *MARKETS]
    assert (designs["no-market"]["total_cost"], document["perfect_sharing_saving"]) == pytest.approx(
        (alone, best), abs=1e-5
    )
    for design in (designs[name] for name in MARKETS):
        assert 0.75 * best < alone - design["total_cost"] <= best
        assert design["worse_off"] == [] and design["cancelled_rounds"] == 0
        receipts = sum(design[party] for party in ("supplier", "dso", "provider", "tax"))
        assert (receipts, sum(design["bills"].values())) == pytest.approx(
            [design["total_cost"]] * 2, abs=1e-9
        )


@pytest.mark.parametrize(("first", "hours"), [("2025-03-27", 167), ("2025-10-23", 169)])
def test_a_week_with_a_change_of_the_clocks(tmp_path, first, hours):
    columns = random_columns(np.random.default_rng(hours), hours, 3)
    night_and_day = {"import_price": [0.2, 0.3, 0.3, 0.3], "export_price": 0.08}
    keys = {"days": 7, "tariffs": night_and_day, "forecast": "yesterday"}
    document = compare_scenario(write_street(tmp_path, random_homes(3), columns, first, **keys), ["dlmp"])
    local_hours = [int(row["start"][11:13]) for row in document["periods"][:hours]]
    assert local_hours[72:76] == ([0, 1, 3, 4] if hours == 167 else [0, 1, 2, 2]) and local_hours[-1] == 23
    alone, nodal = document["designs"]
    for name, nets in nets_kwh(columns, 3).items():
        costs = (
            tariff_cost(net, 0.2 if hour < 6 else 0.3) for net, hour in zip(nets, local_hours, strict=True)
        )
        assert alone["bills"][name] == pytest.approx(sum(costs), abs=1e-5)
    assert (nodal["rounds"], nodal["cancelled_rounds"]) == (7, 0) and nodal["saving"] > 0


@pytest.mark.parametrize("market", [*MARKETS, ["day-ahead", "double-auction"]], ids=str)
def test_compare_and_clear_give_the_same_bills(tmp_path, market):
    agents = random_homes()
    agents[0]["battery"], agents[3]["bids"] = BATTERY, False
    keys = {"market": market, "start": "2025-06-03 00:00", "forecast": "yesterday", "earn_split": True}
    path = write_street(tmp_path, agents, random_columns(np.random.default_rng(5), 48), **keys)
    design = compare_scenario(path, [market if isinstance(market, str) else "+".join(market)])["designs"][1]
    assert design["local_kwh"] > 1
    assert clear_scenario(path)["bills"] == design["bills"]


def test_only_the_day_ahead_market_has_a_battery_trade_on_the_tariffs_swing(tmp_path):
    agents = [home("store", 2, 2, battery=BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1})]
    path = write_street(tmp_path, agents, tariffs={"import_price": [0.1, 0.4], "export_price": 0.05})
    designs = by_design(compare_scenario(path, ["dlmp", "day-ahead"]))
    assert designs["dlmp"]["saving"] == pytest.approx(0, abs=1e-4)
    assert designs["day-ahead"]["saving"] == pytest.approx(10 * (0.4 - 0.1), rel=0.01)


def test_a_round_that_cannot_clear_is_billed_at_the_tariff(tmp_path):
    agents = [home("roof", 2, solar=3), home("kiln", 4, 8, bids=False)]
    with pytest.warns(match="dlmp: 1 of 1 rounds were cancelled"):
        alone, nodal = compare_scenario(write_street(tmp_path, agents, last_mva=0.005), ["dlmp"])["designs"]
    assert nodal["bills"] == alone["bills"] and nodal["cancelled_rounds"] == 1
