"""Voltages, line flows and storage's reactive power, against a two-bus line solved by hand."""

import math
from dataclasses import replace

import pytest

from te_chain.markets.day_ahead import verify
from te_chain.markets.display import describe
from tests.day_ahead.cases import auction, battery, cleared, grid, line, order


def day(max_kvar, **limits):
    orders = [*grid([0.1]), order("works", 1, "buy", 400, 0.5), *battery(1, 10, bus=1, sell=2)]
    details = {
        "works": {"reactive_demand": 0.75},
        "battery": {"storage": {"capacity_kwh": 10, "initial_kwh": 0, "max_kvar": max_kvar}},
    }
    return auction(line(**limits), orders, details)


def test_voltages_and_flows_are_those_of_the_branch_flow_equations():
    report = cleared(day(100, limit_kva=1000)).report
    p, q, r = 0.4, 0.3 - 0.1, 0.02  # per unit at the far end; x equals r
    half = 0.5 - r * (p + q)
    squared = half + math.sqrt(half**2 - 2 * r**2 * (p**2 + q**2))
    loss_kw = 1000 * r * (p**2 + q**2) / squared
    assert [row["vm_pu"] for row in report["voltages"]] == pytest.approx([1, math.sqrt(squared)], abs=1e-6)
    (flow,) = report["line_flows"]
    assert (flow["flow_kw"], flow["flow_kvar"]) == pytest.approx((400 + loss_kw, 200 + loss_kw), abs=1e-3)
    assert flow["loading"] == pytest.approx(math.hypot(400 + loss_kw, 200 + loss_kw) / 1000, abs=1e-5)
    assert report["storage_schedule"][0]["reactive_kvar"] == 100


def test_a_resting_units_reactive_power_lets_a_full_line_carry_more():
    without, helped = (cleared(day(kvar, limit_kva=420)) for kvar in (0, 200))
    assert without.fills[2].quantity_j / 3.6e6 == pytest.approx(0.8 * 420, rel=0.02)
    assert helped.fills[2].quantity_j / 3.6e6 == 400
    assert {fault.rule for fault in verify(day(50, limit_kva=420), helped).faults} == {"reactive-range"}


def test_the_charts_follow_from_the_ledger_alone():
    case = day(100, limit_kva=1000)
    result = cleared(case)
    charts = {chart.title: chart for chart in describe(case, replace(result, report={})).charts}
    assert charts["Voltages"].series[1].y == pytest.approx([result.report["voltages"][1]["vm_pu"]], abs=1e-5)
    assert charts["Line flows"].series[0].y == [result.report["line_flows"][0]["flow_kw"]]
    assert charts["Storage's reactive power"].series[0].y == [100]
