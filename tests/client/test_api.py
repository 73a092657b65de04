import inspect
import subprocess
import sys

import pytest

import te_chain
from te_chain import InputError, Orders, Timetable
from tests.client.cast import KEYS, PAYOUTS, closed_round, take_turns


def test_importing_the_package_loads_nothing_else():
    code = "import sys, te_chain; print(*(name for name in sys.modules if name.startswith('te_chain')))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["te_chain"]
    assert all(getattr(te_chain, name).__name__ == name for name in te_chain.__all__)


def test_a_scenario_is_cleared_run_and_audited(scenario, tmp_path):
    cleared, ran = te_chain.clear_scenario(scenario), te_chain.run_scenario(scenario, tmp_path / "out")
    assert cleared["fills"] == ran["fills"] and ran["audit"]["ok"]
    assert ran["payouts"] == pytest.approx({name: gain * 10**6 for name, gain in PAYOUTS.items()}, abs=100)
    assert te_chain.audit_archive(tmp_path / "out").rounds == 1
    with pytest.raises(InputError, match="already exists"):
        te_chain.run_scenario(scenario, tmp_path / "out")


def test_the_three_ways_to_bid(market, scenario):
    number = market.open(KEYS["operator"], scenario, Timetable(reveal_s=60), reveal_bond="0.5")
    market.bid(KEYS["farm"], number, Orders.sell(10, 1) + Orders.sell("inf", "2.5"))
    signed = market.sign_bid(KEYS["mill"], number, Orders.buy(30, 8))
    assert list(market.relay(KEYS["relayer"], [signed, signed, {}])) == [2, 1]
    market.bid(KEYS["shop"], number, Orders.buy(10, 4), sealed=True)
    market.wait(number, "gate_closes")
    market.reveal(KEYS["shop"], number, Orders.buy(10, 4))
    rows = [(row["participant"], row["quantity_kwh"], row["limit"]) for row in market.round(number)["orders"]]
    assert rows == [("farm", 10, 1), ("farm", 30, 2.5), ("mill", 30, 8), ("shop", 10, 4)]


def test_wrong_readings_are_refused(market, scenario):
    number = closed_round(market, scenario)
    take_turns(market.oracle(KEYS["oracle1"]), market.oracle(KEYS["oracle2"]))
    market.wait(number, "delivery_ends")
    for readings, message in (
        ({"grid": [1]}, "does not meter grid"),
        ({"farm": [1, 2]}, "another number of readings"),
        ({"farm": [float("nan")]}, "finite"),
    ):
        with pytest.raises(InputError, match=message):
            market.meter(KEYS["meter"], number, readings)
    assert market.round(number)["readings"] == []


def test_every_exported_function_documents_each_of_its_parameters():
    exported = [getattr(te_chain, name) for name in te_chain.__all__]
    assert all(each.__doc__ for each in exported)
    methods = [
        getattr(owner, name)
        for owner in (te_chain.Market, te_chain.Orders)
        for name in vars(owner)
        if name[0] != "_"
    ]
    undocumented = [
        f"{function.__qualname__}: {name}"
        for function in (*filter(inspect.isfunction, exported), *methods)
        for name in inspect.signature(function).parameters
        if name != "self" and name not in function.__doc__
    ]
    assert undocumented == []
