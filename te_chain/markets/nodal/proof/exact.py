"""Solves a period's voltages and marginal costs to more digits than floats hold.

It is iterative refinement: the residuals are the contract's own integers, and the corrections come from the
power flow's Jacobian in floats. Each pass gains about ten digits.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from te_chain.grid.linear import Floats, Solver
from te_chain.grid.powerflow import PowerFlow, PowerFlowError, State
from te_chain.markets.nodal.prices import Multipliers
from te_chain.markets.nodal.proof import fixed_point as fp
from te_chain.markets.nodal.proof.layout import Layout, setpoint

Integers: TypeAlias = NDArray[np.object_]

# Half of each of the contract's tolerances.
_POWER_TOLERANCE = 2**39
_GRADIENT_TOLERANCE = 2**15
_SETPOINT_TOLERANCE = 8
_PASSES = 20
_CONJUGATE = np.array([[1], [-1]])
_TO_PRODUCT = 2 * fp.VOLTAGE_BITS - fp.PRODUCT_BITS
_TO_POWER = fp.PRODUCT_BITS + fp.ADMITTANCE_BITS - fp.POWER_BITS
_TO_COST = fp.END_MULTIPLIER_BITS + fp.POWER_BITS - fp.COST_BITS
_TO_GRADIENT = fp.COST_BITS + fp.POWER_BITS - fp.GRADIENT_BITS


@dataclass(frozen=True, eq=False)
class Solution:
    """In the contract's formats. A complex quantity has a row of real and a row of imaginary parts."""

    voltages: Integers
    costs: Integers
    end_multipliers: dict[int, int]
    bus_multipliers: dict[int, int]


