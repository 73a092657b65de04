"""A network's line and voltage limits, and their linear rows at one power flow. The markets share these."""

from typing import Literal, NamedTuple

import numpy as np

from te_chain.grid.limits import loading_kva
from te_chain.grid.linear import Complexes, Floats, Indices
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlow, State
from te_chain.grid.sensitivity import Sensitivity, end_derivatives

# In a linear program, a line's rating is a polygon inside its circle, with corners on the axes.
SIDES = 64  # gives up at most 0.12% of the rating
_APOTHEM = np.cos(np.pi / SIDES)


class Limit(NamedTuple):
    """One side of a branch's rating or of a bus's voltage range."""

    kind: Literal["line", "voltage"]
    place: int  # a bus, or a branch's end; a branch's index is also that of its `from` end
    side: int  # 1 for the upper voltage and -1 for the lower; for a line, a direction or a polygon's side

    def name(self, network: Network) -> str:
        if self.kind == "voltage":
            return f"the voltage at bus {network.buses[self.place].name}"
        return f"line {network.branches[self.place % len(network.branches)].name}"


class LimitRow(NamedTuple):
    """A limit as `excess + by_p @ dp + by_q @ dq <= 0`, in kVA or per unit, over every bus."""

    excess: float
    by_p: Floats
    by_q: Floats
    size: float  # the largest slope: dividing by it turns the row into kW at the bus that acts on it most


class NetworkLimits:
    """The bounds on each branch end's loading and each bus's voltage. A held voltage has none.

    With a `background`, a bound that it already breaks is widened to its value, plus `slack`.
    """

    def __init__(self, flow: PowerFlow, background: State | None = None, slack: float = 0) -> None:
        grid = flow.admittance
        self.max_kva = grid.limit_kva
        self.vm_min_pu = np.where(grid.holds_voltage, -np.inf, grid.vm_min_pu)
        self.vm_max_pu = np.where(grid.holds_voltage, np.inf, grid.vm_max_pu)
        if background is not None:
            self.max_kva = np.maximum(self.max_kva, loading_kva(background) * (1 + slack))
            self.vm_min_pu = np.minimum(self.vm_min_pu, background.vm_pu - slack)
            self.vm_max_pu = np.maximum(self.vm_max_pu, background.vm_pu + slack)

    def rating_kva(self, state: State, vm_pu: Floats | None = None) -> Floats:
        """The most apparent power at each end. A current limit scales with the voltage there."""
        grid, vm_pu = state.admittance, state.vm_pu if vm_pu is None else vm_pu
        return self.max_kva * np.where(grid.limit_is_current, vm_pu[grid.near].clip(0.1), 1.0)

    def voltage_room_pu(self, vm_pu: Floats) -> dict[int, Floats]:
        """By side, how far each bus's voltage is inside its bound."""
        return {1: self.vm_max_pu - vm_pu, -1: vm_pu - self.vm_min_pu}

    def reached(self, state: State, line_band: float = 0, voltage_band_pu: float = 0) -> set[Limit]:
        """The limits that are broken, or within a band: for a line, a share of its rating. Its side is 0."""
        is_full = (loading_kva(state) > self.max_kva * (1 - line_band)).reshape(2, -1).any(axis=0)
        return {Limit("line", branch, 0) for branch in np.flatnonzero(is_full).tolist()} | {
            Limit("voltage", bus, side)
            for side, room_pu in self.voltage_room_pu(state.vm_pu).items()
            for bus in np.flatnonzero(room_pu < voltage_band_pu).tolist()
        }


class Linearisation(Sensitivity):
    """The limits as linear rows in the buses' injections, at one state. Lines are polygons."""

    def __init__(self, flow: PowerFlow, limits: NetworkLimits, state: State) -> None:
        super().__init__(flow, state)
        self.limits = limits
        self._rows: dict[Limit, LimitRow] = {}

    def row(self, limit: Limit) -> LimitRow:
        if limit not in self._rows:
            excess, by_p, by_q = self._line_row(limit) if limit.kind == "line" else self._voltage_row(limit)
            self._rows[limit] = LimitRow(float(excess), by_p, by_q, float(np.abs([by_p, by_q]).max()) or 1.0)
        return self._rows[limit]

    def near(self, margin: float, most: int | None = None, step_kva: Complexes | None = None) -> set[Limit]:
        """The rows within `margin` of their bounds, or beyond: the worst `most` of each kind.

        With `step_kva`, they are judged in the linear model after that change in each bus's injection.
        """
        flow, end_kva, vm_pu = self.flow, self.state.end_kva, self.state.vm_pu
        if step_kva is not None and flow.size:
            moved = np.append(self.factors.solve(flow.reduce(step_kva / flow.network.base_kva)), 0.0)
            slopes = end_derivatives(flow.admittance, self.state.voltage_pu, np.arange(len(end_kva)))
            end_kva = end_kva + (slopes * moved[flow.end_places]).sum(axis=0) * flow.network.base_kva
            vm_pu = vm_pu + moved[flow.magnitude_place]
        sides = np.floor(np.angle(end_kva) * SIDES / (2 * np.pi)).astype(int)
        rating_kva = self.limits.rating_kva(self.state, vm_pu) * _APOTHEM
        loading = (end_kva * _turn(sides)).real / rating_kva.clip(1e-9)
        return {
            Limit("line", end, int(sides[end] + turn) % SIDES)
            for end in _worst(loading - 1 + margin, most)
            for turn in (-1, 0, 1)
        } | {
            Limit("voltage", bus, side)
            for side, room_pu in self.limits.voltage_room_pu(vm_pu).items()
            for bus in _worst(margin - room_pu, most)
        }

    def _voltage_row(self, limit: Limit) -> tuple[float, Floats, Floats]:
        by_p, by_q = self.magnitudes([limit.place])
        room_pu = self.limits.voltage_room_pu(self.state.vm_pu)[limit.side][limit.place]
        return -room_pu, limit.side * by_p[0], limit.side * by_q[0]

    def _line_row(self, limit: Limit) -> tuple[float, Floats, Floats]:
        ends, turns = np.array([limit.place]), _turn(np.array([limit.side]))
        by_voltage = -_APOTHEM * self.limits.max_kva[ends] * self.flow.admittance.limit_is_current[ends]
        by_p, by_q = self.of_ends(ends, turns, by_voltage)
        excess = (turns * self.state.end_kva[ends]).real - _APOTHEM * self.limits.rating_kva(self.state)[ends]
        return excess[0], by_p[0], by_q[0]


def _turn(sides: Indices) -> Complexes:
    """Rotates a complex power so that its real part lies along the normal of the polygon's side."""
    return np.asarray(np.exp(-2j * np.pi * (sides + 0.5) / SIDES), complex)


def _worst(excess: Floats, most: int | None) -> list[int]:
    over = np.flatnonzero(excess > 0)
    return [int(index) for index in over[np.argsort(-excess[over])][:most]]
