"""What the pages show of a result's evidence. A quorum can publish anything, so nonsense is dropped."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.display import Chart, Description, Table, describe

MOST_STEPS = 60
MOST_ROWS = 500
_MOST_SERIES = 6


def described(auction: Auction, result: Result) -> Description:
    """Returns the market's own description of a result, with the defaults filled in."""
    try:
        found = describe(auction, result)
    except MemoryError:
        raise
    except Exception:  # The audit reports whatever is wrong with the evidence, and the pages must still open.
        found = Description()
    rows = result.evidence.get("convergence") if found.convergence is None else list(found.convergence)
    return replace(
        found, trades=result.trades if found.trades is None else found.trades, convergence=_thinned(rows)
    )


def chart_json(chart: Chart) -> dict[str, Any]:
    series = [{"name": one.name, "y": _cells(one.y)} for one in chart.series]
    return {**vars(chart), "x": _cells(chart.x), "series": series}


def table_json(table: Table) -> dict[str, Any]:
    rows = [_cells(row) for row in table.rows[:MOST_ROWS]]
    return {**vars(table), "columns": list(table.columns), "rows": rows, "total": len(table.rows)}


def congested(auction: Auction, result: Result) -> list[list[int]]:
    """Returns the branches at their limit, for each period."""
    network = auction.network
    # The evidence of a three-phase round counts conductors, several of which make one drawn branch.
    drawn = list(range(len(network.branches))) if network else []
    if network and network.circuit and auction.terms.rule.traits.by_phase:
        drawn = [conductor.branch for conductor in network.circuit.conductors]
    count = len(drawn)
    found: list[set[int]] = [set() for _ in range(auction.terms.periods)]
    for row in _rows(result.evidence.get("congested")):
        period, branch = row.get("period"), row.get("branch")
        if type(period) is int and type(branch) is int and 0 <= period < len(found) and 0 <= branch < count:
            found[period].add(drawn[branch])
    return [sorted(branches) for branches in found]


def storage(auction: Auction, result: Result) -> list[dict[str, Any]]:
    """Returns the energy that each store holds at the end of each period."""
    stored = result.evidence.get("storage")
    return [
        {"name": name, "stored_kwh": kwh}
        for name, kwh in (stored.items() if isinstance(stored, dict) else ())
        if name in auction.book.roles
        and isinstance(kwh, list)
        and len(kwh) == auction.terms.periods
        and all(map(_is_number, kwh))
    ]


def _thinned(published: Any) -> list[dict[str, Any]]:
    """Returns at most `MOST_STEPS` rows of convergence, with the last kept."""
    rows = [row for row in _rows(published) if _is_number(row.get("iteration"))]
    keys = ["iteration", *[key for row in rows[:1] for key in row if key != "iteration"][:_MOST_SERIES]]
    if len(rows) > MOST_STEPS:
        rows = rows[: -1 : len(rows) // (MOST_STEPS - 1) + 1] + rows[-1:]
    return [{key: row[key] for key in keys if _is_number(row.get(key))} for row in rows]


def _cells(values: Sequence[Any]) -> list[str | float | None]:
    """Returns values that JSON can hold. NumPy's numbers become plain ones, and NaN becomes a gap."""
    return [
        value if isinstance(value, str) else float(value) if _is_number(value) else None for value in values
    ]


def _rows(value: Any) -> list[dict[str, Any]]:
    return [row for row in value if isinstance(row, dict)] if isinstance(value, list) else []


def _is_number(value: Any) -> bool:
    is_real: bool = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) < 1e30)
