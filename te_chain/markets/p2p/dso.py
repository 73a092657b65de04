"""The DSO's side of the negotiation: it runs the power flow and announces its charges."""

import math

import numpy as np

from te_chain.core.units import NANO
from te_chain.grid.constraints import Limit
from te_chain.grid.linear import Floats
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.p2p.routing import Tolls
from te_chain.markets.p2p.tariff import Tariff

# The slope of a congestion charge is a1 + a2 exp(a3 i) in iteration i, up to a ceiling, in scaled units.
SLOPE_START, SLOPE_FACTOR, SLOPE_GROWTH, SLOPE_CEILING = 0.5, 0.5, 0.3, 1000.0
_ORDINARY_PRICE = 10  # scaled
_MOST_HALVINGS = 10
_SLOWER, _FASTER = 0.5, 1.1
_NEGLIGIBLE_CHARGE = 1e-4  # below this, in scaled units, a charge is the solver's noise


def scarcity(prices: Floats) -> Floats:
    """How much faster these scaled prices may move. Where load is shed they have far to go."""
    return np.maximum(np.abs(prices) / _ORDINARY_PRICE, 1.0)


class Dso:
    """Tolls are in units of `price_unit` and `unit_kw`."""

    def __init__(self, tariff: Tariff, price_unit: float, unit_kw: float, wholesale_price: float) -> None:
        self._tariff, self._price_unit, self._unit_kw = tariff, price_unit, unit_kw
        self._wholesale_price = wholesale_price
        self._export_kw = np.zeros(tariff.tree.size)
        self.state = tariff.solve(self._export_kw)
        self._limits: list[Limit] = []  # those that have been overrun, which alone can carry a charge
        self._weights = np.zeros((0, tariff.tree.size))
        self.charge: Floats = np.zeros(0)
        self._bound, self._pace, self._last_move = np.zeros((3, 0))
        self._has_collapsed = False
        self.survey(self._export_kw)

    def survey(self, export_kw: Floats, *, damped: bool = False) -> float:
        """Linearises the network at these exports. Returns the largest change in a line's loss, scaled."""
        tree, before = self._tariff.tree, self.state
        for _ in range(_MOST_HALVINGS):
            try:
                self.state = self._tariff.solve(export_kw, before)
                break
            except PowerFlowError:  # early requests can be more than the network could ever carry
                export_kw, self._has_collapsed = (export_kw + self._export_kw) / 2, True
        else:
            export_kw = self._export_kw
        self._export_kw = export_kw
        traded_kw = export_kw @ tree.paths
        rooms_kw = tree.room_kw(self.state, self._limits)
        if added := list(rooms_kw)[len(self._limits) :]:
            self._limits += added
            self._weights = np.vstack([self._weights, *map(tree.weights, added)])
            self.charge = np.append(self.charge, np.zeros(len(added)))
        self._move_bounds(
            (self._weights @ traded_kw + list(rooms_kw.values())) / self._unit_kw,
            damped or self._has_collapsed,
        )
        loss_price = self._tariff.parameters.loss_price_nano / NANO / self._price_unit
        per_kw = loss_price * tree.loss_per_kw(self.state)
        self._slope = per_kw * self._unit_kw
        self._level = per_kw * (tree.flows_kw(self.state) - traded_kw)
        self._level[tree.network.root] = -self._wholesale_price / self._price_unit
        change_kw = (self.state.end_kva - before.end_kva).real.reshape(2, -1).sum(axis=0)
        return float(np.abs(change_kw).max(initial=0)) / self._unit_kw

    def _move_bounds(self, wanted: Floats, damped: bool) -> None:
        """A voltage is far from linear in heavy flows, so its bound can swing. Each turn slows it."""
        added = wanted[len(self._bound) :]
        move = wanted - np.append(self._bound, added)
        self._pace = np.append(self._pace, np.ones(len(added)))
        if damped:
            turned = move * np.append(self._last_move, 0 * added) < 0
            self._pace = np.minimum(self._pace * np.where(turned, _SLOWER, _FASTER), 1)
        self._bound, self._last_move = wanted - (1 - self._pace) * move, move

    def tolls(self, iteration: int) -> Tolls:
        growth = math.exp(min(SLOPE_GROWTH * iteration, 50))
        steepness = min(SLOPE_START + SLOPE_FACTOR * growth, SLOPE_CEILING)
        steepness *= float(scarcity(self.charge).max(initial=1))
        return Tolls(self._level, self._slope, self._weights, self._bound, self.charge, steepness)

    def limits_nano(self) -> dict[Limit, int]:
        return {
            limit: round(charge * self._price_unit * NANO)
            for limit, charge in zip(self._limits, self.charge.tolist(), strict=True)
            if charge > _NEGLIGIBLE_CHARGE
        }
