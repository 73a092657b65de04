"""Piecewise linear curves, with which a prosumer plans exactly and needs no solver."""

from dataclasses import dataclass

import numpy as np

from te_chain.grid.linear import Floats

# A jump is drawn as a ramp this wide, in currency per kWh, so that every curve is a function.
JUMP_WIDTH = 1e-8


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity against rising prices, constant beyond its ends."""

    prices: Floats
    values: Floats

    @classmethod
    def jump(cls, price: float, below: float, above: float) -> "Curve":
        return cls(np.array([price, price + JUMP_WIDTH]), np.array([below, above], dtype=float))

    def at(self, price: float) -> float:
        return float(np.interp(price, self.prices, self.values))

    def __add__(self, other: "Curve") -> "Curve":
        prices = np.concatenate([self.prices, other.prices])
        prices.sort()
        mine, theirs = (np.interp(prices, curve.prices, curve.values) for curve in (self, other))
        return Curve(prices, mine + theirs)

    def scaled(self, factor: float, offset: float = 0.0) -> "Curve":
        return Curve(self.prices, self.values * factor + offset)

    def repriced(self, factor: float, offset: float) -> "Curve":
        """Returns the same quantities, each at its price times a positive factor plus an offset."""
        return Curve(self.prices * factor + offset, self.values)

    def clipped(self, low: float, high: float) -> "Curve":
        """Returns this rising curve held within bounds."""
        first = int(self.values.searchsorted(low, "right"))
        last = int(self.values.searchsorted(high, "left"))
        start, end = self._crossing(first, low), self._crossing(last, high)
        prices = np.concatenate([[start], self.prices[first:last], [max(start, end)]])
        values = np.concatenate([self.values[:1], self.values[first:last], self.values[-1:]])
        return Curve(prices, np.minimum(np.maximum(values, low), high))

    def _crossing(self, knot: int, value: float) -> float:
        """Returns the price at which the curve has a value, which lies just before the given knot."""
        near = slice(max(knot - 1, 0), knot + 1)
        return float(np.interp(value, self.values[near], self.prices[near]))
