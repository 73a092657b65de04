"""The network as a cycle sees it: an exact AC state, and its linearisation in the orders' power.

A cycle's program has these rows: the slack bus's balance in kW, each free voltage magnitude in per unit, each
angle but the slack bus's in radians, and each limited branch end in kVA.
"""

from functools import cached_property

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.constraints import NetworkLimits
from te_chain.grid.limits import LINE_TOLERANCE, VOLTAGE_TOLERANCE_PU, loading_kva
from te_chain.grid.linear import Floats, Indices, Solver, total
from te_chain.grid.powerflow import PowerFlow, PowerFlowError, State
from te_chain.grid.sensitivity import end_derivatives, loading_weights
from te_chain.markets.auction import Auction
from te_chain.markets.physics import background_kva
from te_chain.markets.real_time.program import Program
from te_chain.markets.real_time.traders import Parameters, Traders

# A cycle may leave the slack bus out of balance by this much, which the next cycle takes back.
BALANCE_TOLERANCE_KW = 0.002
BALANCE_TOLERANCE = 1e-3  # of the power traded
_LOSSLESS_KW = 1e-10  # for each var: below this, an effect on the losses is noise
_IDLE_KVA = 1e-4  # below this, the direction of a flow is noise


class CycleModel:
    def __init__(self, auction: Auction, parameters: Parameters, traders: Traders) -> None:
        if auction.network is None:
            raise MarketError("the real-time market needs a network")
        self.network, self.traders = auction.network, traders
        self.flow = flow = PowerFlow(auction.network)
        grid = flow.admittance
        self.limited_ends: Indices = np.flatnonzero(np.isfinite(grid.limit_kva))
        self.root_ends: Indices = np.flatnonzero(grid.near == self.network.root)
        self.first_angle = 1 + len(flow.magnitude_buses)
        self.first_line = 1 + flow.size
        self.at_root = traders.sign * ((traders.bus == self.network.root) & ~traders.is_reactive)
        # Each order's place among the power flow's balances, or -1 where a voltage source takes it up.
        places = np.where(
            traders.is_reactive, flow.magnitude_place[traders.bus], flow.angle_place[traders.bus]
        )
        distinct, self.column = np.unique(places, return_inverse=True)
        is_injected = np.arange(flow.size)[:, None] == distinct
        self.watt_injections_pu = np.asfortranarray(is_injected / (1000 * self.network.base_kva))
        # The unknowns on which the voltage and angle rows depend, and those on which each end does.
        self.voltage_places = np.append(
            flow.magnitude_place[flow.magnitude_buses], flow.angle_place[flow.angle_buses]
        )
        self.ends = np.append(self.root_ends, self.limited_ends)
        self.end_places = flow.end_places[:, self.ends]

        self._cells = 2 * traders.bus + traders.is_reactive  # among the buses' real and imaginary parts
        self._background_kva = background_kva(auction, flow, 0, retailer=False)
        try:
            state = flow.solve(self._background_kva)
        except PowerFlowError as error:
            raise MarketError(f"the network cannot carry its own load: {error}") from error
        self.background = Dispatch(self, np.zeros(len(traders.bus)), state)

        # Trades may not worsen a limit that the background already breaks, but need not mend it.
        limits, free, ends = NetworkLimits(flow), flow.magnitude_buses, self.limited_ends
        limit_rad = np.full(len(flow.angle_buses), np.radians(parameters.angle_limit_deg))
        values, limit_kva = self.background.values, limits.max_kva[ends]
        lower = np.concatenate([values[:1], limits.vm_min_pu[free], -limit_rad, limit_kva - np.inf])
        upper = np.concatenate([values[:1], limits.vm_max_pu[free], limit_rad, limit_kva])
        self.lower, self.upper = np.minimum(lower, values), np.maximum(upper, values)
        self.tolerance = np.concatenate(
            [[BALANCE_TOLERANCE_KW], np.full(flow.size, VOLTAGE_TOLERANCE_PU), limit_kva * LINE_TOLERANCE]
        )
        self.bounds, self.noise = np.array([self.lower, self.upper]), self.tolerance / 100

    def at(self, power_w: Floats, near: "Dispatch") -> "Dispatch | None":
        """The exact state at a dispatch, if the power flow has one."""
        if not power_w.any():
            return self.background
        if np.array_equal(power_w, near.power_w):
            return near
        traded_kw = total(self._cells, self.traders.sign * power_w / 1000, 2 * len(self._background_kva))
        injection_kva = self._background_kva + traded_kw.view(complex)
        try:
            return Dispatch(self, power_w, self.flow.solve_near(injection_kva, near.state, near.factors))
        except PowerFlowError:
            return None

    def branch(self, row: int) -> int:
        return int(self.limited_ends[row - self.first_line]) % len(self.network.branches)

    def describe(self, row: int) -> tuple[str, str]:
        """The rule that a row stands for, and its name in a message."""
        buses = self.network.buses
        if row == 0:
            return "losses", "the balance of real power, with its losses"
        if row < self.first_angle:
            return (
                "voltage-limit",
                f"the voltage limit at bus {buses[self.flow.magnitude_buses[row - 1]].name}",
            )
        if row < self.first_line:
            bus = buses[self.flow.angle_buses[row - self.first_angle]]
            return "angle-limit", f"the angle limit at bus {bus.name}"
        return "line-limit", f"the limit of line {self.network.branches[self.branch(row)].name}"


