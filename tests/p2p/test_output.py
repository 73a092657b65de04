"""Schedules, line flows and price traces, in the JSON and in the charts."""

from dataclasses import replace

import pytest

from te_chain.markets.display import describe
from tests.p2p.days import own_day

AGENTS = [
    {"participant": "bakery", "bus": 18, "connection_kw": 100, "load_kw": 60},
    {
        "participant": "farm",
        "bus": 17,
        "connection_kw": 100,
        "solar_kw": 90,
        "storage_kwh": 40,
        "storage_kw": 20,
    },
]
PROFILES = [
    {"import_price": 0.3, "export_price": 0.1, "load": 0.6, "solar": 0.5},
    {"import_price": 0.45, "export_price": 0.15, "load": 1.0, "solar": 0.1},
]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    simulation = own_day(tmp_path_factory.mktemp("day"), AGENTS, PROFILES, network="ieee33", load_scale=0)
    rounds = []
    for plan in simulation.plans():
        rounds.append((plan.auction, simulation.clear(plan.auction)))
        simulation.observe(*rounds[-1])
    return simulation.report(), rounds


def test_each_schedule_balances_and_equals_the_agents_trades(day):
    report, rounds = day
    assert len(report["schedules"]) == 4
    for row in report["schedules"]:
        assert row["export_kw"] == pytest.approx(
            row["renewable_kw"] + row["discharge_kw"] - row["load_kw"], abs=1e-3
        )
        chart = describe(*rounds[row["round"] - 1]).charts[0]
        assert chart.series[0].y[chart.x.index(row["participant"])] == pytest.approx(row["export_kw"])


def test_the_last_line_carries_what_the_bakery_buys(day):
    report, rounds = day
    for (auction, result), bakery in zip(rounds, report["schedules"][::2], strict=True):
        flows = {row["line"]: row["flow_kw"] for row in result.report["line_flows"]}
        assert flows["17-18"] == pytest.approx(-bakery["export_kw"], rel=1e-3)
        chart = describe(auction, replace(result, report={})).charts[1]
        assert dict(zip(chart.x, chart.series[0].y, strict=True)) == pytest.approx(flows, abs=1e-3)


def test_a_sellers_trace_ends_at_the_price_of_its_trade(day):
    for auction, result in day[1]:
        trace = result.report["price_trace"]
        (trade,) = (row for row in result.report["trades"] if row["seller"] == "farm")
        assert {row["seller"] for row in trace} == {"farm"}
        assert (trace[0]["iteration"], trace[-1]["iteration"]) == (1, result.report["iterations"])
        assert trace[-1]["price"] == pytest.approx(trade["price"], rel=2e-3)
        (series,) = describe(auction, replace(result, report={})).charts[2].series
        assert (series.name, series.y[-1]) == ("farm", pytest.approx(trace[-1]["price"], rel=1e-3))
