"""Unbalanced AC power flow by Newton's method, with constant power at every port.

The unknowns are the changes of the node voltages from no load. These are small, so less is lost to rounding
beside a switch. The equations are the nodes' current balances:

    Y change = acrossᵀ conj(port power / port voltage)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_chain.grid.linear import Complexes, Floats, Pattern, Solver
from te_chain.grid.network import Network
from te_chain.grid.powerflow import MAX_ITERATIONS, TOLERANCE_KVA, PowerFlowError
from te_chain.grid.three_phase.admittance import PhaseAdmittance
from te_chain.grid.three_phase.real_form import Product, conjugating, joined, real_matrix, split

_COLLAPSE = "the power flow has no solution: the voltage collapses"
_LONGEST_STEP_PU = 0.25  # a longer one could land on the low-voltage solution


@dataclass(frozen=True, eq=False)
class PhaseState:
    """A three-phase network's voltages and all that follows from them. Complex power is kW + j kvar."""

    admittance: PhaseAdmittance
    change_pu: Complexes  # of each node's voltage from no load
    placed_kva: Complexes  # injected at each place, with nothing at the point of connection

    @cached_property
    def voltage_pu(self) -> Complexes:
        return self.admittance.no_load.voltage_pu + self.change_pu

    @cached_property
    def vm_pu(self) -> Floats:
        """For each place: its voltage if it is a phase, or else zero."""
        return np.asarray(abs(self.admittance.phase_voltages @ self.voltage_pu))

    @cached_property
    def source_current_pu(self) -> Complexes:
        """What the sources put into each node."""
        no_load = self.admittance.no_load
        return np.asarray(no_load.source_current_pu - no_load.y_source @ self.change_pu)

    @cached_property
    def injection_kva(self) -> Complexes:
        """Net injections by place, with what the sources supply at the point of connection."""
        network, injected = self.admittance.network, self.placed_kva.copy()
        injected[network.root] = np.vdot(self.source_current_pu, self.voltage_pu) * network.base_kva
        return injected

    @cached_property
    def end_current_pu(self) -> Complexes:
        grid = self.admittance
        return np.asarray(grid.no_load_currents_pu + grid.end_currents @ self.change_pu)

    @cached_property
    def end_kva(self) -> Complexes:
        """The power into each end of each rated conductor."""
        grid = self.admittance
        return self.voltage_pu[grid.near] * self.end_current_pu.conj() * grid.network.base_kva

    @property
    def loading_kva(self) -> Floats:
        """Each end's current, as the apparent power that it would carry at 1 pu."""
        return np.abs(self.end_current_pu) * self.admittance.network.base_kva

    @property
    def losses_kw(self) -> float:
        """In the network's own elements. The sources' impedances belong to the wider grid."""
        return float(self.injection_kva.real.sum())


class PhaseFlow:
    """Build one for a network that has a circuit, and solve it many times."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.admittance = grid = PhaseAdmittance(network)
        self._tolerance_pu = TOLERANCE_KVA / network.base_kva + grid.noise_pu
        self._to_ports, self._to_nodes = grid.shares.T.tocsr(), grid.across.T.tocsr()
        self._linear = real_matrix(grid.no_load.y).tocoo()
        self._by_ports = ports = Product(grid.across, grid.across)
        self._pattern = Pattern(
            np.append(self._linear.row, ports.rows),
            np.append(self._linear.col, ports.columns),
            2 * grid.node_count,
        )

    @property
    def load_kva(self) -> Complexes:
        """The network's fixed load by place. `solve` does not add it."""
        return self.admittance.load_kva

    def solve(self, injection_kva: Complexes | Floats) -> PhaseState:
        """Returns the state for each place's whole net injection, with load negative.

        The injection at the point of connection is ignored. Raises `PowerFlowError` if there is no state.
        """
        grid, placed_kva = self.admittance, np.array(injection_kva, complex)
        placed_kva[self.network.root] = 0
        power_pu = self._to_ports @ placed_kva / self.network.base_kva
        state = PhaseState(grid, np.zeros(grid.node_count, complex), placed_kva)
        for iteration in range(MAX_ITERATIONS):
            current_pu = (power_pu / (grid.across @ state.voltage_pu)).conj()
            gap = self._to_nodes @ current_pu - grid.no_load.y @ state.change_pu
            if (np.abs(gap) <= self._tolerance_pu).all():
                return state
            if not np.isfinite(gap).all():
                break
            if iteration:
                step = joined(self.factor(state).solve(split(gap)))
            else:
                step = grid.no_load.factors.solve(gap)
            step /= max(1.0, np.abs(step).max() / _LONGEST_STEP_PU)
            state = PhaseState(grid, state.change_pu + step, placed_kva)
        raise PowerFlowError(_COLLAPSE)

    def factor(self, state: PhaseState) -> Solver:
        """Returns the factors of the Jacobian of the current balances by the voltages, in real form."""
        power_pu = self._to_ports @ state.placed_kva / self.network.base_kva
        slopes = (power_pu / (self.admittance.across @ state.voltage_pu) ** 2).conj()
        values = np.append(self._linear.data, self._by_ports.values(conjugating(slopes)))
        try:
            return self._pattern.factor(values)
        except np.linalg.LinAlgError as error:
            raise PowerFlowError(_COLLAPSE) from error
