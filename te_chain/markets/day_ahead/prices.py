"""Each bus's price and its parts, from the multipliers of the energy balance and of the limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from te_chain.core.orders import Order
from te_chain.core.results import NodalPrice
from te_chain.core.units import NANO
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats
from te_chain.markets.day_ahead.periods import PeriodFlow
from te_chain.markets.day_ahead.problem import Problem
from te_chain.markets.price_table import CONGESTION, ENERGY, LOSS, PARTS, VOLTAGE, within_cap
from te_chain.markets.quantise import nodal_price


@dataclass(frozen=True, eq=False)
class Multipliers:
    energy: Floats  # the price at the slack bus in each period
    limits: Mapping[tuple[int, Limit], float]  # the worth of one more kVA, or per unit, for an hour


def marginal_values(flows: Sequence[PeriodFlow], multipliers: Multipliers) -> tuple[Floats, Floats]:
    """The parts of a kWh's price by period, bus and part, and a kvarh's worth by period and bus."""
    parts = np.zeros((len(flows), flows[0].grid.bus_count, len(PARTS)))
    reactive = np.zeros(parts.shape[:2])
    for period, (flow, energy) in enumerate(zip(flows, multipliers.energy, strict=True)):
        by_p, by_q = flow.marginal_loss
        parts[period, :, ENERGY], parts[period, :, LOSS] = energy, -energy * by_p
        reactive[period] = -energy * by_q
    for (period, limit), worth in multipliers.limits.items():
        row = flows[period].row(limit)
        parts[period, :, CONGESTION if limit.kind == "line" else VOLTAGE] -= worth * row.by_p
        reactive[period] -= worth * row.by_q
    return parts, reactive


def capped(problem: Problem, parts: Floats) -> Floats:
    return within_cap(parts.T * NANO, problem.auction.terms).T / NANO


def fills_by_place(
    problem: Problem, fills_j: Sequence[int]
) -> dict[tuple[int, int], list[tuple[Order, int]]]:
    """The orders that each period's and bus's price must agree with: all but storage."""
    places: dict[tuple[int, int], list[tuple[Order, int]]] = {}
    for order, fill_j in zip(problem.orders, fills_j, strict=True):
        if not order.storage:
            places.setdefault((order.period, order.bus), []).append((order, fill_j))
    return places


def price_table(problem: Problem, parts: Floats, fills_j: Sequence[int]) -> tuple[NodalPrice, ...]:
    places, root = fills_by_place(problem, fills_j), problem.network.root
    table = []
    for period, parts_nano in enumerate(capped(problem, parts) * NANO):
        # An order that sets the slack bus's price sets the energy part everywhere.
        at_root = nodal_price(period, root, parts_nano[root].tolist(), places.get((period, root), ()))
        parts_nano[:, ENERGY] = at_root.energy_nano
        table += [
            nodal_price(period, bus, bus_parts, places.get((period, bus), ()))
            for bus, bus_parts in enumerate(parts_nano.tolist())
        ]
    return tuple(table)
