"""What a reader wants to know beyond fills and prices: the limits that bind, and who relieved them."""

from collections.abc import Iterator, Sequence

import numpy as np

from te_chain.core.orders import Json, Role
from te_chain.core.results import Fill
from te_chain.core.units import NANO
from te_chain.markets.auction import Auction
from te_chain.markets.nodal.conditions import Conditions


def report(auction: Auction, fills: Sequence[Fill], periods: Sequence[Conditions]) -> Json:
    exports_kw: list[dict[tuple[str, int], float]] = [{} for _ in periods]
    if any(solved.multipliers.lines_nano for solved in periods):
        roles, j_per_kw = auction.book.roles, 1000 * auction.terms.period_s
        for order, fill in zip(auction.book.orders, fills, strict=True):
            if periods[order.period].multipliers.lines_nano and roles[order.participant] is Role.PLAYER:
                own, key = exports_kw[order.period], (order.participant, order.bus)
                own[key] = own.get(key, 0.0) + order.side.sign * fill.quantity_j / j_per_kw
    return {
        "congested_lines": [row for solved in periods for row in _lines(solved)],
        "congestion_relief": [
            row for solved in periods for row in _relief(solved, exports_kw[solved.period])
        ],
        "voltage_limits": [row for solved in periods for row in _voltages(solved)],
        "capped_prices": [row for solved in periods for row in _capped(solved)],
    }


def _by_branch(solved: Conditions) -> dict[int, tuple[int, int]]:
    """Each congested branch's dearer end, and the worth of both, since a current limit can bind at both."""
    branches: dict[int, tuple[int, int]] = {}
    for end, value in sorted(solved.multipliers.lines_nano.items(), key=lambda item: item[1]):
        branch = end % solved.model.grid.branch_count
        branches[branch] = (end, value + branches.get(branch, (0, 0))[1])
    return dict(sorted(branches.items()))


def _lines(solved: Conditions) -> Iterator[Json]:
    grid = solved.model.grid
    for branch, (end, value) in _by_branch(solved).items():
        yield {
            "period": solved.period + 1,
            "line": grid.branch_names[branch],
            "limit_kva": float(grid.limit_kva[end]),
            "shadow_price": value / NANO,
        }


def _relief(solved: Conditions, exports_kw: dict[tuple[str, int], float]) -> Iterator[Json]:
    """A factor is the change in the line's real flow, in its direction, for each kW that a player injects.

    Players with a factor under 1% are left out, or a large feeder would list everyone for every line.
    """
    network, state = solved.model.flow.network, solved.sensitivity.state
    for branch, (end, _) in _by_branch(solved).items():
        factors = solved.sensitivity.real_flows([end]).by_p[0] * np.copysign(1, state.end_kva[end].real)
        by_bus = factors.tolist()
        for (name, bus), export_kw in exports_kw.items():
            if abs(by_bus[bus]) >= 0.01:
                yield {
                    "period": solved.period + 1,
                    "line": solved.model.grid.branch_names[branch],
                    "participant": name,
                    "bus": network.buses[bus].name,
                    "distribution_factor": by_bus[bus],
                    "relief_kw": -by_bus[bus] * export_kw + 0.0,
                }


def _voltages(solved: Conditions) -> Iterator[Json]:
    for index, value in solved.multipliers.voltages_nano.items():
        bus = solved.model.flow.network.buses[index]
        yield {
            "period": solved.period + 1,
            "bus": bus.name,
            "limit": "upper" if value > 0 else "lower",
            "vm_pu": bus.vm_max_pu if value > 0 else bus.vm_min_pu,
            "shadow_price": abs(value) / NANO,
        }


def _capped(solved: Conditions) -> Iterator[Json]:
    cost_nano = solved.prices_nano.real
    held_nano = np.clip(cost_nano, solved.terms.price_floor_nano, solved.terms.price_cap_nano)
    for bus in np.flatnonzero(np.abs(cost_nano - held_nano) > solved.tolerance_nano).tolist():
        yield {
            "period": solved.period + 1,
            "bus": solved.model.flow.network.buses[bus].name,
            "limit": "cap" if cost_nano[bus] > held_nano[bus] else "floor",
            "marginal_cost": float(cost_nano[bus]) / NANO,
            "past_limit_by": float(abs(cost_nano[bus] - held_nano[bus])) / NANO,
        }
