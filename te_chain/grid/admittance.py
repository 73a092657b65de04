"""A network as arrays.

Every branch has two ends. With m branches, end k is the `from` end of branch k and end m + k its `to` end.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from te_chain.core.errors import InputError
from te_chain.grid.linear import Complexes, Flags, Floats, Indices, total
from te_chain.grid.network import Network


class Admittance:
    """The current into a branch at one end is `y_self * V[near] + y_mutual * V[far]`, in per unit."""

    def __init__(self, network: Network) -> None:
        buses, branches = network.buses, network.branches
        self.network = network
        self.bus_count = len(buses)
        self.branch_count = len(branches)
        self.branch_names = [branch.name for branch in branches]
        starts, stops = [branch.from_bus for branch in branches], [branch.to_bus for branch in branches]
        self.near: Indices = np.array(starts + stops, dtype=np.intp)
        self.far: Indices = np.array(stops + starts, dtype=np.intp)
        self._near_parts = (2 * self.near[:, None] + np.arange(2)).ravel()  # real, then imaginary

        impedance = np.array([complex(branch.r_pu, branch.x_pu) for branch in branches], dtype=complex)
        ratio = np.array([branch.tap_ratio for branch in branches], dtype=float)
        unusable = ~np.isfinite(impedance * ratio) | (impedance * ratio == 0)
        if unusable.any():
            raise InputError(f"branch {branches[unusable.argmax()].name} has no usable impedance or ratio")
        series = 1 / impedance
        tap = ratio * np.exp(1j * np.radians([branch.shift_deg for branch in branches]))
        at_from = np.array([complex(branch.g_from_pu, branch.b_from_pu) for branch in branches], complex)
        at_to = np.array([complex(branch.g_to_pu, branch.b_to_pu) for branch in branches], complex)
        self._y_series = np.concatenate([series / ratio**2, series])
        self.y_self: Complexes = self._y_series + np.concatenate([at_from / ratio**2, at_to])
        self.y_mutual: Complexes = np.concatenate([-series / tap.conj(), -series / tap])
        self.y_shunt: Complexes = np.array([complex(bus.shunt_g_pu, bus.shunt_b_pu) for bus in buses])
        self.y_diagonal: Complexes = self.y_shunt + self.at_buses(self.y_self)

        self.load_kva: Complexes = np.array([complex(bus.load_kw, bus.load_kvar) for bus in buses])
        self.holds_voltage: Flags = np.array([bus.vm_set_pu is not None for bus in buses])
        self.has_voltage_limits: Flags = ~self.holds_voltage
        self.vm_set_pu: Floats = np.array([bus.vm_set_pu or 0.0 for bus in buses], dtype=float)
        self.vm_min_pu: Floats = np.array([bus.vm_min_pu for bus in buses], dtype=float)
        self.vm_max_pu: Floats = np.array([bus.vm_max_pu for bus in buses], dtype=float)
        limits = [branch.limit_from_kva for branch in branches] + [branch.limit_to_kva for branch in branches]
        self.limit_kva: Floats = np.array([np.inf if limit is None else limit for limit in limits], float)
        self.limit_is_current: Flags = np.array([branch.limit_is_current for branch in branches] * 2, bool)

        # Rounding a voltage moves a bus's balance by this much, which matters beside a tiny impedance.
        self.noise_pu: Floats = 8 * np.finfo(float).eps * total(self.near, np.abs(self.y_mutual), len(buses))

    def at_buses(self, by_end: Complexes) -> Complexes:
        """Sums a quantity over the ends at each bus."""
        return total(self._near_parts, by_end.view(np.float64), 2 * self.bus_count).view(np.complex128)

    def end_power_pu(self, voltage_pu: Complexes) -> Complexes:
        """The power into each branch at each end."""
        near = voltage_pu[self.near]
        return near * (self.y_self * near + self.y_mutual * voltage_pu[self.far]).conj()

    def injection_pu(self, voltage_pu: Complexes) -> Complexes:
        """The power that each bus puts into its branches and its shunt."""
        current = self.y_diagonal * voltage_pu + self.at_buses(self.y_mutual * voltage_pu[self.far])
        return voltage_pu * current.conj()

    @cached_property
    def rows(self) -> Indices:
        """The rows of the bus admittance matrix's entries: one for each end, then the diagonal."""
        return np.concatenate([self.near, np.arange(self.bus_count)])

    @cached_property
    def columns(self) -> Indices:
        return np.concatenate([self.far, np.arange(self.bus_count)])

    @cached_property
    def flat_voltage_pu(self) -> Complexes:
        """The voltages with no load and no shunts. They follow taps and phase shifts: Newton starts here."""
        is_slack = np.arange(self.bus_count) == self.network.root
        voltage = self._idle_voltage(is_slack, self.vm_set_pu.astype(complex))
        if self.holds_voltage.sum() > 1:
            voltage = self._idle_voltage(self.holds_voltage, self.vm_set_pu * np.exp(1j * np.angle(voltage)))
        return voltage

    def _idle_voltage(self, is_given: Flags, given_pu: Complexes) -> Complexes:
        values = np.concatenate([self.y_mutual, self.at_buses(self._y_series)])
        values[is_given[self.rows]] = 0
        values[len(self.near) :][is_given] = 1
        matrix = csc_array((values, (self.rows, self.columns)), shape=(self.bus_count, self.bus_count))
        try:
            solved = splu(matrix, relax=1, panel_size=1).solve(is_given * given_pu)
        except RuntimeError as error:
            raise InputError("some of the network's buses are not connected to its slack bus") from error
        return np.where(is_given, given_pu, solved)
