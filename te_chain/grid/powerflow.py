"""AC power flow by Newton's method. Build one `PowerFlow` for a network and solve it many times."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.admittance import Admittance
from te_chain.grid.linear import Complexes, Floats, Indices, Pattern, Solver
from te_chain.grid.network import Network

TOLERANCE_KVA = 1e-8
MAX_ITERATIONS = 30
_CHORD_STEPS, _LONGEST_CHORD = 6, 0.02


class PowerFlowError(MarketError):
    """The network cannot carry these injections at any voltage that Newton's method finds."""


@dataclass(frozen=True, eq=False)
class State:
    """A network's voltages and all that follows from them. Complex power is kW + j kvar."""

    admittance: Admittance
    voltage_pu: Complexes

    @cached_property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage_pu)

    @cached_property
    def va_rad(self) -> Floats:
        return np.angle(self.voltage_pu)

    @cached_property
    def injection_kva(self) -> Complexes:
        """Net injections, with what the slack bus and the buses that hold their voltage supply."""
        return self.admittance.injection_pu(self.voltage_pu) * self.admittance.network.base_kva

    @cached_property
    def end_kva(self) -> Complexes:
        """The power into every branch at its `from` end, then into every branch at its `to` end."""
        return self.admittance.end_power_pu(self.voltage_pu) * self.admittance.network.base_kva

    @property
    def from_kva(self) -> Complexes:
        return self.end_kva[: self.admittance.branch_count]

    @property
    def to_kva(self) -> Complexes:
        return self.end_kva[self.admittance.branch_count :]

    @property
    def loading_kva(self) -> Floats:
        """What each end's limit bounds: its apparent power, or for a current limit that power at 1 pu."""
        grid = self.admittance
        divisor = np.where(grid.limit_is_current, self.vm_pu[grid.near], 1.0)
        loading: Floats = np.abs(self.end_kva) / divisor
        return loading

    @property
    def losses_kw(self) -> float:
        """In branches and shunts."""
        return float(self.injection_kva.real.sum())


