"""The auction's constraints on a three-phase network, with their first and second derivatives.

It has the methods of the balanced `Model`. The unknowns, and the balance that goes with each, are:

    each node's change of voltage, in real form      its current balance
    the real, then reactive, power of each place     equal to what its orders and fixed load inject
    the magnitude of each phase that has limits      equal to that of the voltage across its port

The real power that the sources supply is the last balance. Places with no load or order are left out.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from te_chain.grid.linear import Complexes, Floats, Indices, Pattern, total
from te_chain.grid.three_phase.admittance import Matrix
from te_chain.grid.three_phase.powerflow import PhaseFlow, PhaseState
from te_chain.grid.three_phase.real_form import Product, conjugating, joined, real_matrix, split
from te_chain.grid.three_phase.sensitivity import PhaseSensitivity
from te_chain.markets.nodal.model import RIM, ROUNDING

_UNSTABLE_PU = 0.35  # a turn of 20 degrees


class PhasePoint(NamedTuple):
    """The constraints at one value of the unknowns."""

    balances: Floats
    limits: Floats  # upper voltages, lower voltages, then rated ends; at most zero when met
    jacobian: Floats  # of the balances
    line_jacobian: Floats  # of the rated ends
    port_voltage: Complexes
    port_power: Complexes
    phase_voltage: Complexes
    loading: Complexes  # each rated end's current over its limit


class PhaseModel:
    """`ordered` are the places that have an order in any period."""

    def __init__(self, flow: PhaseFlow, ordered: Iterable[int]) -> None:
        self.flow = flow
        self.grid = grid = flow.admittance
        slack, nodes = flow.network.root, grid.node_count
        is_used = (grid.load_kva != 0) | np.isin(np.arange(grid.bus_count), list(ordered))
        is_used[slack] = False
        self._used: Indices = np.flatnonzero(is_used)
        self.free_buses: Indices = np.flatnonzero(grid.has_voltage_limits)
        self.ends: Indices = np.flatnonzero(np.isfinite(grid.limit_kva))
        self._voltages = slice(0, 2 * nodes)
        self._powers = slice(2 * nodes, 2 * (nodes + len(self._used)))
        self.size = self._powers.stop + len(self.free_buses)
        self._magnitudes = slice(self._powers.stop, self.size)
        self.limit_count = 2 * len(self.free_buses) + len(self.ends)
        self.twin_limits = slice(None)  # any limit can bind on all three phases together
        self.twin_tolerance = 2e-7  # a file's like phases differ in their last digits
        self.system_size = 2 * self.size + 1 + len(self.ends)
        self.real_place: Indices = np.full(grid.bus_count, self.size)
        self.real_place[self._used] = self._powers.start + np.arange(len(self._used))

        shares = grid.shares[self._used].T.tocsr()
        ports = np.flatnonzero(np.diff(shares.indptr))
        self._shares, self._across = shares[ports], grid.across[ports]
        self._to_nodes = self._across.T.tocsr()
        self._phases = grid.phase_voltages[self.free_buses]
        self._per_limit = flow.network.base_kva / grid.limit_kva[self.ends]
        self._currents: Matrix = csr_array(diags_array(self._per_limit) @ grid.end_currents[self.ends])
        self._source_adjoint = grid.no_load.y_source.conj().T.tocsr()

        no_load = grid.no_load
        self.start = self._unknowns(self._state(np.zeros(nodes, complex), np.zeros(len(self._used), complex)))
        self.flat_prices = self.as_balances(np.ones(grid.bus_count, complex))  # with no losses or limits
        self.flat_prices[self._voltages] = split(no_load.voltage_pu)
        self.noise_pu = np.full(self.size + 1, 1e-14)
        self.noise_pu[self._voltages] = np.tile(grid.noise_pu, 2)
        self.idle_pu = abs(np.vdot(no_load.source_current_pu, no_load.voltage_pu).real)  # lost with no load
        self._lay_out_jacobian()

    def _lay_out_jacobian(self) -> None:
        """Finds the rows and columns of the entries that `at` computes, in its order."""
        self._by_voltage = by_voltage = Product(self._across, self._across)
        self._by_power = by_power = Product(self._across, self._shares)
        linear, identity = real_matrix(self.grid.no_load.y).tocoo(), np.arange(self._powers.start, self.size)
        self._constant = np.append(linear.data, np.ones(len(identity)))
        self._phase_entries = phases = real_matrix(self._phases).tocoo()
        self._current_entries = currents = real_matrix(self._currents).tocoo()
        self._source_entries = real_matrix(self.grid.no_load.y_source + self._source_adjoint).tocoo()
        at_source = np.flatnonzero(np.diff(self._source_adjoint.indptr))
        self._at_source = np.append(at_source, at_source + self.grid.node_count)
        blocks = [
            (linear.row, linear.col),
            (identity, identity),
            (by_voltage.rows, by_voltage.columns),
            (by_power.rows, by_power.columns + self._powers.start),
            (phases.row % max(len(self.free_buses), 1) + self._magnitudes.start, phases.col),
            (np.full(len(self._at_source), self.size), self._at_source),
        ]
        self._rows, self._columns = (
            np.concatenate(side).astype(np.intp) for side in zip(*blocks, strict=True)
        )
        self._line_rows = currents.row.astype(np.intp) % max(len(self.ends), 1)
        self._line_columns = currents.col.astype(np.intp)

    @cached_property
    def _limit_products(self) -> tuple[Product, Product]:
        return Product(self._phases, self._phases), Product(self._currents, self._currents)

    @cached_property
    def _hessian_places(self) -> tuple[Indices, Indices]:
        """The rows and columns of the entries that `hessian` computes, in its order."""
        mixed = self._by_power.rows, self._by_power.columns + self._powers.start
        blocks = [
            (self._by_voltage.rows, self._by_voltage.columns),
            mixed,
            mixed[::-1],
            (self._source_entries.row, self._source_entries.col),
            *((product.rows, product.columns) for product in self._limit_products),
        ]
        rows, columns = (np.concatenate(side).astype(np.intp) for side in zip(*blocks, strict=True))
        return rows, columns

    @cached_property
    def pattern(self) -> Pattern:
        """The Newton system: the unknowns, then a row for each balance, then one for each rated end."""
        below = np.concatenate([self._rows + self.size, self._line_rows + 2 * self.size + 1])
        beside, diagonal = np.append(self._columns, self._line_columns), np.arange(self.system_size)
        rows, columns = self._hessian_places
        return Pattern(
            np.concatenate([rows, below, beside, diagonal]),
            np.concatenate([columns, beside, below, diagonal]),
            self.system_size,
        )

    def as_balances(self, by_place: Complexes) -> Floats:
        balances = np.zeros(self.size + 1)
        balances[self._powers] = split(by_place[self._used])
        balances[-1] = by_place[self.flow.network.root].real
        return balances

    def voltage_change_pu(self, step: Floats) -> float:
        """Returns the most that a step of the unknowns moves any voltage."""
        return float(np.abs(step[self._voltages]).max())

    def response_pu(self, injection_pu: Floats) -> float:
        """Returns the most that these injections would move any voltage, to first order."""
        no_load = self.grid.no_load
        current = (self._shares @ injection_pu[self._used] / (self._across @ no_load.voltage_pu)).conj()
        return float(np.abs(no_load.factors.solve(self._to_nodes @ current)).max())

    def advanced(self, unknowns: Floats, step: Floats) -> Floats:
        return unknowns + step

    def state(self, unknowns: Floats) -> PhaseState:
        """Returns the state of the network at the search's unknowns."""
        return self._state(joined(unknowns[self._voltages]), joined(unknowns[self._powers]))

    def instability(self, unknowns: Floats) -> str | None:
        """Says where these unknowns lie past the point of collapse, if anywhere."""
        grid = self.grid
        moved_pu = np.abs(grid.phase_voltages @ joined(unknowns[self._voltages]))
        if moved_pu.max() < _UNSTABLE_PU:
            return None
        name = grid.network.buses[int(moved_pu.argmax())].name
        return (
            f"the orders would shift the voltage phasor by {moved_pu.max():.2f} pu along the line to {name}"
        )

    def at(self, unknowns: Floats) -> PhasePoint:
        grid, no_load = self.grid, self.grid.no_load
        change, powers, vm = (
            joined(unknowns[self._voltages]),
            unknowns[self._powers],
            unknowns[self._magnitudes],
        )
        voltage = no_load.voltage_pu + change
        across, power, phase = self._across @ voltage, self._shares @ joined(powers), self._phases @ voltage
        supplied = no_load.source_current_pu - no_load.y_source @ change
        balances = [
            split(no_load.y @ change - self._to_nodes @ (power / across).conj()),
            powers,
            vm - np.abs(phase),
            [np.vdot(supplied, voltage).real],
        ]
        phases, currents = self._phase_entries, self._current_entries
        jacobian = [
            self._constant,
            self._by_voltage.values(conjugating((power / across**2).conj())),
            self._by_power.values(conjugating(-1 / across.conj())),
            -phases.data * split(phase / np.abs(phase))[phases.row],
            split(supplied - self._source_adjoint @ voltage)[self._at_source],
        ]
        loading = grid.no_load_currents_pu[self.ends] * self._per_limit + self._currents @ change
        size = np.hypot(np.abs(loading), ROUNDING)
        limits = [vm - grid.vm_max_pu[self.free_buses], grid.vm_min_pu[self.free_buses] - vm, size - RIM]
        return PhasePoint(
            np.concatenate(balances),
            np.concatenate(limits),
            np.concatenate(jacobian),
            currents.data * split(loading / size)[currents.row],
            across,
            power,
            phase,
            loading,
        )

    def gradient(self, point: PhasePoint, prices: Floats, multipliers: Floats) -> Floats:
        """Of the Lagrangian, by the unknowns."""
        count = len(self.free_buses)
        by_lines = point.line_jacobian * multipliers[2 * count :][self._line_rows]
        gradient = total(self._columns, point.jacobian * prices[self._rows], self.size)
        gradient += total(self._line_columns, by_lines, self.size)
        gradient[self._magnitudes] += multipliers[:count] - multipliers[count : 2 * count]
        return gradient

    def hessian(self, point: PhasePoint, prices: Floats, multipliers: Floats) -> Floats:
        """The entries of the Lagrangian's second derivatives."""
        # A port adds Re(-weight * power / voltage) to the Lagrangian.
        slope = self._across @ joined(prices[self._voltages]) / point.port_voltage**2
        mixed = self._by_power.values(conjugating(slope.conj()))
        phases, currents = self._limit_products
        return np.concatenate(
            [
                self._by_voltage.values(
                    conjugating((-2 * slope * point.port_power / point.port_voltage).conj())
                ),
                mixed,
                mixed,
                -prices[-1] * self._source_entries.data,
                phases.values(_norm_curvature(point.phase_voltage, 0.0, -prices[self._magnitudes])),
                currents.values(
                    _norm_curvature(point.loading, ROUNDING, multipliers[2 * len(self.free_buses) :])
                ),
            ]
        )

    def reduced_hessian(
        self,
        sensitivity: PhaseSensitivity,
        prices: Complexes,
        limits: Floats,
        places: Indices,
        shifts: Floats,
    ) -> Floats:
        """Returns the Lagrangian's second derivatives along each column of shifts of these places' power."""
        point = self.at(self._unknowns(sensitivity.state))
        rows = np.where(self._rows == self.size, -1, self._rows)
        factors = Pattern(rows, self._columns, self.size).factor(point.jacobian)
        # The price at the point of connection and the limits' multipliers decide those of the other balances.
        by_balance = np.append(np.zeros(self.size), prices[self.flow.network.root].real)
        by_balance[:-1] = factors.solve(-self.gradient(point, by_balance, limits), "T")
        injections = np.zeros((self.size, shifts.shape[1]))
        injections[self.real_place[places]] = shifts
        steps = factors.solve(injections)
        hessian = coo_array((self.hessian(point, by_balance, limits), self._hessian_places), (self.size,) * 2)
        reduced: Floats = steps.T @ np.asarray(hessian.tocsr() @ steps)
        return reduced

    def curvature(self, entries: Floats, step: Floats) -> float:
        """The Hessian's quadratic form."""
        rows, columns = self._hessian_places
        return float(entries @ (step[rows] * step[columns]))

    def line_slopes_pu(self) -> Floats:
        """How fast each end's constraint rises with its current in per unit, at the limit."""
        slopes: Floats = self._per_limit / RIM
        return slopes

    def _state(self, change_pu: Complexes, power_pu: Complexes) -> PhaseState:
        placed_kva = np.zeros(self.grid.bus_count, complex)
        placed_kva[self._used] = power_pu * self.flow.network.base_kva
        return PhaseState(self.grid, change_pu, placed_kva)

    def _unknowns(self, state: PhaseState) -> Floats:
        power_pu = state.placed_kva[self._used] / self.flow.network.base_kva
        return np.concatenate([split(state.change_pu), split(power_pu), state.vm_pu[self.free_buses]])


def _norm_curvature(values: Complexes, rounding: float, weights: Floats) -> Floats:
    """Returns the 2 x 2 second derivatives of weight * hypot(|value|, rounding), as `Product` takes them."""
    x, y = values.real, values.imag
    scale = weights / np.hypot(np.abs(values), rounding) ** 3
    return np.concatenate([scale * part for part in (y**2 + rounding**2, -x * y, -x * y, x**2 + rounding**2)])
