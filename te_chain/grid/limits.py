"""Which of a network's limits a state breaks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from te_chain.grid.linear import Floats
from te_chain.grid.models import AnyState

VOLTAGE_TOLERANCE_PU = 1e-6
LINE_TOLERANCE = 1e-5  # of the limit


@dataclass(frozen=True)
class Violation:
    kind: Literal["line-limit", "low-voltage", "high-voltage"]
    index: int  # of the branch or the bus
    name: str
    value: float
    limit: float

    @property
    def unit(self) -> str:
        return "kVA" if self.kind == "line-limit" else "pu"

    @property
    def excess(self) -> float:
        return abs(self.value - self.limit)

    def __str__(self) -> str:
        if self.kind == "line-limit":
            return (
                f"line {self.name} carries {self.value:.6g} kVA, "
                f"{self.excess:.4g} kVA over its limit of {self.limit:.6g} kVA"
            )
        side = "under its lower" if self.kind == "low-voltage" else "over its upper"
        gap = f"{self.excess:.4g} pu {side} limit of {self.limit:.6g} pu"
        return f"bus {self.name} is at {self.value:.6g} pu, {gap}"


def loading_kva(state: AnyState) -> Floats:
    """What each end's limit bounds: its apparent power, or for a current limit that power at 1 pu."""
    return state.loading_kva


def violations(
    state: AnyState,
    voltage_tolerance_pu: float = VOLTAGE_TOLERANCE_PU,
    line_tolerance: float = LINE_TOLERANCE,
) -> list[Violation]:
    """Lists the broken limits, worst first by the share of the limit."""
    grid, network = state.admittance, state.admittance.network
    found = []
    loading, limit = loading_kva(state).reshape(2, -1), grid.limit_kva.reshape(2, -1)
    excess = loading - limit * (1 + line_tolerance)
    for index in np.flatnonzero((excess > 0).any(axis=0)).tolist():
        end = excess[:, index].argmax()
        name = grid.branch_names[index]
        found.append(
            Violation("line-limit", index, name, float(loading[end, index]), float(limit[end, index]))
        )
    gap_pu = np.maximum(grid.vm_min_pu - state.vm_pu, state.vm_pu - grid.vm_max_pu)
    for index in np.flatnonzero((gap_pu > voltage_tolerance_pu) & grid.has_voltage_limits).tolist():
        bus, vm_pu = network.buses[index], float(state.vm_pu[index])
        if vm_pu < bus.vm_min_pu:
            found.append(Violation("low-voltage", index, bus.name, vm_pu, bus.vm_min_pu))
        else:
            found.append(Violation("high-voltage", index, bus.name, vm_pu, bus.vm_max_pu))
    return sorted(found, key=lambda violation: -violation.excess / max(violation.limit, 1e-9))
