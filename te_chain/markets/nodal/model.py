"""The AC constraints of the auction, with their first and second derivatives in polar voltages."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from te_chain.grid.linear import Complexes, Floats, Indices, Pattern, total
from te_chain.grid.powerflow import PowerFlow, State
from te_chain.grid.sensitivity import Sensitivity
from te_chain.markets.nodal.elimination import BusPattern

# A line's limit is hypot(loading, this) <= hypot(1, this): smooth with no flow, and near linear with much.
ROUNDING = 0.3
RIM = float(np.hypot(1, ROUNDING))
_UNSTABLE_DEG = 20  # along one line; a few degrees are usual

# An end depends on (angle difference, near magnitude, far magnitude). These spread that over four unknowns.
_SPREAD = np.array([0, 0, 1, 2])
_SIGNS = np.array([1.0, -1.0, 1.0, 1.0])
_SPREAD_PAIRS = (3 * _SPREAD[:, None] + _SPREAD).ravel()
_SIGN_PAIRS = np.outer(_SIGNS, _SIGNS).reshape(16, 1)


class Point(NamedTuple):
    """The constraints at one set of voltages."""

    vm: Floats
    balances: Floats  # what the network takes from each bus
    limits: Floats  # upper voltages, lower voltages, then limited ends; at most zero when met
    jacobian: Floats  # of the balances
    line_jacobian: Floats  # of the limited ends, four rows
    mutual: Complexes  # the part of each end's power that depends on the far voltage
    loading: Complexes  # each limited end's power or current over its limit
    loading_slopes: Complexes


class Model:
    """The unknowns and balances are the power flow's, and the slack bus's real balance comes last."""

    def __init__(self, flow: PowerFlow) -> None:
        self.flow = flow
        self.grid = grid = flow.admittance
        self.size = size = flow.size
        self.real_place = np.where(flow.angle_place < 0, size, flow.angle_place)
        self.free_buses = flow.magnitude_buses
        self.ends = np.flatnonzero(np.isfinite(grid.limit_kva))
        self.limit_count = 2 * len(self.free_buses) + len(self.ends)
        self._vm_min, self._vm_max = grid.vm_min_pu[self.free_buses], grid.vm_max_pu[self.free_buses]
        self._line_near, self._line_far = grid.near[self.ends], grid.far[self.ends]
        self._is_power = (~grid.limit_is_current[self.ends]).astype(float)
        self._per_limit = flow.network.base_kva / np.maximum(grid.limit_kva[self.ends], 1e-9)
        self._line_self = grid.y_self[self.ends].conj()
        self.twin_limits = slice(2 * len(self.free_buses), None)  # lines in series can bind together
        self.twin_tolerance = 0.0  # they differ by rounding alone
        self.start = grid.flat_voltage_pu
        self.flat_prices = self.as_balances(np.ones(grid.bus_count, complex))  # with no losses or limits
        self.noise_pu = self.as_balances(grid.noise_pu.astype(complex) * (1 + 1j))
        self.idle_pu = float(np.abs(grid.injection_pu(self.start).real).sum())  # lost with no load

        angle, magnitude = flow.angle_place, flow.magnitude_place
        places = flow.end_places
        self._hessian_rows = np.concatenate([np.repeat(places, 4, axis=0).ravel(), magnitude])
        self._hessian_columns = np.concatenate([np.tile(places, (4, 1)).ravel(), magnitude])
        self._rows = np.concatenate(
            [row[grid.rows] for row in (self.real_place, magnitude) for _ in range(2)]
        )
        self._columns = np.tile(np.concatenate([angle[grid.columns], magnitude[grid.columns]]), 2)
        self._line_columns = places[:, self.ends].ravel()
        self._line_rows = np.tile(np.arange(len(self.ends)), 4)

        # The Newton system: the unknowns, then a row for each balance, then one for each limited end.
        self.system_size = 2 * size + 1 + len(self.ends)
        below = np.concatenate(
            [np.where(self._rows < 0, -1, self._rows + size), self._line_rows + 2 * size + 1]
        )
        beside = np.concatenate([self._columns, self._line_columns])
        diagonal = np.arange(self.system_size)
        rows = np.concatenate([self._hessian_rows, below, beside, diagonal])
        columns = np.concatenate([self._hessian_columns, beside, below, diagonal])
        self.pattern = BusPattern(rows, columns, self.system_size, flow)

    def as_balances(self, by_bus: Complexes) -> Floats:
        return np.append(self.flow.reduce(by_bus), by_bus[self.flow.network.root].real)

    def as_buses(self, by_balance: Floats) -> Complexes:
        reactive = np.zeros(self.grid.bus_count)
        reactive[self.free_buses] = by_balance[self.size - len(self.free_buses) : self.size]
        return by_balance[self.real_place] + 1j * reactive

    def voltage_change_pu(self, step: Floats) -> float:
        """Returns the most that a step of the unknowns moves any voltage."""
        return float(np.abs(step).max(initial=0))

    def response_pu(self, injection_pu: Floats) -> float:
        """Returns the most that these injections would move any voltage, to first order."""
        flow = self.flow
        return self.voltage_change_pu(flow.flat_factors.solve(flow.reduce(injection_pu.astype(complex))))

    def advanced(self, voltage_pu: Complexes, step: Floats) -> Complexes:
        """Returns the voltages after a step of the unknowns."""
        flow, vm, va = self.flow, np.abs(voltage_pu), np.angle(voltage_pu)
        va[flow.angle_buses] += step[: len(flow.angle_buses)]
        vm[flow.magnitude_buses] += step[len(flow.angle_buses) :]
        return np.asarray(np.maximum(vm, 0.05) * np.exp(1j * va))

    def state(self, voltage_pu: Complexes) -> State:
        """Returns the state of the network at the search's voltages."""
        return State(self.grid, voltage_pu)

    def instability(self, voltage_pu: Complexes) -> str | None:
        """Says where these voltages lie past the point of collapse, if anywhere."""
        grid, voltage_pu = self.grid, voltage_pu / self.start
        turns_deg = np.abs(np.angle(voltage_pu[grid.near] / voltage_pu[grid.far], deg=True))
        if turns_deg.max(initial=0) < _UNSTABLE_DEG:
            return None
        name = grid.network.branches[int(turns_deg.argmax()) % grid.branch_count].name
        return f"the orders would turn the voltage by {turns_deg.max():.0f} degrees along line {name}"

    def at(self, voltage_pu: Complexes) -> Point:
        grid = self.grid
        vm = np.abs(voltage_pu)
        mutual = voltage_pu[grid.near] * (grid.y_mutual * voltage_pu[grid.far]).conj()
        summed, own = grid.at_buses(mutual), vm * grid.y_diagonal.conj()
        slopes = np.concatenate([-1j * mutual, 1j * summed, mutual / vm[grid.far], summed / vm + 2 * own])
        free = vm[self.free_buses]
        limits = [free - self._vm_max, self._vm_min - free]
        loading, loading_slopes, line_jacobian = mutual[:0], mutual[:0], vm[:0]
        if len(self.ends):
            near = vm[self._line_near]
            factor = self._per_limit * near ** (self._is_power - 1)
            across, beside = factor * mutual[self.ends], factor * near**2 * self._line_self
            loading = across + beside
            by_near = (self._is_power * loading + beside) / near
            loading_slopes = np.array([1j * across, by_near, across / vm[self._line_far]])
            size = np.hypot(np.abs(loading), ROUNDING)
            limits.append(size - RIM)
            line_jacobian = (loading.conj() / size * loading_slopes).real[_SPREAD] * _SIGNS[:, None]
        return Point(
            vm,
            self.as_balances(summed + vm * own),
            np.concatenate(limits),
            np.concatenate([slopes.real, slopes.imag]),
            line_jacobian.ravel(),
            mutual,
            loading,
            loading_slopes,
        )

    def gradient(self, point: Point, prices: Floats, multipliers: Floats) -> Floats:
        """Of the Lagrangian, by the unknowns."""
        count = len(self.free_buses)
        by_balances = point.jacobian * np.append(prices, 0.0)[self._rows]
        gradient = total(self._columns + 1, by_balances, self.size + 1)[1:]
        gradient[self.size - count :] += multipliers[:count] - multipliers[count : 2 * count]
        if len(self.ends):
            by_lines = point.line_jacobian * multipliers[2 * count :][self._line_rows]
            gradient += total(self._line_columns + 1, by_lines, self.size + 1)[1:]
        return gradient

    def hessian(self, point: Point, prices: Floats, multipliers: Floats) -> Floats:
        """The entries of the Lagrangian's second derivatives."""
        grid = self.grid
        weights = self.as_buses(prices).conj()
        local = _curvature(weights[grid.near] * point.mutual, 1 / point.vm[grid.near], 1 / point.vm[grid.far])
        if len(self.ends):
            slopes, near = point.loading_slopes, point.vm[self._line_near]
            size = np.hypot(np.abs(point.loading), ROUNDING)
            direction = point.loading.conj() / size
            line = _curvature(
                -1j * direction * slopes[0], self._is_power / near, 1 / point.vm[self._line_far]
            )
            line[4] += 2 * self._is_power * self._per_limit * (direction * self._line_self).real
            along = (direction * slopes).real
            line += ((slopes[:, None] * slopes.conj()).real - along[:, None] * along).reshape(9, -1) / size
            local[:, self.ends] += multipliers[2 * len(self.free_buses) :] * line
        diagonal = 2 * (weights * grid.y_diagonal.conj()).real
        return np.concatenate([(local[_SPREAD_PAIRS] * _SIGN_PAIRS).ravel(), diagonal])

    def reduced_hessian(
        self, sensitivity: Sensitivity, prices: Complexes, limits: Floats, buses: Indices, shifts: Floats
    ) -> Floats:
        """Returns the Lagrangian's second derivatives along each column of shifts of these buses' power."""
        injections = np.zeros((self.size, shifts.shape[1]))
        injections[self.real_place[buses]] = shifts
        steps = sensitivity.factors.solve(injections)
        entries = self.hessian(self.at(sensitivity.state.voltage_pu), self.as_balances(prices), limits)
        return np.asarray(steps.T @ np.asarray(self.hessian_matrix(entries) @ steps))

    def hessian_matrix(self, entries: Floats) -> "csc_array[np.float64]":
        return Pattern(self._hessian_rows, self._hessian_columns, self.size).matrix(entries)

    def curvature(self, entries: Floats, step: Floats) -> float:
        """The Hessian's quadratic form."""
        padded = np.append(step, 0.0)
        return float(entries @ (padded[self._hessian_rows] * padded[self._hessian_columns]))

    def line_slopes_pu(self) -> Floats:
        """How fast each end's constraint rises with its loading in per unit, at the limit."""
        slopes: Floats = self._per_limit / RIM
        return slopes


def _curvature(term: Complexes, per_near: Floats, per_far: Floats) -> Floats:
    """The 3 x 3 second derivatives of the real part of a term in exp(j angle) * near * far."""
    real, turned = term.real, -term.imag
    by_near, by_far, both, zero = turned * per_near, turned * per_far, real * per_near * per_far, 0 * real
    return np.array([-real, by_near, by_far, by_near, zero, both, by_far, both, zero])
