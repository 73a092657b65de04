"""A cleared day, for people. Amounts are in the market's currency."""

from collections.abc import Callable
from typing import Any

from te_chain.core.money import surplus_value, uplift_value
from te_chain.core.orders import Json, Side
from te_chain.core.results import Result
from te_chain.core.units import VALUE_SCALE, to_kwh
from te_chain.grid.powerflow import State
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.day_ahead.search import SearchResult
from te_chain.markets.day_ahead.storage import CHARGE, DISCHARGE
from te_chain.markets.flows import line_rows, voltage_rows

_Rows = list[dict[str, Any]]


def report(problem: Problem, found: SearchResult, result: Result) -> dict[str, Any]:
    storage, reactive_gap = _storage(problem, result), result.evidence.get("reactive_gap", 0.0)
    gap = result.evidence["gap"] + reactive_gap
    return {
        "welfare_without_takers": _bid_value(problem, result) / VALUE_SCALE,
        "uplift": sum((row["uplift"] for row in storage), 0.0),
        "gap": gap,
        "gap_share": gap / problem.turnover(found.point.schedule),
        "reactive_gap": reactive_gap,
        "time_limit_reached": bool(found.is_cut_short),
        "storage_units": storage,
        "storage_schedule": _schedule(problem, found, result),
        "congested_lines": _congestion(problem, result),
        "voltages": _by_period(found, voltage_rows),
        "line_flows": _by_period(found, line_rows),
        "curtailed_takers": _curtailed(problem, result),
        "ignored_details": [{"participant": name, "reason": why} for name, why in problem.ignored.items()],
    }


def _by_period(found: SearchResult, rows: Callable[[State], list[Json]]) -> _Rows:
    flows = enumerate(found.point.flows, 1)
    return [{"period": period, **row} for period, flow in flows if flow.is_live for row in rows(flow.state)]


def _bid_value(problem: Problem, result: Result) -> int:
    """The published objective. A taker's price is only the cap or the floor, which would swamp it."""
    pairs = zip(problem.orders, result.fills, strict=True)
    return -sum(o.side.sign * o.price_nano * fill.quantity_j for o, fill in pairs if not o.taker)


def _storage(problem: Problem, result: Result) -> _Rows:
    rows = []
    for unit in problem.units:
        places = [problem.members[block][0] for block in unit.blocks]
        orders, fills = [problem.orders[i] for i in places], [result.fills[i] for i in places]
        pairs = list(zip(orders, fills, strict=True))
        bought_j, sold_j = (sum(f.quantity_j for o, f in pairs if o.side is side) for side in Side)
        rows.append(
            {
                "participant": unit.name,
                "bought_kwh": to_kwh(bought_j),
                "sold_kwh": to_kwh(sold_j),
                "net_revenue": sum(o.side.sign * f.quantity_j * f.price_nano for o, f in pairs) / VALUE_SCALE,
                "surplus": sum(map(surplus_value, orders, fills)) / VALUE_SCALE,
                "uplift": uplift_value(orders, fills) / VALUE_SCALE,
            }
        )
    return rows


def _schedule(problem: Problem, found: SearchResult, result: Result) -> _Rows:
    rows: _Rows = []
    fills_kw = found.point.schedule.fills_kw
    for unit in problem.units:
        charge, discharge = (unit.power_kw(fills_kw, way).tolist() for way in (CHARGE, DISCHARGE))
        kvar = (problem.unit_kvar(unit, found.point.schedule).round(3) + 0.0).tolist()
        rows += [
            {
                "participant": unit.name,
                "period": period + 1,
                "charge_kw": charge[period],
                "discharge_kw": discharge[period],
                "stored_kwh": stored_kwh,
                "reactive_kvar": kvar[period],
            }
            for period, stored_kwh in enumerate(result.evidence["storage"][unit.name])
        ]
    return rows


def _congestion(problem: Problem, result: Result) -> _Rows:
    worths: dict[tuple[int, int], float] = {}
    for line in result.evidence["congested"]:
        key = line["period"], line["branch"]
        worths[key] = worths.get(key, 0.0) + line["worth"]
    return [
        {"period": period + 1, "line": problem.network.branches[branch].name, "worth_per_kvah": worth}
        for (period, branch), worth in worths.items()
    ]


def _curtailed(problem: Problem, result: Result) -> _Rows:
    """Base load that is not served at the cap, and must-run output that finds no buyer at the floor."""
    return [
        {
            "participant": order.participant,
            "period": order.period + 1,
            "side": str(order.side),
            "curtailed_kwh": to_kwh(order.quantity_j - fill.quantity_j),
        }
        for order, fill in zip(problem.orders, result.fills, strict=True)
        if order.taker and fill.quantity_j < order.quantity_j
    ]
