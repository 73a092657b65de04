"""How a three-phase state responds to one more kW or kvar at each place, with the sources taking the rest."""

from collections.abc import Sequence

import numpy as np

from te_chain.grid.linear import Complexes, Floats, Indices
from te_chain.grid.sensitivity import Gradient
from te_chain.grid.three_phase.admittance import Matrix
from te_chain.grid.three_phase.powerflow import PhaseFlow, PhaseState
from te_chain.grid.three_phase.real_form import joined, split


class PhaseSensitivity:
    """Exact first derivatives at one state. Each quantity costs one solve with the Jacobian's factors."""

    def __init__(self, flow: PhaseFlow, state: PhaseState) -> None:
        self.flow, self.state = flow, state
        self._grid = flow.admittance
        self._factors = flow.factor(state)
        self._port_voltage_pu = self._grid.across @ state.voltage_pu

    def losses(self) -> Gradient:
        """Real losses in kW."""
        grid, state = self._grid, self.state
        slopes = state.source_current_pu - grid.no_load.y_source.conj().T @ state.voltage_pu
        supplied = self._of(slopes[:, None] * grid.network.base_kva)
        by_p = 1 + supplied.by_p[0]
        by_p[grid.network.root] = 0
        return Gradient(by_p, supplied.by_q[0])

    def magnitudes(self, places: Sequence[int] | Indices) -> Gradient:
        """Voltage magnitudes in per unit, a row for each of these phases."""
        return self._of(self._voltage_slopes(places))

    def weighted_magnitude(self, places: Sequence[int] | Indices, weights: Floats) -> Gradient:
        """The weighted sum of `magnitudes`, for the cost of one."""
        return self._summed(self._voltage_slopes(places), weights)

    def loadings(self, ends: Sequence[int] | Indices) -> Gradient:
        """Currents, as kVA at 1 pu, a row for each of these ends."""
        return self._of(self._current_slopes(ends))

    def weighted_loading(self, ends: Sequence[int] | Indices, weights: Floats) -> Gradient:
        """The weighted sum of `loadings`, for the cost of one."""
        return self._summed(self._current_slopes(ends), weights)

    def real_flows(self, ends: Sequence[int] | Indices) -> Gradient:
        """The kW into each of these ends."""
        grid, state, chosen = self._grid, self.state, np.asarray(ends, np.intp)
        slopes = _adjoint(grid.end_currents, chosen) * state.voltage_pu[grid.near[chosen]]
        slopes[grid.near[chosen], np.arange(len(chosen))] += state.end_current_pu[chosen]
        return self._of(slopes * grid.network.base_kva)

    def _voltage_slopes(self, places: Sequence[int] | Indices) -> Complexes:
        rows, chosen = self._grid.phase_voltages, np.asarray(places, np.intp)
        directions: Complexes = np.exp(1j * np.angle((rows @ self.state.voltage_pu)[chosen]))
        return _adjoint(rows, chosen) * directions

    def _current_slopes(self, ends: Sequence[int] | Indices) -> Complexes:
        grid, chosen = self._grid, np.asarray(ends, np.intp)
        directions: Complexes = np.exp(1j * np.angle(self.state.end_current_pu[chosen]))
        return _adjoint(grid.end_currents, chosen) * directions * grid.network.base_kva

    def _summed(self, slopes: Complexes, weights: Floats) -> Gradient:
        summed = self._of((slopes @ weights)[:, None])
        return Gradient(summed.by_p[0], summed.by_q[0])

    def _of(self, slopes: Complexes) -> Gradient:
        """For functions that each change by Re(conj(column) . change of the node voltages)."""
        grid = self._grid
        adjoint = joined(self._factors.solve(split(slopes), "T")) if slopes.size else slopes
        by_port = grid.across @ adjoint / self._port_voltage_pu[:, None]
        by_place = (grid.shares @ by_port).T / grid.network.base_kva
        return Gradient(by_place.real, -by_place.imag)


def _adjoint(matrix: Matrix, rows: Indices) -> Complexes:
    """Returns these rows, conjugated, as dense columns."""
    return np.asarray(matrix[rows].toarray().conj().T)