class PowerFlow:
    """The unknowns are every angle but the slack bus's, then every magnitude that is not held."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.admittance = grid = Admittance(network)
        self.angle_buses: Indices = np.flatnonzero(np.arange(grid.bus_count) != network.root)
        self.magnitude_buses: Indices = np.flatnonzero(~grid.holds_voltage)
        self.size = len(self.angle_buses) + len(self.magnitude_buses)
        # Each bus's place among the unknowns, or -1. Its real and reactive balances take the same places.
        self.angle_place: Indices = np.full(grid.bus_count, -1)
        self.angle_place[self.angle_buses] = np.arange(len(self.angle_buses))
        self.magnitude_place: Indices = np.full(grid.bus_count, -1)
        self.magnitude_place[self.magnitude_buses] = np.arange(len(self.angle_buses), self.size)
        self._polar_places = np.append(self.angle_buses, grid.bus_count + self.magnitude_buses)
        self._part_places = np.append(2 * self.angle_buses, 2 * self.magnitude_buses + 1)
        tolerance_pu = TOLERANCE_KVA / network.base_kva + grid.noise_pu
        self._tolerance_pu = tolerance_pu[np.concatenate([self.angle_buses, self.magnitude_buses])]

    @property
    def load_kva(self) -> Complexes:
        """The network's fixed load. `solve` does not add it."""
        return self.admittance.load_kva

    @cached_property
    def end_places(self) -> Indices:
        """The places of each end's near angle, far angle, near magnitude and far magnitude, as four rows."""
        buses = np.array([self.admittance.near, self.admittance.far])
        return np.concatenate([self.angle_place[buses], self.magnitude_place[buses]])

    def solve(self, injection_kva: Complexes | Floats, start: State | None = None) -> State:
        """The state for each bus's whole net injection, with load negative.

        The slack bus's injection is ignored, and so is reactive power wherever the voltage is held.
        """
        wanted_pu = np.asarray(injection_kva, dtype=complex) / self.network.base_kva
        if start is not None:
            with suppress(PowerFlowError):
                return self._newton(wanted_pu, start.voltage_pu)
        return self._newton(wanted_pu, self.admittance.flat_voltage_pu)

    def solve_near(self, injection_kva: Complexes, start: State, factors: Solver) -> State:
        """As `solve`, to the same tolerance. After a small change, the factors at `start` are enough."""
        wanted_pu, voltage = injection_kva / self.network.base_kva, start.voltage_pu
        polar = np.concatenate([start.va_rad, start.vm_pu])
        gap, count = self.reduce(injection_kva - start.injection_kva) / self.network.base_kva, len(voltage)
        for _ in range(_CHORD_STEPS):
            if (np.abs(gap) <= self._tolerance_pu).all():
                return State(self.admittance, voltage)
            step = factors.solve(gap)
            if not np.abs(step).max() < _LONGEST_CHORD:
                return self.solve(injection_kva, start)
            polar[self._polar_places] += step
            voltage = polar[count:] * np.exp(1j * polar[:count])
            gap = self.reduce(wanted_pu - self.admittance.injection_pu(voltage))
        return self.solve(injection_kva, State(self.admittance, voltage))

    def reduce(self, by_bus: Complexes) -> Floats:
        """Real parts at the unknown angles, then imaginary parts at the unknown magnitudes."""
        return np.ascontiguousarray(by_bus, complex).view(np.float64)[self._part_places]

    def derivatives(self, voltage_pu: Complexes) -> tuple[Complexes, Complexes]:
        """Injections by angle and by magnitude, in per unit, at the admittance's `rows` and `columns`."""
        grid = self.admittance
        vm = np.abs(voltage_pu)
        mutual = voltage_pu[grid.near] * (grid.y_mutual * voltage_pu[grid.far]).conj()
        summed = grid.at_buses(mutual)
        by_angle = 1j * np.concatenate([-mutual, summed])
        by_magnitude = np.concatenate([mutual / vm[grid.far], summed / vm + 2 * vm * grid.y_diagonal.conj()])
        return by_angle, by_magnitude

    def factor(self, voltage_pu: Complexes) -> Solver:
        """The factors of the Jacobian of the balances by the unknowns, in per unit."""
        by_angle, by_magnitude = self.derivatives(voltage_pu)
        values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        try:
            return self._pattern.factor(values)
        except np.linalg.LinAlgError as error:
            raise PowerFlowError("the power flow has no solution: the voltage collapses") from error

    @cached_property
    def flat_factors(self) -> Solver:
        """Every solve without a start begins with these."""
        return self.factor(self.admittance.flat_voltage_pu)

    @cached_property
    def _pattern(self) -> Pattern:
        grid, places = self.admittance, (self.angle_place, self.magnitude_place)
        rows = np.concatenate([row[grid.rows] for row in places for _ in places])
        columns = np.concatenate([column[grid.columns] for _ in places for column in places])
        return Pattern(rows, columns, self.size)

    def _newton(self, wanted_pu: Complexes, voltage: Complexes) -> State:
        split = len(self.angle_buses)
        for _ in range(MAX_ITERATIONS):
            gap = self.reduce(wanted_pu - self.admittance.injection_pu(voltage))
            if (np.abs(gap) <= self._tolerance_pu).all():
                return State(self.admittance, voltage)
            if not np.isfinite(gap).all():
                break
            is_flat = voltage is self.admittance.flat_voltage_pu
            step = (self.flat_factors if is_flat else self.factor(voltage)).solve(gap)
            # A long step could land on the low-voltage solution.
            step /= max(1.0, np.abs(step[split:]).max(initial=0) / 0.25, np.abs(step).max() / 1.5)
            vm, va = np.abs(voltage), np.angle(voltage)
            va[self.angle_buses] += step[:split]
            vm[self.magnitude_buses] += step[split:]
            if not vm.min() > 0.05:
                break
            voltage = vm * np.exp(1j * va)
        raise PowerFlowError("the power flow has no solution: the voltage collapses")
