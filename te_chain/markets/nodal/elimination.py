"""Factors a balanced network's Newton system bus by bus, from the ends of the feeder towards the slack.

A general ordering must allow for any row being the pivot, which more than doubles the factors. Here each
unknown has a natural pivot at its own bus: a voltage has its balance, and a price has its voltage's gradient.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from te_chain.grid.linear import Factors, Floats, Indices, Pattern
from te_chain.grid.powerflow import PowerFlow

# Another row takes the natural pivot's place only if it is this many times as large.
_PIVOT_RATIO = 100


class BusPattern:
    """As `Pattern`, for the power flow's unknowns, their balances, the slack's, and the limited ends."""

    def __init__(self, rows: Indices, columns: Indices, size: int, flow: PowerFlow) -> None:
        count, buses = flow.size, _bus_order(flow)
        unknowns = np.stack([flow.angle_place[buses], flow.magnitude_place[buses]], axis=1)
        balances = np.where(unknowns < 0, -1, unknowns + count)
        by_bus = (np.hstack(pair).ravel() for pair in ((unknowns, balances), (balances, unknowns)))
        ends = np.arange(2 * count + 1, size)
        column_order, self.row_order = (np.concatenate([ends, at[at >= 0], [2 * count]]) for at in by_bus)
        self.column_places = np.argsort(column_order)
        self.swaps = count  # of two rows, to put their order in that of the columns
        self._pattern = Pattern(
            np.append(np.argsort(self.row_order), -1)[rows], np.append(self.column_places, -1)[columns], size
        )

    def refactor(self, values: Floats) -> "BusFactors":
        """Raises `numpy.linalg.LinAlgError` if the matrix is singular."""
        try:
            factors = splu(self._pattern.matrix(values), "NATURAL", 1 / _PIVOT_RATIO, relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return BusFactors(Factors(factors, np.arange(len(self.row_order))), self)


class BusFactors:
    """As `Factors`, in the system's own order."""

    def __init__(self, factors: Factors, pattern: BusPattern) -> None:
        self._factors, self._pattern = factors, pattern

    def solve(self, right: Floats) -> Floats:
        return self._factors.solve(right[self._pattern.row_order])[self._pattern.column_places]

    def has_negative_determinant(self) -> bool:
        return self._factors.has_negative_determinant() != bool(self._pattern.swaps % 2)


def _bus_order(flow: PowerFlow) -> Indices:
    """A minimum-degree order of the buses, which adds no entries on a radial feeder."""
    grid = flow.admittance
    weights = np.append(-np.ones(len(grid.near)), np.bincount(grid.near, minlength=grid.bus_count) + 1.0)
    graph = csc_array((weights, (grid.rows, grid.columns)), shape=(grid.bus_count,) * 2)
    return np.argsort(splu(graph, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1).perm_c)
