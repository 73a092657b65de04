"""Finds one period's dispatch, or says why there is none."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from te_chain.core.units import J_PER_KWH
from te_chain.grid.limits import violations
from te_chain.grid.linear import Complexes, Floats, total
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.nodal.blocks import Blocks
from te_chain.markets.nodal.interior import Pace, Problem, Search
from te_chain.markets.nodal.models import AnyModel
from te_chain.markets.nodal.prices import Multipliers

# The first pace solves nearly every market. The others are for those far from linear.
PACES = (Pace(0.2, 1e-4, True, 0.0, 70), Pace(1.0, 0.2, False, 0.5, 150), Pace(30.0, 0.5, False, -0.5, 300))
# Breaking a limit or the balance is priced this far above the dearest order, so that the search always has
# somewhere to go. A solution that does so is no dispatch.
_LIMIT_PENALTY = 1e6
_BALANCE_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Dispatch:
    net_j: list[int]  # for each block
    multipliers: Multipliers
    margins_nano: Floats  # how far each block's price is from its bus's


class Dispatcher:
    """The problem's last two blocks are the root's shortfall and surplus."""

    def __init__(self, model: AnyModel, blocks: Blocks, background_kva: Complexes, period_s: int) -> None:
        self._model, self._blocks = model, blocks
        self._voltages: Any = model.start  # of the last solution
        network = model.flow.network
        self._price_unit = blocks.typical_price_nano
        j_per_pu = 1000 * period_s * network.base_kva
        fixed_pu = blocks.fixed_j / j_per_pu + background_kva / network.base_kva
        self._fixed_kva = fixed_pu * network.base_kva
        unit_pu, carried = self._unit_pu(fixed_pu, (blocks.bought_j + blocks.sold_j) / j_per_pu)
        self._unit_j = unit_pu * j_per_pu
        cost = blocks.price_nano / self._price_unit
        low, high = -blocks.bought_j / self._unit_j, blocks.sold_j / self._unit_j
        price, start = _merit_order(cost, low * carried, high * carried, -fixed_pu.real.sum() / unit_pu)
        dearest = np.abs(cost).max(initial=1.0)
        self._problem = Problem(
            unit_pu,
            model.as_balances(fixed_pu) / unit_pu,
            model.real_place[np.append(blocks.bus, [network.root] * 2)],
            np.append(cost, [_BALANCE_PENALTY * dearest, -_BALANCE_PENALTY * dearest]),
            np.append(low, [0, -1e3]),
            np.append(high, [1e3, 0]),
            np.append(start, [0, 0]),
            price,
            _LIMIT_PENALTY * dearest,
        )

    def candidates(self, pace: Pace) -> Iterator[Dispatch]:
        """The solution in whole joules, first with slivers of orders swept away, then with them kept."""
        search = Search(self._model, self._problem, pace)
        if not search.run():
            return
        self._voltages = search.voltages
        blocks, sizes = self._blocks, search.sizes[:-2]
        above, below = (search.gaps[side][:-2] / sizes for side in (search.lower, search.upper))
        margins_nano = np.abs(blocks.price_nano - search.prices[self._problem.place[:-2]] * self._price_unit)
        for sliver in (1e-5, 0.0):
            at_low = (above < np.maximum(search.duals[search.lower][:-2], sliver)) & (above < below)
            at_high = (below < np.maximum(search.duals[search.upper][:-2], sliver)) & (below <= above)
            net_j = np.clip(np.rint(search.x[:-2] * self._unit_j), -blocks.bought_j, blocks.sold_j)
            net_j = np.where(at_low, -blocks.bought_j, np.where(at_high, blocks.sold_j, net_j))
            yield Dispatch([int(own_j) for own_j in net_j.tolist()], self._multipliers(search), margins_nano)

    def instability(self) -> str | None:
        """Where the last solution lies past the point of collapse, which no power flow can confirm."""
        return self._model.instability(self._voltages)

    def obstacle(self) -> str | None:
        """What the dispatch nearest to the limits still breaks. None if it breaks nothing."""
        cost = np.append(np.zeros(len(self._blocks.bus)), [10.0, -10.0])
        problem = replace(self._problem, cost=cost, start_price=0.0, penalty=1.0)
        for pace in PACES:
            search = Search(self._model, problem, pace)
            if search.run():
                break
        else:
            return self._collapse()
        found = violations(self._model.state(search.voltages))
        broken = [str(violation) for violation in found]
        if len(broken) > 4:
            broken[3:] = [f"{len(broken) - 3} more limits are broken"]
        if any(violation.kind == "line-limit" for violation in found):
            broken[-1] += " (to accept an overload, see ratings_kva and raise_overloaded_ratings)"
        short_kwh = search.x[-2:].sum() * self._unit_j / J_PER_KWH
        if abs(short_kwh) * J_PER_KWH > max(1.0, 1e-9 * self._unit_j):
            network = self._model.flow.network
            cause, side = (
                ("the offers fall {:,.6g} kWh short of the fixed load and the losses", "sell")
                if short_kwh > 0
                else ("{:,.6g} kWh of fixed generation has no buyer", "buy")
            )
            advice = f" (the grid trades through a {side} order at bus {network.buses[network.root].name})"
            broken.insert(0, cause.format(abs(short_kwh)) + advice)
        return "at best, " + "; ".join(broken) if broken else None

    def _collapse(self) -> str | None:
        """How much of the fixed load the network carries by itself, if not all."""
        carried, share = 0.0, 1.0
        for halving in range(1, 11):
            with suppress(PowerFlowError):
                self._model.flow.solve(share * self._fixed_kva)
                carried = share
            if carried == 1:
                return None
            share = carried + 0.5**halving
        return (
            f"the voltage collapses, since with no trade the network carries {carried:.0%} of its fixed load"
        )

    def _unit_pu(self, fixed_pu: Complexes, widths_pu: Floats) -> tuple[float, Floats]:
        """The size of the flows, and the share of each block that the network might carry."""
        flow, grid, bus = self._model.flow, self._model.grid, self._blocks.bus
        remote = bus != flow.network.root
        offered_pu = total(bus[remote], widths_pu[remote], grid.bus_count)
        carried = 1 / max(1.0, self._model.response_pu(offered_pu) / 0.3)
        unit_pu = np.abs(fixed_pu).sum() + carried * offered_pu.sum()
        if not unit_pu:
            unit_pu = widths_pu.min() if len(widths_pu) else 1 / flow.network.base_kva
        return float(unit_pu + self._model.idle_pu), np.where(remote, carried, 1.0)

    def _multipliers(self, search: Search) -> Multipliers:
        model, count = self._model, len(self._model.free_buses)
        base_kva, unit_pu = model.flow.network.base_kva, self._problem.unit_pu
        slack = search.gaps[search.slack]
        values = np.where((slack < 1e-6) & (search.multipliers > slack), search.multipliers, 0.0)
        values *= self._price_unit * unit_pu
        lines, voltages = (
            values[2 * count :] * model.line_slopes_pu(),
            values[:count] - values[count : 2 * count],
        )
        return Multipliers(
            float(search.prices[-1]) * self._price_unit,
            _published(model.ends.tolist(), lines),
            _published(model.free_buses.tolist(), voltages * base_kva),
        )


def _published(keys: list[int], values_nano: Floats) -> dict[int, int]:
    rounded = np.rint(values_nano)
    return {keys[index]: int(rounded[index]) for index in np.flatnonzero(rounded)}


def _merit_order(cost: Floats, low: Floats, high: Floats, demand: float) -> tuple[float, Floats]:
    """The price and the injections on a network with no losses and no limits."""
    if not len(cost):
        return 0.0, low
    order = np.argsort(cost, kind="stable")
    widths = (high - low)[order]
    supplied = low.sum() + np.cumsum(widths)
    injections = low.copy()
    injections[order] += np.clip(demand - (supplied - widths), 0, widths)
    return float(cost[order[min(int(np.searchsorted(supplied, demand)), len(cost) - 1)]]), injections
