"""How a state responds to one more kW or kvar injected at each bus, with the slack bus taking the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from te_chain.grid.admittance import Admittance
from te_chain.grid.linear import Complexes, Floats, Indices, total
from te_chain.grid.powerflow import PowerFlow, State


class Gradient(NamedTuple):
    """Derivatives for one kW and for one kvar. The last axis is the bus of the injection."""

    by_p: Floats
    by_q: Floats


def end_derivatives(grid: Admittance, voltage_pu: Complexes, ends: Indices) -> Complexes:
    """The power into these ends by (near angle, far angle, near magnitude, far magnitude), in per unit."""
    near, far = voltage_pu[grid.near[ends]], voltage_pu[grid.far[ends]]
    mutual = near * (grid.y_mutual[ends] * far).conj()
    by_near = mutual / abs(near) + 2 * abs(near) * grid.y_self[ends].conj()
    return np.array([1j * mutual, -1j * mutual, by_near, mutual / abs(far)])


def loading_weights(state: State, ends: Sequence[int] | Indices) -> tuple[Complexes, Floats]:
    """How `limits.loading_kva` moves: by Re(weight * power into the end), and by the near magnitude."""
    chosen, grid = np.asarray(ends, np.intp), state.admittance
    power, is_current = state.end_kva[chosen], grid.limit_is_current[chosen]
    divisor = np.where(is_current, state.vm_pu[grid.near[chosen]], 1.0)
    return np.exp(-1j * np.angle(power)) / divisor, is_current * -abs(power) / divisor**2


class Sensitivity:
    """Exact first derivatives at one state. Each quantity costs one solve with the Jacobian's factors."""

    def __init__(self, flow: PowerFlow, state: State) -> None:
        self.flow = flow
        self.state = state
        self._grid = flow.admittance
        self.factors = flow.factor(state.voltage_pu)

    def of(self, by_angle: Floats, by_magnitude: Floats) -> Gradient:
        """For any function of the voltages, given its derivatives by them. The last axis is the bus."""
        flow = self.flow
        reduced = np.concatenate(
            [by_angle[..., flow.angle_buses], by_magnitude[..., flow.magnitude_buses]], -1
        )
        solved = self.factors.solve(reduced.T, "T").T if reduced.size else reduced
        padded = np.concatenate([solved / flow.network.base_kva, np.zeros((*solved.shape[:-1], 1))], -1)
        return Gradient(padded[..., flow.angle_place], padded[..., flow.magnitude_place])

    def losses(self) -> Gradient:
        """Real losses in kW."""
        grid = self._grid
        by_angle, by_magnitude = (
            total(grid.columns, part.real * grid.network.base_kva, grid.bus_count)
            for part in self.flow.derivatives(self.state.voltage_pu)
        )
        return self.of(by_angle, by_magnitude)

    def magnitudes(self, buses: Sequence[int] | Indices) -> Gradient:
        """Voltage magnitudes in per unit, a row for each of these buses."""
        rows = np.zeros((len(buses), self._grid.bus_count))
        rows[np.arange(len(buses)), np.asarray(buses, np.intp)] = 1
        return self.of(np.zeros_like(rows), rows)

    def weighted_magnitude(self, buses: Sequence[int] | Indices, weights: Floats) -> Gradient:
        """The weighted sum of `magnitudes`, for the cost of one."""
        count = self._grid.bus_count
        return self.of(np.zeros(count), total(np.asarray(buses, np.intp), weights, count))

    def real_flows(self, ends: Sequence[int] | Indices) -> Gradient:
        """The kW into each of these ends. A branch's index is also that of its `from` end."""
        return self.of_ends(np.asarray(ends, np.intp), np.ones(len(ends), complex), np.zeros(len(ends)))

    def reactive_flows(self, ends: Sequence[int] | Indices) -> Gradient:
        """The kvar into each of these ends."""
        return self.of_ends(np.asarray(ends, np.intp), np.full(len(ends), -1j), np.zeros(len(ends)))

    def loadings(self, ends: Sequence[int] | Indices) -> Gradient:
        """What each end's limit bounds, in kVA: see `limits.loading_kva`."""
        return self.of_ends(np.asarray(ends, np.intp), *loading_weights(self.state, ends))

    def weighted_loading(self, ends: Sequence[int] | Indices, weights: Floats) -> Gradient:
        """The weighted sum of `loadings`, for the cost of one."""
        by_power, by_near_magnitude = loading_weights(self.state, ends)
        chosen = np.asarray(ends, np.intp)
        summed = self.of_ends(chosen, weights * by_power, weights * by_near_magnitude, np.zeros_like(chosen))
        return Gradient(summed.by_p[0], summed.by_q[0])

    def of_ends(
        self, ends: Indices, weights: Complexes, by_near_magnitude: Floats, rows: Indices | None = None
    ) -> Gradient:
        """For Re(weight * kVA into the end) + by_near_magnitude * voltage. Ends with one row add up."""
        grid, rows = self._grid, np.arange(len(ends)) if rows is None else rows
        parts = (weights * end_derivatives(grid, self.state.voltage_pu, ends)).real * grid.network.base_kva
        parts[2] += by_near_magnitude
        by_angle, by_magnitude = np.zeros((2, rows.max(initial=-1) + 1, grid.bus_count))
        places = (np.tile(rows, 2), np.concatenate([grid.near[ends], grid.far[ends]]))
        np.add.at(by_angle, places, parts[:2].ravel())
        np.add.at(by_magnitude, places, parts[2:].ravel())
        return self.of(by_angle, by_magnitude)
