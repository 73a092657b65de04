"""The search at real size, its budget of work, and what it says when it gives up."""

import time
from dataclasses import replace
from itertools import count

import pytest

from te_chain.core.errors import MarketError
from te_chain.core.results import Optimality
from te_chain.markets.day_ahead import clear, refine, verify
from tests.day_ahead.cases import auction, battery, cleared, grid, line, random_auction, welfare
from tests.day_ahead.days import battery_day, voltage_limited_day


def test_twenty_batteries_with_minimum_runs_clear_a_day_of_96_periods():
    case = battery_day()
    result = clear(case)
    assert verify(case, result).optimality is Optimality.LOCAL
    # An exact branch-flow model in Ipopt found a feasible schedule of this welfare.
    assert result.report["welfare_without_takers"] > -2856.32
    assert result.report["gap_share"] < 1e-3
    assert {row["line"] for row in result.report["congested_lines"]} == {"6-7"}


def test_the_gap_covers_what_unpriced_reactive_power_gives_up():
    case = voltage_limited_day()
    result = clear(case)
    # The optimum of an exact branch-flow model in Ipopt, with the reactive ties in the optimisation.
    shortfall = -3609.1629 - result.report["welfare_without_takers"]
    assert shortfall == pytest.approx(2.17, abs=0.01)
    assert shortfall < result.report["gap"] < 1.5 * shortfall
    assert result.report["reactive_gap"] == pytest.approx(result.report["gap"], abs=1e-3)
    assert verify(case, result).optimality is Optimality.LOCAL

    understated = replace(result, evidence={**result.evidence, "reactive_gap": 1.0})
    assert [fault.rule for fault in verify(case, understated).faults] == ["gap"]
    released = {key: value for key, value in result.evidence.items() if key != "reactive_gap"}
    assert verify(case, replace(result, evidence=released)).optimality is Optimality.LOCAL


def rescue(search=None, **storage):
    """The line is 50 kW too weak in the last period, and the battery has 60 kWh."""
    details = {"battery": {"storage": {"capacity_kwh": 60, "initial_kwh": 60, **storage}}}
    orders = grid([0.1] * 3) + battery(3, 80, sell=0.2, bus=1)
    network = line(limit_kva=100, load_kw=150)
    return auction(network, orders, details, load_scale=[0.1, 0.1, 1], search=search or {})


def test_a_search_that_gives_up_does_not_call_the_day_infeasible():
    rules = {"min_kw": 5, "min_discharge_hours": 2}
    assert cleared(rescue(**rules)).report["storage_units"][0]["sold_kwh"] == pytest.approx(55.3, abs=0.1)
    with pytest.raises(MarketError, match=r"gave up.*raise search\.time_limit_s") as caught:
        clear(rescue({"time_limit_s": 1e-9}, **rules))
    assert "feasible" not in str(caught.value)


@pytest.mark.parametrize("rules", [{"min_kwh": 30}, {"min_kw": 20, "min_discharge_hours": 2}])
def test_a_day_that_no_schedule_can_serve_is_called_infeasible(rules):
    with pytest.raises(MarketError, match="no feasible schedule was found"):
        clear(rescue(**rules))


def test_no_clock_has_a_part_in_the_result(monkeypatch):
    case = rescue({"time_limit_s": 0.5}, min_kw=5, min_discharge_hours=2)
    expected, hours = clear(case), count(step=3600)
    for clock in ("monotonic", "perf_counter", "process_time", "time"):
        monkeypatch.setattr(time, clock, lambda: next(hours))
    assert clear(case) == expected


@pytest.mark.parametrize("seed", range(12))
def test_holding_blocks_still_reaches_the_same_optimum(monkeypatch, seed):
    case = random_auction(seed)
    case = replace(case, book=replace(case.book, history=tuple(map(_without_ties, case.book.history))))
    whole = clear(case)
    monkeypatch.setattr(refine, "_MANY_BLOCKS", 0)
    assert welfare(case, cleared(case)) == pytest.approx(welfare(case, whole), abs=2e-3)


def _without_ties(bid):
    return replace(bid, details={key: value for key, value in bid.details.items() if key == "storage"})