class Dispatch:
    """A dispatch and its solved power flow. No linearised value is carried forward, so none can drift."""

    def __init__(self, model: CycleModel, power_w: Floats, state: State) -> None:
        self.model, self.power_w, self.state = model, power_w, state
        flow = model.flow
        # Angles are measured from those at no load, which takes out the transformers' shifts.
        angles_rad = np.angle(state.voltage_pu / flow.admittance.flat_voltage_pu)
        surplus_kw = model.at_root @ power_w / 1000 - state.end_kva[model.root_ends].real.sum()
        loading = loading_kva(state)[model.limited_ends]
        self.values: Floats = np.concatenate(
            [[surplus_kw], state.vm_pu[flow.magnitude_buses], angles_rad[flow.angle_buses], loading]
        )

    @property
    def root_gap_kw(self) -> float:
        """What the slack bus supplies beyond the background and its own orders."""
        return float(self.model.background.values[0] - self.values[0])

    def program(self, bids_nano: Floats, most_w: Floats) -> Program:
        model, matrix = self.model, self._matrix
        offset = self.values - matrix @ self.power_w
        bounds, noise = model.bounds - offset, model.noise
        # Otherwise a last digit would decide whether rest is feasible.
        lower, upper = np.where(abs(bounds) < noise, 0.0, bounds)
        # A voltage's slope can be a small difference of large terms. A power's is a share of one watt.
        slope_noise, voltages = np.full(len(matrix), 1e-8 / 1000), slice(1, model.first_line)
        slope_noise[voltages] = 1e-5 * abs(matrix[voltages]).max(axis=1, initial=0)
        return Program(model.traders.sign * bids_nano, most_w, matrix, lower, upper, noise, slope_noise)

    def errors(self, program: Program) -> Floats:
        """How far each row is beyond its limit at this exact state, in multiples of what is allowed."""
        model = self.model
        allowed = model.tolerance + program.rounding
        allowed[0] += BALANCE_TOLERANCE * self.power_w.sum() / 2000
        errors: Floats = np.maximum(model.lower - self.values, self.values - model.upper) / allowed
        return errors

    def price_parts_nano(self, duals: Floats) -> Floats:
        """Indexed by (real or reactive), (energy, loss, congestion or voltage) and bus."""
        model, flow = self.model, self.model.flow
        width, roots = flow.size + 1, len(model.root_ends)
        ends = self._end_slopes * np.concatenate([np.full(roots, duals[0]), duals[model.first_line :]])
        cells = model.end_places % width + width * (np.arange(len(model.ends)) >= roots)
        by_state = total(cells.ravel(), ends.ravel(), 3 * width).reshape(3, width)
        by_state[2, model.voltage_places] = duals[1 : model.first_line]
        by_injection = np.zeros((3, width))
        if flow.size:
            solved = self.factors.solve(by_state[:, :-1].T, "T")
            by_injection[:, :-1] = solved.T / (1000 * model.network.base_kva)
        parts = np.zeros((2, 4, flow.admittance.bus_count))
        parts[0, 1:], parts[1, 1:] = by_injection[:, flow.angle_place], by_injection[:, flow.magnitude_place]
        parts[0, 0] = duals[0] / 1000
        parts[0, 1, flow.angle_buses] -= duals[0] / 1000
        return parts

    @cached_property
    def factors(self) -> Solver:
        return self.model.flow.factor(self.state.voltage_pu)

    @cached_property
    def _end_slopes(self) -> Floats:
        """The slack bus's and the limited ends' rows by the four unknowns at `CycleModel.end_places`."""
        model, state, grid = self.model, self.state, self.model.flow.admittance
        roots = len(model.root_ends)
        by_power, by_near_magnitude = loading_weights(state, model.limited_ends)
        by_power *= abs(state.end_kva[model.limited_ends]) > _IDLE_KVA
        factors = np.concatenate([np.full(roots, -1.0), by_power]) * model.network.base_kva
        slopes: Floats = (factors * end_derivatives(grid, state.voltage_pu, model.ends)).real
        slopes[2, roots:] += by_near_magnitude
        return slopes

    @cached_property
    def _matrix(self) -> Floats:
        """Each row by one more watt of each order: one solve for each bus that has orders."""
        model, injections = self.model, self.model.watt_injections_pu
        moves = np.zeros((len(injections) + 1, injections.shape[1]))
        if injections.size:
            moves[:-1] = self.factors.solve(injections)
        ends, roots = (
            np.einsum("ke,kec->ec", self._end_slopes, moves.take(model.end_places, axis=0)),
            len(model.root_ends),
        )
        rows = np.concatenate(
            [ends[:roots].sum(axis=0, keepdims=True), moves[model.voltage_places], ends[roots:]]
        )
        matrix: Floats = rows.take(model.column, axis=1)
        matrix *= model.traders.sign
        matrix[0] += model.at_root / 1000
        matrix[0, abs(matrix[0]) < _LOSSLESS_KW] = 0
        return matrix
