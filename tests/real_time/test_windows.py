"""Bids that arrive while the market runs, and windows that carry their state on."""

from dataclasses import replace

import pytest

import te_chain
from te_chain.core.errors import InputError
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import real_time
from te_chain.markets.display import describe
from te_chain.scenarios import load_simulation

HEAD = "participant,bus,side,quantity_kwh,price,slope,max_kw,at_second\n"
SLOW = "plant,2,sell,9,5,0.2,,\nshop,17,buy,1.2,7,0.2,,\n"
REBID = """plant,2,sell,9,5,,,
shop,17,buy,1,4,,10,
shop,17,buy,1,6,,10,20
shop,17,buy,1,7,,12,70
shop,17,buy,0,7,,,100
"""


def write(folder, bids, keys=""):
    (folder / "bids.csv").write_text(HEAD + bids)
    (folder / "scenario.yaml").write_text(f"market: real-time\nnetwork: ieee33\nbids: bids.csv\n{keys}")
    return folder / "scenario.yaml"


def windows(path):
    simulation = load_simulation(load_scenario(path))
    for plan in simulation.plans():
        result = simulation.clear(plan.auction)
        assert real_time.verify(plan.auction, result).faults == ()
        simulation.observe(plan.auction, result)
        yield plan.auction, result


def bought_kw(path):
    powers = []
    for auction, _ in windows(path):
        is_shop = [order.participant == "shop" for order in auction.book.orders]
        window = [cycle.power_w @ is_shop / 1000 for cycle in real_time.cycles(auction)]
        powers += window + [0] * (auction.terms.period_s - len(window))
    return powers


def test_two_windows_trade_as_one_of_twice_the_length(tmp_path):
    whole = bought_kw(write(tmp_path, SLOW, "period_minutes: 2"))
    assert whole[61] > 50 and sum(whole) / 3600 == pytest.approx(1.2, abs=1e-3)
    assert bought_kw(write(tmp_path, SLOW, "windows: 2")) == pytest.approx(whole, abs=0.002)
    (_, first), (second, _) = windows(tmp_path / "scenario.yaml")
    sold_kwh = first.fills[0].quantity_j / 3.6e6
    assert second.book.orders[0].price_nano / 1e9 == pytest.approx(5 + 0.2 * sold_kwh)


def test_a_new_bid_acts_from_its_second_and_keeps_the_power_of_the_old_one(tmp_path):
    powers = bought_kw(write(tmp_path, REBID))
    assert powers[:20] == [0] * 20
    assert 0.8 < powers[20] < 1  # the plant's step, less losses
    assert powers[22] == pytest.approx(3 * powers[20], abs=0.01)
    assert powers[35:70] == [10] * 35
    assert 10 < powers[70] <= 11 and powers[75:100] == [12] * 25
    assert powers[100:] == [0] * 20


def test_a_result_that_trades_before_an_order_stands_or_from_another_start_fails(tmp_path):
    (first, first_result), (second, second_result) = windows(write(tmp_path, REBID))
    bids = [
        replace(bid, details={**bid.details, "from_cycle": [None, 30]}) if bid.participant == "shop" else bid
        for bid in first.book.history
    ]
    assert real_time.verify(replace(first, book=type(first.book)(tuple(bids))), first_result).faults
    from_rest = replace(second, parameters={**second.parameters, "start_w": {}})
    assert real_time.verify(from_rest, second_result).faults


def test_a_later_window_can_be_built_alone(tmp_path):
    path = write(tmp_path, REBID)
    assert load_simulation(load_scenario(path)).auction(1) == list(windows(path))[1][0]


def test_each_bus_has_a_price_in_each_cycle_and_the_chart_agrees(tmp_path):
    ((auction, result),) = windows(write(tmp_path, SLOW))
    rows = result.report["cycle_prices"]
    assert len(rows) == 60 * 33
    shop = [row["price"] for row in rows if row["bus"] == "17"]
    # The plant's step holds trade back, so the buyer is marginal and its moving bid is the price.
    assert shop == pytest.approx([cycle.bids_nano[1] / 1e9 for cycle in real_time.cycles(auction)], abs=1e-6)
    (chart,) = describe(auction, replace(result, report={})).charts
    assert {series.name: series.y for series in chart.series}["Bus 17"] == shop


def test_windows_settle_on_a_chain(tmp_path):
    outcome = te_chain.run_scenario(write(tmp_path, REBID))
    assert outcome["audit"]["ok"] and len(outcome["by_round"]) == 2


@pytest.mark.parametrize(
    ("second", "keys", "message"),
    [
        ("-1", "", "at_second"),
        ("1.5", "", "at_second"),
        ("60", "windows: 1", "from 0 to 59"),
        ("7", "cycle_seconds: 5", "multiple of cycle_seconds"),
    ],
)
def test_a_time_outside_the_cycles_is_refused_with_its_row(tmp_path, second, keys, message):
    with pytest.raises(InputError, match=rf"bids\.csv.*{message}"):
        load_simulation(load_scenario(write(tmp_path, f"shop,17,buy,1,6,,,{second}\n", keys)))