class ExactSolver:
    """Build one for a network, and solve each period with it."""

    def __init__(self, layout: Layout) -> None:
        self._flow = PowerFlow(layout.network)
        self.grid = grid = self._flow.admittance
        self._base_kva = layout.base_w / 1000
        self._rebase = layout.network.base_kva / self._base_kva
        self._own = _columns([end.own for end in layout.ends])
        self._transfer = _columns([end.transfer for end in layout.ends])
        self._shunts = _columns(layout.shunts)
        self._held = np.flatnonzero(grid.holds_voltage)
        self._setpoints = np.array([setpoint(layout.network.buses[bus]) for bus in self._held], object)
        # Digits too small to matter to a residual are left as zeros, which cost less gas.
        stiffest = max(self._at_buses((abs(self._own) + abs(self._transfer)).sum(axis=0)))
        stiffest_bits = int(stiffest).bit_length() - fp.ADMITTANCE_BITS
        self._spare_voltage_bits = max(fp.VOLTAGE_BITS - 42 - max(stiffest_bits, 0), 0)
        self._spare_cost_bits = max(fp.COST_BITS - 19 - max(stiffest_bits, 0), 0)

    def solve(self, injections: Integers, multipliers: Multipliers) -> Solution:
        """For each bus's complex injection, in the contract's format. The slack's is not used."""
        real_pu, reactive_pu = _floats(injections, fp.POWER_BITS)
        state = self._flow.solve((real_pu + 1j * reactive_pu) * self._base_kva)
        factors = self._flow.factor(state.voltage_pu)
        voltages = self._voltages(injections, state, factors)
        ends, buses = self._multipliers(multipliers, state)
        costs = self._costs(injections, voltages, multipliers.energy_nano, ends, buses, state, factors)
        return Solution(voltages, costs, ends, buses)

    def _voltages(self, injections: Integers, state: State, factors: Solver) -> Integers:
        flow, held, voltage_pu = self._flow, self._held, state.voltage_pu
        voltages = _integers(np.array([voltage_pu.real, voltage_pu.imag]), fp.VOLTAGE_BITS)
        for _ in range(_PASSES):
            # One step of Newton's method for the square root puts each held voltage on its setpoint.
            excess = self._setpoint_excess(voltages)
            voltages[:, held] -= voltages[:, held] * excess // (2 * self._setpoints)
            voltages[:, flow.magnitude_buses] = _trimmed(
                voltages[:, flow.magnitude_buses], self._spare_voltage_bits
            )
            squares, powers, _ = self._powers(voltages)
            mismatch = np.array([self._at_buses(part) for part in powers]) - injections
            mismatch += self._shunts * _CONJUGATE * squares >> _TO_POWER
            residuals = self._reduced(*mismatch)
            if _within(residuals, _POWER_TOLERANCE) and _within(
                self._setpoint_excess(voltages), _SETPOINT_TOLERANCE
            ):
                return voltages
            angles, magnitudes = self._spread(
                factors.solve(-_floats(residuals, fp.POWER_BITS) / self._rebase)
            )
            change = voltage_pu * (magnitudes / state.vm_pu + 1j * angles)
            voltages += _integers(np.array([change.real, change.imag]), fp.VOLTAGE_BITS)
        raise PowerFlowError("the power flow is too near voltage collapse to be proven")

    def _multipliers(self, multipliers: Multipliers, state: State) -> tuple[dict[int, int], dict[int, int]]:
        """From shadow prices to the contract's multipliers on ends and on buses."""
        grid, ends = self.grid, {}
        for end, price_nano in multipliers.lines_nano.items():
            power_pu = max(abs(state.end_kva[end]) / self._base_kva, 2.0**-fp.LIMIT_BITS)
            divisor = power_pu * (state.vm_pu[grid.near[end]] if grid.limit_is_current[end] else 1)
            ends[end] = fp.fixed(price_nano / divisor, fp.END_MULTIPLIER_BITS)
        return ends, {
            bus: fp.fixed(price_nano * state.vm_pu[bus] / self._base_kva, fp.GRADIENT_BITS)
            for bus, price_nano in multipliers.voltages_nano.items()
        }

    def _costs(
        self,
        injections: Integers,
        voltages: Integers,
        energy_nano: float,
        ends: dict[int, int],
        buses: dict[int, int],
        state: State,
        factors: Solver,
    ) -> Integers:
        grid = self.grid
        _, powers, transfers = self._powers(voltages)
        added, of_limits = np.zeros(powers.shape, object), np.zeros(grid.bus_count, object)
        for end, multiplier in ends.items():
            added[:, end] = multiplier * powers[:, end] >> _TO_COST
            worth = (added[:, end] * powers[:, end]).sum() >> _TO_GRADIENT
            of_limits[grid.near[end]] += worth if grid.limit_is_current[end] else 2 * worth
        for bus, multiplier in buses.items():
            of_limits[bus] += multiplier

        costs = np.zeros((2, grid.bus_count), object)
        costs[0] = fp.fixed(energy_nano, fp.COST_BITS)
        for _ in range(_PASSES):
            terms = _conj_times(costs[:, grid.near] + added, transfers) >> _TO_GRADIENT
            by_magnitude, by_angle = map(self._at_buses, terms - np.roll(terms, grid.branch_count, axis=1))
            by_magnitude += of_limits + ((costs * injections).sum(axis=0) >> (_TO_GRADIENT - 1))
            residuals = self._reduced(by_angle, by_magnitude)
            if _within(residuals, _GRADIENT_TOLERANCE):
                return costs
            gradient = _floats(residuals, fp.GRADIENT_BITS) / self._rebase
            gradient[len(self._flow.angle_buses) :] /= state.vm_pu[self._flow.magnitude_buses]
            costs += _integers(self._spread(factors.solve(-gradient, "T")), fp.COST_BITS)
            costs = _trimmed(costs, self._spare_cost_bits)
        raise PowerFlowError("the prices are too near voltage collapse to be proven")

    def _powers(self, voltages: Integers) -> tuple[Integers, Integers, Integers]:
        """Each bus's squared voltage, the power into each end, and what the far voltage takes off that."""
        grid = self.grid
        squares = (voltages * voltages).sum(axis=0) >> _TO_PRODUCT
        products = _conj_times(voltages[:, grid.far], voltages[:, grid.near]) >> _TO_PRODUCT
        transfers = _conj_times(self._transfer, products) >> _TO_POWER
        own = self._own * _CONJUGATE * squares[grid.near] >> _TO_POWER
        return squares, own - transfers, transfers

    def _setpoint_excess(self, voltages: Integers) -> Integers:
        squares = (voltages[:, self._held] ** 2).sum(axis=0) >> (2 * fp.VOLTAGE_BITS - fp.POWER_BITS)
        excess: Integers = squares - self._setpoints
        return excess

    def _at_buses(self, by_end: Integers) -> Integers:
        sums = np.zeros(self.grid.bus_count, object)
        np.add.at(sums, self.grid.near, by_end)
        return sums

    def _reduced(self, first: Integers, second: Integers) -> Integers:
        """In the order of the power flow's unknowns."""
        return np.concatenate([first[self._flow.angle_buses], second[self._flow.magnitude_buses]])

    def _spread(self, reduced: Floats) -> Floats:
        """Back from the power flow's unknowns to two rows by bus."""
        places = [self._flow.angle_place, self._flow.magnitude_place]
        return np.take(np.append(reduced, 0.0), places)


def _columns(pairs: list[fp.Pair]) -> Integers:
    return np.array(pairs, object).reshape(-1, 2).T


def _conj_times(left: Integers, right: Integers) -> Integers:
    return np.array([left[0] * right[0] + left[1] * right[1], left[0] * right[1] - left[1] * right[0]])


def _floats(values: Integers, bits: int) -> Floats:
    scaled: Floats = np.ldexp(values.astype(float), -bits)
    return scaled


def _integers(values: Floats, bits: int) -> Integers:
    return np.array([*map(int, np.ldexp(values, bits).ravel().tolist())], object).reshape(values.shape)


def _trimmed(values: Integers, bits: int) -> Integers:
    """Rounded so that the lowest `bits` are zero."""
    rounded: Integers = (values + (1 << bits >> 1)) >> bits << bits
    return rounded


def _within(values: Integers, tolerance: int) -> bool:
    return bool(abs(values).max(initial=0) <= tolerance)
